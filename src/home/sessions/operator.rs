//! A session as the operator sees it, and the ASR and RAR for it: RFC 6733 sections 8.3 and 8.5.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::diameter::values::re_auth_request_type::AUTHORIZE_ONLY;
use crate::diameter::{MessageBuilder, avp, command};
use crate::dictionary::Origin;
use crate::store::Session;

/// What the operator can ask of a session's client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Demand {
    Disconnect,
    Reauthorize,
}

impl Session {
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
        // A gateway that has forgotten the login can find the session by these.
        if !self.client.is_empty() {
            // The visited network may know an EAP user only by an outer identity.
            if !self.is_of_eap {
                request.put(avp::USER_NAME, &self.subscriber);
            }
            if !self.place.station.is_empty() {
                request.put(avp::CALLING_STATION_ID, &self.place.station);
            }
        }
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
            "radius_client": given(&self.client),
            "nas_address": self.place.nas_address,
            "nas_identifier": given(&self.place.nas_name),
            "nas_port": self.place.port,
            "calling_station_id": given(&self.place.station),
        })
    }
}
