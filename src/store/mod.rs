//! The home server's durable state, in SQLite or in PostgreSQL. Every statement is written once,
//! for both.

mod accounting;
mod anchors;
mod failures;
mod leases;
mod postgres;
mod senders;
mod sessions;
mod spans;
mod spent;
mod sqlite;
mod stocks;
mod subscribers;
mod tables;
#[cfg(test)]
mod tests;
mod value;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};

pub(crate) use accounting::{NewRecord, Period, StoredRecord};
pub(crate) use anchors::Anchor;
pub(crate) use failures::Failures;
pub(crate) use leases::Lease;
pub(crate) use postgres::{PostgresUrl, Unreachable};
pub(crate) use sessions::Session;
pub(crate) use spans::{Span, number_of};
pub(crate) use spent::OtpState;
pub(crate) use sqlite::create_private_folder;
pub(crate) use subscribers::Subscriber;
pub(crate) use tables::{Expected, Tables};

#[derive(Clone)]
pub(crate) enum Location {
    /// A file in this folder.
    Sqlite(PathBuf),
    Postgres(Box<PostgresUrl>),
}

/// Who has opened a store, which decides how long it waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum User {
    /// Its requests have a deadline.
    Server,
    Command,
}

impl User {
    /// For a lock that another holds, or for the database's reply.
    fn patience(self) -> Duration {
        Duration::from_secs(if self == Self::Server { 5 } else { 600 })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// One consistent view, which holds up no writer.
    Read,
    /// The commit outlasts a crash of this process, but a power cut may undo it.
    WriteUnflushed,
    /// The commit is on disk.
    Write,
}

/// Must not be opened, used or dropped on an async runtime's thread, unless it is SQLite.
pub(crate) struct Store(Backend);

enum Backend {
    Sqlite(sqlite::Sqlite),
    Postgres(Box<postgres::Postgres>),
}

impl Store {
    /// Creates the tables if they are missing, and brings older ones up to date.
    pub fn open(location: &Location, user: User) -> anyhow::Result<Self> {
        let mut store = Self::without_connecting(location, user)?;
        store.read(|_| Ok(())).with_context(|| format!("cannot open the store {location}"))?;
        Ok(store)
    }

    /// A database server is left to the first transaction that finds it there.
    pub fn without_connecting(location: &Location, user: User) -> anyhow::Result<Self> {
        let backend = match location {
            Location::Sqlite(folder) => sqlite::Sqlite::open(folder, user).map(Backend::Sqlite),
            Location::Postgres(url) => {
                postgres::Postgres::new(url, user).map(Box::new).map(Backend::Postgres)
            }
        };
        backend.map(Self).with_context(|| format!("cannot open the store {location}"))
    }

    /// Whether other servers may be using it.
    pub fn is_shared(&self) -> bool {
        matches!(self.0, Backend::Postgres(_))
    }

    pub fn read<T>(
        &mut self,
        work: impl FnOnce(&Tables<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        self.transact(Access::Read, work)
    }

    pub fn write<T>(
        &mut self,
        work: impl FnOnce(&Tables<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        self.transact(Access::Write, work)
    }

    /// All that `work` changes is committed when this returns `Ok`. Otherwise none of it is,
    /// unless the connection to the database was lost in the commit itself.
    pub fn transact<T>(
        &mut self,
        access: Access,
        work: impl FnOnce(&Tables<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        match &mut self.0 {
            Backend::Sqlite(sqlite) => sqlite.transact(access, |link| Tables::run(link, work)),
            Backend::Postgres(postgres) => {
                postgres.transact(access, |link| Tables::run(link, work))
            }
        }
    }
}

impl Location {
    pub fn is_missing_file(&self) -> bool {
        matches!(self, Self::Sqlite(folder) if !folder.join(sqlite::FILE_NAME).exists())
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Sqlite(folder) => folder.join(sqlite::FILE_NAME).display().fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}

fn in_use_by_earlier_release(version: i64) -> String {
    format!(
        "it has schema {version} and must be upgraded, but an earlier release is still using it; \
         restart that node with this release first"
    )
}

/// Those of `all` that a database of this version has yet to have.
fn migrations_after(
    version: i64,
    all: &'static [&'static str],
) -> anyhow::Result<&'static [&'static str]> {
    let known = all.len();
    ensure!(
        (0..=known as i64).contains(&version),
        "its schema is version {version}, and this release knows up to {known}"
    );
    Ok(&all[version as usize..])
}
