//! Which AVPs are signed and which encrypted, and what ties a signature to its message.

mod opening;

use std::sync::Arc;

use aws_lc_rs::digest;
use bytes::Buf;
use jiff::Timestamp;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::syntax::{Signature, Signer, Suite};
use super::unable;
use crate::diameter::{Avp, AvpId, AvpWriter, Avps, Header, Message, MessageBuilder, avp, command};
use crate::dictionary::{Dictionary, Origin, Refusal};
use crate::random;

pub(super) use opening::{Fault, Sealed};

/// What agents may add, change or remove. The last two are RFC 8581's SourceID and RFC 8583's Load.
const UNSIGNED: [AvpId; 7] = [
    avp::ROUTE_RECORD.id(),
    avp::PROXY_INFO.id(),
    avp::DRMP.id(),
    avp::OC_SUPPORTED_FEATURES.id(),
    avp::OC_OLR.id(),
    AvpId { code: 649, vendor: 0 },
    AvpId { code: 650, vendor: 0 },
];

/// What is between the two ends of an association in its place, and so travels in E2E-Sequence.
const TUCKED: [AvpId; 3] =
    [avp::ORIGIN_HOST.id(), avp::DESTINATION_HOST.id(), avp::ROUTE_RECORD.id()];

/// Never encrypted, since agents go by them.
const ROUTING: [AvpId; 8] = [
    avp::SESSION_ID.id(),
    avp::ORIGIN_REALM.id(),
    avp::DESTINATION_REALM.id(),
    avp::RESULT_CODE.id(),
    avp::EXPERIMENTAL_RESULT.id(),
    avp::AUTH_APPLICATION_ID.id(),
    avp::ACCT_APPLICATION_ID.id(),
    avp::VENDOR_SPECIFIC_APPLICATION_ID.id(),
];

/// The others that RFC 3588 and RFC 4004 do not mark "MAY Encr".
const USUALLY_READABLE: [AvpId; 16] = [
    avp::AUTH_GRACE_PERIOD.id(),
    avp::AUTH_REQUEST_TYPE.id(),
    avp::AUTH_SESSION_STATE.id(),
    avp::AUTHORIZATION_LIFETIME.id(),
    avp::ERROR_MESSAGE.id(),
    avp::ERROR_REPORTING_HOST.id(),
    avp::EVENT_TIMESTAMP.id(),
    avp::MIP_CANDIDATE_HOME_AGENT_HOST.id(),
    avp::MIP_HOME_AGENT_HOST.id(),
    avp::ORIGIN_STATE_ID.id(),
    avp::RE_AUTH_REQUEST_TYPE.id(),
    avp::REDIRECT_HOST.id(),
    avp::REDIRECT_HOST_USAGE.id(),
    avp::REDIRECT_MAX_CACHE_TIME.id(),
    avp::SESSION_TIMEOUT.id(),
    avp::TERMINATION_CAUSE.id(),
];

const OURS: [AvpId; 4] = [
    avp::CMS_SIGNED_DATA.id(),
    avp::CMS_ENCRYPTED_DATA.id(),
    avp::E2E_SEQUENCE.id(),
    avp::CMS_SALT.id(),
];

/// R, P and E. Agents set T.
const SIGNED_FLAGS: u8 = 0xe0;

pub(super) type Digest = [u8; 32];

pub(super) fn digest_of(data: &[u8]) -> Digest {
    digest::digest(&digest::SHA256, data).as_ref().try_into().unwrap_or_default()
}

pub(super) fn is_unsigned(id: AvpId) -> bool {
    UNSIGNED.contains(&id)
}

/// Ends what is to be encrypted with a digest that ties it to its association. Else any holder of
/// a certificate could put its own signature on another's envelope, and have us decrypt it.
pub(super) fn tie(avps: &[u8], association: &[u8; 16]) -> Zeroizing<Vec<u8>> {
    let (mut digest, mut last) = (digest::Context::new(&digest::SHA256), AvpWriter::new());
    [association, avps].into_iter().for_each(|part| digest.update(part));
    last.put(avp::CMS_DIGEST, digest.finish().as_ref());
    Zeroizing::new([avps, &last.into_bytes()].concat())
}

