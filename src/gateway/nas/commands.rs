//! ASR to Disconnect-Request and RAR to CoA-Request: RFC 4005 section 9.2.1 and RFC 5176 section 4.

use std::time::Duration;

use super::tokens::{self, State};
use super::{NasSide, Visit};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::values::service_type::AUTHORIZE_ONLY;
use crate::diameter::{AvpId, Message, avp, command, result};
use crate::dictionary::Refusal;
use crate::fair_map::Owner;
use crate::gateway::channels::{Outcome, Prepared, Terms};
use crate::gateway::sessions::{IDENTIFYING, Session};
use crate::gateway::wire::Wire;
use crate::gateway::{Destination, Errand};
use crate::radius::attribute::*;
use crate::radius::codes::cause::UNSUPPORTED_ATTRIBUTE;
use crate::radius::translate::{result_of_error_cause, write_attributes};
use crate::radius::{Code, PacketBuilder};
use crate::routing::Request;
use crate::session::Place;

const FIRST_WAIT: Duration = Duration::from_secs(1);
/// Three tries, within the time that a server gives its request by default.
const PATIENCE: Duration = Duration::from_secs(6);

/// How many of its attributes name the session. A NAS must refuse any that it does not support.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Naming {
    Full,
    Brief,
}

pub(in crate::gateway) struct Command {
    request: Request,
    naming: Naming,
    owner: Owner,
}

impl NasSide {
    pub(super) fn command(&mut self, wire: &mut Wire, request: Request, naming: Naming) {
        match self.translate_command(wire, request.message(), naming) {
            Ok((prepared, owner)) => {
                wire.ask(prepared, Errand::Command(Command { request, naming, owner }))
            }
            Err(refusal) => self.refuse_command(wire, request, &refusal),
        }
    }

    fn translate_command(
        &mut self,
        wire: &mut Wire,
        message: &Message,
        naming: Naming,
    ) -> Result<(Prepared, Owner), Refusal> {
        let named = message.get(avp::SESSION_ID).unwrap_or_default();
        let named = self.described_session(message, named).unwrap_or(named.into());
        let named = &*named;
        let [from, to] = [avp::ORIGIN_REALM, avp::DESTINATION_REALM]
            .map(|key| message.get(key).unwrap_or_default());
        // Only its home may end or change a session.
        let is_theirs = |visit: &Visit| {
            visit.home.is(from) && visit.client.origin.realm.eq_ignore_ascii_case(to)
        };
        let by_record =
            self.logins_by_record.get_of_all_owners(named).filter_map(|(owner, login)| {
                Some((&*login.detail, self.sessions.get(owner, &login.detail)?))
            });
        let by_id = self.sessions.get_of_all_owners(named).map(|(_, session)| (named, session));
        let mut found: Vec<_> =
            by_record.chain(by_id).filter(|(_, session)| is_theirs(&session.detail)).collect();
        // Without Class, two clients' records can come to the same Session-Id.
        if let Some(station) = message.get(avp::CALLING_STATION_ID).filter(|_| found.len() > 1) {
            let device = Place { station: station.to_owned(), ..Place::default() };
            found.retain(|(_, session)| session.marks.place().device_agrees(&device));
        }
        let mut found = found.into_iter();
        let (session_id, session) = found.next().ok_or_else(|| {
            Refusal::new(result::UNKNOWN_SESSION_ID, "the gateway knows no such session")
        })?;
        if found.any(|(_, other)| other.detail.client.owner != session.detail.client.owner) {
            return Err(Refusal::new(
                result::UNABLE_TO_COMPLY,
                "two clients have a session with this id",
            ));
        }
        let Visit { client, address, asked_at, home, accounts, .. } = &session.detail;
        let unreachable = |reason| Refusal::new(result::UNABLE_TO_COMPLY, reason);
        let client = self
            .clients
            .named(&client.name)
            .ok_or_else(|| unreachable("the session's client has been removed"))?;
        let channel = match asked_at {
            Some(_) => wire
                .channel_to(&Destination::Udp {
                    to: (*address, client.coa_port).into(),
                    from: *asked_at,
                })
                .ok_or_else(|| Refusal::new(result::TOO_BUSY, "too many requests await the NAS"))?,
            None => wire
                .channels
                .of_client(&client.name, *address)
                .ok_or_else(|| unreachable("the session's client is not connected"))?,
        };
        let code = if message.header().command == command::ABORT_SESSION {
            Code::DISCONNECT_REQUEST
        } else {
            Code::COA_REQUEST
        };
        let terms = Terms {
            code,
            secret: client.secret.clone(),
            legacy: true,
            first_wait: FIRST_WAIT,
            deadline: wire.now + PATIENCE,
        };
        let prepared = wire.channels.prepare(channel, terms, |packet| {
            let chosen = message.get(avp::ACCT_SESSION_ID).filter(|id| accounts.runs(id));
            name_session(session, chosen, naming, packet);
            packet.put_integer(EVENT_TIMESTAMP, wire.date as u32);
            // What a RADIUS server has sent goes on as it was meant.
            let is_of_radius = message.get(avp::ORIGIN_AAA_PROTOCOL) == Some(RADIUS);
            if code == Code::DISCONNECT_REQUEST {
                return write_attributes(
                    message.avps(),
                    &wire.dictionary,
                    |id| is_of_radius && id.vendor != 0,
                    packet,
                );
            }
            let named = packet.written().as_bytes().len();
            write_attributes(
                message.avps(),
                &wire.dictionary,
                |id| is_change(id) || is_of_radius && id == avp::CLASS.id(),
                packet,
            )?;
            // The NAS keeps only the latest.
            let ours = tokens::class(session_id).filter(|_| packet.written().has(CLASS));
            ours.into_iter().for_each(|class| _ = packet.put_parts(CLASS, &class));
            if packet.written().as_bytes().len() == named {
                let (host, of_server) = (message.get(avp::ORIGIN_HOST), message.get(avp::STATE));
                let state = self.states.write(
                    client.owner,
                    &State { host, realm: &home.realm, session_id, of_server },
                );
                packet.put_integer(SERVICE_TYPE, AUTHORIZE_ONLY.cast_unsigned()).put(STATE, &state);
            }
            Ok(())
        })?;
        Ok((prepared, client.owner))
    }

