//! The three kinds of user name, told apart by their first character: RFC 4187 section 4.1.1 and
//! RFC 9048 section 3.

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use data_encoding::BASE32_DNSSEC;

use crate::diameter::name::split_nai;
use crate::eap::Kind;
use crate::random;

/// For a permanent name, a pseudonym and a fast re-authentication name.
const OF_AKA: [char; 3] = ['0', '2', '4'];
const OF_AKA_PRIME: [char; 3] = ['6', '7', '8'];

#[derive(Clone, PartialEq, Debug)]
pub(crate) enum Holder {
    Imsi(String),
    Masked([u8; 16]),
}

#[derive(PartialEq, Debug)]
pub(super) enum Identity<'a> {
    Full(Holder),
    Fast(&'a str),
    /// A pseudonym that is none of ours.
    Foreign,
    Other,
}

impl<'a> Identity<'a> {
    /// The realm has brought the request here, and counts no further. Either method takes the
    /// other's names, since a peer that has both chooses its name before the method.
    pub fn of(nai: &'a str) -> Self {
        let name = split_nai(nai).0;
        let kind = [OF_AKA, OF_AKA_PRIME]
            .iter()
            .find_map(|firsts| firsts.iter().position(|first| name.starts_with(*first)));
        match kind.map(|kind| (kind, &name[1..])) {
            Some((0, imsi)) if is_imsi(imsi) => Self::Full(Holder::Imsi(imsi.to_owned())),
            Some((1, rest)) => {
                decode(rest).map_or(Self::Foreign, |block| Self::Full(Holder::Masked(block)))
            }
            Some((2, rest)) if decode(rest).is_some() => Self::Fast(name),
            _ => Self::Other,
        }
    }
}

fn decode(text: &str) -> Option<[u8; 16]> {
    BASE32_DNSSEC.decode(text.as_bytes()).ok()?.try_into().ok()
}

pub(crate) fn is_imsi(text: &str) -> bool {
    (6..=15).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(in crate::eap) fn method_hinted_by(nai: &str) -> Option<Kind> {
    let is_ours = matches!(Identity::of(nai), Identity::Full(_) | Identity::Fast(_));
    is_ours.then(|| if nai.starts_with(OF_AKA) { Kind::Aka } else { Kind::AkaPrime })
}

fn first_character(kind: Kind, sort: usize) -> char {
    if kind == Kind::Aka { OF_AKA[sort] } else { OF_AKA_PRIME[sort] }
}

fn name(kind: Kind, sort: usize, block: &[u8; 16]) -> String {
    format!("{}{}", first_character(kind, sort), BASE32_DNSSEC.encode(block))
}

pub(super) fn permanent(kind: Kind, imsi: &str, realm: &str) -> String {
    format!("{}{imsi}@{realm}", first_character(kind, 0))
}

pub(super) fn pseudonym(kind: Kind, masked: &[u8; 16]) -> String {
    name(kind, 1, masked)
}

pub(super) fn new_fast_name(kind: Kind) -> String {
    name(kind, 2, &random::bytes())
}

/// A pseudonym is the IMSI, two zeros and six random bytes in one AES block. So every server with
/// the key reads all that were ever given out, and none is stored. With another key, the
/// zeros do not come out.
pub(crate) struct Masker(Aes128);

impl Masker {
    pub fn new(key: &[u8; 16]) -> Self {
        Self(Aes128::new(key.into()))
    }

    pub fn mask(&self, imsi: &str) -> [u8; 16] {
        // The 1 keeps leading zeros.
        let number: u64 = format!("1{imsi}").parse().unwrap_or_default();
        let mut block = random::bytes::<16>();
        block[..8].copy_from_slice(&number.to_be_bytes());
        block[8..10].fill(0);
        self.0.encrypt_block((&mut block).into());
        block
    }

    pub fn unmask(&self, mut block: [u8; 16]) -> Option<String> {
        self.0.decrypt_block((&mut block).into());
        let digits = u64::from_be_bytes(*block.first_chunk()?).to_string();
        digits
            .strip_prefix('1')
            .filter(|imsi| block[8..10] == [0; 2] && is_imsi(imsi))
            .map(str::to_owned)
    }
}

#[test]
fn a_pseudonym_is_new_each_time_and_read_only_with_its_key() {
    let (ours, theirs, imsi) = (Masker::new(&[1; 16]), Masker::new(&[2; 16]), "001010000000007");
    let masked = ours.mask(imsi);
    assert_ne!(masked, ours.mask(imsi));
    let nai = pseudonym(Kind::AkaPrime, &masked) + "@home.example";
    assert_eq!(Identity::of(&nai), Identity::Full(Holder::Masked(masked)));
    assert_eq!(ours.unmask(masked).as_deref(), Some(imsi));
    assert!((0..100_000u128).all(|block| theirs.unmask(block.to_be_bytes()).is_none()));
}
