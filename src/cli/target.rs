//! The options with which `send` and `bench` say whom to dial, and as whom.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::Usage;
use crate::config::{Config, Settings};
use crate::diameter::application;
use crate::diameter::name::Name;
use crate::dictionary::{Dictionary, Draft, Origin};
use crate::peer::direct::Target;
use crate::peer::{ApplicationId, Local};
use crate::text::parse_duration;
use crate::transport::{Credentials, Endpoint, TlsSettings};

#[derive(Args)]
#[command(next_help_heading = "Our end")]
pub(super) struct OwnEnd {
    /// Our Origin-Host
    #[arg(long, value_name = "HOST")]
    identity: Option<Name>,
    /// Our Origin-Realm [default: the identity without its first label]
    #[arg(long)]
    realm: Option<Name>,
    /// Our certificate, for TLS
    #[arg(long, value_name = "PEM", requires_all = ["key", "ca"])]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "cert")]
    key: Option<PathBuf>,
    /// The authorities to trust
    #[arg(long, value_name = "PEM", requires = "cert")]
    ca: Option<PathBuf>,
}

impl OwnEnd {
    /// Options come before the file, and the file before `default_identity`.
    pub fn origin(&self, file: Option<&Settings>, default_identity: &str) -> Result<Origin, Usage> {
        let named = self.identity.clone().or(file.map(|file| file.node.identity.clone()));
        let host = named.map_or_else(|| default_identity.parse().map_err(Usage), Ok)?;
        let realm = match self.realm.clone().or(file.map(|file| file.node.realm.clone())) {
            Some(realm) => realm,
            None => host.split_once('.').map_or(&*host, |(_, rest)| rest).parse().map_err(Usage)?,
        };
        Ok(Origin { host, realm })
    }

    pub fn credentials(
        &self,
        file: Option<&Settings>,
        endpoint: &Endpoint,
    ) -> anyhow::Result<Option<Credentials>> {
        let given = (self.cert.clone().zip(self.key.clone()).zip(self.ca.clone()))
            .map(|((cert, key), ca)| TlsSettings { cert, key, ca });
        match given.or(file.and_then(|file| file.tls.clone())) {
            _ if !endpoint.tls => Ok(None),
            Some(tls) => Credentials::load(&tls).map(Some),
            None => Err(Usage(format!("{endpoint} needs --cert, --key and --ca")).into()),
        }
    }
}

#[derive(Args)]
pub(super) struct Dialling {
    /// Take identity, certificate and peer from this configuration
    #[arg(short, long, value_name = "FILE", required_unless_present = "connect")]
    config: Option<PathBuf>,
    /// The peer's address, such as tcp://127.0.0.1:3868
    #[arg(long, value_name = "URL")]
    connect: Option<Endpoint>,
    /// The peer's identity; under TLS, needed unless the URL has that name
    #[arg(long, value_name = "HOST")]
    peer: Option<Name>,
    /// The request's application: a name, a number or VENDOR:NUMBER
    #[arg(long, value_name = "ID")]
    application: Option<String>,
    /// A further dictionary
    #[arg(long, value_name = "FILE")]
    dictionary: Vec<PathBuf>,
    /// How long to wait for the connection, and for an answer
    #[arg(long, value_name = "DURATION", default_value = "12s", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    own: OwnEnd,
}

/// A request to send, and where.
pub(super) struct Plan {
    pub target: Target,
    pub draft: Draft,
    pub dictionary: Dictionary,
}

impl Dialling {
    pub fn plan(&self, command: &str, avps: &[String]) -> anyhow::Result<Plan> {
        let file = self.config.as_ref().map(Config::load).transpose()?.map(|config| config.0);
        let file = file.as_ref();
        let from_file = file.iter().flat_map(|file| &file.node.dictionaries);
        let dictionary =
            Dictionary::with_files(&from_file.chain(&self.dictionary).collect::<Vec<_>>())?;

        let named = self.application.as_ref().map(|name| ApplicationId::parse(name, &dictionary));
        let named = named.transpose().map_err(Usage)?;
        let mut draft = dictionary.draft(command, named.map(|named| named.id)).map_err(Usage)?;
        for assignment in avps {
            draft.avps.add(assignment, &dictionary).map_err(Usage)?;
        }
        let applications = match named.unwrap_or(ApplicationId::plain(draft.application())) {
            // Sharing no application would end the link before a request of the common one.
            common if common.id == application::COMMON => {
                vec![ApplicationId::auth(application::RELAY)]
            }
            own => vec![own],
        };

        let (endpoint, identity) = self.peer(file)?;
        let addresses = file.map(|file| file.node.host_ip_addresses.clone()).unwrap_or_default();
        let local = Local {
            origin: self.own.origin(file, "client.visited.example")?,
            applications,
            addresses,
        };
        let credentials = self.own.credentials(file, &endpoint)?;
        let target = Target { local, endpoint, identity, credentials, patience: self.timeout };
        Ok(Plan { target, draft, dictionary })
    }

    fn peer(&self, file: Option<&Settings>) -> Result<(Endpoint, Option<String>), Usage> {
        if let Some(endpoint) = &self.connect {
            return Ok((endpoint.clone(), self.peer.as_ref().map(Name::to_string)));
        }
        let mut peers = file.iter().flat_map(|file| &file.peers);
        let dialled = peers.find_map(|peer| {
            let wanted = self.peer.as_ref().is_none_or(|name| peer.identity.matches(name));
            Some((peer.connect.clone().filter(|_| wanted)?, Some(peer.identity.to_string())))
        });
        dialled
            .ok_or(Usage("the file has no such [[peer]] with `connect`; give --connect URL".into()))
    }
}
