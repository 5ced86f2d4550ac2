//! `caliper subscriber`

use std::io::{BufRead, Read};
use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use zeroize::Zeroizing;

use super::{ConfigFile, Output, Usage, output};
use crate::home::Scheme;
use crate::home::import::{Format, Import, Options};
use crate::home::subscriber::{self, Field, local_name};
use crate::store::Subscriber;
use crate::text::{self, Printable};

const MAX_FILE_SIZE: u64 = 1 << 30;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add one subscriber, or change one
    Add(Box<Add>),
    /// Add or update the subscribers of a CSV file or a FreeRADIUS users file: all of them, or none
    Import(ImportFile),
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
    /// An RFC 2289 challenge and its response, such as "otp-md5 499 ke1234 9e876134d90499dd"
    #[arg(long, value_name = "TEXT")]
    otp: Option<String>,
    /// A fixed IPv4 address
    #[arg(long)]
    address: Option<String>,
    /// One of [[home.pool]], to lease from
    #[arg(long)]
    pool: Option<String>,
    /// One of [[home.profile]]
    #[arg(long)]
    profile: Option<String>,
    /// An attribute for its Accept; give it again for more
    #[arg(long, value_name = "NAME=VALUE")]
    reply: Vec<String>,
    /// Whether its logins are refused
    #[arg(long, value_name = "yes|no", num_args = 0..=1, default_missing_value = "yes", require_equals = true)]
    disabled: Option<String>,
    /// The first moment at which it cannot log in, such as 2040-01-31; in UTC
    #[arg(long, value_name = "DATE")]
    expires: Option<String>,
    /// How many sessions it may have at once
    #[arg(long, value_name = "COUNT")]
    max_sessions: Option<String>,
    #[command(flatten)]
    hashing: Hashing,
    /// If the subscriber exists, change the fields given; an empty value clears its field
    #[arg(long)]
    update: bool,
    #[command(flatten)]
    file: ConfigFile,
}

#[derive(Args)]
#[command(after_help = COLUMNS)]
pub(super) struct ImportFile {
    #[arg(value_name = "FILE")]
    path: PathBuf,
    /// [default: whichever the file looks like]
    #[arg(long)]
    format: Option<Format>,
    /// Leave out the DEFAULT entries of a users file, even where they apply to subscribers
    #[arg(long)]
    skip_defaults: bool,
    #[command(flatten)]
    hashing: Hashing,
    #[command(flatten)]
    file: ConfigFile,
}

#[derive(Args)]
struct Hashing {
    /// Store only a hash of each password, which rules out CHAP and PEAP's usual MS-CHAPv2
    #[arg(long)]
    hash: bool,
    /// Store each password only as the key for EAP-AKA without a SIM (experimental)
    #[arg(long, conflicts_with = "hash")]
    simless: bool,
}

impl Hashing {
    fn scheme(&self) -> Option<Scheme> {
        self.hash.then_some(Scheme::Argon2).or(self.simless.then_some(Scheme::Simless))
    }
}

const COLUMNS: &str = "\
A CSV file has a header that names its columns. Only name is required:
  name, password, password_hash, address, pool, profile, reply, disabled, expires, max_sessions,
  k, opc, otp, mip_spi, mip_key, mip_algorithm";

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        match self {
            Self::Add(add) => add.run(output),
            Self::Import(import) => import.run(output),
            Self::List(file) => list(&file, output),
            Self::Remove { names, file } => remove(&names, &file, output),
        }
    }
}

impl Add {
    fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (home, mut store) = self.file.open_home()?;
        let password = if self.password_stdin {
            Some(read_password()?)
        } else {
            self.password.map(Zeroizing::new)
        };
        let reply = (!self.reply.is_empty()).then(|| {
            self.reply.iter().map(|item| quote_value(item)).collect::<Vec<_>>().join("\n")
        });
        let (mut given, mut fields) = (Subscriber::default(), Vec::new());
        for (field, text) in [
            (Field::Name, Some(&self.name)),
            (Field::Password, password.as_deref()),
            (Field::Otp, self.otp.as_ref()),
            (Field::Address, self.address.as_ref()),
            (Field::Pool, self.pool.as_ref()),
            (Field::Profile, self.profile.as_ref()),
            (Field::Reply, reply.as_ref()),
            (Field::Disabled, self.disabled.as_ref()),
            (Field::Expires, self.expires.as_ref()),
            (Field::MaxSessions, self.max_sessions.as_ref()),
        ] {
            if let Some(text) = text {
                home.reader().set(field, &mut given, text).map_err(Usage)?;
                fields.push(field);
            }
        }
        if self.hashing.scheme().is_some() && given.password.is_none() {
            let flag = if self.hashing.hash { "--hash" } else { "--simless" };
            return Err(Usage(format!("{flag} needs a password")).into());
        }
        let has_secret = given.password.is_some() || given.otp.is_some();
        let (name, mut import) = (given.name.clone(), Import::of_one(given, fields));
        if let Some(scheme) = self.hashing.scheme() {
            import.hash_passwords(scheme, &|| {})?;
        }
        let shown = Printable::of(&name);
        let (saved, existed) = store.write(|tables| {
            let existed = import.apply(tables, &home.reader(), &|_| {})?.updated > 0;
            ensure!(self.update || !existed, "{shown} exists already; --update changes it");
            ensure!(
                existed || !self.update || has_secret,
                "there is no subscriber {shown} to update"
            );
            Ok((tables.subscriber(&name)?.context("the subscriber was not stored")?, existed))
        })?;
        if subscriber::credentials(&saved).is_empty() {
            output::note(format_args!(
                "warning: {shown} has no password, and can log in only with a certificate or by way of an HSS"
            ));
        }
        output.report(
            &subscriber::to_json(&saved, &home.dictionary),
            format_args!("{} {shown}", if existed { "updated" } else { "added" }),
        )
    }
}

