//! What really happens in the simulation: the equipment, its sessions, and their usage.

use std::net::{IpAddr, Ipv4Addr};

use crate::radius::PacketBuilder;
use crate::radius::attribute::*;
use crate::radius::codes::status;

/// Each client has two access points, and all clients give theirs the same names and addresses.
pub const ACCESS_POINTS: usize = 2;

/// A RADIUS client, with the habits of its make.
#[derive(Debug)]
pub struct Client {
    pub address: IpAddr,
    pub realm: &'static str,
    pub returns_class: bool,
    pub returns_state: bool,
    pub sends_timestamps: bool,
    pub sends_gigawords: bool,
    /// Whether its records have the user's address.
    pub names_address: bool,
    /// Whether its access points share their sessions, as under a controller.
    pub shares_sessions: bool,
    /// The last Acct-Session-Id that it has used. It counts from 1 again after a restart.
    pub last_account: u32,
    /// It is down until then, in Unix seconds.
    pub down_until: i64,
    /// Whether it has yet to say that it has restarted.
    pub owes_accounting_on: bool,
}

pub struct Device {
    pub user: &'static str,
    pub station: String,
    pub visit: Option<Visit>,
}

/// A device's time online, from an Accept.
#[derive(Clone, Debug)]
pub struct Visit {
    pub client: usize,
    pub access_point: usize,
    pub class: Vec<u8>,
    pub state: Option<Vec<u8>>,
    pub address: Option<Ipv4Addr>,
    /// Its Framed-IPv6-Prefix, as the attribute has it.
    pub prefix: Option<Vec<u8>>,
    /// When it is renewed, and when its Session-Timeout is over, in Unix seconds.
    pub renews_at: i64,
    pub ends_at: i64,
    /// Its running accounting session, as a position among all that there have been.
    pub run: usize,
    /// Whether the server has had the chance to learn that it is online. That is not so if it has
    /// come back with cached keys, or has only an offer, until one of its records is acknowledged.
    pub is_known: bool,
}

/// One accounting session.
#[derive(Debug)]
pub struct Run {
    pub device: usize,
    pub client: usize,
    pub account: u32,
    pub began: i64,
    /// By how much rounding leaves its session times short: 0 or 1.
    pub lag: i64,
    /// Octets in a second, in and out. The second may be enough to wrap a counter.
    pub rates: [u64; 2],
    /// The session times of its acknowledged Interims and Stop.
    pub acknowledged: Vec<u32>,
    /// Whether its records could be taken for another's, or for those of two.
    pub is_ambiguous: bool,
}

/// One accounting record, which may be sent several times.
#[derive(Clone, Debug)]
pub struct Record {
    pub run: usize,
    pub status: u32,
    /// In Unix seconds.
    pub happened: i64,
    pub visit: Visit,
    /// Whether it names the prefix. Two Interims of one second may differ in that alone.
    pub names_prefix: bool,
}

pub fn write_nas(access_point: usize, packet: &mut PacketBuilder<'_>) {
    packet
        .put(NAS_IP_ADDRESS, &[192, 168, 0, access_point as u8 + 1])
        .put(NAS_IDENTIFIER, format!("ap{access_point}").as_bytes());
}

impl Device {
    pub fn write(&self, access_point: usize, packet: &mut PacketBuilder<'_>) {
        packet
            .put(USER_NAME, self.user.as_bytes())
            .put(CALLING_STATION_ID, self.station.as_bytes());
        write_nas(access_point, packet);
    }
}

impl Run {
    pub fn account_id(&self) -> String {
        format!("{:08x}", self.account)
    }

    /// The seconds, octets in and octets out that its acknowledged records tell of.
    pub fn reported_usage(&self) -> [u64; 3] {
        let Some(seconds) = self.acknowledged.iter().copied().max() else { return [0; 3] };
        let [input, output] = self.octets_after(seconds);
        [seconds.into(), input, output]
    }

    /// Its counters, in and out. A few octets pass before the first second is over.
    fn octets_after(&self, seconds: u32) -> [u64; 2] {
        self.rates.map(|rate| 100 + rate * u64::from(seconds))
    }

    /// Whether its output counter has gone so far between two records that a wrap cannot be told.
    pub fn may_hide_wrap(&self) -> bool {
        let mut times: Vec<_> =
            self.acknowledged.iter().copied().chain([0]).map(u64::from).collect();
        times.sort_unstable();
        times.windows(2).any(|pair| (pair[1] - pair[0]) * self.rates[1] >= 1 << 31)
    }
}

impl Record {
    pub fn seconds(&self, run: &Run) -> u32 {
        (self.happened - run.began - run.lag).max(0) as u32
    }

    /// Writes it as `client` would after `delay` seconds.
    pub fn write(
        &self,
        run: &Run,
        device: &Device,
        client: &Client,
        delay: u32,
        packet: &mut PacketBuilder<'_>,
    ) {
        packet
            .put_integer(ACCT_STATUS_TYPE, self.status)
            .put(ACCT_SESSION_ID, run.account_id().as_bytes())
            .put_integer(ACCT_DELAY_TIME, delay);
        device.write(self.visit.access_point, packet);
        if client.returns_class {
            packet.put(CLASS, &self.visit.class);
        }
        if client.sends_timestamps {
            packet.put_integer(EVENT_TIMESTAMP, self.happened as u32);
        }
        if let Some(address) = self.visit.address.filter(|_| client.names_address) {
            packet.put(FRAMED_IP_ADDRESS, &address.octets());
        }
        if let Some(prefix) = self.visit.prefix.as_ref().filter(|_| self.names_prefix) {
            packet.put(FRAMED_IPV6_PREFIX, prefix);
        }
        if self.status == status::START {
            return;
        }
        packet.put_integer(ACCT_SESSION_TIME, self.seconds(run));
        let kinds = [
            (ACCT_INPUT_OCTETS, ACCT_INPUT_GIGAWORDS),
            (ACCT_OUTPUT_OCTETS, ACCT_OUTPUT_GIGAWORDS),
        ];
        for ((low, high), octets) in kinds.into_iter().zip(run.octets_after(self.seconds(run))) {
            packet.put_integer(low, octets as u32);
            if client.sends_gigawords {
                packet.put_integer(high, (octets >> 32) as u32);
            }
        }
    }
}
