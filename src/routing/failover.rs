//! Moves a request to another peer, or gives it up: RFC 6733 section 5.5.4.

use std::time::Duration;

use slotmap::SecondaryMap;

use super::choice::{Hop, Search};
use super::envelope::Envelope;
use super::pending::{Pending, Requester, Transaction};
use super::router::Router;
use super::routes::Routes;
use crate::diameter::{Flags, Header, Malformed, patch, result};
use crate::dictionary::Refusal;
use crate::peer::{LinkId, Peers};
use crate::policy::Consortium;
use crate::policy::mobility::KeyPaths;

/// How often a request that is overdue looks again for another peer.
const RECHECK: Duration = Duration::from_millis(500);

/// What ended an attempt.
#[derive(Clone, Copy)]
pub(super) enum Setback {
    LinkLost,
    Silence,
    MalformedAnswer(Malformed),
    /// 3002 or 3004.
    Refused,
    Redirected,
}

impl Router {
    /// Fails over the requests of every link that has been lost or has become suspect.
    #[inline]
    pub(super) fn settle(&mut self) {
        while let Some(link) = self.peers.failing.pop() {
            self.abandon(link);
        }
    }

    fn abandon(&mut self, link: LinkId) {
        let again = self.peers.now + RECHECK;
        let Some(pending) = self.pending.get_mut(link) else { return };
        let ids = pending.due(None, again);
        if self.peers.links.all.get(link).is_some_and(|link| link.open) {
            return self.move_if_possible(link, ids);
        }
        let mut pending = self.pending.remove(link).unwrap_or_default();
        for transaction in ids.into_iter().filter_map(|id| pending.take(id)) {
            self.fail_over_or_refuse(transaction, Setback::LinkLost);
        }
    }

    pub(super) fn expire_pending(&mut self) {
        let now = self.peers.now;
        let due = |(link, pending): (LinkId, &mut Pending)| {
            pending.tidy();
            Some((link, pending.due(Some(now), now + RECHECK))).filter(|(_, ids)| !ids.is_empty())
        };
        for (link, ids) in self.pending.iter_mut().filter_map(due).collect::<Vec<_>>() {
            self.move_if_possible(link, ids);
        }
        self.settle();
    }