/// Takes that digest off again, and returns whether it was right.
pub(super) fn untie(plain: &mut Vec<u8>, association: &[u8; 16]) -> bool {
    let length = plain.len().saturating_sub(8 + size_of::<Digest>());
    let is_tied = tie(&plain[..length], association).ct_eq(plain).into();
    plain.truncate(length);
    is_tied
}

/// What is encrypted. Passwords and keys always are.
pub(super) struct Cover {
    is_all: bool,
    named: Vec<AvpId>,
    dictionary: Arc<Dictionary>,
}

impl Cover {
    pub const ALL: &str = "all";
    const SECRETS: &str = "secrets";

    pub fn new(names: &[String], dictionary: &Arc<Dictionary>) -> Result<Self, String> {
        let of_avp = |name: &String| match dictionary.path(name)?.steps[..] {
            [only] if Self::must_be_readable(only.id) => Err(format!("{name} must stay readable")),
            [only] => Ok(only.id),
            _ => Err(format!("{name}: a group is encrypted whole")),
        };
        let named = names
            .iter()
            .filter(|name| ![Self::ALL, Self::SECRETS].contains(&name.as_str()))
            .map(of_avp);
        let is_all = names.iter().any(|name| name == Self::ALL);
        Ok(Self { is_all, named: named.collect::<Result<_, _>>()?, dictionary: dictionary.clone() })
    }

    fn must_be_readable(id: AvpId) -> bool {
        [&ROUTING[..], &TUCKED, &UNSIGNED, &OURS].iter().any(|list| list.contains(&id))
    }

    fn hides(&self, id: AvpId) -> bool {
        self.named.contains(&id)
            || self.is_all && !ROUTING.contains(&id) && !USUALLY_READABLE.contains(&id)
    }
}

/// The content of CMS-Binding, less the header's fields, and CMS-Digest.
#[derive(Clone, Copy)]
pub(super) struct Binding {
    pub time: Timestamp,
    /// All zeros in a DSAR.
    pub association: [u8; 16],
    pub sequence: u64,
    /// In an answer, of its request's signed input. In an ACR, of what may be disclosed.
    pub digest: Option<Digest>,
}

impl Binding {
    pub fn now(association: [u8; 16], sequence: u64, digest: Option<Digest>) -> Self {
        Self { time: Timestamp::now(), association, sequence, digest }
    }

    fn header_of(message: &[u8]) -> [u8; 12] {
        let Header { command, application, end_to_end, .. } = Header::of(message);
        let first = u32::from(message[4] & SIGNED_FLAGS) << 24 | command;
        let words = [first, application, end_to_end].map(u32::to_be_bytes);
        words.as_flattened().try_into().unwrap_or_default()
    }

    fn write(&self, message: &[u8], out: &mut AvpWriter) {
        let numbers = [self.time.as_second().to_be_bytes(), self.sequence.to_be_bytes()];
        out.put(
            avp::CMS_BINDING,
            &[&Self::header_of(message)[..], numbers.as_flattened(), &self.association].concat(),
        );
        self.digest.iter().for_each(|digest| _ = out.put(avp::CMS_DIGEST, digest));
    }

    pub fn outline(data: &[u8]) -> Option<Vec<(&'static str, String)>> {
        let mut data = data.get(12..)?;
        let time = Timestamp::from_second(data.try_get_i64().ok()?).ok()?;
        Some(vec![
            ("signed_at", time.to_string()),
            ("sequence", data.try_get_u64().ok()?.to_string()),
            ("association", hex::encode(data)),
        ])
    }

    /// `None` too if it is that of another header.
    fn read(message: &[u8], members: Avps<'_>) -> Option<Self> {
        let mut data = members.get(avp::CMS_BINDING)?.strip_prefix(&Self::header_of(message))?;
        Some(Self {
            time: Timestamp::from_second(data.try_get_i64().ok()?).ok()?,
            sequence: data.try_get_u64().ok()?,
            association: data.try_into().ok()?,
            digest: members.get(avp::CMS_DIGEST).map(TryInto::try_into).transpose().ok()?,
        })
    }
}

