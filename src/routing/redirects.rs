//! Following a peer's redirects, and remembering them: RFC 6733 sections 6.1.8 and 6.13, and
//! RFC 7075 section 3.2.2.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::choice::{Hop, Search};
use super::envelope::{Envelope, same_name};
use super::failover::{Setback, search_again};
use super::pending::Transaction;
use super::pool::Pool;
use super::redirect_agent::Usage;
use super::router::Router;
use super::routes::Routes;
use crate::diameter::{Avps, Header, avp, edit, result, uri};
use crate::dictionary::Refusal;
use crate::peer::PeerId;
use crate::policy::Breach;
use crate::policy::overload::Scope;

/// Of one request.
const MAX_REDIRECTS: u8 = 4;
const MAX_ALTERNATIVES: usize = 8;
const MAX_CACHE_TIME: Duration = Duration::from_secs(86_400);
/// For each peer that redirects, and for all of them.
const MAX_CACHED: (usize, usize) = (16_384, 131_072);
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
enum Elsewhere {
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
    sweep_at: Option<Instant>,
}

/// What requests must share for a redirect with this usage to cover them.
fn key(usage: Usage, envelope: &Envelope<'_>) -> Option<Vec<u8>> {
    let (application, realm) =
        (envelope.header.application.to_be_bytes(), envelope.realm.map(<[u8]>::to_ascii_lowercase));
    let scope = match usage {
        Usage::DontCache => return None,
        Usage::AllSession => envelope.session()?.to_vec(),
        Usage::AllUser => envelope.user()?.to_vec(),
        Usage::RealmAndApplication => [&application[..], &realm?].concat(),
        Usage::AllRealm => realm?,
        Usage::AllApplication => application.into(),
        Usage::AllHost => Vec::new(),
    };
    (scope.len() <= MAX_KEY).then(|| [&[usage as u8][..], &scope].concat())
}

impl RedirectCache {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_redirector.is_empty()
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
    fn remember(&mut self, from: PeerId, key: Vec<u8>, elsewhere: Arc<Elsewhere>, until: Instant) {
        let total: usize = self.by_redirector.values().map(HashMap::len).sum();
        if total < MAX_CACHED.1
            && self.by_redirector.get(&from).is_none_or(|known| known.len() < MAX_CACHED.0)
        {
            self.by_redirector.entry(from).or_default().insert(key, (elsewhere, until));
        }
    }

    fn recall(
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

    pub fn sweep(&mut self, now: Instant) {
        if self.sweep_at.is_none_or(|at| at <= now) {
            self.sweep_at = Some(now + SWEEP_INTERVAL);
            self.by_redirector.retain(|_, known| {
                (known.retain(|_, (_, until)| now < *until), !known.is_empty()).1
            });
        }
    }
}

impl Router {
    /// Takes a 3006 or 3011. Gives the transaction back if the answer is to be passed on instead.
    #[cold]
    pub(super) fn follow_redirect(
        &mut self,
        from: PeerId,
        mut transaction: Box<Transaction>,
        code: u32,
        answer: Avps<'_>,
    ) -> Option<Box<Transaction>> {
        let elsewhere = Arc::new(match code {
            result::REDIRECT_INDICATION => Elsewhere::Hosts(
                answer
                    .get_all(avp::REDIRECT_HOST)
                    .filter_map(uri::host)
                    .take(MAX_ALTERNATIVES)
                    .collect(),
            ),
            _ => Elsewhere::Realms(
                answer
                    .get_all(avp::REDIRECT_REALM)
                    .take(MAX_ALTERNATIVES)
                    .map(str::to_owned)
                    .collect(),
            ),
        });
        let usage = PRECEDENCE
            .into_iter()
            .find(|usage| answer.get(avp::REDIRECT_HOST_USAGE) == Some(*usage as i32));
        let key = usage
            .and_then(|usage| key(usage, &Envelope::of(&transaction.request, usize::MAX).ok()?));

        let Some(hop) = self.steer(from, &mut transaction, &elsewhere) else {
            let refusal = match self.bar_to(&transaction, &elsewhere) {
                Some(refusal) => refusal,
                None if self.goes_in_circles(from, &transaction, &elsewhere) => {
                    Refusal::new(result::LOOP_DETECTED, "its redirects lead in a circle")
                }
                None => return Some(transaction),
            };
            self.fail(transaction, &refusal);
            return None;
        };
        if let Some((key, seconds @ 1..)) = key.zip(answer.get(avp::REDIRECT_MAX_CACHE_TIME)) {
            self.redirects.remember(
                from,
                key,
                elsewhere,
                self.peers.now + Duration::from_secs(seconds.into()).min(MAX_CACHE_TIME),
            );
        }
        self.totals.redirects_followed += 1;
        if let Some(transaction) = self.unless_shed(hop, transaction) {
            self.resend(hop, transaction, Setback::Redirected);
        }
        None
    }

