//! Accounting records as they come in: RFC 6733 section 9.

use aws_lc_rs::digest;

use super::leases;
use super::outcome::{Context, Outcome};
use super::sessions::nas_of;
use crate::diameter::values::accounting_record_type::{START_RECORD, STOP_RECORD};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::{AvpId, Message, MessageBuilder, application, avp, result};
use crate::dictionary::Dictionary;
use crate::radius::codes::status::{ACCOUNTING_OFF, ACCOUNTING_ON};
use crate::radius::translate::carried_status;
use crate::routing::Request;
use crate::store::NewRecord;
use crate::text::Printable;

/// Section 9.4 knows a duplicate by Session-Id and record number. But clients do reuse numbers,
/// so a record that differs in one of these is kept. Stored records depend on these lists.
const IDENTIFYING: [AvpId; 5] = [
    avp::ORIGIN_REALM.id(),
    avp::ACCOUNTING_RECORD_TYPE.id(),
    avp::ACCOUNTING_SUB_SESSION_ID.id(),
    avp::ACCT_SESSION_ID.id(),
    avp::USER_NAME.id(),
];
/// These too, unless it is a start or a stop. A session has one of each, and section 9.4 lets a
/// client that has rebooted send its stop again with another length.
const USAGE: [AvpId; 3] = [
    avp::ACCT_SESSION_TIME.id(),
    avp::ACCOUNTING_INPUT_OCTETS.id(),
    avp::ACCOUNTING_OUTPUT_OCTETS.id(),
];

/// For a record from RADIUS, its usage counts always, and these too. A NAS that has restarted
/// uses its session ids again.
const OF_RADIUS: [AvpId; 5] = [
    avp::EVENT_TIMESTAMP.id(),
    avp::RADIUS_ATTRIBUTE.id(),
    avp::NAS_PORT.id(),
    avp::CALLING_STATION_ID.id(),
    avp::FRAMED_IP_ADDRESS.id(),
];

/// What has its own counters.
const PART: [AvpId; 4] = [
    avp::ORIGIN_REALM.id(),
    avp::SESSION_ID.id(),
    avp::ACCOUNTING_SUB_SESSION_ID.id(),
    avp::ACCT_SESSION_ID.id(),
];
/// A NAS that logs its user in again may get another Session-Id, and goes on counting.
const PART_OF_RADIUS: [AvpId; 6] = [
    avp::ORIGIN_REALM.id(),
    avp::NAS_IP_ADDRESS.id(),
    avp::NAS_IPV6_ADDRESS.id(),
    avp::NAS_IDENTIFIER.id(),
    avp::USER_NAME.id(),
    avp::ACCT_SESSION_ID.id(),
];

pub(super) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let message = request.message();
    let (variant, part, kept) = (variant(message), part(message), without_secrets(message));
    // With EAP, the User-Name of a record may be an anonymous outer one.
    let realm = context
        .policy
        .settings
        .eap
        .as_ref()
        .and(message.get(avp::ORIGIN_REALM))
        .map(str::to_ascii_lowercase);
    let record = NewRecord {
        received_ms: context.now.as_millisecond(),
        session_id: message.get(avp::SESSION_ID).unwrap_or_default(),
        record_number: message.get(avp::ACCOUNTING_RECORD_NUMBER).unwrap_or_default(),
        variant: &variant.as_ref()[..12],
        via: request.peer(),
        part: &part.as_ref()[..12],
        realm: realm.as_deref(),
        request: &kept,
        evidence: request.provenance().and_then(|provenance| provenance.evidence.as_deref()),
    };
    match carried_status(message.avps()) {
        Some(ACCOUNTING_ON | ACCOUNTING_OFF) if context.tables.add_record_now(&record)? => {
            end_sessions_of_nas(message, context)?
        }
        Some(ACCOUNTING_ON | ACCOUNTING_OFF) => {}
        _ if may_concern_lease(message, context) => {
            if context.tables.add_record_now(&record)? {
                leases::note_record(message.avps(), context)?
            }
        }
        _ => context.tables.add_record(&record)?,
    }

    let mut answer = request.answer(result::SUCCESS);
    // NASREQ's grammar requires the id, so there the answer has it already.
    if matches!(
        message.header().application,
        application::BASE_ACCOUNTING | application::MOBILE_IPV4
    ) {
        answer.put(avp::ACCT_APPLICATION_ID, message.header().application);
    }
    let repeated =
        [avp::USER_NAME.id(), avp::ACCOUNTING_SUB_SESSION_ID.id(), avp::ACCT_MULTI_SESSION_ID.id()];
    for avp in repeated.into_iter().filter_map(|id| message.avps().first(id)) {
        answer.copy(avp);
    }
    Ok(answer)
}

fn may_concern_lease(record: &Message, context: &Context<'_>) -> bool {
    !context.policy.pools.is_empty()
        && record.header().application != application::MOBILE_IPV4
        && matches!(record.get(avp::ACCOUNTING_RECORD_TYPE), Some(START_RECORD | STOP_RECORD))
}

/// Those that have begun since the event stay: RFC 2866 section 5.1.
fn end_sessions_of_nas(event: &Message, context: &Context<'_>) -> anyhow::Result<()> {
    let (nas, realm) = (
        nas_of(event.avps()),
        event.get(avp::ORIGIN_REALM).unwrap_or_default().to_ascii_lowercase(),
    );
    let happened_ms = context.now.as_millisecond()
        - 1000 * i64::from(event.get(avp::ACCT_DELAY_TIME).unwrap_or(0));
    if !context.policy.pools.is_empty() {
        leases::end_of_nas(event.avps(), happened_ms, context)?;
    }
    let ended =
        context.tables.end_sessions_of(&nas, &realm, happened_ms, context.now.as_second())?;
    if ended > 0 {
        tracing::info!(client = nas.client, address = nas.address.map(tracing::field::display), name = %Printable::of(&nas.name), ended, "a NAS has restarted");
    }
    Ok(())
}

fn is_of_radius(message: &Message) -> bool {
    message.get(avp::ORIGIN_AAA_PROTOCOL) == Some(RADIUS)
}

fn variant(message: &Message) -> digest::Digest {
    let is_of_radius = is_of_radius(message);
    let recurs =
        !matches!(message.get(avp::ACCOUNTING_RECORD_TYPE), Some(START_RECORD | STOP_RECORD));
    let usage = USAGE.into_iter().filter(|_| recurs || is_of_radius);
    digest_of(
        message,
        IDENTIFYING.into_iter().chain(usage).chain(OF_RADIUS.into_iter().filter(|_| is_of_radius)),
    )
}

fn part(message: &Message) -> digest::Digest {
    match is_of_radius(message) && message.get(avp::ACCT_SESSION_ID).is_some() {
        true => digest_of(message, PART_OF_RADIUS),
        false => digest_of(message, PART),
    }
}

fn digest_of(message: &Message, ids: impl IntoIterator<Item = AvpId>) -> digest::Digest {
    let mut hash = digest::Context::new(&digest::SHA256);
    for id in ids {
        let data = message.avps().first(id).map_or(&[][..], |avp| avp.data());
        hash.update(&(data.len() as u32).to_be_bytes());
        match id == avp::ORIGIN_REALM.id() {
            true => hash.update(&data.to_ascii_lowercase()),
            false => hash.update(data),
        }
    }
    hash.finish()
}

fn without_secrets(message: &Message) -> Vec<u8> {
    let mut kept = MessageBuilder::new(message.header());
    Dictionary::builtin().copy_without_secrets(message.avps(), &mut kept);
    kept.into_bytes()
}
