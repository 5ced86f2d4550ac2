//! EAP-TLS: RFC 5216 and RFC 9190.

use super::link::{Link, Progress};
use crate::eap::method::{Event, Method, Step, Turn};
use crate::eap::{Denial, Finding, Kind, Proven, Question};

pub(in crate::eap) struct Tls {
    claimed: String,
    link: Link,
    admitted: Option<String>,
}

impl Tls {
    pub fn new(claimed: String) -> Self {
        Self { claimed, link: Link::new(Kind::Tls), admitted: None }
    }
}

impl Method for Tls {
    fn denial(&self) -> Option<&Denial> {
        self.link.denial()
    }

    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        match event {
            Event::Start => self.link.start(turn),
            Event::Response(packet) => match (self.link.receive(packet, turn), &self.admitted) {
                (Progress::Step(step), _) => step,
                // We ask first, since nothing but Success may follow our last message.
                (Progress::Opened, _) => {
                    let path = self.link.peer_path();
                    let names = path.and_then(|path| path.user_names(&turn.offer.server_name).ok());
                    let claimed = self.claimed.clone();
                    Step::Ask(Question::Certificate { names: names.unwrap_or_default(), claimed })
                }
                (Progress::Data(data), Some(name)) if data.is_empty() => {
                    let proven = |keys| Proven::new(name.clone(), Kind::Tls, Some(keys)).into();
                    self.link.keys().map(proven).map_or_else(Step::Failure, Step::Success)
                }
                (Progress::Data(_), _) => Step::fail("the peer sent data after the handshake"),
            },
            Event::Found(Finding::Admitted { name, .. }) => {
                self.admitted = Some(name);
                // The protected success indication of RFC 9190 section 2.5.
                self.link.send(if self.link.is_tls13() { &[0] } else { &[] }, turn)
            }
            Event::Found(other) => Step::Failure(other.into_denial()),
        }
    }
}
