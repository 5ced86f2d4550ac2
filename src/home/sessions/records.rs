//! What a Start, an Interim or a Stop does to its session.

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::caps::{abort_left_behind, check_room, end_replaced, find_room};
use super::{LONGEST_MEMORY, abort};
use crate::diameter::{application, avp};
use crate::eap::aka;
use crate::home::grant::check_standing;
use crate::home::leases;
use crate::home::outcome::{Context, Failure};
use crate::home::subscriber::local_name;
use crate::routing::{Request, VerifiedSender};
use crate::session::{Candidate, Event, Progress, Record, choose};
use crate::store::{Lease, Session, Subscriber};

/// A record, and the session that it belongs to.
pub(in crate::home) struct Tie {
    record: Record,
    session: Session,
    /// Whether the record has the session's Session-Id.
    is_named: bool,
}

impl Tie {
    /// `None` for a record that can change no session. `sender` is the name of `verified`.
    pub fn of(
        request: &Request,
        verified: VerifiedSender<'_>,
        sender: &str,
        context: &Context<'_>,
    ) -> anyhow::Result<Option<Self>> {
        let (message, now) = (request.message(), context.now.as_second());
        // A Diameter client ends a session with an STR, so its records matter only to leases.
        let is_of_radius = verified.radius_client().is_some();
        let may_concern_lease = !context.policy.pools.is_empty()
            && message.header().application != application::MOBILE_IPV4
            && message.get(avp::ACCOUNTING_SUB_SESSION_ID).is_none();
        if !is_of_radius && !may_concern_lease {
            return Ok(None);
        }
        let Some(record) = Record::of(message.avps(), context.now.as_millisecond()) else {
            return Ok(None);
        };
        let id = message.get(avp::SESSION_ID).unwrap_or_default();
        let is_followed = |session: &Session| {
            session.sender == sender
                && session.believes(verified)
                && (is_of_radius || session.lease_count > 0)
        };
        let named = match context.tables.session(sender, id, now)? {
            Some(session) if !is_followed(&session) => return Ok(None),
            Some(session) if session.is_live(now) => {
                return Ok(Some(Self { record, session, is_named: true }));
            }
            named => named,
        };
        let mut sessions = candidates(request, &record, named, context)?;
        sessions.retain(is_followed);
        if sessions.is_empty() {
            return Ok(None);
        }
        let leased = leased_to(&sessions, context)?;
        let described = sessions.iter().zip(&leased).map(|(session, leased)| Candidate {
            is_named: session.id == id,
            place: &session.place,
            accounts: &session.accounts,
            addresses: leased,
            has_leases: session.lease_count > 0,
            started_ms: session.started_ms,
            ended_ms: (!session.is_live(now)).then_some(1000 * session.ends),
        });
        let chosen =
            choose(&record, &described.collect::<Vec<_>>()).map(|at| sessions.swap_remove(at));
        Ok(chosen.map(|session| Self { is_named: session.id == id, record, session }))
    }

    /// Whether [`apply`](Self::apply) must know if the record is new, which costs a round trip.
    pub fn asks_if_new(&self, context: &Context<'_>) -> bool {
        let Self { record, session, is_named } = self;
        match record.event {
            Event::Stop => !is_named,
            _ => {
                !session.is_live(context.now.as_second())
                    || session.accounts.stopped_at(&record.account).is_some()
            }
        }
    }

