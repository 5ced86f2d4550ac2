//! Leases, and the GGSN in front of a gateway and a home server.

#[path = "../support/mod.rs"]
pub mod support;

mod accepts;
mod contexts;
mod dhcp;
mod leases;
mod prefixes;
mod renewals;

use support::cms::HOME;
use support::gprs::*;
use support::node::{Lab, Node};
use support::wait_until;

const POOL: &str = "[[home.pool]]\nname = 'main'\nrange = '10.64.0.0/30'\n";
