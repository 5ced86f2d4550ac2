//! Who an AA-Request is from: RFC 7155 section 3.1. `grant` decides what they get.

use md5::{Digest, Md5};

use super::checker::Verdict;
use super::credentials::Credentials;
use super::grant::{self, Login};
use super::password_hash::Hash;
use super::subscriber::local_name;
use super::worker::{Context, Failure, Outcome, Task};
use crate::diameter::values::auth_request_type::AUTHORIZE_ONLY;
use crate::diameter::{Message, avp, result};
use crate::dictionary::Refusal;
use crate::store::{Failures, Session, Subscriber};

/// Wrong passwords are forgotten when this much more than a pause has passed without another.
const MEMORY_MS: i64 = 3_600_000;

pub(super) fn serve(Task { request, verdict }: &Task, context: &Context<'_>) -> Outcome {
    let (message, now) = (request.message(), context.now.as_second());
    let credentials = Credentials::of(message.avps())?;
    let session_id = message.get(avp::SESSION_ID).unwrap_or_default();
    let known = context.tables.session(session_id, now)?;
    let live = known.as_ref().filter(|session| session.is_live(now));
    if live.is_some_and(|session| !session.is_of(message)) {
        return Err(Refusal::new(
            result::AUTHORIZATION_REJECTED,
            "the session belongs to another client",
        )
        .into());
    }
    let subscriber = match &credentials {
        None if message.get(avp::AUTH_REQUEST_TYPE) == Some(AUTHORIZE_ONLY) => {
            reauthorize(message, live, context)
        }
        credentials => {
            authenticate(message, credentials.as_ref(), verdict.as_deref(), live, context)
        }
    };
    let is_proved = credentials.is_some();
    let outcome = subscriber.and_then(|subscriber| {
        grant::serve(
            &Login { request, subscriber: &subscriber, known: known.as_ref(), is_proved },
            context,
        )
    });
    // A failed re-authentication ends the service: RFC 7155 section 2.2.
    if matches!(outcome, Err(Failure::Refused(_))) && live.is_some() {
        context.tables.end_session(session_id, now, Some(message.header().end_to_end))?;
    }
    outcome
}

/// The sender gets one answer for every cause, so that it cannot probe for names.
fn reject(detail: &'static str) -> Failure {
    Failure::keeping_back(
        Refusal::new(result::AUTHENTICATION_REJECTED, "authentication failed"),
        detail,
    )
}

fn authenticate(
    message: &Message,
    credentials: Option<&Credentials<'_>>,
    verdict: Option<&Verdict>,
    live: Option<&Session>,
    context: &Context<'_>,
) -> Result<Subscriber, Failure> {
    let user = message.get(avp::USER_NAME).ok_or_else(|| reject("no User-Name"))?;
    let credentials = credentials.ok_or_else(|| reject("neither User-Password nor CHAP-Auth"))?;
    let name =
        local_name(user, &context.policy.realm).map_err(|_| reject("not a name in our realm"))?;
    let subscriber =
        context.tables.subscriber(&name)?.ok_or_else(|| reject("no such subscriber"))?;

    let (throttle, now_ms) = (context.policy.settings.throttle, context.now.as_millisecond());
    let Failures { count, last_ms, last_request } = subscriber.failures;
    let paused_until = last_ms + throttle.pause.as_millis() as i64;
    // Another's guesses must not end a running session, and one wrong password ends that anyway.
    let is_renewal = live.is_some_and(|session| session.subscriber == name);
    if (1..=count).contains(&throttle.failures) && now_ms < paused_until && !is_renewal {
        return Err(reject("too many wrong passwords in a row; this one was not checked"));
    }

    if is_right(credentials, &subscriber, verdict)? {
        if count > 0 {
            context.tables.set_failures(&name, Failures::default())?;
        }
        return Ok(subscriber);
    }
    // A duplicate that another server has judged is no new guess.
    let request = guess_of(message, credentials);
    if throttle.failures > 0 && (count == 0 || request != last_request) {
        let count = if now_ms < paused_until + MEMORY_MS { count.saturating_add(1) } else { 1 };
        context
            .tables
            .set_failures(&name, Failures { count, last_ms: now_ms, last_request: request })?;
    }
    Err(reject("wrong password"))
}

/// Tells one guess from the next. It covers the guess itself, so that a sender cannot pass many
/// off as one by reusing an id; and a fresh id, so that it is no hash of a mistyped password.
fn guess_of(message: &Message, credentials: &Credentials<'_>) -> i64 {
    let (Credentials::Pap(guess) | Credentials::Chap { response: guess, .. }) = credentials;
    let parts = [
        &message.header().end_to_end.to_be_bytes(),
        message.get(avp::SESSION_ID).unwrap_or_default().as_bytes(),
        guess,
    ];
    let hash = parts.into_iter().fold(Md5::new(), Digest::chain_update).finalize();
    hash.first_chunk().copied().map_or(0, i64::from_be_bytes)
}

fn is_right(
    credentials: &Credentials<'_>,
    subscriber: &Subscriber,
    verdict: Option<&Verdict>,
) -> Result<bool, Failure> {
    let (stored, given) = match (&subscriber.password, &subscriber.password_hash, credentials) {
        (Some(password), ..) => return Ok(credentials.prove(password)),
        (None, Some(stored), Credentials::Pap(given)) => (stored, given),
        (None, Some(_), _) => {
            return Err(reject("CHAP cannot work from the subscriber's hashed password"));
        }
        (None, None, _) => return Err(reject("the subscriber has no password")),
    };
    match (Hash::parse(stored), verdict.filter(|verdict| verdict.hash == *stored)) {
        (_, Some(verdict)) => Ok(verdict.matches),
        (Err(_), None) => Err(reject("the subscriber's password hash cannot be read")),
        (Ok(hash), None) if hash.is_slow() => Err(Failure::Unchecked(stored.clone())),
        (Ok(hash), None) => Ok(hash.matches(given)),
    }
}

/// With no proof of identity, only a session that exists may go on: RFC 7155 section 8.1.
fn reauthorize(
    message: &Message,
    session: Option<&Session>,
    context: &Context<'_>,
) -> Result<Subscriber, Failure> {
    let reject = |reason| Failure::from(Refusal::new(result::AUTHORIZATION_REJECTED, reason));
    let session = session.ok_or_else(|| reject("AUTHORIZE_ONLY cannot start a session"))?;
    if session.authorized_until <= context.now.as_second() {
        return Err(reject("the session's authorisation has run out"));
    }
    let named = message.get(avp::USER_NAME).map(|user| local_name(user, &context.policy.realm));
    if named.is_some_and(|name| name.as_deref() != Ok(&session.subscriber)) {
        return Err(reject("the session belongs to another user"));
    }
    context
        .tables
        .subscriber(&session.subscriber)?
        .ok_or_else(|| reject("the subscriber has been removed"))
}
