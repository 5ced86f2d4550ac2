//! What restricts a user's service. An Accept goes on with all of that, or not at all: RFC 2865
//! section 1.1 and RFC 6733 section 4.1.

use super::{Tunnels, twin_of};
use crate::diameter::values::accounting_realtime_required::DELIVER_AND_GRANT;
use crate::diameter::{Avp, AvpId, Avps, avp};
use crate::dictionary::Dictionary;
use crate::radius::attribute::*;

/// The AVPs beyond the base protocol and NASREQ that only concern the Diameter nodes on the path.
const OF_PATH: [AvpId; 9] = [
    avp::DRMP.id(),
    avp::OC_SUPPORTED_FEATURES.id(),
    avp::OC_OLR.id(),
    avp::ACCOUNTING_EAP_AUTH_METHOD.id(),
    avp::E2E_SEQUENCE.id(),
    avp::CMS_SIGNED_DATA.id(),
    avp::CMS_SALT.id(),
    avp::AAA_NODE_CERT.id(),
    avp::CA_CHAIN.id(),
];

/// The other AVPs that say which service the user gets, and to what extent.
const OF_SERVICE: [AvpId; 15] = [
    avp::SERVICE_TYPE.id(),
    avp::SESSION_TIMEOUT.id(),
    avp::IDLE_TIMEOUT.id(),
    avp::PORT_LIMIT.id(),
    avp::FRAMED_PROTOCOL.id(),
    avp::FRAMED_IP_ADDRESS.id(),
    avp::FRAMED_IP_NETMASK.id(),
    avp::FRAMED_ROUTING.id(),
    avp::FRAMED_INTERFACE_ID.id(),
    avp::LOGIN_SERVICE.id(),
    avp::LOGIN_IP_HOST.id(),
    avp::LOGIN_IPV6_HOST.id(),
    avp::LOGIN_TCP_PORT.id(),
    avp::CALLBACK_NUMBER.id(),
    avp::CALLBACK_ID.id(),
];

/// Whether the attribute filters the user's traffic, or confines it to a tunnel or a VLAN.
fn confines_traffic(kind: u8) -> bool {
    matches!(
        kind,
        FILTER_ID | NAS_FILTER_RULE | EGRESS_VLAN_ID | INGRESS_FILTERS | EGRESS_VLAN_NAME
    ) || Tunnels::takes(twin_of(kind))
}

/// Whether an AVP with no attribute asks nothing of a RADIUS peer, so that its M bit is honoured
/// when it is left out. That a dictionary names an AVP does not make it so.
pub(super) fn is_about_diameter(avp: Avp<'_>, dictionary: &Dictionary) -> bool {
    match avp.id() {
        id if id == avp::QOS_FILTER_RULE.id() => false,
        // No NAS can be told to end the service when its records cannot be delivered.
        id if id == avp::ACCOUNTING_REALTIME_REQUIRED.id() => {
            avp.data() != DELIVER_AND_GRANT.to_be_bytes()
        }
        id => dictionary.radius_form(id).is_core() || OF_PATH.contains(&id),
    }
}

/// Whether an attribute that travels in RADIUS-Attribute restricts the service further than the
/// AVPs of its message do. It is there because its value is not valid, or because it is a repeat.
pub(super) fn restricts_further(kind: u8, value: &[u8], message: Avps<'_>) -> bool {
    let translated = match kind {
        SESSION_TIMEOUT => message
            .first(avp::SESSION_TIMEOUT.id())
            .or_else(|| message.first(avp::AUTHORIZATION_LIFETIME.id())),
        _ => message.first(twin_of(kind)),
    };
    // A time of 0 means no limit.
    let seconds = |value: &[u8]| Some(u32::from_be_bytes(value.try_into().ok()?).wrapping_sub(1));
    match (kind, translated) {
        _ if confines_traffic(kind) => true,
        (SESSION_TIMEOUT | IDLE_TIMEOUT, Some(first)) => seconds(value) < seconds(first.data()),
        (_, first) => first.is_none() && OF_SERVICE.contains(&twin_of(kind)),
    }
}

/// An attribute of an Accept or a CoA-Request that restricts the service, and that a Diameter
/// client would not see in the translated message.
pub(crate) fn unreadable_limit(message: Avps<'_>) -> Option<u8> {
    let mut carried = message.get_all(avp::RADIUS_ATTRIBUTE).filter_map(<[u8]>::split_first);
    carried.find(|(kind, value)| restricts_further(**kind, value, message)).map(|(kind, _)| *kind)
}
