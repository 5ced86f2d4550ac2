//! The home servers under test, each with its subscribers.

use std::process::Command;
use std::time::Instant;

use crate::support::node::Lab;
use crate::support::postgres::Postgres;
use crate::support::process::Process;
use crate::support::radius::SECRET;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Contender {
    Caliper,
    /// With 1,000,000 subscribers in place of 1,000
    CaliperMillion,
    CaliperPostgres,
    /// With one thread, which takes less CPU
    FreeRadius,
    FreeRadiusThreaded,
}

pub struct Server {
    pub process: Process,
    pub import_seconds: f64,
    database: Option<Postgres>,
    lab: Lab,
}

pub fn user(number: u64) -> (String, String) {
    (format!("user{number:07}"), format!("secret-{number}"))
}

impl Contender {
    pub fn subscribers(self) -> u64 {
        if self == Self::CaliperMillion { 1_000_000 } else { 1000 }
    }

    /// With a new store.
    pub fn start(self) -> Server {
        // The usual temporary folder may be in memory, where a flush costs nothing.
        let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
        match self {
            Self::FreeRadius => self.start_freeradius(lab, "-ft"),
            Self::FreeRadiusThreaded => self.start_freeradius(lab, "-f"),
            _ => self.start_caliper(lab),
        }
    }

    fn start_caliper(self, lab: Lab) -> Server {
        let database = (self == Self::CaliperPostgres).then(|| Postgres::start(&[]));
        let store = database
            .iter()
            .map(|database| format!("store = '{}'", database.url()))
            .collect::<String>();
        let config = format!(
            "node = {{ identity = 'server.home.example', realm = 'home.example' }}
            [home]
            {store}
            [radius]
            auth = '127.0.0.1:1812'
            acct = '127.0.0.1:1813'
            client = [{{ name = 'nas', address = '127.0.0.1', secret = '{SECRET}' }}]"
        );
        lab.write("home.toml", config);
        let rows = (0..self.subscribers())
            .map(user)
            .map(|(name, password)| format!("{name},{password}\n"));
        lab.write(
            "subscribers.csv",
            ["name,password\n".to_owned()].into_iter().chain(rows).collect::<String>(),
        );
        let started = Instant::now();
        lab.caliper("subscriber import subscribers.csv -c home.toml");
        let import_seconds = started.elapsed().as_secs_f64();
        Server { process: lab.run("home.toml").process, import_seconds, database, lab }
    }

    fn start_freeradius(self, lab: Lab, flags: &str) -> Server {
        lab.write("radiusd.conf", include_str!("radiusd.conf"));
        let entries = (0..self.subscribers())
            .map(user)
            .map(|(name, password)| format!("{name} Cleartext-Password := \"{password}\"\n"));
        lab.write("users", entries.collect::<String>());
        // Write-ahead logging is SQLite's quickest durable mode, and the one that Caliper uses.
        let schema = "PRAGMA journal_mode = WAL;
            CREATE TABLE record (id INTEGER PRIMARY KEY, session TEXT UNIQUE, user, nas, seconds, input, output)";
        rusqlite::Connection::open(lab.dir().join("freeradius.sqlite"))
            .unwrap()
            .execute_batch(schema)
            .unwrap();
        let process = Process::spawn(
            Command::new("/usr/sbin/freeradius").args([flags, "-l", "stdout", "-d"]).arg(lab.dir()),
        );
        process.wait_for_line("Ready to process requests");
        Server { process, import_seconds: 0.0, database: None, lab }
    }
}

impl Server {
    pub fn stored_records(&self) -> f64 {
        let count_in = |file: &str, table: &str| {
            let connection = rusqlite::Connection::open(self.lab.dir().join(file)).unwrap();
            connection
                .query_row(&format!("SELECT COUNT(*) FROM {table}"), [], |row| row.get::<_, i64>(0))
                .unwrap() as f64
        };
        match &self.database {
            Some(database) => database.sql("SELECT COUNT(*) FROM accounting").parse().unwrap(),
            None if self.lab.dir().join("home.toml").exists() => {
                count_in("state/home.sqlite", "accounting")
            }
            None => count_in("freeradius.sqlite", "record"),
        }
    }
}
