//! The requests that await an answer on one link: RFC 6733 section 5.5.4.

use std::collections::VecDeque;
use std::sync::{Arc, MutexGuard};
use std::time::Instant;

use tokio::sync::oneshot;

use super::pool::Pool;
use super::protection::{Provenance, Stage};
use super::repeats::Transmission;
use super::routes::Proxy;
use crate::diameter::{Header, Message};
use crate::dictionary::Refusal;
use crate::fair_map::{self, Owner};
use crate::peer::{LinkId, MemberId, PeerId};

const MIN_SLOTS: usize = 64;
const MAX_SPARES: usize = 8192;
const SPARE_CAPACITY: usize = 1024;

/// The memory that holding a message of this length is counted as taking.
#[inline]
pub(super) fn cost(length: usize) -> usize {
    length + 256
}

/// Whether a budget of which `held` is spent has room for one more request of a sender.
#[inline]
pub(super) fn has_room(limit: usize, held: usize, length: usize, sender_owed: usize) -> bool {
    fair_map::has_room(limit, held + cost(length), || sender_owed)
}

/// Who is owed the answer.
pub(super) enum Requester {
    /// `cost` has been added to what the link is owed.
    /// `knows_alias` is whether the Session-Id that it sent has since been turned into a real name.
    Link { link: LinkId, hop_by_hop: u32, cost: u32, knows_alias: bool },
    /// Code in this process.
    Program(Waiter),
}

#[derive(Default)]
pub(super) enum Waiter {
    #[default]
    Nobody,
    Task(oneshot::Sender<Message>),
    /// A protector, for a request that has come by this link.
    Opener(oneshot::Sender<Message>, LinkId),
    /// A role on the I/O thread. The cost has been added to what the owner is owed.
    Ticket(u64, Owner, u32),
    /// An STR or ASR that is sent again unless this settles it.
    Repeat(Box<Transmission>),
}

/// A link, and the Hop-by-Hop id that a request has on it.
pub(super) type Attempt = (LinkId, u32);

/// What decides a request's peers, besides the request itself.
#[derive(Clone, Default)]
pub(super) struct Course {
    /// The member whose request it is.
    pub source: Option<MemberId>,
    /// The last whose rules it has passed, and any before that.
    pub proxy: Option<Arc<Proxy>>,
    pub earlier_proxies: Box<[Arc<Proxy>]>,
    /// The proxy's rule that has named peers.
    pub rule: Option<u32>,
    /// Whether it has been redirected to another realm, so that the proxy's peers are not for it.
    pub has_left_route: bool,
    /// Whether it is for a Destination-Host that is our own peer.
    pub pinned: bool,
    pub redirected_to: Box<[PeerId]>,
    /// How many redirects it has followed, in all its forms.
    pub redirects: u8,
    /// Whether its answer is for a protector, after whom the rules on answers apply.
    pub is_sealed: bool,
    /// If a protector has opened it.
    pub provenance: Option<Arc<Provenance>>,
}

impl Course {
    /// The last first, which is the order for the answer.
    pub fn proxies(&self) -> impl Iterator<Item = &Arc<Proxy>> {
        self.proxy.iter().chain(self.earlier_proxies.iter().rev())
    }

    #[inline]
    pub fn apply_to_answer(&self, answer: &mut Vec<u8>, from: &str) -> Result<(), Refusal> {
        let mut rules = self
            .proxies()
            .map(|proxy| &proxy.rules)
            .filter(|rules| rules.concern_answers() && !self.is_sealed);
        rules.try_for_each(|rules| rules.apply(answer, from, |_| {}).map(drop))
    }

    pub fn has_passed(&self, proxy: &Arc<Proxy>) -> bool {
        self.proxies().any(|passed| Arc::ptr_eq(passed, proxy))
    }
    pub fn has_pool(&self) -> bool {
        !self.has_left_route
            && self.proxy.as_ref().is_some_and(|proxy| self.rule.is_some() || proxy.has_peers())
    }

    /// The peers that a proxy has chosen for it, if any.
    pub fn pool(&self) -> Option<MutexGuard<'_, Pool>> {
        self.proxy
            .as_ref()
            .filter(|_| !self.has_left_route)?
            .pool(self.rule.map(|rule| rule as usize))
    }
}

