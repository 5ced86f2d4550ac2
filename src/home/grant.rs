//! What a subscriber whose identity is known gets, and for how long: the server's side of
//! RFC 6733 section 8.1.

use std::time::Duration;

use super::leases::{Allotment, Claim};
use super::outcome::{Context, Failure, Outcome};
use super::pools::{Kind, as_address, check_fixed_prefixes};
use super::sessions::{kept_text, nas_of};
use super::settings::Profile;
use crate::diameter::values::auth_request_type::AUTHENTICATE_ONLY;
use crate::diameter::values::auth_session_state::{NO_STATE_MAINTAINED, STATE_MAINTAINED};
use crate::diameter::values::{re_auth_request_type, session_binding};
use crate::diameter::{AvpId, AvpWriter, Avps, Flags, Key, MessageBuilder, avp, kind, result};
use crate::dictionary::Refusal;
use crate::routing::Request;
use crate::store::{Lease, Session, Subscriber};

/// What is worked out here, from a reply's values among others.
const OF_TIME: [AvpId; 4] = [
    avp::SESSION_TIMEOUT.id(),
    avp::AUTHORIZATION_LIFETIME.id(),
    avp::RE_AUTH_REQUEST_TYPE.id(),
    avp::ACCT_INTERIM_INTERVAL.id(),
];
const UNLIMITED: u32 = u32::MAX;
const USUAL_TIMEOUT: u32 = 86_400;
/// How long a session with no limit is remembered, since its Stop may be lost.
const LONGEST_MEMORY: i64 = 30 * 86_400;

pub(super) struct Login<'a> {
    pub request: &'a Request,
    pub subscriber: &'a Subscriber,
    /// The session with its Session-Id, which may have ended.
    pub known: Option<&'a Session>,
    /// Whether this request has proved the identity.
    pub is_proved: bool,
    pub is_of_eap: bool,
    /// For the answer.
    pub user_name: Option<&'a str>,
}

/// A subscriber's reply attributes, and those of its profile that they do not replace.
#[derive(Clone, Copy)]
pub(super) struct Replies<'a> {
    own: Avps<'a>,
    of_profile: Avps<'a>,
}

impl<'a> Replies<'a> {
    pub fn of(subscriber: &'a Subscriber, profile: &'a Profile) -> Self {
        let own = Avps::new(subscriber.reply.as_deref().map_or(&[], Vec::as_slice));
        Self { own, of_profile: Avps::new(&profile.reply) }
    }

    pub fn get(self, key: Key<kind::Unsigned32>) -> Option<u32> {
        self.own.get(key).or_else(|| self.of_profile.get(key))
    }

    fn gives(self, kind: Kind, subscriber: &Subscriber) -> bool {
        let has =
            |key: Key<kind::OctetString>| self.own.get(key).or(self.of_profile.get(key)).is_some();
        match kind {
            Kind::Address => subscriber.address.is_some(),
            Kind::Prefix => has(avp::FRAMED_IPV6_PREFIX),
            Kind::Delegated => has(avp::DELEGATED_IPV6_PREFIX),
        }
    }

    pub fn write(self, is_left_out: impl Fn(AvpId) -> bool, answer: &mut AvpWriter) {
        let is_replaced = |id| match id {
            _ if id == avp::RADIUS_TUNNEL_TAGS.id() => {
                self.own.first(avp::TUNNELING.id()).is_some()
            }
            _ => self.own.first(id).is_some(),
        };
        for avp in
            self.own.iter().chain(self.of_profile.iter().filter(|avp| !is_replaced(avp.id())))
        {
            if !OF_TIME.contains(&avp.id()) && !is_left_out(avp.id()) {
                answer.copy(avp);
            }
        }
    }
}

/// In seconds from now.
#[derive(Default)]
struct Limits {
    timeout: u32,
    lifetime: Option<u32>,
    grace: u32,
    /// Of its addresses, where that is within the timeout.
    lease: Option<u32>,
}

impl Limits {
    /// Until the client must come again, to prove its identity or to renew its lease.
    fn renewal(&self) -> Option<u32> {
        self.lifetime.into_iter().chain(self.lease).min()
    }

    /// A client that is to log in again has the grace period to do it in: RFC 6733 section 8.10.
    fn ends(&self, now: i64) -> i64 {
        now + match self.renewal() {
            Some(UNLIMITED) => LONGEST_MEMORY,
            Some(renewal) => i64::from(renewal) + i64::from(self.grace),
            None => self.timeout.into(),
        }
    }
}

