//! Slows down whoever guesses at a subscriber's password, and nobody else.
//!
//! Wrong passwords are counted for each sender. A sender that has given too many in a row is heard
//! once in each pause. If they all came from one device, only that device has to wait.

use std::collections::BTreeMap;

use super::outcome::Context;
use crate::diameter::avp;
use crate::session::kept_text;
use crate::store::{Failures, Subscriber};

/// Wrong passwords are forgotten when this much more than a pause has passed without another.
const MEMORY_MS: i64 = 3_600_000;
/// A peer can invent hosts, and an agent can invent realms. So all senders of one realm, or behind
/// one peer, wait once they have together reached this many times the limit of one.
const SENDERS_OF_REALM: u32 = 4;
const SENDERS_OF_PEER: u32 = 16;
/// How many senders' counts a subscriber's row holds. The lowest makes room for a new one.
const MAX_SENDERS: usize = 256;

/// The sender and the device of the request that is being served, with no wrong password.
fn guesser(context: &Context<'_>) -> Failures {
    let Some(request) = context.request else { return Failures::default() };
    let (sender, station) =
        (request.sender(), request.message().avps().first(avp::CALLING_STATION_ID.id()));
    // A name or a realm that is only claimed must not slow down those whose it is.
    let mark = match (sender.is_proved(), sender.is_realm_proved()) {
        (true, true) => "",
        (true, false) => "!",
        (false, _) => "?",
    };
    Failures {
        sender: format!("{mark}{}", sender.name()),
        via: sender.peer().unwrap_or_default().to_ascii_lowercase(),
        station: kept_text(station.map(|station| station.data())).to_owned(),
        ..Failures::default()
    }
}

fn realm_of(failures: &Failures) -> &str {
    failures.sender.split_once(' ').map_or("", |(realm, _)| realm)
}

/// Whether `counted` are the wrong passwords of the guesser's sender, and may be of its device.
fn concern(counted: &Failures, guesser: &Failures) -> bool {
    let stations = [&counted.station, &guesser.station];
    counted.sender == guesser.sender
        && (stations[0] == stations[1] || stations.iter().any(|station| station.is_empty()))
}

fn remembered<'a>(
    subscriber: &'a Subscriber,
    context: &Context<'_>,
) -> impl Iterator<Item = &'a Failures> + use<'a> {
    let pause_ms = context.policy.settings.throttle.pause.as_millis() as i64;
    let since_ms = context.now.as_millisecond() - pause_ms - MEMORY_MS;
    subscriber.failures.iter().filter(move |failures| failures.last_ms > since_ms)
}

/// Whether the request's password is to be refused without a look at it.
pub(super) fn is_paused(subscriber: &Subscriber, context: &Context<'_>) -> bool {
    let throttle = context.policy.settings.throttle;
    if subscriber.failures.is_empty() || throttle.failures == 0 {
        return false;
    }
    let (guesser, since_ms) =
        (guesser(context), context.now.as_millisecond() - throttle.pause.as_millis() as i64);
    let limit = u64::from(throttle.failures);
    // No sender and no realm adds more than its own limit, however long it goes on.
    let reach = |senders: u32, is_counted: &dyn Fn(&Failures) -> bool| {
        let counted = || remembered(subscriber, context).filter(|failures| is_counted(failures));
        let mut by_realm = BTreeMap::<&str, u64>::new();
        for failures in counted() {
            *by_realm.entry(realm_of(failures)).or_default() += limit.min(failures.count.into());
        }
        let sum: u64 =
            by_realm.values().map(|sum| *sum.min(&(limit * u64::from(SENDERS_OF_REALM)))).sum();
        sum >= u64::from(senders) * limit && counted().any(|failures| failures.last_ms > since_ms)
    };
    let is_of_realm =
        |failures: &Failures| !failures.via.is_empty() && realm_of(failures) == realm_of(&guesser);
    reach(1, &|failures| concern(failures, &guesser))
        || !guesser.via.is_empty()
            && (reach(SENDERS_OF_REALM, &is_of_realm)
                || reach(SENDERS_OF_PEER, &|failures| failures.via == guesser.via))
}

/// Counts a wrong password. `guess` tells it from the next, so that a duplicate which another
/// server has judged is not counted again.
pub(super) fn count(
    subscriber: &Subscriber,
    guess: Option<i64>,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    if context.policy.settings.throttle.failures == 0 {
        return Ok(());
    }
    let mut all: Vec<_> = remembered(subscriber, context).cloned().collect();
    let mut own = Failures { count: 1, last_ms: context.now.as_millisecond(), ..guesser(context) };
    own.last_request = guess.unwrap_or(0);
    if let Some(at) = all.iter().position(|earlier| earlier.sender == own.sender) {
        let earlier = all.swap_remove(at);
        if guess == Some(earlier.last_request) {
            return Ok(());
        }
        own.count = earlier.count.saturating_add(1);
        if earlier.station != own.station {
            own.station.clear();
        }
    }
    if all.len() >= MAX_SENDERS {
        all.sort_by_key(|failures| std::cmp::Reverse((failures.count, failures.last_ms)));
        all.truncate(MAX_SENDERS - 1);
    }
    all.push(own);
    context.tables.set_failures(&subscriber.name, &all)
}

/// Takes a right password, which ends the count of its own sender and device alone.
pub(super) fn forget(subscriber: &Subscriber, context: &Context<'_>) -> anyhow::Result<()> {
    if subscriber.failures.is_empty() {
        return Ok(());
    }
    let guesser = guesser(context);
    // A count that schema 1 has stored names no sender.
    let is_anothers =
        |failures: &&Failures| !concern(failures, &guesser) && !failures.sender.is_empty();
    let others: Vec<_> = remembered(subscriber, context).filter(is_anothers).cloned().collect();
    if others == subscriber.failures {
        Ok(())
    } else {
        context.tables.set_failures(&subscriber.name, &others)
    }
}
