//! `caliper run` and `caliper check`.

use anyhow::bail;
use clap::Args;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::{ConfigFile, Output, StopSignals, block_on, logging, output, raise_descriptor_limit};
use crate::config::{Config, LogFormat, LogLevel, Settings};
use crate::dictionary::Dictionary;
use crate::node::Node;
use crate::transport::Credentials;

const EXPIRY_NOTICE_SECONDS: i64 = 14 * 86_400;

#[derive(Args)]
pub(super) struct Check {
    #[command(flatten)]
    file: ConfigFile,
}

impl Check {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let checked = self.file.load().and_then(|settings| {
            let credentials = settings.stack()?.credentials;
            settings.finder()?;
            Dictionary::with_files(&settings.node.dictionaries)?;
            Ok((settings, credentials))
        });
        let (settings, credentials) = match checked {
            Ok(checked) => checked,
            Err(error) => {
                output
                    .report_json_only(&json!({ "valid": false, "error": format!("{error:#}") }))?;
                return Err(error);
            }
        };
        let warnings = [settings.warnings(), expiry_warnings(credentials.as_ref())].concat();
        warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
        let (identity, peers, routes) =
            (&*settings.node.identity, settings.peers.len(), settings.routes.len());
        output.report(
            &json!({ "valid": true, "identity": identity, "peers": peers, "routes": routes, "warnings": warnings }),
            format_args!("{} is valid: {identity}, peers: {peers}, routes: {routes}", self.file.config.display()),
        )
    }
}

#[derive(Args)]
pub(super) struct Run {
    #[command(flatten)]
    file: ConfigFile,
    /// In place of the level in [log]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<LogLevel>,
}

impl Run {
    pub fn run(self, json: bool) -> anyhow::Result<()> {
        let mut settings = self.file.load()?;
        settings.log.level = self.log_level.unwrap_or(settings.log.level);
        if json {
            settings.log.format = LogFormat::Json;
        }
        let _logs = logging::start(settings.log);
        settings.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        raise_descriptor_limit();
        block_on(serve(settings))
    }
}

async fn serve(settings: Settings) -> anyhow::Result<()> {
    let (mut stop, mut hangup) = (StopSignals::new()?, signal(SignalKind::hangup())?);
    let identity = settings.node.identity.clone();
    let mut node = Node::builder(Config(settings.clone())).start().await?;
    let (listen, admin) =
        (node.listening_on().join(" "), node.admin_address.map(|address| address.to_string()));
    tracing::info!(%identity, listen, admin, version = env!("CARGO_PKG_VERSION"), "started");
    expiry_warnings(node.credentials.as_ref())
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    loop {
        tokio::select! {
            () = stop.next() => break,
            _ = hangup.recv() => reload_certificates(&settings, &node).await,
            ended = node.stopped() => return ended,
        }
    }
    tracing::info!("draining");
    tokio::select! {
        drained = node.shutdown() => drained?,
        () = stop.next() => bail!("stopped by a second signal before the drain had finished"),
    }
    tracing::info!("stopped");
    Ok(())
}

/// Files that cannot be used change nothing.
async fn reload_certificates(settings: &Settings, node: &Node) {
    match settings.credentials() {
        Ok(Some(credentials)) => {
            node.replace_credentials(&credentials).await;
            tracing::info!("reloaded the files of [tls]; other changes need a restart");
            expiry_warnings(Some(&credentials))
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
        }
        Ok(None) => tracing::warn!("there is no [tls] to reload; other changes need a restart"),
        Err(error) => tracing::error!("the old certificates stay in use: {error:#}"),
    }
}

/// A CRL is short-lived, so it is mentioned only once it is stale.
fn expiry_warnings(credentials: Option<&Credentials>) -> Vec<String> {
    let now = jiff::Timestamp::now();
    let warning = |(file, time): (&str, jiff::Timestamp)| match time.as_second() - now.as_second() {
        ..0 if file == "crl" => {
            Some(format!("a CRL of tls.crl was due for renewal at {time}; it is still applied"))
        }
        ..0 => Some(format!("a certificate of tls.{file} expired at {time}")),
        left if left < EXPIRY_NOTICE_SECONDS && file != "crl" => {
            Some(format!("a certificate of tls.{file} expires at {time}"))
        }
        _ => None,
    };
    credentials.iter().flat_map(|credentials| credentials.expiries()).filter_map(warning).collect()
}
