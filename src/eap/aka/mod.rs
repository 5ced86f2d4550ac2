//! EAP-AKA and EAP-AKA': RFC 4187 and RFC 9048.

mod device;
mod identity;
mod keys;
mod message;
mod server;
pub(crate) mod simless;
#[cfg(test)]
mod tests;
mod vector;

pub(crate) use device::{Credential, Device, Memory};
pub(super) use identity::method_hinted_by;
pub(crate) use identity::{Holder, Masker, is_imsi};
pub(super) use server::Aka;
pub(crate) use vector::{Card, Resync, Vector};

/// A request for one vector.
#[derive(Clone)]
pub(crate) struct Order {
    pub holder: Holder,
    /// For EAP-AKA', whose keys are bound to the access network's name.
    pub network: Option<String>,
    pub basis: Basis,
}

/// What the vector is to be made from.
#[derive(Clone)]
pub(crate) enum Basis {
    Card(Option<Resync>),
    /// The keys that a device without a SIM has kept. Failing those, it gets an exchange.
    Kept {
        proof: Option<simless::Proof>,
        m1: Vec<u8>,
    },
    /// The keys of that exchange.
    Fresh {
        proof: simless::Proof,
        exchange: Box<simless::Exchange>,
    },
}

impl Basis {
    pub fn is_simless(&self) -> bool {
        !matches!(self, Self::Card(_))
    }
}

/// Vectors that have been fetched and not yet used. A subscriber has at most one stock from a card, and one from an exchange.
#[derive(Clone)]
pub(crate) struct Stock {
    /// In the order of their use.
    pub vectors: Vec<Vector>,
    /// What they are bound to, for EAP-AKA'.
    pub network: Option<String>,
    /// K_ue_aaa, if they come from an exchange.
    pub key: Option<simless::Key>,
    /// The tag of the card or password that our store had for the subscriber.
    pub origin: Option<[u8; 16]>,
    pub expires: i64,
}

pub(crate) struct Delivery {
    pub imsi: String,
    pub vector: Vector,
    /// The pseudonym for next time.
    pub masked: [u8; 16],
    pub source: Source,
    /// The rest of a new exchange. It displaces nothing until the device has met the challenge.
    pub fresh: Option<Box<Stock>>,
}

/// Where the vector of a full login came from, and when.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    /// The tag of the card or password in our store, or `None` if another node has that.
    pub card: Option<[u8; 16]>,
    pub is_simless: bool,
    /// In Unix seconds.
    pub at: i64,
}

/// What a fast re-authentication needs of the full one.
#[derive(Clone)]
pub(crate) struct Resumption {
    pub imsi: String,
    pub source: Source,
    keys: keys::Keys,
    /// The value for its next use.
    counter: u16,
    network: Option<String>,
}

/// What the server keeps of a login.
#[derive(Clone)]
pub(crate) struct Outcome {
    pub has_exchanged: bool,
    pub source: Source,
    /// With the name under which the peer will ask for it.
    pub resumption: Option<(String, Resumption)>,
}