pub(super) fn serve(login: &Login<'_>, context: &Context<'_>) -> Outcome {
    let (Login { request, subscriber, known, .. }, now) = (login, context.now.as_second());
    let (message, profile) = (request.message(), check_standing(subscriber, context)?);
    let replies = Replies::of(subscriber, profile);
    check_fixed_prefixes(subscriber, context)?;
    let live =
        known.filter(|session| session.is_live(now) && session.subscriber == subscriber.name);
    let cap = subscriber.max_sessions.or(profile.max_sessions);
    let claim = claim_of(login, context)?;
    // A fixed address is leased for ever. But under a cap, a session whose Stop is lost must end.
    let usual_timeout = match &claim {
        _ if cap.is_none() && subscriber.address.is_some() => UNLIMITED,
        claim => claim.as_ref().map_or(0, Claim::usual_time).max(USUAL_TIMEOUT),
    };
    let mut limits = limits(login, live, (replies, usual_timeout), context);

    let is_stateless = known.is_none_or(|session| !session.is_live(now))
        && cap.is_none()
        && claim.is_none()
        && message.get(avp::AUTH_SESSION_STATE) == Some(NO_STATE_MAINTAINED);
    // The duplicate of a login must not revive the session that has ended since.
    let is_late_duplicate = known.is_some_and(|session| {
        let header = message.header();
        let is_repeat = session.opened_by == header.end_to_end
            || session.closed_by.is_some() && header.flags.contains(Flags::RETRANSMITTED);
        !session.is_live(now)
            && is_repeat
            && session.subscriber == subscriber.name
            && session.is_of(message)
    });
    if is_late_duplicate && claim.is_some() {
        return Err(Refusal::new(
            result::AUTHORIZATION_REJECTED,
            "the session has ended, and its lease too",
        )
        .into());
    }
    let mut leases = Vec::new();
    limits.lease =
        (subscriber.address.is_some() && limits.timeout == UNLIMITED).then_some(UNLIMITED);
    if !is_stateless && !is_late_duplicate {
        let session = session_for(login, live, &limits, cap.is_some(), context);
        let former = claim
            .as_ref()
            .and_then(Claim::former_session)
            .filter(|id| *id != session.id)
            .map(str::to_owned);
        let displaced = match cap.filter(|_| live.is_none()) {
            Some(cap) => find_room(&session, former.as_deref(), cap, context)?,
            None => None,
        };
        match claim
            .map(|claim| {
                claim.allot(limits.timeout, |kind| replies.gives(kind, subscriber), context)
            })
            .transpose()?
        {
            Some(Allotment::Astray) => return Ok(dismissal(request, live.is_some())),
            Some(Allotment::Given(given, time)) if !given.is_empty() => {
                limits.lease = Some(time).filter(|time| {
                    *time < limits.timeout
                        || *time == UNLIMITED
                        || replies.get(avp::SESSION_TIMEOUT).is_none()
                });
                leases = given;
            }
            _ => {}
        }
        former
            .iter()
            .chain(&displaced)
            .try_for_each(|id| context.tables.end_session(id, now, None))?;
        let address =
            leases.iter().find_map(|lease| as_address(lease.prefix)).or(subscriber.address);
        context.tables.put_session(Session { address, ends: limits.ends(now), ..session })?;
    }

    let mut answer = request.answer(result::SUCCESS);
    answer.put(
        avp::AUTH_SESSION_STATE,
        if is_stateless { NO_STATE_MAINTAINED } else { STATE_MAINTAINED },
    );
    free_session_from_server(context, &mut answer);
    if let Some(user) = login.user_name.filter(|_| {
        [replies.own, replies.of_profile].iter().all(|reply| reply.get(avp::USER_NAME).is_none())
    }) {
        answer.put(avp::USER_NAME, user);
    }
    if wants_service(login) {
        write_service(login, replies, (&limits, &leases), context, &mut answer);
    }
    Ok(answer)
}

/// An Accept for no address and with no time, on which the client ends the session.
fn dismissal(request: &Request, has_session: bool) -> MessageBuilder {
    let mut answer = request.answer(result::SUCCESS);
    answer
        .put(
            avp::AUTH_SESSION_STATE,
            if has_session { STATE_MAINTAINED } else { NO_STATE_MAINTAINED },
        )
        .put(avp::FRAMED_IP_ADDRESS, &[0; 4]);
    answer
}

/// Lets any server of a realm that shares its store take the session's later requests.
pub(super) fn free_session_from_server(context: &Context<'_>, answer: &mut MessageBuilder) {
    if context.is_shared {
        answer.put(
            avp::SESSION_BINDING,
            session_binding::RE_AUTH | session_binding::STR | session_binding::ACCOUNTING,
        );
    }
}

