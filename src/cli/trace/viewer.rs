//! Takes a source's messages, and shows the chosen ones in the chosen form.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::{BufWriter, IsTerminal, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;

use super::ladder::Ladder;
use super::lines::{Line, Tree};
use super::page::Page;
use super::statistics::Statistics;
use super::{Enough, Form, Trace};
use crate::cli::{Output, Usage, output};
use crate::dictionary::{Dictionary, Secrets, installed};
use crate::text::Printable;
use crate::trace::{Entry, Exchanges, Filter, Protocol, Seen, Sink, pcapng};

/// Different ones. The rest are only counted.
const MAX_NOTES: usize = 200;

enum View {
    Lines,
    Tree,
    Ladder(Ladder),
    Statistics(Statistics),
    Page(Page, File),
    /// `None` for standard output.
    Capture(Option<BufWriter<File>>),
}

pub(super) struct Viewer<'a> {
    view: View,
    output: &'a mut Output,
    dictionary: &'a Dictionary,
    secrets: Secrets,
    filter: Filter<'a>,
    exchanges: Exchanges,
    limit: u64,
    seen: u64,
    shown: u64,
    notes: HashSet<String>,
    further_notes: u64,
    /// Whether a Diameter message, and a RADIUS packet, has had something with no name.
    has_unknown: [bool; 2],
    wants_hints: bool,
    flushes_each: bool,
    progress: ProgressBar,
}

/// Readable by its owner alone, since it names subscribers.
fn create(path: &Path, input: Option<&Path>) -> anyhow::Result<File> {
    let identity = |path: &Path| path.metadata().ok().map(|about| (about.dev(), about.ino()));
    ensure!(
        input.and_then(identity).is_none_or(|input| identity(path) != Some(input)),
        "{} is what is being read",
        path.display()
    );
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path);
    file.with_context(|| format!("cannot write {}", path.display()))
}

impl<'a> Viewer<'a> {
    pub fn new(
        trace: &Trace,
        (dictionary, secrets): (&'a Dictionary, Secrets),
        filter: Filter<'a>,
        output: &'a mut Output,
    ) -> anyhow::Result<Self> {
        let input = trace.file.as_deref();
        let view = match &trace.form {
            Form { stats: true, .. } => View::Statistics(Statistics::default()),
            Form { ladder: true, .. }
            | Form { write: Some(_), .. }
            | Form { html: Some(_), .. }
                if output.is_json() =>
            {
                return Err(Usage(
                    "--json goes with neither --ladder, --html nor --write".to_owned(),
                )
                .into());
            }
            Form { tree: true, .. } => View::Tree,
            Form { ladder: true, .. } => View::Ladder(Ladder::default()),
            Form { html: Some(path), .. } => View::Page(Page::default(), create(path, input)?),
            Form { write: Some(path), .. } if path == "-" && std::io::stdout().is_terminal() => {
                return Err(Usage(
                    "pcapng is not for a terminal; give a file or a pipe".to_owned(),
                )
                .into());
            }
            Form { write: Some(path), .. } => View::Capture(
                (path != "-").then(|| create(path, input).map(BufWriter::new)).transpose()?,
            ),
            _ => View::Lines,
        };
        let (exchanges, seen, shown, notes, further_notes, has_unknown, flushes_each) =
            Default::default();
        let (limit, wants_hints, progress) =
            (trace.count.unwrap_or(u64::MAX), trace.dictionary.is_empty(), ProgressBar::hidden());
        let mut viewer = Self {
            view,
            output,
            dictionary,
            secrets,
            filter,
            exchanges,
            limit,
            seen,
            shown,
            notes,
            further_notes,
            has_unknown,
            wants_hints,
            flushes_each,
            progress,
        };
        viewer.write_capture(&pcapng::start())?;
        Ok(viewer)
    }

    /// Not where it would be drawn between the lines.
    pub fn show_progress(&mut self, bar: ProgressBar) -> &ProgressBar {
        if !(std::io::stdout().is_terminal()
            && matches!(self.view, View::Lines | View::Tree | View::Ladder(_)))
        {
            self.progress = bar;
        }
        &self.progress
    }

    /// For a source whose next message may be long in coming.
    pub fn keep_current(&mut self) {
        self.flushes_each = true;
    }

    pub fn has_seen_any(&self) -> bool {
        self.seen > 0
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        if let View::Capture(Some(file)) = &mut self.view {
            file.flush().context("cannot write the capture")?;
        }
        self.output.flush()
    }

    fn write_capture(&mut self, block: &[u8]) -> anyhow::Result<()> {
        match &mut self.view {
            View::Capture(Some(file)) => file.write_all(block).context("cannot write the capture"),
            View::Capture(None) => self.output.write_bytes(block),
            _ => Ok(()),
        }
    }

    fn show(&mut self, seen: &Seen<'_>) -> anyhow::Result<()> {
        let mut entry = Entry::new(seen, self.dictionary, self.secrets);
        let request = self.exchanges.note(&mut entry);
        self.has_unknown[usize::from(seen.protocol == Protocol::Radius)] |= entry.has_unknown;
        match &mut self.view {
            View::Lines => self.output.report(&entry, Line(&entry))?,
            View::Tree => self.output.report(&entry, Tree(&entry))?,
            View::Ladder(ladder) => self.output.remark(ladder.rung(&entry))?,
            View::Statistics(statistics) => statistics.count(&entry, request),
            View::Page(page, _) => page.add(&entry)?,
            View::Capture(_) => self.write_capture(&pcapng::packet(seen, &entry.masked_bytes()))?,
        }
        self.shown += 1;
        if self.flushes_each {
            self.flush()?;
        }
        if self.shown < self.limit { Ok(()) } else { Err(Enough.into()) }
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.progress.finish_and_clear();
        self.flush()?;
        match self.view {
            View::Statistics(statistics) => statistics.report(self.exchanges, self.output)?,
            View::Page(page, file) => page.write(file).context("cannot write the page")?,
            _ => {}
        }
        self.output.flush()?;
        if self.further_notes > 0 {
            output::note(format_args!(
                "note: {} more notes are left out, most of them repeats",
                self.further_notes
            ));
        }
        for (name, _) in ["wireshark", "freeradius"]
            .iter()
            .zip(self.has_unknown)
            .filter(|(_, is)| *is && self.wants_hints)
        {
            let how = if installed(name).is_some() {
                "try".to_owned()
            } else {
                format!("install {name} and try")
            };
            output::note(format_args!(
                "hint: some AVPs or attributes have no name here; {how} --dictionary {name}"
            ));
        }
        match (self.seen, self.shown) {
            (0, _) => output::note("note: no Diameter or RADIUS message was found"),
            (seen, 0) => {
                output::note(format_args!("note: none of the {seen} messages passes the filter"))
            }
            _ => {}
        }
        Ok(())
    }
}

impl Sink for Viewer<'_> {
    fn message(&mut self, seen: Seen<'_>) -> anyhow::Result<()> {
        self.seen += 1;
        self.filter.pass(seen).iter().flatten().try_for_each(|seen| self.show(seen))
    }

    fn note(&mut self, frame: Option<u64>, text: String) {
        if self.notes.len() >= MAX_NOTES || self.notes.contains(&text) {
            return self.further_notes += 1;
        }
        let _ = self.output.flush();
        let place = frame.map_or(String::new(), |frame| format!("frame {frame}: "));
        self.progress
            .suspend(|| output::note(format_args!("note: {place}{}", Printable::whole(&text))));
        self.notes.insert(text);
    }
}
