//! Who a request is from: RFC 7155 section 3.1. `grant` decides what they get.

use md5::{Digest, Md5};

use super::checker::{Chore, Verdict};
use super::credentials::{Credentials, nt_hash_of};
use super::eap::spend_one_time_password;
use super::grant::{self, Login};
use super::guesses;
use super::outcome::{Context, Failure, Outcome};
use super::password_hash::Hash;
use super::sessions::{known_session, live};
use super::subscriber::local_name;
use super::worker::Task;
use crate::diameter::values::auth_request_type::AUTHORIZE_ONLY;
use crate::diameter::{Message, avp, result};
use crate::dictionary::Refusal;
use crate::eap::{aka, mschap};
use crate::store::{Session, Subscriber};

pub(super) struct Claim<'a> {
    pub user: &'a str,
    pub credentials: &'a Credentials<'a>,
    pub verdict: Option<&'a Verdict>,
}

pub(super) fn serve(Task { request, verdict, .. }: &Task, context: &Context<'_>) -> Outcome {
    let message = request.message();
    let credentials = Credentials::of(message.avps())?;
    let known = known_session(request, context)?;
    let user_name = message.get(avp::USER_NAME);
    let subscriber = match (&credentials, user_name) {
        (None, _) if message.get(avp::AUTH_REQUEST_TYPE) == Some(AUTHORIZE_ONLY) => {
            reauthorize(message, live(known.as_ref(), context), context)
        }
        (None, _) if message.get(avp::EAP_PAYLOAD).is_some() => {
            Err(reject("it has EAP, and there is no [home.eap]"))
        }
        (_, None) => Err(reject("no User-Name")),
        (None, _) => Err(reject("neither User-Password nor CHAP-Auth")),
        (Some(credentials), Some(user)) => authenticate(
            message,
            &Claim { user, credentials, verdict: verdict.as_deref() },
            known.as_ref(),
            context,
        ),
    };
    let (known, is_proved) = (known.as_ref(), credentials.is_some());
    let outcome = subscriber.and_then(|subscriber| {
        grant::serve(
            &Login {
                request,
                subscriber: &subscriber,
                known,
                is_proved,
                is_of_eap: false,
                user_name,
            },
            context,
        )
    });
    end_if_refused(&outcome, known, context)?;
    outcome
}

/// A failed re-authentication ends the service: RFC 7155 section 2.2.
pub(super) fn end_if_refused<T>(
    outcome: &Result<T, Failure>,
    known: Option<&Session>,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    if matches!(outcome, Err(Failure::Refused(_))) { end_session(known, context) } else { Ok(()) }
}

pub(super) fn end_session(known: Option<&Session>, context: &Context<'_>) -> anyhow::Result<()> {
    let now = context.now.as_second();
    known.map_or(Ok(()), |session| context.tables.withdraw_session(session, now))
}

/// The sender gets one answer for every cause, so that it cannot probe for names.
pub(super) fn reject(detail: &'static str) -> Failure {
    Failure::keeping_back(
        Refusal::new(result::AUTHENTICATION_REJECTED, "authentication failed"),
        detail,
    )
}

pub(super) fn subscriber_called(user: &str, context: &Context<'_>) -> Result<Subscriber, Failure> {
    let name =
        local_name(user, &context.policy.realm).map_err(|_| reject("not a name in our realm"))?;
    context.tables.subscriber(&name)?.ok_or_else(|| reject("no such subscriber"))
}

pub(super) fn authenticate(
    message: &Message,
    claim: &Claim<'_>,
    known: Option<&Session>,
    context: &Context<'_>,
) -> Result<Subscriber, Failure> {
    let subscriber = subscriber_called(claim.user, context)?;
    let name = &subscriber.name;

    // Another's guesses must not end a running session, and one wrong password ends that anyway.
    let is_renewal = live(known, context).is_some_and(|session| session.subscriber == *name);
    if guesses::is_paused(&subscriber, context) && !is_renewal {
        if let Credentials::Otp { ticket, response } = claim.credentials {
            spend_one_time_password(&subscriber, *ticket, response, context)?;
        }
        return Err(reject("too many wrong passwords in a row; this one was not checked"));
    }

    if is_right(claim, &subscriber, context)? {
        guesses::forget(&subscriber, context)?;
        return Ok(subscriber);
    }
    guesses::count(&subscriber, Some(guess_of(message, claim.credentials)), context)?;
    Err(reject("wrong password"))
}

/// Tells one guess from the next. It covers the guess itself, so that a sender cannot pass many
/// off as one by reusing an id; and a fresh id, so that it is no hash of a mistyped password.
fn guess_of(message: &Message, credentials: &Credentials<'_>) -> i64 {
    let parts = [
        &message.header().end_to_end.to_be_bytes(),
        message.get(avp::SESSION_ID).unwrap_or_default().as_bytes(),
        credentials.guess(),
    ];
    let hash = parts.into_iter().fold(Md5::new(), Digest::chain_update).finalize();
    hash.first_chunk().copied().map_or(0, i64::from_be_bytes)
}

fn is_right(
    Claim { credentials, verdict, .. }: &Claim<'_>,
    subscriber: &Subscriber,
    context: &Context<'_>,
) -> Result<bool, Failure> {
    let (stored, given) = match (&subscriber.password, &subscriber.password_hash, credentials) {
        (.., Credentials::Otp { ticket, response }) => {
            return spend_one_time_password(subscriber, *ticket, response, context);
        }
        (Some(password), ..) => return Ok(credentials.prove(password)),
        (None, Some(stored), Credentials::Pap(given)) => (stored, given),
        (None, Some(_), Credentials::MsChap { challenge, response })
            if let Some(hash) = nt_hash_of(subscriber) =>
        {
            return Ok(mschap::is_response_to(challenge, &hash, response));
        }
        (None, Some(_), Credentials::MsChap { .. }) => {
            return Err(reject("MS-CHAPv2 needs the subscriber's password or its {NT} hash"));
        }
        (None, Some(_), _) => {
            return Err(reject("CHAP cannot work from the subscriber's hashed password"));
        }
        (None, None, _) => return Err(reject("the subscriber has no password")),
    };
    match (Hash::parse(stored), verdict.filter(|verdict| verdict.hash == *stored)) {
        (_, Some(verdict)) => Ok(verdict.matches),
        (Err(_), None) => Err(reject("the subscriber's password hash cannot be read")),
        (Ok(Hash::Simless(_)), None) => {
            Err(reject("the subscriber's password is for AKA without a SIM alone"))
        }
        (Ok(hash), None) if hash.is_slow() => Err(Failure::Slow(Chore::Check(stored.clone()))),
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
    // With EAP, that may be an outer identity.
    let is_of_eap = session.is_of_eap;
    let named = message
        .get(avp::USER_NAME)
        .filter(|_| !is_of_eap)
        .map(|user| local_name(user, &context.policy.realm));
    if named.is_some_and(|name| name.as_deref() != Ok(&session.subscriber)) {
        return Err(reject("the session belongs to another user"));
    }
    let is_of_hss = is_of_eap && context.policy.has_hss() && aka::is_imsi(&session.subscriber);
    let of_hss = is_of_hss.then(|| Subscriber::named(&session.subscriber));
    context
        .tables
        .subscriber(&session.subscriber)?
        .or(of_hss)
        .ok_or_else(|| reject("the subscriber has been removed"))
}
