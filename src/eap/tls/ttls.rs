//! EAP-TTLS version 0, with PAP, CHAP, MS-CHAPv2 or EAP inside: RFC 5281.

use super::link::{Link, Progress};
use crate::diameter::{AvpId, AvpWriter, Avps, avp};
use crate::eap::method::{Event, Method, Step, Turn};
use crate::eap::mschap::Exchange;
use crate::eap::negotiation::Negotiation;
use crate::eap::packet::{self, Response};
use crate::eap::{Denial, Finding, Inner, Kind, Proof, Proven, Question};

const CHAP_PASSWORD: AvpId = AvpId { code: 3, vendor: 0 };
const EAP_MESSAGE: AvpId = AvpId { code: 79, vendor: 0 };
const UNDERSTOOD: [AvpId; 7] = [
    EAP_MESSAGE,
    avp::USER_NAME.id(),
    avp::USER_PASSWORD.id(),
    CHAP_PASSWORD,
    avp::CHAP_CHALLENGE.id(),
    avp::MS_CHAP2_RESPONSE.id(),
    avp::MS_CHAP_CHALLENGE.id(),
];
const MAX_AVPS: usize = 64;

pub(in crate::eap) struct Ttls {
    link: Link,
    stage: Stage,
}

enum Stage {
    /// The peer chooses how it will log in.
    Waiting,
    Checking,
    CheckingMschap {
        ident: u8,
        exchange: Exchange,
    },
    /// The peer has our MS-CHAP2-Success to check.
    Confirming {
        name: String,
    },
    Eap(Negotiation),
}

impl Ttls {
    pub fn new() -> Self {
        Self { link: Link::new(Kind::Ttls), stage: Stage::Waiting }
    }

    fn receive(&mut self, data: &[u8], turn: &Turn<'_>) -> Result<Step, Denial> {
        if let (Stage::Confirming { name }, []) = (&self.stage, data) {
            return self.succeed(name.clone());
        }
        // Some peers leave out the padding of the last AVP.
        let padded =
            zeroize::Zeroizing::new([data, &[0; 3][..data.len().wrapping_neg() % 4]].concat());
        let (avps, mut unknown) = (Avps::new(&padded), None);
        let walked = avps.checked().walk(MAX_AVPS, |avp| {
            let is_unknown = avp.is_mandatory() && !UNDERSTOOD.contains(&avp.id());
            unknown = unknown.or(is_unknown.then_some(avp.id()));
        });
        walked.map_err(|error| format!("in the TTLS tunnel, {error}"))?;
        if avps.first(avp::MS_CHAP_RESPONSE.id()).is_some() {
            return Err("the peer uses MS-CHAP version 1, which is not served".into());
        }
        if let Some(id) = unknown {
            return Err(format!(
                "the TTLS tunnel has the mandatory AVP {id}, which we do not know"
            )
            .into());
        }
        match (avps.first(EAP_MESSAGE), &self.stage) {
            (Some(message), Stage::Waiting | Stage::Eap(_)) => {
                self.run_eap(Event::Response(Response::parse(message.data())?), turn)
            }
            (None, Stage::Waiting) => self.ask(avps, turn).map(Step::Ask),
            _ => Err("the peer broke off its login in the TTLS tunnel".into()),
        }
    }

