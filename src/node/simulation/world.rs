//! What the devices, their clients and the network do, second by second.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::Range;
use std::path::Path;

use fastrand::Rng;

use super::site::{BEGINNING, SECRET, Site};
use super::truth::{ACCESS_POINTS, Client, Device, Record, Run, Visit, write_nas};
use crate::radius::attribute::*;
use crate::radius::codes::status;
use crate::radius::{Code, Packet};
use crate::store::{Location, Subscriber};

const SECONDS: i64 = 500;
/// The octets in a second of a session whose counter wraps. It reports every 20 s.
const HEAVY: Range<u64> = 30_000_000..100_000_000;
/// The realm of each client. The first two are of one member.
const REALMS: [&str; 3] = ["north.example", "north.example", "south.example"];
/// Each subscriber's name, cap, whether it has a pool, and how many devices share it.
pub const USERS: [(&str, Option<u32>, bool, usize); 4] = [
    ("shared", None, true, 4),
    ("one", Some(1), true, 2),
    ("two", Some(2), false, 3),
    ("plain", None, false, 2),
];

/// What tells a record from all others: its client, and its attributes but for Acct-Delay-Time.
pub type Content = (usize, Vec<Vec<u8>>);

pub struct World {
    pub rng: Rng,
    pub site: Site,
    /// In Unix seconds.
    pub now: i64,
    pub clients: Vec<Client>,
    pub devices: Vec<Device>,
    pub runs: Vec<Run>,
    /// The records that are under way, by when they arrive and in the order of their sending.
    under_way: BTreeMap<(i64, usize), Record>,
    sent: usize,
    /// Out of 100, how many records are lost, how many delayed, and how many repeated.
    trouble: u32,
    has_offer_time: bool,
    pub acknowledged: BTreeSet<Content>,
    /// How often each kind of thing has happened, which shows that the simulation covers it.
    pub counts: BTreeMap<&'static str, u64>,
    /// What has happened, for the report of a failure.
    pub history: Vec<String>,
}

fn configuration(has_offer_time: bool) -> String {
    let client = |(index, realm): (usize, &&str)| {
        format!(
            "{{ name = 'c{index}', address = '127.0.1.{index}', secret = '{SECRET}', origin_realm = '{realm}' }}"
        )
    };
    let clients: Vec<_> = REALMS.iter().enumerate().map(client).collect();
    format!(
        "node = {{ identity = 'aaa.home.example', realm = 'home.example' }}
         radius = {{ auth = '127.0.0.1:0', acct = '127.0.0.1:0', client = [{}] }}
         [home]
         session_timeout = '200s'
         [[home.pool]]
         name = 'main'
         range = '10.64.0.1-10.64.0.5'
         prefixes = '2001:db8::/61'
         lease = '90s'
         {}",
        clients.join(", "),
        if has_offer_time { "offer_time = '10s'" } else { "" }
    )
}

impl World {
    pub fn new(seed: u64, folder: &Path, location: &Location) -> Self {
        let mut rng = Rng::with_seed(seed);
        let has_offer_time = rng.u8(..4) == 0;
        let mut site = Site::new(&configuration(has_offer_time), folder, location);
        let subscribers = USERS.map(|(name, cap, has_pool, _)| Subscriber {
            password: Some(b"password".to_vec().into()),
            max_sessions: cap,
            pool: has_pool.then(|| "main".to_owned()),
            ..Subscriber::named(name)
        });
        site.with_tables(|tables| tables.put_subscribers(&subscribers));
        let client = |(index, realm): (usize, &&'static str)| Client {
            address: [127, 0, 1, index as u8].into(),
            realm,
            returns_class: rng.bool(),
            returns_state: rng.bool(),
            sends_timestamps: rng.u8(..3) > 0,
            sends_gigawords: rng.bool(),
            names_address: rng.bool(),
            shares_sessions: rng.bool(),
            last_account: 0,
            down_until: 0,
            owes_accounting_on: false,
        };
        let clients = REALMS.iter().enumerate().map(client).collect();
        let users = USERS.iter().flat_map(|(user, .., count)| std::iter::repeat_n(*user, *count));
        let device = |(index, user)| Device {
            user,
            station: format!("02-00-00-00-00-{index:02}"),
            visit: None,
        };
        Self {
            trouble: rng.choice([0, 5, 20]).unwrap(),
            rng,
            site,
            now: BEGINNING,
            clients,
            devices: users.enumerate().map(device).collect(),
            runs: Vec::new(),
            under_way: BTreeMap::new(),
            sent: 0,
            has_offer_time,
            acknowledged: BTreeSet::new(),
            counts: BTreeMap::new(),
            history: Vec::new(),
        }
    }

