//! The configuration file. Each module owns its section's type; this one composes and checks them.

mod check;
mod regime;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;

use crate::cms::CmsSettings;
use crate::diameter::name::Name;
use crate::dictionary::{Dictionary, Origin};
use crate::discovery::{DiscoverySettings, Finder};
use crate::gateway::{PoolSettings, RadiusSettings};
use crate::ggsn::GgsnSettings;
use crate::home::{EapSettings, HomeSettings, MipSettings, Policy};
use crate::mobility::MobilitySettings;
use crate::peer::{ApplicationId, Limits, PeerSettings, Timers};
use crate::policy::MemberSettings;
use crate::policy::overload::OverloadSettings;
use crate::routing::{Action, RouteSettings};
use crate::secret::Secret;
use crate::store::Location;
use crate::text;
use crate::transport::{
    Credentials, Endpoint, Protocol, SctpSettings, Stack, TlsSettings, check_sctp_support,
};
use crate::x509::Purpose;

const MAX_FILE_SIZE: u64 = 64 << 20;
const MIN_SECRET_LENGTH: usize = 16;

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
    #[serde(default, rename = "member")]
    pub members: Vec<MemberSettings>,
    #[serde(default)]
    pub overload: OverloadSettings,
    pub home: Option<HomeSettings>,
    #[serde(default)]
    pub radius: RadiusSettings,
    #[serde(default)]
    pub mip: MobilitySettings,
    pub cms: Option<CmsSettings>,
    pub ggsn: Option<GgsnSettings>,
    /// What a reload reads.
    #[serde(skip)]
    pub file: Option<PathBuf>,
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
    #[serde(default, deserialize_with = "ApplicationId::list")]
    pub applications: Vec<ApplicationId>,
    #[serde(default)]
    pub dictionaries: Vec<PathBuf>,
    #[serde(default)]
    pub ignore_wrong_m_bit: bool,
    #[serde(default = "yes")]
    pub follow_redirects: bool,
}

fn yes() -> bool {
    true
}

fn default_state_dir() -> PathBuf {
    "state".into()
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AdminSettings {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
}

impl AdminSettings {
    /// Reads `[admin]` alone, so that a node can be asked about while the rest of its file is wrong.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct File {
            admin: Option<AdminSettings>,
        }
        let name = path.display().to_string();
        let file: File = text::parse_toml(&name, &text::read_file(path, MAX_FILE_SIZE)?)?;
        let mut admin = file
            .admin
            .with_context(|| format!("{name} has no [admin] section, so its node has no API"))?;
        admin.token.iter_mut().for_each(|token| token.locate(folder_of(path)));
        admin.resolve_token()?;
        Ok(admin)
    }

    fn resolve_token(&mut self) -> anyhow::Result<()> {
        let Some(token) = &mut self.token else { return Ok(()) };
        token.resolve(MIN_SECRET_LENGTH).context("admin.token")?;
        ensure!(
            token.expose().bytes().all(|byte| byte.is_ascii_graphic()),
            "admin.token must be ASCII without spaces"
        );
        Ok(())
    }
}

fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LogSettings {
    pub level: LogLevel,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, clap::ValueEnum)]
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
        let parse =
            |text: String| Settings::parse(&path.display().to_string(), &text, folder_of(path));
        let settings =
            text::read_file(path, MAX_FILE_SIZE).and_then(parse).map_err(crate::Error::new)?;
        Ok(Self(Settings { file: Some(path.to_owned()), ..settings }))
    }
}

/// Paths in the text are relative to the working directory.
impl std::str::FromStr for Config {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self, crate::Error> {
        Settings::parse("configuration", text, Path::new("")).map(Self).map_err(crate::Error::new)
    }
}

