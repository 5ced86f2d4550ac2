//! Bytes from text as people paste it: bare hex, C arrays, or what xxd, hexdump, od, tcpdump
//! and Wireshark print.

use super::Sink;
use super::capture::Decoder;

/// So many spaces part the hex from the text beside it.
const GAP: &str = "   ";
const USUAL_WIDTH: usize = 16;
/// What the `*` rows of one input may stand for.
const MAX_REPEATED: usize = 16 << 20;

/// A line that starts with an offset.
struct Row<'a> {
    offset: &'a str,
    rest: &'a str,
}

impl<'a> Row<'a> {
    fn of(line: &'a str) -> Option<Self> {
        let (first, rest) =
            line.trim().split_once(char::is_whitespace).unwrap_or((line.trim(), ""));
        let offset = first.trim_start_matches("0x").trim_end_matches(':');
        ((3..=16).contains(&offset.len()) && offset.bytes().all(|digit| digit.is_ascii_hexdigit()))
            .then_some(Self { offset, rest })
    }

    /// No message starts with zeros, but a frame may; its words are then all as long as the first.
    fn starts_dump(&self, line: &str) -> bool {
        let next = self.rest.split_whitespace().next().unwrap_or_default();
        self.offset.bytes().all(|digit| digit == b'0')
            && !next.is_empty()
            && (line.contains(':') || next.len() != self.offset.len())
    }

    /// The text column may look like hex too, so `width` bounds it.
    fn bytes(&self, width: usize) -> Vec<u8> {
        let words = self.rest.trim_start().split(GAP).next().unwrap_or_default().split_whitespace();
        let length = words.clone().next().map_or(0, str::len);
        let words = words.map_while(|word| hex::decode(word).ok().filter(|_| word.len() <= length));
        words.flatten().take(width).collect()
    }

    fn place(&self, radix: u32) -> Option<usize> {
        usize::from_str_radix(self.offset, radix).ok()
    }
}

/// Takes the rows of one dump off `lines`. Its offsets are in hex, in od's octal, or in decimal:
/// whichever explains the most rows.
fn dump(lines: &mut &[&str], may_repeat: &mut usize) -> Vec<u8> {
    let readings = [10, 8, 16].map(|radix| dump_in(radix, lines, *may_repeat));
    let (rows, repeated, mut bytes) =
        readings.into_iter().max_by_key(|(rows, ..)| *rows).unwrap_or_default();
    // Plain hexdump and od -x print little-endian words, and no colon.
    let first = Row::of(lines[0]).filter(|_| !lines[0].contains(':'));
    if first.is_some_and(|row| row.rest.split_whitespace().all(|word| word.len() == 4)) {
        bytes.as_chunks_mut::<2>().0.iter_mut().for_each(|word| word.reverse());
    }
    (*lines, *may_repeat) = (&lines[rows.max(1)..], *may_repeat - repeated);
    bytes
}

/// The number of rows, and of the bytes that `*` has stood for: repeats of the row before it.
fn dump_in(radix: u32, lines: &[&str], may_repeat: usize) -> (usize, usize, Vec<u8>) {
    let place_of = |at: usize| Row::of(lines.get(at)?)?.place(radix);
    let width = place_of(1).filter(|width| (1..=256).contains(width)).unwrap_or(USUAL_WIDTH);
    let (mut bytes, mut repeated) = (Vec::new(), 0);
    for (at, line) in lines.iter().enumerate() {
        let skipped = || place_of(at + 1)?.checked_sub(bytes.len());
        match Row::of(line) {
            Some(row) if row.place(radix) == Some(bytes.len()) => bytes.extend(row.bytes(width)),
            None if line.trim() == "*"
                && bytes.len() >= width
                && let Some(count) = skipped().filter(|count| *count <= may_repeat - repeated) =>
            {
                repeated += count;
                bytes.extend(bytes[bytes.len() - width..].repeat(count / width));
            }
            _ => return (at, repeated, bytes),
        }
    }
    (lines.len(), repeated, bytes)
}

/// The hex of a line that has nothing else, but for a label before it or a comment after it.
fn bare(line: &str) -> Option<String> {
    let line =
        ["//", "/*", "#"].iter().fold(line, |line, start| line.split(start).next().unwrap_or(line));
    let after = |mark: &str| line.rsplit_once(mark).map(|(_, rest)| rest);
    [Some(line), after("="), after(": ")].into_iter().flatten().find_map(|text| {
        let text = text
            .trim_start()
            .trim_start_matches("b'")
            .trim_start_matches("b\"")
            .replace("\\x", " 0x");
        let words =
            text.split(|found: char| found.is_whitespace() || ",:;-{}[]()<>'\"\\".contains(found));
        let digits = words.map(|word| match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
            Some(digit) if digit.len() == 1 => format!("0{digit}"),
            other => other.unwrap_or(word).to_owned(),
        });
        Some(digits.collect::<String>())
            .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
    })
}

pub(crate) fn read(text: &str, sink: &mut dyn Sink) -> anyhow::Result<()> {
    let all: Vec<_> = text.lines().map(|line| line.trim_start_matches(['>', ' ', '\t'])).collect();
    let starts_dump = |line: &str| Row::of(line).is_some_and(|row| row.starts_dump(line));
    let (has_dumps, mut lines, mut decoder) =
        (all.iter().any(|line| starts_dump(line)), &all[..], Decoder::new(sink));
    let (mut digits, mut may_repeat) = (String::new(), MAX_REPEATED);
    loop {
        let number = all.len() - lines.len() + 1;
        let line = lines.first().copied();
        let more = line.filter(|_| !has_dumps).and_then(bare);
        // Bare hex goes on through blank lines only in the middle of a message.
        if more.as_ref().is_none_or(String::is_empty) && !digits.is_empty() {
            if digits.len() % 2 == 1 {
                decoder.note(format!("the hex before line {number} has an odd number of digits"));
                digits.pop();
            }
            decoder.unframed(&hex::decode(std::mem::take(&mut digits))?)?;
        }
        match (line, more) {
            (None, _) => return decoder.finish(),
            (Some(line), _) if starts_dump(line) => {
                decoder.unframed(&dump(&mut lines, &mut may_repeat))?;
                continue;
            }
            (_, Some(more)) => digits += &more,
            (Some(line), None) if has_dumps && Row::of(line).is_none() => {}
            _ if has_dumps => decoder
                .note(format!("the offset of line {number} does not follow from the line before")),
            _ => decoder.note(format!("line {number} is not hex, and is skipped")),
        }
        lines = &lines[1..];
    }
}
