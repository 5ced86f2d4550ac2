//! The certificate profile, `certs/profile.toml`.

use std::path::Path;
use std::time::Duration;

use rcgen::{KeyPair, RsaKeySize};
use serde::Deserialize;

use crate::text::{self, duration};

const BUILTIN: &str = include_str!("../../certs/profile.toml");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Profile {
    pub key: KeyType,
    #[serde(deserialize_with = "duration")]
    pub validity: Duration,
    pub ca_name: String,
    pub ca_key: KeyType,
    #[serde(deserialize_with = "duration")]
    pub ca_validity: Duration,
}

impl Profile {
    pub fn load(dir: &Path) -> anyhow::Result<Self> {
        match dir.join("profile.toml") {
            own if own.exists() => {
                text::parse_toml(&own.display().to_string(), &text::read_file(&own, 1 << 20)?)
            }
            _ => text::parse_toml("the built-in profile", BUILTIN),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
pub(super) enum KeyType {
    #[serde(rename = "rsa-2048")]
    Rsa2048,
    #[serde(rename = "rsa-3072")]
    Rsa3072,
    #[serde(rename = "rsa-4096")]
    Rsa4096,
    #[serde(rename = "ecdsa-p256")]
    EcdsaP256,
    #[serde(rename = "ecdsa-p384")]
    EcdsaP384,
}

impl KeyType {
    pub fn generate(self) -> Result<KeyPair, rcgen::Error> {
        let rsa = |size| KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, size);
        match self {
            Self::Rsa2048 => rsa(RsaKeySize::_2048),
            Self::Rsa3072 => rsa(RsaKeySize::_3072),
            Self::Rsa4096 => rsa(RsaKeySize::_4096),
            Self::EcdsaP256 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256),
            Self::EcdsaP384 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384),
        }
    }
}
