//! The model of a session that docs/sessions.md describes: where a session is, which accounting
//! sessions run in it, which session a record belongs to, and what usage a record adds.
//!
//! The gateway, the home server's caps and leases, and the report all decide these things here.
//! Nothing in this module has a store or a clock.

mod accounts;
mod counter;
mod matching;
mod place;
mod record;
mod usage;

pub(crate) use accounts::{Accounts, Progress};
pub(crate) use matching::{Candidate, choose};
pub(crate) use place::{Place, kept_text};
pub(crate) use record::{Event, Moment, Record, addresses_in, radius_client_of, sender_name};
pub(crate) use usage::{Ledger, Reading};
