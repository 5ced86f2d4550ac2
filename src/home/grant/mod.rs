//! What a subscriber whose identity is known gets, and for how long: the server's side of
//! RFC 6733 section 8.1. Every NASREQ and EAP login that succeeds passes through [`serve`].

mod accept;
mod limits;
mod replies;

use super::leases::{Allotment, Claim};
use super::outcome::{Context, Failure, Outcome};
use super::pools::{as_address, check_fixed_prefixes};
use super::sessions::{self, LONGEST_MEMORY, Lineage};
use super::settings::Profile;
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::{Flags, avp, result};
use crate::dictionary::Refusal;
use crate::routing::Request;
use crate::session::{Accounts, Record, kept_text};
use crate::store::{Session, Subscriber};
use accept::{Accept, Service};
use limits::{Limits, UNLIMITED};

pub(super) use accept::free_session_from_server;
pub(super) use limits::seconds;
pub(super) use replies::Replies;

const USUAL_TIMEOUT: u32 = 86_400;

pub(super) struct Login<'a> {
    pub request: &'a Request,
    pub subscriber: &'a Subscriber,
    /// Its sender's session with its Session-Id, which may have ended.
    pub known: Option<&'a Session>,
    /// Whether this request has proved the identity.
    pub is_proved: bool,
    pub is_of_eap: bool,
    /// For the answer.
    pub user_name: Option<&'a str>,
}

/// What has been found out about a login before anything is changed.
struct Plan<'a> {
    login: &'a Login<'a>,
    replies: Replies<'a>,
    cap: Option<u32>,
    lineage: Lineage,
    claim: Option<Claim<'a>>,
}

pub(super) fn serve(login: &Login<'_>, context: &Context<'_>) -> Outcome {
    let plan = Plan::new(login, context)?;
    let (replies, mut limits) = (plan.replies, plan.limits(context));
    let (service, is_stateful) = plan.carry_out(&mut limits, context)?;
    Ok(Accept { login, replies, limits, service, is_stateful }.write(context))
}

/// Fails where [`serve`] would, but for a full pool, and changes nothing.
pub(super) fn rehearse(login: &Login<'_>, context: &Context<'_>) -> Result<(), Failure> {
    Plan::new(login, context).map(drop)
}

impl<'a> Plan<'a> {
    fn new(login: &'a Login<'a>, context: &Context<'a>) -> Result<Self, Failure> {
        let subscriber = login.subscriber;
        let profile = check_standing(subscriber, context)?;
        check_fixed_prefixes(subscriber, context)?;
        let cap = profile.cap_of(subscriber);
        let lineage = Lineage::of(login, cap, context)?;
        let claim = Claim::of(login, &lineage, context)?;
        Ok(Self { login, replies: Replies::of(subscriber, profile), cap, lineage, claim })
    }

    fn limits(&self, context: &Context<'_>) -> Limits {
        let has_fixed_address = self.login.subscriber.address.is_some();
        // A fixed address is leased for ever. But under a cap, a session whose Stop is lost must end.
        let usual_timeout = if has_fixed_address && self.cap.is_none() {
            UNLIMITED
        } else {
            self.claim.as_ref().map_or(0, Claim::usual_time).max(USUAL_TIMEOUT)
        };
        let live = self.login.live_session(context);
        let limits = Limits::new(self.login, live, self.replies, usual_timeout, context);
        let lease = (has_fixed_address && limits.timeout == UNLIMITED).then_some(UNLIMITED);
        Limits { lease, ..limits }
    }

