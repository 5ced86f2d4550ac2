//! A message from its JSON form.

use serde::Deserialize;
use serde_json::Value as Json;

use super::Dictionary;
use crate::diameter::{AvpId, AvpWriter, Flags, Key, Message, MessageBuilder, avp};

#[derive(Deserialize)]
pub(crate) struct Traced {
    pub code: u32,
    pub application: u32,
    proxiable: bool,
    malformed: Option<String>,
    avps: Vec<TracedAvp>,
}

#[derive(Deserialize)]
struct TracedAvp {
    name: Option<String>,
    code: u32,
    #[serde(default)]
    vendor: u32,
    #[serde(default)]
    mandatory: bool,
    avps: Option<Vec<TracedAvp>>,
    #[serde(default)]
    value: Json,
    #[serde(default)]
    invalid: bool,
    #[serde(default)]
    hidden: bool,
    #[serde(default)]
    protected: bool,
}

impl Traced {
    /// As a new request, and so without the Route-Records of its first way.
    pub fn rebuild(&self, dictionary: &Dictionary) -> Result<Message, String> {
        if let Some(fault) = &self.malformed {
            return Err(format!(
                "the request is malformed, so its trace lacks the rest of it: {fault}"
            ));
        }
        if self.code >= 1 << 24 {
            return Err(format!("command {} is over 24 bits", self.code));
        }
        let flags = if self.proxiable { Flags::PROXIABLE } else { Flags::NONE };
        let mut request = MessageBuilder::request_with(flags, self.code, self.application);
        let mut avps = self.avps.iter().filter(|avp| avp.id() != avp::ROUTE_RECORD.id());
        avps.try_for_each(|avp| avp.write(dictionary, &mut request))?;
        request.build().map_err(|error| error.to_string())
    }
}

impl TracedAvp {
    fn id(&self) -> AvpId {
        AvpId { code: self.code, vendor: self.vendor }
    }

    fn write(&self, dictionary: &Dictionary, out: &mut AvpWriter) -> Result<(), String> {
        let (name, mut outcome) =
            (self.name.clone().unwrap_or(format!("AVP {}", self.id())), Ok(()));
        match &self.avps {
            _ if self.protected => {
                return Err("it is signed, and would be refused as a replay".to_owned());
            }
            _ if self.hidden => return Err(format!("{name} is hidden; trace with --show-secrets")),
            Some(members) => {
                _ = out.group(Key::new(self.code, self.vendor, self.mandatory), |out| {
                    outcome = members.iter().try_for_each(|member| member.write(dictionary, out));
                })
            }
            None => _ = out.put_data(self.id(), self.mandatory, &self.data(dictionary, &name)?),
        }
        outcome
    }

    fn data(&self, dictionary: &Dictionary, name: &str) -> Result<Vec<u8>, String> {
        let text = self.value.as_str().map_or_else(|| self.value.to_string(), str::to_owned);
        match dictionary.avps.get(&self.id()).filter(|_| self.name.is_some() && !self.invalid) {
            _ if self.value.is_null() => Err(format!("{name} has no value")),
            Some(definition) if self.value.is_number() => definition.encode_plainly(&text),
            Some(definition) => definition.encode(&text),
            None => (text.strip_prefix("0x").and_then(|digits| hex::decode(digits).ok()))
                .ok_or_else(|| format!("{name} is unknown here; give the trace's --dictionary")),
        }
    }
}
