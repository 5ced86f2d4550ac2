//! Who has sent a pool a request. A RADIUS server sees only the gateway as its client, so the
//! gateway must keep the senders apart and tell the server which one is asking.

use crate::fair_map::Owner;
use crate::routing::VerifiedSender;

/// The REALM namespace of Operator-Name: RFC 5580 section 4.1.
const REALM_NAMESPACE: char = '1';

pub(super) struct Sender {
    /// Whose sessions and records the request may touch.
    pub owner: Owner,
    /// The value of Operator-Name.
    pub operator: Box<str>,
}

impl Sender {
    /// A realm that is only claimed is not passed on. The server is then told the peer's name.
    pub fn of(verified: VerifiedSender<'_>) -> Self {
        let unproved_peer = verified.peer().filter(|_| !verified.speaks_for_realm());
        let name = unproved_peer.unwrap_or(verified.realm()).to_ascii_lowercase();
        Self { owner: verified.table_key(), operator: format!("{REALM_NAMESPACE}{name}").into() }
    }
}