    pub fn conclude(
        &mut self,
        wire: &mut Wire,
        Command { request, naming, owner }: Command,
        outcome: Outcome<'_>,
    ) {
        let is_abort = request.message().header().command == command::ABORT_SESSION;
        let cause = match outcome {
            Outcome::Reply(reply, _)
                if matches!(reply.code(), Code::DISCONNECT_ACK | Code::COA_ACK) =>
            {
                let answer = request.answer(result::SUCCESS);
                return request.reply(answer);
            }
            Outcome::Reply(reply, _) => reply.integer(ERROR_CAUSE),
            Outcome::Silence => {
                let reason = format!("the NAS did not reply within {PATIENCE:?}");
                return self.refuse_command(
                    wire,
                    request,
                    &Refusal::new(result::UNABLE_TO_COMPLY, reason),
                );
            }
            Outcome::Lost(reason) => {
                let reason = format!("the NAS takes no Disconnect or CoA: {reason}");
                return self.refuse_command(
                    wire,
                    request,
                    &Refusal::new(result::COMMAND_UNSUPPORTED, reason),
                );
            }
        };
        match result_of_error_cause(cause) {
            _ if cause == Some(UNSUPPORTED_ATTRIBUTE) && naming == Naming::Full => {
                self.command(wire, request, Naming::Brief)
            }
            code @ (result::SUCCESS | result::LIMITED_SUCCESS) => {
                let answer = request.answer(code);
                request.reply(answer);
            }
            code => {
                if code == result::UNKNOWN_SESSION_ID && is_abort {
                    let id = request.message().get(avp::SESSION_ID).unwrap_or_default();
                    self.sessions.remove(owner, id);
                }
                let cause = cause
                    .map_or("no Error-Cause".to_owned(), |cause| format!("Error-Cause {cause}"));
                self.refuse_command(
                    wire,
                    request,
                    &Refusal::new(code, format!("the NAS refused, with {cause}")),
                );
            }
        }
    }

    fn refuse_command(&mut self, wire: &Wire, request: Request, refusal: &Refusal) {
        if let Some(suppressed) = self.refusals.admit(wire.now) {
            let command = wire.dictionary.short_name(&request.message().header());
            let from = request.message().get(avp::ORIGIN_HOST).unwrap_or_default();
            tracing::info!(suppressed, %from, code = refusal.code, "{command} failed: {}", refusal.reason);
        }
        request.refuse(refusal);
    }
}

fn name_session(
    Session { marks, detail }: &Session<Visit>,
    chosen: Option<&[u8]>,
    naming: Naming,
    packet: &mut PacketBuilder<'_>,
) {
    // One Acct-Session-Id would leave the session's others running.
    let is_only = |id: &&[u8]| detail.accounts.running().all(|running| running == *id);
    let id = chosen.or(marks.get(ACCT_SESSION_ID).filter(is_only));
    let is_named = |kind| match kind {
        USER_NAME | CALLING_STATION_ID => true,

        NAS_PORT => naming == Naming::Full && id.is_none(),
        _ => naming == Naming::Full && (kind == FRAMED_IP_ADDRESS || OF_NAS.contains(&kind)),
    };
    marks
        .iter()
        .filter(|(kind, _)| is_named(*kind))
        .for_each(|(kind, value)| _ = packet.put(kind, value));
    id.into_iter().for_each(|id| _ = packet.put(ACCT_SESSION_ID, id));
}

/// Whether an AVP of a RAR says what the session is to get, and not which session it is.
fn is_change(id: AvpId) -> bool {
    let of_request = [SERVICE_TYPE, STATE, CLASS, EVENT_TIMESTAMP, REPLY_MESSAGE];
    let of_port = [avp::NAS_PORT_TYPE.id(), avp::ORIGINATING_LINE_INFO.id()];
    let mut others = IDENTIFYING
        .into_iter()
        .chain(of_request)
        .map(|kind| AvpId { code: kind.into(), vendor: 0 })
        .chain(of_port);
    !others.any(|other| other == id)
}
