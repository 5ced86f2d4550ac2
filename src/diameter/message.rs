//! A whole message that owns its bytes.

use std::fmt;

use bytes::Bytes;

use super::kind::{Key, Kind};
use super::{Avps, HEADER_LEN, Header, Malformed, framer};

/// A message whose header and AVP framing are sound. Cloning shares the bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Message(Bytes);

impl Message {
    /// Checks that `bytes` are exactly one message.
    pub fn parse(bytes: Vec<u8>) -> Result<Self, Malformed> {
        let actual = bytes.len();
        let header = bytes.first_chunk::<HEADER_LEN>().ok_or(Malformed::Length(actual))?;
        let declared = framer::declared_length(header, usize::MAX)?;
        if declared != actual {
            return Err(Malformed::LengthMismatch { declared, actual });
        }
        Avps::of_message(&bytes).checked().walk(usize::MAX, |_| {})?;
        Ok(Self(bytes.into()))
    }

    /// For bytes whose framing the caller has checked, or has made.
    pub(crate) fn from_checked(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }

    /// The header's fields.
    pub fn header(&self) -> Header {
        Header::of(&self.0)
    }

    /// The AVPs at the top level.
    pub fn avps(&self) -> Avps<'_> {
        Avps::of_message(&self.0)
    }

    /// The value of the first AVP with this key, if there is one and it fits its type.
    pub fn get<K: Kind>(&self, key: Key<K>) -> Option<K::Value<'_>> {
        self.avps().get(key)
    }

    /// An answer's Result-Code, or else its Experimental-Result-Code.
    pub fn result_code(&self) -> Option<u32> {
        self.avps().result_code()
    }

    /// The message as it goes on the wire.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Message").field(&self.header()).field(&self.avps()).finish()
    }
}