    pub fn note(&mut self, kind: &'static str, detail: impl std::fmt::Display) {
        *self.counts.entry(kind).or_default() += 1;
        self.history.push(format!("{:4} {kind} {detail}", self.now - BEGINNING));
    }

    /// Runs the whole simulation, and checks as it goes.
    pub fn run(&mut self) {
        while self.now < BEGINNING + SECONDS || !self.under_way.is_empty() {
            self.now += 1;
            self.site.set_time(1000 * self.now + self.rng.i64(0..1000));
            let happenings = self.history.len();
            (0..self.devices.len()).for_each(|device| self.run_timers(device));
            (0..self.clients.len()).for_each(|client| self.come_up(client));
            if self.now < BEGINNING + SECONDS {
                self.act();
            }
            while let Some(first) =
                self.under_way.first_entry().filter(|first| first.key().0 <= self.now)
            {
                let record = first.remove();
                self.deliver(&record);
            }
            if self.now % 60 == 0 {
                self.site.sweep();
            }
            if self.history.len() > happenings {
                self.check_sessions();
            }
        }
        self.check_records();
        self.check_usage();
    }

    fn act(&mut self) {
        let device = self.rng.usize(..self.devices.len());
        let (client, access_point) =
            (self.rng.usize(..REALMS.len()), self.rng.usize(..ACCESS_POINTS));
        match (self.rng.u32(..400), self.devices[device].visit.clone()) {
            (0, _) => {
                self.note("node restart", "");
                self.site.restart();
            }
            (1..3, _) => self.restart_client(client),
            (3..100, None) => self.log_in(device, client, access_point),
            (3..70, Some(_)) => self.send_interims(device),
            (70..95, Some(_)) => self.stop(device),
            (95..110, Some(visit)) => self.move_with_login(device, &visit, client),
            (110..130, Some(visit)) => self.move_without_login(device, visit),
            (130..140, Some(visit)) => self.intrude(device, &visit),
            _ => {}
        }
    }

    /// Sends a login, and gives the visit that an Accept begins or renews.
    fn ask_for_access(
        &mut self,
        device: usize,
        client: usize,
        access_point: usize,
        renewed: Option<&Visit>,
    ) -> Option<Visit> {
        let habits = &self.clients[client];
        let reply = self.site.ask(habits.address, Code::ACCESS_REQUEST, |packet| {
            self.devices[device].write(access_point, packet);
            let password = packet.hidden(b"password");
            packet.put(USER_PASSWORD, &password);
            match renewed {
                Some(Visit { state: Some(state), .. }) if habits.returns_state => {
                    packet.put(STATE, state)
                }
                Some(Visit { address: Some(address), .. }) => {
                    packet.put(FRAMED_IP_ADDRESS, &address.octets())
                }
                _ => packet,
            };
        });
        let reply = reply.expect("a reply to a login");
        let reply = Packet::from_checked(&reply);
        let address = reply.integer(FRAMED_IP_ADDRESS).map(Ipv4Addr::from);
        let outcome = format!("{} {address:?} {:?}", reply.code(), reply.text(REPLY_MESSAGE));
        let kind = if renewed.is_some() { "renewal" } else { "login" };
        self.note(kind, format_args!("device {device} at c{client} ap{access_point}: {outcome}"));
        if reply.code() != Code::ACCESS_ACCEPT {
            self.note("reject", "");
            return None;
        }
        let timeout = i64::from(reply.integer(SESSION_TIMEOUT).expect("a time limit"));
        Some(Visit {
            client,
            access_point,
            class: reply.first(CLASS).unwrap().to_vec(),
            state: reply.first(STATE).map(Vec::from),
            address,
            prefix: reply.first(FRAMED_IPV6_PREFIX).map(Vec::from),
            renews_at: self.now + if reply.has(TERMINATION_ACTION) { timeout / 2 } else { timeout },
            ends_at: self.now + timeout,
            run: 0,
            is_known: !(self.has_offer_time && address.is_some()),
        })
    }

    fn log_in(&mut self, device: usize, client: usize, access_point: usize) {
        if self.clients[client].down_until <= self.now
            && let Some(visit) = self.ask_for_access(device, client, access_point, None)
        {
            self.start(device, visit);
        }
    }

