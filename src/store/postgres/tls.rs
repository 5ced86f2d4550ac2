//! TLS to the database.

use anyhow::ensure;
use rustls::ClientConfig;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::Trust;
use crate::x509::{self, Cert, Verifier, crypto_provider};

pub(super) fn connector(trust: &Trust) -> anyhow::Result<MakeRustlsConnect> {
    let trust = match trust {
        // What libpq does for `sslmode=require`: it encrypts, and takes any certificate.
        Trust::Anyone => None,
        Trust::System => Some(system_trust()?),
        Trust::File(path) => Some(x509::Trust::load(path, &[], None)?),
    };
    let config = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Verifier::for_servers(trust))
        .with_no_client_auth();
    Ok(MakeRustlsConnect::new(config))
}

fn system_trust() -> anyhow::Result<x509::Trust> {
    let installed = rustls_native_certs::load_native_certs().certs;
    let authorities: Vec<_> = installed.iter().filter_map(|der| Cert::parse(der).ok()).collect();
    ensure!(!authorities.is_empty(), "there is no authority to trust; name a file in sslrootcert");
    Ok(x509::Trust::new(authorities, Vec::new()))
}
