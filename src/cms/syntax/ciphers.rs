//! Content encryption, and the key wraps of RFC 3217 and RFC 3394.

use aes::Aes256;
use aws_lc_rs::key_wrap::{AES_256, AesKek, KeyWrap};
use cbc::cipher::block_padding::{NoPadding, Padding, Pkcs7};
use cbc::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use cbc::{Decryptor, Encryptor};
use der::oid::ObjectIdentifier;
use des::TdesEde3;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{Suite, oid};
use crate::random;

pub(super) type Key = Zeroizing<Vec<u8>>;

const WRAP_IV: [u8; 8] = 0x4add_a22c_79e8_2105_u64.to_be_bytes();

impl Suite {
    pub(super) fn cipher_id(self) -> ObjectIdentifier {
        if self == Self::Modern { oid::AES256_CBC } else { oid::DES_EDE3_CBC }
    }

    pub(super) fn wrap_id(self) -> ObjectIdentifier {
        if self == Self::Modern { oid::AES256_WRAP } else { oid::DES_EDE3_WRAP }
    }

    pub(super) fn new_key(self) -> Key {
        let with_odd_parity = |octet: u8| octet ^ u8::from(octet.count_ones().is_multiple_of(2));
        Zeroizing::new(match self {
            Self::Modern => random::bytes::<32>().into(),
            Self::Legacy => random::bytes::<24>().map(with_odd_parity).into(),
        })
    }

    pub(super) fn new_iv(self) -> Vec<u8> {
        random::bytes::<16>()[..if self == Self::Modern { 16 } else { 8 }].to_vec()
    }

    /// `None` for a key or an IV of the wrong length.
    pub(super) fn encrypt(self, key: &[u8], iv: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Modern => encrypt::<Encryptor<Aes256>, Pkcs7>(key, iv, plain),
            Self::Legacy => encrypt::<Encryptor<TdesEde3>, Pkcs7>(key, iv, plain),
        }
    }

    pub(super) fn decrypt(self, key: &[u8], iv: &[u8], hidden: &[u8]) -> Option<Key> {
        match self {
            Self::Modern => decrypt::<Decryptor<Aes256>, Pkcs7>(key, iv, hidden),
            Self::Legacy => decrypt::<Decryptor<TdesEde3>, Pkcs7>(key, iv, hidden),
        }
    }

    pub(super) fn wrap(self, wrapping_key: &[u8], key: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Modern => Some(
                AesKek::new(&AES_256, wrapping_key).ok()?.wrap(key, &mut [0; 40]).ok()?.to_vec(),
            ),
            Self::Legacy => wrap_3des(wrapping_key, key, random::bytes()),
        }
    }

    pub(super) fn unwrap(self, wrapping_key: &[u8], wrapped: &[u8]) -> Option<Key> {
        let wrapped = Some(wrapped).filter(|wrapped| wrapped.len() == 40)?;
        if self == Self::Modern {
            let mut key = Zeroizing::new(vec![0; 32]);
            return AesKek::new(&AES_256, wrapping_key)
                .ok()?
                .unwrap(wrapped, &mut key)
                .is_ok()
                .then_some(key);
        }
        let mut reversed =
            decrypt::<Decryptor<TdesEde3>, NoPadding>(wrapping_key, &WRAP_IV, wrapped)?;
        reversed.reverse();
        let (iv, hidden) = reversed.split_at(8);
        let checked = decrypt::<Decryptor<TdesEde3>, NoPadding>(wrapping_key, iv, hidden)?;
        let (key, check) = checked.split_at(24);
        let has_parity = key.iter().fold(1, |all, octet| all & octet.count_ones()) == 1;
        (bool::from(check.ct_eq(&Self::Legacy.digest(key).as_ref()[..8])) && has_parity)
            .then(|| key.to_vec().into())
    }
}

fn wrap_3des(wrapping_key: &[u8], key: &[u8], iv: [u8; 8]) -> Option<Vec<u8>> {
    let checked = Zeroizing::new([key, &Suite::Legacy.digest(key).as_ref()[..8]].concat());
    let mut reversed =
        [iv.into(), encrypt::<Encryptor<TdesEde3>, NoPadding>(wrapping_key, &iv, &checked)?]
            .concat();
    reversed.reverse();
    encrypt::<Encryptor<TdesEde3>, NoPadding>(wrapping_key, &WRAP_IV, &reversed)
}

fn encrypt<M: KeyIvInit + BlockModeEncrypt, P: Padding>(
    key: &[u8],
    iv: &[u8],
    plain: &[u8],
) -> Option<Vec<u8>> {
    Some(M::new_from_slices(key, iv).ok()?.encrypt_padded_vec::<P>(plain))
}

fn decrypt<M: KeyIvInit + BlockModeDecrypt, P: Padding>(
    key: &[u8],
    iv: &[u8],
    hidden: &[u8],
) -> Option<Key> {
    M::new_from_slices(key, iv).ok()?.decrypt_padded_vec::<P>(hidden).ok().map(Zeroizing::new)
}

/// RFC 3217 section 3.4.
#[test]
fn the_3des_wrap_gives_the_rfcs_result() {
    let [key, wrapping_key, wrapped] = [
        "2923bf85e06dd6ae529149f1f1bae9eab3a7da3d860d3e98",
        "255e0d1c07b646dfb3134cc843ba8aa71f025b7c0838251f",
        "690107618ef092b3b48ca1796b234ae9fa33ebb4159604037db5d6a84eb3aac2768c632775a467d4",
    ]
    .map(|text| hex::decode(text).unwrap());
    assert_eq!(
        wrap_3des(&wrapping_key, &key, 0x5dd4_cbfc_96f5_453b_u64.to_be_bytes()),
        Some(wrapped.clone())
    );
    assert_eq!(Suite::Legacy.unwrap(&wrapping_key, &wrapped).as_deref(), Some(&key));
    assert!(Suite::Legacy.unwrap(&key, &wrapped).is_none());
}
