//! Text from the wire, on its way to a terminal or a log.

use std::fmt::{self, Write};

/// Shows bytes from outside on one line, with nothing that a terminal or a log would obey.
pub(crate) struct Printable<'a> {
    bytes: &'a [u8],
    limit: usize,
}

impl<'a> Printable<'a> {
    /// Cut to a length that suits a log line.
    pub fn of(text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { bytes: text.as_ref(), limit: 400 }
    }

    pub fn whole(text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { bytes: text.as_ref(), limit: usize::MAX }
    }
}

/// Controls, line separators, and the marks that reorder text.
pub(crate) fn is_unsafe_to_show(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.bytes[..self.bytes.len().min(self.limit)];
        for chunk in shown.utf8_chunks() {
            for character in chunk.valid().chars() {
                if is_unsafe_to_show(character) {
                    write!(f, "{}", character.escape_default())?;
                } else {
                    f.write_char(character)?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        if shown.len() < self.bytes.len() { f.write_str("...") } else { Ok(()) }
    }
}
