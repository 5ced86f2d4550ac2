//! A subscriber's fields as people write them. No message here repeats a secret.

use std::borrow::Cow;
use std::net::Ipv4Addr;

use jiff::Timestamp;
use serde_json::{Value, json};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::Policy;
use super::credentials::MAX_PASSWORD_LEN;
use super::password_hash::Hash;
use super::reply::Reply;
use super::simless::Enrolled;
use crate::diameter::Avps;
use crate::diameter::name::split_nai;
use crate::dictionary::{Dictionary, Secrets};
use crate::eap::otp::Anchor;
use crate::mip::Algorithm;
use crate::store::Subscriber;
use crate::text::{self, Printable};

/// RFC 7542 section 2.3.
const MAX_NAME_LEN: usize = 253;

/// The name under which a user is stored: without our realm, and in Unicode form NFC
/// (RFC 7542 section 2.6). Case is kept.
pub(crate) fn local_name<'a>(nai: &'a str, realm: &str) -> Result<Cow<'a, str>, String> {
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
        (user, _) if user.is_ascii() => Ok(user.into()),
        (user, _) => Ok(user.nfc().collect()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Name,
    Password,
    PasswordHash,
    Address,
    Pool,
    Profile,
    Reply,
    Disabled,
    Expires,
    MaxSessions,
    K,
    Opc,
    Otp,
    MipSpi,
    MipKey,
    MipAlgorithm,
}

impl Field {
    pub const ALL: [(Self, &str); 16] = [
        (Self::Name, "name"),
        (Self::Password, "password"),
        (Self::PasswordHash, "password_hash"),
        (Self::Address, "address"),
        (Self::Pool, "pool"),
        (Self::Profile, "profile"),
        (Self::Reply, "reply"),
        (Self::Disabled, "disabled"),
        (Self::Expires, "expires"),
        (Self::MaxSessions, "max_sessions"),
        (Self::K, "k"),
        (Self::Opc, "opc"),
        (Self::Otp, "otp"),
        (Self::MipSpi, "mip_spi"),
        (Self::MipKey, "mip_key"),
        (Self::MipAlgorithm, "mip_algorithm"),
    ];
}

/// What fields are read against.
pub(crate) struct Reader<'a> {
    pub policy: &'a Policy,
    pub dictionary: &'a Dictionary,
}

impl Reader<'_> {
    /// For a subscriber that does not have the field yet. Only a password keeps the spaces around it.
    pub fn set(&self, field: Field, subscriber: &mut Subscriber, text: &str) -> Result<(), String> {
        let (whole, text) = (text, text.trim());
        match field {
            Field::Name => subscriber.name = name(text, &self.policy.realm)?,
            _ if text.is_empty() => {}
            Field::Password if whole.len() > MAX_PASSWORD_LEN => {
                return Err(format!("the password is longer than {MAX_PASSWORD_LEN} bytes"));
            }
            Field::Password => subscriber.password = Some(Zeroizing::new(whole.into())),
            Field::PasswordHash => {
                subscriber.password_hash = Some(Hash::parse(text).map(|_| text.to_owned().into())?)
            }
            Field::Address => set_address(subscriber, address(text)?)?,
            Field::Pool if text.contains(char::is_control) => {
                return Err("the pool has a control character".to_owned());
            }
            Field::Pool => {
                subscriber.pool = Some(self.policy.check_pool(text).map(|()| text.to_owned())?)
            }
            Field::Profile => {
                subscriber.profile =
                    Some(self.policy.check_profile(text).map(|()| text.to_owned())?)
            }
            Field::Reply => {
                let mut reply = Reply::new(self.dictionary);
                reply.add_list(text)?;
                let (avps, address) = reply.finish()?;
                avps.iter().try_for_each(|avps| self.policy.check_prefixes(avps))?;
                subscriber.reply = avps;
                address.map_or(Ok(()), |address| set_address(subscriber, address))?;
            }
            Field::Disabled => {
                subscriber.disabled = flag(text).ok_or("disabled is not yes or no")?
            }
            Field::Expires => {
                subscriber.expires = Some(
                    text::parse_time(text)
                        .map_err(|problem| format!("expires {problem}"))?
                        .as_second(),
                )
            }
            Field::MaxSessions => {
                let cap = text.parse().ok().filter(|cap| *cap > 0);
                subscriber.max_sessions = Some(cap.ok_or(
                    "max_sessions is not a whole number from 1; leave it empty for no cap",
                )?);
            }
            Field::K => subscriber.k = Some(key("k", text, 16..=16)?),
            Field::Opc => subscriber.opc = Some(key("opc", text, 16..=16)?),
            Field::Otp => {
                let anchor: Anchor = text.parse().map_err(|problem| format!("otp {problem}"))?;
                subscriber.otp = Some(anchor.to_string().into());
            }
            Field::MipSpi => subscriber.mip_spi = Some(spi(text)?),
            Field::MipKey => subscriber.mip_key = Some(key("mip_key", text, 12..=256)?),
            Field::MipAlgorithm => {
                let algorithm: Algorithm =
                    text.parse().map_err(|problem| format!("mip_algorithm {problem}"))?;
                subscriber.mip_algorithm = Some(algorithm.name().to_owned());
            }
        }
        Ok(())
    }
}

