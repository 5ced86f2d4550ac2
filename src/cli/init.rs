//! `caliper init`: the files of `config/`, as starters.

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use serde_json::json;

use super::Output;
use super::output::quoted;
use crate::config::Config;
use crate::pki::{self, Files};

/// As config/visited.toml names it.
pub(super) const RADIUS_SECRET_FILE: &str = "radius.secret";

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Role {
    /// Relays between the members of a consortium
    #[value(alias = "relay")]
    Broker,
    /// Logs in the subscribers of one realm and stores their accounting
    #[value(alias = "server")]
    Home,
    /// Relays between a network's access servers, Diameter or RADIUS, and a broker
    #[value(alias = "gateway")]
    Visited,
    /// Takes the registrations of Mobile IP nodes in a visited network
    ForeignAgent,
    /// Keeps the bindings of a realm's Mobile IP nodes
    HomeAgent,
    /// Turns the PDP contexts of SGSNs into RADIUS logins
    Ggsn,
    /// An identity for `send` and `bench load`
    Client,
}

impl Role {
    pub fn file_name(self) -> &'static str {
        match self {
            Self::Broker => "broker.toml",
            Self::Home => "home.toml",
            Self::Visited => "visited.toml",
            Self::ForeignAgent => "foreign-agent.toml",
            Self::HomeAgent => "home-agent.toml",
            Self::Ggsn => "ggsn.toml",
            Self::Client => "client.toml",
        }
    }

    pub fn starter(self) -> &'static str {
        match self {
            Self::Broker => include_str!("../../config/broker.toml"),
            Self::Home => include_str!("../../config/home.toml"),
            Self::Visited => include_str!("../../config/visited.toml"),
            Self::ForeignAgent => include_str!("../../config/foreign-agent.toml"),
            Self::HomeAgent => include_str!("../../config/home-agent.toml"),
            Self::Ggsn => include_str!("../../config/ggsn.toml"),
            Self::Client => include_str!("../../config/client.toml"),
        }
    }
}

#[derive(Args)]
pub(super) struct Init {
    role: Role,
    /// Roles made in one folder share a CA, and find each other on loopback
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Init {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let written = write(&self.dir, self.role, self.role.starter())?;
        let file = self.dir.join(self.role.file_name());
        let next = match self.role {
            Role::Client => format!("caliper send -c {} DWR", quoted(&file)),
            _ => format!("caliper run -c {}", quoted(&file)),
        };
        let lines: String =
            written.iter().map(|path| format!("wrote {}\n", path.display())).collect();
        output.report(
            &json!({ "config": file, "written": written }),
            format_args!("{lines}Next: {next}"),
        )
    }
}

/// Writes the role's file with this text, and whatever certificate or secret it lacks. Overwrites nothing.
pub(super) fn write(dir: &Path, role: Role, text: &str) -> anyhow::Result<Vec<PathBuf>> {
    let (file, certs) = (dir.join(role.file_name()), dir.join("certs"));
    ensure!(!file.exists(), "{} exists already", file.display());
    let identity = text.parse::<Config>()?.0.node.identity;
    let mut made = Vec::new();
    if !Files::of_authority(&certs).cert.exists() {
        made.push(pki::create_authority(&certs, None)?);
    }
    if text.contains("[tls]") && !Files::of(&certs, &identity).cert.exists() {
        made.push(pki::Authority::open(&certs, None)?.issue(&identity, &[], None)?);
    }
    let secret = Some(dir.join(RADIUS_SECRET_FILE))
        .filter(|path| text.contains(RADIUS_SECRET_FILE) && !path.exists());
    if let Some(path) = &secret {
        write_secret(path).with_context(|| format!("cannot write {}", path.display()))?;
    }
    (fs::File::create_new(&file).and_then(|mut created| created.write_all(text.as_bytes())))
        .with_context(|| format!("cannot write {}", file.display()))?;
    Ok([file]
        .into_iter()
        .chain(made.into_iter().flat_map(|files| [files.cert, files.key]))
        .chain(secret)
        .collect())
}

fn write_secret(path: &Path) -> anyhow::Result<()> {
    let mut file = fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    Ok(writeln!(file, "{}", hex::encode(crate::random::bytes::<16>()))?)
}
