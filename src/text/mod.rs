//! Text from files that people write, and text from the wire that people read.

mod printable;

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error};

pub(crate) use printable::{Printable, is_unsafe_to_show};

/// Reads a file of at most `limit` bytes.
pub(crate) fn read_bytes(path: &Path, limit: u64) -> anyhow::Result<Vec<u8>> {
    let read = || {
        let (file, mut bytes) = (std::fs::File::open(path)?, Vec::new());
        // A pipe has no length to go by.
        let fits = file.metadata()?.len() <= limit
            && file.take(limit + 1).read_to_end(&mut bytes)? as u64 <= limit;
        std::io::Result::Ok(fits.then_some(bytes))
    };
    let bytes = read().with_context(|| format!("cannot read {}", path.display()))?;
    bytes.with_context(|| format!("{} is larger than {limit} bytes", path.display()))
}

/// The same, as text in UTF-8 or UTF-16.
pub(crate) fn read_file(path: &Path, limit: u64) -> anyhow::Result<String> {
    decode(&read_bytes(path, limit)?).with_context(|| path.display().to_string())
}

/// A legacy code page cannot be told from another, so it is refused and not guessed.
pub(crate) fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=127, ..] => (UTF_16BE, 0),
        [1..=127, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if let Some(at) = text.find(|found| found == '\0' || (malformed && found == '\u{fffd}')) {
        let line = line_at(&text, at);
        ensure!(
            malformed || encoding != UTF_8,
            "line {line} has a NUL character, so this is no text file"
        );
        bail!("line {line} is not {} text; save the file as UTF-8", encoding.name());
    }
    // Lone carriage returns end the lines of old Macintosh exports.
    Ok(if text.contains('\n') { text.into_owned() } else { text.replace('\r', "\n") })
}

/// The line, from 1, that holds the byte at `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// Errors give file and line, and never quote the line, which may hold a secret.
pub(crate) fn parse_toml<T: DeserializeOwned>(file: &str, text: &str) -> anyhow::Result<T> {
    toml::from_str(text).map_err(|error| {
        let message = error.message().trim_end();
        let message = explain_unknown_key(message).unwrap_or_else(|| message.replace('\n', "; "));
        match error.span().filter(|span| *span != (0..0)) {
            Some(span) => anyhow::anyhow!("{file}:{}: {message}", line_at(text, span.start)),
            None => anyhow::anyhow!("{file}: {message}"),
        }
    })
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`".
fn explain_unknown_key(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown field ")?.split('`').skip(1).step_by(2);
    let key = quoted.next()?;
    let nearest = nearest(key, quoted)?;
    Some(format!("unknown key `{}`; the nearest valid key is `{nearest}`", Printable::of(key)))
}

/// The candidate that `word` is most likely a slip for.
pub(crate) fn nearest<'a>(word: &str, among: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let likeness = |candidate: &str| strsim::jaro_winkler(&word, &candidate.to_lowercase());
    among.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Lets serde read types from strings, through their `FromStr`.
macro_rules! deserialize_from_str {
    ($($type:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}
pub(crate) use deserialize_from_str;

/// Lets serde read a type from a bare name too. It must derive `Deserialize` with `remote = "Self"`.
macro_rules! name_or_table {
    ($type:ident, $expected:literal, |$name:ident| $from_name:expr) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                struct NameOrTable;

                impl<'de> serde::de::Visitor<'de> for NameOrTable {
                    type Value = $type;

                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str($expected)
                    }

                    fn visit_str<E: serde::de::Error>(self, $name: &str) -> Result<$type, E> {
                        let made: Result<$type, String> = $from_name;
                        made.map_err(E::custom)
                    }

                    fn visit_map<M: serde::de::MapAccess<'de>>(
                        self,
                        table: M,
                    ) -> Result<$type, M::Error> {
                        $type::deserialize(serde::de::value::MapAccessDeserializer::new(table))
                    }
                }

                input.deserialize_any(NameOrTable)
            }
        }
    };
}
pub(crate) use name_or_table;