/// Fails where [`serve`] would, but for a full or missing pool, and changes nothing.
pub(super) fn rehearse(login: &Login<'_>, context: &Context<'_>) -> Result<(), Failure> {
    let (subscriber, now) = (login.subscriber, context.now.as_second());
    let profile = check_standing(subscriber, context)?;
    check_fixed_prefixes(subscriber, context)?;
    let is_renewal = login
        .known
        .is_some_and(|session| session.is_live(now) && session.subscriber == subscriber.name);
    let cap = subscriber.max_sessions.or(profile.max_sessions);
    let Some(cap) = cap.filter(|_| !is_renewal) else { return Ok(()) };
    let claim = claim_of(login, context)?;
    let session = session_for(login, None, &Limits::default(), true, context);
    find_room(&session, claim.as_ref().and_then(Claim::former_session), cap, context).map(drop)
}

fn wants_service(login: &Login<'_>) -> bool {
    login.request.message().get(avp::AUTH_REQUEST_TYPE) != Some(AUTHENTICATE_ONLY)
}

fn claim_of<'a>(login: &Login<'a>, context: &Context<'a>) -> Result<Option<Claim<'a>>, Failure> {
    match wants_service(login) {
        true => Claim::of(login.request.message().avps(), login.subscriber, context),
        false => Ok(None),
    }
}

pub(super) fn check_standing<'a>(
    subscriber: &Subscriber,
    context: &Context<'a>,
) -> Result<&'a Profile, Failure> {
    let refusal = |reason| Refusal::new(result::AUTHORIZATION_REJECTED, reason);
    if subscriber.disabled {
        return Err(Failure::telling_user(refusal("the account is disabled")));
    }
    if subscriber.expires.is_some_and(|expires| expires <= context.now.as_second()) {
        return Err(Failure::telling_user(refusal("the account has expired")));
    }
    let missing = || {
        Failure::keeping_back(
            refusal("authorisation failed"),
            "the subscriber's profile is not in the configuration",
        )
    };
    context.policy.profile_of(subscriber).ok_or_else(missing)
}

