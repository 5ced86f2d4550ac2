//! What RADIUS servers are told of a context: TS 29.061 clause 16.4.

use std::net::IpAddr;

use ipnet::Ipv6Net;

use super::activation::{Activation, Sgsn};
use super::servers::Apn;
use crate::diameter::{AvpId, avp};
use crate::gprs::gtp::{self, Elements, element};
use crate::ip;
use crate::radius::attribute::*;
use crate::radius::translate::vendor_members;
use crate::radius::{MAX_VALUE_LEN, Packet, PacketBuilder, prefix_value};
use crate::random;

pub(super) const FRAMED: u32 = 2;
const GPRS_PDP_CONTEXT: u32 = 7;
const WIRELESS_OTHER: u32 = 18;

/// In order, each under its vendor and number.
#[derive(Clone, Default)]
pub(super) struct Attributes(Vec<(AvpId, Vec<u8>)>);

pub(super) fn standard(kind: u8) -> AvpId {
    AvpId { code: kind.into(), vendor: 0 }
}

/// Its standard attributes, and then its vendors'.
pub(super) fn all_in(packet: Packet<'_>) -> impl Iterator<Item = (AvpId, &[u8])> {
    let of_vendors = packet.all(VENDOR_SPECIFIC).filter_map(vendor_members).flatten();
    packet.attributes().map(|(kind, value)| (standard(kind), value)).chain(of_vendors)
}

impl Attributes {
    /// One that is empty or too long is left out.
    pub fn put(&mut self, id: AvpId, value: impl AsRef<[u8]>) -> &mut Self {
        let (value, room) = (value.as_ref(), MAX_VALUE_LEN - if id.vendor == 0 { 0 } else { 6 });
        self.0.extend((1..=room).contains(&value.len()).then(|| (id, value.to_vec())));
        self
    }

    pub fn put_number(&mut self, id: AvpId, number: u32) -> &mut Self {
        self.put(id, number.to_be_bytes())
    }

    pub fn put_prefix(&mut self, id: AvpId, prefix: Ipv6Net) -> &mut Self {
        self.put(id, prefix_value(prefix))
    }

    pub fn append(&mut self, other: &Self) -> &mut Self {
        self.0.extend_from_slice(&other.0);
        self
    }

    pub fn write(&self, packet: &mut PacketBuilder<'_>) {
        for (AvpId { code, vendor }, value) in &self.0 {
            if *vendor == 0 {
                packet.put(*code as u8, value)
            } else {
                packet.put_vendor(*vendor, *code as u8, value)
            };
        }
    }

    pub fn get(&self, wanted: AvpId) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |(id, _)| *id == wanted).map(|(_, value)| &value[..])
    }
}

pub(super) fn of_event(status: u32) -> Attributes {
    let mut record = Attributes::default();
    record
        .put_number(standard(ACCT_STATUS_TYPE), status)
        .put_number(standard(EVENT_TIMESTAMP), jiff::Timestamp::now().as_second() as u32);
    record
}

pub(super) fn of_restart(status: u32, apn: &Apn) -> Attributes {
    let mut record = of_event(status);
    record
        .put(standard(ACCT_SESSION_ID), hex::encode_upper(random::bytes::<8>()))
        .put(standard(CALLED_STATION_ID), apn.settings.name.replace('*', ""));
    record
}

/// What stays the same while the context lasts.
pub(super) fn of_context(
    request: &Elements<'_>,
    activation: &Activation,
    (own, charging_id): (IpAddr, u32),
) -> Attributes {
    let (mut all, wanted) = (Attributes::default(), activation.wanted);
    let number = |kind, skipped| {
        request.get(kind).and_then(|value| gtp::digits(value.get(skipped..)?)).unwrap_or_default()
    };
    let pdp_type = match (wanted.v4, wanted.v6) {
        (_, None) => 0,
        (None, _) => 2,
        _ => 3,
    };
    all.put(
        standard(ACCT_SESSION_ID),
        hex::encode_upper([ip::octets_of(own), charging_id.to_be_bytes().into()].concat()),
    )
    .put_number(standard(SERVICE_TYPE), FRAMED)
    .put_number(avp::FRAMED_PROTOCOL.id(), GPRS_PDP_CONTEXT)
    .put_number(avp::NAS_PORT_TYPE.id(), WIRELESS_OTHER)
    .put(standard(CALLED_STATION_ID), &activation.apn_name)
    .put(standard(CALLING_STATION_ID), number(element::MSISDN, 1))
    .put(avp::TGPP_IMSI.id(), &activation.imsi)
    .put_number(avp::TGPP_CHARGING_ID.id(), charging_id)
    .put_number(avp::TGPP_PDP_TYPE.id(), pdp_type)
    .put(
        if own.is_ipv4() { avp::TGPP_GGSN_ADDRESS.id() } else { avp::TGPP_GGSN_IPV6_ADDRESS.id() },
        ip::octets_of(own),
    )
    .put(avp::TGPP_NSAPI.id(), format!("{:X}", activation.nsapi))
    .put(
        avp::TGPP_SELECTION_MODE.id(),
        request
            .octet(element::SELECTION_MODE)
            .map_or(String::new(), |mode| (mode & 3).min(2).to_string()),
    )
    .put(
        avp::TGPP_CHARGING_CHARACTERISTICS.id(),
        hex::encode_upper(request.get(element::CHARGING_CHARACTERISTICS).unwrap_or_default()),
    )
    .put(avp::TGPP_IMEISV.id(), number(element::IMEI, 0));
    all
}

/// What an Update may change.
pub(super) fn of_place(request: &Elements<'_>, Sgsn { control, qos, .. }: &Sgsn) -> Attributes {
    let (mut all, get) = (Attributes::default(), |kind| request.get(kind).unwrap_or_default());
    let network = match get(element::ROUTEING_AREA) {
        [first, second, third, ..] => gtp::digits(&[*first, second | 0xf0])
            .zip(gtp::digits(&[*third, second >> 4 | 0xf0]))
            .map(|(country, network)| country + &network),
        _ => None,
    };
    // Its length tells the release, and its first octet is not of the profile.
    let release = [(3, "98"), (11, "99"), (14, "05"), (16, "07")]
        .iter()
        .find(|(most, _)| qos.len() - 1 <= *most)
        .map_or("07", |(_, release)| release);
    all.put(
        if control.is_ipv4() {
            avp::TGPP_SGSN_ADDRESS.id()
        } else {
            avp::TGPP_SGSN_IPV6_ADDRESS.id()
        },
        ip::octets_of(*control),
    )
    .put(
        avp::TGPP_GPRS_NEGOTIATED_QOS_PROFILE.id(),
        format!("{release}-{}", hex::encode_upper(&qos[1..qos.len().min(17)])),
    )
    .put(avp::TGPP_SGSN_MCC_MNC.id(), network.unwrap_or_default())
    .put(avp::TGPP_RAT_TYPE.id(), get(element::RAT_TYPE))
    .put(avp::TGPP_USER_LOCATION_INFO.id(), get(element::USER_LOCATION))
    .put(avp::TGPP_MS_TIMEZONE.id(), get(element::TIME_ZONE));
    all
}
