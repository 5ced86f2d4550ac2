//! Requests that this process originates. They are routed like any other.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::decision::Draft;
use super::pending::{Requester, Waiter, cost};
use super::relayed::radius_client_of;
use super::repeats::RepeatCount;
use super::requests::Sender;
use super::router::Router;
use crate::diameter::{Avps, Header, Message, MessageBuilder, avp, result};
use crate::dictionary::Refusal;
use crate::peer::{PeerId, is_link_command};

/// A request that a role on another thread has made.
pub(crate) struct Errand {
    pub request: MessageBuilder,
    /// The peer to try before the route.
    pub via: Option<String>,
    /// In place of `timers.request`, if it is shorter.
    pub patience: Option<Duration>,
    /// For an STR or ASR that is to be repeated until it is answered, where it is counted meanwhile.
    /// The role still gets the first outcome.
    pub repeat: Option<RepeatCount>,
}

impl From<MessageBuilder> for Errand {
    fn from(request: MessageBuilder) -> Self {
        Self { request, via: None, patience: None, repeat: None }
    }
}

/// Routes it, and hands on its answer, or `None` if its patience has run out.
pub(crate) type Originate =
    Arc<dyn Fn(Errand, Box<dyn FnOnce(Option<Message>) + Send>) + Send + Sync>;

impl Router {
    /// `answer` gets exactly one message.
    pub fn originate(&mut self, request: &Message, answer: oneshot::Sender<Message>) {
        self.route_own(Waiter::Task(answer), request.as_bytes());
    }

    /// For a role on the I/O thread. [`next_own_answer`](Self::next_own_answer) gives exactly one
    /// answer with this ticket. The role logs its own failures, and tells its own duplicates.
    pub fn originate_with_ticket(&mut self, request: &[u8], ticket: u64) {
        let (client, cost) = (radius_client_of(Avps::of_message(request)), cost(request.len()));
        self.owed_to_clients.add(client, cost);
        self.route_own(Waiter::Ticket(ticket, client, cost as u32), request);
    }

    pub fn next_own_answer(&mut self) -> Option<(u64, Vec<u8>)> {
        self.own_answers.pop_front()
    }

    /// The same as [`originate`](Self::originate), by way of the agent `via` if one is named.
    pub fn originate_via(
        &mut self,
        request: &[u8],
        via: Option<&str>,
        answer: oneshot::Sender<Message>,
    ) {
        self.route_own_via(via, Waiter::Task(answer), request);
    }

    pub(super) fn route_own_via(&mut self, via: Option<&str>, waiter: Waiter, request: &[u8]) {
        if via.is_none() {
            return self.route_own(waiter, request);
        }
        let realm = Avps::of_message(request).get(avp::DESTINATION_REALM).unwrap_or_default();
        let application = Header::of(request).application;
        self.by_way_of(via, (realm, application), |router| router.route_own(waiter, request));
    }

    pub(super) fn route_own(&mut self, waiter: Waiter, request: &[u8]) {
        let (header, mut requester) = (Header::of(request), Requester::Program(waiter));
        if !header.is_request() || is_link_command(header.command) {
            let reason = "only an application's request can be routed";
            let refusal = Refusal::new(result::COMMAND_UNSUPPORTED, reason);
            return self.refuse(&mut requester, request, &refusal);
        }
        self.repeats.note_sent(request, self.deadline);
        let sender = Sender { owed: self.owed_besides(&requester), ..Sender::default() };
        self.route_drafted(Draft::new(sender, self.deadline), requester, request);
    }

    /// The cost of the other requests in hand that have come by the same link, or from the same
    /// RADIUS client of ours.
    pub(super) fn owed_besides(&self, requester: &Requester) -> usize {
        let (owed, cost) = match *requester {
            Requester::Link { link, cost, .. } => {
                (self.peers.links.all.get(link).map_or(0, |link| link.owed), cost)
            }
            Requester::Program(Waiter::Ticket(_, client, cost)) => {
                (self.owed_to_clients.of(client), cost)
            }
            Requester::Program(_) => (0, 0),
        };
        owed.saturating_sub(cost as usize)
    }

    /// Has a server's request to a session's client leave by the agent that brought the session.
    /// If that is not open and no route leads to `realm`, any agent is tried.
    pub fn by_way_of(
        &mut self,
        agent: Option<&str>,
        (realm, application): (&str, u32),
        send: impl FnOnce(&mut Self),
    ) {
        let named = agent.and_then(|name| self.peers.find(name.as_bytes()));
        self.way_back = named
            .filter(|id| self.peers.all[*id].usable_link().is_some())
            .or_else(|| self.agent_for(realm, application));
        send(self);
        self.way_back = None;
    }

    /// Any that is open, if no route leads there.
    pub(super) fn agent_for(&self, realm: &str, application: u32) -> Option<PeerId> {
        let mut agents = self.peers.all.iter().filter(|(_, peer)| {
            peer.usable_link().is_some() && peer.remote.is_relay && !peer.is_stranger
        });
        if self.has_route(realm, application) { None } else { agents.next().map(|(id, _)| id) }
    }

    /// How long a request waits for any answer.
    pub fn request_time(&self) -> Duration {
        self.peers.timers.request
    }

    pub fn has_route(&self, realm: &str, application: u32) -> bool {
        self.routes.find(realm.as_bytes(), application).is_some()
    }

    /// Whether it has a route besides the default one.
    pub fn has_own_route(&self, realm: &str, application: u32) -> bool {
        let label = self.routes.label(realm.as_bytes(), application);
        label.is_some_and(|label| !label.starts_with("* "))
    }
}
