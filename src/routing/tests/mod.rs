//! Routers and scripted peers on virtual time.

mod discovery;
mod election;
mod failover;
mod inband;
mod links;
mod relaying;
mod rig;
mod serving;
