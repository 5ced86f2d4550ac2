//! Where to listen or connect, written as a URL.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::diameter::name::is_host_name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    pub tls: bool,
    /// A host name or an address, without brackets.
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// The host, if it is written as an address.
    pub fn address(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    pub(super) fn at(&self, address: SocketAddr) -> Self {
        Self { tls: self.tls, host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let wrong = |problem: &str| format!("{url:?} {problem}");
        // RFC 6733 section 2.1 prints 5658 for TLS, but peers in service use 5868.
        let (tls, default_port, rest) = match url.split_once("://") {
            Some(("tcp", rest)) => (false, 3868, rest),
            Some(("tls", rest)) => (true, 5868, rest),
            _ => return Err(wrong("must start with tcp:// or tls://")),
        };
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (host, port.parse().map_err(|_| wrong("has no valid port"))?),
            None => (rest, default_port),
        };
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            None if is_host_name(host) => host,
            _ => return Err(wrong("needs a host name, an IPv4 address or an [IPv6] address")),
        };
        Ok(Self { tls, host: host.to_owned(), port })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        let scheme = if self.tls { "tls" } else { "tcp" };
        match host.contains(':') {
            true => write!(f, "{scheme}://[{host}]:{port}"),
            false => write!(f, "{scheme}://{host}:{port}"),
        }
    }
}

crate::text::deserialize_from_str!(Endpoint);

#[test]
fn reads_names_addresses_and_default_ports() {
    let read = |url: &str| url.parse::<Endpoint>().map(|endpoint| endpoint.to_string());
    assert_eq!(read("tcp://127.0.0.1").unwrap(), "tcp://127.0.0.1:3868");
    assert_eq!(read("tls://[::1]").unwrap(), "tls://[::1]:5868");
    assert_eq!(read("tls://aaa.home.example:1").unwrap(), "tls://aaa.home.example:1");
    for bad in ["127.0.0.1:3868", "udp://a:1", "tcp://::1:3868", "tcp://a:99999", "tcp://:1"] {
        assert!(read(bad).unwrap_err().contains(bad));
    }
}
