//! What an accounting record says about its session.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv6Net};
use jiff::Timestamp;

use super::{Place, kept_text};
use crate::diameter::values::accounting_record_type::{INTERIM_RECORD, START_RECORD, STOP_RECORD};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::{Avp, Avps, avp};
use crate::radius::codes::status;
use crate::radius::{MAX_VALUE_LEN, Packet, attribute, prefix_in};

/// How long a record may have been under way without saying so in Acct-Delay-Time. A client gives
/// a packet up after this long: RFC 5080 section 2.2.1.
pub(super) const MAX_TRANSIT_MS: i64 = 30_000;
/// Acct-Delay-Time and Acct-Session-Time are each in whole seconds.
pub(super) const ROUNDING_MS: i64 = 2000;
/// How many of a request's addresses and prefixes are looked at.
const MAX_ADDRESSES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Start,
    Interim,
    Stop,
}

/// When something happened, by two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    /// By ours, in Unix milliseconds: when its record came, less Acct-Delay-Time.
    pub ms: i64,
    /// By the client's, in seconds, if its record has Event-Timestamp.
    pub stamp: Option<i64>,
}

impl Moment {
    /// The time of a record that we have received at `received_ms`.
    pub fn of(record: Avps<'_>, received_ms: i64) -> Self {
        let stamp = record.get(avp::EVENT_TIMESTAMP);
        Self {
            ms: received_ms - 1000 * i64::from(record.get(avp::ACCT_DELAY_TIME).unwrap_or(0)),
            stamp: stamp.and_then(|time| Timestamp::try_from(time).ok()).map(Timestamp::as_second),
        }
    }

    /// Whether this is surely the later of the two.
    pub(super) fn is_after(self, other: Self) -> bool {
        match self.stamp.zip(other.stamp) {
            Some((ours, theirs)) => ours > theirs,
            None => self.is_surely_after(other.ms),
        }
    }

    /// Whether this is before a time of our own clock by more than rounding explains.
    pub fn is_surely_before(self, ms: i64) -> bool {
        self.ms + ROUNDING_MS < ms
    }

    /// Whether this is after a time of our own clock by more than the record's transit explains.
    pub fn is_surely_after(self, ms: i64) -> bool {
        self.ms > ms + MAX_TRANSIT_MS
    }

    pub(super) fn less_seconds(self, seconds: u32) -> Self {
        let seconds = i64::from(seconds);
        Self { ms: self.ms - 1000 * seconds, stamp: self.stamp.map(|stamp| stamp - seconds) }
    }
}

/// A Start, an Interim or a Stop.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub event: Event,
    /// Acct-Session-Id, or empty.
    pub account: Vec<u8>,
    pub place: Place,
    /// The addresses and prefixes that it says the user has.
    pub addresses: Vec<IpNet>,
    pub at: Moment,
    /// Acct-Session-Time, or 0.
    pub seconds: u32,
    /// Whether it is a Stop that ends all PDP contexts of its session: TS 29.061 clause 16.4.7.
    pub is_last: bool,
    /// Whether it is known to repeat no earlier record.
    pub is_new: bool,
}

impl Record {
    /// Reads an ACR. `None` for an event record.
    pub fn of(request: Avps<'_>, received_ms: i64) -> Option<Self> {
        let event = match request.get(avp::ACCOUNTING_RECORD_TYPE)? {
            START_RECORD => Event::Start,
            INTERIM_RECORD => Event::Interim,
            STOP_RECORD => Event::Stop,
            _ => return None,
        };
        let is_last = request.first(avp::TGPP_SESSION_STOP_INDICATOR.id()).is_some();
        Some(Self {
            event,
            account: Self::account_in(request).to_vec(),
            place: Place::of(request),
            addresses: addresses_in(request),
            at: Moment::of(request, received_ms),
            seconds: request.get(avp::ACCT_SESSION_TIME).unwrap_or(0),
            is_last: is_last && event == Event::Stop,
            is_new: false,
        })
    }

