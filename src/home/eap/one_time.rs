//! Which of a subscriber's one-time passwords is next: RFC 2289 sections 7 and 9.

use crate::eap::otp::{Anchor, Challenge, Ticket};
use crate::home::guesses;
use crate::home::login::{self, reject};
use crate::home::outcome::{Context, Failure};
use crate::store::{OtpState, Subscriber};

/// Against one who has overheard most of a password and races its owner with the rest, a
/// subscriber has one challenge open at a time.
pub(super) fn challenge(user: &str, context: &Context<'_>) -> Result<Challenge, Failure> {
    let subscriber = login::subscriber_called(user, context)?;
    let (anchor, state) = state_of(&subscriber, context)?;
    let now_ms = context.now.as_millisecond();
    if state.lowest == 0 {
        return Err(reject("the one-time passwords are used up; begin again with a new seed"));
    }
    // A right password that is turned away unseen would stay good for whoever has overheard it.
    if guesses::is_paused(&subscriber, context) {
        return Err(reject("too many wrong passwords in a row"));
    }
    if now_ms < state.held_until_ms {
        return Err(reject("another login has this subscriber's one-time password challenge open"));
    }
    let timeout =
        context.policy.settings.eap.as_ref().map_or(0, |eap| eap.timeout.as_millis() as i64);
    let held = OtpState { held_until_ms: now_ms + timeout, ..state };
    context.tables.set_otp_state(&subscriber.name, &anchor.seed, held)?;
    Ok(Challenge { text: anchor.challenge(state.lowest - 1), ticket: Ticket(held.held_until_ms) })
}

/// Returns whether the response is right. Either way, its challenge is closed.
pub(in crate::home) fn spend(
    subscriber: &Subscriber,
    ticket: Ticket,
    response: &str,
    context: &Context<'_>,
) -> Result<bool, Failure> {
    let (anchor, state) = state_of(subscriber, context)?;
    let Some(number) = state.lowest.checked_sub(1).filter(|_| state.held_until_ms == ticket.0)
    else {
        return Err(reject("the one-time password challenge has lapsed"));
    };
    let is_right = anchor.accepts(number, response);
    let closed =
        OtpState { lowest: if is_right { number } else { state.lowest }, held_until_ms: 0 };
    context.tables.set_otp_state(&subscriber.name, &anchor.seed, closed)?;
    Ok(is_right)
}

fn state_of(subscriber: &Subscriber, context: &Context<'_>) -> Result<(Anchor, OtpState), Failure> {
    let anchor = subscriber.otp.as_ref().and_then(|text| text.parse::<Anchor>().ok());
    let anchor = anchor.ok_or_else(|| reject("the subscriber has no one-time passwords"))?;
    let state = context.tables.otp_state(&subscriber.name, &anchor.seed)?;
    let lowest = state.map_or(anchor.number, |state| state.lowest.min(anchor.number));
    Ok((anchor, OtpState { lowest, ..state.unwrap_or_default() }))
}
