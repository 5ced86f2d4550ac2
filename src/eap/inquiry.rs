//! What a method asks about subscribers, what it is told, and what it concludes. Types that hold
//! secrets have no `Debug`.

use zeroize::Zeroizing;

use super::{Kind, aka, otp};

#[derive(Clone)]
pub(crate) enum Question {
    /// Is this the user's password, and may the user log in? [`Finding::Admitted`] says so.
    Password {
        user: String,
        proof: Proof,
    },
    /// Which of a certificate's names is a subscriber that may log in? `claimed` is the unproved
    /// identity. [`Finding::Admitted`] says so.
    Certificate {
        names: Vec<String>,
        claimed: String,
    },
    /// May the owner of this SIM log in? [`Finding::Admitted`] says so.
    Sim {
        imsi: String,
        source: aka::Source,
        fresh: Option<Box<aka::Stock>>,
    },
    OtpChallenge {
        user: String,
    },
    Vector(aka::Order),
    /// What is kept under this fast re-authentication identity? It is given once.
    Resumption {
        name: String,
    },
}

#[derive(Clone)]
pub(crate) enum Proof {
    Pap(Zeroizing<Vec<u8>>),
    Chap { identifier: [u8; 1], challenge: [u8; 16], response: [u8; 16] },
    MsChap { challenge: [u8; 8], response: [u8; 24] },
    Otp { ticket: otp::Ticket, response: Zeroizing<String> },
}

pub(crate) enum Finding {
    Denied(Denial),
    /// With the hash of the password if the proof was MS-CHAP's.
    Admitted {
        name: String,
        nt_hash: Option<Zeroizing<[u8; 16]>>,
    },
    OtpChallenge(otp::Challenge),
    Vector(Box<aka::Delivery>),
    /// In place of a vector: a device without a SIM must first complete this.
    Exchange(Box<aka::simless::Exchange>),
    Resumption(Box<aka::Resumption>),
    /// The pseudonym or fast re-authentication identity is not known.
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Denial {
    /// For the log alone.
    pub reason: String,
    /// Whom it is about, where the outer identity may not say.
    pub user: Option<String>,
    /// Only one who has proved an identity is told anything.
    pub told: Option<Told>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Told {
    pub result_code: u32,
    pub text: String,
}

impl<T: Into<String>> From<T> for Denial {
    fn from(reason: T) -> Self {
        Self { reason: reason.into(), user: None, told: None }
    }
}

impl Finding {
    /// For one that is not what the question was after.
    pub(super) fn into_denial(self) -> Denial {
        match self {
            Self::Denied(denial) => denial,
            _ => "the subscriber's data does not fit the question".into(),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Proven {
    /// The subscriber.
    pub name: String,
    pub method: Kind,
    pub keys: Option<SessionKeys>,
    pub sim: Option<aka::Outcome>,
}

#[derive(Clone)]
pub(crate) struct SessionKeys {
    pub master: Zeroizing<Vec<u8>>,
    /// The EAP Session-Id: RFC 5247 appendix A.
    pub name: Vec<u8>,
}

impl Proven {
    pub(super) fn new(name: String, method: Kind, keys: Option<SessionKeys>) -> Self {
        Self { name, method, keys, sim: None }
    }
}
