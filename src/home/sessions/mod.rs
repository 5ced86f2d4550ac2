//! The life of a stored session, which docs/sessions.md describes. `lineage` places a login among
//! the sessions before it, `records` follows the accounting, and `endings` takes STRs and restarts.

mod caps;
mod endings;
mod lineage;
mod operator;
mod records;

use super::outcome::{Context, Failure};
use crate::diameter::{Message, application, avp, result};
use crate::dictionary::Refusal;
use crate::routing::{Request, VerifiedSender};
use crate::store::{Lease, Session};

pub(super) use caps::check_room;
pub(super) use endings::{end_after_nas_restart, end_after_peer_restart, terminate};
pub(super) use lineage::Lineage;
pub(crate) use operator::Demand;
pub(super) use records::Tie;

/// Session-Id is a key in the store's indexes.
const MAX_SESSION_ID: usize = 1024;
/// How long a session with no limit is remembered without a record, since its Stop may be lost.
pub(super) const LONGEST_MEMORY: i64 = 30 * 86_400;

pub(super) fn check_session_id(request: &Message) -> Result<(), Refusal> {
    match request.avps().first(avp::SESSION_ID.id()) {
        Some(id) if !(1..=MAX_SESSION_ID).contains(&id.data().len()) => {
            let reason = format!("Session-Id must have 1 to {MAX_SESSION_ID} bytes");
            Err(Refusal::new(result::INVALID_AVP_VALUE, reason).blame(id))
        }
        _ => Ok(()),
    }
}

/// The sender's session with the request's Session-Id, which may have ended.
pub(super) fn known_session(
    request: &Request,
    context: &Context<'_>,
) -> Result<Option<Session>, Failure> {
    let id = request.message().get(avp::SESSION_ID).unwrap_or_default();
    let known = context.tables.session(&request.sender().name(), id, context.now.as_second())?;
    if known.as_ref().is_some_and(|session| !session.believes(request.sender())) {
        let reason = "the session belongs to another client";
        return Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason).into());
    }
    Ok(known)
}

pub(super) fn live<'a>(known: Option<&'a Session>, context: &Context<'_>) -> Option<&'a Session> {
    known.filter(|session| session.is_live(context.now.as_second()))
}

/// Asks the client to end a session, once the transaction has been committed. `account` narrows
/// that to one Acct-Session-Id, unless it is empty.
fn abort(session: Session, account: &[u8], reason: &'static str, context: &Context<'_>) {
    context.aborts.borrow_mut().push(Abort { session, account: account.to_vec(), reason });
}

/// An ASR that is due because a session is online that must not be.
pub(super) struct Abort {
    pub session: Session,
    /// An Acct-Session-Id, or empty.
    pub account: Vec<u8>,
    pub reason: &'static str,
}

impl Session {
    /// Whether a request that has this session's names is believed. One whose link proves nothing
    /// cannot touch a session whose link did.
    fn believes(&self, sender: VerifiedSender<'_>) -> bool {
        !self.is_proved || sender.is_proved_for_session()
    }

    /// Whether a request of another sender may end it. That must be one of its realm. If the
    /// session has come through an agent that proves nothing, any such agent is believed.
    fn yields_to(&self, request: &Request) -> bool {
        let sender = request.sender();
        self.origin_realm.eq_ignore_ascii_case(sender.realm())
            && (sender.is_realm_proved() || !self.is_proved && !sender.is_direct())
    }

    /// Whether it is the one with a mobile node's home agent, and not with a foreign agent.
    pub(super) fn is_with_home_agent(&self) -> bool {
        self.application == application::MOBILE_IPV4 && self.place.nas_address.is_some()
    }

    /// Whether the lease was last given to this session. It may have ended.
    pub(super) fn has(&self, lease: &Lease) -> bool {
        let is_of_sender = if self.is_with_home_agent() {
            lease.sender.is_empty()
        } else {
            lease.sender == self.sender
        };
        lease.session == self.id && lease.subscriber == self.subscriber && is_of_sender
    }

    /// Those that were last given to it. They may have ended.
    fn leases(&self, context: &Context<'_>) -> anyhow::Result<Vec<Lease>> {
        if self.lease_count == 0 && !self.is_with_home_agent() {
            return Ok(Vec::new());
        }
        context.tables.hold_leases()?;
        let mut leases = context.tables.leases_of(&self.subscriber)?;
        leases.retain(|lease| self.has(lease));
        Ok(leases)
    }

    /// Ends it because its client has said that it is over, and so frees its addresses too.
    fn stop(mut self, context: &Context<'_>) -> anyhow::Result<()> {
        self.leases(context)?
            .iter()
            .try_for_each(|lease| super::leases::release(lease, context))?;
        self.ends = self.ends.min(context.now.as_second());
        context.tables.put_session(self)
    }
}
