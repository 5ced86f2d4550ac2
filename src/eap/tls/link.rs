//! A TLS connection whose records travel in EAP packets, and the keys that it yields.

use std::io::{Read, Write};
use std::sync::Arc;

use rustls::{ProtocolVersion, ServerConnection};
use zeroize::Zeroizing;

use super::fragments::{Fragments, Received, START, VERSION};
use crate::eap::inquiry::SessionKeys;
use crate::eap::method::{Step, Turn};
use crate::eap::packet::Response;
use crate::eap::{Denial, Kind};
use crate::tls_errors;
use crate::x509::{CertPath, Purpose, Verifier};

/// Where a hello has its random, after the headers of record and handshake and the version.
const RANDOM: std::ops::Range<usize> = 11..43;

pub(super) struct Link {
    kind: Kind,
    /// Made at the first response, since a peer that refuses the method needs none.
    connection: Option<Box<ServerConnection>>,
    /// Only EAP-TLS asks for a certificate.
    verifier: Option<Arc<Verifier>>,
    fragments: Fragments,
    /// The client's and then ours.
    randoms: Vec<u8>,
    /// Why we have sent an alert.
    failure: Option<Denial>,
}

pub(super) enum Progress {
    Step(Step),
    /// The handshake has just ended. The next `send` takes our last part of it along.
    Opened,
    /// Empty for an acknowledgement.
    Data(Zeroizing<Vec<u8>>),
}

impl Link {
    pub fn new(kind: Kind) -> Self {
        let (connection, verifier, fragments, randoms, failure) = Default::default();
        Self { kind, connection, verifier, fragments, randoms, failure }
    }

    pub fn denial(&self) -> Option<&Denial> {
        self.failure.as_ref()
    }

    pub fn start(&self, turn: &Turn<'_>) -> Step {
        turn.request(self.kind, &[&[START]])
    }

    pub fn receive(&mut self, packet: Response<'_>, turn: &Turn<'_>) -> Progress {
        let version = packet.data().first().map_or(0, |flags| flags & VERSION);
        Progress::Step(match (self.fragments.receive(packet.data(), turn.mtu), &self.failure) {
            (Ok(Received::Reply(data)), _) => turn.request(self.kind, &[&data]),
            (_, Some(denial)) => Step::Failure(denial.clone()),
            _ if version != 0 && self.kind != Kind::Tls => {
                Step::fail(format!("the peer wants version {version} of {}, not 0", self.kind))
            }
            (Err(problem), _) => Step::fail(problem),
            (Ok(Received::Message(records)), _) => match self.process(&records, turn) {
                Ok(progress) => return progress,
                Err(reason) => self.alert(reason, turn),
            },
        })
    }

    fn process(&mut self, mut records: &[u8], turn: &Turn<'_>) -> Result<Progress, String> {
        if self.connection.is_none() {
            let offer = turn.offer.tls.as_ref().ok_or("there is no certificate")?;
            self.verifier = (self.kind == Kind::Tls).then(|| {
                // The server goes by the name of its realm.
                let purpose = Purpose::EapPeer { realm: turn.offer.server_name.as_str().into() };
                Verifier::for_one_handshake(offer.trust.clone(), purpose, false)
            });
            let connection =
                offer.end.server(self.verifier.clone()).and_then(ServerConnection::new);
            self.connection = Some(Box::new(connection.map_err(|error| error.to_string())?));
            self.randoms.extend(records.get(RANDOM).unwrap_or_default());
        }
        let Some(connection) = &mut self.connection else { return Err("no TLS".to_owned()) };
        let was_handshaking = connection.is_handshaking();
        let mut state = connection.process_new_packets();
        while !records.is_empty() && state.is_ok() {
            if !connection.read_tls(&mut records).is_ok_and(|count| count > 0) {
                return Err("the peer sent more TLS data than is allowed".to_owned());
            }
            state = connection.process_new_packets();
        }
        let refusal = self.verifier.as_ref().and_then(|verifier| verifier.refusal());
        let state = state
            .map_err(|error| refusal.map_or_else(|| tls_errors::words(&error), str::to_owned))?;
        if state.peer_has_closed() {
            return Err("the peer closed the TLS connection".to_owned());
        }
        match (was_handshaking, connection.is_handshaking()) {
            (_, true) if connection.wants_write() => Ok(Progress::Step(self.send(&[], turn))),
            // Windows and Apple's supplicants send no alert.
            (_, true) => {
                Err("the peer left the TLS handshake unfinished; it may not trust our certificate"
                    .into())
            }
            (true, false) => Ok(Progress::Opened),
            (false, false) => Ok(Progress::Data(self.read())),
        }
    }

