//! Access-Request to AAR or DER, and the answer to Accept, Challenge or Reject.

use std::sync::Arc;

use super::clients::{NO_REALM, Source, Target, realm_in};
use super::tokens::{self, State};
use super::{Arrival, Home, NasSide, Waiting, describe_failure, result_of};
use crate::diameter::values::auth_request_type::{
    AUTHENTICATE_ONLY, AUTHORIZE_AUTHENTICATE, AUTHORIZE_ONLY,
};
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::values::{service_type, session_binding, termination_cause};
use crate::diameter::{
    AvpId, Avps, Flags, Header, MessageBuilder, application, avp, command, result,
};
use crate::dictionary::Refusal;
use crate::gateway::counts::Dropped;
use crate::gateway::duplicates::FirstTry;
use crate::gateway::sessions::Marks;
use crate::gateway::wire::Wire;
use crate::radius::attribute::{
    ACCT_SESSION_ID, CLASS, EAP_MESSAGE, SERVICE_TYPE, STATE, USER_NAME,
};
use crate::radius::translate::write_attributes;
use crate::radius::{Code, MAX_VALUE_LEN, PacketBuilder};
use crate::routing::Router;
use crate::session::Accounts;
use crate::text::Printable;

/// RFC 3748 section 4.2.
const EAP_SUCCESS: u8 = 3;
const EAP_FAILURE: u8 = 4;

pub(super) struct Login {
    arrival: Arrival,
    session_id: Arc<str>,
    realm: Target,
    header: Header,
}

impl Arrival {
    fn ask_identity(&self, wire: &mut Wire) {
        let mut reply =
            PacketBuilder::reply(Code::ACCESS_CHALLENGE, self.packet(), &self.client.secret);
        reply.put(EAP_MESSAGE, &[1, self.packet().identifier(), 0, 5, 1]);
        reply.finish().into_iter().for_each(|reply| self.reply(wire, reply));
    }
}

impl NasSide {
    pub fn log_in(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        arrival: Arrival,
        first_try: Option<FirstTry>,
    ) {
        if self.needs_identity(router, &arrival) {
            return arrival.ask_identity(wire);
        }
        match self.translate_login(wire, router, &arrival, first_try) {
            Ok((request, session_id, realm)) => {
                let (client, header) = (arrival.client.clone(), request.header());
                self.send(
                    router,
                    &client,
                    request,
                    Waiting::Login(Login { arrival, session_id, realm, header }),
                );
            }
            Err(reason) => self.reject(wire, &arrival, None, &reason),
        }
    }

    /// For an EAP-Start whose realm only the peer's identity can tell: RFC 3579 section 2.1.
    fn needs_identity(&self, router: &Router, arrival: &Arrival) -> bool {
        let packet = arrival.packet();
        packet.has(EAP_MESSAGE)
            && packet.all(EAP_MESSAGE).all(<[u8]>::is_empty)
            && !packet.has(STATE)
            && self
                .clients
                .realm_for(&arrival.client, packet, (router, application::EAP))
                .is_none_or(|(_, source)| !matches!(source, Source::Name | Source::Apn))
    }

