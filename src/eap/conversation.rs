//! One login from its first packet to Success or Failure, with its repeats and its bounds:
//! RFC 3748 section 4 and RFC 4072 section 2.4.

use std::sync::Arc;

use aws_lc_rs::digest;

use super::method::{Event, Step, Turn};
use super::negotiation::Negotiation;
use super::packet::{self, IDENTITY, Response};
use super::{Denial, Finding, Kind, Offer, Proven, Question};
use crate::random;

const MAX_ROUNDS: u16 = 500;
const MAX_RECEIVED: usize = 128 << 10;
/// As RFC 4072 section 2.4 recommends.
const MAX_STRAYS: u8 = 5;
const MIN_MTU: usize = 60;

pub(crate) struct Conversation {
    offer: Arc<Offer>,
    negotiation: Negotiation,
    is_identified: bool,
    /// With a digest of the peer's latest packet, by which its repeat is known.
    latest: Option<(Digest, Reply)>,
    /// Of the latest response.
    id: u8,
    mtu: usize,
    rounds: u16,
    strays: u8,
    received: usize,
}

type Digest = [u8; 16];

#[derive(Clone)]
pub(crate) enum Reply {
    Request(Vec<u8>),
    /// The last request, since what came was no response to it.
    Reissue {
        request: Vec<u8>,
        reason: String,
    },
    /// [`Conversation::learn`] takes the answer. Until then, a repeat asks again.
    Ask(Question),
    Success {
        packet: [u8; 4],
        proven: Box<Proven>,
    },
    Failure(Denial),
}

impl Conversation {
    pub fn new(offer: Arc<Offer>) -> Self {
        Self {
            offer,
            negotiation: Negotiation::outer(),
            is_identified: false,
            latest: None,
            id: random::bytes::<1>()[0],
            mtu: MIN_MTU,
            rounds: 0,
            strays: 0,
            received: 0,
        }
    }

    /// Whether a conversation can begin with this: EAP-Start, which is empty, or an identity.
    pub fn check_opening(payload: &[u8]) -> Result<bool, String> {
        Ok(payload.is_empty() || Response::parse(payload)?.kind() == IDENTITY)
    }

    /// Whether the peer has given this conversation up and is beginning another.
    pub fn is_restarted_by(&self, payload: &[u8]) -> bool {
        Self::check_opening(payload) == Ok(true)
            && self.is_identified
            && self.latest.as_ref().is_some_and(|(latest, _)| *latest != Self::digest_of(payload))
    }

    pub fn digest_of(payload: &[u8]) -> Digest {
        let packet = Response::parse(payload).map_or(payload, Response::bytes);
        digest::digest(&digest::SHA256, packet).as_ref().first_chunk().copied().unwrap_or_default()
    }

    pub fn method(&self) -> Option<Kind> {
        self.negotiation.method()
    }

    /// Why it will fail, once that is decided.
    pub fn denial(&self) -> Option<&Denial> {
        self.negotiation.denial()
    }

    /// In bytes. What it holds grows with this.
    pub fn received(&self) -> usize {
        self.received
    }

    /// `mtu` is the most that the next request may have.
    pub fn receive(&mut self, payload: &[u8], mtu: usize) -> Reply {
        let digest = Self::digest_of(payload);
        self.rounds += 1;
        match &self.latest {
            _ if self.rounds > MAX_ROUNDS => {
                return self.end(payload, format!("it took more than {MAX_ROUNDS} rounds"));
            }
            Some((latest, reply)) if *latest == digest => return reply.clone(),
            None | Some((_, Reply::Request(_))) => {}
            Some(_) => return self.end(payload, "a response came where none was due".to_owned()),
        }
        (self.mtu, self.received) = (mtu.max(MIN_MTU), self.received + payload.len());
        let event = match Response::parse(payload) {
            _ if self.received > MAX_RECEIVED => {
                return self.end(payload, format!("the peer sent more than {MAX_RECEIVED} bytes"));
            }
            _ if payload.is_empty() && self.latest.is_none() => Event::Start,
            Ok(response) => Event::Response(response),
            Err(problem) => return self.end(payload, problem),
        };
        let id = payload.get(1).copied().unwrap_or(self.id);
        let reply = self.step(event, id);
        if !matches!(reply, Reply::Reissue { .. }) {
            self.is_identified |= !payload.is_empty();
            (self.id, self.latest) = (id, Some((digest, reply.clone())));
        }
        reply
    }

    pub fn learn(&mut self, finding: Finding) -> Reply {
        let reply = self.step(Event::Found(finding), self.id);
        self.latest.iter_mut().for_each(|(_, latest)| *latest = reply.clone());
        reply
    }

    fn step(&mut self, event: Event<'_>, id: u8) -> Reply {
        let turn = Turn { offer: &self.offer, id: id.wrapping_add(1), mtu: self.mtu };

        match self.negotiation.step(event, &turn) {
            Step::Request(request) => Reply::Request(request),
            Step::Ask(question) => Reply::Ask(question),
            Step::Success(proven) => Reply::Success { packet: packet::success(id), proven },
            Step::Failure(denial) => Reply::Failure(denial),
            Step::Stray(reason) => match &self.latest {
                Some((_, Reply::Request(request))) if self.strays < MAX_STRAYS => {
                    self.strays += 1;
                    Reply::Reissue { request: request.clone(), reason }
                }
                _ => Reply::Failure(reason.into()),
            },
        }
    }

    fn end(&mut self, payload: &[u8], reason: String) -> Reply {
        let reply = Reply::Failure(reason.into());
        (self.rounds, self.latest) = (0, Some((Self::digest_of(payload), reply.clone())));
        reply
    }
}
