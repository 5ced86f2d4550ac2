//! `[[peer]]`, `[timers]` and `[limits]`.

use std::net::IpAddr;

use std::time::Duration;

use serde::Deserialize;

use crate::diameter::name::Pattern;
use crate::text::{duration, size};
use crate::transport::{Endpoint, Network, Stack};

/// RFC 3539 section 3.4.1.
pub(crate) const MIN_WATCHDOG: Duration = Duration::from_secs(6);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PeerSettings {
    pub identity: Pattern,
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
}

impl PeerSettings {
    /// An entry with nothing set.
    pub(super) fn any() -> Self {
        Self {
            identity: Pattern::any(),
            connect: None,
            bind: Vec::new(),
            inband_tls: false,
            plain_from: Vec::new(),
            watchdog: None,
            reconnect: None,
            message_size: None,
        }
    }

    /// A peer that we dial in clear text may dial us in the same way, from that address.
    pub(super) fn allows_clear_text_from(&self, address: IpAddr) -> bool {
        self.plain_from.iter().any(|network| network.contains(address))
            || self.connect.as_ref().is_some_and(|to| !to.tls && to.has_address(address))
    }
}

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
            pending: 80 << 20,
            send_queue: 16 << 20,
        }
    }
}