    fn translate_login(
        &self,
        wire: &Wire,
        router: &Router,
        arrival: &Arrival,
        first_try: Option<FirstTry>,
    ) -> Result<(MessageBuilder, Arc<str>, Target), String> {
        let (packet, client) = (arrival.packet(), &arrival.client);
        let state = packet
            .first(STATE)
            .and_then(|state| self.states.read(client.owner, state))
            .transpose()?;
        let session =
            state.as_ref().and_then(|state| self.sessions.get(client.owner, state.session_id));
        let is_anothers = |state: &State<'_>| match tokens::tag_in(state.session_id) {
            Some(tag) => tag != client.tag,
            None => {
                session.is_none()
                    && self.sessions.get_of_all_owners(state.session_id).next().is_some()
            }
        };
        if state.as_ref().is_some_and(is_anothers) {
            return Err("its State is that of another client's session".to_owned());
        }
        let continued = state.as_ref().map(|state| tokens::application_of(state.session_id));
        let (command, application) = match packet.has(EAP_MESSAGE) {
            true => (command::DIAMETER_EAP, application::EAP),
            false => (command::AA, application::NASREQ),
        };
        let realm = match &state {
            Some(state) => (state.realm.into(), Source::State),
            None => {
                self.clients.realm_for(client, packet, (router, application)).ok_or(NO_REALM)?
            }
        };
        let session_id = match (&state, &first_try) {
            (Some(state), _) => state.session_id.into(),
            (None, Some(first_try)) => first_try.session_id.clone(),
            (None, None) => tokens::new_session_id(client, application),
        };
        let kind = match packet.integer(SERVICE_TYPE).map(u32::cast_signed) {
            Some(service_type::AUTHORIZE_ONLY) => AUTHORIZE_ONLY,
            Some(service_type::AUTHENTICATE_ONLY) => AUTHENTICATE_ONLY,
            _ => AUTHORIZE_AUTHENTICATE,
        };
        // An EAP session is authorised anew within its own application: RFC 4072 section 2.3.
        let reauthorizes_eap =
            kind == AUTHORIZE_ONLY && continued == Some(application::EAP) && command == command::AA;
        let (command, application) = if reauthorizes_eap {
            (command::DIAMETER_EAP, application::EAP)
        } else {
            (command, application)
        };

