//! The redirects that we remember: RFC 6733 sections 6.13 and 6.14.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::choice::Search;
use super::envelope::Envelope;
use super::pool::Pool;
use super::redirect_agent::Usage;
use super::redirects::MAX_REDIRECTS;
use super::routes::Routes;
use crate::diameter::{Avps, avp};
use crate::fair_map::{FairMap, Owner, SharedFairMap};
use crate::peer::PeerId;

const MAX_CACHE_TIME: Duration = Duration::from_secs(86_400);
const MAX_CACHED: usize = 131_072;
const MAX_MOVES: usize = 131_072;
const MAX_KEY: usize = 512;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Section 6.13.
const PRECEDENCE: [Usage; 6] = [
    Usage::AllSession,
    Usage::AllUser,
    Usage::RealmAndApplication,
    Usage::AllRealm,
    Usage::AllApplication,
    Usage::AllHost,
];

/// Where a redirect points: at any one of these.
pub(super) enum Elsewhere {
    Hosts(Vec<String>),
    Realms(Vec<String>),
}

/// With the time until which it holds.
type Remembered = (Arc<Elsewhere>, Instant);

/// The peer that has redirected, the sender if the entry is only for one, and the scope.
pub(super) type Key = (PeerId, Option<Owner>, Vec<u8>);

/// A sender picks its Session-Ids and User-Names, so a redirect for one covers only that sender.
fn key(from: PeerId, sender: Owner, usage: Usage, envelope: &Envelope<'_>) -> Option<Key> {
    let is_of_sender = matches!(usage, Usage::AllSession | Usage::AllUser);
    Some((from, is_of_sender.then_some(sender), scope(usage, envelope)?))
}

/// What a peer has said applies only to requests that we would have sent to that peer. Otherwise
/// one ALL_APPLICATION from any server would draw every realm's traffic to it.
#[derive(Default)]
pub(super) struct RedirectCache {
    entries: SharedFairMap<Key, Remembered>,
    /// The peers that have entries, or had some at the last sweep.
    redirectors: HashSet<PeerId>,
    /// The realm to which a 3011 has led each sender's sessions, whatever its usage.
    moves: FairMap<Vec<u8>, Box<str>>,
    sweep_at: Option<Instant>,
}

/// What requests must share for a redirect with this usage to cover them.
fn scope(usage: Usage, envelope: &Envelope<'_>) -> Option<Vec<u8>> {
    let (application, realm) =
        (envelope.header.application.to_be_bytes(), envelope.realm.map(<[u8]>::to_ascii_lowercase));
    let scope = match usage {
        Usage::DontCache => return None,
        Usage::AllSession => [&realm?[..], b" ", envelope.session()?].concat(),
        Usage::AllUser => [&realm?[..], b" ", envelope.user()?].concat(),
        Usage::RealmAndApplication => [&application[..], &realm?].concat(),
        Usage::AllRealm => realm?,
        Usage::AllApplication => application.into(),
        Usage::AllHost => Vec::new(),
    };
    (scope.len() <= MAX_KEY).then(|| [&[usage as u8][..], &scope].concat())
}

/// With `realm` in place of its own.
fn session_key(request: &[u8], realm: Option<&str>) -> Option<Vec<u8>> {
    let mut envelope = Envelope::of(request, usize::MAX).ok()?;
    envelope.realm = realm.map(str::as_bytes).or(envelope.realm);
    scope(Usage::AllSession, &envelope)
}

/// With which usage, and for how long, `answer` may be remembered. Unless it `spans_realms`, it
/// holds only for the request's realm.
pub(super) fn terms(answer: Avps<'_>, spans_realms: bool) -> Option<(Usage, Duration)> {
    let usage = PRECEDENCE
        .into_iter()
        .find(|usage| answer.get(avp::REDIRECT_HOST_USAGE) == Some(*usage as i32))?;
    let usage = match usage {
        Usage::AllApplication if !spans_realms => Usage::RealmAndApplication,
        Usage::AllHost if !spans_realms => Usage::AllRealm,
        usage => usage,
    };
    let seconds = answer.get(avp::REDIRECT_MAX_CACHE_TIME).filter(|seconds| *seconds > 0)?;
    Some((usage, Duration::from_secs(seconds.into()).min(MAX_CACHE_TIME)))
}

