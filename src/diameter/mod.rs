//! Diameter messages and AVPs (RFC 6733 sections 3 and 4): bytes to values and back.

mod builder;
mod codes;
pub(crate) mod edit;
pub(crate) mod framer;
mod header;
pub(crate) mod identifiers;
pub mod kind;
mod malformed;
mod message;
pub(crate) mod name;
#[cfg(test)]
mod properties;
mod raw;
pub(crate) mod uri;

pub use builder::{AvpWriter, MessageBuilder};
pub use codes::values::result_code as result;
pub use codes::{application, avp, command, values};
pub use header::{Flags, Header};
pub use kind::Key;
pub use malformed::Malformed;
pub use message::Message;
pub use raw::{Avp, AvpId, Avps};

pub(crate) use header::{HEADER_LEN, patch};
pub(crate) use raw::AvpFlags;
