//! The part of the access point: EAP packets over RADIUS (RFC 3579) or Diameter (RFC 4072).

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::{ArgGroup, Args};
use tokio::net::UdpSocket;
use zeroize::Zeroizing;

use crate::cli::target::Ends;
use crate::diameter::values::auth_request_type::AUTHORIZE_AUTHENTICATE;
use crate::diameter::{MessageBuilder, application, avp, command, result};
use crate::dictionary::Dictionary;
use crate::peer::ApplicationId;
use crate::peer::direct::DirectLink;
use crate::radius::attribute::{EAP_MESSAGE, NAS_IDENTIFIER, STATE, USER_NAME, VENDOR_SPECIFIC};
use crate::radius::translate::vendor_members;
use crate::radius::{Code, Packet, PacketBuilder, SharedSecret};
use crate::secret::Secret;
use crate::text::Printable;
use crate::transport::{Endpoint, ask_radius, connect_udp};

const RADIUS_WAITS: [Duration; 3] =
    [Duration::from_secs(2), Duration::from_secs(4), Duration::from_secs(6)];

#[derive(Args)]
#[command(group(ArgGroup::new("server").required(true).multiple(true).args(["radius", "connect", "config"])))]
pub(super) struct Way {
    /// A RADIUS server, such as 127.0.0.1:1812
    #[arg(long, value_name = "ADDRESS", requires = "secret_file", conflicts_with_all = ["connect", "config"])]
    radius: Option<SocketAddr>,
    /// Its shared secret
    #[arg(long, value_name = "FILE", requires = "radius")]
    secret_file: Option<PathBuf>,
    /// A Diameter peer, such as tcp://127.0.0.1:3868
    #[arg(long, value_name = "URL")]
    connect: Option<Endpoint>,
    #[command(flatten)]
    ends: Ends,
}

pub(super) enum Verdict {
    Request(Vec<u8>),
    /// The MSK, or the refusal.
    End(Result<Zeroizing<Vec<u8>>, String>),
}

pub(super) struct Carrier {
    user: String,
    /// To be sent back.
    state: Option<Vec<u8>>,
    link: Link,
}

enum Link {
    Radius {
        socket: UdpSocket,
        secret: Box<SharedSecret>,
        identifier: u8,
    },
    /// With the start of each request.
    Diameter(Box<DirectLink>, MessageBuilder),
}

impl Way {
    pub async fn open(&self, user: &str, realm: &str) -> anyhow::Result<Carrier> {
        let link = if let Some((server, path)) = self.radius.zip(self.secret_file.clone()) {
            let mut secret = Secret::File(path);
            secret.resolve(1)?;
            let secret = SharedSecret::new(secret.expose().as_bytes()).into();
            Link::Radius { socket: connect_udp(server, None)?, secret, identifier: 0 }
        } else {
            let (file, eap) = (self.ends.file()?, ApplicationId::auth(application::EAP));
            let target = self.ends.target(file.as_ref(), self.connect.as_ref(), vec![eap])?;
            let mut start =
                target.local.origin.new_request(command::DIAMETER_EAP, application::EAP);
            start
                .put(avp::AUTH_APPLICATION_ID, application::EAP)
                .put(avp::DESTINATION_REALM, realm)
                .put(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
                .put(avp::USER_NAME, user);
            Link::Diameter(DirectLink::open(&target).await?.into(), start)
        };
        Ok(Carrier { user: user.to_owned(), state: None, link })
    }
}

impl Carrier {
    pub async fn carry(&mut self, response: &[u8]) -> anyhow::Result<Verdict> {
        match &mut self.link {
            Link::Radius { socket, secret, identifier } => {
                *identifier += 1;
                let mut request = PacketBuilder::request(Code::ACCESS_REQUEST, *identifier, secret);
                request
                    .put(USER_NAME, self.user.as_bytes())
                    .put(NAS_IDENTIFIER, b"caliper-eap-login");
                request.put_spread(EAP_MESSAGE, response);
                self.state.iter().for_each(|state| _ = request.put(STATE, state));
                let request = request.finish()?;
                let reply = ask_radius(socket, &request, &RADIUS_WAITS, (secret, false)).await;
                let reply = reply.context("the RADIUS server")?;
                let reply = Packet::from_checked(&reply);
                self.state = reply.first(STATE).map(<[u8]>::to_vec);
                Ok(match reply.code() {
                    Code::ACCESS_CHALLENGE => Verdict::Request(reply.joined(EAP_MESSAGE)),
                    Code::ACCESS_ACCEPT => {
                        Verdict::End(Ok(key_in(reply, Packet::from_checked(&request), secret)))
                    }
                    _ => Verdict::End(Err("the reply is Access-Reject".to_owned())),
                })
            }
            Link::Diameter(link, start) => {
                let mut request = MessageBuilder::new(start.header());
                start.avps().iter().for_each(|avp| _ = request.copy(avp));
                request.put(avp::EAP_PAYLOAD, response);
                self.state.iter().for_each(|state| _ = request.put(avp::STATE, state));
                let answer = link.request(request.build()?.as_bytes()).await?;
                self.state = answer.get(avp::STATE).map(<[u8]>::to_vec);
                let bytes = |key| answer.get(key).map(<[u8]>::to_vec).unwrap_or_default();
                Ok(match answer.result_code().unwrap_or(0) {
                    result::MULTI_ROUND_AUTH => Verdict::Request(bytes(avp::EAP_PAYLOAD)),
                    result::SUCCESS => Verdict::End(Ok(bytes(avp::EAP_MASTER_SESSION_KEY).into())),
                    code => {
                        let text = answer
                            .get(avp::ERROR_MESSAGE)
                            .map(|text| format!(": {}", Printable::of(text)));
                        let name = Dictionary::builtin().result_name(code);
                        Verdict::End(Err(format!(
                            "the answer is {name}{}",
                            text.unwrap_or_default()
                        )))
                    }
                })
            }
        }
    }

    pub async fn close(self) {
        if let Link::Diameter(link, _) = self.link {
            // The outcome is in hand, however the parting goes.
            let _ = link.close().await;
        }
    }
}

fn key_in(accept: Packet<'_>, request: Packet<'_>, secret: &SharedSecret) -> Zeroizing<Vec<u8>> {
    let mut key = Zeroizing::new(Vec::with_capacity(64));
    for half in [avp::MS_MPPE_RECV_KEY.id(), avp::MS_MPPE_SEND_KEY.id()] {
        let mut members = accept.all(VENDOR_SPECIFIC).filter_map(vendor_members).flatten();
        let hidden = members.find(|(id, _)| *id == half);
        let clear = hidden.and_then(|(_, hidden)| secret.cipher_of(request).reveal_salted(hidden));
        key.extend(clear.iter().flat_map(|clear| clear.iter()));
    }
    key
}
