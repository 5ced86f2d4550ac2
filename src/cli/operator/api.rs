//! The client end of a node's API.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, bail};
use bytes::Bytes;
use clap::Args;
use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode, header};
use serde_json::Value;

use crate::admin::CONNECTION_TIME;
use crate::cli::table::{Column, Table};
use crate::cli::{Output, block_on};
use crate::config::AdminSettings;
use crate::secret::Secret;
use crate::text::Printable;
use crate::transport::{http_body, http_exchange, http_start};

const MAX_RESPONSE_SIZE: usize = 1 << 30;
const MAX_ERROR_SIZE: usize = 1 << 20;

#[derive(Args)]
#[command(next_help_heading = "The node")]
pub(in crate::cli) struct Api {
    /// Take the address and the token from [admin] in this configuration
    #[arg(short, long, value_name = "FILE", conflicts_with = "admin")]
    config: Option<PathBuf>,
    /// The address of its admin port
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9868")]
    admin: SocketAddr,
    /// A file that holds the token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Api {
    pub fn new(
        config: Option<PathBuf>,
        admin: Option<SocketAddr>,
        token_file: Option<PathBuf>,
    ) -> Self {
        Self { config, admin: admin.unwrap_or((Ipv4Addr::LOCALHOST, 9868).into()), token_file }
    }

    /// For a route whose answer goes on.
    pub async fn stream(
        &self,
        path: &str,
        body: &impl serde::Serialize,
    ) -> anyhow::Result<(SocketAddr, Incoming)> {
        let (address, request) = self.request(Method::POST, path, serde_json::to_string(body)?)?;
        let opening = async {
            let (head, body) = http_start(address, request)
                .await
                .with_context(|| format!("no node answers at {address}"))?
                .into_parts();
            if head.status.is_success() {
                return Ok((address, body));
            }
            read(address, head.status, &http_body(body, MAX_ERROR_SIZE).await?)?;
            bail!("{address} answers {}", head.status)
        };
        tokio::time::timeout(CONNECTION_TIME, opening)
            .await
            .with_context(|| format!("no node answers at {address}"))?
    }

    pub fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.call(Method::GET, path, String::new())
    }

    /// Prints a route's list, a row for each item.
    pub fn list(
        &self,
        path: &str,
        columns: &'static [Column],
        output: &mut Output,
    ) -> anyhow::Result<()> {
        let (rows, table) = (self.get(path)?, Table::Columns(columns).start(output)?);
        rows.as_array().into_iter().flatten().try_for_each(|row| table.add(row, output))
    }

    pub fn post(&self, path: &str, body: &impl serde::Serialize) -> anyhow::Result<Value> {
        self.call(Method::POST, path, serde_json::to_string(body)?)
    }

    fn settings(&self) -> anyhow::Result<AdminSettings> {
        let from_file = self.config.as_deref().map(AdminSettings::load).transpose()?;
        let mut settings = from_file.unwrap_or(AdminSettings { listen: self.admin, token: None });
        if let Some(file) = &self.token_file {
            settings.token.insert(Secret::File(file.clone())).resolve(1)?;
        }
        if settings.listen.ip().is_unspecified() {
            settings.listen.set_ip(if settings.listen.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Ok(settings)
    }

    fn request(
        &self,
        method: Method,
        path: &str,
        body: String,
    ) -> anyhow::Result<(SocketAddr, Request<Bytes>)> {
        let AdminSettings { listen: address, token } = self.settings()?;
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, address.to_string())
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.expose()));
        }
        Ok((address, request.body(Bytes::from(body)).context("cannot make the request")?))
    }

    fn call(&self, method: Method, path: &str, body: String) -> anyhow::Result<Value> {
        let (address, request) = self.request(method, path, body)?;
        let (status, body) =
            block_on(http_exchange(address, request, MAX_RESPONSE_SIZE, CONNECTION_TIME))
                .with_context(|| format!("no node answers at {address}"))?;
        read(address, status, &body)
    }
}

fn read(address: SocketAddr, status: StatusCode, body: &[u8]) -> anyhow::Result<Value> {
    let body: Value = serde_json::from_slice(body).with_context(|| {
        format!("the answer from {address} ({status}) is not that of a Caliper node")
    })?;
    if !status.is_success() {
        bail!("{}", Printable::whole(body["error"].as_str().unwrap_or(status.as_str())));
    }
    Ok(body)
}
