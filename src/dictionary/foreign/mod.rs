//! The dictionaries that operators already have. They only add: a code or a name that is known
//! keeps its meaning.

mod freeradius;
mod wireshark;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::{AvpDefinition, DataType, Dictionary, MAX_FILE_SIZE, Standing};
use crate::text;

const MAX_FILES: usize = 2000;
const MAX_DEPTH: usize = 16;
const MAX_BYTES: usize = 64 << 20;

/// The names that stand for an installed set, and where that may be.
const INSTALLED: [(&str, &str); 2] = [
    ("wireshark", "share/wireshark/diameter/dictionary.xml"),
    ("freeradius", "share/freeradius/dictionary"),
];

/// Wireshark marks no AVP as secret, and FreeRADIUS only those that it encrypts.
const SECRET_PARTS: [&str; 8] =
    ["password", "passwd", "passphrase", "secret", "-psk", "-pmk", "key-material", "-cpw"];
const SECRET_WORDS: [&str; 13] =
    ["key", "keys", "kasme", "xres", "sres", "kc", "ck", "ik", "msk", "rk", "ha1", "pin", "pw"];

/// What has come of one file and those that it includes.
#[derive(Default)]
pub(crate) struct Loading {
    pub files: usize,
    /// Of AVPs and attributes.
    pub definitions: usize,
    /// What has been left out, and why.
    pub remarks: Vec<String>,
    bytes: usize,
}

impl Loading {
    /// Old vendor files have Latin-1 in their comments, so that is no error.
    fn read(&mut self, path: &Path, depth: usize) -> anyhow::Result<String> {
        let name = path.display();
        ensure!(
            depth <= MAX_DEPTH,
            "{name}: includes are nested more than {MAX_DEPTH} deep; does one include itself?"
        );
        ensure!(depth == 0 || path.is_file(), "{name} is not a file on this machine");
        let bytes = text::read_bytes(path, MAX_FILE_SIZE)?;
        (self.files, self.bytes) = (self.files + 1, self.bytes + bytes.len());
        ensure!(
            self.files <= MAX_FILES && self.bytes <= MAX_BYTES,
            "{name}: a dictionary may have {MAX_FILES} files and {MAX_BYTES} bytes"
        );
        match text::decode(&bytes) {
            Err(_) if !bytes.contains(&0) && !is_toml(path) => {
                Ok(bytes.iter().copied().map(char::from).collect())
            }
            text => text.with_context(|| name.to_string()),
        }
    }
}

fn is_toml(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "toml")
}

/// The main file of an installed set, by its name.
pub(crate) fn installed(name: &str) -> Option<PathBuf> {
    let (_, within) = INSTALLED.iter().find(|(known, _)| *known == name)?;
    ["/usr", "/usr/local"]
        .iter()
        .map(|prefix| Path::new(prefix).join(within))
        .find(|path| path.is_file())
}

fn locate(path: &Path) -> anyhow::Result<PathBuf> {
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let within =
        ["dictionary.xml", "diameter/dictionary.xml", "dictionary"].map(|main| path.join(main));
    match within.into_iter().find(|main| main.is_file()) {
        Some(main) => Ok(main),
        None if !path.is_file() && INSTALLED.iter().any(|(known, _)| *known == name) => {
            installed(name).with_context(|| {
                format!(
                    "{name} is not installed under /usr or /usr/local; give its dictionary's path"
                )
            })
        }
        None => Ok(path.to_owned()),
    }
}

impl Dictionary {
    /// In any of the three formats, which its content tells apart.
    pub(crate) fn add_file(&mut self, path: &Path) -> anyhow::Result<Loading> {
        let (path, mut loading) = (locate(path)?, Loading::default());
        let text = loading.read(&path, 0)?;
        if text.trim_start().starts_with('<') {
            wireshark::add(self, &path, &text, &mut loading)?;
        } else if !is_toml(&path) && freeradius::is_its_format(&text) {
            freeradius::add(self, &path, &text, &mut loading)?;
        } else {
            loading.definitions = self.add(&path.display().to_string(), &text, Standing::Own)?;
        }
        Ok(loading)
    }

    fn adopt(&mut self, new: AvpDefinition) {
        self.avp_names.entry(new.name.to_lowercase()).or_insert(new.id);
        if let Some(known) =
            self.avps.get_mut(&new.id).filter(|known| known.standing == Standing::Unserved)
        {
            known.standing = Standing::Builtin;
        }
        match self.avps.get_mut(&new.id) {
            None => _ = self.avps.insert(new.id, new),
            // More values would make more of them valid.
            Some(known) if known.data_type == DataType::Enumerated && !known.open => {}
            Some(known) => known.values.extend(new.values),
        }
    }
}

/// One with no grammar, whose values are all valid and whose M bit may be either way.
fn definition(
    name: &str,
    id: crate::diameter::AvpId,
    data_type: DataType,
    file: &Path,
) -> AvpDefinition {
    let lower = name.to_lowercase();
    let is_secret = SECRET_PARTS.iter().any(|part| lower.contains(part))
        || lower.rsplit(['-', '_']).next().is_some_and(|last| SECRET_WORDS.contains(&last));
    AvpDefinition {
        open: true,
        secret: is_secret
            && matches!(data_type, DataType::OctetString | DataType::Utf8String)
            && !lower.contains("monitoring"),
        ..AvpDefinition::new(name, id, data_type, (&file.display().to_string(), Standing::Foreign))
    }
}

fn number(text: &str) -> Option<i64> {
    let text = text.trim();
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => i64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn code(text: &str) -> anyhow::Result<u32> {
    number(text)
        .and_then(|number| number.try_into().ok())
        .with_context(|| format!("{text:?} is not a number from 0 to 4294967295"))
}
