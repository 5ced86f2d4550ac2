//! A secret in a configuration: a string, `{ file = "…" }` or `{ env = "…" }`.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::de::{Deserialize, Deserializer, Error};
use zeroize::Zeroizing;

use crate::text;

const MAX_FILE_SIZE: u64 = 64 << 10;

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Secret {
    Text(Zeroizing<String>),
    File(PathBuf),
    Env(String),
}

impl Secret {
    /// Makes the path of a file relative to `folder`.
    pub fn locate(&mut self, folder: &Path) {
        if let Self::File(path) = self {
            *path = folder.join(&*path);
        }
    }

    /// Reads the file or the variable. Spaces and line ends around the secret go.
    pub fn resolve(&mut self, least_length: usize) -> anyhow::Result<()> {
        let text = Zeroizing::new(match &*self {
            Self::Text(text) => text.to_string(),
            Self::File(path) => text::read_file(path, MAX_FILE_SIZE)?,
            Self::Env(name) => std::env::var(name)
                .ok()
                .with_context(|| format!("the variable {name} is not set"))?,
        });
        ensure!(
            text.trim().len() >= least_length,
            "the secret must have at least {least_length} characters"
        );
        *self = Self::Text(Zeroizing::new(text.trim().to_owned()));
        Ok(())
    }

    /// Empty until it has been resolved.
    pub fn expose(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// By hand, since serde's own errors would quote the value.
impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(input)?;
        let only = |key| value.as_table().filter(|table| table.len() == 1)?.get(key)?.as_str();
        (value.as_str().map(|text| Self::Text(Zeroizing::new(text.to_owned()))))
            .or(only("file").map(|path| Self::File(path.into())))
            .or(only("env").map(|name| Self::Env(name.to_owned())))
            .ok_or_else(|| {
                D::Error::custom("a secret is a string, { file = \"…\" } or { env = \"…\" }")
            })
    }
}
