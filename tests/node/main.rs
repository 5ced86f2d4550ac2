//! The real binary on loopback, with scripted peers.

#[path = "../support/mod.rs"]
pub mod support;
