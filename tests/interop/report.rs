//! A message as its receiver understood it, in one form for every implementation.

use std::net::Ipv4Addr;

use serde_json::Value;

/// `Name=value` fields: the header's Command, Application, Request and Error, then the AVPs.
/// A group's members read `Group.Member`, and octets that are not text read `0x…`.
#[derive(Clone, Debug)]
pub struct Report(Vec<String>);

impl Report {
    /// From a peer's tab-separated fields.
    pub fn parse(line: &str) -> Self {
        Self(line.split('\t').map(str::to_owned).collect())
    }

    /// From `caliper send --json`.
    pub fn from_json(message: &Value) -> Self {
        let mut report = Self(vec![
            format!("Command={}", message["code"]),
            format!("Application={}", message["application"]),
            format!("Request={}", u8::from(message["request"] == true)),
            format!("Error={}", u8::from(message["error"] == true)),
        ]);
        report.add_json("", &message["avps"]);
        report
    }

    fn add_json(&mut self, prefix: &str, avps: &Value) {
        for avp in avps.as_array().unwrap() {
            let name = format!("{prefix}{}", avp["name"].as_str().unwrap_or("unknown"));
            match &avp["value"] {
                Value::Null => self.add_json(&format!("{name}."), &avp["avps"]),
                Value::String(text) => self.0.push(match text.parse::<Ipv4Addr>() {
                    Ok(address) => format!("{name}=0x{:08x}", address.to_bits()),
                    Err(_) => format!("{name}={text}"),
                }),
                number => self.0.push(format!("{name}={number}")),
            }
        }
    }

    /// Whether it has all of these space-separated fields. `Name=` allows any value.
    pub fn has(&self, fields: &str) -> bool {
        let fits =
            |own: &str, field: &str| own == field || field.ends_with('=') && own.starts_with(field);
        fields.split_whitespace().all(|field| self.0.iter().any(|own| fits(own, field)))
    }

    #[track_caller]
    pub fn assert_has(&self, fields: &str) {
        assert!(self.has(fields), "expected {fields} in {:#?}", self.0);
    }
}
