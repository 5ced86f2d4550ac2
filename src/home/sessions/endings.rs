//! A session's end by its client's STR, or by its client's restart: RFC 6733 sections 8.4 and 8.6,
//! and RFC 2866 section 5.1.

use crate::diameter::{avp, result};
use crate::dictionary::Refusal;
use crate::home::outcome::{Context, Outcome};
use crate::routing::Request;
use crate::session::{Moment, Place, Record};
use crate::store::Session;
use crate::text::Printable;

pub(in crate::home) fn terminate(request: &Request, context: &Context<'_>) -> Outcome {
    let this = request.message().header().end_to_end;
    let Some(mut session) = session_to_end(request, context)? else {
        return Err(no_such_session().into());
    };
    match session.closed_by {
        // A duplicate, which another server may have had first.
        Some(earlier) if earlier == this => {}
        Some(_) => return Err(no_such_session().into()),
        None if request.sender().radius_client().is_some() => {
            end_for_gateway(session, request, context)?
        }
        None => {
            (session.closed_by, session.granted_until) = (Some(this), 0);
            session.stop(context)?
        }
    }
    Ok(request.answer(result::SUCCESS))
}

fn no_such_session() -> Refusal {
    Refusal::new(result::UNKNOWN_SESSION_ID, "there is no such session")
}

/// The sender's own session or, for a Diameter node, one of its realm. A proxy may end a session
/// in its client's name.
fn session_to_end(request: &Request, context: &Context<'_>) -> anyhow::Result<Option<Session>> {
    let (sender, now) = (request.sender(), context.now.as_second());
    let id = request.message().get(avp::SESSION_ID).unwrap_or_default();
    let mut found = context.tables.session(&sender.name(), id, now)?;
    if found.is_none() && sender.radius_client().is_none() {
        let mut of_realm = context.tables.sessions_with_id(id, now)?;
        of_realm.retain(|session| session.yields_to(request));
        found = of_realm.pop().filter(|_| of_realm.is_empty());
    }
    Ok(found.filter(|session| session.believes(request.sender())))
}

/// A gateway sends an STR when it believes that a RADIUS session is over. Where the session's
/// records come here, they outweigh that: the gateway may have restarted, or its STR may be late.
///
/// The STR has an Acct-Session-Id if the gateway had no Class to go by, or if that accounting
/// session has gone on under a later login.
fn end_for_gateway(
    mut session: Session,
    request: &Request,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    let avps = request.message().avps();
    let account = Record::account_in(avps);
    let is_guess = !account.is_empty() && !session.accounts.knows(account);
    if is_guess
        && (session.accounts.excludes(account)
            || has_stopped_elsewhere(account, &session, context)?)
    {
        return Ok(());
    }
    let before = session.accounts.clone();
    if !account.is_empty() {
        session.accounts.stop(account, Moment { ms: context.now.as_millisecond(), stamp: None });
    }
    let now = context.now.as_second();
    if session.accounts == before && session.is_live(now) && session.accounts.has_had_record() {
        return Ok(());
    }
    if session.accounts.is_online() && session.is_live(now) {
        return context.tables.put_session(session);
    }
    session.closed_by = Some(request.message().header().end_to_end);
    if !is_guess && !session.accounts.is_online() {
        return session.stop(context);
    }
    // The gateway has only guessed, or the records disagree, so the leases are left to run out.
    session.ends = session.ends.min(now);
    context.tables.put_session(session)
}

/// Whether another session of the same user and sender has had a Stop for this Acct-Session-Id
/// since `session` began.
fn has_stopped_elsewhere(
    account: &[u8],
    session: &Session,
    context: &Context<'_>,
) -> anyhow::Result<bool> {
    let others = context.tables.sessions_of(&session.subscriber, context.now.as_second())?;
    Ok(others.iter().filter(|other| other.sender == session.sender).any(|other| {
        other.accounts.stopped_at(account).is_some_and(|at| at.ms >= session.started_ms)
    }))
}

/// For Accounting-On and Accounting-Off. Sessions that have come to the NAS since then stay.
pub(in crate::home) fn end_after_nas_restart(
    event: &Request,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    let (avps, sender) = (event.message().avps(), event.sender().name());
    let (nas, at) = (Place::of(avps), Moment::of(avps, context.now.as_millisecond()));
    let ended = end_all(&sender, at, context, |session| {
        session.believes(event.sender()) && session.place.is_ended_by_restart_of(&nas)
    })?;
    if ended > 0 {
        let client = event.sender().radius_client().unwrap_or_default().to_ascii_lowercase();
        let address = nas.nas_address.map(tracing::field::display);
        tracing::info!(client, address, name = %Printable::of(&nas.nas_name), ended, "a NAS has restarted");
    }
    Ok(())
}

/// For a peer whose Origin-State-Id is `state_id` now, and whose restart ends its sessions.
pub(in crate::home) fn end_after_peer_restart(
    host: &str,
    state_id: u32,
    noticed_ms: i64,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    if context.tables.replace_state_id(host, state_id)? {
        let ended = end_all(host, Moment { ms: noticed_ms, stamp: None }, context, |_| true)?;
        tracing::info!(peer = host, ended, "the sessions of a peer that has restarted are ended");
    }
    Ok(())
}

/// Ends those sessions of a sender or an Origin-Host that were there `at` its restart, and that
/// `is_ended` passes. Returns how many of them were live.
fn end_all(
    sender_or_host: &str,
    at: Moment,
    context: &Context<'_>,
    is_ended: impl Fn(&Session) -> bool,
) -> anyhow::Result<usize> {
    let (now, mut ended) = (context.now.as_second(), Vec::new());
    context.tables.hold_leases()?;
    context.tables.for_each_session_from(sender_or_host, now, |session| {
        if session.placed_ms <= at.ms && is_ended(&session) {
            ended.push(session);
        }
        Ok(())
    })?;
    let count = ended.iter().filter(|session| session.is_live(now)).count();
    for mut session in ended {
        session.accounts.stop_all(at);
        // A record from before the restart must not resume it.
        session.placed_ms = at.ms;
        session.stop(context)?;
    }
    Ok(count)
}
