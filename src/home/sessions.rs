//! A session's end, by its client's STR or by our ASR: RFC 6733 sections 8.4 and 8.5.

use std::net::IpAddr;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::leases;
use super::outcome::{Context, Outcome};
use super::subscriber::local_name;
use crate::diameter::kind::{Kind, Utf8String};
use crate::diameter::name::MAX_NAME_LEN;
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::values::re_auth_request_type::AUTHORIZE_ONLY;
use crate::diameter::{Avps, Message, MessageBuilder, avp, command, result};
use crate::dictionary::{Origin, Refusal};

use crate::routing::Request;
use crate::store::{Nas, Session};

/// Session-Id is a key in the store's indexes.
const MAX_SESSION_ID: usize = 1024;

pub(super) fn check_session_id(request: &Message) -> Result<(), Refusal> {
    match request.avps().first(avp::SESSION_ID.id()) {
        Some(id) if !(1..=MAX_SESSION_ID).contains(&id.data().len()) => {
            let reason = format!("Session-Id must have 1 to {MAX_SESSION_ID} bytes");
            Err(Refusal::new(result::INVALID_AVP_VALUE, reason).blame(id))
        }
        _ => Ok(()),
    }
}

pub(super) fn terminate(request: &Request, context: &Context<'_>) -> Outcome {
    let (message, now) = (request.message(), context.now.as_second());
    let (id, this) =
        (message.get(avp::SESSION_ID).unwrap_or_default(), message.header().end_to_end);
    // A proxy may end a session for its client, but another realm may not.
    let session =
        context.tables.session(id, now)?.filter(|session| session.is_in_realm_of(message));
    match session.as_ref().map(|session| (session, session.closed_by)) {
        Some((session, None)) => {
            if !context.policy.pools.is_empty() {
                leases::end_of_session(session, message.avps(), context)?;
            }
            context.tables.end_session(id, now, Some(this))?
        }
        // A duplicate, which another server may have had first.
        Some((_, Some(earlier))) if earlier == this => {}
        None if let Some(session) = described_by(message, context)? => {
            context.tables.end_session(&session.id, now, Some(this))?
        }
        _ => {
            return Err(Refusal::new(result::UNKNOWN_SESSION_ID, "there is no such session").into());
        }
    }
    Ok(request.answer(result::SUCCESS))
}

/// A gateway that has not seen the login, and got no Class back, says where the session was. Only
/// those under a cap can be looked up so, and only they stand in anybody's way.
fn described_by(request: &Message, context: &Context<'_>) -> anyhow::Result<Option<Session>> {
    let user =
        request.get(avp::USER_NAME).and_then(|user| local_name(user, &context.policy.realm).ok());
    let (Some(user), Some(delay)) = (user, request.get(avp::ACCT_DELAY_TIME)) else {
        return Ok(None);
    };
    let (nas, ended_ms) =
        (nas_of(request.avps()), context.now.as_millisecond() - 1000 * i64::from(delay));
    let station = request.get(avp::CALLING_STATION_ID).unwrap_or_default();
    let fits = |session: &Session| {
        let agree =
            |ours: &str, theirs: &str| ours == theirs || ours.is_empty() || theirs.is_empty();
        !nas.client.is_empty()
            && session.is_of(request)
            && session.started_ms <= ended_ms
            && session.nas.address.zip(nas.address).is_none_or(|(ours, theirs)| ours == theirs)
            && session
                .port
                .zip(request.get(avp::NAS_PORT))
                .is_none_or(|(ours, theirs)| ours == theirs)
            && agree(&session.nas.name, &nas.name)
            && agree(&session.station, station)
    };
    let sessions = context.tables.counted_sessions(&user, context.now.as_second())?;
    Ok(sessions.into_iter().filter(fits).min_by_key(|session| session.started_ms))
}

/// A gateway names its client in the first Route-Record.
pub(super) fn nas_of(request: Avps<'_>) -> Nas {
    let [protocol, client, v4, v6, name] = request.firsts([
        avp::ORIGIN_AAA_PROTOCOL.id(),
        avp::ROUTE_RECORD.id(),
        avp::NAS_IP_ADDRESS.id(),
        avp::NAS_IPV6_ADDRESS.id(),
        avp::NAS_IDENTIFIER.id(),
    ]);
    let v4 = v4.and_then(|octets| <[u8; 4]>::try_from(octets).ok()).map(IpAddr::from);
    let v6 = || v6.and_then(|octets| <[u8; 16]>::try_from(octets).ok()).map(IpAddr::from);
    Nas {
        client: kept_text(client.filter(|_| protocol == Some(&RADIUS.to_be_bytes())))
            .to_ascii_lowercase(),
        address: v4.or_else(v6),
        name: kept_text(name).to_owned(),
    }
}

/// As much of a request's text as a name or a RADIUS attribute can hold.
pub(super) fn kept_text(data: Option<&[u8]>) -> &str {
    let text = data.and_then(|data| Utf8String::decode(data).ok()).unwrap_or_default();
    &text[..text.floor_char_boundary(MAX_NAME_LEN)]
}

/// What the operator can ask of a session's client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Demand {
    Disconnect,
    Reauthorize,
}

impl Session {
    fn is_in_realm_of(&self, request: &Message) -> bool {
        request
            .get(avp::ORIGIN_REALM)
            .is_some_and(|realm| realm.eq_ignore_ascii_case(&self.origin_realm))
    }

    /// A RADIUS client may come through any gateway of its realm.
    pub(super) fn is_of(&self, request: &Message) -> bool {
        let is_same_host = request
            .get(avp::ORIGIN_HOST)
            .is_some_and(|host| host.eq_ignore_ascii_case(&self.origin_host));
        self.is_in_realm_of(request)
            && nas_of(request.avps()).client == self.nas.client
            && (is_same_host || !self.nas.client.is_empty())
    }

    /// The ASR or RAR.
    pub fn request(&self, demand: Demand, origin: &Origin) -> MessageBuilder {
        let command =
            if demand == Demand::Disconnect { command::ABORT_SESSION } else { command::RE_AUTH };
        let mut request = MessageBuilder::request(command, self.application);
        request.put(avp::SESSION_ID, &self.id);
        origin.write(&mut request);
        request
            .put(avp::DESTINATION_REALM, &self.origin_realm)
            .put(avp::DESTINATION_HOST, &self.origin_host)
            .put(avp::AUTH_APPLICATION_ID, self.application);
        if demand == Demand::Reauthorize {
            request.put(avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_ONLY);
        }
        request
    }

    /// One line of `caliper sessions --json`.
    pub fn to_json(&self) -> Value {
        let time = |seconds| Timestamp::from_second(seconds).ok().map(|time| time.to_string());
        let given = |text: &String| (!text.is_empty()).then(|| text.clone());
        json!({
            "session_id": self.id,
            "subscriber": self.subscriber,
            "application": self.application,
            "started": time(self.started_ms.div_euclid(1000)),
            "authorized_until": time(self.authorized_until),
            "expires": time(self.ends),
            "address": self.address,
            "origin_host": self.origin_host,
            "origin_realm": self.origin_realm,
            "via": self.via,
            "radius_client": given(&self.nas.client),
            "nas_address": self.nas.address,
            "nas_identifier": given(&self.nas.name),
            "nas_port": self.port,
            "calling_station_id": given(&self.station),
        })
    }
}
