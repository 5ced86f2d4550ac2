//! The server's side of EAP (RFC 3748) and its methods, and the peer's side of AKA. Packets go in
//! and out, and so do
//! questions about subscribers. Nothing here waits, or knows where the answers come from.

pub(crate) mod aka;
mod conversation;
mod inquiry;
mod method;
pub(crate) mod mschap;
mod negotiation;
pub(crate) mod otp;
mod packet;
mod password;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod rig;
#[cfg(test)]
mod tests;
mod tls;

pub(crate) use conversation::{Conversation, Reply};
pub(crate) use inquiry::{Denial, Finding, Proof, Proven, Question, Told};
pub(crate) use method::{Inner, Kind, Offer};
pub(crate) use packet::failure_for;
pub(crate) use tls::TlsOffer;
