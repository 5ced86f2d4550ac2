//! `max_sessions`: how many of a subscriber's sessions may be live.

use super::abort;
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::home::outcome::{Context, Failure};
use crate::routing::Request;
use crate::session::Place;
use crate::store::Session;

const REPLACED: &str = "its device has logged in elsewhere";

/// The subscriber's live sessions, if they leave no room for another.
fn sessions_at_cap(
    subscriber: &str,
    cap: u32,
    context: &Context<'_>,
) -> anyhow::Result<Option<Vec<Session>>> {
    let now = context.now.as_second();
    let mut sessions = context.tables.sessions_of(subscriber, now)?;
    sessions.retain(|session| session.is_live(now));
    Ok((sessions.len() >= cap as usize).then_some(sessions))
}

fn too_many_sessions(cap: u32) -> Failure {
    let reason = format!("the account has as many sessions as it may, {cap}");
    Failure::telling_user(Refusal::new(result::RESOURCES_EXCEEDED, reason))
}

/// Fails unless the subscriber may have another session.
pub(in crate::home) fn check_room(
    subscriber: &str,
    cap: u32,
    context: &Context<'_>,
) -> Result<(), Failure> {
    sessions_at_cap(subscriber, cap, context)?.map_or(Ok(()), |_| Err(too_many_sessions(cap)))
}

/// The same for a device at `place`, which may take the room of its own earlier session in that
/// visited realm: it has left that, though no Stop has said so. Returns that session.
pub(super) fn find_room(
    request: &Request,
    subscriber: &str,
    place: &Place,
    cap: u32,
    context: &Context<'_>,
) -> Result<Option<Session>, Failure> {
    let Some(sessions) = sessions_at_cap(subscriber, cap, context)? else { return Ok(None) };
    let sender = request.sender().name();
    let is_left = |earlier: &Session| {
        earlier.place.is_same_device(place)
            && if earlier.sender == sender {
                earlier.believes(request.sender())
            } else {
                earlier.yields_to(request)
            }
    };
    let left = sessions.into_iter().filter(is_left);
    let nearest = left.min_by_key(|earlier| (!earlier.place.agrees(place), earlier.placed_ms));
    nearest.map(Some).ok_or_else(|| too_many_sessions(cap))
}

/// Ends a session whose device has gone on to `successor`, and tells its client to disconnect it.
///
/// But a RADIUS client that has both sessions may go on counting the old one's Acct-Session-Id in
/// the new. It is told only once that is ruled out, by [`abort_left_behind`].
pub(super) fn end_replaced(
    left: &Session,
    successor: &Session,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    let now = context.now.as_second();
    if left.is_live(now) && (left.sender != successor.sender || left.client.is_empty()) {
        abort(left.clone(), &[], REPLACED, context);
    }
    context.tables.put_session(Session { ends: left.ends.min(now), ..left.clone() })
}

/// For a session whose first record has come. If its device has left another port or access point
/// of the same RADIUS client without a Stop, that is told to disconnect it.
pub(super) fn abort_left_behind(session: &Session, context: &Context<'_>) -> anyhow::Result<()> {
    if !session.is_indexed || session.client.is_empty() {
        return Ok(());
    }
    let now = context.now.as_second();
    for left in context.tables.sessions_of(&session.subscriber, now)? {
        let is_replaced = left.sender == session.sender
            && (session.started_ms / 1000..=now).contains(&left.ends)
            && left.place.is_same_device(&session.place)
            && !left.place.agrees(&session.place);
        for account in
            left.accounts.running().filter(|account| is_replaced && !session.accounts.runs(account))
        {
            abort(left.clone(), account, REPLACED, context);
        }
    }
    Ok(())
}
