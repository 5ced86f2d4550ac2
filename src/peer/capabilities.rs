//! What each end says of itself in CER and CEA, and the other messages of a link:
//! RFC 6733 sections 5.3 to 5.5.

use std::net::IpAddr;

use serde::de::{Deserialize, Deserializer, Error};

use crate::diameter::kind::DiameterIdentity;
use crate::diameter::values::inband_security_id::{NO_INBAND_SECURITY, TLS};
use crate::diameter::{
    AvpWriter, Avps, Flags, Header, Key, MessageBuilder, application, avp, command, result,
};
use crate::dictionary::{Dictionary, Origin, Refusal};
use crate::text::Printable;
use crate::transport::ConnectionInfo;

const PRODUCT_NAME: &str = "Caliper";
/// Says that the field is to be ignored: RFC 6733 section 5.3.3.
const NO_VENDOR: u32 = 0;

/// An application as it is advertised in the capabilities exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ApplicationId {
    pub(crate) id: u32,
    accounting: bool,
    vendor: Option<u32>,
}

impl ApplicationId {
    /// Sent as Auth-Application-Id.
    pub const fn auth(id: u32) -> Self {
        Self { id, accounting: false, vendor: None }
    }

    /// Sent as Acct-Application-Id.
    pub const fn accounting(id: u32) -> Self {
        Self { id, accounting: true, vendor: None }
    }

    /// The same, inside a Vendor-Specific-Application-Id.
    pub const fn of_vendor(self, vendor: u32) -> Self {
        Self { vendor: Some(vendor), ..self }
    }

    pub(crate) fn plain(id: u32) -> Self {
        Self { id, accounting: id == application::BASE_ACCOUNTING, vendor: None }
    }

    /// A number, a name from the dictionary, or `vendor:number`.
    pub(crate) fn parse(text: &str, dictionary: &Dictionary) -> Result<Self, String> {
        let plain = |name| dictionary.application_id(name).map(Self::plain);
        let Some((vendor, name)) = text.split_once(':') else { return plain(text) };
        match vendor.parse() {
            Ok(0) | Err(_) => Err(format!("{text:?} does not start with a vendor's number")),
            Ok(vendor) => Ok(plain(name)?.of_vendor(vendor)),
        }
    }

    pub(crate) fn one<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Named::deserialize(input).map(|Named(id)| id)
    }

    pub(crate) fn list<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Self>, D::Error> {
        Ok(Vec::<Named>::deserialize(input)?.into_iter().map(|Named(id)| id).collect())
    }

    fn write(self, out: &mut AvpWriter) {
        let key = if self.accounting { avp::ACCT_APPLICATION_ID } else { avp::AUTH_APPLICATION_ID };
        match self.vendor {
            Some(vendor) => out.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
                group.put(avp::VENDOR_ID, vendor).put(key, self.id);
            }),
            None => out.put(key, self.id),
        };
    }
}

/// As a configuration has it. The library's own type promises no such form.
struct Named(ApplicationId);

impl<'de> Deserialize<'de> for Named {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        ApplicationId::parse(&crate::text::scalar(input)?, Dictionary::builtin())
            .map(Self)
            .map_err(D::Error::custom)
    }
}

/// How a connection is protected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Security {
    Clear,
    Tls,
    /// By TLS, once the capabilities have been exchanged: RFC 3588 section 5.6.
    Inband,
}

impl Security {
    pub fn of(connection: &ConnectionInfo, inband_tls: bool) -> Self {
        match connection.certificate {
            Some(_) => Self::Tls,
            None if inband_tls => Self::Inband,
            None => Self::Clear,
        }
    }

    /// Adds to our CER or CEA. In-band TLS is offered alone, so that there is no downgrade.
    pub fn offer(self, mut message: MessageBuilder) -> MessageBuilder {
        if self == Self::Inband {
            message.put(avp::INBAND_SECURITY_ID, TLS);
        }
        message
    }

