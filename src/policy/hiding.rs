//! Topology hiding. Aliases are turned back into names as a message comes in, and a member's
//! names into aliases as it goes out to anyone else, so all between works on real names.
//!
//! An alias is the name under AES-GCM-SIV with a fixed nonce, in base 32, within the member's
//! realm. It is the same wherever the key is the same. Running sessions depend on this format.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use data_encoding::BASE32_DNSSEC;
use foldhash::HashMap;

use super::MemberSettings;
use crate::diameter::name::{MAX_NAME_LEN, Name, PatternMap};
use crate::diameter::{Avp, AvpId, AvpWriter, Avps, HEADER_LEN, avp, patch};
use crate::peer::MemberId;

const KEY_LABEL: &[u8] = b"caliper topology hiding 1";
/// Names are padded to this, so that an alias says little of its name's length.
const BLOCK: usize = 16;
const MAX_LABEL: usize = 63;
const MAX_REMEMBERED: usize = 65_536;
/// Proxy-Info within Failed-AVP.
const MAX_DEPTH: usize = 2;

const SESSION_ID: AvpId = avp::SESSION_ID.id();
const ORIGIN_HOST: AvpId = avp::ORIGIN_HOST.id();
const DESTINATION_HOST: AvpId = avp::DESTINATION_HOST.id();
const ROUTE_RECORD: AvpId = avp::ROUTE_RECORD.id();
const PROXY_HOST: AvpId = avp::PROXY_HOST.id();
const ERROR_REPORTING_HOST: AvpId = avp::ERROR_REPORTING_HOST.id();
const REDIRECT_HOST: AvpId = avp::REDIRECT_HOST.id();
const ERROR_MESSAGE: AvpId = avp::ERROR_MESSAGE.id();
const PROXY_INFO: AvpId = avp::PROXY_INFO.id();
const FAILED_AVP: AvpId = avp::FAILED_AVP.id();

/// One member's key.
struct Cloak {
    key: LessSafeKey,
    /// A dot and the realm in which its aliases lie.
    suffix: String,
}

/// What a name turns into, and whose it is.
type Counterpart = Option<(MemberId, Arc<[u8]>)>;

#[derive(Default)]
pub(crate) struct Hiding {
    cloaks: HashMap<MemberId, Cloak>,
    owners: PatternMap<Option<MemberId>>,
    /// Realms, and our own name, which are public whatever they lie within.
    public: PatternMap<bool>,
    aliases: HashMap<Box<[u8]>, Counterpart>,
    names: HashMap<Box<[u8]>, Counterpart>,
}

