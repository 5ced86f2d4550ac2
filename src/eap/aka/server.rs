//! The server's steps: RFC 4187 sections 4.1.7, 5 and 6.

use subtle::ConstantTimeEq;

use super::identity::{self, Identity};
use super::keys::{Keys, checkcode};
use super::message::{Attributes, BIDDING_FOR_PRIME, KDF, Writer, at, subtype};
use super::simless::{Exchange, Terms};
use super::{Basis, Delivery, Holder, Order, Outcome, Resumption, Resync, Stock, Vector};
use crate::diameter::name::split_nai;
use crate::eap::inquiry::SessionKeys;
use crate::eap::method::{Event, Method, Step, Turn};
use crate::eap::packet::{self, Response};
use crate::eap::{Denial, Finding, Kind, Offer, Proven, Question};
use crate::random;

/// Fast re-authentications after one full login.
const MAX_COUNTER: u16 = 100;

/// Section 10.19.
const GENERAL_FAILURE: u16 = 16384;
const TEMPORARILY_DENIED: u16 = 1026;
const SUCCESS: u16 = 32768;

pub(in crate::eap) struct Aka {
    kind: Kind,
    stage: Stage,
    /// The last attribute by which we asked for an identity.
    asked_for: u8,
    /// The last AT_IDENTITY, which goes into the keys.
    identity: Vec<u8>,
    /// All AKA-Identity packets so far.
    transcript: Vec<u8>,
    imsi: Option<String>,
    has_resynchronised: bool,
    /// What we have offered to a device without a SIM.
    terms: Option<Terms>,
}

enum Stage {
    Identifying,
    Fetching,
    Exchanging(Box<Exchange>),
    Challenging(Box<Round>, Vector),
    Reauthenticating(Box<Round>, [u8; 16]),
    Admitting {
        round: Box<Round>,
        wants_result: bool,
    },
    /// The peer has been notified, and whatever it responds changes nothing.
    Notifying(Result<Box<Proven>, Denial>),
}

/// What stands to be proved by the peer's next response.
struct Round {
    /// Its counter is 0 in a full login.
    context: Resumption,
    session: SessionKeys,
    next_name: Option<String>,
    fresh: Option<Box<Stock>>,
}

impl Aka {
    pub fn new(kind: Kind) -> Self {
        let (identity, transcript, imsi) = Default::default();
        let (stage, asked_for) = (Stage::Identifying, at::ANY_ID_REQ);
        Self {
            kind,
            stage,
            asked_for,
            identity,
            transcript,
            imsi,
            has_resynchronised: false,
            terms: None,
        }
    }

    fn start(&mut self, turn: &Turn<'_>) -> Step {
        let mut offer = Writer::default();
        self.terms = turn.offer.simless.map(|group| Terms::offer(group, &mut offer));
        self.ask_identity_with(offer, at::ANY_ID_REQ, turn)
    }

    fn ask_identity(&mut self, attribute: u8, turn: &Turn<'_>) -> Step {
        self.ask_identity_with(Writer::default(), attribute, turn)
    }

    fn ask_identity_with(&mut self, mut rest: Writer, attribute: u8, turn: &Turn<'_>) -> Step {
        let request = rest.put(attribute, 0, &[]).request(self.kind, turn.id, subtype::IDENTITY);
        self.transcript.extend(&request);
        (self.stage, self.asked_for) = (Stage::Identifying, attribute);
        Step::Request(request)
    }

