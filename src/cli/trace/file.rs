//! A file or standard input, whatever it holds.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, ensure};
use flate2::read::MultiGzDecoder;

use super::{Enough, Viewer};
use crate::cli::output::{ReaderLeft, progress_bar};
use crate::text;
use crate::trace::{capture, hex_dump};

const GZIP: [u8; 2] = [0x1f, 0x8b];
/// Of a pcap file's header. A pipe may bring no more for a long time.
const HEADER_LEN: u64 = 24;
const MAX_TEXT_SIZE: u64 = 64 << 20;

type Input = Box<dyn Read + Send>;

pub(super) struct Source {
    name: String,
    input: Input,
    /// `None` for a pipe.
    length: Option<u64>,
}

fn start_of(input: &mut Input) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    input.take(HEADER_LEN).read_to_end(&mut start)?;
    // The rest of a pcapng section's header.
    if let [0x0a, 0x0d, 0x0d, 0x0a, a, b, c, d, ..] = start[..] {
        let length = u32::from_le_bytes([a, b, c, d]).min(u32::from_be_bytes([a, b, c, d]));
        input
            .take(u64::from(length.min(1 << 19)).saturating_sub(HEADER_LEN))
            .read_to_end(&mut start)?;
    }
    Ok(start)
}

impl Source {
    pub fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path.filter(|path| *path != "-") else {
            return Ok(Self {
                name: "standard input".to_owned(),
                input: Box::new(io::stdin()),
                length: None,
            });
        };
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let length = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
        Ok(Self { name: path.display().to_string(), input: Box::new(file), length })
    }

    pub fn read(self, viewer: &mut Viewer<'_>) -> anyhow::Result<()> {
        let name = self.name.clone();
        self.decode(viewer).map_err(|error| {
            if error.is::<Enough>() || error.is::<ReaderLeft>() {
                error
            } else {
                error.context(name)
            }
        })
    }

    fn decode(self, viewer: &mut Viewer<'_>) -> anyhow::Result<()> {
        let mut input = self.input;
        match self.length {
            Some(length) => {
                input = Box::new(viewer.show_progress(progress_bar(length)).wrap_read(input))
            }
            None => viewer.keep_current(),
        }
        let mut start = start_of(&mut input)?;
        let is_zipped = start.starts_with(&GZIP);
        if is_zipped {
            input = Box::new(MultiGzDecoder::new(io::Cursor::new(start).chain(input)));
            start = start_of(&mut input).context("it cannot be unzipped")?;
        }
        if capture::is_capture(&start) {
            return capture::read(&start, input, viewer);
        }
        let may_fit = is_zipped || self.length.is_none_or(|length| length < MAX_TEXT_SIZE);
        if may_fit {
            input.take(MAX_TEXT_SIZE).read_to_end(&mut start)?;
        }
        ensure!(!start.is_empty(), "it is empty");
        ensure!(
            may_fit && (start.len() as u64) < MAX_TEXT_SIZE,
            "it is neither pcap nor pcapng, and too large for a hex dump"
        );
        hex_dump::read(
            &text::decode(&start).context("it is neither pcap, pcapng nor a hex dump")?,
            viewer,
        )?;
        ensure!(viewer.has_seen_any(), "it is neither pcap nor pcapng, and has no message in hex");
        Ok(())
    }
}
