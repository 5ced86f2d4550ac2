//! The foreign agent: RFC 5944 section 3.7, RFC 4721 section 3.2 and RFC 4004 section 5.1.

mod challenges;
mod replies;
mod requests;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use super::desk::Desk;
use super::expiring::Expiring;
use super::partners::Partners;
use super::reports::Service;
use super::settings::ForeignAgentSettings;
use super::{Binding, Clock, Role};
use crate::diameter::values::termination_cause::{AUTH_EXPIRED, SESSION_TIMEOUT};
use crate::mip::{Association, Kind, Malformed, Reply, Request, Writer, code};
use challenges::Challenges;

pub(super) struct ForeignAgent {
    pub settings: ForeignAgentSettings,
    visitors: Expiring<String, Visitor>,
    /// By ticket, those that are with the home server.
    asked: foldhash::HashMap<u64, Asked>,
    /// Those that are with a home agent.
    relayed: Expiring<RelayKey, Relayed>,
    /// By NAI, the Session-Id that a newcomer's retransmissions share.
    arriving: Expiring<String, String>,
    challenges: Challenges,
    partners: Partners,
}

struct Visitor {
    service: Service,
    care_of: Ipv4Addr,
    until: Instant,
    key: Option<Association>,
    /// It may outlast the authorisation that it came with, but not its own lifetime.
    key_expires: Instant,
    /// Of the AMR that it came by.
    ticket: u64,
    /// The serial of the challenge that it was last given.
    offered: u64,
}

/// A request that awaits its reply.
struct Pending {
    nai: String,
    mobile: SocketAddr,
    datagram: Vec<u8>,
    /// The serial of its challenge.
    challenge: Option<u64>,
    /// The one that it has proved itself with.
    key: Option<Association>,
    key_expires: Instant,
}

struct Asked {
    pending: Pending,
    session_id: String,
    /// What the home agent is to address us by.
    spi: u32,
    is_pinned: bool,
}

/// The home agent, the home address, and the low half of the identification.
type RelayKey = (Ipv4Addr, Ipv4Addr, u32);

struct Relayed {
    pending: Pending,
    home_agent: Ipv4Addr,
    /// Our SPI of the key that it was sealed with.
    spi: Option<u32>,
}

impl ForeignAgent {
    pub fn new(settings: ForeignAgentSettings, clock: Clock) -> Self {
        let (visitors, asked, relayed, arriving, partners) = Default::default();
        let challenges = Challenges::new(clock.now);
        Self { settings, visitors, asked, relayed, arriving, challenges, partners }
    }

    pub fn len(&self) -> usize {
        self.visitors.len()
    }

    /// The error says why the datagram is dropped.
    pub fn receive(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        desk: &mut Desk,
    ) -> Result<(), String> {
        match Reply::parse(datagram) {
            Err(Malformed::Type(_)) => self.take_request(from, datagram, desk),
            reply => self.take_reply(from, &reply.map_err(|error| error.to_string())?, desk),
        }
    }

    pub fn expire(&mut self, desk: &mut Desk) {
        let now = desk.clock.now;
        while let Some(Visitor { service, .. }) = self.visitors.next_expired(now) {
            let cause =
                if service.authorized_until <= now { AUTH_EXPIRED } else { SESSION_TIMEOUT };
            desk.reports.end(&service, cause, desk.clock);
        }
        while let Some(Relayed { pending, .. }) = self.relayed.next_expired(now) {
            self.deny(&pending, code::FA_TIMEOUT, "the home agent has not replied", desk);
        }
        self.arriving.drop_expired(now);
        self.challenges.expire(now);
        self.partners.expire(now);
    }

    /// Returns how many there were.
    pub fn end_all(
        &mut self,
        is_meant: &dyn Fn(&Service) -> bool,
        cause: i32,
        desk: &mut Desk,
    ) -> usize {
        let meant = self.visitors.iter().filter(|(_, visitor)| is_meant(&visitor.service));
        let meant: Vec<_> = meant.map(|(nai, _)| nai.clone()).collect();
        meant.iter().for_each(|nai| self.end(nai, cause, desk));
        meant.len()
    }

    fn end(&mut self, nai: &str, cause: i32, desk: &mut Desk) {
        if let Some(visitor) = self.visitors.remove(nai) {
            desk.reports.end(&visitor.service, cause, desk.clock);
        }
    }

    pub fn bindings(&self, clock: Clock) -> impl Iterator<Item = Binding> {
        self.visitors.iter().map(move |(_, Visitor { service, care_of, until, .. })| {
            service.binding(Role::Foreign, (*care_of, *until), clock)
        })
    }

    /// RFC 5944 section 3.7.2.3.
    fn deny(&mut self, pending: &Pending, code: u8, detail: &str, desk: &mut Desk) {
        let Some(request) = Request::fixed_part(&pending.datagram) else { return };
        let mut reply = request.reply(code);
        if code == code::FA_LIFETIME_TOO_LONG {
            reply.lifetime = self.max_lifetime();
        }
        let mut out = reply.start();
        let whole = Request::parse(&pending.datagram).ok().filter(|_| !pending.nai.is_empty());
        if let Some(as_spelt) = whole.and_then(|whole| whole.extensions.get(Kind::NAI)) {
            out.put(Kind::NAI, as_spelt);
        }
        desk.note_reply(Role::Foreign, &pending.nai, code, detail);
        self.send(out, pending, pending.key.as_ref(), desk);
    }

    /// Adds a new challenge, and gives its serial: RFC 4721 section 3.3.
    fn send(
        &mut self,
        mut reply: Writer,
        to: &Pending,
        key: Option<&Association>,
        desk: &mut Desk,
    ) -> u64 {
        let (serial, challenge) = self.challenges.issue(&to.nai, desk.clock.now);
        reply.put(Kind::CHALLENGE, &challenge);
        key.into_iter().for_each(|key| _ = reply.seal(Kind::MOBILE_FOREIGN, key));
        desk.send(Role::Foreign, to.mobile, reply.0);
        serial
    }

    fn care_of_address(&self) -> Ipv4Addr {
        self.settings.care_of_address.unwrap_or(*self.settings.listen.0.ip())
    }

    fn max_lifetime(&self) -> u16 {
        super::settings::as_lifetime(self.settings.max_lifetime)
    }
}
