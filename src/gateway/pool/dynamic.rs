//! A server's Disconnect-Request to ASR and CoA-Request to RAR: RFC 4005 section 9.1.1 and
//! RFC 5176 section 4.

use std::net::IpAddr;
use std::sync::Arc;

use super::grants::Grant;
use super::servers::Server;
use super::stays::session_id_in;
use super::{Link, Pools, Stay};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::values::{re_auth_request_type, service_type};
use crate::diameter::{Message, MessageBuilder, avp, command, patch, result};
use crate::fair_map::Owner;
use crate::gateway::counts::Dropped;
use crate::gateway::duplicates::Asked;
use crate::gateway::intake::{Fault, verify};
use crate::gateway::sessions::{IDENTIFYING, Marks, Session};
use crate::gateway::wire::{REPLAY_WINDOW, Wire};
use crate::gateway::{Destination, Path};
use crate::peer::LinkId;
use crate::radius::attribute::*;
use crate::radius::codes::cause;
use crate::radius::translate::{error_cause_of, unreadable_limit, write_avps};
use crate::radius::{Code, Packet, PacketBuilder, SharedSecret};
use crate::routing::Router;

/// What a request may have besides the attributes that name a session, and that changes nothing.
const OF_REQUEST: [u8; 8] = [
    OPERATOR_NAME,
    MESSAGE_AUTHENTICATOR,
    PROXY_STATE,
    EVENT_TIMESTAMP,
    STATE,
    SERVICE_TYPE,
    CLASS,
    ACCT_TERMINATE_CAUSE,
];

/// How many of the latest sessions with one name or id a request is held against.
const MAX_NAMESAKES: usize = 4096;

pub(super) struct Awaited {
    asked: Asked,
    secret: Arc<SharedSecret>,
    /// These two are the session's key in the table of sessions.
    owner: Owner,
    session_id: Arc<str>,
}

impl Pools {
    /// `sender` is the connection's server, or else the datagram's address.
    pub fn dynamic_request(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        path: Path,
        sender: Result<&Destination, IpAddr>,
        packet: Packet<'_>,
    ) -> Result<(), Fault> {
        let (links, secret) = self.authenticate(sender, packet)?;
        let sent_at = packet
            .integer(EVENT_TIMESTAMP)
            .map(|time| time.wrapping_sub(wire.date as u32).cast_signed());
        if let Some(offset) =
            sent_at.filter(|offset| u64::from(offset.unsigned_abs()) > REPLAY_WINDOW.as_secs())
        {
            return Err((
                Dropped::Stale,
                format!("its Event-Timestamp is {offset} s from our time"),
            ));
        }
        let Some((asked, _)) = wire.admit(Owner::named(sender), path, packet) else {
            return Ok(());
        };
        let sent = self.find_session(&links, packet).and_then(|(id, owner, session_id)| {
            let awaited =
                Awaited { asked: asked.clone(), secret: secret.clone(), owner, session_id };
            self.links[id].ask_client(wire, router, id, awaited)
        });
        if let Err(cause) = sent {
            reply(wire, &asked, &secret, Some(cause));
        }
        Ok(())
    }

    /// One server may stand in several pools.
    fn authenticate(
        &self,
        sender: Result<&Destination, IpAddr>,
        packet: Packet<'_>,
    ) -> Result<(Vec<LinkId>, Arc<SharedSecret>), Fault> {
        let is_sender = |server: &&Server| match (&server.destination, sender) {
            (Destination::Udp { to, .. }, Err(address)) => to.ip() == address,
            (destination, sender) => sender == Ok(destination),
        };
        let mut fault =
            (Dropped::UnknownClient, "no [[radius.pool.server]] has its address".to_owned());
        let (mut links, mut secret) = (Vec::new(), None);
        for (id, link) in &self.links {
            let mut servers = link.pool.servers.iter().filter(is_sender);
            if let Some(server) = servers.find(|server| {
                verify(&server.secret, packet).map_err(|found| fault = found).is_ok()
            }) {
                links.push(id);
                secret = Some(server.secret.clone());
            }
        }
        Ok((links, secret.ok_or(fault)?))
    }