    fn receive(
        &mut self,
        stage: Stage,
        packet: Response<'_>,
        turn: &Turn<'_>,
    ) -> Result<Step, Denial> {
        match (stage, packet.data().first().copied().unwrap_or(0)) {
            (Stage::Notifying(Err(denial)), _) => Ok(Step::Failure(denial)),
            (_, subtype::CLIENT_ERROR) => {
                Ok(Step::Failure(self.about_sim("the peer cannot process our AKA message".into())))
            }
            (Stage::Notifying(Ok(proven)), _) => Ok(Step::Success(proven)),
            (Stage::Identifying, subtype::IDENTITY) => self.identify(packet, turn),
            (Stage::Exchanging(exchange), subtype::IDENTITY) => {
                self.close_exchange(packet, exchange, turn)
            }
            (Stage::Challenging(round, _), subtype::SYNCHRONIZATION_FAILURE)
                if round.context.source.is_simless =>
            {
                Err("the device has seen a later vector of its short-term key".into())
            }
            (Stage::Challenging(..), subtype::AUTHENTICATION_REJECT) => {
                let reason = "the SIM does not trust our challenge: its K or OPc is not ours, or it suspects bidding down";
                Ok(Step::Failure(self.about_sim(reason.into())))
            }
            (Stage::Challenging(round, vector), subtype::SYNCHRONIZATION_FAILURE) => {
                self.resynchronise(packet, round.context.imsi, &vector, turn)
            }
            (Stage::Challenging(round, vector), subtype::CHALLENGE) => {
                let attributes = Attributes::of(packet, &[at::RES, at::MAC])?;
                attributes.check_mac(&round.context.keys, &[])?;
                let (bits, padded) = attributes.split(at::RES).ok_or("there is no AT_RES")?;
                let res = padded.get(..vector.xres.len()).unwrap_or_default();
                if usize::from(bits) != 8 * vector.xres.len()
                    || !bool::from(res.ct_eq(&vector.xres))
                {
                    return Err("AT_RES is wrong".into());
                }
                self.admit(round, &attributes)
            }
            (Stage::Reauthenticating(round, nonce), subtype::REAUTHENTICATION) => {
                let attributes = Attributes::of(packet, &[at::MAC])?;
                attributes.check_mac(&round.context.keys, &nonce)?;
                let plain = attributes.decrypt(&round.context.keys)?;
                let hidden =
                    Attributes::nested(&plain, &[at::COUNTER, at::COUNTER_TOO_SMALL, at::PADDING])?;
                if hidden.split(at::COUNTER) != Some((round.context.counter, &[])) {
                    return Err("AT_COUNTER is wrong".into());
                }
                match hidden.get(at::COUNTER_TOO_SMALL) {
                    Some(_) => {
                        Ok(self.order(Holder::Imsi(round.context.imsi), Basis::Card(None), turn))
                    }
                    None => self.admit(round, &attributes),
                }
            }
            (_, other) => Err(format!("AKA subtype {other} is not due").into()),
        }
    }

