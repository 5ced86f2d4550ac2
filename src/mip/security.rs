//! Authenticators: RFC 5944 section 3.5.1, and RFC 4721 sections 6 and 8.

use std::str::FromStr;

use aws_lc_rs::hmac as lc_hmac;
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::Seal;
use crate::diameter::values::mip_replay_mode;

pub(super) const SPI_LEN: usize = 4;
pub(crate) const CHAP_SPI: u32 = 2;

pub(crate) type Key = Zeroizing<Vec<u8>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Algorithm {
    #[default]
    HmacMd5,
    HmacSha1,
    /// MD5 with the key before and after the data
    KeyedMd5,
}

impl Algorithm {
    const NAMES: [&str; 3] = ["hmac-md5", "hmac-sha1", "keyed-md5"];
    const ALL: [Self; 3] = [Self::HmacMd5, Self::HmacSha1, Self::KeyedMd5];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// By IPsec's numbers, which both protocols use: RFC 3957 section 4.
    pub fn numbered(number: i32) -> Option<Self> {
        Self::ALL[..2].iter().copied().find(|known| i32::from(known.number()) == number)
    }

    pub fn number(self) -> u16 {
        self as u16 + 1
    }

    pub(super) fn length(self) -> usize {
        if self == Self::HmacSha1 { 20 } else { 16 }
    }

    pub fn authenticator(self, key: &[u8], data: &[u8]) -> Vec<u8> {
        match self {
            Self::HmacMd5 => Hmac::<Md5>::new_from_slice(key)
                .map_or(Vec::new(), |mac| mac.chain_update(data).finalize().into_bytes().to_vec()),
            Self::HmacSha1 => {
                let key = lc_hmac::Key::new(lc_hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key);
                lc_hmac::sign(&key, data).as_ref().to_vec()
            }
            Self::KeyedMd5 => md5(&[key, data, key]),
        }
    }
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let letters = |name: &str| name.to_ascii_lowercase().replace(['-', '_', ' '], "");
        let known = Self::ALL.into_iter().find(|known| letters(known.name()) == letters(text));
        known.ok_or_else(|| format!("is not one of {}", Self::NAMES.join(", ")))
    }
}

fn md5(parts: &[&[u8]]) -> Vec<u8> {
    parts.iter().fold(Md5::new(), Digest::chain_update).finalize().to_vec()
}

/// For [`CHAP_SPI`]. A co-located mobile node has no challenge, and uses 0.
pub(crate) fn chap_authenticator(key: &[u8], challenge: Option<&[u8]>, data: &[u8]) -> Vec<u8> {
    let challenge = challenge.filter(|challenge| !challenge.is_empty()).unwrap_or(&[0]);
    md5(&[&challenge[..1], key, &md5(&[data]), &challenge[challenge.len().saturating_sub(237)..]])
}

impl Seal<'_> {
    pub fn is(&self, expected: &[u8]) -> bool {
        !expected.is_empty() && bool::from(self.authenticator.ct_eq(expected))
    }
}

/// How the home agent tells a new request from an old one: RFC 5944 section 5.7.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Replay {
    #[default]
    Timestamps,
    Nonces,
}

impl Replay {
    pub fn numbered(number: i32) -> Option<Self> {
        [Self::Timestamps, Self::Nonces].into_iter().find(|known| known.number() == number)
    }

    pub fn number(self) -> i32 {
        match self {
            Self::Timestamps => mip_replay_mode::TIMESTAMPS,
            Self::Nonces => mip_replay_mode::NONCES,
        }
    }
}

/// One key for both directions, each with the SPI that its receiver has chosen. It has no
/// `Debug`, so that it cannot be logged.
#[derive(Clone)]
pub(crate) struct Association {
    pub spi_in: u32,
    pub spi_out: u32,
    pub algorithm: Algorithm,
    pub key: Key,
}

impl Association {
    pub fn has_made(&self, seal: &Seal<'_>) -> bool {
        seal.spi == self.spi_in && seal.is(&self.algorithm.authenticator(&self.key, seal.covered))
    }
}
