//! The options with which `send`, `bench` and `probe` say whom to dial, and as whom.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::Usage;
use crate::config::{Config, Settings};
use crate::diameter::application;
use crate::diameter::name::{Name, likely_realm};
use crate::dictionary::{Dictionary, Draft, Origin};
use crate::peer::direct::Target;
use crate::peer::{ApplicationId, Local};
use crate::secret::Secret;
use crate::text::parse_duration;
use crate::transport::{Credentials, Endpoint, Protocol, Stack, TlsSettings};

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
    #[arg(long, value_name = "FILE", requires = "ca")]
    cert: Option<PathBuf>,
    /// Its private key, unless that is in the same file
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// The authorities to trust
    #[arg(long, value_name = "FILE", requires = "cert")]
    ca: Option<PathBuf>,
    /// Has the password of an encrypted key or a PKCS #12 file
    #[arg(long, value_name = "FILE", requires = "cert")]
    tls_password_file: Option<PathBuf>,
    /// Let a certificate without subjectAltName name its host in the common name
    #[arg(long, requires = "cert")]
    accept_common_name: bool,
}

impl OwnEnd {
    /// Options come before the file, and the file before `default_identity`.
    pub fn origin(&self, file: Option<&Settings>, default_identity: &str) -> Result<Origin, Usage> {
        let named = self.identity.clone().or(file.map(|file| file.node.identity.clone()));
        let host = named.map_or_else(|| default_identity.parse().map_err(Usage), Ok)?;
        let realm = match self.realm.clone().or(file.map(|file| file.node.realm.clone())) {
            Some(realm) => realm,
            None => likely_realm(&host).parse().map_err(Usage)?,
        };
        Ok(Origin { host, realm })
    }

    pub fn stack(&self, file: Option<&Settings>, tls: bool) -> anyhow::Result<Stack> {
        let given = self.cert.clone().zip(self.ca.clone()).map(|(cert, ca)| TlsSettings {
            cert,
            key: self.key.clone(),
            ca,
            crl: Vec::new(),
            password: self.tls_password_file.clone().map(Secret::File),
            accept_common_name: self.accept_common_name,
        });
        let credentials = match given.or(file.and_then(|file| file.tls.clone())) {
            _ if !tls => None,
            Some(tls) => Some(Credentials::load(&tls)?),
            None => return Err(Usage("TLS needs --cert, --key and --ca".to_owned()).into()),
        };
        Ok(Stack {
            sctp: file.map(|file| file.sctp).unwrap_or_default(),
            ..Stack::new(credentials)
        })
    }
}

/// Who the two ends are, apart from the peer's URL.
#[derive(Args)]
pub(super) struct Ends {
    /// Take identity, certificate and peer from this configuration
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The peer's identity; under TLS, needed unless the URL has that name
    #[arg(long, value_name = "HOST")]
    peer: Option<Name>,
    /// Start TLS after the capabilities exchange, as RFC 3588 peers do
    #[arg(long)]
    inband_tls: bool,
    /// How long to wait for the connection, and for an answer
    #[arg(long, value_name = "DURATION", default_value = "12s", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    own: OwnEnd,
}

impl Ends {
    pub fn file(&self) -> anyhow::Result<Option<Settings>> {
        Ok(self.config.as_ref().map(Config::load).transpose()?.map(|config| config.0))
    }

    /// The file's entry for the peer supplies what the options leave out.
    pub fn target(
        &self,
        file: Option<&Settings>,
        url: Option<&Endpoint>,
        applications: Vec<ApplicationId>,
    ) -> anyhow::Result<Target> {
        let entry = file.iter().flat_map(|file| &file.peers).find(|peer| match &self.peer {
            Some(name) => peer
                .named
                .as_ref()
                .and_then(|named| named.exact())
                .is_some_and(|named| named.eq_ignore_ascii_case(name)),
            None => {
                peer.connect.is_some() && url.is_none_or(|url| peer.connect.as_ref() == Some(url))
            }
        });
        let endpoint = url.or(entry.and_then(|entry| entry.connect.as_ref())).cloned();
        let endpoint = endpoint
            .ok_or(Usage("give the peer's URL, or a file whose [[peer]] has `connect`".into()))?;
        let identity = self.peer.as_ref().map(Name::to_string).or(entry.and_then(|entry| {
            entry.named.as_ref().map(ToString::to_string).or(entry
                .realm
                .as_ref()
                .filter(|_| endpoint.tls)
                .map(Name::to_string))
        }));
        let inband_tls = self.inband_tls || entry.is_some_and(|entry| entry.inband_tls);
        if inband_tls && endpoint.protocol != Protocol::Tcp {
            return Err(Usage("in-band TLS starts on a tcp:// connection".into()).into());
        }
        let addresses = file.map(|file| file.node.host_ip_addresses.clone()).unwrap_or_default();
        Ok(Target {
            local: Local {
                origin: self.own.origin(file, "client.visited.example")?,
                applications,
                addresses,
                state_id: 0,
            },
            stack: self.own.stack(file, endpoint.tls || inband_tls)?,
            from: entry.map(|entry| entry.bind.clone()).unwrap_or_default(),
            patience: self.timeout,
            endpoint,
            identity,
            inband_tls,
        })
    }
}

#[derive(Args)]
pub(super) struct Dialling {
    /// The peer's address, such as tcp://127.0.0.1:3868
    #[arg(long, value_name = "URL", required_unless_present = "config")]
    connect: Option<Endpoint>,
    /// The request's application: a name, a number or VENDOR:NUMBER
    #[arg(long, value_name = "ID")]
    application: Option<String>,
    /// A further dictionary
    #[arg(long, value_name = "FILE")]
    dictionary: Vec<PathBuf>,
    #[command(flatten)]
    ends: Ends,
}

/// A request to send, and where.
pub(super) struct Plan {
    pub target: Target,
    pub draft: Draft,
    pub dictionary: Dictionary,
}

impl Dialling {
    /// With the configuration, if one is given.
    pub fn dictionary(&self) -> anyhow::Result<(Dictionary, Option<Settings>)> {
        let file = self.ends.file()?;
        let from_file = file.iter().flat_map(|file| &file.node.dictionaries);
        Ok((Dictionary::with_files(&from_file.chain(&self.dictionary).collect::<Vec<_>>())?, file))
    }

    /// For requests of any application.
    pub fn as_relay(&self, file: Option<&Settings>) -> anyhow::Result<Target> {
        self.ends.target(file, self.connect.as_ref(), vec![ApplicationId::auth(application::RELAY)])
    }

    pub fn plan(&self, command: &str, avps: &[String]) -> anyhow::Result<Plan> {
        let (dictionary, file) = self.dictionary()?;
        let file = file.as_ref();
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

        let target = self.ends.target(file, self.connect.as_ref(), applications)?;
        Ok(Plan { target, draft, dictionary })
    }
}
