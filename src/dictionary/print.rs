//! Messages by name, as indented text or as JSON.

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value as Json, json};

use super::{Dictionary, Field, Secrets};
use crate::diameter::{Avps, Flags, Header, Message};
use crate::text::Printable;

/// A Diameter message, ready to be shown.
pub(crate) struct Described<'a> {
    pub header: Header,
    pub command: String,
    pub result_code: Option<u32>,
    pub fields: Vec<Field<'a>>,
}

impl Dictionary {
    /// The header on one line, then one line for each AVP. Passwords and keys are hidden.
    pub fn describe(&self, message: &Message) -> String {
        self.to_text(message, Secrets::Hidden)
    }

    pub(crate) fn described<'a>(&'a self, message: &'a [u8], secrets: Secrets) -> Described<'a> {
        let header = Header::of(message);
        Described {
            header,
            command: self.short_name(&header),
            result_code: Avps::of_message(message).result_code(),
            fields: self.fields(message, secrets),
        }
    }

    pub(crate) fn to_text(&self, message: &Message, secrets: Secrets) -> String {
        let described = self.described(message.as_bytes(), secrets);
        let mut text = format!("{} ({})\n", described.command, described.header_in_words());
        let _ = Field::write_tree(&described.fields, 1, &mut text);
        text
    }

    /// The AVPs on one line, for a log.
    pub(crate) fn to_line(&self, avps: Avps<'_>) -> String {
        let mut text = String::new();
        let _ = Field::write_tree(&self.fields_of(avps, (0, Secrets::Hidden), 0), 0, &mut text);
        Printable::of(&text.lines().map(str::trim).collect::<Vec<_>>().join("; ")).to_string()
    }

    pub(crate) fn to_json(&self, message: &Message, secrets: Secrets) -> Json {
        json!(self.described(message.as_bytes(), secrets))
    }

    pub(crate) fn avps_to_json(&self, avps: Avps<'_>, secrets: Secrets) -> Json {
        json!(self.fields_of(avps, (0, secrets), 1))
    }
}

impl Described<'_> {
    pub fn header_in_words(&self) -> String {
        let Header { command, application, flags, hop_by_hop, end_to_end } = self.header;
        format!(
            "command {command}, application {application}, flags {}, hop-by-hop {hop_by_hop:#010x}, end-to-end {end_to_end:#010x}",
            flags.letters()
        )
    }

    pub fn write_entries<M: SerializeMap>(&self, map: &mut M) -> Result<(), M::Error> {
        let header = &self.header;
        map.serialize_entry("protocol", "diameter")?;
        map.serialize_entry("command", &self.command)?;
        map.serialize_entry("code", &header.command)?;
        map.serialize_entry("application", &header.application)?;
        for (name, flag) in FLAG_NAMES {
            map.serialize_entry(name, &header.flags.contains(flag))?;
        }
        map.serialize_entry("hop_by_hop", &header.hop_by_hop)?;
        map.serialize_entry("end_to_end", &header.end_to_end)?;
        map.serialize_entry("result_code", &self.result_code)?;
        map.serialize_entry("avps", &self.fields)
    }
}

const FLAG_NAMES: [(&str, Flags); 4] = [
    ("request", Flags::REQUEST),
    ("proxiable", Flags::PROXIABLE),
    ("error", Flags::ERROR),
    ("retransmitted", Flags::RETRANSMITTED),
];

impl Serialize for Described<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        self.write_entries(&mut map)?;
        map.end()
    }
}
