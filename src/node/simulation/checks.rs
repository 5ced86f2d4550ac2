//! Holds what the node has stored against what really happened.

use std::collections::BTreeMap;

use super::truth::{Record, Visit};
use super::world::{USERS, World};
use crate::diameter::{Avps, avp};
use crate::home::report::{self, Interval};
use crate::radius::attribute::*;
use crate::radius::codes::status;
use crate::radius::{Code, Packet};
use crate::session::radius_client_of;
use crate::store::{Lease, Period, Session};

const ALWAYS: Period = i64::MIN..i64::MAX;

impl World {
    fn sender_of(&self, client: usize) -> String {
        format!("{0} c{client}.radius.{0}", self.clients[client].realm)
    }

    /// The live sessions and leases.
    fn stored(&mut self) -> (Vec<Session>, Vec<Lease>) {
        let (now, mut sessions, mut leases) = (self.now, Vec::new(), Vec::new());
        self.site.with_tables(|tables| {
            tables.for_each_session(None, now, |session| (sessions.push(session), Ok(())).1)?;
            tables.for_each_lease(None, now, |lease| (leases.push(lease), Ok(())).1)
        });
        (sessions, leases)
    }

    /// No address or prefix has two holders, nobody is over a cap, and whoever is online is listed.
    pub fn check_sessions(&mut self) {
        self.obey_disconnects();
        let (sessions, leases) = self.stored();
        let online: Vec<_> = (self.devices.iter())
            .filter_map(|device| {
                Some((device, device.visit.as_ref().filter(|visit| visit.is_known)?))
            })
            .collect();
        for (index, (device, visit)) in online.iter().enumerate() {
            for (other, theirs) in &online[..index] {
                let has_same_address = visit.address.is_some() && visit.address == theirs.address;
                let has_same_prefix = visit.prefix.is_some() && visit.prefix == theirs.prefix;
                assert!(
                    !has_same_address && !has_same_prefix,
                    "{} and {} have one address",
                    device.station,
                    other.station
                );
            }
            let sender = self.sender_of(visit.client);
            if let Some(address) = visit.address {
                let is_its_own = |lease: &Lease| {
                    lease.prefix.addr() == address
                        && lease.subscriber == device.user
                        && lease.sender == sender
                };
                assert!(
                    leases.iter().any(is_its_own),
                    "{} has no lease of {address}",
                    device.station
                );
            }
            let is_its_own = |session: &Session| {
                session.sender == sender && session.place.station == device.station
            };
            assert!(sessions.iter().any(is_its_own), "{} is online and not listed", device.station);
        }
        for (user, cap) in
            USERS.into_iter().filter_map(|(user, cap, ..)| Some((user, cap? as usize)))
        {
            let listed = sessions.iter().filter(|session| session.subscriber == user).count();
            let really = online.iter().filter(|(device, _)| device.user == user).count();
            assert!(
                listed <= cap && really <= cap,
                "{user} has {really} sessions, and {listed} listed"
            );
        }
    }

    /// Where no record is lost or late, a Stop ends its session and frees its address.
    pub fn check_stopped(&mut self, stop: &Record) {
        let ((sessions, leases), run) = (self.stored(), &self.runs[stop.run]);
        let (device, sender) = (&self.devices[run.device], self.sender_of(run.client));
        let id = &stop.visit.class[b"Diameter/".len()..];
        let is_followed = self.clients[run.client].returns_class || device.user != "plain";
        if is_followed && !run.is_ambiguous && device.visit.is_none() {
            assert!(
                sessions.iter().all(|session| session.id.as_bytes() != id),
                "{} is still listed",
                device.station
            );
            let is_its_own =
                |lease: &Lease| lease.sender == sender && lease.session.as_bytes() == id;
            assert!(!leases.iter().any(is_its_own), "{} still has a lease", device.station);
            self.note("checked Stop", "");
        }
    }

