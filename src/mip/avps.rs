//! How Diameter carries a registration and its keys: RFC 4004 sections 5, 7 and 9.

use std::net::{IpAddr, Ipv4Addr};

use zeroize::Zeroizing;

use super::{Algorithm, Key, Kind, Request, Seal, is_assigned};
use crate::diameter::kind::{Address, Grouped};
use crate::diameter::name::{is_identity, split_nai};
use crate::diameter::{self, AvpWriter, Avps, MessageBuilder, application, avp, command};
use crate::dictionary::Origin;

/// The flags of MIP-Feature-Vector: section 7.5.
pub(crate) mod feature {
    pub const ADDRESS_REQUESTED: u32 = 1;
    pub const ONLY_IN_HOME_REALM: u32 = 2;
    pub const HOME_AGENT_REQUESTED: u32 = 4;
    pub const FOREIGN_HOME_AGENT_AVAILABLE: u32 = 8;
    pub const MN_HA_KEY: u32 = 16;
    pub const MN_FA_KEY: u32 = 32;
    pub const FA_HA_KEY: u32 = 64;
    pub const HOME_AGENT_IN_FOREIGN_NETWORK: u32 = 128;
    pub const CO_LOCATED: u32 = 256;
}

const KEY_LENGTHS: std::ops::RangeInclusive<usize> = 16..=256;

/// The flags that follow from what the mobile node has signed.
pub(crate) fn features_of(request: &Request<'_>, signed: &Seal<'_>) -> u32 {
    let (wants_address, wants_agent) =
        (!is_assigned(&request.home_address), !is_assigned(&request.home_agent));
    let asks = |kind| signed.earlier.get(kind).is_some();
    let flags = [
        (feature::ADDRESS_REQUESTED, wants_address),
        (feature::ONLY_IN_HOME_REALM, request.home_agent.is_broadcast()),
        (feature::HOME_AGENT_REQUESTED, wants_agent),
        (feature::MN_HA_KEY, wants_address || wants_agent || asks(Kind::HOME_KEY_REQUEST)),
        (feature::MN_FA_KEY, asks(Kind::FOREIGN_KEY_REQUEST)),
    ];
    flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum()
}

/// What an agent puts to the home server.
pub(crate) struct Petition<'a> {
    pub session_id: &'a str,
    pub nai: &'a str,
    pub request: &'a Request<'a>,
    pub signed: &'a Seal<'a>,
    /// Besides those of the request.
    pub features: u32,
    /// Whether it must go to the server that the mobile node names.
    pub is_pinned: bool,
}

impl Petition<'_> {
    /// The AMR: section 5.1. A name without a realm is taken for one of ours.
    pub fn write(&self, origin: &Origin) -> MessageBuilder {
        let Self { session_id, nai, request, signed, features, is_pinned } = *self;
        let mut out = MessageBuilder::request(command::AA_MOBILE_NODE, application::MOBILE_IPV4);
        out.put(avp::SESSION_ID, session_id)
            .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4)
            .put(avp::USER_NAME, nai)
            .put(avp::DESTINATION_REALM, split_nai(nai).1.unwrap_or(&origin.realm));
        origin.write(&mut out);
        let offset = signed.covered.len() as u32;
        out.put(avp::MIP_REG_REQUEST, request.extensions.end_to_end());
        out.group(avp::MIP_MN_AAA_AUTH, |auth| {
            auth.put(avp::MIP_MN_AAA_SPI, signed.spi)
                .put(avp::MIP_AUTH_INPUT_DATA_LENGTH, offset)
                .put(avp::MIP_AUTHENTICATOR_LENGTH, signed.authenticator.len() as u32)
                .put(avp::MIP_AUTHENTICATOR_OFFSET, offset);
        });
        out.put(avp::MIP_FEATURE_VECTOR, features | features_of(request, signed));
        let named = |kind| signed.earlier.text(kind).and_then(Host::of_nai);
        if let Some(server) = named(Kind::HOME_SERVER_NAI).filter(|_| is_pinned) {
            out.put(avp::DESTINATION_HOST, &server.identity);
        }
        named(Kind::HOME_AGENT_NAI).into_iter().for_each(|agent| agent.write_as_agent(&mut out));
        if !request.home_address.is_unspecified() {
            out.put(avp::MIP_MOBILE_NODE_ADDRESS, request.home_address.into());
        }
        if is_assigned(&request.home_agent) {
            out.put(avp::MIP_HOME_AGENT_ADDRESS, request.home_agent.into());
        }
        if let Some(challenge) = signed.earlier.get(Kind::CHALLENGE) {
            out.put(avp::MIP_FA_CHALLENGE, challenge);
        }
        out
    }
}

