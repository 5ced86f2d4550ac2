//! The textual encoding of RFC 7468, read as leniently as its section 3 allows. People join files
//! without a line break, indent them, and paste them into one line.

use anyhow::{Context, bail};
use zeroize::Zeroizing;

use crate::text::{Printable, line_at};

const BEGIN: &str = "-----BEGIN ";
const DASHES: &str = "-----";

pub(super) struct Block<'a> {
    pub label: &'a str,
    /// The cipher and IV of a key that is encrypted as RFC 1421 describes.
    pub dek_info: Option<&'a str>,
    pub der: Zeroizing<Vec<u8>>,
}

/// The blocks whose label `is_wanted`. Text between blocks, and a block that is commented out, is
/// passed over.
pub(super) fn blocks(text: &str, is_wanted: fn(&str) -> bool) -> anyhow::Result<Vec<Block<'_>>> {
    let (mut blocks, mut at) = (Vec::new(), 0);
    while let Some(found) = text[at..].find(BEGIN) {
        let (before, start) = (&text[at..at + found], at + found);
        at = start + BEGIN.len();
        let line_start = before.rsplit('\n').next().unwrap_or_default().trim_start();
        let is_comment = ["#", ";", "//"].iter().any(|mark| line_start.starts_with(mark));
        let Some((label, rest)) = text[at..].split_once(DASHES) else { break };
        if is_comment || !is_wanted(label) {
            continue;
        }
        let place = || format!("the {} at line {}", Printable::of(label), line_at(text, start));
        let end = format!("-----END {label}-----");
        let body = match rest.split_once(&end) {
            Some((body, _)) if !body.contains(BEGIN) => body,
            _ => bail!("{} is cut short: its END line is missing", place()),
        };
        at += label.len() + DASHES.len() + body.len() + end.len();
        let dek_info = body.lines().find_map(|line| line.trim().strip_prefix("DEK-Info:"));
        let is_header = |line: &str| {
            ["Proc-Type:", "DEK-Info:"].iter().any(|name| line.trim().starts_with(name))
        };
        let der = base64(body.lines().filter(|line| !is_header(line)))
            .with_context(|| format!("{} is damaged: it is not base64", place()))?;
        blocks.push(Block { label, dek_info: dek_info.map(str::trim), der });
    }
    Ok(blocks)
}

/// Spaces do not count, nor does a line break that is written as `\n`, as in JSON.
pub(super) fn base64<'a>(lines: impl Iterator<Item = &'a str>) -> Option<Zeroizing<Vec<u8>>> {
    let pieces = lines.flat_map(|line| line.split("\\n")).flat_map(|piece| piece.split("\\r"));
    let digits: Zeroizing<String> =
        Zeroizing::new(pieces.flat_map(str::split_whitespace).collect());
    let unpadded = digits.trim_end_matches('=').as_bytes();
    data_encoding::BASE64_NOPAD.decode(unpadded).ok().map(Zeroizing::new)
}

pub(super) fn encode(label: &str, der: &[u8]) -> String {
    let lines: String =
        der.chunks(48).map(|line| data_encoding::BASE64.encode(line) + "\n").collect();
    format!("{BEGIN}{label}{DASHES}\n{lines}-----END {label}{DASHES}\n")
}