    fn take_identity<'a>(
        &mut self,
        packet: Response<'a>,
    ) -> Result<(&'a [u8], Attributes<'a>), Denial> {
        let attributes = Attributes::of(packet, &[at::IDENTITY])?;
        let bytes =
            attributes.split(at::IDENTITY).and_then(|(length, padded)| padded.get(..length.into()));
        self.transcript.extend(packet.bytes());
        Ok((bytes.ok_or("AT_IDENTITY is missing or has a wrong length")?, attributes))
    }

    fn identify(&mut self, packet: Response<'_>, turn: &Turn<'_>) -> Result<Step, Denial> {
        let (bytes, attributes) = self.take_identity(packet)?;
        self.identity = bytes.to_vec();
        let opens = self.asked_for == at::ANY_ID_REQ && attributes.get(at::SIMLESS_M1).is_some();
        if let Some(terms) = self.terms.as_mut().filter(|_| opens) {
            let Identity::Full(Holder::Imsi(imsi)) = Identity::of(packet::identity(bytes)?) else {
                return Err("a device without a SIM must give its permanent identity".into());
            };
            self.imsi = Some(imsi.clone());
            let (m1, proof) = terms.read_opening(bytes, &attributes)?;
            return Ok(self.order(Holder::Imsi(imsi), Basis::Kept { proof, m1 }, turn));
        }
        Ok(match (Identity::of(packet::identity(bytes)?), self.asked_for) {
            (Identity::Full(holder @ Holder::Imsi(_)), _) => {
                self.order(holder, Basis::Card(None), turn)
            }
            (_, at::PERMANENT_ID_REQ) => {
                return Err("the permanent identity is not 0 or 6 and then an IMSI".into());
            }
            (Identity::Full(holder), _) => self.order(holder, Basis::Card(None), turn),
            (Identity::Fast(name), at::ANY_ID_REQ) => {
                Step::Ask(Question::Resumption { name: name.to_owned() })
            }
            (Identity::Other, at::ANY_ID_REQ) => self.ask_identity(at::FULLAUTH_ID_REQ, turn),
            _ => self.ask_identity(at::PERMANENT_ID_REQ, turn),
        })
    }

    fn exchange(&mut self, exchange: Box<Exchange>, turn: &Turn<'_>) -> Step {
        let mut values = Writer::default();
        values.put(at::SIMLESS_M2, 0, &exchange.m2).put(at::SIMLESS_M3, 0, &exchange.m3);
        let request = self.ask_identity_with(values, at::PERMANENT_ID_REQ, turn);
        self.stage = Stage::Exchanging(exchange);
        request
    }

    fn close_exchange(
        &mut self,
        packet: Response<'_>,
        exchange: Box<Exchange>,
        turn: &Turn<'_>,
    ) -> Result<Step, Denial> {
        let (bytes, attributes) = self.take_identity(packet)?;
        let known = self.terms.as_ref().zip(self.imsi.clone()).filter(|_| bytes == self.identity);
        let (terms, imsi) = known.ok_or("the device has changed its identity")?;
        let proof = terms.read_proof(bytes, &attributes)?;
        Ok(self.order(Holder::Imsi(imsi), Basis::Fresh { proof, exchange }, turn))
    }

    fn network(&self, offer: &Offer) -> Option<String> {
        (self.kind == Kind::AkaPrime).then(|| offer.network.clone())
    }

    fn order(&mut self, holder: Holder, basis: Basis, turn: &Turn<'_>) -> Step {
        self.stage = Stage::Fetching;
        Step::Ask(Question::Vector(Order { holder, network: self.network(turn.offer), basis }))
    }

    fn resynchronise(
        &mut self,
        packet: Response<'_>,
        imsi: String,
        refused: &Vector,
        turn: &Turn<'_>,
    ) -> Result<Step, Denial> {
        let allowed = if self.kind == Kind::Aka { &[at::AUTS][..] } else { &[at::AUTS, at::KDF] };
        let attributes = Attributes::of(packet, allowed)?;
        let auts = attributes.get(at::AUTS).and_then(|auts| auts.try_into().ok());
        let auts = auts.ok_or("AT_AUTS is missing or has a wrong length")?;
        // Peers that follow RFC 5448 leave it out.
        if attributes.split(at::KDF).is_some_and(|(kdf, _)| kdf != KDF) {
            return Err("AT_KDF is not the one that we sent".into());
        }
        if std::mem::replace(&mut self.has_resynchronised, true) {
            return Err("the SIM refuses our sequence number even after resynchronising".into());
        }
        Ok(self.order(
            Holder::Imsi(imsi),
            Basis::Card(Some(Resync { rand: refused.rand, auts })),
            turn,
        ))
    }

    fn learn(&mut self, stage: Stage, finding: Finding, turn: &Turn<'_>) -> Result<Step, Denial> {
        Ok(match (stage, finding) {
            (Stage::Admitting { round, wants_result }, Finding::Admitted { name, .. }) => {
                let notification = wants_result.then(|| round.notification(SUCCESS, turn));
                let proven = round.into_proven(name);
                match notification {
                    Some(request) => self.notify(request, Ok(proven)),
                    None => Step::Success(proven),
                }
            }
            (Stage::Admitting { round, .. }, other) => {
                self.notify(round.notification(TEMPORARILY_DENIED, turn), Err(other.into_denial()))
            }
            (_, Finding::Vector(delivery)) => self.challenge(*delivery, turn),
            (_, Finding::Exchange(exchange)) => self.exchange(exchange, turn),
            // The method and the network must be those of the full login: RFC 9048 section 3.3.
            (_, Finding::Resumption(context)) if context.network == self.network(turn.offer) => {
                self.reauthenticate(*context, turn)
            }
            (_, Finding::Unknown | Finding::Resumption(_)) => {
                let was_fast = packet::identity(&self.identity)
                    .is_ok_and(|nai| matches!(Identity::of(nai), Identity::Fast(_)));
                self.ask_identity(
                    if was_fast { at::FULLAUTH_ID_REQ } else { at::PERMANENT_ID_REQ },
                    turn,
                )
            }
            (_, other) => return Err(other.into_denial()),
        })
    }

    fn challenge(&mut self, delivery: Delivery, turn: &Turn<'_>) -> Step {
        let Delivery { imsi, vector, masked, source, fresh } = delivery;
        let (keys, master) = Keys::derive(self.kind, &self.identity, &vector);
        let context =
            Resumption { imsi, source, keys, counter: 0, network: self.network(turn.offer) };

        let (mut open, mut hidden) = (Writer::default(), Writer::default());
        open.put(at::RAND, 0, &vector.rand).put(at::AUTN, 0, &vector.autn);
        match &context.network {
            Some(network) => open.put(at::KDF, KDF, &[]).put_text(at::KDF_INPUT, network),
            None => {
                let preferred = turn.offer.methods.iter().find(|kind| kind.uses_sim());
                open.put(
                    at::BIDDING,
                    u16::from(preferred == Some(&Kind::AkaPrime)) * BIDDING_FOR_PRIME,
                    &[],
                )
            }
        };
        if !source.is_simless {
            hidden.put_text(at::NEXT_PSEUDONYM, &identity::pseudonym(self.kind, &masked));
        }
        let next_name = self.complete(&mut open, hidden, &context, turn);
        let request = open.signed_request(&context.keys, turn.id, subtype::CHALLENGE);

        let name = [&[self.kind as u8][..], &vector.rand, &vector.autn].concat();
        let round = Round { context, session: SessionKeys { master, name }, next_name, fresh };
        self.stage = Stage::Challenging(round.into(), vector);
        Step::Request(request)
    }

    fn reauthenticate(&mut self, context: Resumption, turn: &Turn<'_>) -> Step {
        let (mut open, mut hidden, nonce) = (Writer::default(), Writer::default(), random::bytes());
        hidden.put(at::COUNTER, context.counter, &[]).put(at::NONCE_S, 0, &nonce);
        let next_name = self.complete(&mut open, hidden, &context, turn);
        let request = open.signed_request(&context.keys, turn.id, subtype::REAUTHENTICATION);

        let master = context.keys.renew(&self.identity, context.counter, &nonce);
        let name = [&[self.kind as u8][..], &nonce, &request[request.len() - 16..]].concat();
        let round =
            Round { context, session: SessionKeys { master, name }, next_name, fresh: None };
        self.stage = Stage::Reauthenticating(round.into(), nonce);
        Step::Request(request)
    }

    /// Adds what both kinds of challenge have. Returns the next fast re-authentication name.
    fn complete(
        &mut self,
        open: &mut Writer,
        mut hidden: Writer,
        context: &Resumption,
        turn: &Turn<'_>,
    ) -> Option<String> {
        self.imsi = Some(context.imsi.clone());
        let goes_on =
            turn.offer.resumes_aka && !context.source.is_simless && context.counter < MAX_COUNTER;
        let next_name = goes_on.then(|| identity::new_fast_name(self.kind));
        if let Some(name) = &next_name {
            // The realm that has led here will do so again.
            let realm = packet::identity(&self.identity).ok().and_then(|nai| split_nai(nai).1);
            let nai = realm.map_or(name.clone(), |realm| format!("{name}@{realm}"));
            hidden.put_text(at::NEXT_REAUTH_ID, &nai);
        }
        open.put_encrypted(&context.keys, hidden)
            .put(at::CHECKCODE, 0, &checkcode(self.kind, &self.transcript))
            .put(at::RESULT_IND, 0, &[]);
        next_name
    }

    fn admit(&mut self, round: Box<Round>, response: &Attributes<'_>) -> Result<Step, Denial> {
        let theirs = response.split(at::CHECKCODE).map(|(_, code)| code);
        if theirs.is_some_and(|theirs| theirs != checkcode(self.kind, &self.transcript)) {
            return Err(
                "AT_CHECKCODE is wrong: the identity packets were changed on the way".into()
            );
        }
        // M1 and M4 were in the identity packets: RFC 4187 section 10.13.
        if theirs.is_none() && round.context.source.is_simless {
            return Err("AT_CHECKCODE is missing".into());
        }
        let question = Question::Sim {
            imsi: round.context.imsi.clone(),
            source: round.context.source,
            fresh: round.fresh.clone(),
        };
        self.stage =
            Stage::Admitting { round, wants_result: response.get(at::RESULT_IND).is_some() };
        Ok(Step::Ask(question))
    }

    fn notify(&mut self, request: Vec<u8>, outcome: Result<Box<Proven>, Denial>) -> Step {
        self.stage = Stage::Notifying(outcome);
        Step::Request(request)
    }

    fn about_sim(&self, denial: Denial) -> Denial {
        Denial { user: denial.user.or(self.imsi.clone()), ..denial }
    }
}