impl Settings {
    fn parse(file: &str, text: &str, folder: &Path) -> anyhow::Result<Self> {
        let mut settings: Self = text::parse_toml(file, text)?;
        let placed = |problem: check::Problem| {
            anyhow!("{file}:{}: {}", problem.line_in(text), problem.message)
        };
        settings.check().map_err(placed)?;
        if let Some(tls) = &mut settings.tls {
            tls.locate(folder);
        }
        if let Some(eap) = settings.home.as_mut().and_then(|home| home.eap.as_mut()) {
            eap.locate(folder);
        }
        if let Some(cms) = &mut settings.cms {
            cms.locate(folder);
        }
        for path in settings.node.dictionaries.iter_mut().chain([&mut settings.node.state_dir]) {
            *path = folder.join(&*path);
        }
        let keys = settings.members.iter_mut().map(|member| &mut member.hide_with_key);
        keys.chain(settings.admin.iter_mut().map(|admin| &mut admin.token))
            .flatten()
            .for_each(|secret| secret.locate(folder));
        settings
            .radius
            .secrets()
            .chain(settings.ggsn.iter_mut().flat_map(GgsnSettings::secrets))
            .for_each(|(_, secret)| secret.locate(folder));
        settings
            .home
            .iter_mut()
            .flat_map(|home| &mut home.store)
            .for_each(|url| url.locate(folder));
        let has_policy = settings.home.as_ref().is_some_and(|home| {
            !home.profiles.is_empty() || !home.pools.is_empty() || home.default_profile.is_some()
        });
        if has_policy || settings.routes.iter().any(|route| !route.rules.is_empty()) {
            let dictionary = settings.dictionary()?;
            settings
                .check_rules(&dictionary)
                .and_then(|()| settings.check_home(&dictionary))
                .map_err(placed)?;
        }
        Ok(settings)
    }

    /// Apart from loading, since commands that use no secret should need none.
    pub fn resolve_secrets(&mut self) -> anyhow::Result<()> {
        for MemberSettings { name, hide_with_key, .. } in &mut self.members {
            let mut key = hide_with_key.iter_mut();
            key.try_for_each(|key| key.resolve(MIN_SECRET_LENGTH))
                .with_context(|| format!("hide_with_key of member {name}"))?;
        }
        for (owner, secret) in
            self.radius.secrets().chain(self.ggsn.iter_mut().flat_map(GgsnSettings::secrets))
        {
            secret.resolve(1).with_context(|| format!("the secret of {owner}"))?;
        }
        self.admin.iter_mut().try_for_each(AdminSettings::resolve_token)
    }

    pub fn dictionary(&self) -> anyhow::Result<Dictionary> {
        Ok(Dictionary::with_files(&self.node.dictionaries)?)
    }

    /// What the home server goes by, and where its store is.
    pub fn home(&self, dictionary: &Dictionary) -> anyhow::Result<Option<(Arc<Policy>, Location)>> {
        let Some(home) = &self.home else { return Ok(None) };
        let policy = Policy::new(home, &self.node.realm, dictionary)
            .map_err(|(_, problem)| anyhow!(problem))?;
        let folder = self.file.as_deref().map_or(Path::new(""), folder_of);
        Ok(Some((Arc::new(policy), home.location(&self.node.state_dir, folder)?)))
    }

    fn eap(&self) -> Option<&EapSettings> {
        self.home.as_ref()?.eap.as_ref()
    }

    fn home_mip(&self) -> Option<&MipSettings> {
        self.home.as_ref()?.mip.as_ref()
    }

    /// With the pools of RADIUS servers.
    fn all_peers(&self) -> Vec<PeerSettings> {
        self.peers
            .iter()
            .cloned()
            .chain(self.radius.pools.iter().map(PoolSettings::as_peer))
            .collect()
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
        credentials.check_own_name(&self.node.identity)?;
        Ok(Some(credentials))
    }

    /// The ends of TLS that the certificate of `[tls]` is used for.
    pub fn tls_purposes(&self) -> Vec<Purpose> {
        let Self { node, peers, radius, routes, .. } = self;
        let accepts = node.listen.iter().any(|endpoint| endpoint.tls)
            || !radius.tls.is_empty()
            || !node.listen.is_empty()
                && peers.iter().any(|peer| peer.inband_tls && peer.connect.is_none());
        let dials = peers
            .iter()
            .any(|peer| peer.connect.as_ref().is_some_and(|url| url.tls || peer.inband_tls))
            || radius
                .pools
                .iter()
                .flat_map(|pool| &pool.servers)
                .any(|server| server.tls.is_some())
            || routes.iter().any(|route| route.action == Action::Discover);
        // A file that does neither serves commands such as `caliper send`, which dial.
        let ends = [(accepts, Purpose::TlsServer), (dials || !accepts, Purpose::TlsClient)];
        ends.into_iter().filter_map(|(is_used, purpose)| is_used.then_some(purpose)).collect()
    }
}
