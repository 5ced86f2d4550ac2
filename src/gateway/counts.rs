//! Counts for the operator.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use crate::radius::Code;

/// Why a packet got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Dropped {
    UnknownClient,
    BadAuthenticator,
    NoMessageAuthenticator,
    Malformed,
    /// A code that does not belong on its port, or a reply to nothing.
    Unexpected,
    /// Its Event-Timestamp is too far from our time.
    Stale,
    /// It could not be served just now, so its sender is to try again or elsewhere.
    NotServed,
}

impl Dropped {
    pub fn label(self) -> String {
        serde_json::to_value(self)
            .ok()
            .and_then(|name| Some(name.as_str()?.to_owned()))
            .unwrap_or_default()
    }
}

const COUNTED: [Code; 7] = [
    Code::ACCESS_REQUEST,
    Code::ACCESS_ACCEPT,
    Code::ACCESS_REJECT,
    Code::ACCESS_CHALLENGE,
    Code::ACCOUNTING_REQUEST,
    Code::ACCOUNTING_RESPONSE,
    Code::STATUS_SERVER,
];

/// One client's. Only the I/O thread counts; they are atomic so that a client can be shared.
#[derive(Default)]
pub(super) struct ClientCounts {
    by_code: [AtomicU64; COUNTED.len()],
    pub duplicates: AtomicU64,
    pub dropped: AtomicU64,
}

pub(super) fn count(counter: &AtomicU64) {
    counter.store(counter.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
}

impl ClientCounts {
    pub fn count_packet(&self, code: Code) {
        COUNTED
            .iter()
            .position(|counted| *counted == code)
            .into_iter()
            .for_each(|at| count(&self.by_code[at]));
    }

    pub fn status(&self, name: &str) -> ClientStatus {
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        ClientStatus {
            name: name.to_owned(),
            packets: COUNTED
                .iter()
                .map(Code::to_string)
                .zip(self.by_code.iter().map(read))
                .collect(),
            duplicates: read(&self.duplicates),
            dropped: read(&self.dropped),
        }
    }
}

#[derive(Default, Deserialize, Serialize)]
pub(crate) struct GatewayStatus {
    pub clients: Vec<ClientStatus>,
    pub servers: Vec<ServerStatus>,
    pub dropped: BTreeMap<Dropped, u64>,
    /// Those remembered for Disconnect and CoA.
    pub sessions: usize,
    pub pending: usize,
    /// When the certificate of each TLS connection expires. It is only for the metrics.
    #[serde(skip)]
    pub expiries: Vec<(super::TlsPeer, jiff::Timestamp)>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct ClientStatus {
    pub name: String,
    /// By the name of their code, without retransmissions.
    pub packets: BTreeMap<String, u64>,
    pub duplicates: u64,
    pub dropped: u64,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct ServerStatus {
    pub pool: String,
    pub address: String,
    pub alive: bool,
    pub last_error: Option<String>,
    pub requests: u64,
    pub replies: u64,
    pub pending: usize,
}
