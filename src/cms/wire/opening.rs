//! A protected message as it arrives, and what can be wrong with it.

use jiff::Timestamp;

use super::{Binding, Cover, OURS, TUCKED, is_unsigned};
use crate::cms::syntax::{Signature, Suite};
use crate::cms::{lies_in, own_result};
use crate::diameter::name::is_identity;
use crate::diameter::{
    Avp, AvpId, AvpWriter, Avps, HEADER_LEN, Message, MessageBuilder, avp, patch, result,
};
use crate::dictionary::{Dictionary, Refusal};
use crate::text::Printable;
use crate::x509::Cert;

/// A message that has the form of a protected one. Nothing in it is verified yet.
pub(in crate::cms) struct Sealed<'a> {
    pub message: &'a Message,
    /// The AVPs with the P bit, each with its padding.
    pub input: Vec<u8>,
    pub signature: Signature,
    pub binding: Binding,
    pub host: &'a str,
    pub realm: &'a str,
}

pub(in crate::cms) enum Fault {
    Unsigned(String),
    Forged(String),
    Malformed(String),
    BitCombination(String),
}

impl Fault {
    /// With the draft's code, in the answers of its own commands.
    pub fn in_setup(self) -> Refusal {
        match self {
            Self::Unsigned(reason) => Refusal::new(own_result::MISSING_SIGNED_AVPS, reason),
            Self::Forged(reason) => Refusal::new(own_result::INVALID_AUTH, reason),
            other => other.into(),
        }
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::BitCombination(reason) => Self::new(result::INVALID_AVP_BIT_COMBO, reason),
            Fault::Unsigned(reason) | Fault::Forged(reason) | Fault::Malformed(reason) => {
                Self::new(result::INVALID_CMS_DATA, reason)
            }
        }
    }
}

impl<'a> Sealed<'a> {
    /// The Origin-Host that it had before it was protected.
    pub fn author(&self) -> Option<&'a str> {
        self.message.get(avp::E2E_SEQUENCE)?.get(avp::ORIGIN_HOST)
    }

    /// A realm vouches for the requests of its own hosts alone.
    pub fn check_author(&self) -> Result<(), Fault> {
        match self
            .author()
            .filter(|host| self.message.header().is_request() && !lies_in(host, self.realm))
        {
            Some(host) => Err(Fault::Forged(format!(
                "its Origin-Host {} does not lie in {}",
                Printable::of(host),
                self.realm
            ))),
            None => Ok(()),
        }
    }

    pub fn read(message: &'a Message) -> Result<Self, Fault> {
        let (avps, mut input) = (message.avps(), AvpWriter::new());
        let only = |id: AvpId| {
            let mut all = avps.with_id(id);
            let once = all.next().filter(|_| all.next().is_none());
            once.ok_or_else(|| {
                Fault::Unsigned(format!("it must have one {}", Dictionary::builtin().avp_name(id)))
            })
        };
        let signature = only(avp::CMS_SIGNED_DATA.id())?.data();
        for avp in avps.iter() {
            let name = || Dictionary::builtin().avp_name(avp.id());
            match (
                avp.is_protected(),
                is_unsigned(avp.id()) || avp.id() == avp::CMS_SIGNED_DATA.id(),
            ) {
                (true, false) => _ = input.copy(avp),
                (false, true) => {}
                (true, true) => {
                    return Err(Fault::BitCombination(format!(
                        "{} may not have the P bit",
                        name()
                    )));
                }
                (false, false) => return Err(Fault::Unsigned(format!("{} is not signed", name()))),
            }
        }
        let name = |id| {
            let name = str::from_utf8(only(id)?.data()).ok().filter(|name| is_identity(name));
            name.ok_or_else(|| Fault::Malformed("its origin is no name".to_owned()))
        };
        let members = Avps::new(only(avp::E2E_SEQUENCE.id())?.data());
        Ok(Self {
            message,
            input: input.into_bytes(),
            signature: Signature::parse(signature)
                .map_err(|error| Fault::Malformed(format!("CMS-Signed-Data: {error:#}")))?,
            binding: Binding::read(message.as_bytes(), members).ok_or_else(|| {
                Fault::Forged("its header is not the one that was signed".to_owned())
            })?,
            host: name(avp::ORIGIN_HOST.id())?,
            realm: name(avp::ORIGIN_REALM.id())?,
        })
    }

    pub fn verify(&self, signer: &Cert) -> Result<Suite, Fault> {
        self.signature
            .verify(&self.input, signer)
            .map_err(|error| Fault::Forged(format!("CMS-Signed-Data: {error:#}")))
    }

    pub fn check_time(&self, tolerance: std::time::Duration) -> Result<(), Fault> {
        let off_by = Timestamp::now().duration_since(self.binding.time).unsigned_abs();
        let reason = || {
            format!("it was signed at {}, {} s from our time", self.binding.time, off_by.as_secs())
        };
        (off_by <= tolerance + std::time::Duration::from_secs(1))
            .then_some(())
            .ok_or_else(|| Fault::Forged(reason()))
    }

    /// The message as it was before it was sealed. `None` if `hidden` is not AVPs that may be.
    pub fn open(&self, hidden: &[&[u8]]) -> Option<Vec<u8>> {
        let (avps, mut out) = (self.message.avps(), MessageBuilder::new(self.message.header()));
        let tucked = avps.get(avp::E2E_SEQUENCE)?;
        let is_kept = |avp: &Avp<'_>| !OURS.contains(&avp.id()) && !TUCKED.contains(&avp.id());
        Avps::new(&self.input)
            .iter()
            .filter(is_kept)
            .for_each(|avp| _ = out.copy_protected(avp, false));
        out.put(avp::ORIGIN_HOST, tucked.get(avp::ORIGIN_HOST).unwrap_or(self.host));
        tucked.first(avp::DESTINATION_HOST.id()).into_iter().for_each(|host| _ = out.copy(host));
        for avp in hidden.iter().flat_map(|part| Avps::new(part).checked()) {
            match avp.ok()? {
                salt if salt.id() == avp::CMS_SALT.id() => {}
                avp if Cover::must_be_readable(avp.id()) => return None,
                avp => _ = out.copy(avp),
            }
        }
        let unsigned = avps.iter().filter(|avp| is_unsigned(avp.id()));
        tucked.with_id(avp::ROUTE_RECORD.id()).chain(unsigned).for_each(|avp| _ = out.copy(avp));
        Some(out.into_bytes())
    }

    /// Its header and what is signed, with this signature.
    pub fn signed_part(&self, signature: &[u8]) -> Vec<u8> {
        let mut out =
            AvpWriter::from_bytes([&self.message.as_bytes()[..HEADER_LEN], &self.input].concat());
        out.put(avp::CMS_SIGNED_DATA, signature);
        let mut bytes = out.into_bytes();
        patch::length(&mut bytes);
        bytes
    }
}
