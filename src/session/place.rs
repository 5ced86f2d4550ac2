//! Where a session is: its NAS, its port and its device.

use std::net::IpAddr;

use crate::diameter::kind::{Kind, Utf8String};
use crate::diameter::name::MAX_NAME_LEN;
use crate::diameter::{Avps, avp};
use crate::radius::attribute;

/// What requests have said about a session's whereabouts. A part that none has given is empty,
/// and an empty part agrees with any value, because a later request need not repeat it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub nas_address: Option<IpAddr>,
    /// NAS-Identifier.
    pub nas_name: String,
    pub port: Option<u32>,
    pub port_id: Vec<u8>,
    /// Called-Station-Id, which is an APN or an access point.
    pub called: Vec<u8>,
    /// Calling-Station-Id.
    pub station: String,
    pub imsi: Vec<u8>,
    pub nsapi: Vec<u8>,
}

/// As much of a request's text as a name or a RADIUS attribute can hold.
pub(crate) fn kept_text(data: Option<&[u8]>) -> &str {
    let text = data.and_then(|data| Utf8String::decode(data).ok()).unwrap_or_default();
    &text[..text.floor_char_boundary(MAX_NAME_LEN)]
}

fn kept_bytes(data: Option<&[u8]>) -> Vec<u8> {
    data.map_or(Vec::new(), |data| data[..data.len().min(MAX_NAME_LEN)].to_vec())
}

fn agree(ours: &[u8], theirs: &[u8]) -> bool {
    ours == theirs || ours.is_empty() || theirs.is_empty()
}

fn options_agree<T: PartialEq>(ours: Option<T>, theirs: Option<T>) -> bool {
    ours.zip(theirs).is_none_or(|(ours, theirs)| ours == theirs)
}

/// The six octets of the MAC address that `text` is, however it is punctuated.
fn mac_address(text: &str) -> Option<[u8; 6]> {
    let digits: String = text.chars().filter(|found| !matches!(found, '-' | ':' | '.')).collect();
    let mut octets = [0; 6];
    hex::decode_to_slice(digits, &mut octets).ok().map(|()| octets)
}

/// Whether two Calling-Station-Ids are one. Access points of two makes spell a MAC address
/// differently.
fn is_same_station(ours: &str, theirs: &str) -> bool {
    ours == theirs || mac_address(ours).is_some_and(|ours| mac_address(theirs) == Some(ours))
}

/// A Called-Station-Id as the name of an access point or an APN, in one spelling, and an SSID that
/// may be empty: RFC 3580 section 3.20. An APN loses its operator's part: TS 23.003 clause 9.1.
fn split_called(called: &[u8]) -> (String, String) {
    let text = String::from_utf8_lossy(called).to_lowercase();
    // A MAC address has twelve digits, and two or five marks between them or none.
    let as_mac = [17, 14, 12].into_iter().find_map(|length| {
        let (start, rest) = text.split_at_checked(length)?;
        Some((
            hex::encode(mac_address(start)?),
            rest.strip_prefix(':').or(rest.is_empty().then_some(""))?,
        ))
    });
    let (name, ssid) = as_mac.unwrap_or_else(|| {
        let (name, ssid) = text.split_once(':').unwrap_or((&text, ""));
        let network = name.strip_suffix(".gprs").and_then(|name| name.rsplit_once(".mnc"));
        (network.map_or(name, |(network, _)| network).to_owned(), ssid)
    });
    (name, ssid.to_owned())
}

impl Place {
    pub fn of(request: Avps<'_>) -> Self {
        Self::from_values(request.firsts([
            avp::NAS_IP_ADDRESS.id(),
            avp::NAS_IPV6_ADDRESS.id(),
            avp::NAS_IDENTIFIER.id(),
            avp::NAS_PORT.id(),
            avp::NAS_PORT_ID.id(),
            avp::CALLED_STATION_ID.id(),
            avp::CALLING_STATION_ID.id(),
            avp::TGPP_IMSI.id(),
            avp::TGPP_NSAPI.id(),
        ]))
    }

