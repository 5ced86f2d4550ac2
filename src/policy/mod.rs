//! What a broker decides besides the way: who may talk to whom, what is changed or hidden, and
//! what is shed. Pure logic, which `routing` applies.

mod agreements;
mod hiding;
mod members;
pub(crate) mod mobility;
pub(crate) mod overload;
pub(crate) mod rules;

pub(crate) use hiding::Hiding;
pub(crate) use members::{Breach, Consortium, MemberCounts, MemberSettings};
