//! Hashed passwords, which serve PAP, and as NT hashes MS-CHAPv2. We make Argon2id, and read what other servers keep.

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use aws_lc_rs::digest;
use md5::Digest;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::eap::aka::{is_imsi, simless};
use crate::eap::mschap;
use crate::text::Printable;

/// Beyond these, one login would hold a thread for seconds.
const MAX_ARGON2_KIB: u32 = 256 << 10;
const MAX_ARGON2_PASSES: u32 = 16;
const MAX_BCRYPT_COST: u32 = 14;
const MAX_CRYPT_ROUNDS: u32 = 1_000_000;
const MAX_LENGTH: usize = 512;

type DigestFunction = fn(&[u8]) -> Vec<u8>;

/// LDAP's schemes: the base64 of a digest, and then of the salt that followed the password.
const DIGESTS: [(&str, &str, DigestFunction); 5] = [
    ("MD5", "SMD5", |input| md5::Md5::digest(input).to_vec()),
    ("SHA", "SSHA", |input| {
        digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input).as_ref().into()
    }),
    ("SHA256", "SSHA256", |input| digest::digest(&digest::SHA256, input).as_ref().into()),
    ("SHA384", "SSHA384", |input| digest::digest(&digest::SHA384, input).as_ref().into()),
    ("SHA512", "SSHA512", |input| digest::digest(&digest::SHA512, input).as_ref().into()),
];

pub(super) enum Hash<'a> {
    Argon2(&'a str),
    Bcrypt(&'a str),
    ShaCrypt(&'a str),
    Digest {
        function: DigestFunction,
        digest: Vec<u8>,
        salt: Vec<u8>,
    },
    Nt(Vec<u8>),
    /// It serves AKA without a SIM, and nothing else.
    Simless(simless::Key),
}

/// The hashes that we make.
#[derive(Clone, Copy)]
pub(crate) enum Scheme {
    Argon2,
    Simless,
}

impl Scheme {
    pub(super) fn hash(self, name: &str, password: &[u8]) -> anyhow::Result<Zeroizing<String>> {
        Ok(Zeroizing::new(match self {
            Self::Argon2 => (Argon2::default().hash_password(password))
                .map_err(|error| anyhow::anyhow!("cannot hash a password: {error}"))?
                .to_string(),
            Self::Simless => {
                let shown = Printable::of(name);
                anyhow::ensure!(
                    is_imsi(name),
                    "{shown} is no IMSI, which a login without a SIM needs"
                );
                let digits = Zeroizing::new(hex::encode(simless::password_key(name, password)?));
                format!("{{SIMLESS}}{}", *digits)
            }
        }))
    }
}

impl<'a> Hash<'a> {
    /// The error does not repeat the hash.
    pub fn parse(text: &'a str) -> Result<Self, String> {
        let tagged = text.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let hash = match tagged.map(|(scheme, rest)| (scheme.to_ascii_uppercase(), rest)) {
            _ if text.len() > MAX_LENGTH || !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                None
            }
            Some((scheme, rest)) if scheme == "CRYPT" || scheme == "ARGON2" => {
                Self::of_crypt(rest)?
            }
            Some((scheme, rest)) => Self::of_scheme(&scheme, rest),
            None => Self::of_crypt(text)?,
        };
        hash.ok_or_else(|| {
            "the password hash is not Argon2, bcrypt, $5$, $6$, {NT}, or one of LDAP's MD5 and SHA forms such as {SSHA}".to_owned()
        })
    }

    fn of_crypt(text: &'a str) -> Result<Option<Self>, String> {
        let fields: Vec<_> = text.split('$').collect();
        let (hash, is_affordable) = match fields[..] {
            ["", "argon2id" | "argon2i" | "argon2d", ..] => {
                let parsed =
                    argon2::PasswordHash::new(text).ok().filter(|parsed| parsed.hash.is_some());
                let Some(cost) = parsed.and_then(|parsed| argon2::Params::try_from(&parsed).ok())
                else {
                    return Ok(None);
                };
                (
                    Self::Argon2(text),
                    cost.m_cost() <= MAX_ARGON2_KIB && cost.t_cost() <= MAX_ARGON2_PASSES,
                )
            }
            ["", "2a" | "2b" | "2y", ..] => {
                let Ok(parts) = text.parse::<bcrypt::HashParts>() else { return Ok(None) };
                (Self::Bcrypt(text), parts.get_cost() <= MAX_BCRYPT_COST)
            }
            ["", kind @ ("5" | "6"), ref rounds @ .., _salt, digest]
                if digest.len() == if kind == "5" { 43 } else { 86 } =>
            {
                let rounds = match rounds {
                    [] => Some(0),
                    [rounds] => rounds.strip_prefix("rounds=").and_then(|count| count.parse().ok()),
                    _ => None,
                };
                let Some(rounds) = rounds else { return Ok(None) };
                (Self::ShaCrypt(text), (..=MAX_CRYPT_ROUNDS).contains(&rounds))
            }
            _ => return Ok(None),
        };
        if is_affordable {
            Ok(Some(hash))
        } else {
            Err("the password hash would take too long to check".to_owned())
        }
    }

    fn of_scheme(scheme: &str, encoded: &str) -> Option<Self> {
        if scheme == "SIMLESS" {
            let mut key = simless::Key::default();
            return hex::decode_to_slice(encoded, &mut *key).ok().map(|()| Self::Simless(key));
        }
        if scheme == "NT" || scheme == "NTHASH" {
            return hex::decode(encoded).ok().filter(|digest| digest.len() == 16).map(Self::Nt);
        }
        let (plain, _, function) =
            DIGESTS.into_iter().find(|(plain, salted, _)| [*plain, *salted].contains(&scheme))?;
        let length = function(&[]).len();
        let fits = |bytes: &Vec<u8>| {
            if scheme == plain { bytes.len() == length } else { bytes.len() > length }
        };
        let mut digest = hex::decode(encoded)
            .ok()
            .filter(fits)
            .or_else(|| data_encoding::BASE64.decode(encoded.as_bytes()).ok().filter(fits))?;
        Some(Self::Digest { function, salt: digest.split_off(length), digest })
    }

    /// Whether it is made to take long, and so must be checked on another thread.
    pub fn is_slow(&self) -> bool {
        !matches!(self, Self::Digest { .. } | Self::Nt(_))
    }

    pub fn matches(&self, password: &[u8]) -> bool {
        match self {
            Self::Argon2(hash) => Argon2::default().verify_password(password, *hash).is_ok(),
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).unwrap_or(false),
            Self::ShaCrypt(hash) => {
                sha_crypt::ShaCrypt::default().verify_password(password, *hash).is_ok()
            }
            Self::Digest { function, digest, salt } => {
                function(&Zeroizing::new([password, salt].concat())).ct_eq(digest).into()
            }
            Self::Simless(_) => false,
            Self::Nt(digest) => {
                mschap::nt_hash(password).is_some_and(|hash| hash.ct_eq(digest).into())
            }
        }
    }
}