/// Gives `to` these fields of `from`. A new password, in either form, replaces the other form and
/// ends any throttling.
pub(super) fn merge(fields: &[Field], from: &Subscriber, to: &mut Subscriber) {
    let has_secret = from.password.is_some() || from.password_hash.is_some();
    if has_secret {
        (to.password, to.password_hash, to.failures) =
            (from.password.clone(), from.password_hash.clone(), Vec::new());
    }
    for field in fields {
        match field {
            Field::Name => to.name.clone_from(&from.name),
            Field::Password | Field::PasswordHash if has_secret => {}
            // An empty password must leave none that works.
            Field::Password => (to.password, to.password_hash) = (None, None),
            Field::PasswordHash => to.password_hash = None,
            Field::Address => to.address = from.address,
            Field::Pool => to.pool.clone_from(&from.pool),
            Field::Profile => to.profile.clone_from(&from.profile),
            Field::Reply => {
                (to.reply, to.address) = (from.reply.clone(), from.address.or(to.address))
            }
            Field::Disabled => to.disabled = from.disabled,
            Field::Expires => to.expires = from.expires,
            Field::MaxSessions => to.max_sessions = from.max_sessions,
            Field::K => to.k.clone_from(&from.k),
            Field::Opc => to.opc.clone_from(&from.opc),
            Field::Otp => to.otp.clone_from(&from.otp),
            Field::MipSpi => to.mip_spi = from.mip_spi,
            Field::MipKey => to.mip_key.clone_from(&from.mip_key),
            Field::MipAlgorithm => to.mip_algorithm.clone_from(&from.mip_algorithm),
        }
    }
}

fn set_address(subscriber: &mut Subscriber, address: Ipv4Addr) -> Result<(), String> {
    match subscriber.address.replace(address) {
        Some(other) if other != address => {
            Err("the address differs from the reply's Framed-IP-Address".to_owned())
        }
        _ => Ok(()),
    }
}

fn flag(text: &str) -> Option<bool> {
    let is = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    is(["yes", "y", "true", "1"]).then_some(true).or(is(["no", "n", "false", "0"]).then_some(false))
}

pub(super) fn is_rounded_number(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_digit())
        && (text.contains("E+") || text.contains("e+"))
        && text.replace(',', ".").parse::<f64>().is_ok()
}

fn name(text: &str, realm: &str) -> Result<String, String> {
    if text.starts_with("=\"") || text.contains(['\u{200b}', '\u{2060}', '\u{feff}']) {
        return Err(format!(
            "the name {} is a formula, or has an invisible character",
            text.escape_debug()
        ));
    }
    if is_rounded_number(text) {
        return Err(format!(
            "the name {text} is a number that a spreadsheet has rounded; format the column as text"
        ));
    }
    local_name(text, realm).map(Cow::into_owned)
}

fn address(text: &str) -> Result<Ipv4Addr, String> {
    let is_of_host = |address: &Ipv4Addr| !address.is_unspecified() && address.octets()[0] < 224;
    text.parse()
        .ok()
        .filter(is_of_host)
        .ok_or_else(|| "the address is not an IPv4 address such as 10.64.0.7".to_owned())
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
pub(super) fn check(subscriber: &Subscriber) -> Result<(), String> {
    let problems = [
        (
            subscriber.address.is_some() && subscriber.pool.is_some(),
            "give an address or a pool, not both",
        ),
        (
            subscriber.password.is_some() && subscriber.password_hash.is_some(),
            "give a password or a password_hash, not both",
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
    let is_simless = Enrolled::of(subscriber).is_some();
    let secrets = [
        ("password", subscriber.password.is_some()),
        ("password_hash", subscriber.password_hash.is_some() && !is_simless),
        ("simless", is_simless),
        ("otp", subscriber.otp.is_some()),
        ("aka", subscriber.k.is_some()),
        ("mip", subscriber.mip_key.is_some()),
    ];
    secrets.into_iter().filter(|(_, is_there)| *is_there).map(|(kind, _)| kind).collect()
}

pub(crate) fn to_json(subscriber: &Subscriber, dictionary: &Dictionary) -> Value {
    let reply = Avps::new(subscriber.reply.as_deref().map_or(&[], Vec::as_slice));
    json!({
        "name": subscriber.name,
        "address": subscriber.address,
        "pool": subscriber.pool,
        "profile": subscriber.profile,
        "reply": dictionary.avps_to_json(reply, Secrets::Hidden),
        "disabled": subscriber.disabled,
        "expires": subscriber.expires.and_then(|seconds| Timestamp::from_second(seconds).ok()),
        "max_sessions": subscriber.max_sessions,
        "failed_logins": subscriber.failures.iter().map(|failures| u64::from(failures.count)).sum::<u64>(),
        "mip_spi": subscriber.mip_spi,
        "mip_algorithm": subscriber.mip_algorithm,
        "credentials": credentials(subscriber),
    })
}
