//! `caliper sessions`

use clap::Args;

use super::table::{Column, Table};
use super::{ConfigFile, Output};

const COLUMNS: &[Column] = &[
    ("SUBSCRIBER", "subscriber", 20),
    ("FROM", "origin_realm", 16),
    ("NAS", "nas_address", 15),
    ("ADDRESS", "address", 15),
    ("STARTED", "started", 20),
    ("EXPIRES", "expires", 20),
    ("SESSION", "session_id", 0),
];

#[derive(Args)]
pub(super) struct Sessions {
    /// Only those of this subscriber
    name: Option<String>,
    #[command(flatten)]
    file: ConfigFile,
}

impl Sessions {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (home, mut store) = self.file.open_home_to_read()?;
        let name = home.subscriber(self.name.as_deref())?;
        let (table, now) =
            (Table::Columns(COLUMNS).start(output)?, jiff::Timestamp::now().as_second());
        store.read(|tables| {
            tables.for_each_session(name.as_deref(), now, |session| {
                table.add(&session.to_json(), output)
            })
        })
    }
}