fn limits(
    login: &Login<'_>,
    live: Option<&Session>,
    (replies, usual_timeout): (Replies<'_>, u32),
    context: &Context<'_>,
) -> Limits {
    let (message, settings) = (login.request.message(), &context.policy.settings);
    let until =
        |time: i64| u32::try_from((time - context.now.as_second()).max(1)).unwrap_or(UNLIMITED);
    let given_lifetime = replies.get(avp::AUTHORIZATION_LIFETIME);
    let mut lifetime = given_lifetime.or(settings.authorization_lifetime.map(seconds));
    let mut timeout = match replies.get(avp::SESSION_TIMEOUT) {
        Some(0) => UNLIMITED,
        Some(given) => given,
        None => {
            settings.session_timeout.map_or(usual_timeout, seconds).max(given_lifetime.unwrap_or(0))
        }
    };
    let to_expiry = login.subscriber.expires.map_or(UNLIMITED, until);
    timeout = timeout.min(to_expiry);
    // Only a new proof of identity extends a session.
    if let Some(session) = live.filter(|_| !login.is_proved) {
        timeout = timeout.min(until(session.timeout_at));
        let left = (session.authorized_until < session.timeout_at)
            .then(|| until(session.authorized_until));
        lifetime = lifetime.into_iter().chain(left).min();
    }
    // The client may ask for less: RFC 6733 sections 8.9 and 8.13.
    timeout = timeout
        .min(message.get(avp::SESSION_TIMEOUT).filter(|hint| *hint > 0).unwrap_or(UNLIMITED));
    lifetime = lifetime.into_iter().chain(message.get(avp::AUTHORIZATION_LIFETIME)).min();
    let lifetime = lifetime.map(|lifetime| lifetime.min(timeout));
    let grace = seconds(settings.grace).min(if to_expiry == UNLIMITED {
        UNLIMITED
    } else {
        to_expiry - lifetime.unwrap_or(0)
    });
    Limits { timeout, lifetime, grace, lease: None }
}

fn session_for(
    login: &Login<'_>,
    live: Option<&Session>,
    limits: &Limits,
    counted: bool,
    context: &Context<'_>,
) -> Session {
    let (message, now) = (login.request.message(), context.now.as_second());
    let [host, realm, station, port] = message.avps().firsts([
        avp::ORIGIN_HOST.id(),
        avp::ORIGIN_REALM.id(),
        avp::CALLING_STATION_ID.id(),
        avp::NAS_PORT.id(),
    ]);
    // A lease can be renewed without a new proof.
    let authorized_until = now + i64::from(limits.lifetime.unwrap_or(limits.timeout));

    let fresh = Session {
        id: message.get(avp::SESSION_ID).unwrap_or_default().to_owned(),
        subscriber: login.subscriber.name.clone(),
        application: message.header().application,
        origin_host: kept_text(host).to_owned(),
        origin_realm: kept_text(realm).to_ascii_lowercase(),
        via: login.request.peer().map(str::to_owned),
        nas: nas_of(message.avps()),
        station: kept_text(station).to_owned(),
        port: port.and_then(|port| port.try_into().ok()).map(u32::from_be_bytes),
        address: login.subscriber.address,
        started_ms: context.now.as_millisecond(),
        authorized_until,
        timeout_at: now + i64::from(limits.timeout),
        ends: limits.ends(now),
        counted,
        is_of_eap: login.is_of_eap || live.is_some_and(|live| live.is_of_eap && !login.is_proved),
        opened_by: message.header().end_to_end,
        closed_by: None,
    };
    match live.cloned() {
        // A later request need not repeat where the user is.
        Some(Session { nas, station, port, started_ms, .. }) => {
            Session { nas, station, port, started_ms, ..fresh }
        }
        None => fresh,
    }
}

/// A device that logs in again where it was has left its earlier session, though no Stop has said so.
/// Returns that one, if it must go. `former` goes anyway, as its leases are taken over.
fn find_room(
    new: &Session,
    former: Option<&str>,
    cap: u32,
    context: &Context<'_>,
) -> Result<Option<String>, Failure> {
    let now = context.now.as_second();
    let is_same_place = |old: &Session| {
        !new.station.is_empty()
            && (&old.station, old.port, &old.nas) == (&new.station, new.port, &new.nas)
            && (&old.origin_host, &old.origin_realm) == (&new.origin_host, &new.origin_realm)
    };
    let others = context.tables.counted_sessions(&new.subscriber, now)?;
    match others.iter().filter(|old| is_same_place(old)).min_by_key(|old| old.started_ms) {
        _ if others.len() < cap as usize || others.iter().any(|old| Some(&*old.id) == former) => {
            Ok(None)
        }
        Some(stale) => Ok(Some(stale.id.clone())),
        None => Err(too_many_sessions(cap)),
    }
}

pub(super) fn check_room(subscriber: &str, cap: u32, context: &Context<'_>) -> Result<(), Failure> {
    let others = context.tables.counted_sessions(subscriber, context.now.as_second())?;
    if others.len() < cap as usize { Ok(()) } else { Err(too_many_sessions(cap)) }
}

fn too_many_sessions(cap: u32) -> Failure {
    let reason = format!("the account has as many sessions as it may, {cap}");
    Failure::telling_user(Refusal::new(result::RESOURCES_EXCEEDED, reason))
}

fn write_service(
    Login { request, subscriber, .. }: &Login<'_>,
    replies: Replies<'_>,
    (limits, leases): (&Limits, &[Lease]),
    context: &Context<'_>,
    answer: &mut MessageBuilder,
) {
    if let Some(timeout) =
        limits.lease.or(Some(limits.timeout).filter(|timeout| *timeout != UNLIMITED))
    {
        answer.put(avp::SESSION_TIMEOUT, timeout);
    }
    // A gateway makes Termination-Action of it.
    if let Some(lifetime) = limits.renewal() {
        let grace = limits.lease.map_or(limits.grace, |lease| limits.grace.min(lease - lifetime));
        answer
            .put(avp::AUTHORIZATION_LIFETIME, lifetime)
            .put(avp::AUTH_GRACE_PERIOD, grace)
            .put(avp::RE_AUTH_REQUEST_TYPE, re_auth_request_type::AUTHORIZE_AUTHENTICATE);
    }
    if let Some(interval) = replies.get(avp::ACCT_INTERIM_INTERVAL).or(context
        .policy
        .settings
        .interim_interval
        .map(seconds))
    {
        answer.put(avp::ACCT_INTERIM_INTERVAL, interval);
    }
    leases.iter().for_each(|lease| lease.write_avp(answer));
    let has_leased_address = leases.iter().any(|lease| as_address(lease.prefix).is_some());
    if let Some(address) = subscriber.address.filter(|_| !has_leased_address) {
        answer.put(avp::FRAMED_IP_ADDRESS, &address.octets());
    }
    // An answer with EAP has no Reply-Message: RFC 4072 section 2.8.3.
    let is_left_out = |id| {
        id == avp::FRAMED_IP_ADDRESS.id() && (subscriber.address.is_some() || has_leased_address)
            || id == avp::MIP_FILTER_RULE.id()
            || id == avp::REPLY_MESSAGE.id() && request.message().get(avp::EAP_PAYLOAD).is_some()
    };
    replies.write(is_left_out, answer);
}

/// At least 1, since 0 would mean no limit.
pub(super) fn seconds(duration: Duration) -> u32 {
    u32::try_from(duration.as_secs()).unwrap_or(UNLIMITED).max(1)
}
