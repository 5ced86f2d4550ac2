//! What routing needs of a request, found in one pass and with no dictionary.

use crate::diameter::{Avp, AvpId, Avps, Header, Malformed, avp, command};
use crate::policy::overload::LOWEST_PRIORITY;

const SESSION_ID: AvpId = avp::SESSION_ID.id();
const USER_NAME: AvpId = avp::USER_NAME.id();
pub(super) const ORIGIN_HOST: AvpId = avp::ORIGIN_HOST.id();
pub(super) const ORIGIN_REALM: AvpId = avp::ORIGIN_REALM.id();
const DESTINATION_HOST: AvpId = avp::DESTINATION_HOST.id();
const DESTINATION_REALM: AvpId = avp::DESTINATION_REALM.id();
pub(super) const ROUTE_RECORD: AvpId = avp::ROUTE_RECORD.id();
pub(super) const PROXY_INFO: AvpId = avp::PROXY_INFO.id();

#[derive(Clone)]
pub(super) struct Envelope<'a> {
    pub header: Header,
    pub host: Option<&'a [u8]>,
    pub realm: Option<&'a [u8]>,
    /// All of them, for what only some requests need.
    pub avps: Avps<'a>,
    /// The AVPs from the first Route-Record on. Agents append theirs, so these are few.
    trail: Option<Avps<'a>>,
}

/// What a consortium or a rate limit needs besides.
#[derive(Default)]
pub(super) struct Claims<'a> {
    pub origin_host: Option<&'a [u8]>,
    pub origin_realm: Option<&'a [u8]>,
    destinations: [Option<&'a [u8]>; 2],
    pub priority: Option<u8>,
    /// An origin or destination AVP that occurs twice, so that the next node might heed the other.
    pub repeated: Option<AvpId>,
    /// Whether it has a Route-Record or a Proxy-Info.
    pub names_agents: bool,
}

impl<'a> Envelope<'a> {
    #[inline(always)]
    pub fn of(request: &'a [u8], max_avps: usize) -> Result<Self, Malformed> {
        Self::visiting(request, max_avps, |_| {})
    }

    #[inline(never)]
    pub fn with_claims(
        request: &'a [u8],
        max_avps: usize,
        claims: &mut Claims<'a>,
    ) -> Result<Self, Malformed> {
        Self::visiting(request, max_avps, |avp| claims.note(avp))
    }

    #[inline(always)]
    fn visiting(
        request: &'a [u8],
        max_avps: usize,
        mut visit: impl FnMut(Avp<'a>),
    ) -> Result<Self, Malformed> {
        let (avps, mut host, mut realm, mut trail) = (Avps::of_message(request), None, None, None);
        avps.checked().walk(max_avps, |avp| {
            visit(avp);
            match avp.id() {
                DESTINATION_HOST => host = host.or(Some(avp.data())),
                DESTINATION_REALM => realm = realm.or(Some(avp.data())),
                ROUTE_RECORD if trail.is_none() => {
                    trail = request.get(avp.range_in(request).start..).map(Avps::new);
                }
                _ => {}
            }
        })?;
        Ok(Self { header: Header::of(request), host, realm, avps, trail })
    }

    /// Whether a Route-Record names `identity`.
    #[inline]
    pub fn has_passed(&self, identity: &str) -> bool {
        self.trail.is_some_and(|trail| {
            trail.with_id(ROUTE_RECORD).any(|hop| same_name(hop.data(), identity))
        })
    }

    pub fn session(&self) -> Option<&'a [u8]> {
        self.avps.first(SESSION_ID).map(|avp| avp.data())
    }

    pub fn user(&self) -> Option<&'a [u8]> {
        self.avps.first(USER_NAME).map(|avp| avp.data())
    }

    pub fn has_eap(&self) -> bool {
        self.header.command == command::DIAMETER_EAP
            || self.header.command == command::AA
                && self.avps.first(avp::EAP_PAYLOAD.id()).is_some()
    }

    pub fn priority(&self) -> Option<u8> {
        let mut claims = Claims::default();
        self.avps.iter().for_each(|avp| claims.note(avp));
        claims.priority
    }
}

impl<'a> Claims<'a> {
    #[inline(always)]
    fn note(&mut self, avp: Avp<'a>) {
        const DRMP: AvpId = avp::DRMP.id();

        let seen = match (avp.id(), avp.data()) {
            (ORIGIN_HOST, _) => &mut self.origin_host,
            (ORIGIN_REALM, _) => &mut self.origin_realm,
            (DESTINATION_HOST, _) => &mut self.destinations[0],
            (DESTINATION_REALM, _) => &mut self.destinations[1],
            (ROUTE_RECORD | PROXY_INFO, _) => return self.names_agents = true,
            (DRMP, [0, 0, 0, priority @ ..=LOWEST_PRIORITY]) => {
                return self.priority = Some(*priority);
            }
            _ => return,
        };
        if seen.replace(avp.data()).is_some() {
            self.repeated = Some(avp.id());
        }
    }
}

#[inline]
pub(super) fn same_name(wire: &[u8], known: &str) -> bool {
    wire.eq_ignore_ascii_case(known.as_bytes())
}

/// Whether its name ends in a dot and the realm's.
pub(crate) fn is_in_realm(host: &[u8], realm: &str) -> bool {
    let rest = host.len().checked_sub(realm.len()).map(|at| host.split_at(at));
    rest.is_some_and(|(label, end)| label.ends_with(b".") && same_name(end, realm))
}

#[inline]
pub(super) fn session_of(message: &[u8]) -> Option<&[u8]> {
    Avps::of_message(message).first(SESSION_ID).map(|avp| avp.data())
}
