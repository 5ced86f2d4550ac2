//! `caliper pki`

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;

use super::table::in_lines;
use super::{Output, Usage};
use crate::diameter::name::Name;
use crate::pki;
use crate::text::parse_duration;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a certificate authority: DIR/ca.pem and DIR/ca.key
    Init {
        /// Make it a subordinate of the authority in this folder
        #[arg(long, value_name = "DIR", requires = "realm")]
        parent: Option<PathBuf>,
        /// A realm to which the subordinate is confined; give it again for more
        #[arg(long, requires = "parent")]
        realm: Vec<Name>,
        #[command(flatten)]
        folder: Folder,
    },
    /// Make a key that stays here, and a request to send to the authority: DIR/NAME.key and DIR/NAME.csr
    Request {
        /// The node's identity
        name: Name,
        /// A further DNS name or IP address for the certificate
        #[arg(long, value_name = "NAME", value_parser = alias)]
        alias: Vec<String>,
        #[command(flatten)]
        folder: Folder,
    },
    /// Make a key and a certificate for a node or a subscriber: DIR/NAME.pem and DIR/NAME.key
    Issue {
        /// The node's identity, or USER@REALM for EAP-TLS
        #[arg(value_parser = holder)]
        name: String,
        /// A further DNS name or IP address for the certificate
        #[arg(long, value_name = "NAME", value_parser = alias)]
        alias: Vec<String>,
        /// Certify the key of this request, and make none
        #[arg(long, value_name = "FILE")]
        request: Option<PathBuf>,
        /// In place of the profile's, such as 90d
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        validity: Option<Duration>,
        #[command(flatten)]
        folder: Folder,
    },
    /// Add certificates to DIR/crl.pem
    Revoke {
        /// As it was issued, or the path of its .pem file
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
        #[command(flatten)]
        folder: Folder,
    },
    /// Make DIR/crl.pem, or sign it anew for another year
    Crl(Folder),
    /// Describe the certificates, CRLs or requests in a file
    Show {
        /// In PEM or DER form
        file: PathBuf,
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
            Self::Init { parent, realm, folder } => pki::create_authority(
                &folder.dir,
                parent.as_deref().map(|parent| (parent, &realm[..])),
            )?,
            Self::Request { name, alias, folder } => {
                let made = pki::request(&folder.dir, &[vec![name.to_string()], alias].concat())?;
                return output.report(
                    &made,
                    format_args!(
                        "wrote {}\nwrote {}, which goes to the authority",
                        made.key.display(),
                        made.request.display()
                    ),
                );
            }
            Self::Issue { name, alias, request: Some(request), validity, folder } => {
                let name = name
                    .parse()
                    .map_err(|_| Usage("--request is for a node's certificate".to_owned()))?;
                let cert =
                    pki::issue_from_request(&folder.dir, &request, (&name, &alias), validity)?;
                return output
                    .report(&json!({ "cert": cert }), format_args!("wrote {}", cert.display()));
            }
            Self::Issue { name, alias, request: None, validity, folder } => match name.parse() {
                Ok(host) if !name.contains('@') => {
                    pki::issue(&folder.dir, &host, &alias, validity)?
                }
                _ if alias.is_empty() => pki::issue_to_user(&folder.dir, &name, validity)?,
                _ => return Err(Usage("--alias is for a node's certificate".to_owned()).into()),
            },
            Self::Revoke { names, folder } => return revoke(&folder, &names, output),
            Self::Crl(folder) => return revoke(&folder, &[], output),
            Self::Show { file } => {
                return pki::show(&file)?
                    .iter()
                    .try_for_each(|found| output.report(found, in_lines(found)));
            }
        };
        output.report(
            &files,
            format_args!("wrote {}\nwrote {}", files.cert.display(), files.key.display()),
        )
    }
}

fn revoke(folder: &Folder, names: &[String], output: &mut Output) -> anyhow::Result<()> {
    let list = pki::revoke(&folder.dir, names)?;
    output.report(
        &list,
        format_args!(
            "wrote {}, which lists {}; a node applies it when it reloads",
            list.crl.display(),
            list.revoked
        ),
    )
}
