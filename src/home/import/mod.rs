//! Subscribers into the store, from a file or from the command line: all of them, or none.

mod csv;
#[cfg(test)]
mod tests;
mod users;

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{anyhow, bail};
use serde::Serialize;

use super::Scheme;
use super::pools::{FixedPrefixes, PrefixConflict};
use super::simless::Enrolled;
use super::subscriber::{self, Field, Reader};
use crate::store::{Subscriber, Tables};
use crate::text::Printable;

/// How many subscribers are read and written back at a time.
const CHUNK: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Csv,
    /// FreeRADIUS's
    Users,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    /// By default, whichever the text looks like.
    pub format: Option<Format>,
    pub skip_defaults: bool,
}

/// Subscribers whose every field has been checked.
#[derive(Default)]
pub(crate) struct Import {
    /// Those that are given. An existing subscriber keeps the others.
    fields: Vec<Field>,
    /// Each with its line, or 0.
    rows: Vec<(usize, Subscriber)>,
    /// By line, how many of the fields a row has that lacks some.
    short_rows: std::collections::BTreeMap<usize, usize>,
    pub warnings: Vec<String>,
}

#[derive(Default, Serialize)]
pub(crate) struct Imported {
    pub added: usize,
    pub updated: usize,
}

impl Import {
    /// Tells `progress` of each line that it reaches.
    pub fn parse(
        text: &str,
        reader: &Reader<'_>,
        options: Options,
        progress: &dyn Fn(usize),
    ) -> anyhow::Result<Self> {
        let is_users =
            options.format.map_or_else(|| users::resembles(text), |format| format == Format::Users);
        let mut import = if is_users {
            users::parse(text, reader, options.skip_defaults, progress)
        } else {
            csv::parse(text, reader, progress)
        }?;
        // In name order the store's pages fill one after another.
        import
            .rows
            .sort_unstable_by(|(a_line, a), (b_line, b)| (&a.name, a_line).cmp(&(&b.name, b_line)));
        if let Some([(first, twice), (second, _)]) =
            import.rows.array_windows().find(|[(_, a), (_, b)]| a.name == b.name)
        {
            bail!("line {second}: {} is also on line {first}", Printable::of(&twice.name));
        }
        Ok(import)
    }

    pub fn of_one(subscriber: Subscriber, fields: Vec<Field>) -> Self {
        Self { fields, rows: vec![(0, subscriber)], ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Puts a hash in the place of each password, on all cores, and calls `progress` for each row.
    pub fn hash_passwords(
        &mut self,
        scheme: Scheme,
        progress: &(dyn Fn() + Sync),
    ) -> anyhow::Result<()> {
        let share = self
            .rows
            .len()
            .div_ceil(std::thread::available_parallelism().map_or(1, usize::from))
            .max(1);
        let hash_all = |rows: &mut [(usize, Subscriber)]| {
            rows.iter_mut().try_for_each(|(_, row)| {
                if let Some(password) = row.password.take() {
                    row.password_hash = Some(scheme.hash(&row.name, &password)?);
                }
                progress();
                anyhow::Ok(())
            })
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                self.rows.chunks_mut(share).map(|rows| scope.spawn(|| hash_all(rows))).collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().map_err(|_| anyhow!("hashing has failed"))?)
        })
    }

    /// Tells `progress` how many more are done. On an error, the transaction is to be rolled back.
    pub fn apply(
        &self,
        tables: &Tables<'_>,
        reader: &Reader<'_>,
        progress: &dyn Fn(usize),
    ) -> anyhow::Result<Imported> {
        tables.expect_subscriber_changes()?;
        self.free_addresses(tables)?;
        let mut imported = Imported::default();
        for chunk in self.rows.chunks(CHUNK) {
            let existing = tables
                .subscribers_named(&chunk.iter().map(|(_, row)| &*row.name).collect::<Vec<_>>())?;
            (imported.added, imported.updated) =
                (imported.added + chunk.len() - existing.len(), imported.updated + existing.len());
            let mut existing: HashMap<_, _> = existing
                .into_iter()
                .map(|subscriber| (subscriber.name.clone(), subscriber))
                .collect();
            let merge = |(line, row): &(usize, Subscriber)| {
                let mut merged = existing.remove(&row.name).unwrap_or_default();
                if row.password.is_some() && Enrolled::of(&merged).is_some() {
                    let problem = "the subscriber logs in without a SIM: give --simless, or clear its password first";
                    return Err(at_line(*line, problem));
                }
                subscriber::merge(self.fields_of(*line), row, &mut merged);
                subscriber::check(&merged)
                    .map(|()| merged)
                    .map_err(|problem| at_line(*line, problem))
            };
            tables
                .put_subscribers(&chunk.iter().map(merge).collect::<anyhow::Result<Vec<_>>>()?)?;
            progress(chunk.len());
        }
        self.check_prefixes(tables)?;
        if self.fields.iter().any(|field| matches!(field, Field::MaxSessions | Field::Profile))
            && imported.updated > 0
        {
            tables.count_sessions_under_caps(
                &reader.policy.capped_profiles(),
                jiff::Timestamp::now().as_second(),
            )?;
        }
        Ok(imported)
    }

