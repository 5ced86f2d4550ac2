//! A short-term AKA key from a password, after Choi and Jung (2009). docs/simless.md has the wire
//! format, and the departures from their scheme.

mod exchange;
mod group;
mod proof;
#[cfg(test)]
mod tests;

use aws_lc_rs::hkdf;
use zeroize::Zeroizing;

pub(super) use exchange::Opening;
pub(crate) use exchange::{Shared, answer, password_key};
pub(crate) use group::Group;
pub(crate) use proof::Proof;
pub(super) use proof::Terms;

pub(crate) type Key = Zeroizing<[u8; 32]>;

/// What the HSS gives the AAA server for M1.
#[derive(Clone)]
pub(crate) struct Exchange {
    pub m2: Vec<u8>,
    pub m3: Vec<u8>,
    /// K_ue_aaa.
    pub key: Key,
    /// For the HSS, with the request for vectors.
    pub ticket: Vec<u8>,
}

fn labelled(label: &str) -> String {
    format!("caliper-simless {label}")
}

/// HKDF-SHA-256, with the label as its salt.
fn derive(label: &str, secret: &[u8], context: &[&[u8]], output: &mut [u8]) {
    let key = hkdf::Salt::new(hkdf::HKDF_SHA256, labelled(label).as_bytes()).extract(secret);
    super::keys::expand(&key, context, output);
}

/// Tells passwords apart in the store, which has their keys anyway.
pub(crate) fn tag_of(password_key: &Key) -> [u8; 16] {
    let mut tag = [0; 16];
    derive("tag", &**password_key, &[], &mut tag);
    tag
}
