//! The names that an authority may certify: RFC 5280 section 4.2.1.10.

use der::asn1::Any;
use der::{Decode, Encode, Sequence};
use x509_parser::asn1_rs::FromDer;

use super::name::GeneralName;
use crate::diameter::name::is_host_name;

/// x509-parser reads a malformed list as an absent one, which would lift the constraint.
#[derive(Sequence)]
struct Syntax {
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT", optional = "true")]
    permitted: Option<Vec<Subtree>>,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    excluded: Option<Vec<Subtree>>,
}

/// The RFC forbids the two further fields, `minimum` and `maximum`.
#[derive(Sequence)]
struct Subtree {
    base: Any,
}

#[derive(Default)]
pub(super) struct NameConstraints {
    pub permitted: Vec<GeneralName>,
    excluded: Vec<GeneralName>,
}

impl NameConstraints {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let base = |subtree: Subtree| {
            let der = subtree.base.to_der().ok()?;
            let (_, name) = x509_parser::extensions::GeneralName::from_der(&der).ok()?;
            Some(GeneralName::new(&name))
        };
        let bases = |list: Option<Vec<Subtree>>| -> Option<Vec<_>> {
            list.into_iter().flatten().map(base).collect()
        };
        let Syntax { permitted, excluded } = Syntax::from_der(der).ok()?;
        Some(Self { permitted: bases(permitted)?, excluded: bases(excluded)? })
    }

    pub fn len(&self) -> usize {
        self.permitted.len() + self.excluded.len()
    }

    /// A name is bound only by the constraints of its own form. Where we cannot compare the two, it
    /// counts as outside a permitted subtree and inside an excluded one.
    pub fn allows(&self, name: &GeneralName) -> bool {
        let mut permitted =
            self.permitted.iter().filter(|base| base.form() == name.form()).peekable();
        let is_permitted =
            permitted.peek().is_none() || permitted.any(|base| lies_in(name, base) == Some(true));
        is_permitted && !self.excludes(name)
    }

    pub fn excludes(&self, name: &GeneralName) -> bool {
        let mut excluded = self.excluded.iter().filter(|base| base.form() == name.form());
        excluded.any(|base| lies_in(name, base) != Some(false) || wildcard_covers(name, base))
    }

    /// Whether it may name this user, who is given with a realm. A common name or a UPN has a form
    /// that constraints seldom list, so the user is held to those for e-mail addresses and UPNs or,
    /// if there are none, to those for DNS names.
    pub fn allows_user(&self, nai: &str) -> bool {
        let realm = nai.rsplit_once('@').map_or("", |(_, realm)| realm);
        let is_user =
            |base: &&GeneralName| matches!(base, GeneralName::Email(_) | GeneralName::Upn(_));
        let covers = |base: &GeneralName| match base {
            GeneralName::Email(base) | GeneralName::Upn(base) => mailbox_lies_in(nai, base),
            _ => None,
        };
        let mut permitted = self.permitted.iter().filter(is_user).peekable();
        let is_permitted = match permitted.peek() {
            Some(_) => permitted.any(|base| covers(base) == Some(true)),
            None => self.allows(&GeneralName::Dns(realm.to_owned())),
        };
        is_permitted && self.excluded.iter().filter(is_user).all(|base| covers(base) == Some(false))
    }

    pub fn lists_hosts(&self) -> bool {
        self.permitted.iter().any(|base| matches!(base, GeneralName::Dns(_)))
    }

    pub fn lists_addresses(&self) -> bool {
        self.permitted.iter().any(|base| matches!(base, GeneralName::Ip(_)))
    }
}

/// Gives `None` if either is malformed, or of a form that we do not compare.
fn lies_in(name: &GeneralName, base: &GeneralName) -> Option<bool> {
    use GeneralName::{Directory, Dns, Email, Ip, Upn};
    match (name, base) {
        (Dns(name), Dns(base)) => {
            is_host_name(name.strip_prefix("*.").unwrap_or(name)).then(|| host_lies_in(name, base))
        }
        (Email(name), Email(base)) | (Upn(name), Upn(base)) => mailbox_lies_in(name, base),
        (Ip(address), Ip(base))
            if [4, 16].contains(&address.len()) && [8, 32].contains(&base.len()) =>
        {
            let (network, mask) = base.split_at(base.len() / 2);
            let mut bytes = address.iter().zip(network).zip(mask);
            Some(address.len() == network.len() && bytes.all(|((a, b), mask)| (a ^ b) & mask == 0))
        }
        (Directory(name), Directory(base)) => Some(name.starts_with(base)),
        _ => None,
    }
}

/// A base with a leading dot stands for the names below it, and any other also for itself.
fn host_lies_in(name: &str, base: &str) -> bool {
    let (name, base) = (name.to_ascii_lowercase(), base.to_ascii_lowercase());
    name.strip_suffix(&base).is_some_and(|rest| {
        base.is_empty() || base.starts_with('.') || rest.is_empty() || rest.ends_with('.')
    })
}

/// A base is one mailbox, all the mailboxes of one host, or with a leading dot, those below it.
fn mailbox_lies_in(name: &str, base: &str) -> Option<bool> {
    let (user, host) = name.rsplit_once('@').filter(|(_, host)| is_host_name(host))?;
    Some(match base.rsplit_once('@') {
        Some((only, its_host)) => {
            (only.is_empty() || only == user) && host.eq_ignore_ascii_case(its_host)
        }
        None if base.starts_with('.') => host_lies_in(host, base),
        None => base.is_empty() || host.eq_ignore_ascii_case(base),
    })
}

/// Whether a wildcard could stand for the host that `base` names.
fn wildcard_covers(name: &GeneralName, base: &GeneralName) -> bool {
    matches!((name, base), (GeneralName::Dns(name), GeneralName::Dns(base))
        if !base.starts_with('.') && super::hosts::matches(name, base))
}