/// A Diameter node, in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Host {
    pub identity: String,
    pub realm: String,
}

impl Host {
    pub fn new(identity: &str, realm: &str) -> Self {
        Self { identity: identity.to_ascii_lowercase(), realm: realm.to_ascii_lowercase() }
    }

    pub fn origin_of(avps: Avps<'_>) -> Option<Self> {
        Some(Self::new(avps.get(avp::ORIGIN_HOST)?, avps.get(avp::ORIGIN_REALM)?))
    }

    /// From MIP-Home-Agent-Host.
    pub fn agent_in(avps: Avps<'_>) -> Option<Self> {
        let members = avps.get(avp::MIP_HOME_AGENT_HOST)?;
        let named = members.get(avp::DESTINATION_HOST).zip(members.get(avp::DESTINATION_REALM));
        named.map(|(host, realm)| Self::new(host, realm)).or_else(|| Self::origin_of(members))
    }

    pub fn write_as_agent(&self, out: &mut AvpWriter) {
        out.group(avp::MIP_HOME_AGENT_HOST, |members| {
            members.put(avp::DESTINATION_REALM, &self.realm);
            members.put(avp::DESTINATION_HOST, &self.identity);
        });
    }

    pub fn write_as_foreign_server(&self, out: &mut AvpWriter) {
        out.group(avp::MIP_ORIGINATING_FOREIGN_AAA, |members| {
            members.put(avp::ORIGIN_REALM, &self.realm).put(avp::ORIGIN_HOST, &self.identity);
        });
    }

    /// `ha@home.example` stands for ha.home.example.
    fn of_nai(nai: &str) -> Option<Self> {
        let (name, realm) = nai.rsplit_once('@')?;
        let whole = Self::new(name, realm);
        let host = whole.nai().map_or(Self::new(&format!("{name}.{realm}"), realm), |_| whole);
        (is_identity(&host.identity) && is_identity(realm)).then_some(host)
    }

    /// `None` for a host whose name is not within its realm.
    pub fn nai(&self) -> Option<String> {
        let name = self.identity.strip_suffix(&self.realm)?.strip_suffix('.')?;
        Some(format!("{name}@{}", self.realm))
    }
}

/// One that names a host.
pub(crate) fn address_in(avps: Avps<'_>, key: diameter::Key<Address>) -> Option<Ipv4Addr> {
    if let IpAddr::V4(address) = avps.get(key)? { Some(address).filter(is_assigned) } else { None }
}

/// A session key, as its holder gets it.
pub(crate) struct Delivered<'a> {
    pub members: Avps<'a>,
    pub algorithm: Algorithm,
    pub key: Key,
}

impl<'a> Delivered<'a> {
    /// The error says why the one that is there cannot be used.
    pub fn read(avps: Avps<'a>, msa: diameter::Key<Grouped>) -> Result<Option<Self>, &'static str> {
        let Some(members) = avps.get(msa) else { return Ok(None) };
        let key = members.get(avp::MIP_SESSION_KEY).filter(|key| KEY_LENGTHS.contains(&key.len()));
        Ok(Some(Self {
            members,
            algorithm: algorithm_in(members)?,
            key: Zeroizing::new(key.ok_or("a key must have 16 to 256 octets")?.to_vec()),
        }))
    }
}

pub(crate) fn algorithm_in(msa: Avps<'_>) -> Result<Algorithm, &'static str> {
    let known = msa.get(avp::MIP_ALGORITHM_TYPE).and_then(Algorithm::numbered);
    known.ok_or("a key's algorithm is unknown")
}

/// How long the keys of an AMA or a HAR may be used, if it says. Zero is no limit: section 8.1.
pub(crate) fn key_lifetime(avps: Avps<'_>) -> Option<u32> {
    avps.get(avp::MIP_MSA_LIFETIME).filter(|seconds| *seconds > 0)
}