/// A plain message, sorted for its protection.
pub(super) struct Sorted<'a> {
    plain: &'a Message,
    readable: Vec<Avp<'a>>,
    /// Each is for one CMS-Encrypted-Data.
    pub hidden: Vec<Zeroizing<Vec<u8>>>,
    /// For an ACR, that of the first, which has no secret and can later be shown.
    pub disclosable: Option<Digest>,
}

/// Who signs a message, and how.
pub(super) struct Sealer<'a> {
    pub origin: &'a Origin,
    pub signer: &'a Signer,
    pub suite: Suite,
}

impl<'a> Sorted<'a> {
    /// With no cover, nothing is hidden.
    pub fn new(plain: &'a Message, cover: Option<&Cover>) -> Self {
        let is_record =
            plain.header().is_request() && plain.header().command == command::ACCOUNTING;
        let (mut readable, mut ordinary, mut secret) =
            (Vec::new(), AvpWriter::new(), AvpWriter::new());
        let is_carried = |avp: &Avp<'_>| {
            ![&TUCKED[..], &UNSIGNED, &OURS].iter().any(|list| list.contains(&avp.id()))
        };
        for avp in plain.avps().iter().filter(is_carried) {
            let is_secret = cover.is_some_and(|cover| cover.dictionary.holds_secret(avp));
            match cover {
                Some(_) if is_secret && is_record => _ = secret.copy(avp),
                Some(cover) if is_secret || cover.hides(avp.id()) => _ = ordinary.copy(avp),
                _ => readable.push(avp),
            }
        }
        // Else the digest would let a guess at the rest be tested.
        let is_disclosable = is_record && !ordinary.is_empty();
        if is_disclosable {
            ordinary.put(avp::CMS_SALT, &random::bytes::<16>());
        }
        let hidden = [ordinary, secret].map(|part| Zeroizing::new(part.into_bytes()));
        let disclosable = is_disclosable.then(|| digest_of(&hidden[0]));
        Self {
            plain,
            readable,
            hidden: hidden.into_iter().filter(|part| !part.is_empty()).collect(),
            disclosable,
        }
    }

    /// Gives the message, and the digest of its signed input. `envelopes` hold what is hidden.
    pub fn seal(
        &self,
        sealer: &Sealer<'_>,
        destination: Option<&str>,
        envelopes: &[Vec<u8>],
        binding: &Binding,
    ) -> Result<(Vec<u8>, Digest), Refusal> {
        let (avps, mut signed) = (self.plain.avps(), AvpWriter::new());
        self.readable.iter().for_each(|avp| _ = signed.copy(*avp));
        signed.put(avp::ORIGIN_HOST, &sealer.origin.host);
        destination.into_iter().for_each(|host| _ = signed.put(avp::DESTINATION_HOST, host));
        envelopes.iter().for_each(|envelope| _ = signed.put(avp::CMS_ENCRYPTED_DATA, envelope));
        signed.group(avp::E2E_SEQUENCE, |members| {
            binding.write(self.plain.as_bytes(), members);
            avps.iter()
                .filter(|avp| TUCKED.contains(&avp.id()))
                .for_each(|avp| _ = members.copy(avp));
        });
        let mut out = MessageBuilder::new(self.plain.header());
        Avps::new(&signed.into_bytes()).iter().for_each(|avp| _ = out.copy_protected(avp, true));
        let input = out.avps().as_bytes();
        let signature = Signature::over(input, sealer.signer, sealer.suite).map_err(unable)?;

        let digest = digest_of(input);
        out.put(avp::CMS_SIGNED_DATA, &signature.to_der().map_err(unable)?);
        for avp in avps.iter().filter(|avp| is_unsigned(avp.id()) && !TUCKED.contains(&avp.id())) {
            out.copy_protected(avp, false);
        }
        Ok((out.into_bytes(), digest))
    }
}
