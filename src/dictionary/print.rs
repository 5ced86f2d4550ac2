//! Messages by name, as indented text or as JSON.

use std::fmt::Write;

use serde_json::{Value as Json, json};

use super::value::Value;
use super::{Dictionary, application_of};
use crate::diameter::{Avp, Avps, Flags, Message};
use crate::text::Printable;

/// Groups below this depth are shown as hex.
const MAX_DEPTH: usize = 32;
const MASK: &str = "(hidden)";

/// Whether passwords and keys are printed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrets {
    Hidden,
    Shown,
}

/// The application whose names apply, and what is shown.
type View = (u32, Secrets);

enum Shown<'a> {
    Group(Avps<'a>),
    Leaf { value: Json, label: Option<&'a str>, invalid: bool },
}

impl Dictionary {
    /// The header on one line, then one line for each AVP. Passwords and keys are hidden.
    pub fn describe(&self, message: &Message) -> String {
        self.to_text(message, Secrets::Hidden)
    }

    pub(crate) fn to_text(&self, message: &Message, secrets: Secrets) -> String {
        let header = message.header();
        let mut text = format!(
            "{} (command {}, application {}, flags {}, hop-by-hop {:#010x}, end-to-end {:#010x})\n",
            self.short_name(&header),
            header.command,
            header.application,
            header.flags.letters(),
            header.hop_by_hop,
            header.end_to_end,
        );
        self.write_lines(message.avps(), (application_of(&header), secrets), 1, &mut text);
        text
    }

    /// The AVPs on one line, for a log.
    pub(crate) fn to_line(&self, avps: Avps<'_>) -> String {
        let mut text = String::new();
        self.write_lines(avps, (0, Secrets::Hidden), 0, &mut text);
        Printable::of(&text.lines().map(str::trim).collect::<Vec<_>>().join("; ")).to_string()
    }

    fn write_lines(
        &self,
        avps: Avps<'_>,
        view @ (application, secrets): View,
        depth: usize,
        out: &mut String,
    ) {
        for avp in avps.iter() {
            let _ = write!(
                out,
                "{}{}",
                "  ".repeat(depth),
                self.name_within(application, avp.id())
                    .map_or_else(|| self.avp_name(avp.id()), str::to_owned)
            );
            match self.show(avp, secrets, depth) {
                Shown::Group(members) => {
                    out.push('\n');
                    self.write_lines(members, view, depth + 1, out);
                }
                Shown::Leaf { value, label, invalid } => {
                    let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                    let _ = write!(out, " = {}", Printable::whole(&value));
                    if let Some(note) = label.or(invalid.then_some("does not fit its type")) {
                        let _ = write!(out, " ({note})");
                    }
                    out.push('\n');
                }
            }
        }
    }

    pub(crate) fn to_json(&self, message: &Message, secrets: Secrets) -> Json {
        let header = message.header();
        json!({
            "protocol": "diameter",
            "command": self.short_name(&header),
            "code": header.command,
            "application": header.application,
            "request": header.is_request(),
            "proxiable": header.flags.contains(Flags::PROXIABLE),
            "error": header.flags.contains(Flags::ERROR),
            "retransmitted": header.flags.contains(Flags::RETRANSMITTED),
            "hop_by_hop": header.hop_by_hop,
            "end_to_end": header.end_to_end,
            "result_code": message.result_code(),
            "avps": self.json_list(message.avps(), (application_of(&header), secrets), 1),
        })
    }

    pub(crate) fn avps_to_json(&self, avps: Avps<'_>, secrets: Secrets) -> Json {
        self.json_list(avps, (0, secrets), 1)
    }

    fn json_list(&self, avps: Avps<'_>, view @ (application, secrets): View, depth: usize) -> Json {
        let entry = |avp: Avp<'_>| {
            let mut entry = json!({
                "name": self.name_within(application, avp.id()),
                "code": avp.id().code,
                "vendor": avp.id().vendor,
                "mandatory": avp.is_mandatory(),
            });
            match self.show(avp, secrets, depth) {
                Shown::Group(members) => entry["avps"] = self.json_list(members, view, depth + 1),
                Shown::Leaf { value, label, invalid } => {
                    entry["value"] = value;
                    if let Some(label) = label {
                        entry["label"] = label.into();
                    }
                    if invalid {
                        entry["invalid"] = true.into();
                    }
                }
            }
            entry
        };
        avps.iter().map(entry).collect()
    }

    fn show<'a>(&'a self, avp: Avp<'a>, secrets: Secrets, depth: usize) -> Shown<'a> {
        let leaf = |value: Json, invalid| Shown::Leaf { value, label: None, invalid };
        let as_hex = || Json::from(format!("0x{}", hex::encode(avp.data())));
        let Some(definition) = self.avps.get(&avp.id()) else { return leaf(as_hex(), false) };
        let hidden = secrets == Secrets::Hidden;
        if hidden && definition.secret {
            return leaf(MASK.into(), false);
        }
        let value: Json = match definition.decode(avp.data()) {
            Ok(Value::Group(members)) if depth < MAX_DEPTH => return Shown::Group(members),
            // What cannot be opened may hold a password.
            _ if hidden && definition.data_type == super::DataType::Grouped => {
                return leaf(MASK.into(), true);
            }
            Ok(Value::Group(_)) | Err(_) => return leaf(as_hex(), true),
            Ok(Value::Octets(data)) => match str::from_utf8(data) {
                Ok(text) if reads_back_as_text(text) && !definition.holds_address => text.into(),
                _ => as_hex(),
            },
            Ok(Value::Signed(number)) => number.into(),
            Ok(Value::Unsigned(number)) => number.into(),
            Ok(Value::Float(number)) if number.is_finite() => number.into(),
            Ok(Value::Float(number)) => number.to_string().into(),
            Ok(Value::Text(text)) => text.into(),
            Ok(Value::Address(address)) => address.to_string().into(),
            Ok(Value::Prefix(prefix)) => prefix.to_string().into(),
            Ok(Value::Time(time)) => time.to_string().into(),
        };
        let label = value.as_i64().and_then(|number| definition.value_name(number));
        Shown::Leaf { value, label, invalid: false }
    }
}

fn reads_back_as_text(text: &str) -> bool {
    !text.starts_with("0x") && text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
}
