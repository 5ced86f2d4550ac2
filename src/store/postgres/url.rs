//! `postgres://…`, with libpq's `sslmode` and `sslrootcert`. No message here repeats the password.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

#[derive(Clone)]
pub(crate) struct PostgresUrl {
    pub(super) config: Config,
    pub(super) trust: Trust,
}

/// Whose certificate the server must have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Trust {
    Anyone,
    System,
    File(PathBuf),
}

impl PostgresUrl {
    /// `sslrootcert` is relative to `folder`. With no `sslmode`, a server on another machine must
    /// prove its name over TLS.
    pub fn parse(url: &str, folder: &Path) -> anyhow::Result<Self> {
        ensure!(
            ["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)),
            "it must start with postgres://"
        );
        let (base, query) =
            url.rsplit_once('?').filter(|(_, query)| query.contains('=')).unwrap_or((url, ""));
        let (ours, others): (Vec<_>, Vec<_>) = query
            .split('&')
            .filter(|pair| !pair.is_empty())
            .partition(|pair| pair.starts_with("sslmode=") || pair.starts_with("sslrootcert="));
        let value_of = |key| {
            ours.iter()
                .rev()
                .find_map(|pair| pair.strip_prefix(key))
                .map(|value| percent_decode_str(value).decode_utf8_lossy())
        };
        let mut config: Config = format!("{base}?{}", others.join("&")).parse().ok().context(
            "it is not a URL such as postgres://user:password@host:5432/database; write @, /, ? and % in a password as %40, %2F, %3F and %25",
        )?;
        ensure!(
            !config.get_hosts().is_empty() || !config.get_hostaddrs().is_empty(),
            "it names no host"
        );
        // So that one host that is down leaves time for the next.
        if config.get_hosts().len() > 1 && config.get_connect_timeout().is_none() {
            config.connect_timeout(std::time::Duration::from_millis(1500));
        }
        if config.get_application_name().is_none() {
            config.application_name("caliper");
        }

        let authority = match value_of("sslrootcert=").as_deref() {
            None => None,
            Some("system") => Some(Trust::System),
            Some(file) => Some(Trust::File(folder.join(file))),
        };
        let (mode, trust) = match (value_of("sslmode=").as_deref(), authority) {
            (None, None) if is_local(&config) => (SslMode::Disable, Trust::Anyone),
            (Some("disable"), _) => (SslMode::Disable, Trust::Anyone),
            (Some("allow" | "prefer"), authority) => {
                (SslMode::Prefer, authority.unwrap_or(Trust::Anyone))
            }
            (Some("require"), authority) => (SslMode::Require, authority.unwrap_or(Trust::Anyone)),
            (None | Some("verify-full"), authority) => {
                (SslMode::Require, authority.unwrap_or(Trust::System))
            }
            (Some("verify-ca"), _) => bail!("sslmode=verify-ca is not supported; use verify-full"),
            (Some(_), _) => {
                return Err(anyhow!("sslmode must be disable, prefer, require or verify-full"));
            }
        };
        config.ssl_mode(mode);
        Ok(Self { config, trust })
    }

    /// Whether subscribers' passwords may cross a network to a server that has proved nothing.
    pub fn is_exposed(&self) -> bool {
        !is_local(&self.config)
            && (self.trust == Trust::Anyone || self.config.get_ssl_mode() != SslMode::Require)
    }
}

fn is_local(config: &Config) -> bool {
    let is_here = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(is_here) && config.get_hostaddrs().iter().all(IpAddr::is_loopback)
}

/// Without the host: a password with an unescaped `@` would end up there.
impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("in PostgreSQL")
    }
}

#[test]
fn a_server_on_another_machine_must_prove_its_name_unless_the_url_says_otherwise() {
    let file = Trust::File("etc/our ca.pem".into());
    for (url, mode, trust, is_exposed) in [
        ("u:p@127.0.0.1/aaa", SslMode::Disable, Trust::Anyone, false),
        ("u@/aaa?host=/run/postgresql", SslMode::Disable, Trust::Anyone, false),
        ("u:p@db.example/aaa", SslMode::Require, Trust::System, false),
        ("u@localhost,db.example/aaa", SslMode::Require, Trust::System, false),
        (
            "u@localhost/aaa?sslrootcert=our%20ca.pem&connect_timeout=2",
            SslMode::Require,
            file,
            false,
        ),
        ("u@db.example/aaa?sslmode=require", SslMode::Require, Trust::Anyone, true),
        ("u@db.example/aaa?sslmode=disable", SslMode::Disable, Trust::Anyone, true),
    ] {
        let parsed = PostgresUrl::parse(&format!("postgres://{url}"), Path::new("etc")).unwrap();
        assert_eq!(
            (parsed.config.get_ssl_mode(), &parsed.trust, parsed.is_exposed()),
            (mode, &trust, is_exposed),
            "{url}"
        );
    }
    for url in [
        "mysql://u:hunter2@db/aaa",
        "postgres://u:hunter2@db:x/aaa",
        "postgres://u:hunter2@db?sslmode=on",
    ] {
        let error = format!("{:#}", PostgresUrl::parse(url, Path::new("")).err().unwrap());
        assert!(!error.contains("hunter2"), "{error}");
    }
}