    /// Ends a session whose time is over, sends the Interims that are due, and renews a lease at half
    /// its time.
    fn run_timers(&mut self, device: usize) {
        let Some(visit) = self.devices[device].visit.clone() else { return };
        if visit.ends_at <= self.now || self.now >= BEGINNING + SECONDS {
            return self.stop(device);
        }
        let run = &self.runs[visit.run];
        if HEAVY.contains(&run.rates[1]) && (self.now - run.began) % 20 == 0 {
            self.report(device, status::INTERIM_UPDATE, false);
        }
        if visit.renews_at > self.now {
            return;
        }
        match self.ask_for_access(device, visit.client, visit.access_point, Some(&visit)) {
            Some(renewed)
                if (renewed.address, &renewed.prefix) == (visit.address, &visit.prefix) =>
            {
                // A Stop of the last seconds could not be told from one that follows the renewal.
                let is_settled = self.runs[visit.run].began < self.now - 3;
                let is_known = renewed.is_known && is_settled || visit.is_known;
                self.devices[device].visit = Some(Visit { run: visit.run, is_known, ..renewed });
            }
            _ => {
                assert!(!visit.is_known, "device {device} has lost its address in a renewal");
                self.stop(device);
            }
        }
    }

    fn start(&mut self, device: usize, visit: Visit) {
        let client = &mut self.clients[visit.client];
        client.last_account += 1;
        let is_heavy = self.rng.u8(..6) == 0;
        let mut run = Run {
            device,
            client: visit.client,
            account: client.last_account,
            began: self.now,
            lag: self.rng.i64(0..2),
            rates: [self.rng.u64(1..5000), self.rng.u64(if is_heavy { HEAVY } else { 1..5000 })],
            acknowledged: Vec::new(),
            is_ambiguous: false,
        };
        // With neither Class nor a clock of its own, a NAS that uses an id again for the same user
        // can send the same Start twice, and nothing then parts the two sessions.
        if !client.returns_class && !client.sends_timestamps {
            for earlier in &mut self.runs {
                let is_same_user = self.devices[earlier.device].user == self.devices[device].user;
                if (earlier.client, earlier.account) == (run.client, run.account) && is_same_user {
                    (earlier.is_ambiguous, run.is_ambiguous) = (true, true);
                }
            }
        }
        self.devices[device].visit = Some(Visit { run: self.runs.len(), ..visit });
        self.runs.push(run);
        self.report(device, status::START, false);
        // Some report again as soon as they have learnt the address.
        if self.rng.u8(..5) == 0 {
            self.send_interims(device);
        }
    }

    fn stop(&mut self, device: usize) {
        self.report(device, status::STOP, false);
        self.devices[device].visit = None;
    }

    fn send_interims(&mut self, device: usize) {
        self.report(device, status::INTERIM_UPDATE, false);
        if self.rng.u8(..5) == 0 {
            self.report(device, status::INTERIM_UPDATE, true);
        }
    }

    /// The device logs in at another access point before the last one has noticed.
    fn move_with_login(&mut self, device: usize, visit: &Visit, client: usize) {
        self.note("move with a login", format_args!("device {device}"));
        self.stop(device);
        self.log_in(device, client, (visit.access_point + 1) % ACCESS_POINTS);
    }

    /// A controller hands the session to another access point, with its accounting or with cached keys.
    fn move_without_login(&mut self, device: usize, visit: Visit) {
        let client = &self.clients[visit.client];
        let moved = Visit { access_point: (visit.access_point + 1) % ACCESS_POINTS, ..visit };
        if !client.shares_sessions {
            return;
        }
        if self.rng.bool() && client.returns_class {
            self.note("move with cached keys", format_args!("device {device}"));
            self.stop(device);
            self.start(device, Visit { is_known: false, ..moved });
        } else {
            self.note("move within an accounting session", format_args!("device {device}"));
            self.devices[device].visit = Some(moved);
            // A renewal without State is known by its place, so the move must have been reported.
            let record = self.record_of(device, status::INTERIM_UPDATE, false);
            self.deliver(&record);
        }
    }

    /// All of a client's sessions vanish without a Stop, and so do the records that it has not sent.
    fn restart_client(&mut self, client: usize) {
        self.note("client restart", format_args!("c{client}"));
        for device in &mut self.devices {
            device.visit.take_if(|visit| visit.client == client);
        }
        self.under_way.retain(|_, record| record.visit.client != client);
        let owes_accounting_on = self.rng.u8(..4) > 0;
        let habits = &mut self.clients[client];
        (habits.down_until, habits.last_account, habits.owes_accounting_on) =
            (self.now + 20, 0, owes_accounting_on);
    }

