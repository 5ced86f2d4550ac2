//! `caliper accounting` and `caliper report`.

use clap::{Args, Subcommand};
use jiff::Timestamp;

use super::table::{Column, Table};
use super::verify::Verify;
use super::{ConfigFile, Output, Usage};
use crate::dictionary::Dictionary;
use crate::home::export;
use crate::home::report::{self, Interval};
use crate::store::{Period, Store};
use crate::text::parse_time;

const RECORDS: &[Column] = &[
    ("RECEIVED", "received", 24),
    ("TYPE", "record_type", 14),
    ("USER", "user_name", 20),
    ("FROM", "origin_realm", 16),
    ("SECONDS", "session_time", 7),
    ("OCTETS IN", "input_octets", 10),
    ("OCTETS OUT", "output_octets", 10),
    ("SESSION", "session_id", 0),
];

const USAGE: &[Column] = &[
    ("PERIOD", "period", 13),
    ("VISITED REALM", "visited_realm", 28),
    ("SESSIONS", "sessions", 9),
    ("SECONDS", "seconds", 12),
    ("OCTETS IN", "input_octets", 16),
    ("OCTETS OUT", "output_octets", 16),
    ("RECORDS", "records", 0),
];

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print the records, oldest first; with --json, all of their AVPs too
    Export {
        #[command(flatten)]
        choice: Choice,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Check the signatures in an export, with no node and no store
    Verify(Verify),
}

#[derive(Args, Default)]
pub(super) struct Choice {
    /// Only records received from this time on, such as 2040-01-01; in UTC
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Only records received before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
    /// Print CSV, in which no text can be a formula
    #[arg(long)]
    csv: bool,
}

fn time(text: &str) -> Result<Timestamp, String> {
    parse_time(text).map_err(|problem| format!("it {problem}"))
}

impl Choice {
    fn period(&self) -> Result<Period, Usage> {
        let period = self.since.map_or(i64::MIN, Timestamp::as_millisecond)
            ..self.until.map_or(i64::MAX, Timestamp::as_millisecond);
        if period.is_empty() {
            Err(Usage("--since must be before --until, which is not included".to_owned()))
        } else {
            Ok(period)
        }
    }
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (choice, file) = match self {
            Self::Export { choice, file } => (choice, file),
            Self::Verify(verify) => return verify.run(output),
        };
        let (home, mut store) = file.open_home_to_read()?;
        export(&mut store, &home.dictionary, &choice, output)
    }
}

pub(super) fn export(
    store: &mut Store,
    dictionary: &Dictionary,
    choice: &Choice,
    output: &mut Output,
) -> anyhow::Result<()> {
    let (period, with_avps) = (choice.period()?, output.is_json());
    let table = if choice.csv { Table::Csv(export::fields()?) } else { Table::Columns(RECORDS) }
        .start(output)?;
    store.read(|tables| {
        tables.for_each_record(&period, |record| {
            table.add(&export::record(record, dictionary, with_avps)?, output)
        })
    })
}

#[derive(Args)]
pub(super) struct Report {
    /// The length of a period
    #[arg(long, value_name = "PERIOD", default_value = "month")]
    by: Interval,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    file: ConfigFile,
}

impl Report {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (period, (_, mut store)) = (self.choice.period()?, self.file.open_home_to_read()?);
        let fields = USAGE.iter().map(|(_, field, _)| (*field).to_owned()).collect();
        let table = if self.choice.csv { Table::Csv(fields) } else { Table::Columns(USAGE) }
            .start(output)?;
        let rows = store.read(|tables| report::usage(tables, &period, self.by))?;
        rows.iter().try_for_each(|row| table.add(&serde_json::to_value(row)?, output))
    }
}
