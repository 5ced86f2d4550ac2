//! The simplest way to talk to a Diameter node.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;

use crate::Error;
use crate::diameter::{Message, MessageBuilder, application};
use crate::dictionary::Origin;
use crate::peer::direct::{DirectLink, Target};
use crate::peer::{ApplicationId, Local};
use crate::transport::{Credentials, Stack, TlsSettings};

/// Longer than a Caliper agent takes to give its own error answer.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(12);

/// One connection to one peer, for one request at a time.
///
/// It answers the peer's watchdog only while a request waits, and does not reconnect. For a
/// lasting link with failover and many requests at once, use a [`Node`](crate::Node).
pub struct Client {
    link: DirectLink,
    origin: Origin,
}

/// Who a [`Client`] is, and how it connects.
#[derive(Clone, Debug)]
pub struct ClientBuilder {
    identity: String,
    realm: String,
    peer: Option<String>,
    applications: Vec<ApplicationId>,
    tls: Option<TlsSettings>,
    timeout: Duration,
}

impl ClientBuilder {
    /// Advertises an application. With none given, they are NASREQ and base accounting.
    pub fn application(mut self, application: ApplicationId) -> Self {
        self.applications.push(application);
        self
    }

    /// The identity that the peer must have. Under TLS it is needed unless the URL's host is a
    /// name in the peer's certificate.
    pub fn peer(self, identity: &str) -> Self {
        Self { peer: Some(identity.to_owned()), ..self }
    }

    /// The files for a `tls://` or `sctp+tls://` URL: our certificate, its key, and the authorities to trust.
    pub fn tls(
        self,
        cert: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
        ca: impl Into<PathBuf>,
    ) -> Self {
        Self {
            tls: Some(TlsSettings {
                cert: cert.into(),
                key: Some(key.into()),
                ca: ca.into(),
                ..TlsSettings::default()
            }),
            ..self
        }
    }

    /// The wait for the connection, and for each answer. The default is 12 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(Duration::from_secs(u32::MAX.into())), ..self }
    }

    /// Connects to a URL such as `tcp://127.0.0.1:3868`, and exchanges capabilities.
    pub async fn connect(self, url: &str) -> Result<Client, Error> {
        self.open(url).await.map_err(Error::new)
    }

    async fn open(self, url: &str) -> anyhow::Result<Client> {
        let invalid = |problem: String| anyhow!(problem);
        let origin = Origin {
            host: self.identity.parse().map_err(invalid)?,
            realm: self.realm.parse().map_err(invalid)?,
        };
        let applications = match self.applications {
            none if none.is_empty() => {
                [application::NASREQ, application::BASE_ACCOUNTING].map(ApplicationId::plain).into()
            }
            given => given,
        };
        let local = Local::new(origin.clone(), applications);
        let stack = Stack::new(self.tls.as_ref().map(Credentials::load).transpose()?);
        let target =
            Target::new(local, url.parse().map_err(invalid)?, self.peer, stack, self.timeout);
        Ok(Client { link: DirectLink::open(&target).await?, origin })
    }
}

impl Client {
    /// Prepares a client with this Origin-Host and Origin-Realm.
    pub fn builder(identity: &str, realm: &str) -> ClientBuilder {
        ClientBuilder {
            identity: identity.to_owned(),
            realm: realm.to_owned(),
            peer: None,
            applications: Vec::new(),
            tls: None,
            timeout: DEFAULT_TIMEOUT,
        }
    }

    /// Starts a request for a new session: Session-Id, Origin-Host and Origin-Realm.
    pub fn new_request(&self, command: u32, application: u32) -> MessageBuilder {
        self.origin.new_request(command, application)
    }

    /// Sends a request and waits for its answer, whatever the answer's Result-Code.
    pub async fn send(&mut self, request: &Message) -> Result<Message, Error> {
        self.link.request(request.as_bytes()).await.map_err(Error::new)
    }

    /// Takes leave of the peer with a DPR.
    pub async fn close(self) -> Result<(), Error> {
        self.link.close().await.map_err(Error::new)
    }
}