    /// Reads an Accounting-Request, but for its prefixes and its vendors' attributes.
    pub fn of_packet(packet: Packet<'_>, received_ms: i64) -> Option<Self> {
        let event = match packet.integer(attribute::ACCT_STATUS_TYPE)? {
            status::START => Event::Start,
            status::INTERIM_UPDATE => Event::Interim,
            status::STOP => Event::Stop,
            _ => return None,
        };
        let delay = packet.integer(attribute::ACCT_DELAY_TIME).unwrap_or(0);
        Some(Self {
            event,
            account: packet.first(attribute::ACCT_SESSION_ID).unwrap_or_default().to_vec(),
            place: Place::of_attributes(|kind| packet.first(kind)),
            addresses: Vec::from_iter(packet.first(attribute::FRAMED_IP_ADDRESS).and_then(ipv4_in)),
            at: Moment {
                ms: received_ms - 1000 * i64::from(delay),
                stamp: packet.integer(attribute::EVENT_TIMESTAMP).map(i64::from),
            },
            seconds: packet.integer(attribute::ACCT_SESSION_TIME).unwrap_or(0),
            is_last: false,
            is_new: false,
        })
    }

    /// The Acct-Session-Id of any request, or nothing.
    pub fn account_in(request: Avps<'_>) -> &[u8] {
        let id = request.get(avp::ACCT_SESSION_ID).unwrap_or_default();
        &id[..id.len().min(MAX_VALUE_LEN)]
    }

    /// When its accounting session began.
    pub(super) fn began(&self) -> Moment {
        self.at.less_seconds(self.seconds)
    }
}

/// The RADIUS client that a gateway had the request from, which it names in the first
/// Route-Record: RFC 4005 section 9.3.2.
pub(crate) fn radius_client_of(request: Avps<'_>) -> Option<&str> {
    let [protocol, first_record] =
        request.firsts([avp::ORIGIN_AAA_PROTOCOL.id(), avp::ROUTE_RECORD.id()]);
    first_record
        .filter(|_| protocol == Some(&RADIUS.to_be_bytes()))
        .map(|name| kept_text(Some(name)))
}

/// The name under which a sender's sessions, leases and records are kept. `client` is its RADIUS
/// client, or else its Origin-Host. Stored rows depend on this form.
pub(crate) fn sender_name(realm: &str, client: &str) -> String {
    let mut name = [realm, client].map(|part| kept_text(Some(part.as_bytes()))).join(" ");
    name.make_ascii_lowercase();
    name
}

/// The address in a Framed-IP-Address, unless it only asks for one: RFC 2865 section 5.8.
fn ipv4_in(value: &[u8]) -> Option<IpNet> {
    let address = Ipv4Addr::from(<[u8; 4]>::try_from(value).ok()?);
    (address.octets()[0] < 255 && !address.is_unspecified()).then(|| IpNet::V4(address.into()))
}

/// The prefix in an attribute, cut to 64 bits because the device chooses the rest.
fn ipv6_in(value: &[u8]) -> Option<IpNet> {
    let prefix = prefix_in(value)?;
    let prefix = Ipv6Net::new_assert(prefix.addr(), prefix.prefix_len().min(64)).trunc();
    (!prefix.addr().is_unspecified()).then(|| prefix.into())
}

/// The addresses and prefixes that a request says its user has.
pub(crate) fn addresses_in(request: Avps<'_>) -> Vec<IpNet> {
    let read = |found: Avp<'_>| match found.id() {
        id if id == avp::FRAMED_IP_ADDRESS.id() => ipv4_in(found.data()),
        id if id == avp::FRAMED_IPV6_PREFIX.id() || id == avp::DELEGATED_IPV6_PREFIX.id() => {
            ipv6_in(found.data())
        }
        id if id == avp::FRAMED_IPV6_ADDRESS.id() => ipv6_in(&[&[0, 128], found.data()].concat()),
        _ => None,
    };
    request.iter().filter_map(read).take(MAX_ADDRESSES).collect()
}