impl Round {
    /// Section 9.10.
    fn notification(&self, code: u16, turn: &Turn<'_>) -> Vec<u8> {
        let (Resumption { keys, counter, .. }, mut open) = (&self.context, Writer::default());
        open.put(at::NOTIFICATION, code, &[]);
        if *counter > 0 {
            let mut hidden = Writer::default();
            hidden.put(at::COUNTER, *counter, &[]);
            open.put_encrypted(keys, hidden);
        }
        open.signed_request(keys, turn.id, subtype::NOTIFICATION)
    }

    fn into_proven(self, name: String) -> Box<Proven> {
        let Self { context, session, next_name, fresh } = self;
        let (method, source) = (context.keys.kind, context.source);
        let next = Resumption { counter: context.counter + 1, ..context };
        let sim = Some(Outcome {
            has_exchanged: fresh.is_some(),
            source,
            resumption: next_name.map(|name| (name, next)),
        });
        Box::new(Proven { name, method, keys: Some(session), sim })
    }
}

impl Method for Aka {
    fn denial(&self) -> Option<&Denial> {
        if let Stage::Notifying(Err(denial)) = &self.stage { Some(denial) } else { None }
    }

    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        let stage = std::mem::replace(&mut self.stage, Stage::Fetching);
        let step = match event {
            // The outer identity may have been changed on its way: section 4.1.2.2.
            Event::Start => Ok(self.start(turn)),
            Event::Response(packet) => self.receive(stage, packet, turn),
            Event::Found(finding) => self.learn(stage, finding, turn),
        };
        // Our own failure is announced before the EAP-Failure: section 6.3.2.
        step.unwrap_or_else(|denial| {
            let mut failure = Writer::default();
            failure.put(at::NOTIFICATION, GENERAL_FAILURE, &[]);
            let request = failure.request(self.kind, turn.id, subtype::NOTIFICATION);
            self.notify(request, Err(self.about_sim(denial)))
        })
    }
}
