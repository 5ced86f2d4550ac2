//! Standard output, as text or as JSON lines.

use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::text::is_unsafe_to_show;

/// The reading end of the pipe has had enough, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(super) struct ReaderLeft;

pub(super) struct Output {
    json: bool,
    stdout: BufWriter<Stdout>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::with_capacity(64 << 10, io::stdout()) }
    }

    /// One result, in whichever form was asked for.
    pub fn report(&mut self, json: &impl Serialize, text: impl Display) -> anyhow::Result<()> {
        match self.json {
            true => checked(writeln!(
                self.stdout,
                "{}",
                escape_for_terminal(serde_json::to_string(json)?)
            )),
            false => self.remark(text),
        }
    }

    /// For what people are told on standard error instead.
    pub fn report_json_only(&mut self, json: &impl Serialize) -> anyhow::Result<()> {
        if self.json { self.report(json, "") } else { Ok(()) }
    }

    /// A line for people, which JSON output leaves out.
    pub fn remark(&mut self, text: impl Display) -> anyhow::Result<()> {
        if self.json { Ok(()) } else { checked(writeln!(self.stdout, "{text}")) }
    }

    /// For what is neither text nor JSON.
    pub fn write_bytes(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        checked(self.stdout.write_all(bytes))
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        checked(self.stdout.flush())
    }
}

/// JSON lets some characters stand that a terminal would act on.
fn escape_for_terminal(json: String) -> String {
    if json.is_ascii() && memchr::memchr(0x7f, json.as_bytes()).is_none() {
        return json;
    }
    let escape = |found: char| {
        if is_unsafe_to_show(found) {
            format!("\\u{:04x}", u32::from(found))
        } else {
            found.to_string()
        }
    };
    json.chars().map(escape).collect()
}

fn checked(written: io::Result<()>) -> anyhow::Result<()> {
    written.map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => ReaderLeft.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// A line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Draws on standard error, and only if that is a terminal.
pub(super) fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:40} {percent:>3}% {msg}");
    ProgressBar::new(length).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// A path as a shell would need it typed.
pub(super) fn quoted(path: &std::path::Path) -> String {
    let text = path.display().to_string();
    match text.chars().all(|found| found.is_alphanumeric() || "/._-".contains(found)) {
        true => text,
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