        let mut request = client.start(command, application, &session_id, &realm.0);
        request.put(avp::AUTH_APPLICATION_ID, application).put(avp::AUTH_REQUEST_TYPE, kind);
        if reauthorizes_eap {
            request.put(avp::EAP_PAYLOAD, &[]);
        }
        if let Some(State { host, of_server, .. }) = &state {
            host.iter().for_each(|host| _ = request.put(avp::DESTINATION_HOST, host));
            of_server.iter().for_each(|own| _ = request.put(avp::STATE, own));
        }
        session
            .filter(|_| !packet.has(CLASS))
            .into_iter()
            .for_each(|session| session.detail.home.write_classes(&mut request));
        if let Some(first_try) = first_try {
            request.add_flags(Flags::RETRANSMITTED).set_end_to_end(first_try.end_to_end);
        }
        let wanted = |kind, _: &[u8]| kind != STATE || state.is_none();
        arrival.write_avps(&wire.dictionary, wanted, None, &mut request)?;
        Ok((request, session_id, realm))
    }

    pub(super) fn answer_login(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        login: Login,
        answer: &[u8],
    ) {
        let Login { arrival, session_id, realm: (realm, source), header } = &login;
        let (avps, code) = (Avps::of_message(answer), result_of(answer, session_id));
        let failure = || format!("{} (realm {realm}, {source})", describe_failure(avps, code));
        // Where our own links are down, another gateway may do better.
        let is_cut_off = || {
            self.clients.is_own_host(avps.get(avp::ORIGIN_HOST))
                && router.has_route(realm, header.application)
        };
        let reply_code = match code {
            // RFC 3579 section 2.6.3.
            result::SUCCESS | result::LIMITED_SUCCESS if has_eap_failure(avps) => {
                return self.reject(
                    wire,
                    arrival,
                    Some(avps),
                    "the answer is a success with an EAP-Failure",
                );
            }
            result::SUCCESS | result::LIMITED_SUCCESS => Code::ACCESS_ACCEPT,
            result::MULTI_ROUND_AUTH => Code::ACCESS_CHALLENGE,
            result::UNABLE_TO_DELIVER if !is_cut_off() => {
                return self.reject(wire, arrival, Some(avps), &failure());
            }
            result::UNABLE_TO_DELIVER | result::TOO_BUSY | result::OUT_OF_SPACE => {
                let first_try =
                    FirstTry { session_id: session_id.clone(), end_to_end: header.end_to_end };
                return arrival.leave_unanswered(
                    wire,
                    Dropped::NotServed,
                    Some(first_try),
                    &failure(),
                );
            }
            _ => return self.reject(wire, arrival, Some(avps), &failure()),
        };
        let reply = self.translate_answer(wire, &login, reply_code, avps);
        let is_wanted = !wire.duplicates_of(&arrival.asked).is_superseded(&arrival.asked);
        if reply_code == Code::ACCESS_ACCEPT {
            let home = self.home_of(realm, avps);
            match (reply.is_ok(), is_wanted) {
                (true, true) => self.note_login(wire, &login, home, avps),
                // The client may still be in the session that it was renewing.
                (true, false) if matches!(source, Source::State) => {}
                _ => home.terminate(
                    router,
                    &arrival.client,
                    session_id,
                    termination_cause::SERVICE_NOT_PROVIDED,
                    |request| arrival.name_user(request),
                ),
            }
        }
        match reply {
            _ if !is_wanted => {}
            Ok(reply) => arrival.reply(wire, reply),
            Err(refusal) => self.reject(
                wire,
                arrival,
                None,
                &format!("the answer cannot be passed on: {}", refusal.reason),
            ),
        }
    }

    fn note_login(&mut self, wire: &Wire, login: &Login, home: Home, accept: Avps<'_>) {
        let (Login { arrival, session_id, .. }, packet) = (login, login.arrival.packet());
        let [address, user] = accept.firsts([avp::FRAMED_IP_ADDRESS.id(), avp::USER_NAME.id()]);
        let address = address.and_then(|octets| <[u8; 4]>::try_from(octets).ok());
        self.sessions.note(arrival.client.owner, session_id, Marks::of(packet), |earlier| {
            let is_new = earlier.is_none();
            let mut visit = arrival.visit(home, earlier, wire.date);
            if is_new {
                visit.accounts =
                    Accounts::expecting(packet.first(ACCT_SESSION_ID).unwrap_or_default());
            }
            // 255.255.255.254 and 255.255.255.255 leave the choice to the NAS or the user.
            visit.address_given = address.filter(|octets| octets[0] < 255).map(Into::into);
            visit.is_renamed = user.is_some() && user != packet.first(USER_NAME);
            visit
        });
    }

    fn home_of(&mut self, realm: &Arc<str>, accept: Avps<'_>) -> Home {
        let server = bound_server(accept, session_binding::STR);
        // Most sessions have the server of the one before, and can share its name.
        if self.last_server.as_deref() != server {
            self.last_server = server.map(Arc::from);
        }
        Home {
            realm: realm.clone(),
            answered_as: Home::other_realm(realm, accept),
            server: self.last_server.clone(),
            wants_termination: accept.get(avp::AUTH_SESSION_STATE) != Some(NO_STATE_MAINTAINED),
            classes: Home::classes_in(accept),
        }
    }

    fn translate_answer(
        &mut self,
        wire: &Wire,
        login: &Login,
        code: Code,
        avps: Avps<'_>,
    ) -> Result<Vec<u8>, Refusal> {
        let Login { arrival, session_id, realm: (realm, _), .. } = login;
        let mut reply = PacketBuilder::reply(code, arrival.packet(), &arrival.client.secret);
        write_attributes(
            avps,
            &wire.dictionary,
            |id| id != avp::STATE.id() && suits(arrival, id),
            &mut reply,
        )?;
        let is_accept = code == Code::ACCESS_ACCEPT;
        let of_server = avps.get(avp::STATE);
        if !is_accept
            || of_server.is_some()
            || reply.written().has(crate::radius::attribute::TERMINATION_ACTION)
        {
            let host = if is_accept {
                bound_server(avps, session_binding::RE_AUTH)
            } else {
                avps.get(avp::ORIGIN_HOST)
            };
            reply.put(
                STATE,
                &self
                    .states
                    .write(arrival.client.owner, &State { host, realm, session_id, of_server }),
            );
        }
        if is_accept {
            let (asked, given) = (arrival.packet().first(USER_NAME), avps.get(avp::USER_NAME));
            // RFC 3579 section 3.
            let owed = asked.filter(|_| {
                given.is_none()
                    && arrival.packet().has(EAP_MESSAGE)
                    && !reply.written().has(USER_NAME)
            });
            owed.into_iter().for_each(|name| _ = reply.put(USER_NAME, name));
            tokens::class(session_id)
                .into_iter()
                .for_each(|class| _ = reply.put_parts(CLASS, &class));
            // The NAS will put the new name in its records.
            if given.is_some_and(|given| realm_in(given.as_bytes()) != asked.and_then(realm_in))
                && tokens::REALM_PREFIX.len() + realm.len() <= MAX_VALUE_LEN
            {
                reply.put_parts(CLASS, &[tokens::REALM_PREFIX, realm.as_bytes()]);
            }
            end_eap(arrival, EAP_SUCCESS, &mut reply);
        }
        Ok(reply.finish()?)
    }

    #[cold]
    fn reject(
        &mut self,
        wire: &mut Wire,
        arrival: &Arrival,
        answer: Option<Avps<'_>>,
        reason: &str,
    ) {
        if let Some(suppressed) = self.refusals.admit(wire.now) {
            let user = Printable::of(arrival.packet().first(USER_NAME).unwrap_or_default());
            tracing::info!(suppressed, %user, client = %arrival.client.name, from = %arrival.from, "Access-Reject: {reason}");
        }
        let with = |answer: Option<Avps<'_>>| {
            let mut reply =
                PacketBuilder::reply(Code::ACCESS_REJECT, arrival.packet(), &arrival.client.secret);
            // A Reject must not tell the user of success: RFC 3579 section 2.6.3.
            let wanted = |id| {
                suits(arrival, id)
                    && (id != avp::EAP_PAYLOAD.id() || answer.is_some_and(has_eap_failure))
            };
            answer
                .map_or(Ok(()), |avps| write_attributes(avps, &wire.dictionary, wanted, &mut reply))
                .ok()?;
            end_eap(arrival, EAP_FAILURE, &mut reply);
            reply.finish().ok()
        };
        match with(answer).or_else(|| with(None)) {
            Some(reply) => arrival.reply(wire, reply),
            None => arrival.leave_unanswered(
                wire,
                Dropped::Malformed,
                None,
                "its Proxy-State leaves no room for a reply",
            ),
        }
    }
}