    /// One with nowhere else to go stays until its deadline, since its answer may yet come.
    fn move_if_possible(&mut self, link: LinkId, ids: Vec<u32>) {
        for id in ids {
            let Some(transaction) = self.pending.get(link).and_then(|pending| pending.get(id))
            else {
                continue;
            };
            let expired = transaction.deadline <= self.peers.now;
            let choose = |search: &Search<'_>| {
                if expired { None } else { search.choose_again(&mut self.routes) }
            };
            let hop = search_again(
                &self.peers,
                &self.pending,
                (&self.consortium, self.key_paths.as_ref()),
                transaction,
                choose,
            );
            if (expired || hop.is_some())
                && let Some(mut transaction) = self.pending[link].take(id)
            {
                match hop {
                    Some(hop) => {
                        transaction.overdue.extend((!transaction.parked).then_some((link, id)));
                        self.resend(hop, transaction, Setback::Silence);
                    }
                    None => self.give_up(transaction, Setback::Silence),
                }
            }
        }
    }

    /// After 3002 or 3004. Gives the transaction back if that is the last word.
    #[cold]
    pub(super) fn retry_refused(
        &mut self,
        transaction: Box<Transaction>,
    ) -> Option<Box<Transaction>> {
        self.retry(transaction, Setback::Refused)
    }

    fn retry(
        &mut self,
        mut transaction: Box<Transaction>,
        setback: Setback,
    ) -> Option<Box<Transaction>> {
        if let Some(hop) = self.alternative(&transaction) {
            self.resend(hop, transaction, setback);
            return None;
        }
        // A slow peer's answer is worth more than a standby's failure, so wait for it on its link.
        let links = &mut self.peers.links.all;
        let mut earlier = transaction.overdue.iter().map(|(link, _)| *link);
        let Some(link) = earlier.find(|link| links.get(*link).is_some_and(|link| link.open)) else {
            return Some(transaction);
        };
        transaction.parked = true;
        let parked = self.pending[link].insert(transaction, || links[link].next_hop_by_hop());
        self.overdue
            .extend(parked.overdue.iter().map(|attempt| (*attempt, (link, parked.hop_by_hop))));
        None
    }

    /// The transaction for an answer to an attempt that had timed out. A refusal settles nothing
    /// while another attempt may still succeed.
    #[cold]
    pub(super) fn take_overdue(
        &mut self,
        link: LinkId,
        answer: &Header,
        refused: bool,
    ) -> Option<Box<Transaction>> {
        let attempt = (link, answer.hop_by_hop);
        let (now_on, id) = *self.overdue.get(&attempt)?;
        let pending = self.pending.get_mut(now_on)?;
        let transaction = pending.get_mut(id).filter(|found| found.is_answered_by(answer))?;
        self.overdue.remove(&attempt);
        transaction.overdue.retain(|earlier| *earlier != attempt);
        let is_last_hope = transaction.parked && transaction.overdue.is_empty();
        if refused && !is_last_hope { None } else { pending.take(id) }
    }

    /// Ends a transaction that has been answered.
    #[inline]
    pub(super) fn retire(&mut self, transaction: Box<Transaction>) {
        for attempt in &transaction.overdue {
            self.overdue.remove(attempt);
        }
        self.spares.give(transaction);
    }

    fn alternative(&mut self, transaction: &Transaction) -> Option<Hop> {
        search_again(
            &self.peers,
            &self.pending,
            (&self.consortium, self.key_paths.as_ref()),
            transaction,
            |search| search.choose_again(&mut self.routes),
        )
    }

    #[cold]
    pub(super) fn fail_over_or_refuse(&mut self, transaction: Box<Transaction>, setback: Setback) {
        if let Some(hopeless) = self.retry(transaction, setback) {
            self.give_up(hopeless, setback);
        }
    }

    pub(super) fn resend(&mut self, hop: Hop, mut transaction: Box<Transaction>, setback: Setback) {
        // RFC 6733 section 3: the T flag must not be set once an error answer has come.
        if !matches!(setback, Setback::Refused | Setback::Redirected) {
            patch::add_flags(&mut transaction.request, Flags::RETRANSMITTED);
        }
        if let Some(peer) = self
            .peers
            .all
            .get_mut(transaction.peer)
            .filter(|_| !matches!(setback, Setback::Redirected))
        {
            peer.traffic.failovers += 1;
        }
        transaction.tried.push(transaction.peer);
        transaction.fail_over_at = self.fail_over_at.min(transaction.deadline);
        transaction.parked = false;
        let overdue = transaction.overdue.clone();
        let Some(id) = self.forward(hop, transaction) else { return };
        self.overdue.extend(overdue.into_iter().map(|attempt| (attempt, (hop.link, id))));
    }

    fn give_up(&mut self, transaction: Box<Transaction>, setback: Setback) {
        // One that goes by its URL again is not named, since that is its address.
        let peer = self
            .peers
            .all
            .get(transaction.peer)
            .filter(|peer| !peer.identity.contains("://"))
            .map_or("the peer", |peer| &peer.identity);
        let event = match setback {
            Setback::LinkLost => format!("the link to {peer} was lost"),
            Setback::Silence if transaction.parked => {
                format!("{peer} could not take it, and no other answered in time")
            }
            Setback::Silence => {
                format!("no answer from {peer} within {:?}", self.peers.timers.request)
            }
            Setback::MalformedAnswer(error) => format!("{peer} sent a malformed answer ({error})"),
            Setback::Refused | Setback::Redirected => format!("{peer} refused it"),
        };
        let explain = |search: &Search<'_>| Some(search.explain(&mut self.routes, Some(&event)));
        let refusal = search_again(
            &self.peers,
            &self.pending,
            (&self.consortium, self.key_paths.as_ref()),
            &transaction,
            explain,
        );
        let refusal = refusal.unwrap_or_else(|| Refusal::new(result::UNABLE_TO_DELIVER, event));
        self.fail(transaction, &refusal);
    }

    /// Ends a transaction with an error of our own.
    pub(super) fn fail(&mut self, mut transaction: Box<Transaction>, refusal: &Refusal) {
        let (requester, request) = transaction.owed();
        self.refuse(requester, request, refusal);
        self.retire(transaction);
    }
}

impl Search<'_> {
    fn choose_again(&self, routes: &mut Routes) -> Option<Hop> {
        self.choose_redirected().or_else(|| self.choose(routes))
    }
}

/// The request now carries its sender's Route-Record, which rules the sender out.
pub(super) fn search_again<R>(
    peers: &Peers,
    pending: &SecondaryMap<LinkId, Pending>,
    (consortium, key_paths): (&Consortium, Option<&KeyPaths>),
    transaction: &Transaction,
    then: impl FnOnce(&Search<'_>) -> Option<R>,
) -> Option<R> {
    let envelope = Envelope::of(&transaction.request, usize::MAX).ok()?;
    let tried = [&transaction.tried[..], &[transaction.peer]].concat();
    let destination = envelope.host.and_then(|host| peers.destination(host, envelope.realm));
    let search = Search {
        peers,
        pending,
        consortium,
        key_paths: key_paths.filter(|_| matches!(transaction.requester, Requester::Program(_))),
        envelope: &envelope,
        course: &transaction.course,
        length: transaction.request.len(),
        sender: None,
        sender_owed: 0,
        tried: &tried,
        destination,
        entitled_only: false,
        pinned: transaction.course.pinned || destination.is_some(),
    };
    then(&search)
}
