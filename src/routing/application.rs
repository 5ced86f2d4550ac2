//! The interface through which an application serves requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use super::pending::cost;
use super::protection::Provenance;
use super::sender::{Credentials, VerifiedSender};
use crate::diameter::{Message, MessageBuilder, result};
use crate::dictionary::{Dictionary, Origin, Refusal};
use crate::peer::ApplicationId;

/// Serves the requests of one or more Diameter applications for the node's own realm.
pub trait Application: Send + 'static {
    /// What it serves, and what the node advertises for it.
    fn ids(&self) -> Vec<ApplicationId>;

    /// Takes a request that has passed its grammar and is not a duplicate.
    ///
    /// This runs on the node's I/O thread and must not block. For anything slow, move the
    /// request to another thread or task and answer it from there. The node bounds how many
    /// requests are unanswered, so a queue of them needs no bound of its own.
    fn handle(&mut self, request: Request);

    /// Is called when no more requests are at hand. One that passes them to another thread can
    /// gather them until then, and wake that thread once.
    fn flush(&mut self) {}
}

/// An application's answer, on its way to the I/O thread.
pub(crate) struct Reply {
    pub(super) fingerprint: u128,
    pub(super) answer: Vec<u8>,
    /// Goes along where it can, since the thread that made it frees it most cheaply.
    _request: Option<Request>,
}

/// What every [`Request`] needs in order to be answered.
pub(crate) struct ReplySink {
    pub origin: Origin,
    pub dictionary: Arc<Dictionary>,
    pub send: Box<dyn Fn(Vec<Reply>) + Send + Sync>,
    /// The cost of the requests that applications hold, even past their deadline.
    pub held: AtomicUsize,
}

/// A request that is owed one answer. Dropping it answers 5012.
pub struct Request {
    pub(super) message: Message,
    pub(super) credentials: Credentials,
    pub(super) provenance: Option<Arc<Provenance>>,
    /// Taken by the answer.
    pub(super) fingerprint: Option<u128>,
    pub(super) sink: Arc<ReplySink>,
    pub(super) deadline: Instant,
}

impl Request {
    /// The request itself.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// The peer that it came from, which may be an agent. `None` if this node made it.
    pub fn peer(&self) -> Option<&str> {
        self.credentials.peer.as_deref()
    }

    /// Who has sent it, and how much of that is proved.
    pub(crate) fn sender(&self) -> VerifiedSender<'_> {
        VerifiedSender::new(&self.credentials, self.message.avps())
    }

    /// If it has come protected from end to end, as its answer will go back.
    pub(crate) fn provenance(&self) -> Option<&Provenance> {
        self.provenance.as_deref()
    }

    /// Whether the node has given up on it, and told its sender so.
    pub(crate) fn is_overdue(&self, now: Instant) -> bool {
        self.deadline <= now
    }

    /// Starts the answer with Session-Id, Result-Code, Origin-Host, Origin-Realm, and the AVPs
    /// that its grammar requires and the request has too. The node adds Proxy-Info.
    pub fn answer(&self, result_code: u32) -> MessageBuilder {
        self.sink.dictionary.answer(self.message.as_bytes(), &self.sink.origin, result_code)
    }

    /// Sends the answer.
    pub fn reply(mut self, answer: MessageBuilder) {
        self.send(answer);
    }

    /// Sends the answers to many requests of one node, and wakes its I/O thread once.
    pub(crate) fn reply_to_all(answers: impl Iterator<Item = (Self, MessageBuilder)>) {
        let mut answers = answers.peekable();
        let Some(sink) = answers.peek().map(|(request, _)| request.sink.clone()) else { return };
        let reply = |(mut request, answer): (Self, MessageBuilder)| {
            let fingerprint = request.fingerprint.take()?;
            Some(Reply { fingerprint, answer: answer.into_bytes(), _request: Some(request) })
        };
        (sink.send)(answers.filter_map(reply).collect());
    }

    /// The whole answer for a refusal.
    pub(crate) fn refusal(&self, refusal: &Refusal) -> MessageBuilder {
        let mut answer = self.answer(refusal.code);
        refusal.write(&mut answer);
        answer
    }

    /// Sends an answer that has only this Result-Code and Error-Message to add.
    pub fn reject(self, result_code: u32, reason: &str) {
        self.refuse(&Refusal::new(result_code, reason));
    }

    pub(crate) fn refuse(mut self, refusal: &Refusal) {
        self.send_refusal(refusal);
    }

    fn send_refusal(&mut self, refusal: &Refusal) {
        self.send(self.refusal(refusal));
    }

    fn send(&mut self, answer: MessageBuilder) {
        if let Some(fingerprint) = self.fingerprint.take() {
            (self.sink.send)(vec![Reply {
                fingerprint,
                answer: answer.into_bytes(),
                _request: None,
            }]);
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.sink.held.fetch_sub(cost(self.message.as_bytes().len()), Ordering::Relaxed);
        if self.fingerprint.is_some() {
            self.send_refusal(&Refusal::new(
                result::UNABLE_TO_COMPLY,
                "the application gave no answer",
            ));
        }
    }
}
