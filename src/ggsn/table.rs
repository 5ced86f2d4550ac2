//! The contexts, and what else the listeners remember.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hashlink::LruCache;
use ipnet::{IpNet, Ipv6Net};
use jiff::Timestamp;
use serde::Serialize;
use tokio::sync::{oneshot, watch};

use super::Counts;
use super::activation::Sgsn;
use super::attributes::Attributes;
use super::context::End;
use super::early::EarlyPrefixes;
use super::holders::Holders;
use super::servers::Apn;
use super::settings::SolicitFirst;
use crate::fair_map::{FairMap, Owner};
use crate::random;

/// Longer than an SGSN goes on repeating a request.
const RESPONSES_KEPT: Duration = Duration::from_secs(30);
const MAX_RESPONSES: usize = 131_072;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_SGSNS: usize = 4096;

/// A request's sender, and a hash of all of it.
pub(super) type Asked = (SocketAddr, u64);

#[derive(Clone, Serialize)]
pub(crate) struct ContextStatus {
    pub imsi: String,
    pub nsapi: u8,
    pub apn: String,
    pub user: String,
    pub sgsn: IpAddr,
    pub address: Option<Ipv4Addr>,
    pub prefix: Option<String>,
    pub started: Timestamp,
}

/// What the listeners tell a context's task.
#[derive(Clone)]
pub(super) struct Orders {
    pub sgsn: Sgsn,
    pub end: Option<End>,
}

pub(super) struct Entry {
    pub subscriber: (String, u8),
    pub apn: Arc<Apn>,
    pub orders: watch::Sender<Orders>,
    /// `None` until it is accepted.
    pub active: Option<Active>,
    /// Its address and prefixes, as they stand in the table's holders.
    pub held: Vec<IpNet>,
}

pub(super) struct Active {
    pub status: ContextStatus,
    pub prefixes: Vec<Ipv6Net>,
    /// What its records have.
    pub marks: Attributes,
    /// When its mobile last sent a packet, or else when it was activated.
    pub last_traffic: Instant,
}

pub(super) struct Table {
    /// By our TEID, which is also the charging id.
    pub contexts: HashMap<u32, Entry>,
    by_subscriber: HashMap<(String, u8), u32>,
    holders: Holders,
    /// Each SGSN's requests, with when they came. The response is `None` while one is being served.
    responses: FairMap<Asked, (Instant, Option<Vec<u8>>)>,
    responses_swept: Instant,
    /// Our Deletes, by SGSN and sequence number.
    pub deletions: HashMap<(IpAddr, u16), oneshot::Sender<()>>,
    pub last_sequence: u16,
    recoveries: LruCache<IpAddr, u8>,
    pub early: Option<EarlyPrefixes>,
    pub activations: BTreeMap<u8, u64>,
    pub dropped: u64,
    pub is_leaving: bool,
}

impl Table {
    pub fn new(solicit_first: Option<SolicitFirst>) -> Self {
        let (contexts, by_subscriber, responses, deletions, activations, dropped, is_leaving) =
            Default::default();
        let (last_sequence, early) =
            (u16::from_be_bytes(random::bytes()), solicit_first.map(EarlyPrefixes::new));
        Self {
            contexts,
            by_subscriber,
            holders: Holders::default(),
            responses,
            responses_swept: Instant::now(),
            deletions,
            last_sequence,
            recoveries: LruCache::new(MAX_SGSNS),
            early,
            activations,
            dropped,
            is_leaving,
        }
    }

    /// It takes the place of the subscriber's last with that NSAPI: TS 29.060 clause 7.3.1.
    pub fn add(&mut self, entry: Entry) -> u32 {
        let mut teids = std::iter::repeat_with(|| u32::from_be_bytes(random::bytes()));
        let teid =
            teids.find(|teid| *teid != 0 && !self.contexts.contains_key(teid)).unwrap_or_default();
        self.by_subscriber
            .get(&entry.subscriber)
            .copied()
            .into_iter()
            .for_each(|old| self.end(old, End::Replaced));
        self.by_subscriber.insert(entry.subscriber.clone(), teid);
        self.contexts.insert(teid, entry);
        teid
    }

    pub fn teid_of(&self, subscriber: &(String, u8)) -> Option<u32> {
        self.by_subscriber.get(subscriber).copied()
    }

