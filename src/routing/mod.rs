//! Where a request goes, its failover, and its answer's way back: RFC 6733 sections 5.5.4 and 6.
//!
//! Like `peer`, which it wraps, this module has no socket and no clock.

mod answers;
mod application;
mod choice;
mod decision;
mod discovered;
mod dry_run;
mod duplicates;
mod editing;
mod envelope;
mod explain;
mod failover;
mod latency;
mod local;
mod overload;
mod own;
mod pending;
mod pool;
mod protection;
mod redirect_agent;
mod redirect_cache;
mod redirects;
mod regime;
mod relayed;
mod repeats;
mod requests;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod rig;
mod router;
mod routes;
mod screening;
mod sender;
mod shaping;
#[cfg(test)]
mod tests;
mod totals;

pub use application::{Application, Request};
pub(crate) use application::{Reply, ReplySink};
pub(crate) use dry_run::Explanation;
pub(crate) use envelope::is_in_realm;
pub(crate) use local::Applications;
pub(crate) use own::{Errand, Originate};
pub(crate) use pool::stable_hash;
pub(crate) use protection::{Interest, Passage, Protector, Provenance, Side, Sighting, Way};
pub(crate) use regime::Regime;
pub(crate) use repeats::RepeatCount;
pub(crate) use router::{Intake, Observer, Router};
pub(crate) use routes::{Action, RouteSettings, Routes};
pub(crate) use sender::VerifiedSender;
pub(crate) use totals::Snapshot;
