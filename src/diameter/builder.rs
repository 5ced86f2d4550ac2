//! Writing messages and AVPs.

use super::header::MAX_LENGTH;
use super::kind::{Grouped, Key, Kind};
use super::{Avp, AvpFlags, AvpId, Avps, Flags, Header, Malformed, Message, identifiers, patch};

/// Appends AVPs to a message or to a group.
#[derive(Clone)]
pub struct AvpWriter(Vec<u8>);

impl AvpWriter {
    pub(crate) fn new() -> Self {
        Self(Vec::new())
    }

    /// Appends one AVP.
    pub fn put<K: Kind>(&mut self, key: Key<K>, value: K::Value<'_>) -> &mut Self {
        self.put_with(key.id(), key.is_mandatory(), |out| K::encode(value, &mut out.0))
    }

    /// Appends a grouped AVP, with the members that `members` writes.
    pub fn group(&mut self, key: Key<Grouped>, members: impl FnOnce(&mut Self)) -> &mut Self {
        self.put_with(key.id(), key.is_mandatory(), members)
    }

    /// Appends an AVP of another message, unchanged.
    pub fn copy(&mut self, avp: Avp<'_>) -> &mut Self {
        self.0.extend_from_slice(avp.encoded());
        self.pad()
    }

    /// The same, with the P bit set or cleared.
    pub(crate) fn copy_protected(&mut self, avp: Avp<'_>, is_protected: bool) -> &mut Self {
        let flags_at = self.0.len() + 4;
        self.copy(avp);
        self.0[flags_at] =
            avp.flags() & !AvpFlags::PROTECTED | if is_protected { AvpFlags::PROTECTED } else { 0 };
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn put_data(&mut self, id: AvpId, mandatory: bool, data: &[u8]) -> &mut Self {
        self.put_with(id, mandatory, |out| out.0.extend_from_slice(data))
    }

    #[inline]
    pub(crate) fn append(bytes: &mut Vec<u8>, id: AvpId, mandatory: bool, data: &[u8]) {
        let mut out = Self(std::mem::take(bytes));
        out.put_with(id, mandatory, |out| out.0.extend_from_slice(data));
        *bytes = out.0;
    }

    #[inline]
    fn put_with(&mut self, id: AvpId, mandatory: bool, data: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.0.len();
        let vendor_flag = if id.vendor == 0 { 0 } else { AvpFlags::VENDOR };
        let mandatory_flag = if mandatory { AvpFlags::MANDATORY } else { 0 };
        self.0.extend(id.code.to_be_bytes());
        self.0.extend([vendor_flag | mandatory_flag, 0, 0, 0]);
        if id.vendor != 0 {
            self.0.extend(id.vendor.to_be_bytes());
        }
        data(self);
        Self::finish_avp(&mut self.0, start);
        self
    }

    /// Sets the length of the AVP that runs from `start` to the end, and pads it. One that is too
    /// long makes its message too long, which is noticed there.
    #[inline]
    pub(crate) fn finish_avp(bytes: &mut Vec<u8>, start: usize) {
        let length = (bytes.len() - start).min(MAX_LENGTH) as u32;
        bytes[start + 5..start + 8].copy_from_slice(&length.to_be_bytes()[1..]);
        // Quicker than a resize, which calls memset.
        let padded = bytes.len().next_multiple_of(4);
        bytes.extend_from_slice(&[0; 4]);
        bytes.truncate(padded);
    }

    /// To go on from the end of these.
    pub(crate) fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    fn pad(&mut self) -> &mut Self {
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

/// A message being written. It has all the methods of [`AvpWriter`].
///
/// ```
/// use caliper::diameter::{MessageBuilder, application, avp, command};
///
/// let mut request = MessageBuilder::request(command::AA, application::NASREQ);
/// request.put(avp::SESSION_ID, "nas.visited.example;1;1").put(avp::USER_NAME, "alice");
/// assert_eq!(request.build()?.get(avp::USER_NAME), Some("alice"));
/// # Ok::<(), caliper::diameter::Malformed>(())
/// ```
#[derive(Clone)]
pub struct MessageBuilder(AvpWriter);

impl MessageBuilder {
    /// A proxiable request with a new End-to-End id. Whoever sends it sets the Hop-by-Hop id.
    pub fn request(command: u32, application: u32) -> Self {
        Self::request_with(Flags::PROXIABLE, command, application)
    }

    pub(crate) fn request_with(flags: Flags, command: u32, application: u32) -> Self {
        let (flags, end_to_end) = (flags | Flags::REQUEST, identifiers::end_to_end());
        Self::new(Header { flags, command, application, hop_by_hop: 0, end_to_end })
    }

    /// An answer with no AVP yet, and the request's command, ids and P flag.
    pub fn answer(request: Header) -> Self {
        Self::new(request.for_answer())
    }

    /// A message with this header and no AVP yet.
    pub fn new(header: Header) -> Self {
        let mut bytes = Vec::with_capacity(384);
        header.write(&mut bytes);
        Self(AvpWriter(bytes))
    }

    pub(crate) fn header(&self) -> Header {
        Header::of(&self.0.0)
    }

    pub(crate) fn set_end_to_end(&mut self, id: u32) {
        patch::end_to_end(&mut self.0.0, id);
    }

    /// Those written so far.
    pub(crate) fn avps(&self) -> Avps<'_> {
        Avps::of_message(&self.0.0)
    }

    /// Sets more flags in the header.
    pub fn add_flags(&mut self, flags: Flags) -> &mut Self {
        patch::add_flags(&mut self.0.0, flags);
        self
    }

    /// Fails only if the message has outgrown its 24-bit length field.
    pub fn build(self) -> Result<Message, Malformed> {
        match self.into_bytes() {
            bytes if bytes.len() <= MAX_LENGTH => Ok(Message::from_checked(bytes)),
            bytes => Err(Malformed::TooLong { length: bytes.len(), limit: MAX_LENGTH }),
        }
    }

    /// For a caller that holds the length to a limit of its own.
    pub(crate) fn into_bytes(self) -> Vec<u8> {
        let mut bytes = self.0.0;
        patch::length(&mut bytes);
        bytes
    }
}

impl std::ops::Deref for MessageBuilder {
    type Target = AvpWriter;

    fn deref(&self) -> &AvpWriter {
        &self.0
    }
}

impl std::ops::DerefMut for MessageBuilder {
    fn deref_mut(&mut self) -> &mut AvpWriter {
        &mut self.0
    }
}
