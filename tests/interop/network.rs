//! The private network that `tests/support/isolate` sets up.

use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

/// A second address of the namespace's loopback interface, since freeDiameter ignores 127/8 and
/// then listens everywhere.
pub const ADDRESS: &str = "192.0.2.1";

/// The peer is held to the TLS version, where one is named.
#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Tcp,
    Tls12,
    Tls13,
    /// TCP, with TLS after the capabilities exchange.
    InbandTls,
    Sctp,
    SctpTls,
}

impl Transport {
    pub fn is_tls(self) -> bool {
        !matches!(self, Self::Tcp | Self::Sctp)
    }

    /// What /api/peers says of an open link.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Tls12 | Self::Tls13 | Self::InbandTls => "tls",
            Self::Sctp => "sctp",
            Self::SctpTls => "sctp+tls",
        }
    }

    pub fn url(self, port: u16) -> String {
        let scheme = if self == Self::InbandTls { "tcp" } else { self.name() };
        format!("{scheme}://{ADDRESS}:{port}")
    }
}

/// Below the ephemeral range, so it stays free while its owner restarts.
pub fn unused_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(20_000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub fn require_private_namespace() {
    let listing = Command::new("ip").args(["-brief", "address", "show", "up"]).output();
    let listing = String::from_utf8(listing.expect("cannot start ip").stdout).unwrap();
    assert!(
        listing.lines().all(|line| line.starts_with("lo ")) && listing.contains(ADDRESS),
        "this test runs only in the network namespace that tests/interop/run makes"
    );
}
