//! The one interface behind which each method stands.

use std::fmt;

use serde::Deserialize;

use super::packet::{self, Response};
use super::{Denial, Finding, Proven, Question, TlsOffer, aka, mschap, otp, password, tls};

pub(super) trait Method: Send {
    /// `Start` comes first, `Found` after each `Ask`, and a `Response` of the method's own type
    /// after each `Request`.
    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step;

    /// The failure that its last request has told the peer of.
    fn denial(&self) -> Option<&Denial> {
        None
    }
}

pub(super) enum Event<'a> {
    Start,
    Response(Response<'a>),
    Found(Finding),
}

pub(super) enum Step {
    /// A whole packet.
    Request(Vec<u8>),
    Ask(Question),
    Success(Box<Proven>),
    Failure(Denial),
    /// The response is not the one awaited, and changes nothing.
    Stray(String),
}

impl Step {
    pub fn fail(denial: impl Into<Denial>) -> Self {
        Self::Failure(denial.into())
    }
}

/// What the next request goes by.
pub(super) struct Turn<'a> {
    pub offer: &'a Offer,
    pub id: u8,
    /// The most bytes that the link takes in one EAP packet.
    pub mtu: usize,
}

impl Turn<'_> {
    pub fn request(&self, kind: Kind, data: &[&[u8]]) -> Step {
        Step::Request(packet::request(self.id, kind as u8, data))
    }
}

/// What the server offers. A conversation keeps the one that it began with.
#[derive(Default)]
pub(crate) struct Offer {
    /// In order of preference.
    pub methods: Vec<Kind>,
    pub inner: Vec<Inner>,
    /// Shown to the user before any method.
    pub notice: Option<String>,
    pub server_name: String,
    pub tls: Option<TlsOffer>,
    /// The access network's name in EAP-AKA'.
    pub network: String,
    pub resumes_aka: bool,
    /// If AKA is offered to devices without a SIM too.
    pub simless: Option<aka::simless::Group>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "kebab-case")]
#[repr(u8)]
pub(crate) enum Kind {
    Md5 = 4,
    Otp = 5,
    Gtc = 6,
    Tls = 13,
    Ttls = 21,
    Aka = 23,
    Peap = 25,
    #[serde(skip)]
    Mschapv2 = 26,
    #[serde(alias = "aka'")]
    AkaPrime = 50,
}

/// What may run inside a tunnel. PAP and CHAP are for TTLS alone.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Inner {
    Mschapv2,
    Gtc,
    Md5,
    Otp,
    Pap,
    Chap,
}

impl Kind {
    pub(super) fn begin(self, identity: &str) -> Box<dyn Method> {
        let user = identity.to_owned();
        match self {
            Self::Md5 => Box::new(password::Md5::new(user)),
            Self::Gtc => Box::new(password::Gtc { user }),
            Self::Otp => Box::new(otp::Otp::new(user)),
            Self::Mschapv2 => Box::new(mschap::Mschapv2::new(user)),
            Self::Tls => Box::new(tls::Tls::new(user)),
            Self::Ttls => Box::new(tls::Ttls::new()),
            Self::Peap => Box::new(tls::Peap::new()),
            Self::Aka | Self::AkaPrime => Box::new(aka::Aka::new(self)),
        }
    }

    pub fn uses_tls(self) -> bool {
        matches!(self, Self::Tls | Self::Ttls | Self::Peap)
    }

    pub fn uses_sim(self) -> bool {
        matches!(self, Self::Aka | Self::AkaPrime)
    }

    /// Whether a person types each response.
    pub fn prompts(self) -> bool {
        matches!(self, Self::Otp | Self::Gtc)
    }
}

impl Inner {
    pub(super) fn as_method(self) -> Option<Kind> {
        match self {
            Self::Mschapv2 => Some(Kind::Mschapv2),
            Self::Gtc => Some(Kind::Gtc),
            Self::Md5 => Some(Kind::Md5),
            Self::Otp => Some(Kind::Otp),
            Self::Pap | Self::Chap => None,
        }
    }
}

/// As the configuration spells it.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AkaPrime => f.write_str("aka-prime"),
            other => f.write_str(&format!("{other:?}").to_lowercase()),
        }
    }
}