    /// The error is an Error-Cause.
    fn find_session(
        &self,
        links: &[LinkId],
        packet: Packet<'_>,
    ) -> Result<(LinkId, Owner, Arc<str>), u32> {
        let marks = Marks::of(packet);
        if !marks.can_be_looked_up() {
            return Err(cause::MISSING_ATTRIBUTE);
        }
        let fits = |session: &Session<Stay>| {
            // These two name one session, which another that lacks them is not.
            let has_all = [ACCT_SESSION_ID, FRAMED_IP_ADDRESS]
                .iter()
                .all(|kind| marks.get(*kind).is_none() || session.marks.get(*kind).is_some());
            // RFC 8559 section 3.2.
            let is_of_operator = (packet.first(OPERATOR_NAME))
                .is_none_or(|name| name.eq_ignore_ascii_case(session.detail.operator.as_bytes()));
            session.detail.is_accepted
                && has_all
                && is_of_operator
                && session.marks.agree_on(&marks, &IDENTIFYING)
        };
        let found: Vec<_> = (links.iter())
            .flat_map(|id| {
                self.links[*id]
                    .sessions
                    .find_of_all_owners(&marks, MAX_NAMESAKES, fits)
                    .into_iter()
                    .map(|(owner, session)| (*id, owner, session))
            })
            .collect();
        // A session that has logged in anew has the same Acct-Session-Id, and the latest is the one.
        // Another sender's session is never the same one, whatever names it has copied.
        let names_one = |(id, owner, session): &(LinkId, Owner, Arc<str>)| {
            let own = self.links[*id].sessions.get(*owner, session).map(|session| &session.marks);
            own.filter(|own| own.get(ACCT_SESSION_ID).is_some()).map(|own| {
                [ACCT_SESSION_ID, USER_NAME, NAS_IP_ADDRESS, NAS_IDENTIFIER]
                    .map(|kind| own.get(kind))
            })
        };
        match &found[..] {
            [] => Err(cause::SESSION_CONTEXT_NOT_FOUND),
            [first, others @ ..]
                if others.iter().all(|other| {
                    let is_same = names_one(other).is_some()
                        && names_one(other) == names_one(first)
                        || other.0 == first.0 && session_id_in(&other.2) == session_id_in(&first.2);
                    other.1 == first.1 && is_same
                }) =>
            {
                Ok(first.clone())
            }
            _ => Err(cause::MULTIPLE_SESSIONS),
        }
    }
}

impl Link {
    fn ask_client(
        &mut self,
        wire: &Wire,
        router: &mut Router,
        id: LinkId,
        awaited: Awaited,
    ) -> Result<(), u32> {
        let (packet, session_id) = (awaited.asked.packet(), &awaited.session_id);
        let user = self
            .sessions
            .get(awaited.owner, session_id)
            .and_then(|session| str::from_utf8(session.marks.get(USER_NAME)?).ok())
            .map(str::to_owned);
        let stay = self
            .sessions
            .detail_mut(awaited.owner, session_id)
            .ok_or(cause::SESSION_CONTEXT_NOT_FOUND)?;
        let is_abort = packet.code() == Code::DISCONNECT_REQUEST;
        let mut request = MessageBuilder::request(
            if is_abort { command::ABORT_SESSION } else { command::RE_AUTH },
            stay.application,
        );
        request.put(avp::SESSION_ID, session_id_in(session_id));
        self.pool.origin.write(&mut request);
        request
            .put(avp::DESTINATION_REALM, &stay.origin_realm)
            .put(avp::DESTINATION_HOST, &stay.origin_host)
            .put(avp::AUTH_APPLICATION_ID, stay.application)
            .put(avp::ORIGIN_AAA_PROTOCOL, RADIUS);
        user.iter().for_each(|user| _ = request.put(avp::USER_NAME, user));
        packet
            .first(ACCT_SESSION_ID)
            .filter(|_| stay.grant.is_none())
            .into_iter()
            .for_each(|id| _ = request.put(avp::ACCT_SESSION_ID, id));
        if is_abort {
            add_details(wire, &awaited, stay, &mut request)?;
        } else {
            request.put(avp::RE_AUTH_REQUEST_TYPE, re_auth_request_type::AUTHORIZE_ONLY);
            packet.first(STATE).into_iter().for_each(|state| _ = request.put(avp::STATE, state));
            add_change(wire, &awaited, stay, &mut request)?;
        }

        self.last_hop_by_hop = self.last_hop_by_hop.wrapping_add(1);
        let mut request = request.into_bytes();
        patch::hop_by_hop(&mut request, self.last_hop_by_hop);
        router.by_way_of(stay.via.as_deref(), (&stay.origin_realm, stay.application), |router| {
            router.receive(id, &request)
        });
        self.awaited.insert(self.last_hop_by_hop, awaited);
        Ok(())
    }

