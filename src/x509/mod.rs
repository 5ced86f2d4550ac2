//! X.509 certificates: the one loader and the one validator that TLS, EAP and CMS share.
//!
//! Parsing and signatures come from crates. Path validation is our own, because webpki refuses
//! every e-mail address under a name constraint, ignores key usage, and finds a CRL by its issuer's
//! name alone. `tests/interop/chains/` compares its verdicts with OpenSSL's.

mod cert;
mod constraints;
mod crl;
mod distrust;
mod encrypted;
mod expiries;
mod extensions;
mod files;
mod hosts;
mod identity;
mod name;
mod path;
mod pem;
mod review;
mod signed;
#[cfg(test)]
mod tests;
mod tls;
mod trust;

pub(crate) use cert::{Cert, RSA, sha1};
pub(crate) use crl::Crl;
pub(crate) use distrust::Distrust;
pub(crate) use expiries::Expiries;
pub(crate) use files::{CertFile, Item};
pub(crate) use hosts::{HostName, HostNames};
pub(crate) use identity::Identity;
pub(crate) use path::{CertPath, Purpose};
pub(crate) use review::Review;
pub(crate) use signed::Signed;
pub(crate) use tls::{TlsEnd, Verifier, crypto_provider};
pub(crate) use trust::{Standing, Trust};
