//! One message with its names and values.

use std::time::Duration;

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Seen, payload};
use crate::diameter::{Avps, Malformed, avp};
use crate::dictionary::{Content, Described, Dictionary, Field, Secrets};
use crate::radius::Packet;
use crate::radius::attribute::{EAP_MESSAGE, REPLY_MESSAGE, USER_NAME};

pub(crate) struct Entry<'a> {
    pub seen: &'a Seen<'a>,
    pub body: Body<'a>,
    /// Of an answer whose request has been seen.
    pub latency: Option<Duration>,
    /// Whether it is a request that has been seen before, and not answered.
    pub is_repeat: bool,
    /// Why its AVPs end early.
    pub fault: Option<Malformed>,
    pub has_unknown: bool,
    secrets: Secrets,
    dictionary: &'a Dictionary,
}

pub(crate) enum Body<'a> {
    Diameter(Described<'a>),
    Radius(Packet<'a>, Vec<Field<'a>>),
}

impl<'a> Entry<'a> {
    pub fn new(seen: &'a Seen<'a>, dictionary: &'a Dictionary, secrets: Secrets) -> Self {
        let mut has_unknown = false;
        let mut open = |field: &mut Field<'a>| {
            has_unknown |= field.name.is_none();
            payload::open(field);
        };
        let (body, fault) = match seen.packet() {
            None => {
                let mut described = dictionary.described(&seen.bytes, secrets);
                Field::walk(&mut described.fields, &mut open);
                (
                    Body::Diameter(described),
                    Avps::of_message(&seen.bytes).checked().walk(usize::MAX, drop).err(),
                )
            }
            Some(packet) => {
                let mut fields = dictionary.attribute_fields(packet.attributes(), secrets);
                Field::walk(&mut fields, &mut |field| has_unknown |= field.name.is_none());
                if let Some(first) = fields.iter_mut().find(|field| is_eap_message(field)) {
                    first.decoded = payload::eap(&packet.joined(EAP_MESSAGE));
                }
                (Body::Radius(packet, fields), None)
            }
        };
        Self {
            seen,
            body,
            latency: None,
            is_repeat: false,
            fault,
            has_unknown,
            dictionary,
            secrets,
        }
    }

    pub fn command(&self) -> &str {
        match &self.body {
            Body::Diameter(described) => &described.command,
            Body::Radius(packet, _) => packet.code().name(),
        }
    }

    pub fn fields(&self) -> &[Field<'a>] {
        match &self.body {
            Body::Diameter(Described { fields, .. }) | Body::Radius(_, fields) => fields,
        }
    }

    pub fn user(&self) -> Option<&[u8]> {
        match &self.body {
            Body::Diameter(_) => self.avps().first(avp::USER_NAME.id()).map(|name| name.data()),
            Body::Radius(packet, _) => packet.first(USER_NAME),
        }
    }

    fn avps(&self) -> Avps<'a> {
        Avps::of_message(&self.seen.bytes)
    }

    /// A Diameter answer's, as "2001 SUCCESS".
    pub fn result(&self) -> Option<String> {
        let Body::Diameter(Described { result_code: Some(code), .. }) = self.body else {
            return None;
        };
        let experimental =
            self.dictionary.value_name(avp::EXPERIMENTAL_RESULT_CODE.id(), code.into());
        Some(match self.avps().get(avp::RESULT_CODE) {
            Some(_) => self.dictionary.result_name(code),
            None => format!("{code} {}", experimental.unwrap_or("(experimental)")),
        })
    }

    pub fn is_failure(&self) -> bool {
        match &self.body {
            Body::Diameter(described) => described.result_code.is_some_and(|code| code >= 3000),
            Body::Radius(packet, _) => packet.code().is_refusal(),
        }
    }

    /// What a failure says of itself.
    pub fn reason(&self) -> Option<&[u8]> {
        let text = match &self.body {
            Body::Diameter(_) => self.avps().get(avp::ERROR_MESSAGE).map(str::as_bytes),
            Body::Radius(packet, _) => packet.first(REPLY_MESSAGE),
        };
        text.filter(|_| self.is_failure())
    }

    /// How it stands under CMS, if at all.
    pub fn protection(&self) -> Option<&'static str> {
        let has = |id| {
            matches!(self.body, Body::Diameter(_))
                && self.fields().iter().any(|field| field.id == id)
        };
        let states = [
            (self.seen.is_decrypted, "decrypted"),
            (has(avp::CMS_ENCRYPTED_DATA.id()), "encrypted"),
            (has(avp::CMS_SIGNED_DATA.id()), "signed"),
        ];
        states.into_iter().find_map(|(holds, state)| holds.then_some(state))
    }

    /// Its bytes, with zeros for what is hidden.
    pub fn masked_bytes(&self) -> Vec<u8> {
        fn blank(fields: &[Field<'_>], whole: &[u8], out: &mut [u8]) {
            for field in fields {
                match &field.content {
                    Content::Members(members) => blank(members, whole, out),
                    Content::Leaf(_) => {}
                    Content::Hidden => {
                        let is_eap = field.decoded.iter().any(|(what, _)| *what == "eap");
                        let hidden = &field.data
                            [if is_eap { payload::harmless_in_eap(field.data) } else { 0 }..];
                        out[hidden.as_ptr().addr() - whole.as_ptr().addr()..][..hidden.len()]
                            .fill(0);
                    }
                }
            }
        }
        let mut out = self.seen.bytes.to_vec();
        blank(self.fields(), &self.seen.bytes, &mut out);
        // What cannot be framed cannot be told from a password.
        if let Some(Malformed::AvpLength { room, .. }) =
            self.fault.filter(|_| self.secrets == Secrets::Hidden)
        {
            out.iter_mut().rev().take(room.saturating_sub(8)).for_each(|octet| *octet = 0);
        }
        out
    }
}

