//! Topology hiding. Aliases are turned back into names as a message comes in, and a member's
//! names into aliases as it goes out to anyone else, so all between works on real names.
//!
//! An alias is the name under AES-GCM-SIV with a fixed nonce, in base 32, within the member's
//! realm. It is the same wherever the key is the same. Running sessions depend on this format.

mod translate;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use data_encoding::BASE32_DNSSEC;
use foldhash::HashMap;

use super::MemberSettings;
use crate::diameter::name::{MAX_NAME_LEN, Name, PatternMap};
use crate::peer::MemberId;
use translate::{Rename, Renamed, translate};

const KEY_LABEL: &[u8] = b"caliper topology hiding 1";
/// Names are padded to this, so that an alias says little of its name's length.
const BLOCK: usize = 16;
/// One block and the tag, in base 32.
const MIN_ALIAS_LEN: usize = (2 * BLOCK * 8).div_ceil(5);
const MAX_LABEL: usize = 63;
const MAX_REMEMBERED: usize = 65_536;

/// One member's key.
struct Cloak {
    key: LessSafeKey,
    /// A dot and the realm in which its aliases lie.
    suffix: String,
}

/// What a name turns into, and whose it is.
type Counterpart = Option<(MemberId, Box<[u8]>)>;

/// Spares the cipher for names that have been seen before.
#[derive(Default)]
struct Memory {
    entries: Vec<(Box<[u8]>, Counterpart)>,
    places: HashMap<Box<[u8]>, usize>,
    last: usize,
}

#[derive(Default)]
pub(crate) struct Hiding {
    cloaks: HashMap<MemberId, Cloak>,
    owners: PatternMap<Option<MemberId>>,
    /// Realms, and our own name, which are public whatever they lie within.
    public: PatternMap<bool>,
    aliases: Memory,
    names: Memory,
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

    pub fn hides(&self, member: Option<MemberId>) -> bool {
        member.is_some_and(|member| self.cloaks.contains_key(&member))
    }

    fn owner_of(&self, host: &[u8]) -> Option<MemberId> {
        self.owners.find(host, |owner| *owner)
    }

    pub fn covers(&self, host: &[u8]) -> bool {
        self.hides(self.owner_of(host))
    }

    /// As [`hide`](Self::hide) for the peer `reader`, but only the names that `later` does not hide.
    pub fn hide_beyond(
        &mut self,
        later: &Self,
        message: &[u8],
        reader: &str,
        out: &mut Vec<u8>,
    ) -> bool {
        let reader = self.owner_of(reader.as_bytes());
        translate(message, out, &mut Beyond(Hide(self, reader), later))
    }

    /// Writes `message` to `out` as a peer of member `reader` may see it. Returns false, with
    /// nothing of use in `out`, if that is as it stands.
    pub fn hide(&mut self, message: &[u8], reader: Option<MemberId>, out: &mut Vec<u8>) -> bool {
        translate(message, out, &mut Hide(self, reader))
    }

    /// The same, with real names for the aliases.
    pub fn reveal(&mut self, message: &[u8], out: &mut Vec<u8>) -> bool {
        translate(message, out, &mut Reveal(self))
    }
}

impl Memory {
    /// A message mostly has one name several times, so the last is tried first.
    #[inline]
    fn recall(&mut self, name: &[u8], make: impl FnOnce() -> Counterpart) -> &Counterpart {
        if self.entries.get(self.last).is_none_or(|(last, _)| **last != *name) {
            self.last = self.places.get(name).copied().unwrap_or_else(|| self.learn(name, make()));
        }
        &self.entries[self.last].1
    }

    #[cold]
    fn learn(&mut self, name: &[u8], counterpart: Counterpart) -> usize {
        if self.entries.len() >= MAX_REMEMBERED {
            *self = Self::default();
        }
        self.places.insert(name.into(), self.entries.len());
        self.entries.push((name.into(), counterpart));
        self.entries.len() - 1
    }
}

struct Hide<'a>(&'a mut Hiding, Option<MemberId>);

impl Rename for Hide<'_> {
    #[inline]
    fn rename(&mut self, name: &[u8]) -> Renamed<'_> {
        let Self(Hiding { cloaks, owners, public, aliases, .. }, reader) = self;
        let make = || {
            let owner = owners
                .find(name, |owner| *owner)
                .filter(|_| public.find(name, |_| Some(())).is_none())?;
            Some((owner, cloaks.get(&owner)?.seal(name).into()))
        };
        match (name.len() <= MAX_NAME_LEN).then(|| aliases.recall(name, make)) {
            Some(Some((owner, _))) if Some(*owner) == *reader => Renamed::Kept,
            Some(Some((_, alias))) => Renamed::To(alias),
            _ => Renamed::Unknown,
        }
    }
}

struct Beyond<'a>(Hide<'a>, &'a Hiding);

impl Rename for Beyond<'_> {
    fn rename(&mut self, name: &[u8]) -> Renamed<'_> {
        if self.1.covers(name) { Renamed::Kept } else { self.0.rename(name) }
    }
}

struct Reveal<'a>(&'a mut Hiding);

impl Rename for Reveal<'_> {
    const MIN_LENGTH: usize = MIN_ALIAS_LEN;
    /// Proxy-Info within Failed-AVP. A name revealed here can come back a level deeper, in an error.
    const MAX_DEPTH: usize = 2;
    #[inline]
    fn rename(&mut self, alias: &[u8]) -> Renamed<'_> {
        let Self(Hiding { cloaks, owners, names, .. }) = self;
        let make = || {
            let owner = owners.find(alias, |owner| *owner)?;
            Some((owner, cloaks.get(&owner)?.open(alias)?.into()))
        };
        let known = (MIN_ALIAS_LEN..=MAX_NAME_LEN)
            .contains(&alias.len())
            .then(|| names.recall(alias, make));
        known.and_then(Option::as_ref).map_or(Renamed::Unknown, |(_, name)| Renamed::To(name))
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
