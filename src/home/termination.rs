//! The Session-Termination-Request: RFC 6733 section 8.4.

use super::worker::{Context, Outcome};
use crate::diameter::{avp, result};
use crate::dictionary::Refusal;
use crate::routing::Request;

pub(super) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let id = request.message().get(avp::SESSION_ID).unwrap_or_default();
    let realm = request.message().get(avp::ORIGIN_REALM).unwrap_or_default();
    // A proxy may end a session for its client, but another realm may not.
    let session = context.tables.session(id, context.now.as_second())?;
    if !session.is_some_and(|session| session.origin_realm.eq_ignore_ascii_case(realm)) {
        return Err(Refusal::new(result::UNKNOWN_SESSION_ID, "there is no such session").into());
    }
    context.tables.remove_session(id)?;
    Ok(request.answer(result::SUCCESS))
}
