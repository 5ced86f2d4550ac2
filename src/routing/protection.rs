//! Where end-to-end protection joins the way. A request is taken aside, sent on in another form as
//! often as its protector likes, and answered once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::oneshot;

use super::decision::{Decision, Draft};
use super::envelope::Envelope;
use super::pending::{Course, Requester, Transaction, Waiter, cost, has_room};
use super::requests::Sender;
use super::router::Router;
use super::shaping::{restore_echo, restore_proxy_info};
use crate::diameter::name::Pattern;
use crate::diameter::{Avps, Header, Message, avp, patch, result};
use crate::dictionary::Refusal;
use crate::peer::{Carried, Passing, PeerId};

/// Each costs a signature, so this is a few seconds' work.
const MAX_ASIDE: usize = 8192;

pub(crate) trait Protector: Send {
    /// Whether it takes a request, as that arrives or once rules have edited it.
    fn wants(&self, side: Side, request: &Sighting<'_>) -> Result<Interest, Refusal>;

    /// Must lead to [`Router::finish_passage`].
    fn take(&self, passage: Passage);
}

pub(crate) enum Interest {
    None,
    Takes,
    /// It goes on as it is, but to no other peers than these.
    Confines(Arc<[Pattern]>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Arrival,
    Departure,
}

pub(crate) struct Sighting<'a> {
    pub header: Header,
    pub avps: Avps<'a>,
    pub host: Option<&'a [u8]>,
    pub realm: Option<&'a [u8]>,
    /// `None` for this node.
    pub sender: Option<&'a str>,
    pub is_for_us: bool,
    /// Its Destination-Host is a peer of ours.
    pub is_for_peer: bool,
}

pub(crate) struct Passage {
    pub number: u64,
    pub side: Side,
    pub request: Message,
    pub way: Way,
}

/// How the request would have gone on.
#[derive(Clone)]
pub(crate) struct Way {
    pub deadline: Instant,
    pub failover: Duration,
    /// The name of `peer`.
    pub sender: Option<Arc<str>>,
    peer: Option<PeerId>,
    via: Option<PeerId>,
    course: Course,
}

impl Way {
    /// For a request of the protector's own, to the same realm.
    pub fn for_own(&self) -> Self {
        Self { sender: None, peer: None, ..self.clone() }
    }

    /// The same, by no other peer than this.
    pub fn only_by(&self, peer: Pattern) -> Self {
        let mut way = self.clone();
        way.course.provenance =
            Some(Provenance { confined_to: [peer].into(), evidence: None }.into());
        way
    }
}

/// What is known of a request that has come protected, or must stay in the realm.
pub(crate) struct Provenance {
    /// The peers that may see it.
    pub confined_to: Arc<[Pattern]>,
    /// For an accounting record, what shows to others who has sent it.
    pub evidence: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Fresh,
    Opened,
    /// Or passed over: either way nothing more is done to it.
    Sealed,
}

#[derive(Default)]
pub(super) struct Protection {
    pub protector: Option<Box<dyn Protector>>,
    aside: HashMap<u64, Box<Transaction>>,
    cost: usize,
    last_number: u64,
}

impl Protection {
    pub fn in_hand(&self) -> usize {
        self.aside.len()
    }
}

/// The protector has a copy.
fn cost_aside(transaction: &Transaction) -> usize {
    2 * cost(transaction.request.len())
}

impl Router {
    pub fn protect_with(&mut self, protector: Box<dyn Protector>) {
        self.protection.protector = Some(protector);
    }

    pub(super) fn is_wanted(
        &self,
        side: Side,
        draft: &mut Draft,
        envelope: &Envelope<'_>,
    ) -> Result<bool, Refusal> {
        let protector = self.protection.protector.as_ref();
        let Some(protector) =
            protector.filter(|_| draft.sender.stage == Stage::Fresh && self.dry_run.is_none())
        else {
            return Ok(false);
        };
        let Envelope { header, avps, host, realm, .. } = *envelope;
        let (sender, is_for_us) = (self.name_of(draft.sender), self.is_for_us(envelope));
        let is_for_peer = host.is_some_and(|host| self.peers.destination(host, realm).is_some());
        let interest = protector
            .wants(side, &Sighting { header, avps, host, realm, sender, is_for_us, is_for_peer })?;
        if let Interest::Confines(peers) = &interest {
            draft.course.provenance =
                Some(Provenance { confined_to: peers.clone(), evidence: None }.into());
        }
        Ok(matches!(interest, Interest::Takes))
    }

    /// In place of the edits and the placing, on a node that has a protector.
    #[inline(never)]
    pub(super) fn decide_protected(
        &mut self,
        draft: &mut Draft,
        request: &[u8],
        envelope: &Envelope<'_>,
    ) -> Result<Decision, Refusal> {
        if self.is_wanted(Side::Arrival, draft, envelope)? {
            return Ok(Decision::Aside(Side::Arrival));
        }
        match self.first_edit(envelope).filter(|_| draft.sender.stage != Stage::Sealed) {
            Some(first) => self.decide_on_edited(draft, request, envelope, first),
            None => self.place_edited(draft, envelope, request.len()),
        }
    }

