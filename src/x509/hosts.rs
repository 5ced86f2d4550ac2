//! Which hosts a certificate names: RFC 6125 section 6.

use std::net::IpAddr;
use std::ops::Deref;
use std::str::FromStr;

use super::name::{GeneralName, address_of};
use super::path::host_in_common_name;
use super::{Cert, CertPath};
use crate::diameter::name::{Name, is_host_name};
use crate::text::Printable;

/// A name that a configuration expects in a certificate: a DNS name or an IP address.
#[derive(Clone, Debug)]
pub(crate) struct HostName(String);

impl FromStr for HostName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<IpAddr>() {
            Ok(address) => Ok(Self(address.to_string())),
            Err(_) => text.parse::<Name>().map(|name| Self(name.to_string())),
        }
    }
}

impl Deref for HostName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

crate::text::deserialize_from_str!(HostName);

/// The names and addresses that a certificate proves for its holder.
#[derive(Debug)]
pub(crate) struct HostNames {
    names: Vec<String>,
    addresses: Vec<IpAddr>,
    /// The host in its common name, where that does not count.
    ignored_common_name: Option<String>,
    /// The addresses in it that do not count.
    ignored_addresses: Vec<IpAddr>,
}

impl HostNames {
    pub fn new(cert: &Cert, accept_common_name: bool) -> Self {
        let mut common_name = host_in_common_name(cert);
        let accepted = common_name.take_if(|_| accept_common_name);
        let addresses = cert.extensions().alternative_names.iter().filter_map(|name| match name {
            GeneralName::Ip(bytes) => address_of(bytes),
            _ => None,
        });
        Self {
            names: cert.names().iter().cloned().chain(accepted).collect(),
            addresses: addresses.collect(),
            ignored_common_name: common_name,
            ignored_addresses: Vec::new(),
        }
    }

    /// Those of the peer at `remote`. By RFC 5280, an authority that is confined to some domains
    /// may still certify any address, so from such a one only the peer's own address counts.
    pub fn of_peer(path: &CertPath, remote: IpAddr, accept_common_name: bool) -> Self {
        let mut all = Self::new(path.leaf(), accept_common_name);
        let is_confined = path.issuers().iter().any(|authority| {
            let constraints = &authority.extensions().name_constraints;
            !constraints.permitted.is_empty() && !constraints.lists_addresses()
        });
        if is_confined {
            (all.addresses, all.ignored_addresses) =
                all.addresses.iter().partition(|address| **address == remote);
        }
        all
    }

    /// Passes if the certificate is for `host`, which is a DNS name or an address.
    pub fn check(&self, host: &str) -> Result<(), String> {
        let address = host.parse::<IpAddr>().ok();
        let is_named = match address {
            Some(address) => self.addresses.contains(&address),
            None => {
                self.names.iter().any(|name| matches(name, host.strip_suffix('.').unwrap_or(host)))
            }
        };
        if is_named {
            return Ok(());
        }
        let (listed, wanted) = (self.to_string(), Printable::of(host));
        Err(match &self.ignored_common_name {
            _ if address.is_some_and(|address| self.ignored_addresses.contains(&address)) => {
                format!(
                    "the certificate has the address {wanted}, but its CA is confined to names, and the peer is at another address"
                )
            }
            Some(name) if name.eq_ignore_ascii_case(host) => format!(
                "the certificate has {wanted} only as its common name, which counts with tls.accept_common_name"
            ),
            _ if self.names.is_empty() && self.addresses.is_empty() => {
                format!("the certificate has no DNS name in subjectAltName, so not {wanted}")
            }
            _ => format!("the certificate is for {listed}, not {wanted}"),
        })
    }
}

/// Lists them for a message.
impl std::fmt::Display for HostNames {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let notes = (self.ignored_common_name.iter())
            .map(|name| format!("the common name {name}, which needs tls.accept_common_name"))
            .chain(
                self.ignored_addresses
                    .iter()
                    .map(|address| format!("{address}, which its CA may not certify")),
            );
        let all = self
            .names
            .iter()
            .cloned()
            .chain(self.addresses.iter().map(IpAddr::to_string))
            .chain(notes);
        Printable::of(&all.collect::<Vec<_>>().join(", ")).fmt(f)
    }
}

/// A wildcard is a whole first label with two or more after it, and stands for one label.
pub(super) fn matches(name: &str, host: &str) -> bool {
    is_host_name(host)
        && match name.strip_prefix("*.") {
            Some(domain) => {
                domain.contains('.')
                    && host
                        .split_once('.')
                        .is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain))
            }
            None => name.eq_ignore_ascii_case(host),
        }
}
