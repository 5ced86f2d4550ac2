//! The configuration file. Each module owns its section's type; this one composes and checks them.

mod check;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use serde::Deserialize;

use crate::diameter::name::Name;
use crate::dictionary::Origin;
use crate::discovery::{DiscoverySettings, Finder};
use crate::home::HomeSettings;
use crate::peer::{ApplicationId, Limits, PeerSettings, Timers};
use crate::routing::{Action, RouteSettings};
use crate::text;
use crate::transport::{
    Credentials, Endpoint, Protocol, SctpSettings, Stack, TlsSettings, check_sctp_support,
};

const MAX_FILE_SIZE: u64 = 64 << 20;

/// A node's configuration, checked. docs/configuration.md lists the keys.
#[derive(Clone, Debug)]
pub struct Config(pub(crate) Settings);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub node: NodeSettings,
    pub tls: Option<TlsSettings>,
    #[serde(default)]
    pub sctp: SctpSettings,
    #[serde(default)]
    pub discovery: DiscoverySettings,
    pub admin: Option<AdminSettings>,
    #[serde(default)]
    pub log: LogSettings,
    #[serde(default)]
    pub timers: Timers,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default, rename = "peer")]
    pub peers: Vec<PeerSettings>,
    #[serde(default, rename = "route")]
    pub routes: Vec<RouteSettings>,
    pub home: Option<HomeSettings>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NodeSettings {
    pub identity: Name,
    pub realm: Name,
    #[serde(default)]
    pub listen: Vec<Endpoint>,
    #[serde(default = "default_state_dir")]
    pub state_dir: PathBuf,
    #[serde(default)]
    pub host_ip_addresses: Vec<IpAddr>,
    /// Advertised in place of Relay.
    #[serde(default)]
    pub applications: Vec<ApplicationId>,
    #[serde(default)]
    pub dictionaries: Vec<PathBuf>,
    #[serde(default)]
    pub ignore_wrong_m_bit: bool,
}

fn default_state_dir() -> PathBuf {
    "state".into()
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AdminSettings {
    pub listen: SocketAddr,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LogSettings {
    pub level: LogLevel,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

impl Config {
    /// Reads and checks a file. Paths in it are relative to its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, crate::Error> {
        let path = path.as_ref();
        let text = text::read_file(path, MAX_FILE_SIZE)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        Ok(Self(Settings::parse(&path.display().to_string(), &text, folder)?))
    }
}

/// Paths in the text are relative to the working directory.
impl std::str::FromStr for Config {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self, crate::Error> {
        Ok(Self(Settings::parse("configuration", text, Path::new(""))?))
    }
}

impl Settings {
    fn parse(file: &str, text: &str, folder: &Path) -> anyhow::Result<Self> {
        let mut settings: Self = text::parse_toml(file, text)?;
        settings
            .check()
            .map_err(|problem| anyhow!("{file}:{}: {}", problem.line_in(text), problem.message))?;
        let tls_files = settings.tls.iter_mut().flat_map(|tls| {
            [&mut tls.cert, &mut tls.key, &mut tls.ca].into_iter().chain(&mut tls.crl)
        });
        for path in
            tls_files.chain(&mut settings.node.dictionaries).chain([&mut settings.node.state_dir])
        {
            *path = folder.join(&*path);
        }
        Ok(settings)
    }

    pub fn origin(&self) -> Origin {
        Origin { host: self.node.identity.clone(), realm: self.node.realm.clone() }
    }

    /// Fails if the kernel lacks a transport that the file asks for.
    pub fn stack(&self) -> anyhow::Result<Stack> {
        let mut endpoints = self
            .node
            .listen
            .iter()
            .chain(self.peers.iter().filter_map(|peer| peer.connect.as_ref()));
        if let Some(endpoint) = endpoints.find(|endpoint| endpoint.protocol == Protocol::Sctp) {
            check_sctp_support().with_context(|| format!("cannot use {endpoint}"))?;
        }
        Ok(Stack {
            credentials: self.credentials()?,
            sctp: self.sctp,
            message_size: self.limits.message_size,
        })
    }

    /// Only where a route asks for discovery is the DNS ever used for it.
    pub fn finder(&self) -> anyhow::Result<Option<Finder>> {
        let discovers = self.routes.iter().any(|route| route.action == Action::Discover);
        discovers.then(|| Finder::new(&self.discovery)).transpose()
    }

    /// Reads the files of `[tls]`. Peers would refuse a certificate for another name.
    pub fn credentials(&self) -> anyhow::Result<Option<Credentials>> {
        let Some(tls) = &self.tls else { return Ok(None) };
        let credentials = Credentials::load(tls)?;
        let named = credentials.certificate().check_names(&self.node.identity);
        named.map_err(|reason| anyhow!(reason)).with_context(|| tls.cert.display().to_string())?;
        Ok(Some(credentials))
    }
}
