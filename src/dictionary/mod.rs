//! Names, types and grammars of AVPs and commands, from the files in `dictionaries/`.

mod answer;
mod attributes;
mod compose;
mod fields;
mod foreign;
mod grammar;
mod load;
mod look_up;
mod path;
mod print;
mod radius;
mod replay;
mod schema;
#[cfg(test)]
mod tests;
mod validate;
mod value;
mod wanted;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use foldhash::HashMap;

use crate::diameter::{Avp, AvpId, AvpWriter, Avps, Header, Key, application, avp, command};
use crate::text;
use attributes::{AttributePath, Framing};
use grammar::Grammar;
use schema::{DataType, MandatoryRule};

pub(crate) use answer::{Origin, Refusal, return_proxy_info};
#[cfg(any(test, fuzzing))]
pub(crate) use compose::AvpTree;
pub(crate) use compose::Draft;
pub(crate) use fields::{Content, Field, Secrets};
pub(crate) use foreign::{Loading, installed};
pub(crate) use path::AvpPath;
pub(crate) use print::Described;
pub(crate) use replay::Traced;
pub(crate) use schema::RadiusCipher;
pub(crate) use validate::Strictness;
pub(crate) use wanted::Wanted;

const EMBEDDED: &[(&str, &str)] = &include!(concat!(env!("OUT_DIR"), "/dictionaries.rs"));
const MAX_FILE_SIZE: u64 = 16 << 20;
/// In an error that lists the choices.
const MAX_LISTED: usize = 16;

/// Definitions of applications, commands and AVPs.
#[derive(Clone)]
pub struct Dictionary {
    applications: Vec<(String, u32)>,
    commands: Vec<CommandDefinition>,
    avps: HashMap<AvpId, AvpDefinition>,
    /// By name in lower case.
    avp_names: HashMap<String, AvpId>,
    /// Other names of a code, each within one application.
    local_names: HashMap<(u32, AvpId), String>,
    fragments: HashMap<String, String>,
    /// Those that RADIUS has beside the AVPs.
    attributes: HashMap<AttributePath, AvpDefinition>,
    framings: HashMap<u32, Framing>,
    /// By name in lower case.
    vendors: HashMap<String, u32>,
    /// Of commands whose grammar is not known.
    command_names: HashMap<u32, String>,
}

/// Where a definition is from, which decides what a later file may do to it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// Of the base protocol or NASREQ.
    Core,
    /// A user's file may replace it, so that none stops loading when we build more in.
    Builtin,
    /// The same, of an application that we do not serve. Its AVPs are known only where a grammar names them.
    Unserved,
    Own,
    Foreign,
}

#[derive(Clone)]
struct AvpDefinition {
    name: String,
    id: AvpId,
    data_type: DataType,
    m: MandatoryRule,
    members: Grammar,
    values: Vec<(String, i64)>,
    /// Whether values beyond the named ones are valid, as in a registry that still grows.
    open: bool,
    secret: bool,
    holds_address: bool,
    holds_prefix: bool,
    /// The octets of a number that is too short for an AVP's types, or 0.
    holds_number: usize,
    has_tag: bool,
    radius: RadiusCipher,
    file: Arc<str>,
    standing: Standing,
}

#[derive(Clone)]
struct CommandDefinition {
    name: String,
    short: String,
    code: u32,
    application: u32,
    proxiable: bool,
    request: Grammar,
    answer: Grammar,
    /// What every answer repeats of its request, besides Session-Id.
    repeated: Vec<AvpId>,
    standing: Standing,
}