    #[inline(never)]
    pub(super) fn take_aside(
        &mut self,
        side: Side,
        mut requester: Requester,
        draft: &mut Draft,
        original: &[u8],
    ) {
        let Protection { aside, cost: held, .. } = &self.protection;
        if aside.len() >= MAX_ASIDE
            || !has_room(self.peers.limits.pending, *held, original.len(), draft.sender.owed)
        {
            let refusal =
                Refusal::new(result::TOO_BUSY, "too many requests are being signed or verified");
            return self.refuse(&mut requester, original, &refusal);
        }
        let way = Way {
            deadline: draft.deadline,
            failover: self.peers.timers.failover,
            sender: self.name_of(draft.sender).map(Arc::from),
            peer: draft.sender.peer,
            via: self.way_back,
            course: draft.course.clone(),
        };
        let request = Message::from_checked(draft.edited.as_deref().unwrap_or(original).to_vec());
        let transaction = self.begin(requester, draft, original);
        self.tap_own(&transaction, request.as_bytes());
        let Protection { protector, aside, cost: held, last_number } = &mut self.protection;
        (*last_number, *held) = (*last_number + 1, *held + cost_aside(&transaction));
        aside.insert(*last_number, transaction);
        if let Some(protector) = protector {
            protector.take(Passage { number: *last_number, side, request, way });
        }
    }

    /// The plain form of our own request, and of its answer, passes no link.
    fn tap_own(&mut self, transaction: &Transaction, message: &[u8]) {
        if let (Some(tap), Requester::Program(_)) = (self.tap(), &transaction.requester) {
            let name =
                Avps::of_message(&transaction.request).get(avp::DESTINATION_REALM).map(Arc::from);
            let is_sent = Header::of(message).is_request();
            tap.copy(
                Passing {
                    carried: Carried::Decrypted,
                    is_sent,
                    local: None,
                    remote: None,
                    name,
                    link: None,
                    lane: 0,
                },
                message,
            );
        }
    }

    /// Sends a request as it is. One of our own may leave by any agent if it has no route.
    pub fn send_sealed(&mut self, way: Way, request: &[u8], answer: oneshot::Sender<Message>) {
        let realm = Avps::of_message(request).get(avp::DESTINATION_REALM).unwrap_or_default();
        let any_agent = || {
            self.agent_for(realm, Header::of(request).application).filter(|_| way.peer.is_none())
        };
        self.way_back = way.via.or_else(any_agent);
        let course = Course { is_sealed: true, ..way.course.clone() };
        self.resume(Way { course, ..way }, Stage::Sealed, request, Waiter::Task(answer));
        self.way_back = None;
    }

    /// Routes what was inside a protected request.
    pub fn route_opened(
        &mut self,
        way: Way,
        provenance: Provenance,
        request: &[u8],
        answer: oneshot::Sender<Message>,
    ) {
        let course = Course { provenance: Some(provenance.into()), ..Course::default() };
        let link = way.peer.and_then(|peer| self.peers.all.get(peer)?.link()).unwrap_or_default();
        self.peers.tap(link, (Carried::Decrypted, false), request);
        self.resume(Way { course, ..way }, Stage::Opened, request, Waiter::Opener(answer, link));
    }

    fn resume(&mut self, way: Way, stage: Stage, request: &[u8], waiter: Waiter) {
        let mut requester = Requester::Program(waiter);
        let name = match way.peer.map(|peer| self.peers.all.get(peer)) {
            Some(None) => {
                let refusal = Refusal::new(result::UNABLE_TO_DELIVER, "the sender has left");
                return self.refuse(&mut requester, request, &refusal);
            }
            peer => peer.flatten().map(|peer| &peer.identity),
        };
        // A reload may have numbered the members anew.
        let member = name.and_then(|name| self.peers.member_of(name));
        let mut draft = Draft::new(
            Sender { peer: way.peer, member, owed: 0, is_counted: true, stage },
            way.deadline,
        );
        draft.course = Course { source: None, ..way.course };
        self.route_drafted(draft, requester, request);
    }

    /// Takes the plain answer to a departure, or the protected one to an arrival.
    pub fn finish_passage(&mut self, number: u64, mut answer: Vec<u8>) {
        let Some(mut transaction) = self.protection.aside.remove(&number) else { return };
        self.protection.cost -= cost_aside(&transaction);
        restore_echo(&transaction, &mut answer);
        restore_proxy_info(transaction.owed().1, &mut answer);
        patch::hop_by_hop(&mut answer, Header::of(&transaction.request).hop_by_hop);
        self.tap_own(&transaction, &answer);
        let from = Avps::of_message(&answer).get(avp::ORIGIN_HOST).unwrap_or_default().to_owned();
        match transaction.course.apply_to_answer(&mut answer, &from) {
            Err(refusal) => self.fail(transaction, &refusal),
            Ok(()) => {
                let (requester, request) = transaction.owed();
                self.send_answer(requester, request, &answer);
                self.retire(transaction);
            }
        }
    }

    /// The same, with an error of our own.
    pub fn fail_passage(&mut self, number: u64, refusal: &Refusal) {
        if let Some(transaction) = self.protection.aside.remove(&number) {
            self.protection.cost -= cost_aside(&transaction);
            self.fail(transaction, refusal);
        }
    }

    /// A little late, so that the reason why its protected form went unanswered comes first.
    pub(super) fn expire_passages(&mut self) {
        let overdue = |transaction: &Transaction| {
            transaction.deadline + Duration::from_millis(250) <= self.peers.now
        };
        let numbers = self
            .protection
            .aside
            .iter()
            .filter(|(_, transaction)| overdue(transaction))
            .map(|(number, _)| *number);
        for number in numbers.collect::<Vec<_>>() {
            let reason = format!("its protection took more than {:?}", self.peers.timers.request);
            self.fail_passage(number, &Refusal::new(result::TOO_BUSY, reason));
        }
    }
}
