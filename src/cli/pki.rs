//! `caliper pki`

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};

use super::Output;
use crate::diameter::name::Name;
use crate::pki;
use crate::text::parse_duration;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a certificate authority: DIR/ca.pem and DIR/ca.key
    Init(Folder),
    /// Make a key and a certificate for a node: DIR/NAME.pem and DIR/NAME.key
    Issue {
        /// The node's identity
        name: Name,
        /// A further DNS name or IP address for the certificate
        #[arg(long, value_name = "NAME", value_parser = alias)]
        alias: Vec<String>,
        /// In place of the profile's, such as 90d
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        validity: Option<Duration>,
        #[command(flatten)]
        folder: Folder,
    },
}

#[derive(Args)]
pub(super) struct Folder {
    /// The authority's folder; a profile.toml there replaces the built-in profile
    #[arg(long, default_value = "certs")]
    dir: PathBuf,
}

fn alias(text: &str) -> Result<String, String> {
    if text.parse::<std::net::IpAddr>().is_err() {
        text.strip_prefix("*.").unwrap_or(text).parse::<Name>()?;
    }
    Ok(text.to_owned())
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let files = match self {
            Self::Init(Folder { dir }) => pki::create_authority(&dir)?,
            Self::Issue { name, alias, validity, folder } => {
                pki::issue(&folder.dir, &name, &alias, validity)?
            }
        };
        output.report(
            &files,
            format_args!("wrote {}\nwrote {}", files.cert.display(), files.key.display()),
        )
    }
}
