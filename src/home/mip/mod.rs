//! The home server of the Mobile IPv4 application, the AAAH: RFC 4004. An AMR passes the store
//! twice, with the wait for a home agent in between.

mod conclusion;
mod courier;
mod keys;
mod placement;
mod proof;
mod settings;

use std::cell::Cell;
use std::net::Ipv4Addr;

use super::grant::{Replies, check_standing, seconds};
use super::login::subscriber_called;
use super::outcome::{Context, Failure, Outcome};
use super::sessions::{check_room, known_session};
use super::worker::Task;
use crate::diameter::{AvpWriter, Message, avp, result};
use crate::dictionary::Refusal;
use crate::mip::avps::feature;
use crate::mip::{Key, Replay};
use crate::routing::Request;
use crate::store::{Anchor, Session, Subscriber};
use courier::Report;
use keys::Keys;
use placement::{Candidate, Placement};
use proof::Proof;

pub(super) use courier::Courier;
pub(crate) use settings::MipSettings;

/// A registration that has been authorised, on its way to a home agent and back.
pub(super) struct Flight {
    subscriber: String,
    aaa_key: Key,
    proof: Proof,
    /// The subscriber's session with a home agent, which this one continues or replaces.
    earlier: Option<(Anchor, Session)>,
    /// Those left to try.
    candidates: std::vec::IntoIter<Candidate>,
    /// For a home agent of our own realm.
    address: Option<Ipv4Addr>,
    is_leased: bool,
    cap: Option<u32>,
    /// Of the authorisation and of the keys, in seconds.
    lifetime: u32,
    replay: Replay,
    filter_rules: Vec<u8>,
    patience: std::time::Duration,
    /// What has come of the attempts so far.
    report: Report,
    /// The session with another home agent that storing this one has ended.
    replaced: Cell<Option<Session>>,
}

impl Flight {
    /// The one with the home agent, where the flight has found one.
    pub fn session_id(&self) -> Option<&str> {
        self.report.as_ref().ok().map(|binding| &*binding.session_id)
    }
}

/// Whether the answer to this task may grant something.
pub(super) fn concludes(task: &Task) -> bool {
    task.flight.is_some()
}

fn is_co_located(request: &Message) -> bool {
    request.get(avp::MIP_FEATURE_VECTOR).is_some_and(|flags| flags & feature::CO_LOCATED != 0)
}

pub(super) fn serve(Task { request, flight, .. }: &Task, context: &Context<'_>) -> Outcome {
    context.tables.hold_leases()?;
    if let Some(flight) = flight {
        return flight.conclude(request, context);
    }
    let mut flight = authorize(request, context)?;
    if is_co_located(request.message()) {
        flight.report = flight.bind_at_sender(request.message());
    }
    Err(Failure::Away(Box::new(flight)))
}

fn authorize(request: &Request, context: &Context<'_>) -> Result<Flight, Failure> {
    let (message, now) = (request.message(), context.now.as_second());
    let unsupported = || Refusal::unsupported_command(&message.header());
    let settings = context.policy.settings.mip.as_ref().ok_or_else(unsupported)?;
    let claim = proof::Claim::read(message)?;
    let subscriber = subscriber_called(message.get(avp::USER_NAME).unwrap_or_default(), context)?;
    let (proof, aaa_key) = claim.verify(&subscriber)?;
    let profile = check_standing(&subscriber, context)?;
    known_session(request, context)?;

    let distrusted = request.sender().untrusted_agent(&settings.trusted_agents);
    let keys_for_sender = feature::MN_FA_KEY | feature::FA_HA_KEY;
    if let Some(agent) = distrusted.filter(|_| proof.features & keys_for_sender != 0) {
        return Err(settings::exposure(agent).into());
    }

    let anchor = context.tables.anchor_of(&subscriber.name)?;
    let last_session = anchor.as_ref().map_or(String::new(), |anchor| anchor.session.clone());
    let earlier = anchored_session(anchor.as_ref(), &subscriber.name, context)?;
    let earlier = anchor.zip(earlier);
    let cap = profile.cap_of(&subscriber);
    if let Some(cap) = cap.filter(|_| earlier.is_none() && !proof.deregisters) {
        check_room(&subscriber.name, cap, context)?;
    }

    let placement = Placement {
        request,
        subscriber: &subscriber,
        proof: &proof,
        earlier: earlier.as_ref(),
        distrusted,
        settings,
        context,
    };
    let mut candidates = placement.candidates()?;
    let (address, lease) = placement.address(&mut candidates, &last_session)?;

    let replies = Replies::of(&subscriber, profile);
    let mut filter_rules = AvpWriter::new();
    replies.write(|id| id != avp::MIP_FILTER_RULE.id(), &mut filter_rules);
    let lifetime = replies.get(avp::AUTHORIZATION_LIFETIME).unwrap_or(seconds(settings.lifetime));
    let limits = [
        lease,
        replies.get(avp::SESSION_TIMEOUT).filter(|timeout| *timeout > 0),
        seconds_left(&subscriber, now),
        message.get(avp::AUTHORIZATION_LIFETIME).filter(|hint| *hint > 0),
    ];
    // With no challenge, only a timestamp shows that a first request is fresh.
    let replay = if proof.has_challenge && !is_co_located(message) {
        settings.replay
    } else {
        Replay::Timestamps
    };
    Ok(Flight {
        aaa_key,
        proof,
        earlier,
        candidates: candidates.into_iter(),
        address,
        is_leased: lease.is_some(),
        cap,
        lifetime: limits.into_iter().flatten().fold(lifetime, u32::min).max(1),
        replay,
        filter_rules: filter_rules.into_bytes(),
        patience: settings.timeout,
        report: Err(Refusal::new(result::HA_NOT_AVAILABLE, "there is no home agent").into()),
        replaced: Cell::default(),
        subscriber: subscriber.name,
    })
}

/// The subscriber's live session with the home agent of its anchor.
fn anchored_session(
    anchor: Option<&Anchor>,
    subscriber: &str,
    context: &Context<'_>,
) -> anyhow::Result<Option<Session>> {
    let (Some(anchor), now) = (anchor, context.now.as_second()) else { return Ok(None) };
    let with_id = context.tables.sessions_with_id(&anchor.session, now)?;
    Ok(with_id.into_iter().find(|session| {
        session.is_live(now) && session.subscriber == subscriber && session.is_with_home_agent()
    }))
}

fn seconds_left(subscriber: &Subscriber, now: i64) -> Option<u32> {
    subscriber.expires.and_then(|expires| u32::try_from(expires - now).ok())
}
