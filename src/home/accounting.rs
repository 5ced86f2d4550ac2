//! Accounting records as they come in: RFC 6733 section 9.

use super::outcome::{Context, Outcome};
use super::repeats::Digests;
use super::sessions::{Tie, end_after_nas_restart};
use crate::diameter::{Avps, Message, MessageBuilder, application, avp, result};
use crate::dictionary::Dictionary;
use crate::radius::codes::status::{ACCOUNTING_OFF, ACCOUNTING_ON};
use crate::radius::translate::carried_status;
use crate::routing::Request;
use crate::store::NewRecord;

pub(super) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let (message, tables, verified) = (request.message(), context.tables, request.sender());
    let sender = verified.name();
    let kept = without_secrets(message);
    let digests = Digests::of(message.avps(), Avps::of_message(&kept), &sender);
    let record = NewRecord {
        received_ms: context.now.as_millisecond(),
        session_id: message.get(avp::SESSION_ID).unwrap_or_default(),
        record_number: message.get(avp::ACCOUNTING_RECORD_NUMBER).unwrap_or_default(),
        variant: &digests.variant,
        first_variant: &digests.first_variant,
        via: request.peer(),
        sender_digest: &digests.sender,
        // With EAP, the User-Name of a record may be an anonymous outer one.
        sender: context.policy.settings.eap.as_ref().map(|_| &*sender),
        request: &kept,
        evidence: request.provenance().and_then(|provenance| provenance.evidence.as_deref()),
    };
    if is_restart(message) {
        if tables.add_record_now(&record)? {
            end_after_nas_restart(request, context)?;
        }
    } else {
        let tie = Tie::of(request, verified, &sender, context)?;
        let is_new = if tie.as_ref().is_some_and(|tie| tie.asks_if_new(context)) {
            Some(tables.add_record_now(&record)?)
        } else {
            tables.add_record(&record).map(|()| None)?
        };
        tie.map_or(Ok(()), |tie| tie.apply(is_new, request, context))?;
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

/// Whether the record is an Accounting-On or an Accounting-Off.
pub(super) fn is_restart(record: &Message) -> bool {
    matches!(carried_status(record.avps()), Some(ACCOUNTING_ON | ACCOUNTING_OFF))
}

fn without_secrets(message: &Message) -> Vec<u8> {
    let mut kept = MessageBuilder::new(message.header());
    Dictionary::builtin().copy_without_secrets(message.avps(), &mut kept);
    kept.into_bytes()
}