fn has_eap_failure(answer: Avps<'_>) -> bool {
    answer.get(avp::EAP_PAYLOAD).and_then(<[u8]>::first) == Some(&EAP_FAILURE)
}

/// A reply with EAP has no Reply-Message: RFC 3579 section 2.6.5.
#[inline]
fn suits(arrival: &Arrival, id: AvpId) -> bool {
    id != avp::REPLY_MESSAGE.id() || !arrival.packet().has(EAP_MESSAGE)
}

/// The answer's Origin-Host, unless its Session-Binding says that any server will do: RFC 6733
/// section 8.17.
fn bound_server(answer: Avps<'_>, bit: u32) -> Option<&str> {
    answer
        .get(avp::ORIGIN_HOST)
        .filter(|_| answer.get(avp::SESSION_BINDING).unwrap_or(0) & bit == 0)
}

/// Gives an EAP conversation its last packet, where the server has not.
fn end_eap(arrival: &Arrival, code: u8, reply: &mut PacketBuilder<'_>) {
    if let Some(response) =
        arrival.packet().first(EAP_MESSAGE).filter(|_| !reply.written().has(EAP_MESSAGE))
    {
        reply.put(EAP_MESSAGE, &[code, response.get(1).copied().unwrap_or(0), 0, 4]);
    }
}
