//! Where end-to-end protection joins the way. A request is taken aside, sent on in another form as
//! often as its protector likes, and answered once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::oneshot;

use super::decision::{Decision, Draft};
use super::envelope::{Envelope, is_in_realm};
use super::pending::{Course, Requester, Transaction, Waiter, cost, has_room};
use super::requests::Sender;
use super::router::Router;
use super::sender::VerifiedSender;
use super::shaping::{restore_echo, restore_proxy_info};
use crate::diameter::name::Pattern;
use crate::diameter::{Avps, Header, Message, avp, edit, patch, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::fair_map;
use crate::peer::{Carried, Passing, PeerId};

/// Each costs a signature, so this is a few seconds' work.
const MAX_ASIDE: usize = 8192;

pub(crate) trait Protector: Send {
    /// Whether it takes a request, as that arrives or as it is about to leave. A request is shown
    /// again whenever a redirect changes where it goes.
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
    /// That peer's realm, if it is a server to which the Destination-Realm's routes do not lead.
    pub realm_of_peer: Option<&'a str>,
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
        let course = Course { redirects: 0, ..self.course.clone() };
        Self { sender: None, peer: None, course, ..self.clone() }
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

impl Transaction {
    /// Whether our protector has signed it, or has opened it.
    pub fn is_protected(&self) -> bool {
        match self.stage {
            Stage::Fresh => false,
            Stage::Opened => true,
            // The protector may have sent it on as it was, since its realm needed nothing.
            Stage::Sealed => {
                Avps::of_message(&self.request).first(avp::CMS_SIGNED_DATA.id()).is_some()
            }
        }
    }
}

pub(super) fn sender_has_left() -> Refusal {
    Refusal::new(result::UNABLE_TO_DELIVER, "the sender has left")
}

/// The protector has a copy.
fn cost_aside(transaction: &Transaction) -> usize {
    2 * cost(transaction.request.len())
}

impl Router {
    pub fn protect_with(&mut self, protector: Box<dyn Protector>) {
        self.protection.protector = Some(protector);
    }

    pub(super) fn asks_protector(&self, draft: &Draft) -> bool {
        self.protection.protector.is_some()
            && draft.sender.stage == Stage::Fresh
            && self.dry_run.is_none()
    }

    fn interest_in(
        &self,
        side: Side,
        sender: Sender,
        envelope: &Envelope<'_>,
    ) -> Result<Interest, Refusal> {
        let Some(protector) = &self.protection.protector else { return Ok(Interest::None) };
        let Envelope { header, avps, host, realm, .. } = *envelope;
        let peer = host.and_then(|host| self.peers.destination(host, realm));
        let realm_of_peer = peer.map(|peer| &self.peers.all[peer]).and_then(|peer| {
            let realm = realm.and_then(|realm| str::from_utf8(realm).ok()).unwrap_or_default();
            let is_on_route = self.routes.lead_through(realm, &peer.identity, true);
            (!peer.remote.is_relay && !is_on_route).then_some(&*peer.remote.realm)
        });
        let request = Sighting {
            header,
            avps,
            host,
            realm,
            sender: self.name_of(sender),
            is_for_us: self.is_for_us(envelope),
            is_for_peer: peer.is_some(),
            realm_of_peer,
        };
        protector.wants(side, &request)
    }

    /// Shows the protector a request that rules have edited. `None` if it is to be placed.
    pub(super) fn decide_departure(
        &self,
        draft: &mut Draft,
        envelope: &Envelope<'_>,
        request: &[u8],
    ) -> Result<Option<Decision>, Refusal> {
        let mut envelope = envelope.clone();
        envelope.avps = Avps::of_message(request);
        if let Some(realm) = self.realm_after_move(draft, &envelope, request) {
            let mut moved = envelope.clone();
            moved.realm = Some(realm.as_bytes());
            if let Interest::Takes = self.interest_in(Side::Departure, draft.sender, &moved)? {
                draft.course.has_left_route = true;
                return Ok(Some(Decision::Aside(Side::Departure, Some(realm.into()))));
            }
        }
        Ok(match self.interest_in(Side::Departure, draft.sender, &envelope)? {
            Interest::Takes => Some(Decision::Aside(Side::Departure, None)),
            Interest::Confines(confined_to) => {
                draft.course.provenance = Some(Provenance { confined_to, evidence: None }.into());
                None
            }
            Interest::None => None,
        })
    }

    /// The realm to which a redirect has led this session, if the request names a host of it.
    fn realm_after_move(
        &self,
        draft: &Draft,
        envelope: &Envelope<'_>,
        request: &[u8],
    ) -> Option<&str> {
        let host = envelope.host.filter(|_| !self.redirects.is_empty())?;
        let credentials = self.credentials_of(draft, request);
        let sender = VerifiedSender::new(&credentials, envelope.avps).table_key();
        let peer = self.peers.find(host).map(|peer| &self.peers.all[peer]);
        self.redirects.moves_of(sender, request).into_iter().find(|realm| {
            is_in_realm(host, realm)
                || peer.is_some_and(|peer| peer.remote.realm.eq_ignore_ascii_case(realm))
        })
    }

    /// Whether the protector takes a request that a redirect has pointed at another realm, or at
    /// `host`. The error refuses it that destination.
    pub(super) fn needs_protection(
        &self,
        transaction: &Transaction,
        host: Option<PeerId>,
    ) -> Result<bool, Refusal> {
        if self.protection.protector.is_none() || transaction.is_protected() {
            return Ok(false);
        }
        let (draft, request) = self.as_received(transaction).ok_or_else(sender_has_left)?;
        let mut envelope = Envelope::of(request, usize::MAX)
            .map_err(|error| Dictionary::builtin().malformed(error))?;
        envelope.host = host.map(|peer| self.peers.all[peer].identity.as_bytes()).or(envelope.host);
        Ok(matches!(self.interest_in(Side::Departure, draft.sender, &envelope)?, Interest::Takes))
    }

    /// In place of the edits and the placing, on a node that has a protector.
    #[inline(never)]
    pub(super) fn decide_protected(
        &mut self,
        draft: &mut Draft,
        request: &[u8],
        envelope: &Envelope<'_>,
    ) -> Result<Decision, Refusal> {
        if self.asks_protector(draft)
            && let Interest::Takes = self.interest_in(Side::Arrival, draft.sender, envelope)?
        {
            return Ok(Decision::Aside(Side::Arrival, None));
        }
        match self.first_edit(envelope).filter(|_| draft.sender.stage != Stage::Sealed) {
            Some(first) => self.decide_on_edited(draft, request, envelope, first),
            None => self.place_edited(draft, envelope, request),
        }
    }

    #[inline(never)]
    pub(super) fn take_aside(
        &mut self,
        side: Side,
        moved_to: Option<Box<str>>,
        requester: Requester,
        draft: &mut Draft,
        original: &[u8],
    ) {
        let mut request = draft.edited.as_deref().unwrap_or(original).to_vec();
        if let Some(realm) = moved_to {
            edit::set(&mut request, &[avp::DESTINATION_REALM.into()], realm.as_bytes());
        }
        let way = self.way_of(draft);
        let transaction = self.begin(requester, draft, original);
        self.hand_to_protector(side, transaction, request, way);
    }

    /// For a request of which [`needs_protection`](Self::needs_protection) has said so.
    #[cold]
    pub(super) fn take_aside_redirected(&mut self, transaction: Box<Transaction>) {
        let Some((draft, request)) = self.as_received(&transaction) else {
            return self.fail(transaction, &sender_has_left());
        };
        let mut request = request.to_vec();
        patch::length(&mut request);
        let way = Way { via: None, ..self.way_of(&draft) };
        self.hand_to_protector(Side::Departure, transaction, request, way);
    }

    fn way_of(&self, draft: &Draft) -> Way {
        Way {
            deadline: draft.deadline,
            failover: self.peers.timers.failover,
            sender: self.name_of(draft.sender).map(Arc::from),
            peer: draft.sender.peer,
            via: self.way_back,
            course: draft.course.clone(),
        }
    }

    fn hand_to_protector(
        &mut self,
        side: Side,
        transaction: Box<Transaction>,
        request: Vec<u8>,
        way: Way,
    ) {
        let owed = self.owed_besides(&transaction.requester);
        let Protection { aside, cost: held, .. } = &self.protection;
        if !fair_map::has_room(MAX_ASIDE, aside.len() + 1, || owed / cost(request.len()))
            || !has_room(self.peers.limits.pending, *held, request.len(), owed)
        {
            let reason = "too many requests are being signed or verified";
            return self.fail(transaction, &Refusal::new(result::TOO_BUSY, reason));
        }
        let request = Message::from_checked(request);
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
            Some(None) => return self.refuse(&mut requester, request, &sender_has_left()),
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
            Err(refusal) => {
                self.end_session(None, &transaction, &answer);
                self.fail(transaction, &refusal);
            }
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