    /// Another client sends all that it has seen of a session. That must change nothing of the
    /// first client's.
    pub fn intrude(&mut self, device: usize, visit: &Visit) {
        let intruder = (visit.client + self.rng.usize(1..self.clients.len())) % self.clients.len();
        let (victim, before) = (self.sender_of(visit.client), self.stored());
        let is_idle = self
            .devices
            .iter()
            .flat_map(|device| &device.visit)
            .all(|other| other.client != intruder);
        let kind =
            self.rng.choice([status::START, status::STOP, status::ACCOUNTING_ON, 0]).unwrap();
        self.note("intrusion", format_args!("c{intruder} against device {device}: status {kind}"));
        let (address, account) =
            (self.clients[intruder].address, self.runs[visit.run].account_id());
        let describe = |packet: &mut crate::radius::PacketBuilder<'_>| {
            self.devices[device].write(visit.access_point, packet);
            packet.put(CLASS, &visit.class);
            visit
                .address
                .iter()
                .for_each(|address| _ = packet.put(FRAMED_IP_ADDRESS, &address.octets()));
        };
        match (kind, &visit.state) {
            (status::ACCOUNTING_ON, _) if is_idle => {
                self.send_accounting_on(intruder, visit.access_point)
            }
            (status::START | status::STOP, _) => {
                let reply = self.site.ask(address, Code::ACCOUNTING_REQUEST, |packet| {
                    describe(packet);
                    packet
                        .put_integer(ACCT_STATUS_TYPE, kind)
                        .put(ACCT_SESSION_ID, account.as_bytes());
                    packet.put(CONNECT_INFO, INTRUSION);
                });
                assert!(reply.is_some());
            }
            // A wrong password would end the session, if it were the intruder's.
            (_, Some(state)) => {
                let reply = self.site.ask(address, Code::ACCESS_REQUEST, |packet| {
                    describe(packet);
                    let password = packet.hidden(b"wrong");
                    packet.put(USER_PASSWORD, &password).put(STATE, state);
                });
                assert_eq!(Packet::from_checked(&reply.unwrap()).code(), Code::ACCESS_REJECT);
            }
            _ => {}
        }
        let [before, after] = [before, self.stored()].map(|(mut sessions, mut leases)| {
            sessions.retain(|session| session.sender == victim);
            leases.retain(|lease| lease.sender == victim);
            (sessions, leases)
        });
        assert_eq!(before, after, "another client has changed them");
    }

    /// Every acknowledged record that says something new is stored, and none twice.
    pub fn check_records(&mut self) {
        let mut stored = BTreeMap::<_, usize>::new();
        self.site.with_tables(|tables| {
            tables.for_each_record(&ALWAYS, |record| {
                let avps = Avps::of_message(&record.request);
                let is_intrusion = avps.first(avp::CONNECT_INFO.id()).is_some();
                if let Some(account) = avps.get(avp::ACCT_SESSION_ID).filter(|_| !is_intrusion) {
                    let client = radius_client_of(avps).unwrap()[1..2].parse::<usize>()?;
                    let seconds = avps.get(avp::ACCT_SESSION_TIME);
                    *stored.entry((client, account.to_vec(), seconds)).or_default() += 1;
                }
                Ok(())
            })
        });
        let mut sent = BTreeMap::<_, usize>::new();
        for (client, attributes) in &self.acknowledged {
            let value =
                |kind: u8| attributes.iter().find_map(|attribute| attribute.strip_prefix(&[kind]));
            let seconds =
                value(ACCT_SESSION_TIME).map(|value| u32::from_be_bytes(value.try_into().unwrap()));
            *sent
                .entry((*client, value(ACCT_SESSION_ID).unwrap().to_vec(), seconds))
                .or_default() += 1;
        }
        let missing: Vec<_> =
            sent.iter().filter(|(key, count)| stored.get(key) != Some(count)).collect();
        assert!(
            missing.is_empty() && stored.len() == sent.len(),
            "stored too seldom or too often: {missing:?}"
        );
    }

    /// Billed usage is the true usage wherever the records suffice to know it, and never more.
    pub fn check_usage(&mut self) {
        let report = self.site.with_tables(|tables| report::usage(tables, &ALWAYS, Interval::Year));
        for realm in ["north.example", "south.example"] {
            let (mut least, mut most) = ([0; 3], [0; 3]);
            for run in self.runs.iter().filter(|run| self.clients[run.client].realm == realm) {
                let may_hide_wrap =
                    !self.clients[run.client].sends_gigawords && run.may_hide_wrap();
                for (index, amount) in run.reported_usage().into_iter().enumerate() {
                    let is_knowable = !run.is_ambiguous && (index < 2 || !may_hide_wrap);
                    least[index] += if is_knowable { amount } else { 0 };
                    most[index] += amount;
                }
                let has_wrapped =
                    run.reported_usage()[2] >> 32 > 0 && !self.clients[run.client].sends_gigawords;
                *self.counts.entry("wrap that can be known").or_default() +=
                    u64::from(has_wrapped && !may_hide_wrap);
            }
            let row = report.iter().find(|row| row.visited_realm == realm);
            let billed =
                row.map_or([0; 3], |row| [row.seconds, row.input_octets, row.output_octets]);
            let is_right =
                (0..3).all(|index| (least[index]..=most[index]).contains(&billed[index]));
            assert!(is_right, "{realm} is billed {billed:?}, and has used {least:?} to {most:?}");
            self.note(if least == most { "exact bill" } else { "bounded bill" }, realm);
        }
    }
}

/// Marks an intruder's records, which the check of stored records leaves out.
const INTRUSION: &[u8] = b"intrusion";
const CONNECT_INFO: u8 = 77;