    /// The refusal, if a redirect leads only to members that the sender has no agreement with.
    fn bar_to(&self, transaction: &Transaction, elsewhere: &Elsewhere) -> Option<Refusal> {
        let (consortium, from) = (&self.consortium, transaction.course.source);
        let application = Header::of(&transaction.request).application;
        let owners: Vec<_> = match elsewhere {
            Elsewhere::Hosts(hosts) => {
                hosts.iter().map(|host| consortium.owner_of_host(host.as_bytes())).collect()
            }
            Elsewhere::Realms(realms) => {
                realms.iter().map(|realm| consortium.owner_of_realm(realm.as_bytes())).collect()
            }
        };
        let first = *owners.first()?;
        owners.iter().all(|to| to.is_some() && !consortium.agree(from, *to, application)).then(
            || {
                let reason = consortium.disagreement(from, first, application);
                Breach::Agreement.refusal(format_args!("it was redirected, but {reason}"))
            },
        )
    }

    fn goes_in_circles(
        &self,
        from: PeerId,
        transaction: &Transaction,
        elsewhere: &Elsewhere,
    ) -> bool {
        let has_redirected = |host: &String| {
            self.peers
                .find(host.as_bytes())
                .is_some_and(|peer| peer == from || transaction.tried.contains(&peer))
        };
        transaction.redirects >= MAX_REDIRECTS
            || matches!(elsewhere, Elsewhere::Hosts(hosts) if !hosts.is_empty() && hosts.iter().all(has_redirected))
    }

    /// Sends a new request to `hop`, or to where that peer has sent its like before.
    #[cold]
    pub(super) fn forward_by_cache(&mut self, mut hop: Hop, mut transaction: Box<Transaction>) {
        while let Some(next) = self.steer_by_cache(hop.peer, &mut transaction) {
            hop = next;
        }
        if let Some(transaction) = if transaction.redirects == 0 {
            Some(transaction)
        } else {
            self.unless_shed(hop, transaction)
        } {
            self.forward(hop, transaction);
        }
    }

    /// The overload reports were held against the peer that redirects, not against this one.
    fn unless_shed(&mut self, hop: Hop, transaction: Box<Transaction>) -> Option<Box<Transaction>> {
        let Ok(envelope) = Envelope::of(&transaction.request, usize::MAX) else {
            return Some(transaction);
        };
        match self.overload.throttle(
            Scope::Host,
            self.peers.all[hop.peer].identity.as_bytes(),
            &envelope,
            self.peers.now,
        ) {
            Ok(()) => Some(transaction),
            Err(refusal) => {
                self.fail(transaction, &refusal);
                None
            }
        }
    }

    /// For a request whose redirect agents are all away.
    #[cold]
    pub(super) fn rescue_by_cache(
        &mut self,
        redirectors: &[PeerId],
        mut transaction: Box<Transaction>,
        refusal: &Refusal,
    ) {
        match redirectors.iter().find_map(|from| self.steer_by_cache(*from, &mut transaction)) {
            Some(hop) => self.forward_by_cache(hop, transaction),
            None => self.fail(transaction, refusal),
        }
    }

