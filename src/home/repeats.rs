//! When an accounting record is the repeat of a stored one.
//!
//! RFC 6733 section 9.4 knows a repeat by its Session-Id and its number. But clients do reuse
//! numbers, and RADIUS has none. So a record is a repeat only if it has the same source and says
//! nothing new. The digests are stored, so they must stay the same in every release.

use aws_lc_rs::digest;
use smallvec::SmallVec;

use crate::diameter::values::accounting_record_type::{START_RECORD, STOP_RECORD};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::{Avp, AvpId, Avps, avp};
use crate::radius::attribute::{ACCT_INPUT_GIGAWORDS, ACCT_OUTPUT_GIGAWORDS};

/// The AVPs that tell how a record has travelled, and may differ each time that it is sent.
const OF_DELIVERY: [AvpId; 10] = [
    avp::ORIGIN_HOST.id(),
    avp::ORIGIN_REALM.id(),
    avp::ORIGIN_STATE_ID.id(),
    avp::DESTINATION_HOST.id(),
    avp::DESTINATION_REALM.id(),
    avp::ROUTE_RECORD.id(),
    avp::PROXY_INFO.id(),
    avp::OC_SUPPORTED_FEATURES.id(),
    avp::DRMP.id(),
    avp::ACCT_DELAY_TIME.id(),
];
/// A Diameter session has one start and one stop, and section 9.4 lets a client that has rebooted
/// send its stop again with other values for these.
const OF_OUTCOME: [AvpId; 6] = [
    avp::ACCT_SESSION_TIME.id(),
    avp::ACCOUNTING_INPUT_OCTETS.id(),
    avp::ACCOUNTING_OUTPUT_OCTETS.id(),
    avp::ACCOUNTING_INPUT_PACKETS.id(),
    avp::ACCOUNTING_OUTPUT_PACKETS.id(),
    avp::TERMINATION_CAUSE.id(),
];

/// What schema 1 compared in every record, in those with usage, and in those from RADIUS.
const FIRST_OF_ALL: [AvpId; 5] = [
    avp::ORIGIN_REALM.id(),
    avp::ACCOUNTING_RECORD_TYPE.id(),
    avp::ACCOUNTING_SUB_SESSION_ID.id(),
    avp::ACCT_SESSION_ID.id(),
    avp::USER_NAME.id(),
];
const FIRST_OF_USAGE: [AvpId; 3] = [OF_OUTCOME[0], OF_OUTCOME[1], OF_OUTCOME[2]];
const FIRST_OF_RADIUS: [AvpId; 5] = [
    avp::EVENT_TIMESTAMP.id(),
    avp::RADIUS_ATTRIBUTE.id(),
    avp::NAS_PORT.id(),
    avp::CALLING_STATION_ID.id(),
    avp::FRAMED_IP_ADDRESS.id(),
];

pub(super) struct Digests {
    /// Of the sender and of all that the record says.
    pub variant: [u8; 16],
    /// The one under which a release with schema 1 would have stored the record.
    pub first_variant: [u8; 12],
    pub sender: [u8; 8],
}

impl Digests {
    /// `kept` is what is stored of `record`. A digest of the rest could give a password away.
    pub fn of(record: Avps<'_>, kept: Avps<'_>, sender: &str) -> Self {
        let is_of_radius = record.get(avp::ORIGIN_AAA_PROTOCOL) == Some(RADIUS);
        let is_start_or_stop =
            matches!(record.get(avp::ACCOUNTING_RECORD_TYPE), Some(START_RECORD | STOP_RECORD));
        let has_usage = is_of_radius || !is_start_or_stop;

        // Only Event-Timestamp tells two records of a NAS apart that has restarted and uses its
        // ids again. A Diameter client's Session-Ids are unique, so it may stamp a repeat anew.
        let is_content = |found: &Avp<'_>| {
            !OF_DELIVERY.contains(&found.id())
                && (has_usage || !OF_OUTCOME.contains(&found.id()))
                && (is_of_radius || found.id() != avp::EVENT_TIMESTAMP.id())
        };
        let mut content: SmallVec<[_; 48]> = kept
            .iter()
            .filter(is_content)
            .map(|found| (found.id().vendor, found.id().code, found.data()))
            .collect();
        // Agents may reorder AVPs.
        content.sort_unstable();
        let mut all = Vec::with_capacity(1024);
        // A Diameter Session-Id is unique, so a standby host's copy of a record is the same record.
        let realm = sender.split_once(' ').map_or(sender, |(realm, _)| realm);
        append(&mut all, if is_of_radius { sender } else { realm }.as_bytes());
        for (vendor, code, data) in content {
            all.extend([vendor, code].map(u32::to_be_bytes).as_flattened());
            append(&mut all, data);
        }

        let usage = FIRST_OF_USAGE.into_iter().filter(|_| has_usage);
        let of_radius = FIRST_OF_RADIUS.into_iter().filter(|_| is_of_radius);
        let first = first_content(record, FIRST_OF_ALL.into_iter().chain(usage).chain(of_radius));
        Self { variant: hash(&all), first_variant: hash(&first), sender: hash(sender.as_bytes()) }
    }
}

fn first_content(record: Avps<'_>, ids: impl Iterator<Item = AvpId>) -> Vec<u8> {
    // The gateway of that release did not carry a Gigawords of 0.
    let is_gigawords = |found: &Avp<'_>| {
        found.id() == avp::RADIUS_ATTRIBUTE.id()
            && matches!(found.data(), [ACCT_INPUT_GIGAWORDS | ACCT_OUTPUT_GIGAWORDS, 0, 0, 0, 0])
    };
    let mut content = Vec::with_capacity(256);
    for id in ids {
        let data = record
            .with_id(id)
            .find(|found| !is_gigawords(found))
            .map_or(&[][..], |found| found.data());
        if id == avp::ORIGIN_REALM.id() {
            append(&mut content, &data.to_ascii_lowercase());
        } else {
            append(&mut content, data);
        }
    }
    content
}

fn append(out: &mut Vec<u8>, data: &[u8]) {
    out.extend((data.len() as u32).to_be_bytes());
    out.extend(data);
}

fn hash<const LENGTH: usize>(bytes: &[u8]) -> [u8; LENGTH] {
    let digest = digest::digest(&digest::SHA256, bytes);
    std::array::from_fn(|at| digest.as_ref()[at])
}
