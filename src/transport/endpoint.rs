//! Where to listen or connect, written as a URL.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use crate::diameter::name::is_host_name;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Protocol {
    Tcp,
    Sctp,
    /// No socket: the peer is a pool of RADIUS servers, which this process speaks for.
    Radius,
}

/// Each scheme, and whether it begins with TLS.
const SCHEMES: [(&str, Protocol, bool); 4] = [
    ("tcp", Protocol::Tcp, false),
    ("tls", Protocol::Tcp, true),
    ("sctp", Protocol::Sctp, false),
    ("sctp+tls", Protocol::Sctp, true),
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    pub protocol: Protocol,
    pub tls: bool,
    /// Names or addresses, without brackets; at least one. For SCTP they are the paths to one
    /// host, and for TCP alternatives.
    pub hosts: Vec<String>,
    pub port: u16,
}

impl Endpoint {
    /// RFC 6733 section 2.1 prints 5658, but peers in service use this.
    pub const TLS_PORT: u16 = 5868;
    const CLEAR_PORT: u16 = 3868;

    /// Whether one of the hosts is written as this address.
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.hosts.iter().any(|host| host.parse() == Ok(address))
    }

    pub fn scheme(protocol: Protocol, tls: bool) -> &'static str {
        SCHEMES
            .iter()
            .find(|scheme| (scheme.1, scheme.2) == (protocol, tls))
            .map_or("radius", |scheme| scheme.0)
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let wrong = |problem: &str| format!("{url:?} {problem}");
        let known = |(name, protocol, tls): (&str, _, _)| {
            Some((protocol, tls, url.strip_prefix(name)?.strip_prefix("://")?))
        };
        let (protocol, tls, rest) = (SCHEMES.into_iter().find_map(known))
            .ok_or_else(|| wrong("must start with tcp://, tls://, sctp:// or sctp+tls://"))?;
        let (hosts, port) = match rest.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
            Some((hosts, port)) => (hosts, port.parse().map_err(|_| wrong("has no valid port"))?),
            None => (rest, if tls { Self::TLS_PORT } else { Self::CLEAR_PORT }),
        };
        let host = |host: &str| match host.strip_prefix('[').and_then(|host| host.strip_suffix(']'))
        {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => Ok(inner.to_owned()),
            None if is_host_name(host) => Ok(host.to_owned()),
            _ => Err(wrong("needs a host name, an IPv4 address or an [IPv6] address")),
        };
        let hosts = hosts.split(',').map(host).collect::<Result<Vec<_>, _>>()?;
        if hosts.len() > 1 && protocol == Protocol::Tcp {
            return Err(wrong("has several addresses, which only SCTP can use"));
        }
        Ok(Self { protocol, tls, hosts, port })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bracketed =
            |host: &String| if host.contains(':') { format!("[{host}]") } else { host.clone() };
        let hosts: Vec<_> = self.hosts.iter().map(bracketed).collect();
        write!(f, "{}://{}:{}", Self::scheme(self.protocol, self.tls), hosts.join(","), self.port)
    }
}

crate::text::deserialize_from_str!(Endpoint);

#[test]
fn reads_names_addresses_and_default_ports() {
    let read = |url: &str| url.parse::<Endpoint>().map(|endpoint| endpoint.to_string());
    assert_eq!(read("tcp://127.0.0.1").unwrap(), "tcp://127.0.0.1:3868");
    assert_eq!(read("tls://[::1]").unwrap(), "tls://[::1]:5868");
    assert_eq!(read("tls://aaa.home.example:1").unwrap(), "tls://aaa.home.example:1");
    assert_eq!(read("sctp://[::1],10.0.0.1").unwrap(), "sctp://[::1],10.0.0.1:3868");
    assert_eq!(read("sctp+tls://a,[::1]:9").unwrap(), "sctp+tls://a,[::1]:9");
    for bad in [
        "127.0.0.1:3868",
        "udp://a:1",
        "tcp://::1:3868",
        "tcp://a:99999",
        "tcp://:1",
        "tcp://a,b",
        "sctp://a,",
        "sctp://a:1,b:1",
    ] {
        assert!(read(bad).unwrap_err().contains(bad));
    }
}
