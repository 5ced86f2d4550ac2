//! Attributes to AVPs and back: RFC 4005 section 9 and RFC 4072 section 6.
//!
//! An attribute and its AVP share their number, and the dictionary gives the type. One with no
//! Diameter form travels in RADIUS-Attribute, so that a second gateway can restore it.

mod causes;
mod restrictions;
mod to_attributes;
mod to_avps;
mod tunnels;

pub(crate) use causes::{error_cause_of, result_of_error_cause, termination_cause};
pub(crate) use restrictions::unreadable_limit;
pub(crate) use to_attributes::write_attributes;
pub(crate) use to_avps::{carry, write_avps, write_time_limit};
pub(crate) use tunnels::Tunnels;

use super::attribute::{
    ACCT_INPUT_GIGAWORDS, ACCT_INPUT_OCTETS, ACCT_INPUT_PACKETS, ACCT_OUTPUT_GIGAWORDS,
    ACCT_OUTPUT_OCTETS, ACCT_OUTPUT_PACKETS, ACCT_STATUS_TYPE, ACCT_TERMINATE_CAUSE, CHAP_PASSWORD,
    EAP_MESSAGE, FIRST_UNASSIGNED, MESSAGE_AUTHENTICATOR, NAS_FILTER_RULE, PROXY_STATE,
    TERMINATION_ACTION, VENDOR_SPECIFIC,
};
use super::packet::{type_length_values, unframed};
use crate::diameter::kind::Unsigned64;
use crate::diameter::{AvpId, Avps, Key, avp};

/// Each 64-bit AVP, with the attributes for its low and its high half.
const COUNTERS: [(Key<Unsigned64>, u8, Option<u8>); 4] = [
    (avp::ACCOUNTING_INPUT_OCTETS, ACCT_INPUT_OCTETS, Some(ACCT_INPUT_GIGAWORDS)),
    (avp::ACCOUNTING_OUTPUT_OCTETS, ACCT_OUTPUT_OCTETS, Some(ACCT_OUTPUT_GIGAWORDS)),
    (avp::ACCOUNTING_INPUT_PACKETS, ACCT_INPUT_PACKETS, None),
    (avp::ACCOUNTING_OUTPUT_PACKETS, ACCT_OUTPUT_PACKETS, None),
];

/// The length of each MS-MPPE key that a Master Session Key is made of: RFC 4072 section 6.1.
const MPPE_KEY_LEN: usize = 32;

/// Whether no AVP has this attribute's number: RFC 4005 section 9.4.
fn has_no_twin(kind: u8) -> bool {
    matches!(
        kind,
        0 | CHAP_PASSWORD
            | VENDOR_SPECIFIC
            | TERMINATION_ACTION
            | PROXY_STATE
            | ACCT_STATUS_TYPE
            | ACCT_INPUT_OCTETS
            | ACCT_OUTPUT_OCTETS
            | ACCT_INPUT_PACKETS
            | ACCT_OUTPUT_PACKETS
            | ACCT_TERMINATE_CAUSE
            | ACCT_INPUT_GIGAWORDS
            | ACCT_OUTPUT_GIGAWORDS
            | EAP_MESSAGE
            | MESSAGE_AUTHENTICATOR
            | NAS_FILTER_RULE
            | FIRST_UNASSIGNED..
    )
}

fn twin_of(kind: u8) -> AvpId {
    AvpId { code: kind.into(), vendor: 0 }
}

/// The members of a Vendor-Specific attribute, if it has the form of RFC 2865 section 5.26.
pub(crate) fn vendor_members(value: &[u8]) -> Option<impl Iterator<Item = (AvpId, &[u8])> + Clone> {
    let (vendor, members) = value.split_first_chunk()?;
    let vendor = u32::from_be_bytes(*vendor);
    (vendor != 0 && !members.is_empty() && unframed(members).is_empty()).then(|| {
        type_length_values(members)
            .map(move |(kind, value)| (AvpId { code: kind.into(), vendor }, value))
    })
}

/// The Acct-Status-Type of an event record that a gateway has made.
pub(crate) fn carried_status(avps: Avps<'_>) -> Option<u32> {
    let mut carried = avps.get_all(avp::RADIUS_ATTRIBUTE);
    carried.find_map(|data| {
        data.strip_prefix(&[ACCT_STATUS_TYPE])?.try_into().ok().map(u32::from_be_bytes)
    })
}
