//! Accounting records in and out: RFC 6733 section 9.

use aws_lc_rs::digest;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::worker::{Context, Outcome};
use crate::diameter::values::accounting_record_type::{START_RECORD, STOP_RECORD};
use crate::diameter::{AvpId, Key, Message, MessageBuilder, application, avp, kind, result};
use crate::dictionary::{Dictionary, Secrets};
use crate::routing::Request;
use crate::store::{NewRecord, StoredRecord};

/// Section 9.4 knows a duplicate by Session-Id and record number. But clients do reuse numbers,
/// so a record that differs in one of these is kept. Stored records depend on both lists.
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

pub(super) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let message = request.message();
    context.tables.add_record(&NewRecord {
        received_ms: context.now.as_millisecond(),
        session_id: message.get(avp::SESSION_ID).unwrap_or_default(),
        record_number: message.get(avp::ACCOUNTING_RECORD_NUMBER).unwrap_or_default(),
        variant: &variant(message).as_ref()[..12],
        via: request.peer(),
        request: &without_secrets(message),
    })?;

    let mut answer = request.answer(result::SUCCESS);
    // NASREQ's grammar requires the id, so there the answer has it already.
    if message.header().application == application::BASE_ACCOUNTING {
        answer.put(avp::ACCT_APPLICATION_ID, message.header().application);
    }
    let repeated = [avp::USER_NAME.id(), avp::ACCOUNTING_SUB_SESSION_ID.id()];
    for avp in repeated.into_iter().filter_map(|id| message.avps().first(id)) {
        answer.copy(avp);
    }
    Ok(answer)
}

fn variant(message: &Message) -> digest::Digest {
    let mut hash = digest::Context::new(&digest::SHA256);
    let recurs =
        !matches!(message.get(avp::ACCOUNTING_RECORD_TYPE), Some(START_RECORD | STOP_RECORD));
    for id in IDENTIFYING.into_iter().chain(USAGE.into_iter().filter(|_| recurs)) {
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

/// One record of `caliper accounting export --json`.
pub(crate) fn export_record(
    record: StoredRecord,
    dictionary: &Dictionary,
) -> anyhow::Result<Value> {
    let request = Message::parse(record.request)?;
    let label = |key: Key<kind::Enumerated>| {
        let value = request.get(key)?;
        Some(dictionary.value_name(key.id(), value.into()).map_or(value.to_string(), str::to_owned))
    };
    let event_time =
        request.get(avp::EVENT_TIMESTAMP).and_then(|time| Timestamp::try_from(time).ok());
    Ok(json!({
        "id": record.id,
        "received": format!("{:.3}", Timestamp::from_millisecond(record.received_ms)?),
        "session_id": request.get(avp::SESSION_ID),
        "record_type": label(avp::ACCOUNTING_RECORD_TYPE),
        "record_number": request.get(avp::ACCOUNTING_RECORD_NUMBER),
        "reuses_number": record.reuses_number,
        "user_name": request.get(avp::USER_NAME),
        "origin_host": request.get(avp::ORIGIN_HOST),
        "origin_realm": request.get(avp::ORIGIN_REALM),
        "via": record.via,
        "event_time": event_time.map(|time| time.to_string()),
        "session_time": request.get(avp::ACCT_SESSION_TIME),
        "input_octets": request.get(avp::ACCOUNTING_INPUT_OCTETS),
        "output_octets": request.get(avp::ACCOUNTING_OUTPUT_OCTETS),
        "termination_cause": label(avp::TERMINATION_CAUSE),
        "avps": dictionary.avps_to_json(request.avps(), Secrets::Hidden),
    }))
}