    /// Whether a context has any part of this address or prefix.
    pub fn is_held(&self, apn: &Apn, wanted: IpNet) -> bool {
        self.holders.is_held(&apn.settings.name, wanted)
    }

    /// Gives a context addresses and prefixes that no other has, until it ends.
    pub fn hold(&mut self, teid: u32, wanted: &[IpNet]) {
        let Some(entry) = self.contexts.get_mut(&teid) else { return };
        // A context's /64 may lie within the prefix that is delegated to it.
        entry.held = IpNet::aggregate(&wanted.to_vec());
        for held in &entry.held {
            self.holders.add(&entry.apn.settings.name, *held);
        }
    }

    pub fn end(&mut self, teid: u32, why: End) {
        if let Some(entry) = self.contexts.remove(&teid) {
            self.by_subscriber.remove(&entry.subscriber);
            for held in &entry.held {
                self.holders.remove(&entry.apn.settings.name, *held);
            }
            entry.orders.send_modify(|orders| orders.end = Some(why));
        }
    }

    /// Returns how many.
    pub fn end_where(&mut self, why: End, is_meant: impl Fn(&Entry) -> bool) -> usize {
        let meant: Vec<_> = self
            .contexts
            .iter()
            .filter(|(_, entry)| is_meant(entry))
            .map(|(teid, _)| *teid)
            .collect();
        meant.iter().for_each(|teid| self.end(*teid, why));
        meant.len()
    }

    pub fn end_all(&mut self, why: End) {
        self.is_leaving = true;
        self.end_where(why, |_| true);
    }

    /// An SGSN whose counter has changed has lost its contexts.
    pub fn note_recovery(&mut self, sgsn: IpAddr, counter: u8) {
        if self.recoveries.insert(sgsn, counter).is_some_and(|last| last != counter) {
            let ended = self
                .end_where(End::SgsnRestarted, |entry| entry.orders.borrow().sgsn.control == sgsn);
            tracing::info!(%sgsn, ended, "an SGSN has restarted");
        }
    }

    /// For a request that has come before, its response if that is ready.
    pub fn repeat_of(&mut self, asked: Asked) -> Option<Option<Vec<u8>>> {
        if self.responses_swept.elapsed() >= SWEEP_INTERVAL {
            self.responses_swept = Instant::now();
            self.responses.expire(|(came, _)| came.elapsed() > RESPONSES_KEPT, drop);
        }
        let known = self.responses.get(Owner::named(asked.0.ip()), &asked);
        let known = known.map(|(_, response)| response.clone());
        if known.is_none() {
            self.note_request(asked, None);
        }
        known
    }

    pub fn keep_response(&mut self, asked: Asked, response: &[u8]) {
        self.note_request(asked, Some(response.to_vec()));
    }

    fn note_request(&mut self, asked: Asked, response: Option<Vec<u8>>) {
        let sgsn = Owner::named(asked.0.ip());
        self.responses.insert_within(MAX_RESPONSES, sgsn, asked, (Instant::now(), response));
    }

    pub fn statuses(&self) -> Vec<ContextStatus> {
        let status = |entry: &Entry| {
            Some(ContextStatus {
                sgsn: entry.orders.borrow().sgsn.control,
                ..entry.active.as_ref()?.status.clone()
            })
        };
        let mut all: Vec<_> = self.contexts.values().filter_map(status).collect();
        all.sort_by_key(|status| status.started);
        all
    }

    pub fn counts(&self) -> Counts {
        let contexts = self.contexts.values().filter(|entry| entry.active.is_some()).count();
        Counts {
            contexts,
            unreported: 0,
            activations: self.activations.clone(),
            dropped: self.dropped,
        }
    }
}

#[test]
fn one_sgsns_requests_push_out_only_its_own_responses() {
    let mut table = Table::new(None);
    let [quiet, flooder] = [1, 2].map(|host| SocketAddr::from(([192, 0, 2, host], 2123)));
    table.keep_response((quiet, 0), b"kept");
    for hash in 0..MAX_RESPONSES as u64 {
        table.keep_response((flooder, hash), b"");
    }
    assert_eq!(table.repeat_of((quiet, 0)), Some(Some(b"kept".to_vec())));
    assert_eq!(table.repeat_of((flooder, 0)), None);
}