fn is_eap_message(field: &Field<'_>) -> bool {
    (field.id.vendor, field.id.code) == (0, EAP_MESSAGE.into())
}

impl Serialize for Entry<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let (mut map, seen) = (out.serialize_map(None)?, self.seen);
        map.serialize_entry("time", &seen.time)?;
        map.serialize_entry("frame", &seen.frame)?;
        map.serialize_entry("from", &*seen.from.name)?;
        map.serialize_entry("to", &*seen.to.name)?;
        map.serialize_entry("source", &seen.from.address)?;
        map.serialize_entry("destination", &seen.to.address)?;
        self.user()
            .iter()
            .try_for_each(|user| map.serialize_entry("user", &String::from_utf8_lossy(user)))?;
        self.result().iter().try_for_each(|result| map.serialize_entry("result", result))?;
        self.reason()
            .iter()
            .try_for_each(|text| map.serialize_entry("reason", &String::from_utf8_lossy(text)))?;
        self.latency.iter().try_for_each(|time| {
            map.serialize_entry("latency_ms", &(time.as_micros() as f64 / 1e3))
        })?;
        self.protection().iter().try_for_each(|state| map.serialize_entry("protection", state))?;
        self.fault
            .iter()
            .try_for_each(|fault| map.serialize_entry("malformed", &fault.to_string()))?;
        for (mark, _) in [("failure", self.is_failure()), ("repeat", self.is_repeat)]
            .iter()
            .filter(|(_, is_set)| *is_set)
        {
            map.serialize_entry(mark, &true)?;
        }
        match &self.body {
            Body::Diameter(described) => described.write_entries(&mut map)?,
            Body::Radius(packet, fields) => {
                map.serialize_entry("protocol", "radius")?;
                map.serialize_entry("command", self.command())?;
                map.serialize_entry("code", &packet.code().0)?;
                map.serialize_entry("request", &packet.code().is_request())?;
                map.serialize_entry("identifier", &packet.identifier())?;
                map.serialize_entry("avps", fields)?;
            }
        }
        map.end()
    }
}