    /// Leases the addresses, stores the session, and cuts `limits` to the leases. Also returns
    /// whether the client is to send an STR.
    fn carry_out(
        mut self,
        limits: &mut Limits,
        context: &Context<'_>,
    ) -> Result<(Service, bool), Failure> {
        let (login, now) = (self.login, context.now.as_second());
        let is_live = login.known.is_some_and(|session| session.is_live(now));
        let wants_no_state =
            login.request.message().get(avp::AUTH_SESSION_STATE) == Some(NO_STATE_MAINTAINED);
        let needs_state = self.cap.is_some() || self.claim.is_some();
        if login.is_late_duplicate(context) {
            // The same Accept again would put a device online that no session stands for.
            if needs_state {
                let reason = "the session of this request has ended";
                return Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason).into());
            }
            return Ok((Service::Granted(Vec::new()), !wants_no_state));
        }
        if wants_no_state && !is_live && !needs_state {
            return Ok((Service::Granted(Vec::new()), false));
        }
        let allotment = match self.claim.take() {
            None => Allotment::default(),
            Some(claim) => {
                let is_fixed = |kind| self.replies.gives(kind, login.subscriber);
                match claim.allot(limits.timeout, is_fixed, context)? {
                    Some(allotment) => allotment,
                    None => return Ok((Service::Dismissed, is_live)),
                }
            }
        };
        if let Some(time) = allotment.time {
            let has_own_timeout = self.replies.get(avp::SESSION_TIMEOUT).is_some();
            let is_the_limit = time < limits.timeout || time == UNLIMITED || !has_own_timeout;
            limits.lease = is_the_limit.then_some(time);
        }
        let session = self.session(limits, &allotment, context);
        self.lineage.end_predecessors(&session, context)?;
        context.tables.put_session(session)?;
        Ok((Service::Granted(allotment.given), true))
    }

    fn session(&self, limits: &Limits, allotment: &Allotment, context: &Context<'_>) -> Session {
        let (login, now) = (self.login, context.now.as_second());
        let (message, sender) = (login.request.message(), login.request.sender());
        let id = message.get(avp::SESSION_ID).unwrap_or_default();
        let name = |text: &str| kept_text(Some(text.as_bytes())).to_owned();
        let (granted_until, continued) = (now + limits.total(), self.lineage.continued());
        let remembered =
            if limits.renewal() == Some(UNLIMITED) { LONGEST_MEMORY } else { limits.total() };
        let leased = allotment.given.iter().find_map(|lease| as_address(lease.prefix));
        Session {
            id: id.to_owned(),
            sender: self.lineage.sender.clone(),
            is_proved: sender.is_proved_for_session(),
            subscriber: login.subscriber.name.clone(),
            application: message.header().application,
            origin_host: name(sender.host()),
            origin_realm: name(sender.realm()).to_ascii_lowercase(),
            via: sender.peer().map(str::to_owned),
            client: sender.radius_client().unwrap_or_default().to_ascii_lowercase(),
            place: self.lineage.place.clone(),
            placed_ms: context.now.as_millisecond(),
            accounts: continued.map_or_else(
                || Accounts::expecting(Record::account_in(message.avps())),
                |earlier| earlier.accounts.clone(),
            ),
            address: leased.or(login.subscriber.address),
            started_ms: (continued.filter(|earlier| earlier.is_live(now) || earlier.id == id))
                .map_or(context.now.as_millisecond(), |earlier| earlier.started_ms),
            // A lease can be renewed without a new proof.
            authorized_until: now + i64::from(limits.lifetime.unwrap_or(limits.timeout)),
            timeout_at: now + i64::from(limits.timeout),
            granted_until,
            ends: now
                + allotment.offer_time.map_or(remembered, |offer| remembered.min(offer.into())),
            lease_count: allotment.count,
            leased_until: allotment.time.map_or(0, |time| now + i64::from(time) + 1),
            is_indexed: self.cap.is_some() || allotment.count > 0,
            is_of_eap: login.is_of_eap
                || !login.is_proved && continued.is_some_and(|earlier| earlier.is_of_eap),
            opened_by: message.header().end_to_end,
            closed_by: None,
        }
    }
}

impl Login<'_> {
    /// The subscriber's live session that has this request's Session-Id.
    pub fn live_session(&self, context: &Context<'_>) -> Option<&Session> {
        sessions::live(self.known, context).filter(|known| known.subscriber == self.subscriber.name)
    }

    /// Whether this repeats the login of a session that has ended since, which it must not revive.
    fn is_late_duplicate(&self, context: &Context<'_>) -> bool {
        let header = self.request.message().header();
        self.known.is_some_and(|session| {
            let is_repeat = session.opened_by == header.end_to_end
                || session.closed_by.is_some() && header.flags.contains(Flags::RETRANSMITTED);
            is_repeat
                && !session.is_live(context.now.as_second())
                && session.subscriber == self.subscriber.name
        })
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
