//! The IPv6 prefixes and addresses among subscribers' reply attributes. Like a fixed IPv4 address,
//! each belongs to one subscriber.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use ipnet::{IpNet, Ipv6Net};

use crate::diameter::{Avp, Avps, avp, result};
use crate::dictionary::Refusal;
use crate::home::outcome::{Context, Failure};
use crate::ip::overlapping;
use crate::radius::prefix_in;
use crate::store::{Subscriber, Tables};
use crate::text::Printable;

/// The prefixes in a reply's AVPs. An address counts as a /128.
pub(in crate::home) fn fixed_prefixes(reply: &[u8]) -> impl Iterator<Item = IpNet> {
    let read = |found: Avp<'_>| match found.id() {
        id if id == avp::FRAMED_IPV6_PREFIX.id() || id == avp::DELEGATED_IPV6_PREFIX.id() => {
            prefix_in(found.data())
        }
        id if id == avp::FRAMED_IPV6_ADDRESS.id() => {
            let address = Ipv6Addr::from(<[u8; 16]>::try_from(found.data()).ok()?);
            (!address.is_unspecified()).then(|| Ipv6Net::from(address))
        }
        _ => None,
    };
    Avps::new(reply).iter().filter_map(read).map(IpNet::V6)
}

/// A subscriber's fixed prefix that overlaps what another has.
pub(in crate::home) struct PrefixConflict<'a> {
    pub subscriber: &'a str,
    pub problem: String,
}

/// Some subscribers' fixed prefixes, each with the name of its subscriber. No two overlap.
pub(in crate::home) struct FixedPrefixes<'a>(BTreeMap<IpNet, &'a str>);

impl<'a> FixedPrefixes<'a> {
    pub fn of(
        subscribers: impl Iterator<Item = &'a Subscriber>,
    ) -> Result<Self, PrefixConflict<'a>> {
        let mut all = Vec::new();
        for Subscriber { name, reply, .. } in subscribers {
            let prefixes = reply.iter().flat_map(|reply| fixed_prefixes(reply));
            all.extend(prefixes.map(|prefix| (prefix, &**name)));
        }
        // In this order a prefix comes before those within it, which may be the same subscriber's.
        all.sort_by_key(|(prefix, _)| *prefix);
        let mut fixed = Self(BTreeMap::new());
        for (prefix, subscriber) in all {
            let enclosing = overlapping(&fixed.0, prefix).next();
            match enclosing {
                None => _ = fixed.0.insert(prefix, subscriber),
                Some((_, holder)) if *holder == subscriber => {}
                Some((theirs, holder)) => {
                    let problem = describe(prefix, *theirs, "belongs to", holder);
                    return Err(PrefixConflict { subscriber, problem });
                }
            }
        }
        Ok(fixed)
    }

    /// Finds one that overlaps a stored subscriber's. It reads every reply, unless there are none
    /// to look for.
    pub fn conflict_with_stored(
        &self,
        tables: &Tables<'_>,
    ) -> anyhow::Result<Option<PrefixConflict<'a>>> {
        let mut found = None;
        if !self.0.is_empty() {
            tables.for_each_reply(|holder, reply| {
                for theirs in fixed_prefixes(reply) {
                    found = found.take().or_else(|| self.conflict(theirs, "belongs to", holder));
                }
            })?;
        }
        Ok(found)
    }

    /// Finds one that overlaps another subscriber's live lease. A lease runs to its end even when
    /// its pool has come to exclude it.
    pub fn conflict_with_leased(
        &self,
        tables: &Tables<'_>,
        now: i64,
    ) -> anyhow::Result<Option<PrefixConflict<'a>>> {
        let mut found = None;
        if let Some((first, last)) = self.0.keys().next().zip(self.0.keys().next_back()) {
            tables.for_each_lessee(first.network()..=last.broadcast(), now, |theirs, holder| {
                found = found.take().or_else(|| self.conflict(theirs, "is leased to", holder));
            })?;
        }
        Ok(found)
    }

    fn conflict(&self, theirs: IpNet, relation: &str, holder: &str) -> Option<PrefixConflict<'a>> {
        let (ours, subscriber) = overlapping(&self.0, theirs).find(|(_, name)| **name != holder)?;
        Some(PrefixConflict { subscriber, problem: describe(*ours, theirs, relation, holder) })
    }
}

fn describe(ours: IpNet, theirs: IpNet, relation: &str, holder: &str) -> String {
    let holder = Printable::of(holder);
    if ours == theirs {
        format!("{ours} {relation} {holder}")
    } else {
        format!("{ours} overlaps {theirs}, which {relation} {holder}")
    }
}

/// Refuses a login whose fixed prefix a pool may give to another, or has given. The pools may have
/// changed since the subscriber was stored.
pub(in crate::home) fn check_fixed_prefixes(
    subscriber: &Subscriber,
    context: &Context<'_>,
) -> Result<(), Failure> {
    let Some(reply) = &subscriber.reply else { return Ok(()) };
    let refuse = |reason| {
        let refusal = Refusal::new(result::AUTHORIZATION_REJECTED, "authorisation failed");
        Err(Failure::keeping_back(refusal, reason))
    };
    if context.policy.check_prefixes(reply).is_err() {
        return refuse("the subscriber's fixed prefix is in a pool, which must exclude it");
    }
    // They are looked up one by one, since many leases may lie between them.
    for prefix in fixed_prefixes(reply) {
        let fixed = FixedPrefixes([(prefix, &*subscriber.name)].into());
        if fixed.conflict_with_leased(context.tables, context.now.as_second())?.is_some() {
            return refuse("the subscriber's fixed prefix is still leased to another");
        }
    }
    Ok(())
}