impl Dictionary {
    /// The dictionaries built into the library.
    pub fn builtin() -> &'static Self {
        static BUILTIN: LazyLock<Dictionary> = LazyLock::new(|| {
            let mut dictionary = Dictionary {
                applications: Vec::new(),
                commands: Vec::new(),
                avps: HashMap::default(),
                avp_names: HashMap::default(),
                local_names: HashMap::default(),
                fragments: HashMap::default(),
                attributes: HashMap::default(),
                framings: HashMap::default(),
                vendors: HashMap::default(),
                command_names: HashMap::default(),
            };
            for (name, text) in EMBEDDED {
                let standing = match *name {
                    "base.toml" | "nasreq.toml" => Standing::Core,
                    "credit-control.toml" => Standing::Unserved,
                    _ => Standing::Builtin,
                };
                dictionary
                    .add(name, text, standing)
                    .expect("the tests load the built-in dictionaries");
            }
            dictionary
        });
        &BUILTIN
    }

    /// The built-in dictionaries and then these files, each of which may use what came before.
    /// A file may be in our format, Wireshark's or FreeRADIUS's.
    pub fn with_files(paths: &[impl AsRef<Path>]) -> Result<Self, crate::Error> {
        let mut dictionary = Self::builtin().clone();
        for path in paths.iter().map(AsRef::as_ref) {
            dictionary.add_file(path).map_err(crate::Error::new)?;
        }
        Ok(dictionary)
    }

    /// An application by name or number.
    pub(crate) fn application_id(&self, name: &str) -> Result<u32, String> {
        let named = self.applications.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        named.map(|(_, id)| *id).or(name.parse().ok()).ok_or_else(|| {
            let known: Vec<_> =
                self.applications.iter().take(MAX_LISTED).map(|(name, _)| name.as_str()).collect();
            format!("{name:?} is not an application: give a number or one of {}", known.join(", "))
        })
    }

    /// "AAR", "DWA", or the code where the command is unknown.
    pub(crate) fn short_name(&self, header: &Header) -> String {
        let word = if header.is_request() { "Request" } else { "Answer" };
        // Gx and others take a command over from another application.
        let borrowed = || {
            self.commands
                .iter()
                .find(|known| known.code == header.command && known.application != application::CMS)
        };
        match (self.command(header).or_else(borrowed), self.command_names.get(&header.command)) {
            (Some(command), _) => [&command.short, &word[..1]].concat(),
            (None, Some(name)) => format!("{name}-{word}"),
            (None, None) => format!("{} {}", word.to_lowercase(), header.command),
        }
    }

    /// "2001 SUCCESS", or the bare number where it has no name.
    pub(crate) fn result_name(&self, code: u32) -> String {
        match self.value_name(avp::RESULT_CODE.id(), code.into()) {
            Some(name) => format!("{code} {name}"),
            None => code.to_string(),
        }
    }

    pub(crate) fn value_name(&self, id: AvpId, value: i64) -> Option<&str> {
        self.avps.get(&id)?.value_name(value)
    }

    /// For AVPs that have been validated, which bounds their nesting.
    pub(crate) fn copy_without_secrets(&self, avps: Avps<'_>, out: &mut AvpWriter) {
        for avp in avps.iter() {
            match self.avps.get(&avp.id()) {
                Some(definition) if definition.secret => {}
                Some(definition) if definition.data_type == DataType::Grouped => {
                    let key = Key::new(avp.id().code, avp.id().vendor, avp.is_mandatory());
                    out.group(key, |out| self.copy_without_secrets(Avps::new(avp.data()), out));
                }
                _ => drop(out.copy(avp)),
            }
        }
    }

    /// Whether it is a password or a key, or a group that may have one.
    pub(crate) fn holds_secret(&self, avp: Avp<'_>) -> bool {
        let mut unseen = smallvec::SmallVec::<[_; 4]>::from_elem(avp, 1);
        while let Some(avp) = unseen.pop() {
            match self.avps.get(&avp.id()) {
                Some(definition) if definition.secret => return true,
                Some(definition) if definition.data_type == DataType::Grouped => {
                    unseen.extend(Avps::new(avp.data()).iter())
                }
                _ => {}
            }
        }
        false
    }

    /// The application's own definition, or else the base protocol's.
    fn command(&self, header: &Header) -> Option<&CommandDefinition> {
        [application_of(header), application::COMMON].into_iter().find_map(|application| {
            let wanted = (header.command, application);
            self.commands.iter().find(|command| (command.code, command.application) == wanted)
        })
    }

    fn avp_named(&self, name: &str) -> Result<&AvpDefinition, String> {
        let found = self.avp_names.get(&name.to_lowercase()).and_then(|id| self.avps.get(id));
        found.ok_or_else(|| {
            let nearest = text::nearest(name, self.avps.values().map(|avp| avp.name.as_str()));
            format!("no AVP is called {name:?}; the nearest is {}", nearest.unwrap_or("none"))
        })
    }

    pub(crate) fn avp_name(&self, id: AvpId) -> String {
        self.avps.get(&id).map_or_else(|| format!("AVP {id}"), |known| known.name.clone())
    }
}

/// CMS Security may run under the draft's id, where Mobile IPv4 has no such commands.
fn application_of(header: &Header) -> u32 {
    match (header.application, header.command) {
        (
            application::MOBILE_IPV4,
            command::DIAMETER_SECURITY_ASSOCIATION | command::PROXY_DIAMETER_SECURITY_ASSOCIATION,
        ) => application::CMS,
        (id, _) => id,
    }
}

impl AvpDefinition {
    fn new(name: &str, id: AvpId, data_type: DataType, (file, standing): (&str, Standing)) -> Self {
        Self {
            name: name.to_owned(),
            id,
            data_type,
            m: MandatoryRule::Optional,
            members: Grammar { rules: Vec::new(), allows_others: true },
            values: Vec::new(),
            open: false,
            secret: false,
            holds_address: false,
            holds_prefix: false,
            holds_number: 0,
            has_tag: false,
            radius: RadiusCipher::Plain,
            file: file.into(),
            standing,
        }
    }
    fn value_name(&self, value: i64) -> Option<&str> {
        self.values.iter().find(|(_, number)| *number == value).map(|(name, _)| name.as_str())
    }

    fn sends_mandatory(&self) -> bool {
        self.m.is_sent()
    }
}
