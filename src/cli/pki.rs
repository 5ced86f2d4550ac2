//! `caliper pki`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use clap::{Args, Subcommand, ValueEnum};
use jiff::Timestamp;
use serde_json::json;

use super::table::in_lines;
use super::{Output, Usage};
use crate::diameter::name::Name;
use crate::pki::{self, Authority};
use crate::secret::Secret;
use crate::text::parse_duration;
use crate::x509::{CertFile, HostName, HostNames, Purpose, Trust};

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
        #[command(flatten)]
        password: Password,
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
        authority: AuthorityOptions,
    },
    /// Give certificates new dates, and keep their keys and names
    Renew {
        /// As it was issued, the path of its .pem file, or ca for the authority itself
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
        /// In place of the profile's, such as 90d
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        validity: Option<Duration>,
        #[command(flatten)]
        authority: AuthorityOptions,
    },
    /// Add certificates to DIR/crl.pem
    Revoke {
        /// As it was issued, or the path of its .pem file
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
        #[command(flatten)]
        authority: AuthorityOptions,
    },
    /// Make DIR/crl.pem, or sign it anew for another year
    Crl(AuthorityOptions),
    /// Describe the certificates, CRLs or requests in a file
    Show {
        /// In PEM, DER, PKCS #7 or PKCS #12 form
        file: PathBuf,
        #[command(flatten)]
        password: Password,
    },
    /// Judge a certificate as a node would, and say why it is refused
    Verify(Verify),
}

#[derive(Args)]
pub(super) struct Folder {
    /// The authority's folder; a profile.toml there replaces the built-in profile
    #[arg(long, default_value = "certs")]
    dir: PathBuf,
}

#[derive(Args)]
pub(super) struct Password {
    /// Has the password of an encrypted key or a PKCS #12 file
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl Password {
    pub fn secret(&self) -> Option<Secret> {
        self.password_file.clone().map(Secret::File)
    }
}

#[derive(Args)]
pub(super) struct AuthorityOptions {
    #[command(flatten)]
    folder: Folder,
    #[command(flatten)]
    password: Password,
}

impl AuthorityOptions {
    fn open(&self) -> anyhow::Result<Authority> {
        Authority::open(&self.folder.dir, self.password.secret().as_ref())
    }
}

#[derive(Args)]
pub(super) struct Verify {
    /// The certificate, with any intermediates
    file: PathBuf,
    /// The authorities to trust
    #[arg(long, value_name = "FILE")]
    ca: PathBuf,
    /// A CRL; give it again for more
    #[arg(long, value_name = "FILE")]
    crl: Vec<PathBuf>,
    /// What its holder presents it for
    #[arg(long, value_enum, default_value = "client")]
    purpose: Use,
    /// The home server's realm, for EAP
    #[arg(long)]
    realm: Option<Name>,
    /// A DNS name or address that it must have
    #[arg(long, value_name = "HOST")]
    name: Option<HostName>,
    /// Let a certificate without subjectAltName name its host in the common name
    #[arg(long, requires = "name")]
    accept_common_name: bool,
    #[command(flatten)]
    password: Password,
}

#[derive(Clone, Copy, ValueEnum)]
enum Use {
    /// The end of TLS that dials
    Client,
    /// The end of TLS that listens
    Server,
    /// A subscriber's login with EAP-TLS
    Eap,
    /// End-to-end security
    Cms,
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
            Self::Init { parent, realm, folder, password } => {
                let parent = parent
                    .map(|dir| Authority::open(&dir, password.secret().as_ref()))
                    .transpose()?;
                pki::create_authority(
                    &folder.dir,
                    parent.as_ref().map(|parent| (parent, &realm[..])),
                )?
            }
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
            Self::Issue { name, alias, request: Some(request), validity, authority } => {
                let name = name
                    .parse()
                    .map_err(|_| Usage("--request is for a node's certificate".to_owned()))?;
                let cert =
                    authority.open()?.issue_from_request(&request, &name, &alias, validity)?;
                return output
                    .report(&json!({ "cert": cert }), format_args!("wrote {}", cert.display()));
            }
            Self::Issue { name, alias, request: None, validity, authority } => match name.parse() {
                Ok(host) if !name.contains('@') => {
                    authority.open()?.issue(&host, &alias, validity)?
                }
                _ if alias.is_empty() => authority.open()?.issue_to_user(&name, validity)?,
                _ => return Err(Usage("--alias is for a node's certificate".to_owned()).into()),
            },
            Self::Renew { names, validity, authority } => {
                return renew(&authority.open()?, &names, validity, output);
            }
            Self::Revoke { names, authority } => return revoke(&authority.open()?, &names, output),
            Self::Crl(authority) => return revoke(&authority.open()?, &[], output),
            Self::Show { file, password } => {
                return pki::show(&file, password.secret().as_ref())?
                    .iter()
                    .try_for_each(|found| output.report(found, in_lines(found)));
            }
            Self::Verify(verify) => return verify.run(output),
        };
        output.report(
            &files,
            format_args!("wrote {}\nwrote {}", files.cert.display(), files.key.display()),
        )
    }
}

fn renew(
    authority: &Authority,
    names: &[String],
    validity: Option<Duration>,
    output: &mut Output,
) -> anyhow::Result<()> {
    for name in names {
        let renewed = authority.renew(name, validity)?;
        output.report(
            &renewed,
            format_args!(
                "wrote {}, valid until {}; a node uses it when it reloads",
                renewed.cert.display(),
                renewed.expires
            ),
        )?;
    }
    Ok(())
}

fn revoke(authority: &Authority, names: &[String], output: &mut Output) -> anyhow::Result<()> {
    let list = authority.revoke(names)?;
    output.report(
        &list,
        format_args!(
            "wrote {}, which lists {}; a node applies it when it reloads",
            list.crl.display(),
            list.revoked
        ),
    )
}

impl Verify {
    fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let password = self.password.secret();
        let trust = Trust::load(&self.ca, &self.crl, password.as_ref())?;
        let all = CertFile::read(&self.file, password.as_ref())?.certificates()?;
        let leaf = all.iter().find(|cert| !cert.is_authority()).unwrap_or(&all[0]);
        let purpose = match (self.purpose, &self.realm) {
            (Use::Server, _) => Purpose::TlsServer,
            (Use::Client, _) => Purpose::TlsClient,
            (Use::Cms, _) => Purpose::Cms,
            (Use::Eap, Some(realm)) => Purpose::EapPeer { realm: (**realm).into() },
            (Use::Eap, None) => return Err(Usage("--purpose eap needs --realm".to_owned()).into()),
        };
        let path = trust.validate(leaf, &all, &purpose, Timestamp::now());
        let verdict =
            path.map_err(|problem| format!("the certificate {problem}")).and_then(|path| {
                let names = HostNames::new(leaf, self.accept_common_name);
                self.name.as_ref().map_or(Ok(()), |name| names.check(name)).map(|()| path)
            });
        let file = self.file.display();
        match verdict {
            Ok(path) => {
                let issuers: Vec<_> =
                    path.issuers().iter().map(|cert| cert.subject().to_string()).collect();
                output.report(
                    &json!({ "valid": true, "expires": path.expires(), "issuers": issuers }),
                    format_args!(
                        "{file} is valid until {}, by way of {}",
                        path.expires(),
                        issuers.join("; ")
                    ),
                )
            }
            Err(reason) => {
                output.report_json_only(&json!({ "valid": false, "reason": reason }))?;
                bail!("{file}: {reason}")
            }
        }
    }
}
