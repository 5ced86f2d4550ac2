//! A subscriber's fields as people write them. No message here repeats a secret.

use std::net::Ipv4Addr;

use serde_json::{Value, json};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::credentials::MAX_PASSWORD_LEN;
use crate::diameter::name::split_nai;
use crate::store::Subscriber;
use crate::text::Printable;

/// RFC 7542 section 2.3.
const MAX_NAME_LEN: usize = 253;

/// The name under which a user is stored: without our realm, and in Unicode form NFC
/// (RFC 7542 section 2.6). Case is kept.
pub(crate) fn local_name(nai: &str, realm: &str) -> Result<String, String> {
    let wrong = |problem: &str| Err(format!("the name \"{}\" {problem}", Printable::of(nai)));
    match split_nai(nai) {
        (_, Some(other)) if !other.eq_ignore_ascii_case(realm) => {
            wrong(&format!("is not in our realm, {realm}"))
        }
        ("", _) => wrong("is empty"),
        _ if nai.len() > MAX_NAME_LEN => wrong(&format!("is longer than {MAX_NAME_LEN} bytes")),
        (user, _) if user.contains(|found: char| found == '@' || found.is_control()) => {
            wrong("has a second @ or a control character")
        }
        (user, _) => Ok(user.nfc().collect()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Name,
    Password,
    Address,
    Pool,
    K,
    Opc,
    MipSpi,
    MipKey,
}

impl Field {
    pub const ALL: [(Self, &str); 8] = [
        (Self::Name, "name"),
        (Self::Password, "password"),
        (Self::Address, "address"),
        (Self::Pool, "pool"),
        (Self::K, "k"),
        (Self::Opc, "opc"),
        (Self::MipSpi, "mip_spi"),
        (Self::MipKey, "mip_key"),
    ];

    /// Empty text clears the field. Only a password keeps the spaces around it.
    pub fn set(self, subscriber: &mut Subscriber, text: &str, realm: &str) -> Result<(), String> {
        let given = Some(text.trim()).filter(|text| !text.is_empty());
        match self {
            Self::Name => subscriber.name = name(text.trim(), realm)?,
            Self::Password if text.len() > MAX_PASSWORD_LEN => {
                return Err(format!("the password is longer than {MAX_PASSWORD_LEN} bytes"));
            }
            Self::Password => subscriber.password = given.map(|_| Zeroizing::new(text.into())),
            Self::Address => subscriber.address = given.map(address).transpose()?,
            Self::Pool => subscriber.pool = given.map(str::to_owned),
            Self::K => subscriber.k = given.map(|text| key("k", text, 16..=16)).transpose()?,
            Self::Opc => {
                subscriber.opc = given.map(|text| key("opc", text, 16..=16)).transpose()?
            }
            Self::MipSpi => subscriber.mip_spi = given.map(spi).transpose()?,
            Self::MipKey => {
                subscriber.mip_key = given.map(|text| key("mip_key", text, 1..=256)).transpose()?
            }
        }
        Ok(())
    }

    pub fn copy(self, from: &Subscriber, to: &mut Subscriber) {
        match self {
            Self::Name => to.name.clone_from(&from.name),
            Self::Password => to.password.clone_from(&from.password),
            Self::Address => to.address = from.address,
            Self::Pool => to.pool.clone_from(&from.pool),
            Self::K => to.k.clone_from(&from.k),
            Self::Opc => to.opc.clone_from(&from.opc),
            Self::MipSpi => to.mip_spi = from.mip_spi,
            Self::MipKey => to.mip_key.clone_from(&from.mip_key),
        }
    }
}

fn name(text: &str, realm: &str) -> Result<String, String> {
    let is_number = text.starts_with(|first: char| first.is_ascii_digit())
        && text.replace(',', ".").parse::<f64>().is_ok();
    if is_number && text.contains("E+") {
        return Err(format!(
            "the name {text} is a number that a spreadsheet has rounded; format the column as text"
        ));
    }
    local_name(text, realm)
}

fn address(text: &str) -> Result<Ipv4Addr, String> {
    text.parse().map_err(|_| "the address is not an IPv4 address such as 10.64.0.7".to_owned())
}

fn spi(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| "mip_spi is not a whole number from 0 to 4294967295".to_owned())
}

fn key(
    field: &str,
    text: &str,
    length: std::ops::RangeInclusive<usize>,
) -> Result<Zeroizing<Vec<u8>>, String> {
    let bytes = hex::decode(text.strip_prefix("0x").unwrap_or(text)).map(Zeroizing::new);
    bytes.ok().filter(|bytes| length.contains(&bytes.len())).ok_or_else(|| match length.end() * 2 {
        digits if length.start() == length.end() => format!("{field} is not {digits} hex digits"),
        digits => format!("{field} is not an even number of hex digits, at most {digits}"),
    })
}

/// The rules that span several fields.
pub(crate) fn check(subscriber: &Subscriber) -> Result<(), String> {
    let problems = [
        (
            subscriber.address.is_some() && subscriber.pool.is_some(),
            "give an address or a pool, not both",
        ),
        (subscriber.k.is_some() != subscriber.opc.is_some(), "k and opc go together"),
        (
            subscriber.mip_spi.is_some() != subscriber.mip_key.is_some(),
            "mip_spi and mip_key go together",
        ),
    ];
    problems
        .into_iter()
        .find(|(found, _)| *found)
        .map_or(Ok(()), |(_, problem)| Err(problem.to_owned()))
}

/// Says which secrets there are, and never what they are.
pub(crate) fn credentials(subscriber: &Subscriber) -> Vec<&'static str> {
    let secrets =
        [("password", &subscriber.password), ("aka", &subscriber.k), ("mip", &subscriber.mip_key)];
    secrets.into_iter().filter(|(_, secret)| secret.is_some()).map(|(kind, _)| kind).collect()
}

pub(crate) fn to_json(subscriber: &Subscriber) -> Value {
    json!({
        "name": subscriber.name,
        "address": subscriber.address,
        "pool": subscriber.pool,
        "mip_spi": subscriber.mip_spi,
        "credentials": credentials(subscriber),
    })
}
