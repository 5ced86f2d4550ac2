//! A small certificate authority, kept in one folder, and the clients for OCSP and LDAP.

mod authority;
mod directory;
mod folder;
pub(crate) mod ocsp;
mod profile;
mod renewal;
mod requests;
mod revocation;
mod show;

pub(crate) use authority::{Authority, create_authority};
pub(crate) use directory::Directory;
pub(crate) use folder::Files;
pub(crate) use requests::request;
pub(crate) use show::show;
