//! `max_sessions`: how many of a subscriber's sessions may be live.

use super::abort;
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::home::outcome::{Context, Failure};
use crate::routing::Request;
use crate::session::Place;
use crate::store::Session;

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
    let is_left = |earlier: &Session| {
        earlier.place.is_same_device(place)
            && earlier.origin_realm.eq_ignore_ascii_case(request.sender().realm())
            && earlier.believes(request)
    };
    let left = sessions.into_iter().filter(is_left);
    let nearest = left.min_by_key(|earlier| (!earlier.place.agrees(place), earlier.placed_ms));
    nearest.map(Some).ok_or_else(|| too_many_sessions(cap))
}

/// Ends a session that its device has left for `successor`. It keeps its leases until its Stop.
///
/// Another client is told at once. The same client is told only if its records go on, because it
/// could take a Disconnect-Request to mean the device's new session.
pub(super) fn displace(
    left: &Session,
    successor: &Session,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    if left.sender != successor.sender {
        abort(left.clone(), &[], "its device has logged in elsewhere", context);
    }
    let ends = left.ends.min(context.now.as_second());
    context.tables.put_session(Session { ends, ..left.clone() })
}
