//! `[[home.pool]]`, and the pools that are made of it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

use super::{Kind, Pool, Stock};
use crate::dhcp::Source;
use crate::diameter::name::Pattern;
use crate::store::{Span, number_of};
use crate::text::{duration, one_or_many};
use crate::transport::{AddressRange, PrefixRange};

const MAX_PREFIXES: usize = 8;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PoolSettings {
    pub name: String,
    #[serde(default, deserialize_with = "one_or_many")]
    range: Vec<AddressRange>,
    pub dhcp: Option<Source>,
    #[serde(default, deserialize_with = "one_or_many")]
    prefixes: Vec<PrefixRange>,
    #[serde(default = "one")]
    prefix_count: usize,
    #[serde(default, deserialize_with = "one_or_many")]
    delegate: Vec<PrefixRange>,
    #[serde(default = "usual_delegation")]
    delegate_length: u8,
    #[serde(default, deserialize_with = "one_or_many")]
    exclude: Vec<Gap>,
    #[serde(default = "an_hour", deserialize_with = "duration")]
    lease: Duration,
    #[serde(default, deserialize_with = "duration")]
    offer_time: Option<Duration>,
    #[serde(default, deserialize_with = "one_or_many")]
    apns: Vec<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    clients: Vec<Pattern>,
}

fn one() -> usize {
    1
}

fn usual_delegation() -> u8 {
    56
}

fn an_hour() -> Duration {
    Duration::from_secs(3600)
}

#[derive(Clone, Debug)]
struct Gap(Span);

impl std::str::FromStr for Gap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(if text.contains(':') {
            of_prefix(&text.parse()?, 64)
        } else {
            of_addresses(text.parse::<AddressRange>()?.whole())
        }))
    }
}

fn of_addresses((first, last): (impl Into<IpAddr>, impl Into<IpAddr>)) -> Span {
    Span { lowest: number_of(first.into()), highest: number_of(last.into()), length: 32 }
}

fn of_prefix(PrefixRange(prefix): &PrefixRange, length: u8) -> Span {
    Span { length, ..of_addresses((prefix.network(), IpNet::V6(*prefix).broadcast())) }
}

/// A key, and what is wrong with it.
type Problem = (&'static str, String);

fn require(holds: bool, key: &'static str, problem: &str) -> Result<(), Problem> {
    if holds { Ok(()) } else { Err((key, problem.to_owned())) }
}

impl Pool {
    /// The error has the index of the pool.
    pub fn all_of(
        settings: &[PoolSettings],
        has_relay: bool,
    ) -> Result<Vec<Self>, (usize, Problem)> {
        let mut pools: Vec<Self> = Vec::new();
        for (index, given) in settings.iter().enumerate() {
            let pool = given.check(has_relay).and_then(|()| Self::new(given).beside(&pools));
            pools.push(pool.map_err(|problem| (index, problem))?);
        }
        Ok(pools)
    }

    fn new(given: &PoolSettings) -> Self {
        let stock = |kind, length, count, mut spans: Vec<Span>| {
            for Gap(gap) in &given.exclude {
                spans = spans.iter().flat_map(|span| span.around(gap)).collect();
            }
            spans.sort_by_key(|span| span.lowest);
            Stock { kind, length, count, spans }
        };
        let cut = |ranges: &[PrefixRange], length| {
            ranges.iter().map(|range| of_prefix(range, length)).collect()
        };
        let stocks = [
            (!given.range.is_empty()).then(|| {
                stock(
                    Kind::Address,
                    32,
                    1,
                    given.range.iter().map(|range| of_addresses(range.hosts())).collect(),
                )
            }),
            (!given.prefixes.is_empty())
                .then(|| stock(Kind::Prefix, 64, given.prefix_count, cut(&given.prefixes, 64))),
            (!given.delegate.is_empty()).then(|| {
                stock(
                    Kind::Delegated,
                    given.delegate_length,
                    1,
                    cut(&given.delegate, given.delegate_length),
                )
            }),
        ];
        Self {
            name: given.name.clone(),
            lease: given.lease,
            offer_time: given.offer_time,
            dhcp: given.dhcp.clone().map(Arc::new),
            stocks: stocks.into_iter().flatten().collect(),
            apns: given.apns.clone(),
            clients: given.clients.clone(),
        }
    }

    fn beside(self, others: &[Self]) -> Result<Self, Problem> {
        require(others.iter().all(|other| other.name != self.name), "name", "it is there twice")?;
        require(
            self.stocks.iter().all(|stock| !stock.spans.is_empty()),
            "exclude",
            "it has no address",
        )?;
        let mut spans: Vec<_> = self.spans().collect();
        spans.sort_by_key(|span| span.lowest);
        require(
            !spans.array_windows().any(|[first, second]| first.overlaps(second)),
            "range",
            "its ranges overlap",
        )?;
        match others.iter().find(|other| {
            other.spans().any(|theirs| spans.iter().any(|ours| ours.overlaps(theirs)))
        }) {
            Some(other) => Err(("range", format!("it overlaps the pool {:?}", other.name))),
            None => Ok(self),
        }
    }
}

impl PoolSettings {
    fn check(&self, has_relay: bool) -> Result<(), Problem> {
        let Self { range, prefixes, delegate, dhcp, .. } = self;
        require(!self.name.is_empty(), "name", "it needs a name")?;
        require(
            range.len() + prefixes.len() + delegate.len() > 0 || dhcp.is_some(),
            "range",
            "it needs range, dhcp, prefixes or delegate",
        )?;
        require(range.is_empty() || dhcp.is_none(), "dhcp", "give range or dhcp, not both")?;
        require(
            dhcp.as_ref().is_none_or(|dhcp| !dhcp.servers.is_empty()),
            "dhcp",
            "dhcp needs a server",
        )?;
        require(
            dhcp.is_none() || has_relay,
            "dhcp",
            "dhcp needs home.dhcp_relay, our own address towards the servers",
        )?;
        require(
            (1..=MAX_PREFIXES).contains(&self.prefix_count),
            "prefix_count",
            &format!("prefix_count must be from 1 to {MAX_PREFIXES}"),
        )?;
        let fits =
            delegate.iter().all(|range| (range.0.prefix_len()..64).contains(&self.delegate_length));
        require(
            fits,
            "delegate_length",
            "delegate_length must be below 64, and no less than the length of delegate",
        )?;
        let wholes = || {
            range
                .iter()
                .map(|range| of_addresses(range.whole()))
                .chain(prefixes.iter().chain(delegate).map(|range| of_prefix(range, 64)))
        };
        require(
            self.exclude.iter().all(|Gap(gap)| wholes().any(|whole| whole.overlaps(gap))),
            "exclude",
            "it excludes what is in none of its ranges",
        )
    }
}
