//! Disconnect-Requests from the APNs' servers: RFC 5176.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use tokio::net::UdpSocket;

use super::attributes::{all_in, standard};
use super::context::End;
use super::servers::Apn;
use super::table::Entry;
use super::{Ggsn, Regime};
use crate::diameter::{AvpId, avp};
use crate::fair_map::{FairMap, Owner};
use crate::ip::octets_of;
use crate::radius::attribute::*;
use crate::radius::codes::cause::{
    MISSING_ATTRIBUTE, NAS_MISMATCH, SESSION_CONTEXT_NOT_FOUND, UNSUPPORTED_EXTENSION,
};
use crate::radius::{Code, MAX_PACKET_LEN, Packet, PacketBuilder, prefix_in};
use crate::transport::connect_udp;

const PORT: u16 = 3799;
const MAX_REPLIES: usize = 16_384;
/// RFC 5176 section 6.3.
const REPLAY_SECONDS: u64 = 300;
/// What names a session, beside the APN and the 3GPP attributes.
const IDENTIFYING: [u8; 8] = [
    USER_NAME,
    ACCT_SESSION_ID,
    FRAMED_IP_ADDRESS,
    FRAMED_IPV6_PREFIX,
    CALLING_STATION_ID,
    NAS_PORT,
    NAS_PORT_ID,
    ACCT_MULTI_SESSION_ID,
];

/// That from which the first APN's server hears us.
pub(super) fn usual_address(regime: &Regime) -> anyhow::Result<SocketAddr> {
    let servers = &regime.apns.first().context("there is no APN")?.settings.radius;
    let towards = connect_udp(*servers.auth.first().context("there is no server")?, servers.bind)?;
    Ok((towards.local_addr()?.ip(), PORT).into())
}

impl Ggsn {
    pub(super) async fn serve_disconnects(self: Arc<Self>, socket: UdpSocket) {
        let (mut room, mut replies) = (vec![0; MAX_PACKET_LEN], FairMap::default());
        loop {
            let Ok((length, from)) = socket.recv_from(&mut room).await else { continue };
            let outcome = Packet::parse(&room[..length]).map_err(Into::into).and_then(|request| {
                let key = (from, request.identifier(), request.authenticator());
                let server = Owner::named(from.ip());
                let reply = replies
                    .get(server, &key)
                    .cloned()
                    .map_or_else(|| self.disconnect(request, from), Ok)?;
                replies.insert_within(MAX_REPLIES, server, key, reply.clone());
                anyhow::Ok(reply)
            });
            match outcome {
                Ok(reply) => drop(socket.send_to(&reply, from).await),
                Err(error) => self.drop_datagram(from, format_args!("{error:#}")),
            }
        }
    }

    /// A server reaches only the contexts of APNs that have it, and its secret.
    fn disconnect(&self, request: Packet<'_>, from: SocketAddr) -> anyhow::Result<Vec<u8>> {
        ensure!(request.code().is_dynamic(), "this port takes no {}", request.code());
        let regime = self.regime();
        let is_sender = |apn: &&Arc<Apn>| {
            apn.has_server_at(from.ip()) && apn.secret.cipher_of(request).verify(request).is_ok()
        };
        let apns: Vec<_> = regime.apns.iter().filter(is_sender).collect();
        let secret =
            &apns.first().context("it is from no APN's server, or has another secret")?.secret;
        let now = jiff::Timestamp::now().as_second();
        ensure!(
            request
                .integer(EVENT_TIMESTAMP)
                .is_none_or(|time| now.abs_diff(time.into()) <= REPLAY_SECONDS),
            "its Event-Timestamp is too far from our time"
        );

        let is_identifying = |id| {
            IDENTIFYING.map(standard).contains(&id)
                || id == avp::TGPP_IMSI.id()
                || id == avp::TGPP_NSAPI.id()
        };
        let mut names: Vec<_> = all_in(request).filter(|(id, _)| is_identifying(*id)).collect();
        let is_named = names.iter().any(|(id, _)| *id != avp::TGPP_NSAPI.id());
        names
            .extend(request.first(CALLED_STATION_ID).map(|apn| (standard(CALLED_STATION_ID), apn)));
        let is_meant = |entry: &Entry| {
            let has = |&(id, value): &(AvpId, &[u8])| {
                let is_same = |ours: &[u8]| {
                    ours == value
                        || id == standard(FRAMED_IPV6_PREFIX) && prefix_in(ours) == prefix_in(value)
                };
                entry.active.as_ref().is_some_and(|active| active.marks.get(id).any(is_same))
            };
            apns.iter().any(|apn| apn.settings.name == entry.apn.settings.name)
                && names.iter().all(has)
        };
        // RFC 5176 section 3. Our address is the one from which we reach that server.
        let own =
            connect_udp(from, apns[0].settings.radius.bind).and_then(|socket| socket.local_addr());
        let own = octets_of(own?.ip());
        let is_for_another = request.attributes().any(|(kind, value)| match kind {
            NAS_IDENTIFIER => !value.eq_ignore_ascii_case(self.identity.as_bytes()),
            NAS_IP_ADDRESS | NAS_IPV6_ADDRESS => value != own,
            _ => false,
        });
        let error = match request.code() {
            Code::COA_REQUEST => Some(UNSUPPORTED_EXTENSION),
            _ if is_for_another => Some(NAS_MISMATCH),
            _ if !is_named => Some(MISSING_ATTRIBUTE),
            _ => (self.table().end_where(End::Disconnected, is_meant) == 0)
                .then_some(SESSION_CONTEXT_NOT_FOUND),
        };
        let mut reply = PacketBuilder::reply(
            if error.is_some() { request.code().nak() } else { request.code().ack() },
            request,
            secret,
        );
        error.into_iter().for_each(|cause| _ = reply.put_integer(ERROR_CAUSE, cause));
        Ok(reply.finish()?)
    }
}