/// A string, or a number or date as the text that it was written as.
pub(crate) fn scalar<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    match toml::Value::deserialize(input)? {
        toml::Value::String(text) => Ok(text),
        toml::Value::Datetime(time) => Ok(time.to_string()),
        toml::Value::Table(_) => {
            Err(D::Error::custom("expected a single value; put a key with dots in quotes"))
        }
        toml::Value::Array(_) => Err(D::Error::custom("expected a single value, not a list")),
        other => Ok(other.to_string()),
    }
}

/// For `#[serde(deserialize_with)]`: one string, or a list of them.
pub(crate) fn one_or_many<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    let values = match toml::Value::deserialize(input)? {
        toml::Value::Array(values) => values,
        value => vec![value],
    };
    let parse = |value: toml::Value| {
        scalar(value)
            .map_err(|error: toml::de::Error| error.message().to_owned())?
            .parse()
            .map_err(|error: T::Err| error.to_string())
    };
    values.into_iter().map(parse).collect::<Result<_, String>>().map_err(D::Error::custom)
}

/// Above zero, and short enough to add to any instant.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(36_525 * 86_400);
    match humantime::parse_duration(text) {
        Ok(duration) if !duration.is_zero() && duration <= CENTURY => Ok(duration),
        Ok(_) => Err(format!("{text:?} must be above zero and at most 100 years")),
        Err(_) => Err(format!("{text:?} is not a duration such as \"500ms\", \"30s\" or \"1h\"")),
    }
}

/// A date stands for its first moment, and a time without an offset is in UTC. The error goes on
/// from the name of what was read.
pub(crate) fn parse_time(text: &str) -> Result<jiff::Timestamp, String> {
    let in_utc = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    let time = text.parse().ok().or_else(in_utc).filter(|_| text.get(4..5) == Some("-"));
    time.ok_or_else(|| "is not a date such as 2040-01-31 or 2040-01-31T12:00:00Z".to_owned())
}

/// For `#[serde(deserialize_with)]`, on a `Duration` or an optional one.
pub(crate) fn duration<'de, D: Deserializer<'de>, T: From<Duration>>(
    input: D,
) -> Result<T, D::Error> {
    parse_duration(&scalar(input)?).map(T::from).map_err(D::Error::custom)
}

/// For `#[serde(deserialize_with)]`: a number of bytes, or a string such as "64KiB".
pub(crate) fn size<'de, D: Deserializer<'de>, T: From<usize>>(input: D) -> Result<T, D::Error> {
    let value = toml::Value::deserialize(input)?;
    let with_unit = |text: &str| {
        [("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)].iter().find_map(|(unit, factor)| {
            text.strip_suffix(unit)?.trim().parse::<usize>().ok()?.checked_mul(*factor)
        })
    };
    let bytes = value.as_integer().and_then(|bytes| bytes.try_into().ok());
    let bytes = bytes.or_else(|| with_unit(value.as_str()?)).map(T::from);
    bytes.ok_or_else(|| D::Error::custom(format!("{value} is not a size such as 4096 or \"1MiB\"")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_are_read_as_windows_saves_them() {
        let utf16: Vec<u8> = "name\r\nzoë".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(decode(&[&[0xff, 0xfe], &utf16[..]].concat()).unwrap(), "name\r\nzoë");
        assert_eq!(decode(&utf16).unwrap(), "name\r\nzoë");
        assert_eq!(decode(b"\xef\xbb\xbfname\rbob").unwrap(), "name\nbob");
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"name\nzo\xeb\n").unwrap_err().to_string();
        assert_eq!(error, "line 2 is not UTF-8 text; save the file as UTF-8");
    }

    #[test]
    fn wire_text_cannot_steer_a_terminal_or_forge_a_log_line() {
        let shown = Printable::of(b"a\x1b[2J\nb\xff\xe2\x80\xae\xc3\xab").to_string();
        assert_eq!(shown, r"a\u{1b}[2J\nb\xff\u{202e}ë");
        assert_eq!(Printable::of(&"x".repeat(1000)).to_string().len(), 403);
    }
}
