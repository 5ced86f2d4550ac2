//! The home agent: RFC 5944 section 3.8, and RFC 4004 sections 3.3 and 5.3.

mod bindings;
mod datagrams;
mod grants;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::desk::Desk;
use super::expiring::Expiring;
use super::partners::Partners;
use super::reports::Service;
use super::settings::HomeAgentSettings;
use super::{Binding, Clock, Role};
use crate::diameter::values::termination_cause::{AUTH_EXPIRED, SESSION_TIMEOUT};
use crate::mip::{Association, Replay};

pub(super) struct HomeAgent {
    pub settings: HomeAgentSettings,
    /// By User-Name. Each goes with its last binding.
    nodes: Expiring<String, Node>,
    by_address: HashMap<Ipv4Addr, String>,
    /// By User-Name, the last timestamp of one that has gone, while a replay could still pass.
    departed: Expiring<String, u64>,
    /// By ticket, the co-located nodes whose request is with the home server.
    asked: HashMap<u64, Asked>,
    partners: Partners,
    /// Where the search for a free address of `range` goes on.
    cursor: u32,
}

struct Asked {
    from: SocketAddr,
    datagram: Vec<u8>,
    nai: String,
    session_id: String,
    multi_session_id: String,
}

/// Each care-of address, with its end.
type Bindings = SmallVec<[(Ipv4Addr, Instant); 1]>;

struct Node {
    service: Service,
    bindings: Bindings,
    key: Association,
    key_expires: Instant,
    replay: Replay,
    /// Of our last acceptance.
    identification: u64,
}

impl HomeAgent {
    pub fn new(settings: HomeAgentSettings) -> Self {
        let (nodes, by_address, departed, asked, partners) = Default::default();
        Self { settings, nodes, by_address, departed, asked, partners, cursor: 0 }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    fn address(&self) -> Ipv4Addr {
        self.settings.address.unwrap_or(*self.settings.listen.0.ip())
    }

    pub fn expire(&mut self, desk: &mut Desk) {
        let now = desk.clock.now;
        while let Some(node) = self.nodes.next_expired(now) {
            let cause =
                if node.service.authorized_until <= now { AUTH_EXPIRED } else { SESSION_TIMEOUT };
            self.see_off(node, cause, desk);
        }
        self.departed.drop_expired(now);
        self.partners.expire(now);
    }

    /// Returns how many there were.
    pub fn end_all(
        &mut self,
        is_meant: &dyn Fn(&Service) -> bool,
        cause: i32,
        desk: &mut Desk,
    ) -> usize {
        let meant = self.nodes.iter().filter(|(_, node)| is_meant(&node.service));
        let meant: Vec<_> = meant.map(|(nai, _)| nai.clone()).collect();
        meant.iter().for_each(|nai| self.end(nai, cause, desk));
        meant.len()
    }

    fn end(&mut self, nai: &str, cause: i32, desk: &mut Desk) {
        self.nodes.remove(nai).into_iter().for_each(|node| self.see_off(node, cause, desk));
    }

    fn see_off(
        &mut self,
        Node { service, identification, replay, .. }: Node,
        cause: i32,
        desk: &mut Desk,
    ) {
        self.by_address.remove(&service.home_address);
        desk.reports.end(&service, cause, desk.clock);
        if replay == Replay::Timestamps {
            let deadline = desk.clock.now + 2 * self.settings.clock_tolerance;
            self.departed.insert_within(
                self.settings.mobile_nodes.get(),
                service.nai,
                identification,
                deadline,
            );
        }
    }

    pub fn bindings(&self, clock: Clock) -> impl Iterator<Item = Binding> {
        self.nodes.iter().flat_map(move |(_, Node { service, bindings, .. })| {
            let live = bindings.iter().filter(move |(_, until)| clock.now < *until);
            live.map(move |binding| service.binding(Role::Home, *binding, clock))
        })
    }
}
