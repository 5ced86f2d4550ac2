//! A peer that can hold a tunnel's keys and then say anything.

use std::io::{Read, Write};
use std::sync::{Arc, LazyLock};

use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use super::aka::{Card, Delivery, Source};
use super::*;
use crate::x509::{Cert, Identity, TlsEnd, Trust, crypto_provider};

/// Both ends have one self-signed certificate.
static ENDS: LazyLock<(Identity, Arc<ClientConfig>)> = LazyLock::new(|| {
    let made = rcgen::generate_simple_self_signed(["server".to_owned()]).unwrap();
    let (der, mut roots) = (made.cert.der().clone(), RootCertStore::empty());
    roots.add(der.clone()).unwrap();
    let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
    let (certs, file) = (vec![Cert::parse(&der).unwrap()], "".as_ref());
    let server = Identity::new(file, certs, file, vec![key.clone_key().into()], &Trust::default());
    let client = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_client_auth_cert(vec![der], key);
    (server.unwrap(), client.unwrap().into())
});

/// The far end of a conversation, at whose server every password is wrong but "right".
pub struct Peer {
    pub server: Conversation,
    pub kind: Kind,
    pub last: Reply,
    pub tls: ClientConnection,
}

impl Peer {
    pub fn new(kind: Kind) -> Self {
        let tls = Some(TlsOffer {
            end: TlsEnd::new(&ENDS.0, None, rustls::DEFAULT_VERSIONS),
            trust: Trust::new(vec![ENDS.0.leaf.clone()], Vec::new()).into(),
        });
        let inner = vec![Inner::Gtc, Inner::Mschapv2, Inner::Md5, Inner::Pap, Inner::Chap];
        let mut server = Conversation::new(Arc::new(Offer {
            methods: vec![kind],
            inner,
            tls,
            network: "WLAN".into(),
            simless: Some(aka::simless::Group::Modp2048),
            ..Offer::default()
        }));
        let last = server.receive(&packet::response(0, packet::IDENTITY, &[b"alice"]), 4000);
        Self {
            server,
            kind,
            last,
            tls: ClientConnection::new(ENDS.1.clone(), "server".try_into().unwrap()).unwrap(),
        }
    }

    pub fn in_tunnel(kind: Kind) -> Self {
        let mut peer = Self::new(kind);
        while peer.tls.is_handshaking() || peer.tls.wants_write() {
            peer.tunnel(&[]);
        }
        peer
    }

    pub fn next_id(&self) -> u8 {
        if let Reply::Request(request) = &self.last { request[1] } else { 0 }
    }

    pub fn respond(&mut self, data: &[u8]) {
        self.last =
            self.server.receive(&packet::response(self.next_id(), self.kind as u8, &[data]), 4000);
        while let Reply::Ask(question) = &self.last {
            let admitted = Finding::Admitted { name: "alice".into(), nt_hash: None };
            let source = Source { card: None, is_simless: false, at: 0 };
            self.last = self.server.learn(match question {
                Question::Password { proof: Proof::Pap(password), .. }
                    if **password == *b"right" =>
                {
                    admitted
                }
                Question::Sim { .. } => admitted,
                Question::Vector(order) => {
                    let vector =
                        Card::new(&[1; 16], &[2; 16]).unwrap().vector(33, order.network.as_deref());
                    Finding::Vector(
                        Delivery {
                            imsi: "001010".into(),
                            vector,
                            masked: [0; 16],
                            source,
                            fresh: None,
                        }
                        .into(),
                    )
                }
                _ => Finding::Denied("no".into()),
            });
        }
    }

    /// Gives what comes back through the tunnel.
    pub fn tunnel(&mut self, data: &[u8]) -> Vec<u8> {
        let (mut records, mut plain) = (vec![0], Vec::new());
        self.tls.writer().write_all(data).unwrap();
        while self.tls.write_tls(&mut records).unwrap() > 0 {}
        self.respond(&records);
        if let Reply::Request(request) = &self.last
            && request.len() > 6
        {
            self.tls.read_tls(&mut &request[6..]).unwrap();
            let _ = (self.tls.process_new_packets(), self.tls.reader().read_to_end(&mut plain));
        }
        plain
    }

    pub fn is_accepted(&self) -> bool {
        matches!(self.last, Reply::Success { .. })
    }

    pub fn reason(&self) -> &str {
        if let Reply::Failure(denial) = &self.last { &denial.reason } else { "" }
    }
}