    fn fields_of(&self, line: usize) -> &[Field] {
        self.short_rows.get(&line).map_or(&self.fields, |count| &self.fields[..*count])
    }

    /// Refuses a fixed prefix that overlaps another subscriber's. The rows are stored by now, so
    /// prefixes may change hands among them.
    fn check_prefixes(&self, tables: &Tables<'_>) -> anyhow::Result<()> {
        let refuse = |conflict: PrefixConflict<'_>| {
            let row = self.rows.iter().find(|(_, row)| row.name == conflict.subscriber);
            at_line(row.map_or(0, |(line, _)| *line), conflict.problem)
        };
        let fixed = FixedPrefixes::of(self.rows.iter().map(|(_, row)| row)).map_err(refuse)?;
        let leased = fixed.conflict_with_leased(tables, jiff::Timestamp::now().as_second())?;
        leased.or(fixed.conflict_with_stored(tables)?).map(refuse).map_or(Ok(()), Err)
    }

    /// Addresses may change hands among the rows, but no other subscriber loses one.
    fn free_addresses(&self, tables: &Tables<'_>) -> anyhow::Result<()> {
        let mut wanted: HashMap<Ipv4Addr, &(usize, Subscriber)> = HashMap::new();
        for (address, entry) in self.rows.iter().filter_map(|entry| Some((entry.1.address?, entry)))
        {
            if let Some(other) = wanted.insert(address, entry) {
                let (first, second) =
                    if other.0 < entry.0 { (other, entry) } else { (entry, other) };
                return Err(at_line(
                    second.0,
                    format!("{address} belongs to {}", Printable::of(&first.1.name)),
                ));
            }
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let gives_up = |line, row: &Subscriber| {
            self.fields_of(line).contains(&Field::Address) || row.address.is_some()
        };
        let rewritten: HashSet<_> = self
            .rows
            .iter()
            .filter(|(line, row)| gives_up(*line, row))
            .map(|(_, row)| &row.name)
            .collect();
        let now = jiff::Timestamp::now().as_second();
        for addresses in wanted.keys().copied().collect::<Vec<_>>().chunks(CHUNK) {
            for lease in tables
                .leases_at(&addresses.iter().copied().map(IpAddr::from).collect::<Vec<_>>())?
                .into_iter()
                .filter(|lease| lease.ends > now)
            {
                let IpAddr::V4(address) = lease.prefix.addr() else { continue };
                let (line, row) = wanted[&address];
                if !lease.subscriber.is_empty() && lease.subscriber != row.name {
                    return Err(at_line(
                        *line,
                        format!("{address} is leased to {}", Printable::of(&lease.subscriber)),
                    ));
                }
            }
            for (address, holder) in tables.holders_of(addresses)? {
                match wanted[&address] {
                    (_, row) if row.name == holder => {}
                    _ if rewritten.contains(&holder) => tables.clear_address(&holder)?,
                    (line, _) => {
                        return Err(at_line(
                            *line,
                            format!("{address} belongs to {}", Printable::of(&holder)),
                        ));
                    }
                }
            }
        }
        Ok(())
    }
}

fn at_line(line: usize, problem: impl std::fmt::Display) -> anyhow::Error {
    if line == 0 { anyhow!("{problem}") } else { anyhow!("line {line}: {problem}") }
}