/// A request on its way, over as many attempts as it takes.
pub(super) struct Transaction {
    pub requester: Requester,
    /// With real names and our Route-Record.
    pub request: Vec<u8>,
    /// The same as `peer` is to see it, where that differs; but only kept in a backlog or over a reload.
    pub shaped: Vec<u8>,
    /// As it came, where rules may have changed what its answer must repeat.
    pub original: Option<Box<[u8]>>,
    pub course: Course,
    /// The peer that it has come from. `None` for this process.
    pub sender: Option<PeerId>,
    pub stage: Stage,
    pub hop_by_hop: u32,
    pub peer: PeerId,
    /// The peers before `peer`.
    pub tried: Vec<PeerId>,
    /// Earlier attempts that timed out, and may yet be answered.
    pub overdue: Vec<Attempt>,
    /// Whether `peer` has failed it too, so that only `overdue` can still answer.
    pub parked: bool,

    /// When to look for another peer; never after `deadline`.
    pub fail_over_at: Instant,
    pub deadline: Instant,
}

impl Transaction {
    #[inline]
    pub fn on_the_wire(&self) -> &[u8] {
        if self.shaped.is_empty() { &self.request } else { &self.shaped }
    }

    /// Who is owed the answer, and the request as they know it.
    #[inline]
    pub fn owed(&mut self) -> (&mut Requester, &[u8]) {
        (&mut self.requester, self.original.as_deref().unwrap_or(&self.request))
    }

    #[inline]
    fn cost(&self) -> usize {
        cost(
            self.request.len()
                + self.shaped.len()
                + self.original.as_ref().map_or(0, |original| original.len()),
        )
    }

    /// An Accept must never reach the wrong request, so more than the Hop-by-Hop id must agree.
    #[inline]
    pub fn is_answered_by(&self, answer: &Header) -> bool {
        let request = Header::of(&self.request);
        (request.end_to_end, request.command) == (answer.end_to_end, answer.command)
    }
}

/// Finished transactions, kept so that the next ones need no allocation.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "the boxes are what is reused")]
pub(super) struct Spares(Vec<Box<Transaction>>);

impl Spares {
    /// One that has had no attempt, with an empty `request`.
    #[inline]
    pub fn take(&mut self, now: Instant) -> Box<Transaction> {
        self.0.pop().unwrap_or_else(|| {
            Box::new(Transaction {
                requester: Requester::Program(Waiter::Nobody),
                request: Vec::new(),
                hop_by_hop: 0,
                peer: PeerId::default(),
                tried: Vec::new(),
                overdue: Vec::new(),
                parked: false,
                shaped: Vec::new(),
                original: None,
                course: Course::default(),
                sender: None,
                stage: Stage::Fresh,
                fail_over_at: now,
                deadline: now,
            })
        })
    }

    #[inline]
    pub fn give(&mut self, mut transaction: Box<Transaction>) {
        let is_plain = transaction.tried.is_empty()
            && transaction.course.redirects == 0
            && transaction.request.capacity().max(transaction.shaped.capacity()) <= SPARE_CAPACITY;
        if is_plain && self.0.len() < MAX_SPARES {
            transaction.request.clear();
            transaction.shaped.clear();
            (transaction.original, transaction.course.proxy) = (None, None);

            self.0.push(transaction);
        }
    }
}

/// A ring indexed by the low bits of the Hop-by-Hop id. Ids count up and step over slots that
/// are taken, so a late answer could meet its id again only after four billion requests.
pub(super) struct Pending {
    slots: Vec<Option<Box<Transaction>>>,
    count: usize,
    cost: usize,
    /// Requests not yet copied to the link's send buffer. Holding them here keeps one copy of
    /// each, and lets answers and watchdogs go first.
    pub backlog: VecDeque<u32>,
    /// No transaction is due before this.
    earliest: Option<Instant>,
}

impl Default for Pending {
    fn default() -> Self {
        Self {
            slots: empty_slots(MIN_SLOTS),
            count: 0,
            cost: 0,
            backlog: VecDeque::new(),
            earliest: None,
        }
    }
}

fn empty_slots(count: usize) -> Vec<Option<Box<Transaction>>> {
    std::iter::repeat_with(|| None).take(count).collect()
}

