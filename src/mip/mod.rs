//! Mobile IPv4's registration messages (RFC 5944, 2794, 3957 and 4721), how RFC 4004 carries them,
//! and the mobile node.

pub(crate) mod avps;
pub(crate) mod code;
mod extension;
mod keys;
mod message;
pub(crate) mod mobile_node;
mod security;
#[cfg(test)]
mod tests;

pub(crate) use extension::{Extensions, Kind, Malformed, Seal};
pub(crate) use keys::{KeyReply, derive_key, new_spi};
pub(crate) use message::{
    DECAPSULATES, PORT, Reply, Request, SIMULTANEOUS, Writer, is_assigned, timestamp,
};
pub(crate) use security::{Algorithm, Association, CHAP_SPI, Key, Replay, chap_authenticator};