impl Hiding {
    pub fn new(members: &[MemberSettings], own: [&Name; 2]) -> Self {
        let cloak = |(member, id): (&MemberSettings, u32)| {
            let secret = hmac::Key::new(
                hmac::HMAC_SHA256,
                member.hide_with_key.as_ref()?.expose().as_bytes(),
            );
            let key =
                UnboundKey::new(&AES_256_GCM_SIV, hmac::sign(&secret, KEY_LABEL).as_ref()).ok()?;
            let suffix = format!(".{}", member.realms.first()?.exact()?);
            Some((MemberId(id), Cloak { key: LessSafeKey::new(key), suffix }))
        };
        let mut public = PatternMap::default();
        let realms = members
            .iter()
            .flat_map(|member| &member.realms)
            .filter(|realm| realm.exact().is_some());
        realms
            .cloned()
            .chain(own.map(|name| name.clone().into()))
            .for_each(|name| *public.entry(&name) = true);
        Self {
            cloaks: members.iter().zip(0..).filter_map(cloak).collect(),
            owners: MemberSettings::index_of_hosts(members),
            public,
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_used(&self) -> bool {
        !self.cloaks.is_empty()
    }

    /// Whether a member that hides is gone, where `renumbered` has each member's new id.
    pub fn loses_member(&self, renumbered: &[Option<MemberId>]) -> bool {
        self.cloaks.keys().any(|id| renumbered[id.0 as usize].is_none())
    }

    pub fn owner_of(&self, host: &str) -> Option<MemberId> {
        self.owners.find(host.as_bytes(), |owner| *owner)
    }

    /// Writes `message` to `out` as a peer of member `reader` may see it. Returns false, with
    /// nothing of use in `out`, if that is as it stands.
    pub fn hide(&mut self, message: &[u8], reader: Option<MemberId>, out: &mut Vec<u8>) -> bool {
        let Self { cloaks, owners, public, aliases, .. } = self;
        translate(message, out, &mut |name, out| {
            let make = || {
                let owner = owners
                    .find(name, |owner| *owner)
                    .filter(|_| public.find(name, |_| Some(())).is_none())?;
                Some((owner, cloaks.get(&owner)?.seal(name).into()))
            };
            recall(aliases, name, make, |owner| Some(owner) != reader, out)
        })
    }

    /// The same, with real names for the aliases.
    pub fn reveal(&mut self, message: &[u8], out: &mut Vec<u8>) -> bool {
        let Self { cloaks, owners, names, .. } = self;
        translate(message, out, &mut |alias, out| {
            let make = || {
                let owner = owners.find(alias, |owner| *owner)?;
                Some((owner, cloaks.get(&owner)?.open(alias)?.into()))
            };
            recall(names, alias, make, |_| true, out)
        })
    }
}

/// Appends the counterpart of `name` to `out`, if it has one and `applies` to its owner.
fn recall(
    memory: &mut HashMap<Box<[u8]>, Counterpart>,
    name: &[u8],
    make: impl FnOnce() -> Counterpart,
    applies: impl FnOnce(MemberId) -> bool,
    out: &mut Vec<u8>,
) -> bool {
    let write = |known: &Counterpart| {
        known
            .as_ref()
            .filter(|(owner, _)| applies(*owner))
            .map(|(_, text)| out.extend_from_slice(text))
            .is_some()
    };
    match memory.get(name) {
        Some(known) => write(known),
        None if name.len() > MAX_NAME_LEN => false,
        None => {
            if memory.len() >= MAX_REMEMBERED {
                memory.clear();
            }
            write(memory.entry(name.into()).or_insert(make()))
        }
    }
}

impl Cloak {
    /// A name within the realm is sealed without it, and ends in a dot instead.
    fn seal(&self, name: &[u8]) -> Vec<u8> {
        let mut sealed = match name.strip_suffix(self.suffix.as_bytes()) {
            Some(host) => [host, b"."].concat(),
            None => name.to_vec(),
        };
        sealed.resize(sealed.len().next_multiple_of(BLOCK), 0);
        if self.key.seal_in_place_append_tag(nonce(), Aad::from(&self.suffix), &mut sealed).is_err()
        {
            sealed.clear();
        }
        let spell = |bytes: &[u8]| {
            let labels = BASE32_DNSSEC.encode(bytes);
            [
                &labels.as_bytes().chunks(MAX_LABEL).collect::<Vec<_>>().join(&b'.'),
                self.suffix.as_bytes(),
            ]
            .concat()
        };
        // One too long for an alias stays hidden behind its tag alone, and cannot be reached.
        Some(spell(&sealed))
            .filter(|alias| alias.len() <= MAX_NAME_LEN)
            .unwrap_or_else(|| spell(&sealed[sealed.len() - BLOCK..]))
    }

    fn open(&self, alias: &[u8]) -> Option<Vec<u8>> {
        let alias = alias.to_ascii_lowercase();
        let mut labels = alias.strip_suffix(self.suffix.as_bytes())?.to_vec();
        labels.retain(|byte| *byte != b'.');
        let mut sealed = BASE32_DNSSEC.decode(&labels).ok()?;
        let padded = self.key.open_in_place(nonce(), Aad::from(&self.suffix), &mut sealed).ok()?;
        let name = padded.split(|byte| *byte == 0).next()?;
        Some(
            name.strip_suffix(b".")
                .map_or(name.to_vec(), |host| [host, self.suffix.as_bytes()].concat()),
        )
    }
}

/// GCM-SIV stays secure under a repeated nonce, but for showing that two names are equal.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

/// Appends the counterpart of a name and returns true, or appends nothing.
trait Rename: FnMut(&[u8], &mut Vec<u8>) -> bool {}

impl<F: FnMut(&[u8], &mut Vec<u8>) -> bool> Rename for F {}

fn translate(message: &[u8], out: &mut Vec<u8>, rename: &mut impl Rename) -> bool {
    out.clear();
    out.extend_from_slice(&message[..HEADER_LEN]);
    let changed = translate_avps(&message[HEADER_LEN..], out, rename, 0);
    patch::length(out);
    changed
}

/// What lies between the AVPs that hold names is copied in one piece, badly framed or not.
fn translate_avps(avps: &[u8], out: &mut Vec<u8>, rename: &mut impl Rename, depth: usize) -> bool {
    let (mut copied, mut changed) = (0, false);
    for avp in Avps::new(avps).iter().filter(|avp| holds_names(avp.id())) {
        let start = avp.encoded().as_ptr().addr() - avps.as_ptr().addr();
        let data_start = start + avp.encoded().len() - avp.data().len();
        out.extend_from_slice(&avps[copied..data_start]);
        let at = out.len() - (data_start - start);
        changed |= translate_data(avp, out, rename, depth);
        AvpWriter::finish_avp(out, at);
        copied = (start + avp.encoded().len()).next_multiple_of(4).min(avps.len());
    }
    out.extend_from_slice(&avps[copied..]);
    changed
}

fn holds_names(id: AvpId) -> bool {
    matches!(
        id,
        SESSION_ID
            | ORIGIN_HOST
            | DESTINATION_HOST
            | ROUTE_RECORD
            | PROXY_HOST
            | ERROR_REPORTING_HOST
            | REDIRECT_HOST
            | ERROR_MESSAGE
            | PROXY_INFO
            | FAILED_AVP
    )
}

fn translate_data(avp: Avp<'_>, out: &mut Vec<u8>, rename: &mut impl Rename, depth: usize) -> bool {
    let data = avp.data();
    let mut one = |name: &[u8], out: &mut Vec<u8>| {
        rename(name, out) || (out.extend_from_slice(name), false).1
    };
    match avp.id() {
        PROXY_INFO | FAILED_AVP if depth < MAX_DEPTH => {
            translate_avps(data, out, rename, depth + 1)
        }
        // RFC 6733 section 8.8: the host comes first, and some repeat it in the optional part.
        SESSION_ID => {
            let mut fields = data.split(|byte| *byte == b';');
            let mut changed = fields.next().is_some_and(|host| one(host, out));
            for field in fields {
                out.push(b';');
                match field.last().is_some_and(u8::is_ascii_alphabetic) && field.contains(&b'.') {
                    true => changed |= one(field, out),
                    false => out.extend_from_slice(field),
                }
            }
            changed
        }
        REDIRECT_HOST | ERROR_MESSAGE => {
            let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
            let mut changed = false;
            for word in data.chunk_by(|a, b| is_in_name(a) == is_in_name(b)) {
                // A dot at either end belongs to the sentence, or to a wildcard.
                let start = word.iter().take_while(|byte| **byte == b'.').count();
                let end = word.len()
                    - word[start..].iter().rev().take_while(|byte| **byte == b'.').count();
                out.extend_from_slice(&word[..start]);
                changed |= one(&word[start..end], out);
                out.extend_from_slice(&word[end..]);
            }
            changed
        }
        _ => one(data, out),
    }
}