    fn steer_by_cache(&mut self, from: PeerId, transaction: &mut Transaction) -> Option<Hop> {
        let (key, elsewhere) = self.redirects.recall(from, &transaction.request, self.peers.now)?;
        transaction.peer = PeerId::default();
        let hop = self.steer(from, transaction, &elsewhere);
        // Section 6.14: an entry goes with its host.
        if let (None, Some(known)) = (hop, self.redirects.by_redirector.get_mut(&from)) {
            known.remove(&key);
        }
        hop
    }

    /// Points the transaction elsewhere, if a peer there may take it. Otherwise leaves it as it is.
    fn steer(
        &mut self,
        from: PeerId,
        transaction: &mut Transaction,
        elsewhere: &Elsewhere,
    ) -> Option<Hop> {
        if transaction.redirects >= MAX_REDIRECTS {
            return None;
        }
        let before = (
            transaction.request.clone(),
            transaction.course.clone(),
            transaction.tried.clone(),
            transaction.peer,
        );
        let hop = match elsewhere {
            Elsewhere::Hosts(hosts) => self.steer_to_hosts(from, transaction, hosts),
            Elsewhere::Realms(realms) => {
                realms.iter().find_map(|realm| self.steer_to_realm(transaction, realm))
            }
        };
        match hop {
            Some(_) => transaction.redirects += 1,
            None => {
                (transaction.request, transaction.course, transaction.tried, transaction.peer) =
                    before
            }
        }
        hop
    }

    fn steer_to_hosts(
        &mut self,
        from: PeerId,
        transaction: &mut Transaction,
        hosts: &[String],
    ) -> Option<Hop> {
        // The new server would send a request for the old one straight back.
        let redirector = &self.peers.all.get(from)?.identity;
        if Envelope::of(&transaction.request, usize::MAX)
            .ok()?
            .host
            .is_some_and(|host| same_name(host, redirector))
        {
            edit::remove(&mut transaction.request, &[avp::DESTINATION_HOST.into()]);
            transaction.course.pinned = false;
        }
        let envelope = Envelope::of(&transaction.request, usize::MAX).ok()?;
        let named =
            hosts.iter().filter_map(|host| self.peers.destination(host.as_bytes(), envelope.realm));
        transaction.course.redirected_to = named
            .filter(|peer| self.guard_of(*peer, &envelope, &transaction.course).is_none())
            .collect();
        search_again(&self.peers, &self.pending, &self.consortium, transaction, |search| {
            search.choose_redirected()
        })
    }

    /// The same peers may serve the new realm, so those tried are forgotten.
    fn steer_to_realm(&mut self, transaction: &mut Transaction, realm: &str) -> Option<Hop> {
        edit::remove(&mut transaction.request, &[avp::DESTINATION_HOST.into()]);
        edit::set(&mut transaction.request, &[avp::DESTINATION_REALM.into()], realm.as_bytes());
        let course = &mut transaction.course;
        (course.pinned, course.has_left_route, course.redirected_to) =
            (false, true, Box::default());
        (transaction.peer, transaction.tried) = (PeerId::default(), Vec::new());
        let envelope = Envelope::of(&transaction.request, usize::MAX).ok()?;
        if self.consortium.exists() {
            self.check_agreement(transaction.course.source, &envelope, false).ok()?;
        }
        // That route's rules have not seen the request.
        if self.next_proxy(&envelope, &transaction.course).is_some() {
            return None;
        }
        search_again(&self.peers, &self.pending, &self.consortium, transaction, |search| {
            search.choose(&mut self.routes)
        })
    }
}

impl Search<'_> {
    /// Among the hosts that a redirect has named, in its order.
    pub fn choose_redirected(&self) -> Option<Hop> {
        self.course.redirected_to.iter().find_map(|peer| self.consider(*peer).ok())
    }
}
