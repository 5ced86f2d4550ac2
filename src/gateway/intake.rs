//! A packet's way in: who has sent it, and whether it proves that.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::channels::Outcome;
use super::counts::{Dropped, count};
use super::nas::{Arrival, Client};
use super::{ChannelId, Destination, Gateway, Path, Services};
use crate::diameter::values::service_type::AUTHORIZE_ONLY;
use crate::fair_map::Owner;
use crate::radius::attribute::{EAP_MESSAGE, ERROR_CAUSE, PROXY_STATE, SERVICE_TYPE};
use crate::radius::codes::cause::UNSUPPORTED_EXTENSION;
use crate::radius::{Code, Packet, PacketBuilder, Proof, SharedSecret};
use crate::routing::Router;
use crate::transport::Addresses;

pub(super) type Fault = (Dropped, String);

const EVERY_SERVICE: Services = Services { auth: true, acct: true, coa: false };

impl Gateway {
    /// Takes a datagram from one of our listening sockets.
    pub fn receive_datagram(
        &mut self,
        router: &mut Router,
        (socket, services): (u16, Services),
        addresses: Addresses,
        bytes: &[u8],
    ) {
        let (path, from) = (Path::Datagram { socket, addresses }, addresses.remote);
        router.tap().into_iter().for_each(|tap| self.tap(tap, path, false, bytes));
        let client =
            (services.auth || services.acct).then(|| self.nas.clients.at(from.ip())).flatten();
        let outcome = match (Packet::parse(bytes), &client) {
            (Ok(packet), _) if services.coa && packet.code().is_dynamic() => {
                self.pools.dynamic_request(&mut self.wire, router, path, Err(from.ip()), packet)
            }
            (Ok(packet), None) if services.coa => Err(misplaced(packet)),
            (Err(error), None) if services.coa => Err((Dropped::Malformed, error.to_string())),
            (_, None) => {
                Err((Dropped::UnknownClient, "no [[radius.client]] has its address".to_owned()))
            }
            (Err(error), Some(_)) => Err((Dropped::Malformed, error.to_string())),
            (Ok(packet), Some(client)) => {
                self.client_request(router, client, (path, from), services, packet)
            }
        };
        if let Err((kind, reason)) = outcome {
            self.wire.drop_packet(from, kind, client.as_deref(), reason);
        }
    }

    /// Takes a packet from a connection, or from a socket on which we have asked.
    pub fn receive(&mut self, router: &mut Router, id: ChannelId, bytes: &[u8]) {
        let Some(channel) = self.wire.channels.get_mut(id) else { return };
        channel.last_used = self.wire.now;
        let (client, destination, is_tls) =
            (channel.client.clone(), channel.destination.clone(), channel.is_tls());
        let from = match (&channel.info, &destination) {
            (Some(info), _) => info.remote,
            (None, Some(Destination::Udp { to, .. })) => *to,
            (None, _) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        };
        let path = Path::Channel(id);
        router.tap().into_iter().for_each(|tap| self.tap(tap, path, false, bytes));
        let outcome = match (Packet::parse(bytes), &client, &destination) {
            (Err(error), ..) => Err((Dropped::Malformed, error.to_string())),
            (Ok(packet), ..) if !packet.code().is_request() => self.reply_to_us(router, id, packet),
            (Ok(packet), Some(client), _) => {
                self.client_request(router, client, (path, from), EVERY_SERVICE, packet)
            }
            (Ok(packet), _, Some(server)) if is_tls && packet.code().is_dynamic() => {
                self.pools.dynamic_request(&mut self.wire, router, path, Ok(server), packet)
            }
            (Ok(packet), ..) => Err(misplaced(packet)),
        };
        if let Err((kind, reason)) = outcome {
            self.wire.drop_packet(from, kind, client.as_deref(), &reason);
            // RFC 6613 section 2.6.4. A reply that is merely late can have the wrong authenticator too.
            let is_request = bytes.first().is_some_and(|code| Code(*code).is_request());
            if is_tls
                && (kind == Dropped::Malformed || kind == Dropped::BadAuthenticator && is_request)
            {
                self.closed(router, id, &reason);
            }
        }
    }

