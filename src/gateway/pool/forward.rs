//! AAR, DER and ACR to a RADIUS server, with failover, and its reply to their answer.

use std::time::Instant;

use aws_lc_rs::digest;

use super::grants::Grant;
use super::{Link, MAX_RECORDED, Pools, Sender, Stay};
use crate::diameter::values::accounting_record_type::{
    EVENT_RECORD, INTERIM_RECORD, START_RECORD, STOP_RECORD,
};
use crate::diameter::values::auth_request_type::{AUTHENTICATE_ONLY, AUTHORIZE_ONLY};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::values::service_type;
use crate::diameter::{Avps, Message, MessageBuilder, avp, command, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::fair_map::{self, Owner};
use crate::gateway::channels::Outcome;
use crate::gateway::sessions::Marks;
use crate::gateway::wire::Wire;
use crate::gateway::{Destination, Errand};
use crate::peer::LinkId;
use crate::radius::attribute::*;
use crate::radius::codes::{cause, status};
use crate::radius::translate::{carried_status, unreadable_limit, write_attributes, write_avps};
use crate::radius::{Cipher, Code, MAX_VALUE_LEN, Packet, PacketBuilder};
use crate::routing::Router;

/// The Session-Id is a key in the table of sessions.
const MAX_SESSION_ID: usize = 1024;

pub(in crate::gateway) struct Forward {
    link: LinkId,
    sender: Sender,
    request: Message,
    began: Instant,
    deadline: Instant,
    /// The servers tried so far. The last one is handling the request.
    tried: Vec<Destination>,
    /// Whether a connection that closed under it has been made anew.
    has_reconnected: bool,
    sent_at: Instant,
    marks: Marks,
}

impl Pools {
    pub(super) fn forward(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        link: LinkId,
        sender: Sender,
        request: Message,
    ) {
        let required = [avp::SESSION_ID.id(), avp::ORIGIN_HOST.id(), avp::ORIGIN_REALM.id()];
        let is_sound = [
            request.get(avp::SESSION_ID).is_some_and(|id| (1..=MAX_SESSION_ID).contains(&id.len())),
            request.get(avp::ORIGIN_HOST).is_some(),
            request.get(avp::ORIGIN_REALM).is_some(),
        ];
        if let Some((id, _)) = required.into_iter().zip(is_sound).find(|(_, is_sound)| !is_sound) {
            return self.refuse(wire, router, link, &request, &wire.dictionary.missing(id));
        }
        let is_anothers = |state: &[u8]| {
            self.links.get(link).is_some_and(|link| link.states.is_anothers(sender.owner, state))
        };
        if request.header().command != command::ACCOUNTING
            && request.avps().get_all(avp::STATE).any(is_anothers)
        {
            let reason = "its State was given to another sender";
            let refusal = Refusal::new(result::AUTHORIZATION_REJECTED, reason);
            return self.refuse(wire, router, link, &request, &refusal);
        }
        if self.links.get_mut(link).is_some_and(|state| {
            state.answer_duplicate(wire, router, link, sender.owner, &request)
                || state.answer_from_grant(wire, router, link, sender.owner, &request)
        }) {
            return;
        }
        // Our own error says more than the router's, so it must come first.
        let (now, patience) = (wire.now, router.request_time());
        let forward = Forward {
            link,
            sender,
            request,
            began: now,
            deadline: now + patience - patience / 16,
            tried: Vec::new(),
            has_reconnected: false,
            sent_at: now,
            marks: Marks::default(),
        };
        self.try_next(wire, router, forward, "the pool has no server for this kind of request");
    }

    fn try_next(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        mut forward: Forward,
        last_failure: &str,
    ) {
        let Some(link) = self.links.get(forward.link) else { return };
        let (pool, request, now) = (link.pool.clone(), forward.request.clone(), wire.now);
        let code = if request.header().command == command::ACCOUNTING {
            Code::ACCOUNTING_REQUEST
        } else {
            Code::ACCESS_REQUEST
        };
        let session_id = request.get(avp::SESSION_ID).unwrap_or_default();
        let mut servers = self.candidates(&pool, code, session_id.as_bytes(), now);
        let stay = link
            .sessions
            .get(forward.sender.owner, session_id)
            .map(|session| &session.detail)
            .filter(|stay| stay.is_of(&request));
        let lacks_state = request.get(avp::AUTH_REQUEST_TYPE) == Some(AUTHORIZE_ONLY)
            && request.get(avp::STATE).is_none();
        let kept_state =
            stay.filter(|_| lacks_state).and_then(|stay| stay.grant.as_ref()?.state.clone());
        // No other server knows a conversation's State.
        let is_continued = code == Code::ACCESS_REQUEST
            && (kept_state.is_some() || request.get(avp::STATE).is_some());
        if let Some(Stay { server: Some(own), is_accepted, .. }) = stay.filter(|_| is_continued) {
            servers.sort_by_key(|server| server.destination != *own);
            servers.truncate(if *is_accepted { usize::MAX } else { 1 });
        }
        servers.retain(|server| {
            !forward.tried.contains(&server.destination) && now < forward.deadline
        });

        let owner = forward.sender.owner;
        let mut reachable = servers.iter().enumerate().filter_map(|(at, server)| {
            let to = &server.destination;
            let own = || self.in_flight.of(owner);
            let total = wire.channels.in_flight_to(to) + 1;
            fair_map::has_room(to.max_in_flight(), total, own).then_some(())?;
            Some((at, server, wire.channel_to(to)?))
        });
        let Some((at, server, channel)) = reachable.next() else {
            let refusal = match servers.is_empty() {
                true => Refusal::new(
                    result::UNABLE_TO_DELIVER,
                    format!("no RADIUS server has answered: {last_failure}"),
                ),
                false => {
                    Refusal::new(result::TOO_BUSY, "too many requests await the RADIUS servers")
                }
            };
            return self.refuse(wire, router, forward.link, &request, &refusal);
        };
        let is_last = at + 1 == servers.len();
        let deadline =
            if is_last { forward.deadline } else { forward.deadline.min(now + pool.timeout) };
        let prepared =
            wire.channels.prepare(channel, pool.terms(server, code, deadline), |packet| {
                write_request(
                    &request,
                    (now - forward.began).as_secs() as u32,
                    &wire.dictionary,
                    packet,
                )?;
                packet.put(OPERATOR_NAME, forward.sender.operator.as_bytes());
                kept_state.iter().for_each(|state| _ = packet.put(STATE, state));
                forward.marks = Marks::of(packet.written());
                Ok(())
            });
        match prepared {
            Ok(prepared) => {
                self.note_request(&server.destination, now);
                self.in_flight.add(owner, 1);
                forward.tried.push(server.destination.clone());
                wire.ask(prepared, Errand::Forward(Forward { sent_at: now, ..forward }));
            }
            Err(refusal) => self.refuse(wire, router, forward.link, &request, &refusal),
        }
    }

    pub fn conclude(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        mut forward: Forward,
        outcome: Outcome<'_>,
    ) {
        self.in_flight.subtract(forward.sender.owner, 1);
        let (Some(server), now) = (forward.tried.last().cloned(), wire.now) else { return };
        let last_heard = self.health.get(&server).and_then(|health| health.last_heard);
        let failure = match outcome {
            // RFC 6614 section 2.5.
            Outcome::Reply(reply, _)
                if reply.code() == Code::ACCOUNTING_RESPONSE
                    && reply.integer(ERROR_CAUSE) == Some(cause::UNSUPPORTED_EXTENSION) =>
            {
                "it takes no accounting".to_owned()
            }
            Outcome::Reply(reply, cipher) => {
                self.note_alive(&server, now).into_iter().for_each(|health| health.replies += 1);
                let link = self.links.get_mut(forward.link);
                return link
                    .into_iter()
                    .for_each(|link| link.pass_on(wire, router, &forward, reply, cipher));
            }
            // A server may close a connection that it has found idle.
            Outcome::Lost(reason)
                if server.is_tls() && last_heard.is_some() && !forward.has_reconnected =>
            {
                (forward.has_reconnected, _) = (true, forward.tried.pop());
                reason.to_owned()
            }
            Outcome::Lost(reason) => {
                self.note_dead(&server, reason, now);
                reason.to_owned()
            }
            Outcome::Silence => {
                let reason = format!("no valid reply within {:.1?}", now - forward.sent_at);
                // One that has answered others since has merely dropped this request.
                if last_heard.is_none_or(|heard| heard <= forward.sent_at) {
                    self.note_dead(&server, &reason, now);
                    wire.channels.reset_connections(&server, &mut wire.orders);
                }
                reason
            }
        };
        self.try_next(wire, router, forward, &failure);
    }
}

fn write_request(
    request: &Message,
    waited: u32,
    dictionary: &Dictionary,
    packet: &mut PacketBuilder<'_>,
) -> Result<(), Refusal> {
    let (avps, is_record) = (request.avps(), packet.code() == Code::ACCOUNTING_REQUEST);
    if is_record {
        packet.put_integer(
            ACCT_STATUS_TYPE,
            status_of(avps).ok_or_else(|| dictionary.missing(avp::ACCOUNTING_RECORD_TYPE.id()))?,
        );
        let delay = request.get(avp::ACCT_DELAY_TIME).or((waited > 0).then_some(0));
        delay.into_iter().for_each(|delay| {
            _ = packet.put_integer(ACCT_DELAY_TIME, delay.saturating_add(waited))
        });
    }
    let service = service_of(request).filter(|_| !is_record);
    service
        .into_iter()
        .for_each(|service| _ = packet.put_integer(SERVICE_TYPE, service.cast_unsigned()));
    let is_bare =
        service == Some(service_type::AUTHORIZE_ONLY) && request.get(avp::EAP_PAYLOAD) == Some(&[]);
    let written = [
        // Only the gateway says who is asking.
        Some(avp::OPERATOR_NAME.id()),
        is_record.then_some(avp::ACCT_DELAY_TIME.id()),
        service.map(|_| avp::SERVICE_TYPE.id()),
        is_bare.then_some(avp::EAP_PAYLOAD.id()),
    ];
    write_attributes(avps, dictionary, |id| !written.contains(&Some(id)), packet)?;

    // What another gateway has made of a RADIUS request needs nothing added.
    let is_native = request.get(avp::ORIGIN_AAA_PROTOCOL) != Some(RADIUS);
    let written = packet.written();
    let names_nas = if is_native {
        written.has(NAS_IDENTIFIER)
    } else {
        OF_NAS.iter().any(|kind| written.has(*kind))
    };
    let needs_id = (is_native || is_record) && !written.has(ACCT_SESSION_ID);
    if !names_nas {
        packet.put(NAS_IDENTIFIER, request.get(avp::ORIGIN_HOST).unwrap_or_default().as_bytes());
    }
    if needs_id {
        packet.put(ACCT_SESSION_ID, acct_session_id(request).as_bytes());
    }
    Ok(())
}

/// The Service-Type that stands for an Auth-Request-Type, if one does.
fn service_of(request: &Message) -> Option<i32> {
    match request.get(avp::AUTH_REQUEST_TYPE)? {
        AUTHORIZE_ONLY => Some(service_type::AUTHORIZE_ONLY),
        AUTHENTICATE_ONLY => {
            request.get(avp::SERVICE_TYPE).or(Some(service_type::AUTHENTICATE_ONLY))
        }
        _ => None,
    }
}

/// As the server sees it.
pub(super) fn only_authenticates(request: &Message) -> bool {
    service_of(request).or(request.get(avp::SERVICE_TYPE)) == Some(service_type::AUTHENTICATE_ONLY)
}

/// An event that is no gateway's is a whole session in one record.
fn status_of(record: Avps<'_>) -> Option<u32> {
    match record.get(avp::ACCOUNTING_RECORD_TYPE)? {
        START_RECORD => Some(status::START),
        INTERIM_RECORD => Some(status::INTERIM_UPDATE),
        STOP_RECORD => Some(status::STOP),
        EVENT_RECORD => carried_status(record).or(Some(status::STOP)),
        _ => None,
    }
}

/// The Session-Id, as RFC 5176 section 4 suggests, with what tells its parts apart.
fn acct_session_id(request: &Message) -> String {
    let mut id = request.get(avp::SESSION_ID).unwrap_or_default().to_owned();
    let is_event = request.get(avp::ACCOUNTING_RECORD_TYPE) == Some(EVENT_RECORD);
    let number = request.get(avp::ACCOUNTING_RECORD_NUMBER).filter(|_| is_event).map(u64::from);
    for part in request.get(avp::ACCOUNTING_SUB_SESSION_ID).into_iter().chain(number) {
        id += &format!("/{part}");
    }
    if id.len() > MAX_VALUE_LEN {
        hex::encode(digest::digest(&digest::SHA256, id.as_bytes()))
    } else {
        id
    }
}

impl Link {
    fn pass_on(
        &mut self,
        wire: &Wire,
        router: &mut Router,
        forward: &Forward,
        reply: Packet<'_>,
        cipher: Cipher<'_>,
    ) {
        let Forward { sender, request, .. } = forward;
        let code = match reply.code() {
            Code::ACCESS_CHALLENGE => result::MULTI_ROUND_AUTH,
            Code::ACCESS_REJECT if request.get(avp::AUTH_REQUEST_TYPE) == Some(AUTHORIZE_ONLY) => {
                result::AUTHORIZATION_REJECTED
            }
            Code::ACCESS_REJECT => result::AUTHENTICATION_REJECTED,
            _ => result::SUCCESS,
        };
        let (mut grant, mut is_passed_on) = (None, false);
        let fill = |answer: &mut MessageBuilder| {
            if reply.code() == Code::ACCOUNTING_RESPONSE {
                complete_receipt(request, answer);
                return Ok(());
            }
            answer.put(avp::ORIGIN_AAA_PROTOCOL, RADIUS);
            // RFC 4072 sections 2.8.2 and 2.8.3.
            let eap_code = reply.first(EAP_MESSAGE).and_then(<[u8]>::first);
            if code == result::MULTI_ROUND_AUTH && matches!(eap_code, Some(3 | 4)) {
                return Err("its Access-Challenge has an EAP-Success or an EAP-Failure".to_owned());
            }
            let is_wanted = |kind, _: &[u8]| kind != REPLY_MESSAGE || eap_code.is_none();
            write_avps(reply, cipher, &wire.dictionary, is_wanted, answer)?;
            let is_native = request.get(avp::ORIGIN_AAA_PROTOCOL) != Some(RADIUS);
            if is_native && code == result::SUCCESS {
                // RFC 2865 section 5.
                unreadable_limit(answer.avps())
                    .map_or(Ok(()), |kind| Err(format!("its attribute {kind} is not valid")))?;
                grant.insert(Grant::of(answer.avps(), &wire.dictionary, wire.now)).user =
                    request.get(avp::USER_NAME).map(Box::from);
            }
            is_passed_on = true;
            Ok(())
        };
        self.answer(wire, router, forward.link, request, fill, code);
        if reply.code() == Code::ACCOUNTING_RESPONSE {
            self.recorded.insert_within(MAX_RECORDED, sender.owner, identity_of(request), ());
            return self.follow_record(sender, request, &forward.marks);
        }
        if is_passed_on {
            if let Some(state) = reply.first(STATE) {
                self.states.note(sender.owner, state);
            }
            self.follow_login(
                sender,
                request,
                &forward.marks,
                (forward.tried.last(), reply),
                grant,
            );
        }
    }

    /// Returns whether `request` repeats a record that a server has acknowledged: RFC 6733 section 9.4.
    fn answer_duplicate(
        &self,
        wire: &Wire,
        router: &mut Router,
        id: LinkId,
        owner: Owner,
        request: &Message,
    ) -> bool {
        let is_duplicate = request.header().command == command::ACCOUNTING
            && self.recorded.get(owner, &identity_of(request)).is_some();
        if is_duplicate {
            self.answer(
                wire,
                router,
                id,
                request,
                |answer| (complete_receipt(request, answer), Ok(())).1,
                result::SUCCESS,
            );
        }
        is_duplicate
    }
}

fn complete_receipt(record: &Message, answer: &mut MessageBuilder) {
    answer.put(avp::ORIGIN_AAA_PROTOCOL, RADIUS);
    if answer.avps().get(avp::ACCT_APPLICATION_ID).is_none() {
        answer.put(avp::ACCT_APPLICATION_ID, record.header().application);
    }
}

fn identity_of(record: &Message) -> [u8; 16] {
    let ids = [
        avp::ORIGIN_HOST.id(),
        avp::SESSION_ID.id(),
        avp::ACCOUNTING_RECORD_TYPE.id(),
        avp::ACCOUNTING_RECORD_NUMBER.id(),
    ];
    let mut hash = digest::Context::new(&digest::SHA256);
    hash.update(&record.header().end_to_end.to_be_bytes());
    ids.into_iter()
        .filter_map(|id| record.avps().first(id))
        .for_each(|avp| hash.update(avp.encoded()));
    hash.finish().as_ref().first_chunk().copied().unwrap_or_default()
}
