//! `caliper accounting`

use clap::Subcommand;
use serde_json::Value;

use super::{ConfigFile, Output};
use crate::dictionary::Dictionary;
use crate::home::export_record;
use crate::store::Store;
use crate::text::Printable;

/// The table's headings, the JSON fields under them, and their widths.
const COLUMNS: [(&str, &str, usize); 8] = [
    ("RECEIVED", "received", 24),
    ("TYPE", "record_type", 14),
    ("USER", "user_name", 20),
    ("FROM", "origin_realm", 16),
    ("SECONDS", "session_time", 7),
    ("OCTETS IN", "input_octets", 10),
    ("OCTETS OUT", "output_octets", 10),
    ("SESSION", "session_id", 0),
];

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print every record, oldest first; with --json, all of its AVPs too
    Export(ConfigFile),
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let Self::Export(file) = self;
        let (settings, mut store) = file.open_store()?;
        export(&mut store, &Dictionary::with_files(&settings.node.dictionaries)?, output)
    }
}

pub(super) fn export(
    store: &mut Store,
    dictionary: &Dictionary,
    output: &mut Output,
) -> anyhow::Result<()> {
    output.remark(COLUMNS.map(|(heading, _, width)| format!("{heading:width$}")).join(" "))?;
    store.read(|tables| {
        tables.for_each_record(|record| {
            let record = export_record(record, dictionary)?;
            let cell = |(_, field, width): (&str, &str, usize)| match &record[field] {
                Value::Null => format!("{:width$}", "-"),
                Value::String(text) => format!("{:width$}", Printable::of(text).to_string()),
                number => format!("{:width$}", number.to_string()),
            };
            output.report(&record, std::fmt::from_fn(|f| f.write_str(&COLUMNS.map(cell).join(" "))))
        })
    })
}