    /// What the peer has sent through the tunnel.
    pub fn read(&mut self) -> Zeroizing<Vec<u8>> {
        let Some(connection) = &mut self.connection else { return Zeroizing::default() };
        let length =
            connection.process_new_packets().map_or(0, |state| state.plaintext_bytes_to_read());
        let mut data = Zeroizing::new(vec![0; length]);
        connection.reader().read_exact(&mut data).map(|()| data).unwrap_or_default()
    }

    /// The peer is to learn the reason before the Failure: RFC 5216 section 2.1.3.
    fn alert(&mut self, reason: String, turn: &Turn<'_>) -> Step {
        let denial = Denial::from(format!("TLS: {reason}"));
        if !self.connection.as_ref().is_some_and(|connection| connection.wants_write()) {
            return Step::Failure(denial);
        }
        self.failure = Some(denial);
        self.send(&[], turn)
    }

    /// With nothing to send at all, this is an acknowledgement.
    pub fn send(&mut self, data: &[u8], turn: &Turn<'_>) -> Step {
        let mut records = Vec::new();
        if let Some(connection) = &mut self.connection {
            if connection.writer().write_all(data).is_err() {
                return Step::fail("TLS: the tunnel takes no more");
            }
            while connection.write_tls(&mut records).is_ok_and(|count| count > 0) {}
        }
        if self.randoms.len() == RANDOM.len() {
            self.randoms.extend(records.get(RANDOM).unwrap_or_default());
        }
        turn.request(self.kind, &[&self.fragments.send(records, turn.mtu)])
    }

    pub fn is_tls13(&self) -> bool {
        self.connection.as_ref().and_then(|connection| connection.protocol_version())
            == Some(ProtocolVersion::TLSv1_3)
    }

    pub fn peer_path(&self) -> Option<&CertPath> {
        self.verifier.as_ref()?.path()
    }

    pub fn export(
        &self,
        label: &str,
        context: Option<&[u8]>,
        length: usize,
    ) -> Result<Zeroizing<Vec<u8>>, Denial> {
        let mut material = Zeroizing::new(vec![0; length]);
        let exported = self.connection.as_ref().is_some_and(|connection| {
            connection.export_keying_material(&mut material[..], label.as_bytes(), context).is_ok()
        });
        if exported { Ok(material) } else { Err("TLS: the handshake has yielded no keys".into()) }
    }

    /// RFC 5216 section 2.3 and RFC 5281 section 8. With TLS 1.3, RFC 9190 section 2.3 holds for
    /// all three methods, each with its own type.
    pub fn keys(&self) -> Result<SessionKeys, Denial> {
        let kind = [self.kind as u8];
        let (mut master, id) = match self.kind {
            _ if self.is_tls13() => (
                self.export("EXPORTER_EAP_TLS_Key_Material", Some(&kind), 128)?,
                self.export("EXPORTER_EAP_TLS_Method-Id", Some(&kind), 64)?.to_vec(),
            ),
            Kind::Ttls => (self.export("ttls keying material", None, 64)?, self.randoms.clone()),
            _ => (self.export("client EAP encryption", None, 64)?, self.randoms.clone()),
        };
        master.truncate(64);
        Ok(SessionKeys { master, name: [&kind, &*id].concat() })
    }
}
