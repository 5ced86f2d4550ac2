//! PEAP version 0, as Microsoft's supplicants and wpa_supplicant speak it. Inside the tunnel,
//! packets go without their header, but for the last two, which carry the result.

use aws_lc_rs::hmac;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::link::{Link, Progress};
use crate::eap::inquiry::SessionKeys;
use crate::eap::method::{Event, Method, Step, Turn};
use crate::eap::negotiation::Negotiation;
use crate::eap::packet::{self, Response};
use crate::eap::{Denial, Kind, Proven};
use crate::random;

/// The EAP type whose data is TLVs.
const EXTENSIONS: u8 = 33;
const MANDATORY: u16 = 0x8000;
const RESULT: u16 = 3;
const BINDING: u16 = 12;
const SUCCEEDED: [u8; 2] = [0, 1];
const FAILED: [u8; 2] = [0, 2];

pub(in crate::eap) struct Peap {
    link: Link,
    inner: Negotiation,
    /// What the peer has been told, and has yet to confirm.
    result: Option<Result<(String, Binding), Denial>>,
}

impl Peap {
    pub fn new() -> Self {
        Self { link: Link::new(Kind::Peap), inner: Negotiation::inner(), result: None }
    }

    fn receive(&mut self, data: &[u8], turn: &Turn<'_>) -> Result<Step, Denial> {
        if let Some(result) = self.result.take() {
            let (name, binding) = result?;
            let keys = binding.confirm(data, self.link.keys()?)?;
            return Ok(Step::Success(Proven::new(name, Kind::Peap, Some(keys)).into()));
        }
        match (self.inner.outstanding_id(), data) {
            (None, []) => self.run(Event::Start, turn),
            (Some(id), [kind, data @ ..]) => {
                let packet = Zeroizing::new(packet::response(id, *kind, &[data]));
                self.run(Event::Response(Response::parse(&packet)?), turn)
            }
            _ => Err("the peer broke off its login in the PEAP tunnel".into()),
        }
    }

    fn run(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Result<Step, Denial> {
        let (tlvs, result) = match self.inner.step(event, turn) {
            Step::Request(request) => return Ok(self.link.send(&request[4..], turn)),
            Step::Ask(question) => return Ok(Step::Ask(question)),
            Step::Stray(reason) => return Err(format!("in the PEAP tunnel, {reason}").into()),
            Step::Failure(denial) => (tlv(MANDATORY | RESULT, &FAILED), Err(denial)),
            Step::Success(proven) => {
                let binding = Binding::new(&self.link.keys()?, proven.keys.as_ref());
                let tlvs = [tlv(MANDATORY | RESULT, &SUCCEEDED), binding.request()];
                (tlvs.concat(), Ok((proven.name, binding)))
            }
        };
        self.result = Some(result);
        Ok(self.link.send(&packet::request(turn.id, EXTENSIONS, &[&tlvs]), turn))
    }
}

impl Method for Peap {
    fn denial(&self) -> Option<&Denial> {
        let told = self.result.as_ref().and_then(|result| result.as_ref().err());
        self.link.denial().or(told).or(self.inner.denial())
    }

    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        let step = match event {
            Event::Start => Ok(self.link.start(turn)),
            Event::Response(packet) => match self.link.receive(packet, turn) {
                Progress::Step(step) => Ok(step),
                Progress::Opened if self.link.is_tls13() => self.run(Event::Start, turn),
                Progress::Opened => Ok(self.link.send(&[], turn)),
                Progress::Data(data) => self.receive(&data, turn),
            },
            Event::Found(_) => self.run(event, turn),
        };
        step.unwrap_or_else(Step::Failure)
    }
}

fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), value].concat()
}

/// Shows that tunnel and inner method had the same two ends. A peer may do without it.
struct Binding {
    /// IPMK, of 40 bytes, and then CMK.
    keys: Zeroizing<Vec<u8>>,
}

impl Binding {
    fn new(tunnel: &SessionKeys, inner: Option<&SessionKeys>) -> Self {
        let inner = inner.map_or(&[0; 32][..], |keys| &keys.master);
        Self { keys: expand(&tunnel.master[..40], [b"Inner Methods Compound Keys", inner], 60) }
    }

    /// The value is a reserved byte, two versions, whether it is a response, a nonce and a MAC.
    fn request(&self) -> Vec<u8> {
        let mut request = tlv(BINDING, &[&[0; 4][..], &random::bytes::<32>(), &[0; 20]].concat());
        let mac = self.mac(&request[..40]);
        request[40..].copy_from_slice(mac.as_ref());
        request
    }

    fn mac(&self, up_to_mac: &[u8]) -> hmac::Tag {
        sign(&self.keys[40..], &[up_to_mac, &[0; 20], &[Kind::Peap as u8]])
    }

    /// Takes the peer's last packet, and returns the keys of the session.
    fn confirm(&self, packet: &[u8], mut keys: SessionKeys) -> Result<SessionKeys, Denial> {
        let packet = Response::parse(packet).ok().filter(|packet| packet.kind() == EXTENSIONS);
        let mut rest = packet.ok_or("the peer did not answer the PEAP result")?.data();
        let mut has_succeeded = false;
        while !rest.is_empty() {
            let [kind, length] = [0, 2].map(|at| {
                rest.get(at..at + 2).map_or(0, |field| u16::from_be_bytes([field[0], field[1]]))
            });
            let split = rest.split_at_checked(4 + usize::from(length));
            let (tlv, after) = split.ok_or("a PEAP TLV is cut short")?;
            match kind & 0x3fff {
                RESULT => has_succeeded = tlv[4..] == SUCCEEDED,
                BINDING if self.is_response(tlv) => {
                    let label = b"Session Key Generating Function";
                    keys.master = expand(&self.keys[..40], [label, &[0]], 64);
                }
                BINDING => {
                    return Err(
                        "the PEAP binding is wrong: another may be between us and the peer".into(),
                    );
                }
                other if kind & MANDATORY != 0 => {
                    return Err(format!("the peer sent the mandatory PEAP TLV {other}").into());
                }
                _ => {}
            }
            rest = after;
        }
        if has_succeeded { Ok(keys) } else { Err("the peer refuses the PEAP result".into()) }
    }

    fn is_response(&self, tlv: &[u8]) -> bool {
        tlv.len() == 60 && tlv[7] == 1 && self.mac(&tlv[..40]).as_ref().ct_eq(&tlv[40..]).into()
    }
}

fn sign(key: &[u8], parts: &[&[u8]]) -> hmac::Tag {
    let mut mac =
        hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key));
    parts.iter().for_each(|part| mac.update(part));
    mac.sign()
}

/// PEAP's PRF+.
fn expand(key: &[u8], [label, seed]: [&[u8]; 2], length: usize) -> Zeroizing<Vec<u8>> {
    let mut output = Zeroizing::new(Vec::with_capacity(length + 20));
    for count in 1..=length.div_ceil(20) as u8 {
        let previous = &output[output.len().saturating_sub(20)..];
        let block = sign(key, &[previous, label, seed, &[count, 0, 0]]);
        output.extend_from_slice(block.as_ref());
    }
    output.truncate(length);
    output
}