    /// RFC 6733 section 6.10. Offering nothing is offering clear text.
    fn agree(self, theirs: Avps<'_>) -> Result<(), Refusal> {
        let offered: Vec<_> = theirs.get_all(avp::INBAND_SECURITY_ID).collect();
        let reason = match self {
            Self::Clear if !offered.is_empty() && !offered.contains(&NO_INBAND_SECURITY) => {
                "the peer asks for in-band TLS, and inband_tls is not set for it"
            }
            Self::Inband if !offered.contains(&TLS) => {
                "in-band TLS is required, and the peer does not offer it"
            }
            _ => return Ok(()),
        };
        Err(Refusal::new(result::NO_COMMON_SECURITY, reason))
    }
}

/// Our end.
#[derive(Clone)]
pub(crate) struct Local {
    pub origin: Origin,
    pub applications: Vec<ApplicationId>,
    /// In place of the connection's own address, for a node behind NAT.
    pub addresses: Vec<IpAddr>,
    /// Our Origin-State-Id, or 0 to send none.
    pub state_id: u32,
}

impl Local {
    /// With the connection's own address, and no Origin-State-Id.
    pub fn new(origin: Origin, applications: Vec<ApplicationId>) -> Self {
        Self { origin, applications, addresses: Vec::new(), state_id: 0 }
    }

    pub fn cer(&self, connection: &ConnectionInfo) -> MessageBuilder {
        let mut cer = self.request(command::CAPABILITIES_EXCHANGE);
        self.write_capabilities(connection, &mut cer);
        cer
    }

    pub fn cea(
        &self,
        cer: &[u8],
        connection: &ConnectionInfo,
        refusal: Option<&Refusal>,
    ) -> MessageBuilder {
        let mut cea = self.answer(cer, refusal);
        self.write_capabilities(connection, &mut cea);
        cea
    }

    pub fn dwr(&self) -> MessageBuilder {
        let mut dwr = self.request(command::DEVICE_WATCHDOG);
        self.write_state_id(&mut dwr);
        dwr
    }

    pub fn dwa(&self, dwr: &[u8]) -> MessageBuilder {
        let mut dwa = self.answer(dwr, None);
        self.write_state_id(&mut dwa);
        dwa
    }

    fn write_state_id(&self, out: &mut AvpWriter) {
        if self.state_id != 0 {
            out.put(avp::ORIGIN_STATE_ID, self.state_id);
        }
    }

    pub fn dpr(&self, cause: i32) -> MessageBuilder {
        let mut dpr = self.request(command::DISCONNECT_PEER);
        dpr.put(avp::DISCONNECT_CAUSE, cause);
        dpr
    }

    /// Success, unless there is a refusal.
    pub fn answer(&self, request: &[u8], refusal: Option<&Refusal>) -> MessageBuilder {
        match refusal {
            Some(refusal) => Dictionary::builtin().refuse(request, &self.origin, refusal),
            None => Dictionary::builtin().answer(request, &self.origin, result::SUCCESS),
        }
    }

    fn request(&self, command: u32) -> MessageBuilder {
        let mut request = MessageBuilder::request_with(Flags::NONE, command, application::COMMON);
        self.origin.write(&mut request);
        request
    }

    fn write_capabilities(&self, connection: &ConnectionInfo, out: &mut AvpWriter) {
        for &address in if self.addresses.is_empty() { &connection.local } else { &self.addresses }
        {
            out.put(avp::HOST_IP_ADDRESS, address);
        }
        out.put(avp::VENDOR_ID, NO_VENDOR).put(avp::PRODUCT_NAME, PRODUCT_NAME);
        self.write_state_id(out);
        let vendors: std::collections::BTreeSet<_> =
            self.applications.iter().filter_map(|application| application.vendor).collect();
        for vendor in vendors {
            out.put(avp::SUPPORTED_VENDOR_ID, vendor);
        }
        for application in &self.applications {
            application.write(out);
        }
    }

