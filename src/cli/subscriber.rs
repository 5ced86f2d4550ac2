//! `caliper subscriber`

use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use zeroize::Zeroizing;

use super::{ConfigFile, Output, Usage, output};
use crate::home::import::{self, Import};
use crate::home::subscriber::{self, Field, local_name};
use crate::store::Subscriber;
use crate::text::{self, Printable};

const MAX_CSV_SIZE: u64 = 1 << 30;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add one subscriber
    Add(Add),
    /// Add or update the subscribers of a CSV file: all of them, or none
    Import {
        /// With a header of: name, password, address, pool, k, opc, mip_spi, mip_key
        csv: PathBuf,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// List the subscribers, without their secrets
    List(ConfigFile),
    /// Remove subscribers; their accounting stays
    Remove {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        #[command(flatten)]
        file: ConfigFile,
    },
}

#[derive(Args)]
pub(super) struct Add {
    /// The user name, with or without our realm
    name: String,
    /// Other users of this machine can see it; --password-stdin is safer
    #[arg(long, conflicts_with = "password_stdin")]
    password: Option<String>,
    /// Read the password from the first line of standard input
    #[arg(long)]
    password_stdin: bool,
    /// A fixed IPv4 address
    #[arg(long)]
    address: Option<String>,
    /// If the subscriber exists, change the fields given
    #[arg(long)]
    update: bool,
    #[command(flatten)]
    file: ConfigFile,
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        match self {
            Self::Add(add) => add.run(output),
            Self::Import { csv, file } => import_file(&csv, &file, output),
            Self::List(file) => list(&file, output),
            Self::Remove { names, file } => remove(&names, &file, output),
        }
    }
}

impl Add {
    fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (settings, mut store) = self.file.open_store()?;
        let realm = &settings.node.realm;
        let password = if self.password_stdin {
            Some(read_password()?)
        } else {
            self.password.map(Zeroizing::new)
        };
        let mut given = Subscriber::default();
        let mut fields = Vec::new();
        for (field, text) in [
            (Field::Name, Some(&self.name)),
            (Field::Password, password.as_deref()),
            (Field::Address, self.address.as_ref()),
        ] {
            if let Some(text) = text {
                field.set(&mut given, text, realm).map_err(Usage)?;
                fields.push(field);
            }
        }
        let name = Printable::of(&given.name);
        let (saved, existed) = store.write(|tables| {
            let existing = tables.subscriber(&given.name)?;
            let existed = existing.is_some();
            ensure!(self.update || !existed, "{name} exists already; --update changes it");
            let mut merged = existing.unwrap_or_default();
            fields.iter().for_each(|field| field.copy(&given, &mut merged));
            import::save(tables, &merged)?;
            Ok((merged, existed))
        })?;
        if saved.password.is_none() {
            output::note(format_args!(
                "warning: {name} has no password, and cannot log in with PAP or CHAP"
            ));
        }
        output.report(
            &subscriber::to_json(&saved),
            format_args!("{} {name}", if existed { "updated" } else { "added" }),
        )
    }
}

fn read_password() -> anyhow::Result<Zeroizing<String>> {
    let mut line = Zeroizing::new(String::new());
    std::io::stdin().lock().take(4096).read_line(&mut line).context("cannot read the password")?;
    let password = line.trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "standard input gave no password");
    Ok(Zeroizing::new(password.to_owned()))
}

fn import_file(csv: &Path, file: &ConfigFile, output: &mut Output) -> anyhow::Result<()> {
    let (settings, mut store) = file.open_store()?;
    let failed = || format!("nothing was imported from {}", csv.display());
    let text = Zeroizing::new(text::read_file(csv, MAX_CSV_SIZE)?);
    let import = Import::parse(&text, &settings.node.realm).with_context(failed)?;
    let progress = output::progress_bar(import.len() as u64);
    let imported = store.write(|tables| import.apply(tables, || progress.inc(1)));
    progress.finish_and_clear();
    let imported = imported.with_context(failed)?;
    output.report(&imported, format_args!("added {}, updated {}", imported.added, imported.updated))
}

fn list(file: &ConfigFile, output: &mut Output) -> anyhow::Result<()> {
    let (_, mut store) = file.open_store()?;
    output.remark(format_args!("{:32} {:16} CREDENTIALS", "NAME", "ADDRESS OR POOL"))?;
    store.read(|tables| {
        tables.for_each_subscriber(|entry| {
            let place = entry.address.map(|address| address.to_string()).or(entry.pool.clone());
            let [name, place] = [&entry.name, place.as_deref().unwrap_or("-")]
                .map(|text| Printable::of(text).to_string());
            let credentials = subscriber::credentials(&entry).join(", ");
            output.report(
                &subscriber::to_json(&entry),
                format_args!("{name:32} {place:16} {credentials}"),
            )
        })
    })
}

fn remove(names: &[String], file: &ConfigFile, output: &mut Output) -> anyhow::Result<()> {
    let (settings, mut store) = file.open_store()?;
    let local =
        |name: &String| local_name(name, &settings.node.realm).map_err(|problem| anyhow!(problem));
    let names =
        names.iter().map(local).collect::<anyhow::Result<std::collections::BTreeSet<_>>>()?;
    store.write(|tables| {
        for name in &names {
            ensure!(
                tables.remove_subscriber(name)?,
                "there is no subscriber {name}; nobody was removed"
            );
        }
        Ok(())
    })?;
    output.report(&json!({ "removed": names.len() }), format_args!("removed {}", names.len()))
}
