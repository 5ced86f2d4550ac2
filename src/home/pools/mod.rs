//! Pools of addresses and prefixes, and which of them is given out next.

mod fixed;
mod settings;
#[cfg(test)]
pub(super) mod tests;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;

use super::outcome::{Context, Failure};
use crate::dhcp::Source;
use crate::diameter::name::Pattern;
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::store::{Lease, Span, Tables, number_of};

pub(super) use fixed::{FixedPrefixes, PrefixConflict, check_fixed_prefixes, fixed_prefixes};
pub(super) use settings::PoolSettings;

/// How long an address that is somebody's fixed one stays out of the way.
const PARKING_SECONDS: i64 = 3600;
/// Unusable addresses that one request steps over. Each is then out of the way of the next.
const MAX_SKIPS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Address,
    /// A /64 for the link.
    Prefix,
    Delegated,
}

impl Kind {
    pub fn of(prefix: IpNet) -> Self {
        match prefix {
            IpNet::V4(_) => Self::Address,
            _ if prefix.prefix_len() == 64 => Self::Prefix,
            _ => Self::Delegated,
        }
    }

    pub fn name(self) -> &'static str {
        ["address", "prefix", "delegated"][self as usize]
    }
}

pub(super) struct Pool {
    pub name: String,
    pub lease: Duration,
    /// How long a new session keeps its addresses without a record, if its client sends records.
    pub offer_time: Option<Duration>,
    /// In place of a stock of addresses.
    pub dhcp: Option<Arc<Source>>,
    pub stocks: Vec<Stock>,
    apns: Vec<String>,
    clients: Vec<Pattern>,
}

/// What a pool has of one kind.
pub(super) struct Stock {
    pub kind: Kind,
    length: u8,
    /// For each session.
    pub count: usize,
    spans: Vec<Span>,
}

#[derive(Clone, Serialize)]
pub(crate) struct Usage {
    pub pool: String,
    pub kind: Kind,
    /// Not known for DHCP.
    pub size: Option<u64>,
    pub leased: i64,
}

impl Stock {
    pub fn contains(&self, prefix: IpNet) -> bool {
        self.spans.iter().any(|span| span.contains(prefix))
    }
}

impl Pool {
    fn spans(&self) -> impl Iterator<Item = &Span> {
        self.stocks.iter().flat_map(|stock| &stock.spans)
    }

    pub fn contains(&self, prefix: IpNet) -> bool {
        self.stocks.iter().any(|stock| stock.contains(prefix))
    }

    pub fn overlaps(&self, prefix: IpNet) -> bool {
        let (lowest, highest) = (number_of(prefix.network()), number_of(prefix.broadcast()));
        self.spans()
            .any(|span| span.overlaps(&Span { lowest, highest, length: prefix.prefix_len() }))
    }

    /// Whether it is for those who name no pool, on this APN and at this sender of `realm`'s server.
    pub fn serves(&self, apn: &[u8], sender: &str, realm: &str) -> bool {
        let Self { apns, clients, .. } = self;
        apns.len() + clients.len() > 0
            && (apns.is_empty()
                || apns.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(apn)))
            && (clients.is_empty() || is_among(sender, clients, realm))
    }

    pub fn usage(&self, tables: &Tables<'_>, now: i64) -> anyhow::Result<Vec<Usage>> {
        let size =
            |stock: &Stock| stock.spans.iter().map(Span::count).sum::<u128>().try_into().ok();
        let own = self.stocks.iter().map(|stock| (stock.kind, stock.length, size(stock)));
        let count = |(kind, length, size)| {
            Ok(Usage {
                pool: self.name.clone(),
                kind,
                size,
                leased: tables.count_leases(&self.name, length, now)?,
            })
        };
        self.dhcp.iter().map(|_| (Kind::Address, 32, None)).chain(own).map(count).collect()
    }

    /// The subscriber's last one if that is free, and otherwise the one free longest. The caller
    /// must then give it a lease.
    pub fn pick(
        &self,
        stock: &Stock,
        earlier: &[Lease],
        context: &Context<'_>,
    ) -> Result<IpNet, Failure> {
        let is_free =
            |lease: &&Lease| lease.ends <= context.now.as_second() && stock.contains(lease.prefix);
        match earlier.iter().filter(is_free).max_by_key(|lease| lease.ends) {
            Some(last) if !is_fixed(last.prefix.addr(), context)? => Ok(last.prefix),
            _ => self.longest_free(stock, context)?.ok_or_else(|| {
                let what = if stock.kind == Kind::Address { "address" } else { "prefix" };
                Failure::telling_user(Refusal::new(
                    result::RESOURCES_EXCEEDED,
                    format!("the pool {} has no free {what}", self.name),
                ))
            }),
        }
    }

    /// With no session.
    pub fn set_aside(&self, prefix: IpNet, subscriber: &str, ends: i64) -> Lease {
        let (pool, subscriber) = (self.name.clone(), subscriber.to_owned());
        Lease {
            prefix,
            pool,
            subscriber,
            session: String::new(),
            ends,
            sender: String::new(),
            dhcp: None,
        }
    }

    fn longest_free(&self, stock: &Stock, context: &Context<'_>) -> anyhow::Result<Option<IpNet>> {
        let (tables, now) = (context.tables, context.now.as_second());
        let mut unfinished = &stock.spans[..];
        for _ in 0..MAX_SKIPS {
            let mut unused = None;
            while let (None, Some(span)) = (unused, unfinished.first()) {
                unused = tables.next_unused(&self.name, span, now)?;
                unfinished = &unfinished[usize::from(unused.is_none())..];
            }
            let found = unused.map_or_else(
                || tables.longest_free(&self.name, stock.length, now),
                |address| Ok(Some(address)),
            )?;
            match found.map(|address| IpNet::new(address, stock.length)).transpose()? {
                Some(prefix) if !stock.contains(prefix) => tables.forget_lease(prefix.addr())?,
                Some(prefix) if is_fixed(prefix.addr(), context)? => {
                    tables.put_lease(&self.set_aside(prefix, "", now + PARKING_SECONDS))?
                }
                found => return Ok(found),
            }
        }
        Ok(None)
    }
}

/// Whether a sender is one of `clients`. A RADIUS client of our own `realm` also goes by its name in
/// the configuration.
pub(super) fn is_among(sender: &str, clients: &[Pattern], realm: &str) -> bool {
    let name = sender.split_once(' ').map_or("", |(_, name)| name);
    let short = name.split_once(".radius.").filter(|(_, of)| of.eq_ignore_ascii_case(realm));
    Pattern::any_matches(clients, name)
        || short.is_some_and(|(short, _)| Pattern::any_matches(clients, short))
}

pub(super) fn as_prefix(address: Ipv4Addr) -> IpNet {
    IpAddr::V4(address).into()
}

pub(super) fn as_address(prefix: IpNet) -> Option<Ipv4Addr> {
    if let IpNet::V4(prefix) = prefix { Some(prefix.addr()) } else { None }
}

/// Whether it is some subscriber's own.
pub(super) fn is_fixed(address: IpAddr, context: &Context<'_>) -> anyhow::Result<bool> {
    let IpAddr::V4(address) = address else { return Ok(false) };
    Ok(!context.tables.holders_of(&[address])?.is_empty())
}
