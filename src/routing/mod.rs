//! Where a request goes, its failover, and its answer's way back: RFC 6733 sections 5.5.4 and 6.
//!
//! Like `peer`, which it wraps, this module has no socket and no clock.

mod answers;
mod application;
mod choice;
mod discovered;
mod envelope;
mod explain;
mod failover;
mod local;
mod pending;
mod requests;
mod router;
mod routes;
#[cfg(test)]
mod tests;

pub use application::{Application, Request};
pub(crate) use application::{Reply, ReplySink};
pub(crate) use local::Applications;
pub(crate) use router::{Intake, Observer, Router, Snapshot};
pub(crate) use routes::{Action, RouteSettings, Routes};