    /// The same from RADIUS attributes, which `first` gives by type. Vendors' are left out.
    pub fn of_attributes<'a>(first: impl Fn(u8) -> Option<&'a [u8]>) -> Self {
        Self::from_values([
            first(attribute::NAS_IP_ADDRESS),
            first(attribute::NAS_IPV6_ADDRESS),
            first(attribute::NAS_IDENTIFIER),
            first(attribute::NAS_PORT),
            first(attribute::NAS_PORT_ID),
            first(attribute::CALLED_STATION_ID),
            first(attribute::CALLING_STATION_ID),
            None,
            None,
        ])
    }

    fn from_values(values: [Option<&[u8]>; 9]) -> Self {
        let [v4, v6, nas_name, port, port_id, called, station, imsi, nsapi] = values;
        let v4 = v4.and_then(|octets| <[u8; 4]>::try_from(octets).ok()).map(IpAddr::from);
        let v6 = v6.and_then(|octets| <[u8; 16]>::try_from(octets).ok()).map(IpAddr::from);
        Self {
            nas_address: v4.or(v6).map(|address| address.to_canonical()),
            nas_name: kept_text(nas_name).to_owned(),
            port: port.and_then(|port| port.try_into().ok()).map(u32::from_be_bytes),
            port_id: kept_bytes(port_id),
            called: kept_bytes(called),
            station: kept_text(station).to_owned(),
            imsi: kept_bytes(imsi),
            nsapi: kept_bytes(nsapi),
        }
    }

    pub fn names_nas(&self) -> bool {
        self.nas_address.is_some() || !self.nas_name.is_empty()
    }

    /// Whether nothing says that the two are on different NASes.
    pub fn nas_agrees(&self, other: &Self) -> bool {
        options_agree(self.nas_address, other.nas_address)
            && agree(self.nas_name.as_bytes(), other.nas_name.as_bytes())
    }

    /// Whether both give one NAS address, or both one NAS-Identifier.
    pub fn shares_nas_with(&self, other: &Self) -> bool {
        self.nas_address.is_some() && self.nas_address == other.nas_address
            || !self.nas_name.is_empty() && self.nas_name == other.nas_name
    }

    /// Whether nothing says that the two are different devices, or different PDP contexts.
    pub fn device_agrees(&self, other: &Self) -> bool {
        let stations_agree = self.station.is_empty()
            || other.station.is_empty()
            || is_same_station(&self.station, &other.station);
        stations_agree && agree(&self.imsi, &other.imsi) && agree(&self.nsapi, &other.nsapi)
    }

    /// Whether both name a device, and it is the same one.
    pub fn is_same_device(&self, other: &Self) -> bool {
        let share_a_name = !self.station.is_empty() && !other.station.is_empty()
            || !self.imsi.is_empty() && !other.imsi.is_empty();
        share_a_name && self.device_agrees(other)
    }

    /// Whether nothing says that the two are on different ports, access points or APNs.
    pub fn port_agrees(&self, other: &Self) -> bool {
        options_agree(self.port, other.port)
            && agree(&self.port_id, &other.port_id)
            && (agree(&self.called, &other.called)
                || self.called.eq_ignore_ascii_case(&other.called))
    }

    /// Whether no part has one value here and another there.
    pub fn agrees(&self, other: &Self) -> bool {
        self.nas_agrees(other) && self.device_agrees(other) && self.port_agrees(other)
    }

    /// Whether this gives a port, an APN or a PDP context where `other` has none.
    pub fn adds_to(&self, other: &Self) -> bool {
        let adds = |ours: &[u8], theirs: &[u8]| !ours.is_empty() && theirs.is_empty();
        self.port.is_some() && other.port.is_none()
            || adds(&self.port_id, &other.port_id)
            || adds(&self.called, &other.called)
            || adds(&self.nsapi, &other.nsapi)
    }

    /// Whether the two differ in Called-Station-Id alone, as one device's sessions on two APNs do.
    pub fn is_on_other_apn(&self, other: &Self) -> bool {
        !self.agrees(other) && Self { called: Vec::new(), ..self.clone() }.agrees(other)
    }

    /// Whether an Accounting-On or Off that has come from `restarted` ends a session here. With a
    /// Called-Station-Id it is about that APN or access point alone: TS 29.061 clause 16.4.5.
    pub fn is_ended_by_restart_of(&self, restarted: &Self) -> bool {
        let is_on_nas = self.nas_agrees(restarted)
            && (self.shares_nas_with(restarted) || !self.names_nas() || !restarted.names_nas());
        let is_called = self.called.is_empty() || restarted.called.is_empty() || {
            let [(our_name, our_ssid), (name, ssid)] =
                [self, restarted].map(|place| split_called(&place.called));
            our_name == name && (our_ssid == ssid || our_ssid.is_empty() || ssid.is_empty())
        };
        is_on_nas && is_called
    }

    /// Takes what a later request says. The names of a NAS that the session has left are dropped.
    pub fn update(&mut self, later: &Self) {
        if !self.nas_agrees(later) {
            (self.nas_address, self.nas_name) = (None, String::new());
        }
        self.nas_address = later.nas_address.or(self.nas_address);
        self.port = later.port.or(self.port);
        if !later.nas_name.is_empty() {
            self.nas_name.clone_from(&later.nas_name);
        }
        // The device stays the same, however a record spells it.
        if self.station.is_empty() {
            self.station.clone_from(&later.station);
        }
        for (ours, theirs) in [
            (&mut self.port_id, &later.port_id),
            (&mut self.called, &later.called),
            (&mut self.imsi, &later.imsi),
        ] {
            if !theirs.is_empty() {
                ours.clone_from(theirs);
            }
        }
        // A secondary PDP context has an NSAPI of its own, and the session keeps its primary's.
        if self.nsapi.is_empty() {
            self.nsapi.clone_from(&later.nsapi);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(address: &str, name: &str, called: &str) -> Place {
        let (nas_address, nas_name) = (address.parse().ok(), name.to_owned());
        Place { nas_address, nas_name, called: called.into(), ..Place::default() }
    }

    #[test]
    fn a_restart_ends_the_sessions_of_that_nas_and_apn_alone() {
        for (session, restarted, is_ended) in [
            (at("10.0.0.1", "one", ""), at("10.0.0.1", "one", ""), true),
            (at("10.0.0.1", "", "mms"), at("10.0.0.1", "one", ""), true),
            (at("", "one", ""), at("10.0.0.1", "one", "mms"), true),
            (at("10.0.0.2", "one", ""), at("10.0.0.1", "one", ""), false),
            (at("10.0.0.1", "", ""), at("", "one", ""), false),
            (at("10.0.0.1", "", "MMS"), at("10.0.0.1", "", "mms"), true),
            (at("10.0.0.1", "", "internet"), at("10.0.0.1", "", "mms"), false),
            (at("10.0.0.1", "", "mms2"), at("10.0.0.1", "", "mms"), false),
            (at("10.0.0.1", "", "AA-BB:eduroam"), at("10.0.0.1", "", "aa-bb"), true),
            (at("", "", "AA-BB-CC-00-00-01:ssid"), at("", "", "aabbcc000001"), true),
            (at("", "", "aa:bb:cc:00:00:01:one"), at("", "", "AA-BB-CC-00-00-01:two"), false),
            (at("", "", "aa:bb:cc:00:00:01"), at("", "", "aa:bb:cc:00:00:02"), false),
            (at("", "", "internet.mnc001.mcc001.gprs"), at("", "", "Internet"), true),
        ] {
            assert_eq!(session.is_ended_by_restart_of(&restarted), is_ended, "{session:?}");
        }
    }

    #[test]
    fn a_mac_address_is_one_device_however_it_is_spelled() {
        let of = |station: &str| Place { station: station.to_owned(), ..Place::default() };
        let others = ["02:00:00:0a:00:01", "0200.000A.0001", "02-00-00-0A-00-02", ""];
        let same = others.map(|other| of("02-00-00-0A-00-01").is_same_device(&of(other)));
        assert_eq!(same, [true, true, false, false]);
    }
}