    /// Reads the other end's CER or CEA, and checks that we have enough in common.
    pub fn negotiate(&self, message: &[u8], security: Security) -> Result<Remote, Refusal> {
        let avps = Avps::of_message(message);
        let remote = Remote::read(avps)?;
        security.agree(avps)?;
        let ours: Vec<_> = self.applications.iter().map(|application| application.id).collect();
        if !ours.iter().any(|&id| id == application::RELAY || remote.supports(id)) {
            let (host, theirs) = (&self.origin.host, &remote.applications);
            let theirs = &theirs[..theirs.len().min(32)];
            let reason = format!(
                "no application in common: {host} has {ours:?}, {} has {theirs:?}",
                remote.identity
            );
            return Err(Refusal::new(result::NO_COMMON_APPLICATION, reason));
        }
        Ok(remote)
    }

    /// Process-CEA. The error is for the log and the peer's status.
    pub fn process_cea(
        &self,
        message: &[u8],
        identity: Option<&str>,
        connection: &ConnectionInfo,
        inband_tls: bool,
    ) -> Result<Remote, String> {
        let (header, avps) = (Header::of(message), Avps::of_message(message));
        let dictionary = Dictionary::builtin();
        if header.is_request() || header.command != command::CAPABILITIES_EXCHANGE {
            return Err(format!("it sent {} in place of a CEA", dictionary.short_name(&header)));
        }
        avps.checked()
            .walk(usize::MAX, |_| {})
            .map_err(|error| format!("malformed CEA: {error}"))?;
        let code = avps.get(avp::RESULT_CODE).ok_or("its CEA has no Result-Code")?;
        if code / 1000 != 2 {
            let mut reason = format!("it refused us with {}", dictionary.result_name(code));
            if let Some(text) = avps.first(avp::ERROR_MESSAGE.id()) {
                reason += &format!(": {}", Printable::of(text.data()));
            }
            for blamed in avps.get_all(avp::FAILED_AVP).take(4) {
                reason += &format!(" (Failed-AVP: {})", dictionary.to_line(blamed));
            }
            return Err(reason);
        }
        let remote = self
            .negotiate(message, Security::of(connection, inband_tls))
            .map_err(|refusal| refusal.reason)?;
        if identity.is_some_and(|expected| !expected.eq_ignore_ascii_case(&remote.identity)) {
            return Err(format!("its CEA has Origin-Host {}", remote.identity));
        }
        if let Some(certificate) = &connection.certificate {
            certificate.check_names(&remote.identity)?;
        }
        Ok(remote)
    }
}

/// The other end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Remote {
    pub identity: String,
    pub realm: String,
    pub product: String,
    /// Sorted.
    pub applications: Vec<u32>,
    pub is_relay: bool,
    /// Its Origin-State-Id.
    pub state_id: Option<u32>,
}

impl Remote {
    fn read(avps: Avps<'_>) -> Result<Self, Refusal> {
        let name = |key: Key<DiameterIdentity>| {
            avps.get(key).map(str::to_owned).ok_or_else(|| Dictionary::builtin().missing(key.id()))
        };
        let groups = avps.get_all(avp::VENDOR_SPECIFIC_APPLICATION_ID);
        let mut applications: Vec<u32> = (groups.chain([avps]))
            .flat_map(|avps| {
                avps.get_all(avp::AUTH_APPLICATION_ID).chain(avps.get_all(avp::ACCT_APPLICATION_ID))
            })
            .collect();
        applications.sort_unstable();
        applications.dedup();
        Ok(Self {
            identity: name(avp::ORIGIN_HOST)?,
            realm: name(avp::ORIGIN_REALM)?,
            product: Printable::of(avps.get(avp::PRODUCT_NAME).unwrap_or_default()).to_string(),
            is_relay: applications.contains(&application::RELAY),
            applications,
            state_id: avps.get(avp::ORIGIN_STATE_ID),
        })
    }

    #[inline]
    pub fn supports(&self, id: u32) -> bool {
        self.is_relay || id == application::COMMON || self.applications.binary_search(&id).is_ok()
    }
}