/// The hashes are from Python's passlib, hashlib and argon2-cffi.
#[test]
fn each_form_passes_its_own_password_and_no_other() {
    let own = Scheme::Argon2.hash("alice", "wonderländ".as_bytes()).unwrap();
    for text in [
        "$6$fLOZfqnZrUQfnSJ0$oKI.MueG6.Lwj7cdf03S17m9/cB8Zvord9rXaTbFPDLlh5IGYSrF.vacrfy.mc01IqZbeAhMOYZbLtyijvnSr1",
        "{CRYPT}$5$rounds=1000$ywR2a8CwBqAzK6mU$RLuXz305u5/.YYu/XTroMghGzf.1bv9pN7enewg8lf6",
        "$2y$04$gcW5po008ecHJQzwEIgzLO/DkiurS7K7gK8ND90C/VZgNfFGuW9by",
        "$argon2id$v=19$m=64,t=1,p=1$jlsi4ZayHZPf00aqK68D7A$7j3oGHBVY1lo1WZeYqz6rD9bJCA0wqcOdHhWzrDSil8",
        "{SSHA}mMzVDI1anakQ6PrLSt/ZoX6EMMATYkyp",
        "{SSHA512}1fUZmX1dhrgcq7kQ3guSCNzovIu+E7jJXnjTsFGK8MTmDo3skzHmLdgbL05H9Vrd8yZzhblwfODSHGtaBNsjpxeitLZ2znlv",
        "{MD5}lPWzXwJtk9rzNLVledoFGA==",
        "{SMD5}o0v+SOJnOkCDrp9EDaL4OifEOKc=",
        "{sha256}5e1f18019bb8f33453fe6033ce7fbe11ca8aeb42f06e39a563eb363513860089",
        "{NT}2d16df29ce96cba92e085b3cad2f0369",
        &own,
    ] {
        let hash = Hash::parse(text).unwrap();
        assert!(
            hash.matches("wonderländ".as_bytes())
                && !hash.matches(b"wonderland")
                && !hash.matches(b""),
            "{text}"
        );
        assert!(
            !Hash::parse(&text[..text.len() / 2]).is_ok_and(|cut| cut.matches(b"wonderland")),
            "{text}"
        );
    }
}
