//! The AA-Request: RFC 7155 section 3.1, and the server's side of RFC 6733 section 8.1.

use std::time::Duration;

use super::credentials::Credentials;
use super::subscriber::local_name;
use super::worker::{Context, Failure, Outcome};
use crate::diameter::values::auth_request_type::{AUTHENTICATE_ONLY, AUTHORIZE_ONLY};
use crate::diameter::values::auth_session_state::{NO_STATE_MAINTAINED, STATE_MAINTAINED};
use crate::diameter::values::re_auth_request_type;
use crate::diameter::{Message, avp, result};
use crate::dictionary::Refusal;
use crate::routing::Request;
use crate::store::{Session, Subscriber};
use crate::text::Printable;

/// A session is kept this long past its end, so that the client's STR still finds it.
const GRACE_SECONDS: i64 = 60;

pub(super) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let message = request.message();
    let credentials = Credentials::of(message.avps())?;
    let session_id = message.get(avp::SESSION_ID).unwrap_or_default();
    let origin_host = message.get(avp::ORIGIN_HOST).unwrap_or_default();
    let session = context.tables.session(session_id, context.now.as_second())?;
    if session
        .as_ref()
        .is_some_and(|session| !session.origin_host.eq_ignore_ascii_case(origin_host))
    {
        return Err(Refusal::new(
            result::AUTHORIZATION_REJECTED,
            "the session belongs to another client",
        )
        .into());
    }
    let authorize_only = message.get(avp::AUTH_REQUEST_TYPE) == Some(AUTHORIZE_ONLY);
    let subscriber = match authorize_only && credentials.is_none() {
        true => reauthorize(message, session.as_ref(), context),
        false => authenticate(message, credentials.as_ref(), context),
    };
    // A failed re-authentication ends the service: RFC 7155 section 2.2.
    if subscriber.is_err() && session.is_some() {
        context.tables.remove_session(session_id)?;
    }
    let (subscriber, now) = (subscriber?, context.now.as_second());
    // Only a new proof of identity extends a session.
    let most = match session.as_ref().filter(|_| credentials.is_none()) {
        Some(session) => u32::try_from(session.authorized_until - now).unwrap_or(1),
        None => seconds(context.settings.session_timeout),
    };
    grant(request, &subscriber, session, most, context)
}

/// The sender gets one answer for every cause, so that it cannot probe for names.
fn authenticate(
    message: &Message,
    credentials: Option<&Credentials<'_>>,
    context: &Context<'_>,
) -> Result<Subscriber, Failure> {
    let reject = |detail| Failure::Refused {
        refusal: Refusal::new(result::AUTHENTICATION_REJECTED, "authentication failed"),
        detail: Some(detail),
    };
    let user = message.get(avp::USER_NAME).ok_or_else(|| reject("no User-Name"))?;
    let credentials = credentials.ok_or_else(|| reject("neither User-Password nor CHAP-Auth"))?;
    let name = local_name(user, context.realm).map_err(|_| reject("not a name in our realm"))?;
    let subscriber =
        context.tables.subscriber(&name)?.ok_or_else(|| reject("no such subscriber"))?;
    match &subscriber.password {
        None => Err(reject("the subscriber has no password")),
        Some(password) if credentials.prove(password) => Ok(subscriber),
        Some(_) => Err(reject("wrong password")),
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
    let named = message.get(avp::USER_NAME).map(|user| local_name(user, context.realm));
    if named.is_some_and(|name| name.as_ref() != Ok(&session.subscriber)) {
        return Err(reject("the session belongs to another user"));
    }
    context
        .tables
        .subscriber(&session.subscriber)?
        .ok_or_else(|| reject("the subscriber has been removed"))
}

/// `most` is the longest Session-Timeout to give.
fn grant(
    request: &Request,
    subscriber: &Subscriber,
    earlier: Option<Session>,
    most: u32,
    context: &Context<'_>,
) -> Outcome {
    let (message, now) = (request.message(), context.now.as_second());
    // The client may ask for less: RFC 6733 sections 8.9 and 8.13.
    let timeout = message
        .get(avp::SESSION_TIMEOUT)
        .filter(|hint| *hint > 0)
        .map_or(most, |hint| hint.min(most));
    let lifetime = message.get(avp::AUTHORIZATION_LIFETIME).map(|hint| hint.min(timeout));

    let stateless =
        earlier.is_none() && message.get(avp::AUTH_SESSION_STATE) == Some(NO_STATE_MAINTAINED);
    if !stateless {
        context.tables.put_session(&Session {
            id: message.get(avp::SESSION_ID).unwrap_or_default().to_owned(),
            subscriber: subscriber.name.clone(),
            origin_host: message.get(avp::ORIGIN_HOST).unwrap_or_default().to_owned(),
            origin_realm: message.get(avp::ORIGIN_REALM).unwrap_or_default().to_owned(),
            via: request.peer().map(str::to_owned),
            started: earlier.as_ref().map_or(now, |session| session.started),
            authorized_until: now + i64::from(lifetime.unwrap_or(timeout)),
            expires: now + i64::from(timeout) + GRACE_SECONDS,
        })?;
    }
    tracing::debug!(user = %Printable::of(&subscriber.name), "accepted");

    let mut answer = request.answer(result::SUCCESS);
    if let Some(user) = message.get(avp::USER_NAME) {
        answer.put(avp::USER_NAME, user);
    }
    answer.put(
        avp::AUTH_SESSION_STATE,
        if stateless { NO_STATE_MAINTAINED } else { STATE_MAINTAINED },
    );
    if message.get(avp::AUTH_REQUEST_TYPE) == Some(AUTHENTICATE_ONLY) {
        return Ok(answer);
    }
    answer.put(avp::SESSION_TIMEOUT, timeout);
    if let Some(lifetime) = lifetime {
        answer.put(avp::AUTHORIZATION_LIFETIME, lifetime);
        answer.put(avp::RE_AUTH_REQUEST_TYPE, re_auth_request_type::AUTHORIZE_AUTHENTICATE);
    }
    if let Some(interval) = context.settings.interim_interval {
        answer.put(avp::ACCT_INTERIM_INTERVAL, seconds(interval));
    }
    if let Some(address) = subscriber.address {
        answer.put(avp::FRAMED_IP_ADDRESS, &address.octets());
    }
    Ok(answer)
}

/// At least 1, since 0 would mean no limit.
fn seconds(duration: Duration) -> u32 {
    u32::try_from(duration.as_secs()).unwrap_or(u32::MAX).max(1)
}
