//! The redirects that we remember: RFC 6733 sections 6.13 and 6.14.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hashlink::LinkedHashMap;

use super::choice::Search;
use super::envelope::Envelope;
use super::pool::Pool;
use super::redirect_agent::Usage;
use super::redirects::MAX_REDIRECTS;
use super::routes::Routes;
use crate::diameter::{Avps, avp};
use crate::peer::PeerId;

const MAX_CACHE_TIME: Duration = Duration::from_secs(86_400);
/// For each peer that redirects, and for all of them.
const MAX_CACHED: (usize, usize) = (16_384, 131_072);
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

/// What a peer has said applies only to requests that we would have sent to that peer. Otherwise
/// one ALL_APPLICATION from any server would draw every realm's traffic to it.
#[derive(Default)]
pub(super) struct RedirectCache {
    by_redirector: HashMap<PeerId, HashMap<Vec<u8>, Remembered>>,
    /// The realm to which a 3011 has led each session, whatever its usage. Oldest first.
    moves: LinkedHashMap<Vec<u8>, Box<str>>,
    sweep_at: Option<Instant>,
}

/// What requests must share for a redirect with this usage to cover them.
fn key(usage: Usage, envelope: &Envelope<'_>) -> Option<Vec<u8>> {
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
    key(Usage::AllSession, &envelope)
}

/// Under which key, and for how long, `answer` may be remembered. Unless it `spans_realms`, it
/// holds only for the request's realm.
pub(super) fn terms(
    request: &[u8],
    answer: Avps<'_>,
    spans_realms: bool,
) -> Option<(Vec<u8>, Duration)> {
    let usage = PRECEDENCE
        .into_iter()
        .find(|usage| answer.get(avp::REDIRECT_HOST_USAGE) == Some(*usage as i32))?;
    let usage = match usage {
        Usage::AllApplication if !spans_realms => Usage::RealmAndApplication,
        Usage::AllHost if !spans_realms => Usage::AllRealm,
        usage => usage,
    };
    let seconds = answer.get(avp::REDIRECT_MAX_CACHE_TIME).filter(|seconds| *seconds > 0)?;
    Some((
        key(usage, &Envelope::of(request, usize::MAX).ok()?)?,
        Duration::from_secs(seconds.into()).min(MAX_CACHE_TIME),
    ))
}

impl RedirectCache {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_redirector.is_empty() && self.moves.is_empty()
    }

    /// `request` still has the old realm.
    pub fn note_move(&mut self, request: &[u8], realm: &str) {
        if let Some(session) = session_key(request, None) {
            self.moves.insert(session, realm.into());
        }
        if self.moves.len() > MAX_MOVES {
            self.moves.pop_front();
        }
    }

    pub fn has_moved(&self, request: &[u8], realm: &str) -> bool {
        let after = |realm| self.moves.get(&session_key(request, realm)?);
        std::iter::successors(after(None), |known| after(Some(known)))
            .take(MAX_REDIRECTS.into())
            .any(|known| known.eq_ignore_ascii_case(realm))
    }

    /// Those of a request's peers from which anything is remembered.
    #[cold]
    pub fn among(&self, search: &Search<'_>, routes: &mut Routes) -> Vec<PeerId> {
        let known = |search: &Search<'_>, pool: &mut Pool| {
            let members = pool.members(search.peers).iter().map(|member| member.peer);
            members.filter(|peer| self.by_redirector.contains_key(peer)).collect()
        };
        search.with_pool(routes, known).unwrap_or_default()
    }

    /// When there is no room, a redirect is followed and not remembered.
    pub fn remember(
        &mut self,
        from: PeerId,
        key: Vec<u8>,
        elsewhere: Arc<Elsewhere>,
        until: Instant,
    ) {
        let total: usize = self.by_redirector.values().map(HashMap::len).sum();
        if total < MAX_CACHED.1
            && self.by_redirector.get(&from).is_none_or(|known| known.len() < MAX_CACHED.0)
        {
            self.by_redirector.entry(from).or_default().insert(key, (elsewhere, until));
        }
    }

    pub fn recall(
        &self,
        from: PeerId,
        request: &[u8],
        now: Instant,
    ) -> Option<(Vec<u8>, Arc<Elsewhere>)> {
        let (known, envelope) =
            (self.by_redirector.get(&from)?, Envelope::of(request, usize::MAX).ok()?);
        PRECEDENCE.into_iter().filter_map(|usage| key(usage, &envelope)).find_map(|key| {
            let (elsewhere, _) = known.get(&key).filter(|(_, until)| now < *until)?;
            Some((key, elsewhere.clone()))
        })
    }

    pub fn forget(&mut self, from: PeerId, key: &[u8]) {
        if let Some(known) = self.by_redirector.get_mut(&from) {
            known.remove(key);
        }
    }

    pub fn sweep(&mut self, now: Instant) {
        if self.sweep_at.is_none_or(|at| at <= now) {
            self.sweep_at = Some(now + SWEEP_INTERVAL);
            self.by_redirector.retain(|_, known| {
                (known.retain(|_, (_, until)| now < *until), !known.is_empty()).1
            });
        }
    }
}
