//! The file in which the device keeps its short-term keys. It holds nothing of the password.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, ZeroizeOnDrop, Zeroizing};

use crate::eap::aka::Memory;
use crate::eap::aka::simless::{Key, Shared};
use crate::text;

const MAX_SIZE: u64 = 4096;

#[derive(Serialize, Deserialize)]
pub(super) struct State {
    imsi: String,
    sequence: u64,
    keys: Option<Kept>,
}

#[derive(Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
struct Kept {
    k_ue_aaa: String,
    k_ue_hss: String,
    /// In Unix seconds.
    expires: i64,
}

impl State {
    /// A file that is missing or empty is a new device's.
    pub fn read(path: Option<&Path>, imsi: &str, is_simless: bool) -> anyhow::Result<Self> {
        let new = Self { imsi: imsi.to_owned(), sequence: 0, keys: None };
        let Some(path) = path.filter(|path| path.metadata().is_ok_and(|file| file.len() > 0))
        else {
            return Ok(new);
        };
        let text = Zeroizing::new(text::read_file(path, MAX_SIZE)?);
        // The parser's message might quote a key.
        let state = serde_json::from_str::<Self>(&text).ok();
        let state = state.with_context(|| format!("{} is no state file", path.display()))?;
        ensure!(
            state.imsi == imsi && state.keys.is_some() == is_simless,
            "{} belongs to another IMSI, or to another kind of login",
            path.display()
        );
        let has_expired =
            state.keys.as_ref().is_some_and(|kept| kept.expires <= Timestamp::now().as_second());
        if has_expired {
            std::fs::remove_file(path)
                .with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(if has_expired { new } else { state })
    }

    pub fn memory(&self) -> anyhow::Result<Memory> {
        let key = |digits: &str| {
            let mut key = Key::default();
            hex::decode_to_slice(digits, &mut *key)
                .ok()
                .map(|()| key)
                .context("a key in the state file is damaged")
        };
        let shared = |kept: &Kept| {
            anyhow::Ok(Shared { with_server: key(&kept.k_ue_aaa)?, with_hss: key(&kept.k_ue_hss)? })
        };
        Ok(Memory { keys: self.keys.as_ref().map(shared).transpose()?, sequence: self.sequence })
    }

    /// `lifetime` is for keys that are new.
    pub fn update(&mut self, memory: &Memory, lifetime: Option<Duration>) {
        self.sequence = memory.sequence;
        if let Some((keys, lifetime)) = memory.keys.as_ref().zip(lifetime) {
            self.keys = Some(Kept {
                k_ue_aaa: hex::encode(&keys.with_server),
                k_ue_hss: hex::encode(&keys.with_hss),
                expires: Timestamp::now().as_second().saturating_add_unsigned(lifetime.as_secs()),
            });
        }
    }

    /// Whole or not at all, and readable by its owner only.
    pub fn write(&self, path: &Path) -> anyhow::Result<()> {
        let write = || {
            let mut file =
                tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path).join("."))?;
            writeln!(file, "{}", *Zeroizing::new(serde_json::to_string(self)?))?;
            anyhow::Ok(file.persist(path).map(drop)?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
