//! Following a peer's redirects: RFC 6733 section 6.1.8, and RFC 7075 section 3.2.2.

use std::sync::Arc;

use super::choice::{Hop, Search};
use super::envelope::{Envelope, same_name};
use super::failover::{Setback, search_again};
use super::pending::Transaction;
use super::redirect_cache::{self, Elsewhere};
use super::router::Router;

use crate::diameter::{Avps, Header, avp, edit, result, uri};
use crate::dictionary::Refusal;
use crate::peer::PeerId;
use crate::policy::Breach;
use crate::policy::overload::Scope;

/// Of one request.
pub(super) const MAX_REDIRECTS: u8 = 4;
const MAX_ALTERNATIVES: usize = 8;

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
        // What a server behind an agent says is not the agent's word on other realms.
        let is_its_own = self
            .peers
            .all
            .get(from)
            .zip(answer.get(avp::ORIGIN_HOST))
            .is_some_and(|(peer, origin)| origin.eq_ignore_ascii_case(&peer.identity));
        let spans_realms = is_its_own && code == result::REDIRECT_INDICATION;
        let terms = redirect_cache::terms(&transaction.request, answer, spans_realms);

        let Some(hop) = self.steer(from, &mut transaction, &elsewhere) else {
            let refusal = match self.bar_to(&transaction, &elsewhere) {
                Some(refusal) => refusal,
                None if self.goes_in_circles(from, &transaction, &elsewhere) => {
                    Refusal::new(result::LOOP_DETECTED, "its redirects lead in a circle")
                }
                None => {
                    self.look_up(&transaction, &elsewhere);
                    return Some(transaction);
                }
            };
            self.fail(transaction, &refusal);
            return None;
        };
        if let Some((key, time)) = terms {
            self.redirects.remember(from, key, elsewhere, self.peers.now + time);
        }
        self.totals.redirects_followed += 1;
        if let Some(transaction) = self.unless_shed(hop, transaction) {
            self.resend(hop, transaction, Setback::Redirected);
        }
        None
    }

    /// So that the next request for a realm that has moved to one in the DNS can follow it.
    fn look_up(&mut self, transaction: &Transaction, elsewhere: &Elsewhere) {
        let Elsewhere::Realms(realms) = elsewhere else { return };
        let application = Header::of(&transaction.request).application;
        let is_unknown = |realm: &&[u8]| {
            self.routes.discovers(realm, application)
                && self.routes.discovered.get(realm, application).is_none()
        };
        if let Some(realm) = realms.iter().map(String::as_bytes).find(is_unknown) {
            // With too many lookups under way, a later redirect starts it.
            let _ = self.routes.discovered.begin(realm, application, self.peers.now);
        }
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
        if transaction.course.pinned {
            self.follow_move(hop.peer, &mut transaction.request);
        }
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

    /// A session's later request names the server that its first was redirected to, and may still
    /// have the old realm.
    fn follow_move(&mut self, server: PeerId, request: &mut Vec<u8>) {
        let (server, avps) = (&self.peers.all[server], Avps::of_message(request));
        if avps
            .get(avp::DESTINATION_HOST)
            .is_some_and(|host| host.eq_ignore_ascii_case(&server.identity))
            && self.redirects.has_moved(request, &server.remote.realm)
        {
            self.redirects.note_move(request, &server.remote.realm);
            edit::set(request, &[avp::DESTINATION_REALM.into()], server.remote.realm.as_bytes());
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
        if hop.is_none() {
            self.redirects.forget(from, &key);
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
            Some(_) => {
                transaction.redirects += 1;
                let realms = [&before.0, &transaction.request]
                    .map(|request| Avps::of_message(request).get(avp::DESTINATION_REALM));
                if let [Some(old), Some(new)] = realms
                    && old != new
                {
                    self.redirects.note_move(&before.0, new);
                }
            }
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
        search_again(
            &self.peers,
            &self.pending,
            (&self.consortium, self.key_paths.as_ref()),
            transaction,
            |search| search.choose_redirected(),
        )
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
        search_again(
            &self.peers,
            &self.pending,
            (&self.consortium, self.key_paths.as_ref()),
            transaction,
            |search| search.choose(&mut self.routes),
        )
    }
}

impl Search<'_> {
    /// Among the hosts that a redirect has named, in its order.
    pub fn choose_redirected(&self) -> Option<Hop> {
        self.course.redirected_to.iter().find_map(|peer| self.consider(*peer).ok())
    }
}