    pub(super) fn answer_dynamic(&mut self, wire: &mut Wire, answer: &Message) {
        let Some(Awaited { asked, secret, owner, session_id }) =
            self.awaited.remove(&answer.header().hop_by_hop)
        else {
            return;
        };
        let (packet, code) =
            (asked.packet(), answer.result_code().unwrap_or(result::UNABLE_TO_COMPLY));
        let is_done = matches!(code, result::SUCCESS | result::LIMITED_SUCCESS);
        if packet.code() == Code::DISCONNECT_REQUEST && is_done
            || code == result::UNKNOWN_SESSION_ID
        {
            self.sessions.remove(owner, &session_id);
        } else if let Some(grant) = self
            .sessions
            .detail_mut(owner, &session_id)
            .and_then(|stay| stay.grant.as_mut())
            .filter(|_| !is_done && packet.code() == Code::COA_REQUEST && !asks_for_login(packet))
        {
            grant.withdraw_last();
        }
        let cause = match is_done {
            true => asks_for_login(packet).then_some(cause::REQUEST_INITIATED),
            false => Some(error_cause_of(code)),
        };
        reply(wire, &asked, &secret, cause);
    }
}

fn asks_for_login(request: Packet<'_>) -> bool {
    request.code() == Code::COA_REQUEST
        && request.integer(SERVICE_TYPE) == Some(service_type::AUTHORIZE_ONLY.cast_unsigned())
}

/// What cannot be passed on is refused: RFC 5176 section 2.3. A vendor's attribute, such as
/// 3GPP-Teardown-Indicator, goes on to another gateway.
fn add_details(
    wire: &Wire,
    Awaited { asked, secret, .. }: &Awaited,
    stay: &Stay,
    asr: &mut MessageBuilder,
) -> Result<(), u32> {
    let packet = asked.packet();
    let is_known = |kind| {
        IDENTIFYING.contains(&kind)
            || OF_REQUEST.contains(&kind)
            || kind == REPLY_MESSAGE
            || kind == VENDOR_SPECIFIC && stay.grant.is_none()
    };
    if !packet.attributes().all(|(kind, _)| is_known(kind)) {
        return Err(cause::UNSUPPORTED_ATTRIBUTE);
    }
    write_avps(
        packet,
        secret.cipher_of(packet),
        &wire.dictionary,
        |kind, _| kind == VENDOR_SPECIFIC,
        asr,
    )
    .or(Err(cause::UNSUPPORTED_ATTRIBUTE))
}

/// Another gateway gets the change in the RAR, and any other client when it asks.
fn add_change(
    wire: &Wire,
    Awaited { asked, secret, .. }: &Awaited,
    stay: &mut Stay,
    rar: &mut MessageBuilder,
) -> Result<(), u32> {
    let packet = asked.packet();
    let is_change = |kind, _: &[u8]| {
        !IDENTIFYING.contains(&kind) && !OF_REQUEST.contains(&kind)
            || kind == CLASS && !asks_for_login(packet)
    };
    match (asks_for_login(packet), packet.attributes().any(|(kind, value)| is_change(kind, value)))
    {
        (true, true) => return Err(cause::UNSUPPORTED_ATTRIBUTE),
        (true, false) if !packet.has(STATE) => return Err(cause::MISSING_ATTRIBUTE),
        (true, false) => {
            stay.grant
                .iter_mut()
                .for_each(|grant| grant.state = packet.first(STATE).map(<[u8]>::to_vec));
            return Ok(());
        }
        (false, _) if packet.has(SERVICE_TYPE) => return Err(cause::UNSUPPORTED_SERVICE),
        (false, false) => return Err(cause::MISSING_ATTRIBUTE),
        (false, true) => {}
    }
    let mut apart = MessageBuilder::new(rar.header());
    let out = if stay.grant.is_some() { &mut apart } else { rar };
    write_avps(packet, secret.cipher_of(packet), &wire.dictionary, is_change, out)
        .or(Err(cause::UNSUPPORTED_ATTRIBUTE))?;
    if unreadable_limit(apart.avps()).is_some() {
        return Err(cause::INVALID_ATTRIBUTE_VALUE);
    }
    let change = Grant::of(apart.avps(), &wire.dictionary, wire.now);
    if stay.grant.as_mut().is_none_or(|grant| grant.offer(change, wire.now)) {
        Ok(())
    } else {
        Err(cause::RESOURCES_UNAVAILABLE)
    }
}

/// An ACK, unless there is an Error-Cause.
fn reply(wire: &mut Wire, asked: &Asked, secret: &SharedSecret, cause: Option<u32>) {
    let request = asked.packet();
    let code = if cause.is_some() { request.code().nak() } else { request.code().ack() };
    let mut reply = PacketBuilder::reply(code, request, secret);
    cause.into_iter().for_each(|cause| _ = reply.put_integer(ERROR_CAUSE, cause));
    // RFC 5176 sections 3.2 and 3.3.
    if asks_for_login(request) {
        reply.put_integer(SERVICE_TYPE, service_type::AUTHORIZE_ONLY.cast_unsigned());
    }
    request.first(STATE).into_iter().for_each(|state| _ = reply.put(STATE, state));
    reply.finish().into_iter().for_each(|reply| wire.reply(asked, reply));
}