impl RedirectCache {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.moves.is_empty()
    }

    /// `request` still has the old realm.
    pub fn note_move(&mut self, sender: Owner, request: &[u8], realm: &str) {
        if let Some(session) = session_key(request, None) {
            self.moves.insert_within(MAX_MOVES, sender, session, realm.into());
        }
    }

    /// The realms to which the request's session has been redirected, in order.
    pub fn moves_of(&self, sender: Owner, request: &[u8]) -> Vec<&str> {
        let after = |realm| Some(&**self.moves.get(sender, &session_key(request, realm)?)?);
        std::iter::successors(after(None), |known| after(Some(known)))
            .take(MAX_REDIRECTS.into())
            .collect()
    }

    pub fn has_moves(&self) -> bool {
        !self.moves.is_empty()
    }

    pub fn has_entries_of(&self, redirector: PeerId) -> bool {
        self.redirectors.contains(&redirector)
    }

    /// Those of a request's peers from which anything is remembered.
    #[cold]
    pub fn among(&self, search: &Search<'_>, routes: &mut Routes) -> Vec<PeerId> {
        let known = |search: &Search<'_>, pool: &mut Pool| {
            let members = pool.members(search.peers).iter().map(|member| member.peer);
            members.filter(|peer| self.has_entries_of(*peer)).collect()
        };
        search.with_pool(routes, known).unwrap_or_default()
    }

    /// `request` is as `from` was sent it. The entry counts against its sender and `from` together,
    /// so that neither can push out what the other has with a third.
    pub fn remember(
        &mut self,
        from: PeerId,
        sender: Owner,
        usage: Usage,
        request: &[u8],
        remembered: Remembered,
    ) {
        let envelope = Envelope::of(request, usize::MAX).ok();
        if let Some(key) = envelope.and_then(|envelope| key(from, sender, usage, &envelope)) {
            self.entries.insert_within(MAX_CACHED, Owner::named((sender, from)), key, remembered);
            self.redirectors.insert(from);
        }
    }

    pub fn recall(
        &self,
        from: PeerId,
        sender: Owner,
        request: &[u8],
        now: Instant,
    ) -> Option<(Key, Arc<Elsewhere>)> {
        let envelope = Envelope::of(request, usize::MAX).ok()?;
        let mut keys =
            PRECEDENCE.into_iter().filter_map(|usage| key(from, sender, usage, &envelope));
        keys.find_map(|key| {
            let (elsewhere, _) = self.entries.get(&key).filter(|(_, until)| now < *until)?;
            Some((key, elsewhere.clone()))
        })
    }

    pub fn forget(&mut self, key: &Key) {
        self.entries.remove(key);
    }

    pub fn sweep(&mut self, now: Instant) {
        if self.sweep_at.is_none_or(|at| at <= now) {
            self.sweep_at = Some(now + SWEEP_INTERVAL);
            self.entries.retain(|(_, until)| now < *until);
            self.redirectors = self.entries.iter().map(|((from, ..), _)| *from).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::rig::aar;

    #[test]
    fn one_senders_redirects_push_out_only_its_own() {
        let (mut cache, now) = (RedirectCache::default(), Instant::now());
        let (from, [quiet, flooder]) = (PeerId::default(), [1, 2].map(Owner::named));
        let remembered = (Arc::new(Elsewhere::Hosts(Vec::new())), now + MAX_CACHE_TIME);
        let mut request = aar(&[]).as_bytes().to_vec();
        let first = request.clone();
        cache.remember(from, quiet, Usage::AllSession, &first, remembered.clone());
        cache.note_move(quiet, &first, "new.example");
        request.truncate(crate::diameter::HEADER_LEN);
        crate::diameter::edit::add(&mut request, &[avp::DESTINATION_REALM.into()], b"home.example");
        for number in 0..MAX_CACHED.max(MAX_MOVES) {
            let mut request = request.clone();
            crate::diameter::edit::add(
                &mut request,
                &[avp::SESSION_ID.into()],
                &number.to_be_bytes(),
            );
            cache.remember(from, flooder, Usage::AllSession, &request, remembered.clone());
            cache.note_move(flooder, &request, "new.example");
        }
        assert_eq!((cache.entries.len(), cache.moves.len()), (MAX_CACHED, MAX_MOVES));
        assert!(cache.recall(from, quiet, &first, now).is_some());
        assert_eq!(cache.moves_of(quiet, &first), ["new.example"]);
    }
}
