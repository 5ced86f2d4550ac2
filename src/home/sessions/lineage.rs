//! Which earlier session a login goes on with, or takes the place of.
//!
//! RADIUS has no renewal. A client that logs its user in again returns State at best, so often
//! only its attributes tell that the new Session-Id stands for a session that we have.

use ipnet::IpNet;

use super::caps::{end_replaced, find_room};
use crate::home::grant::Login;
use crate::home::outcome::{Context, Failure};
use crate::home::pools::as_prefix;
use crate::session::{Place, Record, addresses_in};
use crate::store::{Lease, Session};

/// A login that comes again within this, and before any Start, is that of the same device.
const REPEAT_MS: i64 = 60_000;

/// How a login follows from an earlier session.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Relation {
    /// It is that session, which goes on: a renewal or a re-authentication.
    Continues,
    /// Its device has left that session, and takes its addresses along.
    Replaces,
    /// The same at the cap, but the addresses are for another APN and stay with the old session.
    ReplacesOnOtherApn,
}

/// A login's place among its subscriber's sessions.
pub(in crate::home) struct Lineage {
    pub sender: String,
    /// What the login says about where it is, and what its session has said before.
    pub place: Place,
    /// The addresses that the login says it has.
    pub named: Vec<IpNet>,
    /// All that are the subscriber's, or were so last.
    pub leases: Vec<Lease>,
    /// The sender's other sessions that have leases, and may be of this device.
    pub similar: Vec<Session>,
    earlier: Option<(Session, Relation)>,
}

impl Lineage {
    /// Fails if the login would put the subscriber over `cap`.
    pub fn of(login: &Login<'_>, cap: Option<u32>, context: &Context<'_>) -> Result<Self, Failure> {
        let (request, subscriber) = (login.request, &login.subscriber.name);
        let (avps, now) = (request.message().avps(), context.now.as_second());
        let mut lineage = Self {
            sender: request.sender().name(),
            place: Place::of(avps),
            named: addresses_in(avps),
            leases: Vec::new(),
            similar: Vec::new(),
            earlier: None,
        };
        let known = login.known.filter(|known| known.subscriber == *subscriber);
        let has_pools = !context.policy.pools.is_empty();
        if has_pools {
            context.tables.hold_leases()?;
        }
        // Leases outlast a reload that removes their pool.
        if has_pools
            || !lineage.named.is_empty()
            || known.is_some_and(|known| known.lease_count > 0)
        {
            lineage.leases = context.tables.leases_of(subscriber)?;
        }
        let mut elsewhere = Vec::new();
        if !lineage.leases.is_empty() || !lineage.named.is_empty() {
            let mut holders = context.tables.sessions_of(subscriber, now)?;
            holders.retain(|session| {
                session.lease_count > 0
                    && session.sender == lineage.sender
                    && session.believes(request.sender())
            });
            (lineage.similar, elsewhere) =
                holders.into_iter().partition(|session| session.place.agrees(&lineage.place));
            elsewhere.retain(|session| {
                session.place.is_same_device(&lineage.place)
                    && !session.place.is_on_other_apn(&lineage.place)
            });
        }
        lineage.earlier = match known {
            Some(known) if known.is_live(now) || known.granted_until > now => {
                Some((known.clone(), Relation::Continues))
            }
            Some(known) if known.lease_count > 0 => Some((known.clone(), Relation::Replaces)),
            _ => lineage.find_earlier(login, &elsewhere, context),
        };
        if let Some((earlier, _)) = &lineage.earlier {
            let said = std::mem::replace(&mut lineage.place, earlier.place.clone());
            lineage.place.update(&said);
        }
        let has_room = lineage.earlier.as_ref().is_some_and(|(earlier, _)| earlier.is_live(now));
        if let Some(cap) = cap.filter(|_| !has_room)
            && let Some(left) = find_room(request, subscriber, &lineage.place, cap, context)?
        {
            let is_on_other_apn =
                left.sender == lineage.sender && left.place.is_on_other_apn(&lineage.place);
            let relation =
                if is_on_other_apn { Relation::ReplacesOnOtherApn } else { Relation::Replaces };
            lineage.earlier = Some((left, relation));
        }
        Ok(lineage)
    }