/// The shell has taken the quotes away, and a comma in the value must not end it.
fn quote_value(item: &str) -> String {
    match item.split_once('=').map(|(name, value)| (name, value.trim())) {
        Some((name, value)) if !value.starts_with(['"', '\'']) => {
            format!("{name}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"))
        }
        _ => item.to_owned(),
    }
}

pub(super) fn read_password() -> anyhow::Result<Zeroizing<String>> {
    let mut line = Zeroizing::new(String::new());
    std::io::stdin().lock().take(4096).read_line(&mut line).context("cannot read the password")?;
    let password = line.trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "standard input gave no password");
    Ok(Zeroizing::new(password.to_owned()))
}

impl ImportFile {
    fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (home, mut store) = self.file.open_home()?;
        let text = Zeroizing::new(text::read_file(&self.path, MAX_FILE_SIZE)?);
        let bar = output::progress_bar(text.lines().count() as u64).with_message("reading");
        let next_step = |name, length: usize| {
            bar.reset();
            bar.set_length(length as u64);
            bar.set_message(name);
        };
        let imported = (|| {
            let options = Options { format: self.format, skip_defaults: self.skip_defaults };
            let mut import = Import::parse(&text, &home.reader(), options, &|line| {
                bar.set_position(line as u64)
            })?;
            if let Some(scheme) = self.hashing.scheme() {
                next_step("hashing", import.len());
                import.hash_passwords(scheme, &|| bar.inc(1))?;
            }
            next_step("storing", import.len());
            let imported = store.write(|tables| {
                import.apply(tables, &home.reader(), &|count| bar.inc(count as u64))
            })?;
            anyhow::Ok((imported, import.warnings))
        })();
        bar.finish_and_clear();
        let (imported, warnings) = imported
            .with_context(|| format!("nothing was imported from {}", self.path.display()))?;
        warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
        output.report(
            &imported,
            format_args!("added {}, updated {}", imported.added, imported.updated),
        )
    }
}

fn list(file: &ConfigFile, output: &mut Output) -> anyhow::Result<()> {
    let ((home, mut store), now) = (file.open_home_to_read()?, jiff::Timestamp::now().as_second());
    output.remark(format_args!(
        "{:32} {:16} {:12} {:8} CREDENTIALS",
        "NAME", "ADDRESS OR POOL", "PROFILE", "STATE"
    ))?;
    store.read(|tables| {
        tables.for_each_subscriber(|entry| {
            let place = entry.address.map(|address| address.to_string()).or(entry.pool.clone());
            let [name, place, profile] =
                [Some(&entry.name), place.as_ref(), entry.profile.as_ref()]
                    .map(|text| Printable::of(text.map_or("-", String::as_str)).to_string());
            let state = match entry.expires {
                _ if entry.disabled => "disabled",
                Some(expires) if expires <= now => "expired",
                _ => "active",
            };
            let credentials = subscriber::credentials(&entry).join(", ");
            output.report(
                &subscriber::to_json(&entry, &home.dictionary),
                format_args!("{name:32} {place:16} {profile:12} {state:8} {credentials}"),
            )
        })
    })
}

fn remove(names: &[String], file: &ConfigFile, output: &mut Output) -> anyhow::Result<()> {
    let (home, mut store) = file.open_home()?;
    let local = |name: &String| {
        local_name(name, &home.realm).map(String::from).map_err(|problem| anyhow!(problem))
    };
    let names =
        names.iter().map(local).collect::<anyhow::Result<std::collections::BTreeSet<_>>>()?;
    store.write(|tables| {
        tables.expect_subscriber_changes()?;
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
