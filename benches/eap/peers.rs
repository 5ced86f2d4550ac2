//! EAP-TLS peers with their access point, many at a time.

use std::io::Read;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, SupportedProtocolVersion};

use crate::support::node::Lab;
use crate::support::radius::{Packet, SECRET, Station, code, kind};
use crate::{SERVER, USER};

const IN_FLIGHT: usize = 16;
const FRAGMENT: usize = 1280;
const FRAMED_MTU: u8 = 12;
const IDENTITY: u8 = 1;
const TLS: u8 = 13;
const HAS_LENGTH: u8 = 0x80;
const MORE: u8 = 0x40;

/// Both servers get X25519 and AES-128-GCM, and no session is resumed.
pub fn configure(lab: &Lab, version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
    let file = |name: &str| lab.dir().join("certs").join(name);
    let certificate =
        |name: &str| CertificateDer::from_pem_file(file(&format!("{name}.pem"))).unwrap();
    let (mut provider, mut roots) =
        (rustls::crypto::aws_lc_rs::default_provider(), RootCertStore::empty());
    provider.kx_groups.retain(|group| group.name() == rustls::NamedGroup::X25519);
    provider
        .cipher_suites
        .retain(|suite| suite.suite().as_str().is_some_and(|name| name.contains("AES_128")));
    roots.add(certificate("ca")).unwrap();
    let key = PrivateKeyDer::from_pem_file(file(&format!("{USER}.key"))).unwrap();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[version])
        .unwrap();
    let mut config = builder
        .with_root_certificates(roots)
        .with_client_auth_cert(vec![certificate(USER)], key)
        .unwrap();
    config.resumption = rustls::client::Resumption::disabled();
    config.into()
}

struct Peer {
    tls: ClientConnection,
    unsent: Vec<u8>,
    /// The last reply, while it is a challenge.
    challenge: Option<Packet>,
    is_accepted: bool,
}

/// Peers that all take one round before any takes the next.
pub struct Crowd {
    peers: Vec<Peer>,
    station: Station,
}

impl Crowd {
    pub fn new(config: &Arc<ClientConfig>, count: usize) -> Self {
        let peer = |_| {
            let tls = ClientConnection::new(config.clone(), SERVER.try_into().unwrap()).unwrap();
            Peer { tls, unsent: Vec::new(), challenge: None, is_accepted: false }
        };
        Self { peers: (0..count).map(peer).collect(), station: Station::default() }
    }

    /// Returns whether another round is due. Each login must succeed.
    pub fn take_round(&mut self) -> bool {
        for peers in self.peers.chunks_mut(IN_FLIGHT) {
            let requests: Vec<_> = peers.iter_mut().map(Peer::request).collect();
            requests.iter().for_each(|request| {
                drop(self.station.send(([127, 0, 0, 1], 1812).into(), request))
            });
            for _ in 0..peers.len() {
                let (bytes, _) = self.station.receive_bytes();
                let at =
                    requests.iter().position(|request| request.identifier == bytes[1]).unwrap();
                peers[at].take(Packet::decode(&bytes, SECRET, Some(&requests[at].encode(SECRET))));
            }
        }
        !self.peers.iter().all(|peer| peer.is_accepted)
    }
}

impl Peer {
    fn request(&mut self) -> Packet {
        let request = Packet::request(code::ACCESS_REQUEST)
            .with(kind::USER_NAME, USER)
            .number(FRAMED_MTU, 1400);
        let (request, id, data) = match self.challenge.take() {
            None => (request, 0, [&[IDENTITY], USER.as_bytes()].concat()),
            Some(challenge) => {
                let packet = challenge.all(kind::EAP_MESSAGE).concat();
                (request.echoing(kind::STATE, &challenge), packet[1], self.respond(&packet))
            }
        };
        let response = [&[2, id], &(4 + data.len() as u16).to_be_bytes(), &data[..]].concat();
        response.chunks(253).fold(request, |request, part| request.with(kind::EAP_MESSAGE, part))
    }

    /// From its Type on.
    fn respond(&mut self, request: &[u8]) -> Vec<u8> {
        let flags = request[5];
        let mut records = &request[if flags & HAS_LENGTH == 0 { 6 } else { 10 }..];
        while !records.is_empty() {
            self.tls.read_tls(&mut records).unwrap();
            self.tls.process_new_packets().unwrap();
        }
        let _ = self.tls.reader().read(&mut [0]);
        let mut response = vec![TLS, 0];
        if flags & MORE != 0 {
            return response;
        }
        let is_first = self.unsent.is_empty();
        while self.tls.write_tls(&mut self.unsent).unwrap() > 0 {}
        if self.unsent.len() > FRAGMENT {
            response[1] = if is_first { HAS_LENGTH | MORE } else { MORE };
            response.extend(
                is_first.then(|| (self.unsent.len() as u32).to_be_bytes()).into_iter().flatten(),
            );
        }
        response.extend(self.unsent.drain(..self.unsent.len().min(FRAGMENT)));
        response
    }

    fn take(&mut self, reply: Packet) {
        match reply.code {
            code::CHALLENGE => self.challenge = Some(reply),
            code::ACCEPT
                if reply.all(kind::VENDOR_SPECIFIC).len() == 2 && !self.tls.is_handshaking() =>
            {
                self.is_accepted = true
            }
            _ => panic!("a login ended in {reply:?}"),
        }
    }
}
