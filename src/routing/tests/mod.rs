//! Routers and scripted peers on virtual time.

mod election;
mod failover;
mod links;
mod relaying;
mod rig;
mod serving;
