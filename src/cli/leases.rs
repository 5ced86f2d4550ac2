//! `caliper leases`

use clap::Args;
use serde_json::json;

use super::table::{Column, Table};
use super::{ConfigFile, Output, Usage};

const LEASES: &[Column] = &[
    ("ADDRESS", "address", 24),
    ("POOL", "pool", 12),
    ("SUBSCRIBER", "subscriber", 20),
    ("CLIENT", "client", 20),
    ("EXPIRES", "expires", 0),
];
const POOLS: &[Column] =
    &[("POOL", "pool", 16), ("KIND", "kind", 10), ("LEASED", "leased", 10), ("SIZE", "size", 0)];

#[derive(Args)]
pub(super) struct Leases {
    /// Only those of this subscriber
    #[arg(conflicts_with_all = ["pool", "pools"])]
    name: Option<String>,
    /// Only those of this pool
    #[arg(long, value_name = "NAME", conflicts_with = "pools")]
    pool: Option<String>,
    /// Show how full each pool is instead
    #[arg(long)]
    pools: bool,
    #[command(flatten)]
    file: ConfigFile,
}

impl Leases {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (home, mut store) = self.file.open_home_to_read()?;
        let name = home.subscriber(self.name.as_deref())?;
        self.pool.iter().try_for_each(|pool| home.policy.check_pool(pool)).map_err(Usage)?;
        let (table, now) = (
            Table::Columns(if self.pools { POOLS } else { LEASES }).start(output)?,
            jiff::Timestamp::now().as_second(),
        );
        store.read(|tables| match &name {
            _ if self.pools => home
                .policy
                .pool_usage(tables, now)?
                .iter()
                .try_for_each(|usage| table.add(&json!(usage), output)),
            Some(name) => tables
                .leases_of(name)?
                .iter()
                .filter(|lease| lease.ends > now)
                .try_for_each(|lease| table.add(&lease.to_json(), output)),
            None => tables.for_each_lease(self.pool.as_deref(), now, |lease| {
                table.add(&lease.to_json(), output)
            }),
        })
    }
}
