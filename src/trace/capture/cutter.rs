//! Finds the Diameter messages in a stream that may start, or go on, in the middle of one.

use super::{Ends, Outlet, Protocol};
use crate::diameter::HEADER_LEN;
use crate::diameter::framer::declared_length;

/// Until it is in step, a longer one is taken for chance.
const MAX_LIKELY_LEN: usize = 1 << 20;
/// So many sound AVPs are no chance.
const ENOUGH_AVPS: usize = 32;
const DIAMETER_PORT: u16 = 3868;

/// The ends if they are known, and the link.
pub(super) type Place = (Option<Ends>, u64);

#[derive(Default)]
pub(super) struct Cutter {
    partial: Vec<u8>,
    is_in_step: bool,
    has_found_any: bool,
    is_tls: bool,
    skipped: usize,
}

enum Start {
    No,
    /// Only more bytes can tell.
    Perhaps,
    Whole(usize),
}

/// Whether `bytes` start with a header and AVPs that fit it.
fn judge(bytes: &[u8]) -> Start {
    let Some(header) = bytes.first_chunk() else {
        return if bytes.first() == Some(&1) { Start::Perhaps } else { Start::No };
    };
    let length = declared_length(header, MAX_LIKELY_LEN)
        .ok()
        .filter(|length| header[4] & 0x0f == 0 && *length > HEADER_LEN);
    let (Some(length), mut at) = (length, HEADER_LEN) else { return Start::No };
    for _ in 0..ENOUGH_AVPS {
        let Some(&[_, _, _, _, flags, a, b, c]) =
            bytes.get(at..length.min(bytes.len())).and_then(<[u8]>::first_chunk)
        else {
            break;
        };
        let size = u32::from_be_bytes([0, a, b, c]) as usize;
        at += size.next_multiple_of(4);
        if flags & 0x1f != 0 || size < 8 || at > length || at + 4 == length {
            return Start::No;
        }
    }
    if bytes.len() >= length { Start::Whole(length) } else { Start::Perhaps }
}

/// Whether a message, or the beginning of one with its first AVP, is at the start.
pub(super) fn starts_message(bytes: &[u8]) -> bool {
    bytes.len() >= HEADER_LEN + 8 && !matches!(judge(bytes), Start::No)
}

/// Whether a header declares exactly these bytes. That is no chance, however wrong its AVPs are.
fn is_one_message(bytes: &[u8]) -> bool {
    let declared = bytes.first_chunk().map(|header| declared_length(header, MAX_LIKELY_LEN));
    bytes.len() > HEADER_LEN
        && declared.is_some_and(|length| length.is_ok_and(|length| length == bytes.len()))
}

fn between((ends, _): Place) -> String {
    ends.map_or(String::new(), |[from, to]| format!(" from {from} to {to}"))
}

impl Cutter {
    pub fn held(&self) -> usize {
        self.partial.capacity()
    }

    pub fn is_idle(&self) -> bool {
        self.partial.is_empty()
    }

    /// For bytes that have come too late to be put in their place.
    pub fn skip(&mut self, count: usize) {
        self.skipped += count;
    }

    /// Whether its troubles are worth a word.
    fn is_of_interest(&self, (ends, _): Place) -> bool {
        !self.is_tls
            && (self.has_found_any
                || ends.is_none_or(|ends| ends.iter().any(|end| end.port() == DIAMETER_PORT)))
    }

    pub fn feed(
        &mut self,
        bytes: &[u8],
        place: Place,
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<()> {
        if !self.is_tls
            && self.is_idle()
            && matches!(
                bytes,
                [20..=23, 3, 0..=4, ..=0x48, _, ..] | [20..=23, 0xfe, 0xfd | 0xff, ..]
            )
        {
            self.is_tls = true;
            let [one, other] = place.0.map_or([""; 2].map(String::from), |[from, to]| {
                [from.min(to), from.max(to)].map(|end| end.to_string())
            });
            let who = if one.is_empty() {
                "this is".to_owned()
            } else {
                format!("{one} and {other} speak")
            };
            outlet.note(format!(
                "{who} TLS, which cannot be read; trace a running node to see inside it"
            ));
        }
        // EAP carries TLS records too, and a capture may start at one.
        self.is_tls &= !matches!(judge(bytes), Start::Whole(_));
        if self.is_tls {
            return Ok(());
        }
        self.is_in_step |= self.is_idle() && is_one_message(bytes);
        if self.is_idle() {
            let used = self.cut(bytes, false, place, outlet)?;
            self.partial.extend(&bytes[used..]);
            return Ok(());
        }
        self.partial.extend(bytes);
        self.cut_partial(false, place, outlet)
    }

    fn cut_partial(
        &mut self,
        is_last: bool,
        place: Place,
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<()> {
        let mut partial = std::mem::take(&mut self.partial);
        partial.drain(..self.cut(&partial, is_last, place, outlet)?);
        if !partial.is_empty() {
            self.partial = partial;
        }
        Ok(())
    }

    /// Gives how much is done with.
    fn cut(
        &mut self,
        bytes: &[u8],
        is_last: bool,
        place: Place,
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<usize> {
        let mut rest = bytes;
        while !rest.is_empty() {
            let start = match rest
                .first_chunk()
                .filter(|_| self.is_in_step)
                .map(|header| declared_length(header, usize::MAX))
            {
                Some(Ok(length)) if length <= rest.len() => Start::Whole(length),
                Some(Ok(_)) => Start::Perhaps,
                _ => judge(rest),
            };
            match start {
                Start::Whole(length) => {
                    self.report_skipped(place, outlet, true);
                    (self.is_in_step, self.has_found_any) = (true, true);
                    outlet.message(Protocol::Diameter, place.0, place.1, &rest[..length])?;
                    rest = &rest[length..];
                }
                Start::Perhaps if !is_last => break,
                _ => {
                    let next = memchr::memchr(1, &rest[1..]).map_or(rest.len(), |at| at + 1);
                    (self.is_in_step, self.skipped, rest) =
                        (false, self.skipped + next, &rest[next..]);
                }
            }
        }
        Ok(bytes.len() - rest.len())
    }

    fn report_skipped(&mut self, place: Place, outlet: &mut Outlet<'_>, is_diameter: bool) {
        let count = std::mem::take(&mut self.skipped);
        if count > 0 && (is_diameter || self.is_of_interest(place)) {
            outlet.note(format!(
                "{count} bytes{} are no whole message, and are skipped",
                between(place)
            ));
        }
    }

    /// What comes next does not follow what has come.
    pub fn gap(
        &mut self,
        missing: &str,
        place: Place,
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<()> {
        self.cut_partial(true, place, outlet)?;
        if self.is_of_interest(place) {
            outlet.note(format!("there is a gap{}: {missing}", between(place)));
        }
        self.is_in_step = false;
        Ok(())
    }

    pub fn finish(&mut self, place: Place, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        let hides_another = || {
            memchr::memchr_iter(1, &self.partial)
                .any(|at| matches!(judge(&self.partial[at..]), Start::Whole(_)))
        };
        let declared = self
            .partial
            .first_chunk()
            .filter(|_| self.is_in_step || starts_message(&self.partial) && !hides_another());
        if let Some(Ok(length)) = declared.map(|header| declared_length(header, usize::MAX)) {
            outlet.note(format!(
                "the last message{} is cut short: it has {} of its {length} bytes",
                between(place),
                self.partial.len()
            ));
            return {
                self.partial.clear();
                Ok(())
            };
        }
        self.cut_partial(true, place, outlet)?;
        self.report_skipped(place, outlet, false);
        Ok(())
    }
}
