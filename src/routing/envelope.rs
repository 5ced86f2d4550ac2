//! What routing needs of a request, found in one pass and with no dictionary.

use crate::diameter::{AvpId, Avps, Header, Malformed, avp};

const DESTINATION_HOST: AvpId = avp::DESTINATION_HOST.id();
const DESTINATION_REALM: AvpId = avp::DESTINATION_REALM.id();
const ROUTE_RECORD: AvpId = avp::ROUTE_RECORD.id();

pub(super) struct Envelope<'a> {
    pub header: Header,
    pub host: Option<&'a [u8]>,
    pub realm: Option<&'a [u8]>,
    /// The AVPs from the first Route-Record on. Agents append theirs, so these are few.
    trail: Option<Avps<'a>>,
}

impl<'a> Envelope<'a> {
    #[inline(always)]
    pub fn of(request: &'a [u8], max_avps: usize) -> Result<Self, Malformed> {
        let (mut host, mut realm, mut trail) = (None, None, None);
        Avps::of_message(request).checked().walk(max_avps, |avp| match avp.id() {
            DESTINATION_HOST => host = host.or(Some(avp.data())),
            DESTINATION_REALM => realm = realm.or(Some(avp.data())),
            ROUTE_RECORD if trail.is_none() => {
                let offset = avp.encoded().as_ptr().addr() - request.as_ptr().addr();
                trail = request.get(offset..).map(Avps::new);
            }
            _ => {}
        })?;
        Ok(Self { header: Header::of(request), host, realm, trail })
    }

    /// Whether a Route-Record names `identity`.
    #[inline]
    pub fn has_passed(&self, identity: &str) -> bool {
        self.trail.is_some_and(|trail| {
            trail.with_id(ROUTE_RECORD).any(|hop| same_name(hop.data(), identity))
        })
    }
}

#[inline]
pub(super) fn same_name(wire: &[u8], known: &str) -> bool {
    wire.eq_ignore_ascii_case(known.as_bytes())
}
