//! A CoA-Request for a Diameter client, whose RAR cannot carry a change. The client asks to be
//! authorised again, and is answered from here: RFC 5176 section 4.

use std::time::{Duration, Instant};

use super::Link;
use crate::diameter::values::auth_request_type::AUTHORIZE_ONLY;
use crate::diameter::{Avp, AvpId, AvpWriter, Avps, Message, MessageBuilder, avp, result};
use crate::dictionary::Dictionary;
use crate::fair_map::Owner;
use crate::gateway::wire::Wire;
use crate::peer::LinkId;
use crate::radius::translate::write_time_limit;
use crate::routing::Router;

/// How long a change waits for the client to ask.
const CHANGE_TIME: Duration = Duration::from_secs(30);

const MAX_CHANGES: usize = 16;

const OF_TIME: [AvpId; 3] =
    [avp::SESSION_TIMEOUT.id(), avp::AUTHORIZATION_LIFETIME.id(), avp::RE_AUTH_REQUEST_TYPE.id()];

/// What the server has allowed a session.
pub(super) struct Grant {
    /// Without secrets or time limits.
    avps: Vec<u8>,
    /// Its end, and whether a new login is due then.
    limit: Option<(Instant, bool)>,
    /// The latest from the server, which a client may fail to return.
    pub state: Option<Vec<u8>>,
    /// Each with the time until which it waits.
    changes: Vec<(Self, Instant)>,
    /// Whom the server was asked about.
    pub user: Option<Box<str>>,
    is_authorized: bool,
}

impl Grant {
    /// Of those among `avps` that have come from attributes.
    pub fn of(avps: Avps<'_>, dictionary: &Dictionary, now: Instant) -> Self {
        let is_kept = |avp: &Avp<'_>| {
            let id = avp.id();
            let is_attribute =
                id.code <= 255 || [avp::TUNNELING.id(), avp::NAS_FILTER_RULE.id()].contains(&id);
            is_attribute && !OF_TIME.contains(&id) && !dictionary.radius_form(id).is_secret()
        };
        let mut kept = AvpWriter::new();
        avps.iter().filter(is_kept).for_each(|avp| _ = kept.copy(avp));
        let lifetime = avps.get(avp::AUTHORIZATION_LIFETIME).map(|seconds| (seconds, true));
        let limit = lifetime.or(avps
            .get(avp::SESSION_TIMEOUT)
            .filter(|seconds| *seconds > 0)
            .map(|seconds| (seconds, false)));
        let limit = limit
            .map(|(seconds, is_renewed)| (now + Duration::from_secs(seconds.into()), is_renewed));
        Self {
            avps: kept.into_bytes(),
            limit,
            state: avps.get(avp::STATE).map(<[u8]>::to_vec),
            changes: Vec::new(),
            user: None,
            is_authorized: true,
        }
    }

    /// A request without a name is about the same user, unless its Accept names another.
    pub fn after(self, earlier: Option<Self>) -> Self {
        let earlier = earlier.filter(|earlier| earlier.is_about(self.accepted_name()));
        Self { user: self.user.or_else(|| earlier?.user), ..self }
    }

    /// An Accept to Authenticate-Only allows nothing, and takes nothing away: RFC 2865 section 5.6.
    pub fn only_proving(self, earlier: Option<Self>) -> Self {
        let name = self.user.as_deref().or(self.accepted_name());
        match earlier.filter(|earlier| earlier.is_about(name)) {
            Some(earlier) => Self { state: self.state.or(earlier.state), ..earlier },
            None => Self { is_authorized: false, ..self },
        }
    }

    fn accepted_name(&self) -> Option<&str> {
        Avps::new(&self.avps).get(avp::USER_NAME)
    }

    /// The client may use the name that it gave, or that of the Accept.
    fn is_about(&self, name: Option<&str>) -> bool {
        name.is_none() || [self.user.as_deref(), self.accepted_name()].contains(&name)
    }

    fn covers(&self, request: &Message, now: Instant) -> bool {
        self.is_authorized
            && self.limit.is_none_or(|(end, _)| now < end)
            && self.is_about(request.get(avp::USER_NAME))
    }

    /// Returns whether there was room for it.
    pub fn offer(&mut self, change: Self, now: Instant) -> bool {
        self.changes.retain(|(_, until)| now < *until);
        let has_room = self.changes.len() < MAX_CHANGES;
        self.changes.extend(has_room.then_some((change, now + CHANGE_TIME)));
        has_room
    }

    pub fn withdraw_last(&mut self) {
        self.changes.pop();
    }

    /// Returns whether a change was waiting.
    fn apply_changes(&mut self, now: Instant) -> bool {
        let waiting =
            std::mem::take(&mut self.changes).into_iter().filter(|(_, until)| now < *until);
        waiting.map(|(change, _)| self.apply(&change)).count() > 0
    }

    fn apply(&mut self, change: &Self) {
        let mut merged = AvpWriter::new();
        let unchanged = Avps::new(&self.avps)
            .iter()
            .filter(|avp| Avps::new(&change.avps).first(avp.id()).is_none());
        unchanged.chain(Avps::new(&change.avps).iter()).for_each(|avp| _ = merged.copy(avp));
        (self.avps, self.limit) = (merged.into_bytes(), change.limit.or(self.limit));
    }

    fn write(&self, now: Instant, answer: &mut MessageBuilder) {
        Avps::new(&self.avps).iter().for_each(|avp| _ = answer.copy(avp));
        if let Some((end, is_renewed)) = self.limit {
            write_time_limit(
                end.saturating_duration_since(now).as_secs().max(1) as u32,
                is_renewed,
                answer,
            );
        }
    }
}

impl Link {
    /// Returns whether `request` has been answered here. A server is asked to authorise only with
    /// a State or a password: RFC 5080 section 2.1.1.
    pub(super) fn answer_from_grant(
        &mut self,
        wire: &Wire,
        router: &mut Router,
        id: LinkId,
        owner: Owner,
        request: &Message,
    ) -> bool {
        if request.get(avp::AUTH_REQUEST_TYPE) != Some(AUTHORIZE_ONLY) {
            return false;
        }
        let session_id = request.get(avp::SESSION_ID).unwrap_or_default();
        let stay = self.sessions.detail_mut(owner, session_id).filter(|stay| stay.is_of(request));
        let mut grant = stay.and_then(|stay| stay.grant.as_mut());
        let has_changed = grant.as_mut().is_some_and(|grant| {
            grant.is_about(request.get(avp::USER_NAME)) && grant.apply_changes(wire.now)
        });
        let proofs = [avp::STATE.id(), avp::USER_PASSWORD.id(), avp::CHAP_AUTH.id()];
        let has_state = grant.as_ref().is_some_and(|grant| grant.state.is_some());
        if !has_changed && (has_state || request.avps().firsts(proofs).iter().any(Option::is_some))
        {
            return false;
        }
        if grant.is_none_or(|grant| !grant.covers(request, wire.now)) {
            let explain = |answer: &mut MessageBuilder| {
                answer.put(
                    avp::ERROR_MESSAGE,
                    "AUTHORIZE_ONLY needs a State, or an authorised session of that user",
                );
                Ok(())
            };
            self.answer(wire, router, id, request, explain, result::AUTHORIZATION_REJECTED);
            return true;
        }
        let grant =
            self.sessions.get(owner, session_id).and_then(|session| session.detail.grant.as_ref());
        let fill = |answer: &mut MessageBuilder| {
            grant.into_iter().for_each(|grant| grant.write(wire.now, answer));
            Ok(())
        };
        self.answer(wire, router, id, request, fill, result::SUCCESS);
        true
    }
}