    fn client_request(
        &mut self,
        router: &mut Router,
        client: &Arc<Client>,
        (path, from): (Path, SocketAddr),
        services: Services,
        packet: Packet<'_>,
    ) -> Result<(), Fault> {
        let (code, is_tls) = (packet.code(), matches!(path, Path::Channel(_)));
        let is_wanted = match code {
            Code::ACCESS_REQUEST => services.auth,
            Code::ACCOUNTING_REQUEST => services.acct,
            _ => code == Code::STATUS_SERVER || is_tls && code.is_dynamic(),
        };
        if !is_wanted {
            return Err(misplaced(packet));
        }
        if verify(&client.secret, packet)? == Proof::None {
            excuse_unsigned(client, is_tls, packet).map_err(|reason| {
                (
                    Dropped::NoMessageAuthenticator,
                    format!("its {code} has no Message-Authenticator, {reason}"),
                )
            })?;
        }
        let at_once = match code {
            Code::STATUS_SERVER if services.auth => Some(Code::ACCESS_ACCEPT),
            Code::STATUS_SERVER => Some(Code::ACCOUNTING_RESPONSE),
            _ => code.is_dynamic().then(|| code.nak()),
        };
        if let Some(reply_code) = at_once {
            client.counts.count_packet(code);
            let mut reply = PacketBuilder::reply(reply_code, packet, &client.secret);
            // RFC 6614 section 2.5.
            if code.is_dynamic() {
                reply.put_integer(ERROR_CAUSE, UNSUPPORTED_EXTENSION);
            }
            reply.finish().into_iter().for_each(|reply| self.wire.orders.send(path, &reply));
            return Ok(());
        }
        let Some((asked, first_try)) = self.wire.admit(Owner::named(&*client.name), path, packet)
        else {
            count(&client.counts.duplicates);
            return Ok(());
        };
        client.counts.count_packet(code);
        let arrival = Arrival { asked, client: client.clone(), from };
        match code {
            Code::ACCESS_REQUEST => self.nas.log_in(&mut self.wire, router, arrival, first_try),
            _ => self.nas.account(&mut self.wire, router, arrival),
        }
        Ok(())
    }

    fn reply_to_us(
        &mut self,
        router: &mut Router,
        id: ChannelId,
        reply: Packet<'_>,
    ) -> Result<(), Fault> {
        let Some(channel) = self.wire.channels.get_mut(id) else { return Ok(()) };
        // Each copy of a request that we have sent twice may be answered.
        let Some(attempt) = channel.attempts.get(&reply.identifier()) else { return Ok(()) };
        let (request, secret) =
            (Packet::from_checked(&attempt.packet), attempt.terms.secret.clone());
        if !reply.code().answers(request.code()) {
            return Err((
                Dropped::Unexpected,
                format!("a {} is no reply to a {}", reply.code(), request.code()),
            ));
        }
        let cipher = secret.cipher(request.authenticator());
        let proof =
            cipher.verify(reply).map_err(|error| (Dropped::BadAuthenticator, error.to_string()))?;
        let may_be_unsigned = request.code() != Code::ACCESS_REQUEST
            || (attempt.terms.legacy || channel.is_tls()) && !reply.has(EAP_MESSAGE);
        if proof != Proof::MessageAuthenticator && !may_be_unsigned {
            let reason = format!(
                "its {} has no Message-Authenticator; if it cannot send one, set legacy = true in its [[radius.pool.server]]",
                reply.code()
            );
            return Err((Dropped::NoMessageAuthenticator, reason));
        }
        let destination = channel.destination.clone();
        if let Some(attempt) = channel.take(reply.identifier()) {
            self.conclude(
                router,
                attempt.errand,
                destination.as_ref(),
                Outcome::Reply(reply, cipher),
            );
        }
        Ok(())
    }
}

pub(super) fn verify(secret: &SharedSecret, request: Packet<'_>) -> Result<Proof, Fault> {
    let proof = secret.cipher_of(request).verify(request);
    proof.map_err(|error| (Dropped::BadAuthenticator, error.to_string()))
}

fn misplaced(packet: Packet<'_>) -> Fault {
    (Dropped::Unexpected, format!("this port takes no {}", packet.code()))
}

/// RFC 3579 section 3.2 and RFC 5997 section 3. Proxy-State is how a forger makes an MD5
/// collision: CVE-2024-3596.
fn excuse_unsigned(client: &Client, is_tls: bool, packet: Packet<'_>) -> Result<(), String> {
    match packet.code() {
        Code::STATUS_SERVER => Err("which it must always have".to_owned()),
        _ if packet.has(EAP_MESSAGE) => Err("which EAP needs even from a legacy client".to_owned()),
        _ if is_tls => Ok(()),
        _ if !client.legacy => Err(format!(
            "which is required unless [[radius.client]] {} has legacy = true",
            client.name
        )),
        _ if packet.integer(SERVICE_TYPE) == Some(AUTHORIZE_ONLY.cast_unsigned()) => {
            Err("which Authorize-Only needs even from a legacy client".to_owned())
        }
        _ if packet.has(PROXY_STATE) => {
            Err("which Proxy-State needs even from a legacy client".to_owned())
        }
        _ => Ok(()),
    }
}
