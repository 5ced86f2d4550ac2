//! `[[peer]]`, `[timers]` and `[limits]`.

use std::net::IpAddr;

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;

use crate::diameter::name::{Name, Pattern};
use crate::text::{duration, name_or_table, size};
use crate::transport::{Endpoint, Network, Stack};

/// RFC 3539 section 3.4.1.
pub(crate) const MIN_WATCHDOG: Duration = Duration::from_secs(6);

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PeerSettings {
    /// This or `realm`.
    #[serde(rename = "identity")]
    pub named: Option<Pattern>,
    /// For whichever host of this realm answers at `connect`.
    pub realm: Option<Name>,
    pub connect: Option<Endpoint>,
    /// Our addresses when we dial.
    #[serde(default)]
    pub bind: Vec<IpAddr>,
    /// TLS after a clear capabilities exchange, as RFC 3588 has it.
    #[serde(default)]
    pub inband_tls: bool,
    #[serde(default)]
    pub plain_from: Vec<Network>,
    #[serde(default, deserialize_with = "duration")]
    pub watchdog: Option<Duration>,
    #[serde(default, deserialize_with = "duration")]
    pub reconnect: Option<Duration>,
    #[serde(default, deserialize_with = "size")]
    pub message_size: Option<usize>,
    /// Requests in a second that we take from it.
    pub rate_limit: Option<NonZeroU32>,
    /// Whether we heed its overload reports, on behalf of clients that cannot.
    #[serde(default)]
    pub doic: bool,
    /// Requests in a second that it can serve, if we are to report its overload for it.
    pub capacity: Option<NonZeroU32>,
    /// Whether our home server ends its sessions when its Origin-State-Id changes.
    #[serde(default)]
    pub restart_ends_sessions: bool,
}

impl PeerSettings {
    /// The names that it stands for.
    pub fn identity(&self) -> Pattern {
        let in_realm = || self.realm.clone().map(|realm| Pattern::from(realm).below());
        self.named.clone().or_else(in_realm).unwrap_or_else(Pattern::any)
    }

    /// What its one peer is called while it is not connected. `None` for a wildcard.
    pub fn standing_name(&self) -> Option<String> {
        match (&self.named, &self.connect) {
            (Some(named), _) => named.exact().map(str::to_owned),
            (None, connect) => connect.as_ref().map(|url| url.to_string().to_ascii_lowercase()),
        }
    }

    /// What tells it from the other entries.
    pub fn label(&self) -> String {
        self.standing_name().unwrap_or_else(|| self.identity().to_string())
    }

    /// A peer that we dial in clear text may dial us in the same way, from that address.
    pub(super) fn allows_clear_text_from(&self, address: IpAddr) -> bool {
        self.plain_from.iter().any(|network| network.contains(address))
            || self.connect.as_ref().is_some_and(|to| !to.tls && to.has_address(address))
    }
}

/// One of a route's `peers`: a bare name, or a table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Hash)]
#[serde(remote = "Self", deny_unknown_fields)]
pub(crate) struct Target {
    pub identity: Pattern,
    /// Lower is tried first.
    #[serde(default = "one")]
    pub priority: u16,
    #[serde(default = "one")]
    pub weight: u16,
}

fn one() -> u16 {
    1
}

name_or_table!(Target, "a peer's name, or a table with identity, priority and weight", |name| {
    name.parse().map(|identity| Target { identity, priority: 1, weight: 1 })
});

/// The position of a `[[member]]` in the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MemberId(pub u32);

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Timers {
    /// Tw.
    #[serde(deserialize_with = "duration")]
    pub watchdog: Duration,
    /// Tc.
    #[serde(deserialize_with = "duration")]
    pub reconnect: Duration,
    /// In place of Tc, after a peer has asked to be left alone.
    #[serde(deserialize_with = "duration")]
    pub hold_off: Duration,
    #[serde(deserialize_with = "duration")]
    pub handshake: Duration,
    /// For one peer's answer, before another is tried.
    #[serde(deserialize_with = "duration")]
    pub failover: Duration,
    /// For any answer, before we give our own.
    #[serde(deserialize_with = "duration")]
    pub request: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            watchdog: Duration::from_secs(30),
            reconnect: Duration::from_secs(30),
            hold_off: Duration::from_secs(600),
            handshake: Duration::from_secs(8),
            failover: Duration::from_secs(3),
            request: Duration::from_secs(9),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    #[serde(deserialize_with = "size")]
    pub message_size: usize,
    pub avps: usize,
    pub nesting: usize,
    /// For each listener.
    pub handshakes: usize,
    /// Those let in by a wildcard.
    pub peers: usize,
    /// Requests that await one peer's answer, or our own applications'.
    #[serde(deserialize_with = "size")]
    pub pending: usize,
    /// What one peer has yet to read.
    #[serde(deserialize_with = "size")]
    pub send_queue: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_size: Stack::DEFAULT_MESSAGE_SIZE,
            avps: 10_000,
            nesting: 16,
            handshakes: 256,
            peers: 10_000,
            pending: 96 << 20,
            send_queue: 16 << 20,
        }
    }
}