    /// Sections 11.2.2 to 11.2.5.
    fn ask(&mut self, avps: Avps<'_>, turn: &Turn<'_>) -> Result<Question, Denial> {
        let [_, user, password, chap, chap_challenge, mschap, mschap_challenge] =
            avps.firsts(UNDERSTOOD);
        let name = user.ok_or("the peer sent no User-Name in the TTLS tunnel")?;
        let user = packet::identity(name)?.to_owned();
        // The challenge comes from the handshake, so that the peer cannot replay another's response.
        let check_challenge = |theirs: Option<&[u8]>, ident: u8| {
            let material = self.link.export("ttls challenge", None, 17)?;
            let challenge = material.first_chunk::<16>().copied();
            let is_ours = |ours: &[u8; 16]| theirs == Some(ours) && ident == material[16];
            challenge
                .filter(is_ours)
                .ok_or(Denial::from("the challenge is not that of this tunnel"))
        };
        let (inner, stage, question) = match (password, chap, mschap) {
            (Some(padded), None, None) => {
                let length = padded.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
                let proof = Proof::Pap(padded[..length].to_vec().into());
                (Inner::Pap, Stage::Checking, Question::Password { user, proof })
            }
            (None, Some([ident, response @ ..]), None)
                if let Ok(response) = response.try_into() =>
            {
                let challenge = check_challenge(chap_challenge, *ident)?;
                let proof = Proof::Chap { identifier: [*ident], challenge, response };
                (Inner::Chap, Stage::Checking, Question::Password { user, proof })
            }
            (None, None, Some([ident, _flags, value @ ..])) if let Ok(value) = value.try_into() => {
                let exchange =
                    Exchange::new(&check_challenge(mschap_challenge, *ident)?, value, name);
                (
                    Inner::Mschapv2,
                    Stage::CheckingMschap { ident: *ident, exchange },
                    exchange.question(user),
                )
            }
            _ => return Err("the TTLS tunnel has not one well-formed password or response".into()),
        };
        if !turn.offer.inner.contains(&inner) {
            let name = format!("{inner:?}").to_lowercase();
            return Err(
                format!("the peer uses {name} in the tunnel, which is not offered here").into()
            );
        }
        self.stage = stage;
        Ok(question)
    }

    fn learn(&mut self, finding: Finding, turn: &Turn<'_>) -> Result<Step, Denial> {
        match (&self.stage, finding) {
            (Stage::Eap(_), finding) => self.run_eap(Event::Found(finding), turn),
            (Stage::Checking, Finding::Admitted { name, .. }) => self.succeed(name),
            (
                Stage::CheckingMschap { ident, exchange },
                Finding::Admitted { name, nt_hash: Some(hash) },
            ) => {
                let success = [&[*ident], exchange.authenticator(&hash).as_bytes()].concat();
                self.stage = Stage::Confirming { name };
                Ok(self.send(avp::MS_CHAP2_SUCCESS.id(), &success, turn))
            }
            (_, other) => Err(other.into_denial()),
        }
    }

    /// Section 11.2.1.
    fn run_eap(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Result<Step, Denial> {
        let mut inner = match std::mem::replace(&mut self.stage, Stage::Waiting) {
            Stage::Eap(inner) => inner,
            _ => Negotiation::inner(),
        };
        let step = inner.step(event, turn);
        self.stage = Stage::Eap(inner);
        match step {
            Step::Request(request) => Ok(self.send(EAP_MESSAGE, &request, turn)),
            Step::Success(proven) => self.succeed(proven.name),
            Step::Stray(reason) => Err(format!("in the TTLS tunnel, {reason}").into()),
            step @ (Step::Ask(_) | Step::Failure(_)) => Ok(step),
        }
    }

    fn send(&mut self, id: AvpId, data: &[u8], turn: &Turn<'_>) -> Step {
        let mut avps = Vec::new();
        AvpWriter::append(&mut avps, id, true, data);
        self.link.send(&avps, turn)
    }

    fn succeed(&self, name: String) -> Result<Step, Denial> {
        Ok(Step::Success(Proven::new(name, Kind::Ttls, Some(self.link.keys()?)).into()))
    }
}

impl Method for Ttls {
    fn denial(&self) -> Option<&Denial> {
        let inner = if let Stage::Eap(inner) = &self.stage { inner.denial() } else { None };
        self.link.denial().or(inner)
    }

    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        let step = match event {
            Event::Start => Ok(self.link.start(turn)),
            Event::Response(packet) => match self.link.receive(packet, turn) {
                Progress::Step(step) => Ok(step),
                // With TLS 1.3 the peer has the last word, and its login may come along.
                Progress::Opened => match self.link.is_tls13().then(|| self.link.read()) {
                    Some(data) if !data.is_empty() => self.receive(&data, turn),
                    _ => Ok(self.link.send(&[], turn)),
                },
                Progress::Data(data) => self.receive(&data, turn),
            },
            Event::Found(finding) => self.learn(finding, turn),
        };
        step.unwrap_or_else(Step::Failure)
    }
}