    /// `is_new` says whether the record was not stored yet, where that is known.
    pub fn apply(
        self,
        is_new: Option<bool>,
        request: &Request,
        context: &Context<'_>,
    ) -> anyhow::Result<()> {
        let Self { mut record, session: before, .. } = self;
        // A repeat brings no session back, and that of a Stop may well fit the user's next session.
        if is_new == Some(false) {
            return Ok(());
        }
        record.is_new = is_new == Some(true);
        let (mut session, now) = (before.clone(), context.now.as_second());
        match session.accounts.apply(&record) {
            // The client has renewed the session since this Stop, so the device has come back.
            Progress::AllStopped
                if before.is_live(now)
                    && before.started_ms <= record.at.ms
                    && record.at.is_surely_before(before.placed_ms) => {}
            Progress::AllStopped => return session.stop(context),
            Progress::Stale | Progress::OneStopped => {}
            Progress::Running if before.is_live(now) => {
                go_on(&mut session, &before, &record, context)?
            }
            Progress::Running if is_from_before_end(&record, &before) => return Ok(()),
            Progress::Running => resume_or_abort(&mut session, &record, request, context)?,
        }
        if session == before { Ok(()) } else { context.tables.put_session(session) }
    }
}

/// The sessions to which a record may belong that names no live one: `named`, its user's, and
/// those that its addresses are leased to.
fn candidates(
    request: &Request,
    record: &Record,
    named: Option<Session>,
    context: &Context<'_>,
) -> anyhow::Result<Vec<Session>> {
    let (tables, now) = (context.tables, context.now.as_second());
    let user = request.message().get(avp::USER_NAME);
    let subscriber = match &named {
        Some(named) => Some(named.subscriber.clone()),
        None => {
            user.and_then(|user| Some(local_name(user, &context.policy.realm).ok()?.into_owned()))
        }
    };
    let mut found =
        subscriber.as_ref().map_or(Ok(Vec::new()), |name| tables.sessions_of(name, now))?;
    let mut add = |session: Session| {
        if !found.iter().any(|other| other.is_same_as(&session)) {
            found.push(session);
        }
    };
    named.into_iter().for_each(&mut add);
    if !context.policy.pools.is_empty() {
        let addresses: Vec<_> = record.addresses.iter().map(IpNet::addr).collect();
        for lease in tables.leases_at(&addresses)?.iter().filter(|lease| lease.ends > now) {
            // With EAP the user may be an outer identity.
            let is_users = |session: &Session| {
                user.is_none()
                    || session.is_of_eap
                    || subscriber.as_ref() == Some(&session.subscriber)
            };
            tables
                .session(&lease.sender, &lease.session, now)?
                .filter(is_users)
                .into_iter()
                .for_each(&mut add);
        }
    }
    Ok(found)
}

/// What was last leased to each of these sessions.
fn leased_to(sessions: &[Session], context: &Context<'_>) -> anyhow::Result<Vec<Vec<IpNet>>> {
    let holders = sessions.iter().filter(|session| session.lease_count > 0);
    let mut by_session = HashMap::<String, Vec<Lease>>::default();
    for name in holders.map(|session| &session.subscriber).collect::<HashSet<_>>() {
        for lease in context.tables.leases_of(name)? {
            by_session.entry(lease.session.clone()).or_default().push(lease);
        }
    }
    let of_session = |session: &Session| {
        let with_id = by_session.get(&session.id).into_iter().flatten();
        with_id.filter(|lease| session.has(lease)).map(|lease| lease.prefix).collect()
    };
    Ok(sessions.iter().map(of_session).collect())
}

/// Takes a record that shows a live session to be online.
fn go_on(
    session: &mut Session,
    before: &Session,
    record: &Record,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    note_place(session, record);
    let ends = session.granted_until.min(context.now.as_second() + LONGEST_MEMORY);
    if !before.accounts.is_online() {
        leases::note_accounting(session, context)?;
        abort_left_behind(session, context)?;
        // Its addresses may have been only offered until now.
        if ends > session.ends && leases::take_up(session, &session.leases(context)?, context)? {
            session.ends = ends;
        }
    } else if ends > session.ends + LONGEST_MEMORY / 2 {
        session.ends = ends;
    }
    Ok(())
}