    fn come_up(&mut self, client: usize) {
        let habits = &mut self.clients[client];
        if habits.down_until <= self.now && std::mem::take(&mut habits.owes_accounting_on) {
            self.note("Accounting-On", format_args!("c{client}"));
            (0..ACCESS_POINTS)
                .for_each(|access_point| self.send_accounting_on(client, access_point));
        }
    }

    pub fn send_accounting_on(&mut self, client: usize, access_point: usize) {
        let reply =
            self.site.ask(self.clients[client].address, Code::ACCOUNTING_REQUEST, |packet| {
                packet.put_integer(ACCT_STATUS_TYPE, status::ACCOUNTING_ON);
                write_nas(access_point, packet);
            });
        assert!(reply.is_some(), "Accounting-On was not acknowledged");
    }

    fn record_of(&self, device: usize, status: u32, names_prefix: bool) -> Record {
        let visit = self.devices[device].visit.clone().unwrap();
        Record { run: visit.run, status, happened: self.now, visit, names_prefix }
    }

    /// Hands a record to the network, which may lose it, delay it, or repeat it.
    fn report(&mut self, device: usize, status: u32, names_prefix: bool) {
        let record = self.record_of(device, status, names_prefix);
        let [is_lost, is_delayed, is_repeated] =
            [(); 3].map(|()| self.rng.u32(..100) < self.trouble);
        let first = if is_delayed { self.rng.i64(1..60) } else { 0 };
        let delays =
            [(!is_lost).then_some(first), is_repeated.then(|| first + self.rng.i64(0..90))];
        if is_lost {
            self.note("lost record", format_args!("run {} status {status}", record.run));
        }
        for delay in delays.into_iter().flatten() {
            self.sent += 1;
            self.under_way.insert((self.now + delay, self.sent), record.clone());
        }
    }

    fn deliver(&mut self, record: &Record) {
        let (run, delay) = (&self.runs[record.run], (self.now - record.happened) as u32);
        let (device, client) = (run.device, &self.clients[run.client]);
        let mut content = Vec::new();
        let reply = self.site.ask(client.address, Code::ACCOUNTING_REQUEST, |packet| {
            record.write(run, &self.devices[device], client, delay, packet);
            let attributes =
                packet.written().attributes().filter(|(kind, _)| *kind != ACCT_DELAY_TIME);
            content = attributes.map(|(kind, value)| [&[kind], value].concat()).collect();
        });
        assert!(reply.is_some(), "a record was not acknowledged");
        let seconds = record.seconds(run);
        let detail = format!(
            "device {device} run {} id {} at c{} ap{}: status {} after {seconds} s, delay {delay}",
            record.run, run.account, run.client, record.visit.access_point, record.status
        );
        let is_new = self.acknowledged.insert((run.client, content));
        let kind = match (is_new, delay) {
            (false, _) => "repeated record",
            (true, 0) => "record",
            (true, _) => "late record",
        };
        self.note(kind, detail);
        let run = &mut self.runs[record.run];
        run.acknowledged.extend((record.status != status::START).then_some(seconds));
        if let Some(visit) =
            self.devices[device].visit.as_mut().filter(|visit| visit.run == record.run)
        {
            visit.is_known = true;
        }
        self.obey_disconnects();
        if record.status == status::STOP && self.trouble == 0 {
            self.check_stopped(record);
        }
    }

    /// A client ends the session that has all the attributes of a Disconnect-Request.
    pub fn obey_disconnects(&mut self) {
        while let Some(disconnect) = self.site.disconnects.pop() {
            let packet = Packet::from_checked(&disconnect.packet);
            let is_named = |device: &Device| {
                device.visit.as_ref().is_some_and(|visit| {
                    let account = self.runs[visit.run].account_id();
                    self.clients[visit.client].address == disconnect.client
                        && packet.text(CALLING_STATION_ID) == Some(&device.station)
                        && packet.text(ACCT_SESSION_ID).is_none_or(|named| named == account)
                })
            };
            let device = self.devices.iter().position(is_named);
            self.note(
                "Disconnect",
                format_args!("device {device:?} id {:?}", packet.text(ACCT_SESSION_ID)),
            );
            self.site.answer_disconnect(&disconnect, device.is_some());
            device.into_iter().for_each(|device| self.stop(device));
        }
    }
}