    /// Looks among the similar sessions for the one whose address the login names, or else for the
    /// one of its device. `elsewhere` are the device's sessions at other access points, which it may
    /// have moved from unnoticed.
    fn find_earlier(
        &self,
        login: &Login<'_>,
        elsewhere: &[Session],
        context: &Context<'_>,
    ) -> Option<(Session, Relation)> {
        if self.similar.is_empty() && elsewhere.is_empty() {
            return None;
        }
        let (now, now_ms) = (context.now.as_second(), context.now.as_millisecond());
        let account = Record::account_in(login.request.message().avps());
        let has_named = |session: &&Session| {
            let is_named = |lease: &Lease| session.has(lease) && self.named.contains(&lease.prefix);
            self.leases.iter().any(is_named)
                || session.address.is_some_and(|address| self.named.contains(&as_prefix(address)))
        };
        let renewed = self
            .similar
            .iter()
            .chain(elsewhere)
            .filter(has_named)
            .max_by_key(|session| session.ends);
        let is_of_radius = login.request.sender().radius_client().is_some();
        let is_of_device = |session: &&Session| {
            let is_repeat = is_of_radius
                && session.place == self.place
                && !session.accounts.is_online()
                && !session.accounts.excludes(account)
                && now_ms - session.started_ms < REPEAT_MS;
            let is_same =
                session.place.is_same_device(&self.place) && !self.place.adds_to(&session.place);
            (is_same || is_repeat) && self.live_leases_of(session, now).next().is_some()
        };
        let of_device: Vec<_> = self.similar.iter().filter(is_of_device).collect();
        // A login that leaves out its APN may fit several of one device's sessions.
        let exact = of_device.iter().find(|session| !session.place.adds_to(&self.place));
        let only = of_device.first().filter(|_| of_device.len() == 1);
        let earlier = renewed.or(exact.or(only).copied())?;
        let goes_on = renewed.is_some() && !earlier.accounts.excludes(account)
            || !account.is_empty() && earlier.accounts.runs(account);
        let is_continued = goes_on && (earlier.is_live(now) || earlier.granted_until > now);
        Some((earlier.clone(), if is_continued { Relation::Continues } else { Relation::Replaces }))
    }

    pub fn live_leases_of<'a>(
        &'a self,
        session: &'a Session,
        now: i64,
    ) -> impl Iterator<Item = &'a Lease> {
        self.leases.iter().filter(move |lease| lease.ends > now && session.has(lease))
    }

    /// The session that goes on, perhaps under a new Session-Id.
    pub fn continued(&self) -> Option<&Session> {
        let (earlier, relation) = self.earlier.as_ref()?;
        (*relation == Relation::Continues).then_some(earlier)
    }

    /// The session whose leases the login takes over.
    pub fn former_holder(&self) -> Option<&Session> {
        let (earlier, relation) = self.earlier.as_ref()?;
        (*relation != Relation::ReplacesOnOtherApn).then_some(earlier)
    }

    /// Ends the earlier session, now that `session` has been granted.
    pub fn end_predecessors(&self, session: &Session, context: &Context<'_>) -> anyhow::Result<()> {
        match &self.earlier {
            None => Ok(()),
            Some((earlier, _)) if earlier.is_same_as(session) => Ok(()),
            // It has only changed its id. Records that still have the old one must find the new.
            Some((earlier, Relation::Continues)) => {
                let forgotten =
                    Session { ends: 0, granted_until: 0, leased_until: 0, ..earlier.clone() };
                context.tables.put_session(forgotten)
            }
            Some((earlier, _)) => end_replaced(earlier, session, context),
        }
    }
}
