//! The ways in which bytes fail to be a message.

use super::{AvpId, result};

/// Why bytes are not a Diameter message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// The Version field is not 1.
    #[error("version {0} is not Diameter version 1")]
    Version(u8),
    /// The Message Length field cannot be right.
    #[error("message length {0} is below 20 or not a multiple of 4")]
    Length(usize),
    /// The Message Length field disagrees with the bytes given.
    #[error("the header says {declared} bytes but there are {actual}")]
    #[non_exhaustive]
    LengthMismatch {
        /// What the header says.
        declared: usize,
        /// What was given.
        actual: usize,
    },
    /// The message is longer than allowed.
    #[error("message length {length} is over the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLong {
        /// The message's length.
        length: usize,
        /// The limit in force.
        limit: usize,
    },
    /// An AVP is shorter than its own header, or runs past the end of what holds it.
    #[error("AVP {id} has length {length}, which does not fit the {room} bytes left")]
    #[non_exhaustive]
    AvpLength {
        /// The AVP, as far as its header could be read.
        id: AvpId,
        /// Its flags octet.
        flags: u8,
        /// Its AVP Length field.
        length: usize,
        /// The bytes from its start to the end of the message or group.
        room: usize,
    },
    /// There are more AVPs than allowed.
    #[error("there are more than {0} AVPs")]
    TooManyAvps(usize),
}

impl Malformed {
    pub(crate) fn result_code(&self) -> u32 {
        match self {
            Self::Version(_) => result::UNSUPPORTED_VERSION,
            Self::Length(_) | Self::LengthMismatch { .. } | Self::TooLong { .. } => {
                result::INVALID_MESSAGE_LENGTH
            }
            Self::AvpLength { .. } => result::INVALID_AVP_LENGTH,
            Self::TooManyAvps(_) => result::UNABLE_TO_COMPLY,
        }
    }
}
