//! Identity, Notification, Nak and then one method: RFC 3748 sections 2.1 and 5.1 to 5.3. It runs
//! outside a tunnel and again inside one.

use super::method::{Event, Method, Step, Turn};
use super::packet::{self, IDENTITY, NAK, NOTIFICATION, Response};
use super::{Denial, Kind, Offer, aka};

pub(super) struct Negotiation {
    is_inner: bool,
    identity: String,
    /// The methods not yet proposed, the best first.
    untried: Vec<Kind>,
    stage: Stage,
    /// The Identifier and Type of the last request.
    outstanding: Option<(u8, u8)>,
}

enum Stage {
    Identifying,
    Greeting,
    Running { kind: Kind, method: Box<dyn Method>, is_proposed: bool, is_accepted: bool },
    Explaining(Denial),
}

impl Negotiation {
    pub fn outer() -> Self {
        let (identity, untried) = Default::default();
        Self { is_inner: false, identity, untried, stage: Stage::Identifying, outstanding: None }
    }

    pub fn inner() -> Self {
        Self { is_inner: true, ..Self::outer() }
    }

    pub fn method(&self) -> Option<Kind> {
        if let Stage::Running { kind, .. } = self.stage { Some(kind) } else { None }
    }

    pub fn denial(&self) -> Option<&Denial> {
        match &self.stage {
            Stage::Running { method, .. } => method.denial(),
            _ => None,
        }
    }

    pub fn outstanding_id(&self) -> Option<u8> {
        self.outstanding.map(|(id, _)| id)
    }

    /// With no `Start`, the peer's identity comes first.
    pub fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        let mut step = match event {
            Event::Start => Step::Request(packet::request(turn.id, IDENTITY, &[])),
            Event::Response(response) => self.receive(response, turn),
            Event::Found(_) => self.run(event, turn),
        };
        match &mut step {
            Step::Request(request) => self.outstanding = Some((request[1], request[4])),
            Step::Failure(denial) if self.is_inner && !self.identity.is_empty() => {
                denial.user.get_or_insert_with(|| self.identity.clone());
            }
            _ => {}
        }
        step
    }

    fn receive(&mut self, response: Response<'_>, turn: &Turn<'_>) -> Step {
        let (id, kind) = self.outstanding.unwrap_or((response.id(), IDENTITY));
        if response.id() != id {
            return Step::Stray(format!("a Response has Identifier {}, not {id}", response.id()));
        }
        match &mut self.stage {
            Stage::Running { is_accepted: false, .. } if response.kind() == NAK => {
                self.untried.retain(|kind| response.data().contains(&(*kind as u8)));
                self.propose(turn, &|| no_common_method(response.data()))
            }
            _ if response.kind() != kind => {
                Step::Stray(format!("a Response has Type {}, not {kind}", response.kind()))
            }
            Stage::Identifying => self.identify(response.data(), turn),
            Stage::Greeting => self.propose(turn, &|| NO_METHOD.into()),
            Stage::Running { is_accepted, .. } => {
                *is_accepted = true;
                self.run(Event::Response(response), turn)
            }
            Stage::Explaining(denial) => Step::Failure(denial.clone()),
        }
    }

    fn identify(&mut self, identity: &[u8], turn: &Turn<'_>) -> Step {
        match packet::identity(identity) {
            Ok(identity) => self.identity = identity.to_owned(),
            Err(problem) => return Step::fail(problem),
        }
        self.untried = self.candidates(turn.offer);
        match turn.offer.notice.as_ref().filter(|_| !self.is_inner) {
            Some(notice) => self.notify(Stage::Greeting, notice, turn),
            None => self.propose(turn, &|| NO_METHOD.into()),
        }
    }

    fn candidates(&self, offer: &Offer) -> Vec<Kind> {
        if self.is_inner {
            return offer.inner.iter().filter_map(|inner| inner.as_method()).collect();
        }
        let mut methods = offer.methods.clone();
        // Between the two, ours is the order: a peer that has both takes another for bidding down.
        match aka::method_hinted_by(&self.identity) {
            Some(Kind::AkaPrime) => methods.sort_by_key(|kind| *kind != Kind::AkaPrime),
            Some(_) => methods.sort_by_key(|kind| !kind.uses_sim()),
            None => {}
        }
        methods
    }

    fn propose(&mut self, turn: &Turn<'_>, if_none: &dyn Fn() -> Denial) -> Step {
        if self.untried.is_empty() {
            return Step::Failure(if_none());
        }
        let kind = self.untried.remove(0);
        let method = kind.begin(&self.identity);
        self.stage = Stage::Running { kind, method, is_proposed: false, is_accepted: false };
        self.run(Event::Start, turn)
    }

    fn run(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        let Stage::Running { kind, method, is_proposed, .. } = &mut self.stage else {
            return Step::fail("no method is running");
        };
        // The others tell the user in their own way, or keep the outer layer out of it.
        let can_explain = !self.is_inner && matches!(kind, Kind::Md5 | Kind::Gtc | Kind::Otp);
        match method.step(event, turn) {
            // It does not suit this user, and the peer has seen nothing of it.
            Step::Failure(denial) if !*is_proposed => self.propose(turn, &|| denial.clone()),
            Step::Failure(denial) => match denial.told.clone().filter(|_| can_explain) {
                Some(told) => self.notify(Stage::Explaining(denial), &told.text, turn),
                None => Step::Failure(denial),
            },
            step => {
                *is_proposed |= matches!(step, Step::Request(_));
                step
            }
        }
    }

    fn notify(&mut self, then: Stage, text: &str, turn: &Turn<'_>) -> Step {
        self.stage = then;
        let text = &text[..text.floor_char_boundary(turn.mtu - packet::HEADER_LEN)];
        Step::Request(packet::request(turn.id, NOTIFICATION, &[text.as_bytes()]))
    }
}

const NO_METHOD: &str = "no EAP method is offered here";

fn no_common_method(wanted: &[u8]) -> Denial {
    match wanted {
        [] => "the Nak is empty".into(),
        [0] => "the peer refuses the EAP method and names no other".into(),
        _ => {
            let types = &wanted[..wanted.len().min(16)];
            format!("the peer asks for the EAP types {types:?}, which are not offered here").into()
        }
    }
}
