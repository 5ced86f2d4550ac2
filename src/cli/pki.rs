//! `caliper pki`

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};

use super::{Output, Usage};
use crate::diameter::name::Name;
use crate::pki;
use crate::text::parse_duration;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a certificate authority: DIR/ca.pem and DIR/ca.key
    Init(Folder),
    /// Make a key and a certificate for a node or a subscriber: DIR/NAME.pem and DIR/NAME.key
    Issue {
        /// The node's identity, or USER@REALM for EAP-TLS
        #[arg(value_parser = holder)]
        name: String,
        /// A further DNS name or IP address for the certificate
        #[arg(long, value_name = "NAME", value_parser = alias)]
        alias: Vec<String>,
        /// In place of the profile's, such as 90d
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        validity: Option<Duration>,
        #[command(flatten)]
        folder: Folder,
    },
    /// Add certificates to DIR/crl.pem; with no name, make or renew that list
    Revoke {
        /// As it was issued, or the path of its .pem file
        #[arg(value_name = "NAME")]
        names: Vec<String>,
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

fn holder(text: &str) -> Result<String, String> {
    let (user, host) = text.rsplit_once('@').unwrap_or(("-", text));
    let is_user = !user.is_empty()
        && user.bytes().all(|byte| byte.is_ascii_graphic() && !b"/@".contains(&byte));
    host.parse::<Name>()?;
    is_user
        .then(|| text.to_owned())
        .ok_or("the user's name must be ASCII, without space, / or a second @".to_owned())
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
            Self::Issue { name, alias, validity, folder } => match name.parse() {
                Ok(host) if !name.contains('@') => {
                    pki::issue(&folder.dir, &host, &alias, validity)?
                }
                _ if alias.is_empty() => pki::issue_to_user(&folder.dir, &name, validity)?,
                _ => return Err(Usage("--alias is for a node's certificate".to_owned()).into()),
            },
            Self::Revoke { names, folder } => {
                let list = pki::revoke(&folder.dir, &names)?;
                return output.report(
                    &list,
                    format_args!(
                        "wrote {}, which lists {}; a node applies it when it reloads",
                        list.crl.display(),
                        list.revoked
                    ),
                );
            }
        };
        output.report(
            &files,
            format_args!("wrote {}\nwrote {}", files.cert.display(), files.key.display()),
        )
    }
}