/// Follows a device that has moved to another access point within its session.
fn note_place(session: &mut Session, record: &Record) {
    let has_moved =
        !session.place.nas_agrees(&record.place) || !session.place.port_agrees(&record.place);
    if !has_moved {
        session.place.update(&record.place);
    } else if !record.at.is_surely_before(session.placed_ms) {
        session.place.update(&record.place);
        session.placed_ms = session.placed_ms.max(record.at.ms);
    }
}

/// Whether a Start or an Interim of a session that has ended may be merely late.
fn is_from_before_end(record: &Record, session: &Session) -> bool {
    let (ended_ms, is_withdrawn) = (1000 * session.ends, session.granted_until == 0);
    if record.at.is_surely_before(session.placed_ms) {
        return true;
    }
    if session.accounts.runs(&record.account) || is_withdrawn && record.event != Event::Start {
        return !record.at.is_surely_after(ended_ms);
    }
    is_withdrawn && record.at.ms < ended_ms
}

/// Takes a record that shows a session to be online after it has ended. A Wi-Fi device comes back
/// so with its cached keys. If its grant, its cap or its addresses forbid that, it must go.
fn resume_or_abort(
    session: &mut Session,
    record: &Record,
    request: &Request,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    // Its client may have renewed it under a new Session-Id and kept this one. Without a cap or a
    // lease we could not find that session, and nothing is at stake.
    let has_run_out = (1..=context.now.as_second()).contains(&session.granted_until);
    if has_run_out && !session.is_indexed {
        return Ok(());
    }
    note_place(session, record);
    if let Err(reason) = resume(session, record, request, context)? {
        // The ASR retraces the record's path, whose gateway knows the session by the record's id.
        let (message, sender) = (request.message(), request.sender());
        let addressed = Session {
            id: message.get(avp::SESSION_ID).unwrap_or_default().to_owned(),
            origin_host: sender.host().to_owned(),
            via: sender.peer().map(str::to_owned),
            ..session.clone()
        };
        abort(addressed, &record.account, reason, context);
    }
    Ok(())
}

/// The inner error says why the session cannot be resumed.
fn resume(
    session: &mut Session,
    record: &Record,
    request: &Request,
    context: &Context<'_>,
) -> anyhow::Result<Result<(), &'static str>> {
    let (name, now) = (&session.subscriber, context.now.as_second());
    if session.granted_until <= now {
        return Ok(Err("its authorisation is over"));
    }
    let is_of_hss = session.is_of_eap && context.policy.has_hss() && aka::is_imsi(name);
    let subscriber =
        context.tables.subscriber(name)?.or(is_of_hss.then(|| Subscriber::named(name)));
    let cap_of = |subscriber| Some(check_standing(&subscriber, context).ok()?.cap_of(&subscriber));
    let Some(cap) = subscriber.and_then(cap_of) else {
        return Ok(Err("its subscriber may no longer log in"));
    };
    // Only a Start shows that the device has come here from its other session.
    let room = match (cap, record.event) {
        (None, _) => Ok(None),
        (Some(cap), Event::Start) => find_room(request, name, &session.place, cap, context),
        (Some(cap), _) => check_room(name, cap, context).map(|()| None),
    };
    // A record proves less than a login. It ends only a session of its own sender, and only one that
    // was there before the record's event.
    let may_end = |left: &Session| {
        left.sender == session.sender && !record.at.is_surely_before(left.placed_ms)
    };
    let left = match room {
        Ok(left) if left.as_ref().is_none_or(may_end) => left,
        Err(Failure::Store(error)) => return Err(error),
        _ => return Ok(Err("its subscriber has as many sessions as it may")),
    };
    if !leases::take_up(session, &session.leases(context)?, context)? {
        return Ok(Err("its address is no longer its own"));
    }
    left.iter().try_for_each(|left| end_replaced(left, session, context))?;
    session.ends = session.granted_until.min(now + LONGEST_MEMORY);
    session.is_indexed = cap.is_some() || session.lease_count > 0;
    session.closed_by = None;
    Ok(Ok(()))
}
