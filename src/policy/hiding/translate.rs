//! Finds the host names in a message, and copies it with others in their place.

use std::ops::Range;

use memchr::memchr;

use crate::diameter::{Avp, AvpId, AvpWriter, Avps, HEADER_LEN, avp, patch};

const SESSION_ID: AvpId = avp::SESSION_ID.id();
const ORIGIN_HOST: AvpId = avp::ORIGIN_HOST.id();
const DESTINATION_HOST: AvpId = avp::DESTINATION_HOST.id();
const ROUTE_RECORD: AvpId = avp::ROUTE_RECORD.id();
const PROXY_HOST: AvpId = avp::PROXY_HOST.id();
const ERROR_REPORTING_HOST: AvpId = avp::ERROR_REPORTING_HOST.id();
const REDIRECT_HOST: AvpId = avp::REDIRECT_HOST.id();
const ERROR_MESSAGE: AvpId = avp::ERROR_MESSAGE.id();
const PROXY_INFO: AvpId = avp::PROXY_INFO.id();
const FAILED_AVP: AvpId = avp::FAILED_AVP.id();

pub(super) enum Renamed<'a> {
    To(&'a [u8]),
    Kept,
    /// It is no name that we know, but may have one within it.
    Unknown,
}

pub(super) trait Rename {
    /// Of the names that it changes.
    const MIN_LENGTH: usize = 1;
    /// Of the groups that are searched.
    const MAX_DEPTH: usize = 8;
    fn rename(&mut self, name: &[u8]) -> Renamed<'_>;
}

/// Returns false, with nothing of use in `out`, if no name has changed.
pub(super) fn translate(message: &[u8], out: &mut Vec<u8>, names: &mut impl Rename) -> bool {
    out.clear();
    let changed = translate_avps(message, HEADER_LEN, out, names, 0);
    if changed {
        patch::length(out);
    }
    changed
}

/// Appends `bytes`, whose AVPs begin at `first`, if any of them changes. What lies between those
/// is copied in one piece, badly framed or not.
fn translate_avps<R: Rename>(
    bytes: &[u8],
    first: usize,
    out: &mut Vec<u8>,
    names: &mut R,
    depth: usize,
) -> bool {
    let mut copied = 0;
    for avp in Avps::new(&bytes[first..])
        .iter()
        .filter(|avp| avp.data().len() >= R::MIN_LENGTH && holds_names(avp.id()))
    {
        let Range { start, end } = avp.range_in(bytes);
        let (before, at) = (&bytes[copied..end - avp.data().len()], out.len() + start - copied);
        match only_name::<R>(avp).map(|(name, rest)| (names.rename(name), name, rest)) {
            Some((Renamed::To(name), _, rest)) => {
                [before, name, rest].into_iter().for_each(|part| out.extend_from_slice(part))
            }
            Some((Renamed::Kept, ..)) => continue,
            Some((Renamed::Unknown, name, _))
                if name.len() < R::MIN_LENGTH || is_bare_name(name) =>
            {
                continue;
            }
            _ => {
                let Some(data) = translate_several(avp, names, depth) else { continue };
                [before, &data].into_iter().for_each(|part| out.extend_from_slice(part));
            }
        }
        AvpWriter::finish_avp(out, at);
        copied = end.next_multiple_of(4).min(bytes.len());
    }
    if copied > 0 {
        out.extend_from_slice(&bytes[copied..]);
    }
    copied > 0
}

#[inline]
fn holds_names(id: AvpId) -> bool {
    matches!(
        id,
        SESSION_ID
            | ORIGIN_HOST
            | DESTINATION_HOST
            | ROUTE_RECORD
            | PROXY_HOST
            | ERROR_REPORTING_HOST
            | REDIRECT_HOST
            | ERROR_MESSAGE
            | PROXY_INFO
            | FAILED_AVP
    )
}

/// The name that its data starts with, and the rest, if that has no other.
#[inline]
fn only_name<R: Rename>(avp: Avp<'_>) -> Option<(&[u8], &[u8])> {
    let data = avp.data();
    match avp.id() {
        // RFC 6733 section 8.8: the host comes first, and some repeat it in the optional part.
        SESSION_ID => Some(data.split_at(memchr(b';', data).unwrap_or(data.len())))
            .filter(|(_, rest)| rest.len() < R::MIN_LENGTH || memchr(b'.', rest).is_none()),
        PROXY_INFO | FAILED_AVP | REDIRECT_HOST | ERROR_MESSAGE => None,
        _ => Some((data, &[])),
    }
}

#[inline(never)]
fn translate_several<R: Rename>(avp: Avp<'_>, names: &mut R, depth: usize) -> Option<Vec<u8>> {
    let (data, mut out) = (avp.data(), Vec::new());
    if matches!(avp.id(), PROXY_INFO | FAILED_AVP) {
        return (depth < R::MAX_DEPTH && translate_avps(data, 0, &mut out, names, depth + 1))
            .then_some(out);
    }

    for word in data.chunk_by(|a, b| is_in_name(a) == is_in_name(b)) {
        // A dot at either end belongs to the sentence, or to a wildcard.
        let start = word.iter().take_while(|byte| **byte == b'.').count();
        let end = word.len() - word[start..].iter().rev().take_while(|byte| **byte == b'.').count();
        let name = &word[start..end];
        // Numbers differ from one message to the next, and would only fill the memory.
        let name = match name.iter().any(u8::is_ascii_alphabetic).then(|| names.rename(name)) {
            Some(Renamed::To(other)) => other,
            _ => name,
        };
        [&word[..start], name, &word[end..]]
            .into_iter()
            .for_each(|part| out.extend_from_slice(part));
    }
    (out != data).then_some(out)
}

#[inline]
fn is_in_name(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() | (*byte == b'-') | (*byte == b'_') | (*byte == b'.')
}

/// Whether it has no port, final dot or the like, behind which a name might be.
#[inline]
fn is_bare_name(text: &[u8]) -> bool {
    text.iter().fold(true, |all, byte| all & is_in_name(byte)) && !text.ends_with(b".")
}
