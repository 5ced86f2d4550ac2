//! `[[home.pool]]`, and which of its addresses a subscriber gets.

#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use serde::Deserialize;

use super::outcome::{Context, Failure};
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::store::{Lease, Span, number_of};
use crate::text::{duration, one_or_many};
use crate::transport::AddressRange;

/// How long an address is set aside for a request that is not yet granted.
const RESERVATION_SECONDS: i64 = 60;
/// How long an address that is somebody's fixed one stays out of the way.
const PARKING_SECONDS: i64 = 3600;
/// Unusable addresses that one request steps over. Each is then out of the way of the next.
const MAX_SKIPS: usize = 4096;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PoolSettings {
    pub name: String,
    #[serde(deserialize_with = "one_or_many")]
    pub range: Vec<AddressRange>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub exclude: Vec<AddressRange>,
    #[serde(default = "an_hour", deserialize_with = "duration")]
    pub lease: Duration,
}

fn an_hour() -> Duration {
    Duration::from_secs(3600)
}

pub(super) struct Pool {
    pub name: String,
    pub lease: Duration,
    spans: Vec<Span>,
}

impl Pool {
    /// The error gives the index of a pool, its key, and what is wrong.
    pub fn all_of(settings: &[PoolSettings]) -> Result<Vec<Self>, (usize, &'static str, String)> {
        let mut pools: Vec<Self> = Vec::new();
        for (index, given) in settings.iter().enumerate() {
            let pool = Self::new(given);
            let wrong = |key, problem: &str| Err((index, key, problem.to_owned()));
            if pools.iter().any(|earlier| earlier.name == pool.name) {
                return wrong("name", "it is there twice");
            }
            let is_within = |gap: &AddressRange| {
                given.range.iter().any(|range| overlap(&span(range.whole()), &span(gap.whole())))
            };
            if !given.exclude.iter().all(is_within) {
                return wrong("exclude", "it excludes what is in none of its ranges");
            }
            if pool.spans.is_empty() {
                return wrong("range", "it has no address");
            }
            if pool.spans.array_windows().any(|[first, second]| overlap(first, second)) {
                return wrong("range", "its ranges overlap");
            }
            let shares = |other: &&Self| {
                other.spans.iter().any(|theirs| pool.spans.iter().any(|ours| overlap(ours, theirs)))
            };
            if let Some(other) = pools.iter().find(shares) {
                return wrong("range", &format!("it overlaps the pool {:?}", other.name));
            }
            pools.push(pool);
        }
        Ok(pools)
    }

    fn new(PoolSettings { name, range, exclude, lease }: &PoolSettings) -> Self {
        let mut spans: Vec<Span> = range.iter().map(|range| span(range.hosts())).collect();
        for gap in exclude.iter().map(|range| span(range.whole())) {
            let around = |span: &Span| {
                let (first, last) = (*span.start(), *span.end());
                [first..=last.min(gap.start() - 1), first.max(gap.end() + 1)..=last]
            };
            spans = spans.iter().flat_map(around).filter(|span| !span.is_empty()).collect();
        }
        spans.sort_by_key(|span| *span.start());
        Self { name: name.clone(), lease: *lease, spans }
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.spans.iter().any(|span| span.contains(&number_of(address)))
    }

    /// Sets aside the subscriber's last address if it can, and otherwise the one free longest.
    /// One that `session` holds stays as it is. A `wish` can only be for the former.
    pub fn reserve(
        &self,
        (subscriber, session): (&str, &str),
        wish: Option<IpAddr>,
        context: &Context<'_>,
    ) -> Result<IpAddr, Failure> {
        let (tables, now) = (context.tables, context.now.as_second());
        let mut earlier = tables.leases_of(subscriber)?;
        earlier.retain(|lease| {
            (lease.ends <= now || lease.session.is_empty() || lease.session == session)
                && self.contains(lease.address)
                && wish.is_none_or(|wish| wish == lease.address)
        });
        let address = match earlier.into_iter().max_by_key(|lease| lease.ends) {
            Some(held) if held.ends > now && !held.session.is_empty() => return Ok(held.address),
            Some(last) if !is_fixed(last.address, context)? => last.address,
            _ if let Some(wish) = wish => {
                let reason = format!("{wish} is not leased to the subscriber");
                return Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason).into());
            }
            _ => self.free_address(context)?.ok_or_else(|| {
                let reason = format!("the pool {} has no free address", self.name);
                Failure::telling_user(Refusal::new(result::RESOURCES_EXCEEDED, reason))
            })?,
        };
        tables.put_lease(&self.set_aside(address, subscriber, now + RESERVATION_SECONDS))?;
        Ok(address)
    }

    fn set_aside(&self, address: IpAddr, subscriber: &str, ends: i64) -> Lease {
        let (pool, subscriber) = (self.name.clone(), subscriber.to_owned());
        Lease { address, pool, subscriber, session: String::new(), ends }
    }

    fn free_address(&self, context: &Context<'_>) -> anyhow::Result<Option<IpAddr>> {
        let (tables, now) = (context.tables, context.now.as_second());
        let mut unfinished = &self.spans[..];
        for _ in 0..MAX_SKIPS {
            let mut unused = None;
            while let (None, Some(span)) = (unused, unfinished.first()) {
                unused = tables.next_unused(&self.name, span)?;
                unfinished = &unfinished[usize::from(unused.is_none())..];
            }
            let freed =
                || anyhow::Ok(tables.longest_free(&self.name, now)?.map(|lease| lease.address));
            match unused.map_or_else(freed, |address| Ok(Some(address)))? {
                Some(address) if !self.contains(address) => tables.forget_lease(address)?,
                Some(address) if is_fixed(address, context)? => {
                    tables.put_lease(&self.set_aside(address, "", now + PARKING_SECONDS))?
                }
                found => return Ok(found),
            }
        }
        Ok(None)
    }
}

fn span((first, last): (Ipv4Addr, Ipv4Addr)) -> Span {
    number_of(first.into())..=number_of(last.into())
}

fn overlap(first: &Span, second: &Span) -> bool {
    first.start() <= second.end() && second.start() <= first.end()
}

/// Whether it is some subscriber's own.
pub(super) fn is_fixed(address: IpAddr, context: &Context<'_>) -> anyhow::Result<bool> {
    let IpAddr::V4(address) = address else { return Ok(false) };
    Ok(!context.tables.holders_of(&[address])?.is_empty())
}
