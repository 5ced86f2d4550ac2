//! EAP-TLS: RFC 5216 and RFC 9190.

use x509_parser::asn1_rs::{FromDer, TaggedExplicit, Utf8String, oid};
use x509_parser::extensions::GeneralName;

use super::link::{Link, Progress};
use crate::eap::method::{Event, Method, Step, Turn};
use crate::eap::{Denial, Finding, Kind, Proven, Question};

const MAX_NAMES: usize = 8;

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
                    let names = self.link.peer_certificate().and_then(|der| holder_names(der));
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

/// The e-mail addresses, Windows user principal names and DNS names in subjectAltName; or where
/// it has none, the subject's common names: RFC 5216 section 5.2.
fn holder_names(certificate: &[u8]) -> Option<Vec<String>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let text = |name: &GeneralName<'_>| match name {
        GeneralName::RFC822Name(name) | GeneralName::DNSName(name) => Some((*name).to_owned()),
        GeneralName::OtherName(kind, value) if *kind == oid!(1.3.6.1.4.1.311.20.2.3) => {
            let parsed =
                TaggedExplicit::<Utf8String<'_>, x509_parser::asn1_rs::Error, 0>::from_der(value);
            parsed.ok().map(|(_, name)| name.into_inner().string())
        }
        _ => None,
    };
    let alternatives = certificate.subject_alternative_name().ok()?;
    let alternatives = alternatives.iter().flat_map(|names| &names.value.general_names);
    let mut names: Vec<_> = alternatives.filter_map(text).collect();
    if names.is_empty() {
        let common = certificate.subject().iter_common_name();
        names.extend(common.filter_map(|name| name.as_str().ok()).map(str::to_owned));
    }
    names.truncate(MAX_NAMES);
    Some(names)
}
