//! Routers and scripted peers on virtual time.

mod consortium;
mod discovery;
mod election;
mod failover;
mod hiding;
mod inband;
mod links;
mod proxying;
mod redirecting;
mod relaying;
mod reloading;
mod repeating;
mod schedules;
mod serving;
mod shedding;

use super::rig;
