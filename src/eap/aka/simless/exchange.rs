//! The password-masked Diffie-Hellman exchange, at the device and at the HSS.

use argon2::{Algorithm, Argon2, Params, Version};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::group::{Element, Exponent, bytes_of, exponent, is_degenerate, power};
use super::{Group, Key, derive, labelled};
use crate::eap::aka::Card;

const ARGON2_KIB: u32 = 19_456;
const ARGON2_PASSES: u32 = 2;

/// h
pub(crate) fn password_key(imsi: &str, password: &[u8]) -> anyhow::Result<Key> {
    // Keyboards differ in how they write an accent.
    let composed = Zeroizing::new(str::from_utf8(password)?.nfc().collect::<String>());
    let password = composed.as_bytes();
    let mut key = Key::default();
    Params::new(ARGON2_KIB, ARGON2_PASSES, 1, None)
        .map(|cost| Argon2::new(Algorithm::Argon2id, Version::V0x13, cost))
        .and_then(|argon| argon.hash_password_into(password, labelled(imsi).as_bytes(), &mut *key))
        .map_err(|error| anyhow::anyhow!("cannot hash the password: {error}"))?;
    Ok(key)
}

/// What an exchange leaves at both ends.
#[derive(Clone)]
pub(crate) struct Shared {
    /// K_ue_aaa. It is hashed, since whether g^(xs) is a square would let the AAA server test
    /// passwords.
    pub with_server: Key,
    /// K_ue_hss, as K and then OPc.
    pub with_hss: Key,
}

impl Shared {
    fn of(xs: &Element, xy: &Element, transcript: &[&[u8]]) -> Self {
        let [mut with_server, mut with_hss] = [Key::default(), Key::default()];
        derive("K_ue_aaa", &bytes_of(xs), transcript, &mut *with_server);
        derive("K_ue_hss", &bytes_of(xy), transcript, &mut *with_hss);
        Self { with_server, with_hss }
    }

    pub fn card(&self) -> Card {
        Card::of_key(&self.with_hss)
    }
}

/// Masks, and unmasks.
pub(super) fn xor_mask(label: &str, h: &Key, value: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut masked = Zeroizing::new(vec![0; value.len()]);
    derive(label, &**h, &[], &mut masked);
    masked.iter_mut().zip(value).for_each(|(mask, byte)| *mask ^= byte);
    masked
}

/// The device's side.
pub(in crate::eap::aka) struct Opening {
    group: Group,
    x: Exponent,
    pub m1: Vec<u8>,
}

impl Opening {
    pub fn new(group: Group, h: &Key) -> Self {
        let x = group.random_exponent();
        let m1 = xor_mask("M1", h, &bytes_of(&power(&group.generator(), &x))).to_vec();
        Self { group, x, m1 }
    }

    pub fn close(self, imsi: &str, h: &Key, m2: &[u8], m3: &[u8]) -> Result<Shared, &'static str> {
        let Self { group, x, m1 } = self;
        let gy = group.element(&xor_mask("M2", h, m2)).ok_or("M2 is degenerate or out of range")?;
        let sum = group.element(m3).ok_or("M3 is degenerate or out of range")?;
        let divisor = Element::new(&*gy * &*power(&group.generator(), &exponent(&**h)));
        let gs = divisor.invert().into_option().map(|inverse| Element::new(&*sum * &inverse));
        let gs = gs.filter(|gs| !is_degenerate(gs)).ok_or("M3 hides a degenerate value")?;
        Ok(Shared::of(&power(&gs, &x), &power(&gy, &x), &[&m1, m2, m3, imsi.as_bytes()]))
    }
}

/// The side of the HSS. Gives M2 and M3 too.
pub(crate) fn answer(
    imsi: &str,
    h: &Key,
    m1: &[u8],
) -> Result<(Shared, [Vec<u8>; 2]), &'static str> {
    let group = Group::find(|group| group.length() == m1.len()).ok_or("M1 has a wrong length")?;
    let gx = group.element(&xor_mask("M1", h, m1)).ok_or("M1 is degenerate or out of range")?;
    let (g, y, s) = (group.generator(), group.random_exponent(), group.random_exponent());
    let sum = Exponent::new(y.concatenating_add(&*s));
    let sum = Exponent::new(sum.concatenating_add(&*exponent(&**h)));
    let m2 = xor_mask("M2", h, &bytes_of(&power(&g, &y))).to_vec();
    let m3 = bytes_of(&power(&g, &sum)).to_vec();
    let shared = Shared::of(&power(&gx, &s), &power(&gx, &y), &[m1, &m2, &m3, imsi.as_bytes()]);
    Ok((shared, [m2, m3]))
}
