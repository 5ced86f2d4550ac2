//! The sessions that a gateway has seen. Diameter names one by its Session-Id, and RADIUS by a
//! handful of attributes, so Disconnect and CoA need this table in either direction.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashlink::LruCache;
use smallvec::SmallVec;

use crate::radius::attribute::*;
use crate::radius::{Packet, type_length_values};

/// RFC 5176 section 3.
pub(super) const IDENTIFYING: [u8; 14] = [
    USER_NAME,
    NAS_IP_ADDRESS,
    NAS_IPV6_ADDRESS,
    NAS_IDENTIFIER,
    NAS_PORT,
    NAS_PORT_ID,
    FRAMED_IP_ADDRESS,
    FRAMED_INTERFACE_ID,
    FRAMED_IPV6_PREFIX,
    CALLED_STATION_ID,
    CALLING_STATION_ID,
    ACCT_SESSION_ID,
    ACCT_MULTI_SESSION_ID,
    CHARGEABLE_USER_IDENTITY,
];
const INDEXED: [u8; 3] = [ACCT_SESSION_ID, FRAMED_IP_ADDRESS, USER_NAME];
/// Only so many of the latest sessions can be found by one value.
const MAX_NAMESAKES: usize = 16;

/// A session's identifying attributes, each at most once.
#[derive(Clone, Default)]
pub(super) struct Marks(SmallVec<[u8; 64]>);

impl Marks {
    pub fn of(packet: Packet<'_>) -> Self {
        Self::from_attributes(packet.attributes())
    }

    pub fn from_attributes<'a>(attributes: impl Iterator<Item = (u8, &'a [u8])>) -> Self {
        let mut marks = Self::default();
        for (kind, value) in
            attributes.filter(|(kind, value)| IDENTIFYING.contains(kind) && !value.is_empty())
        {
            if marks.get(kind).is_none() {
                marks.0.extend_from_slice(&[kind, value.len() as u8 + 2]);
                marks.0.extend_from_slice(value);
            }
        }
        marks
    }

    pub fn iter(&self) -> impl Iterator<Item = (u8, &[u8])> {
        type_length_values(&self.0)
    }

    pub fn get(&self, wanted: u8) -> Option<&[u8]> {
        self.iter().find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
    }

    /// Whether none of these attributes has one value here and another there.
    pub fn agree_on(&self, other: &Self, kinds: &[u8]) -> bool {
        let mut given = other.iter().filter(|(kind, _)| kinds.contains(kind));
        given.all(|(kind, theirs)| self.get(kind).is_none_or(|ours| ours == theirs))
    }

    pub fn can_be_looked_up(&self) -> bool {
        INDEXED.iter().any(|kind| self.get(*kind).is_some())
    }
}

pub(super) struct Session<T> {
    pub marks: Marks,
    pub detail: T,
}

/// When it is full, the session longest unheard of goes.
pub(super) struct Sessions<T> {
    by_id: LruCache<Arc<str>, Session<T>>,
    /// By the hash of an attribute, latest last. What it gives is checked, so it may be stale.
    index: LruCache<u64, SmallVec<[Arc<str>; 1]>>,
    hasher: foldhash::fast::RandomState,
}

impl<T> Sessions<T> {
    pub fn new(capacity: usize) -> Self {
        let mut sessions =
            Self { by_id: LruCache::new(0), index: LruCache::new(0), hasher: Default::default() };
        sessions.set_capacity(capacity);
        sessions
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        self.by_id.set_capacity(capacity);
        self.index.set_capacity(capacity * INDEXED.len());
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: &str) -> Option<&Session<T>> {
        self.by_id.peek(id)
    }

    pub fn detail_mut(&mut self, id: &str) -> Option<&mut T> {
        self.by_id.peek_mut(id).map(|session| &mut session.detail)
    }

    /// Adds a session, or gives a known one these marks in place of its own. `detail` is shown
    /// what it had.
    pub fn note(&mut self, id: &Arc<str>, mut marks: Marks, detail: impl FnOnce(Option<T>) -> T) {
        let earlier = self.by_id.remove(id);
        if let Some(earlier) = &earlier {
            marks = Marks::from_attributes(marks.iter().chain(earlier.marks.iter()));
        }
        for attribute in marks.iter().filter(|(kind, _)| INDEXED.contains(kind)) {
            let key = self.hasher.hash_one(attribute);
            match self.index.get_mut(&key) {
                Some(ids) if earlier.is_some() && ids.contains(id) => {}
                Some(ids) => {
                    ids.drain(..(ids.len() + 1).saturating_sub(MAX_NAMESAKES));
                    ids.push(id.clone());
                }
                None => _ = self.index.insert(key, [id.clone()].into()),
            }
        }
        let detail = detail(earlier.map(|earlier| earlier.detail));
        self.by_id.insert(id.clone(), Session { marks, detail });
    }

    pub fn remove(&mut self, id: &str) -> Option<Session<T>> {
        let session = self.by_id.remove(id)?;
        for attribute in session.marks.iter().filter(|(kind, _)| INDEXED.contains(kind)) {
            let key = self.hasher.hash_one(attribute);
            let ids = self.index.peek_mut(&key);
            if ids.is_some_and(|ids| (ids.retain(|other| **other != *id), ids.is_empty()).1) {
                self.index.remove(&key);
            }
        }
        Some(session)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Session<T>)> {
        self.by_id.iter()
    }

    /// Those that `fits` passes, latest first, among those that share with `marks` the most
    /// telling attribute that finds any.
    pub fn find(&self, marks: &Marks, fits: impl Fn(&Session<T>) -> bool) -> Vec<Arc<str>> {
        let sharing = |kind: u8| {
            let value = marks.get(kind)?;
            let ids = self.index.peek(&self.hasher.hash_one((kind, value)))?.iter().rev();
            let is_found =
                |session: &Session<T>| session.marks.get(kind) == Some(value) && fits(session);
            let found: Vec<_> =
                ids.filter(|id| self.get(id).is_some_and(is_found)).cloned().collect();
            (!found.is_empty()).then_some(found)
        };
        INDEXED.into_iter().find_map(sharing).unwrap_or_default()
    }
}