impl Pending {
    pub fn len(&self) -> usize {
        self.count
    }

    /// In bytes.
    pub fn cost(&self) -> usize {
        self.cost
    }

    #[inline]
    fn index(&self, hop_by_hop: u32) -> usize {
        hop_by_hop as usize & (self.slots.len() - 1)
    }

    /// Files the transaction under the first id from `next_id` whose slot is free.
    #[inline]
    pub fn insert(
        &mut self,
        mut transaction: Box<Transaction>,
        mut next_id: impl FnMut() -> u32,
    ) -> &Transaction {
        if self.count * 2 >= self.slots.len() {
            self.grow();
        }
        self.count += 1;
        self.cost += transaction.cost();
        if self.earliest.is_none_or(|earliest| transaction.fail_over_at < earliest) {
            self.earliest = Some(transaction.fail_over_at);
        }
        loop {
            transaction.hop_by_hop = next_id();
            let index = self.index(transaction.hop_by_hop);
            if self.slots[index].is_none() {
                return self.slots[index].insert(transaction);
            }
        }
    }

    /// Ids that differ in their low bits still differ with one bit more.
    #[cold]
    fn grow(&mut self) {
        let larger = empty_slots(self.slots.len() * 2);
        for transaction in std::mem::replace(&mut self.slots, larger).into_iter().flatten() {
            let index = self.index(transaction.hop_by_hop);
            self.slots[index] = Some(transaction);
        }
    }

    #[inline]
    pub fn get(&self, hop_by_hop: u32) -> Option<&Transaction> {
        self.slots[self.index(hop_by_hop)].as_deref().filter(|found| found.hop_by_hop == hop_by_hop)
    }

    pub fn revise(&mut self, mut change: impl FnMut(&mut Transaction)) {
        self.cost = 0;
        for transaction in self.slots.iter_mut().flatten() {
            change(transaction);
            self.cost += transaction.cost();
        }
    }

    pub fn get_mut(&mut self, hop_by_hop: u32) -> Option<&mut Transaction> {
        let index = self.index(hop_by_hop);
        self.slots[index].as_deref_mut().filter(|found| found.hop_by_hop == hop_by_hop)
    }

    /// Removes the request with this id, if `answer` is for it.
    #[inline(always)]
    pub fn take_answered(&mut self, hop_by_hop: u32, answer: &Header) -> Option<Box<Transaction>> {
        self.get(hop_by_hop).filter(|found| found.is_answered_by(answer))?;
        self.take(hop_by_hop)
    }

    #[inline]
    pub fn take(&mut self, hop_by_hop: u32) -> Option<Box<Transaction>> {
        let index = self.index(hop_by_hop);
        let transaction = self.slots[index].take_if(|found| found.hop_by_hop == hop_by_hop)?;
        self.count -= 1;
        self.cost -= transaction.cost();
        Some(transaction)
    }

    /// The ids of those due by `now`, or of all, oldest first. Any that the caller leaves in
    /// place come due again at `again`.
    pub fn due(&mut self, now: Option<Instant>, again: Instant) -> Vec<u32> {
        if now.is_some_and(|now| self.earliest.is_none_or(|earliest| now < earliest)) {
            return Vec::new();
        }
        let mut due = Vec::new();
        for transaction in self.slots.iter_mut().flatten() {
            if now.is_none_or(|now| transaction.fail_over_at <= now) {
                transaction.fail_over_at = again.min(transaction.deadline);
                due.push((transaction.deadline, transaction.hop_by_hop));
            }
        }
        self.earliest = self.slots.iter().flatten().map(|left| left.fail_over_at).min();
        due.sort_unstable();
        due.into_iter().map(|(_, hop_by_hop)| hop_by_hop).collect()
    }

    /// Forgets what has left the backlog by another way, and gives back the room of a burst.
    pub fn tidy(&mut self) {
        if self.count == 0 && self.slots.len() > MIN_SLOTS {
            *self = Self::default();
        } else if self.backlog.len() > self.count {
            let mut backlog = std::mem::take(&mut self.backlog);
            backlog.retain(|id| self.get(*id).is_some());
            self.backlog = backlog;
        }
    }
}
