//! Following a peer's redirects: RFC 6733 section 6.1.8, and RFC 7075 section 3.2.2.

use std::sync::Arc;

use super::choice::{Hop, Search};
use super::envelope::{Envelope, same_name};
use super::failover::{Setback, search_again};
use super::pending::Transaction;
use super::protection::Stage;
use super::redirect_cache::{self, Elsewhere};
use super::router::Router;

use crate::diameter::{Avps, Header, avp, edit, result, uri};
use crate::dictionary::Refusal;
use crate::fair_map::Owner;
use crate::peer::PeerId;
use crate::policy::Breach;
use crate::policy::overload::Scope;

/// Of one request.
pub(super) const MAX_REDIRECTS: u8 = 4;
const MAX_ALTERNATIVES: usize = 8;

/// What becomes of a request whose redirect is acted on.
enum Steered {
    To(Hop),
    /// Its new realm needs end-to-end protection.
    ToProtector,
    /// It may not go there unprotected, and cannot be protected.
    Refused(Refusal),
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
        // What a server behind an agent says is not the agent's word on other realms.
        let is_its_own = self
            .peers
            .all
            .get(from)
            .zip(answer.get(avp::ORIGIN_HOST))
            .is_some_and(|(peer, origin)| origin.eq_ignore_ascii_case(&peer.identity));
        let spans_realms = is_its_own && code == result::REDIRECT_INDICATION;
        let terms = redirect_cache::terms(answer, spans_realms)
            .zip(self.table_key_of(&transaction))
            .map(|(terms, sender)| (terms, sender, transaction.request.clone()));

        let Some(steered) = self.steer(from, &mut transaction, &elsewhere) else {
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
        if let Some(((usage, time), sender, request)) = terms {
            let remembered = (elsewhere, self.peers.now + time);
            self.redirects.remember(from, sender, usage, &request, remembered);
        }
        self.totals.redirects_followed += u64::from(!matches!(steered, Steered::Refused(_)));
        if let Some((hop, transaction)) = self.unless_diverted(steered, transaction)
            && let Some(transaction) = self.unless_shed(hop, transaction)
        {
            self.resend(hop, transaction, Setback::Redirected);
        }
        None
    }

    /// Gives the transaction back if it is to go straight to a peer, and deals with it otherwise.
    fn unless_diverted(
        &mut self,
        steered: Steered,
        transaction: Box<Transaction>,
    ) -> Option<(Hop, Box<Transaction>)> {
        match steered {
            Steered::To(hop) => return Some((hop, transaction)),
            Steered::ToProtector => self.take_aside_redirected(transaction),
            Steered::Refused(refusal) => self.fail(transaction, &refusal),
        }
        None
    }

    fn table_key_of(&self, transaction: &Transaction) -> Option<Owner> {
        self.with_sender_of(transaction, |sender| sender.table_key())
    }

    /// So that the next request for a realm that has moved to one in the DNS can follow it.
    fn look_up(&mut self, transaction: &Transaction, elsewhere: &Elsewhere) {
        let Elsewhere::Realms(realms) = elsewhere else { return };
        let application = Header::of(&transaction.request).application;
        let is_unknown = |realm: &&[u8]| {
            self.routes.discovers(realm, application)
                && self.routes.discovered.get(realm, application).is_none()
        };
        if let Some(realm) = realms.iter().map(String::as_bytes).find(is_unknown)
            && let Some((draft, request)) = self.as_received(transaction)
        {
            let owner = self.owner_by_link(&draft, Avps::of_message(request));
            // With too many lookups under way, a later redirect starts it.
            let _ = self.routes.discovered.begin(owner, realm, application, self.peers.now);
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
        transaction.course.redirects >= MAX_REDIRECTS
            || matches!(elsewhere, Elsewhere::Hosts(hosts) if !hosts.is_empty() && hosts.iter().all(has_redirected))
    }

    /// Sends a new request to `hop`, or to where that peer has sent its like before.
    #[cold]
    pub(super) fn forward_by_cache(&mut self, mut hop: Hop, mut transaction: Box<Transaction>) {
        if transaction.course.pinned {
            self.follow_move(hop.peer, &mut transaction);
        }
        while let Some(steered) = self.steer_by_cache(hop.peer, &mut transaction) {
            let Some(next) = self.unless_diverted(steered, transaction) else { return };
            (hop, transaction) = next;
        }
        if transaction.course.redirects == 0 {
            self.forward(hop, transaction);
        } else if let Some(transaction) = self.unless_shed(hop, transaction) {
            self.forward(hop, transaction);
        }
    }

    /// A session's later request names the server that its first was redirected to, and may still
    /// have the old realm.
    fn follow_move(&mut self, server: PeerId, transaction: &mut Transaction) {
        let server = &self.peers.all[server];
        let names_server = Avps::of_message(&transaction.request)
            .get(avp::DESTINATION_HOST)
            .is_some_and(|host| host.eq_ignore_ascii_case(&server.identity));
        if !names_server || !self.redirects.has_moves() {
            return;
        }
        let Some(sender) = self.table_key_of(transaction) else { return };
        let (request, realm) = (&mut transaction.request, &server.remote.realm);
        let moves = self.redirects.moves_of(sender, request);
        if moves.iter().any(|known| known.eq_ignore_ascii_case(realm)) {
            self.redirects.note_move(sender, request, realm);
            edit::set(request, &[avp::DESTINATION_REALM.into()], realm.as_bytes());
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
        let steered =
            redirectors.iter().find_map(|from| self.steer_by_cache(*from, &mut transaction));
        let Some(steered) = steered else { return self.fail(transaction, refusal) };
        if let Some((hop, transaction)) = self.unless_diverted(steered, transaction) {
            self.forward_by_cache(hop, transaction);
        }
    }

    fn steer_by_cache(&mut self, from: PeerId, transaction: &mut Transaction) -> Option<Steered> {
        if !self.redirects.has_entries_of(from) {
            return None;
        }
        let sender = self.table_key_of(transaction)?;
        let (key, elsewhere) =
            self.redirects.recall(from, sender, &transaction.request, self.peers.now)?;
        transaction.peer = PeerId::default();
        let steered = self.steer(from, transaction, &elsewhere);
        // Section 6.14: an entry goes with its host.
        if steered.is_none() {
            self.redirects.forget(&key);
        }
        steered
    }

    /// Points the transaction elsewhere, if a peer there may take it. Otherwise leaves it as it is.
    fn steer(
        &mut self,
        from: PeerId,
        transaction: &mut Transaction,
        elsewhere: &Elsewhere,
    ) -> Option<Steered> {
        if transaction.course.redirects >= MAX_REDIRECTS {
            return None;
        }
        let before = (
            transaction.request.clone(),
            transaction.course.clone(),
            transaction.tried.clone(),
            transaction.peer,
        );
        let steered = match elsewhere {
            Elsewhere::Hosts(hosts) => self.steer_to_hosts(from, transaction, hosts),
            Elsewhere::Realms(realms) => {
                realms.iter().find_map(|realm| self.steer_to_realm(transaction, realm))
            }
        };
        match steered {
            Some(Steered::To(_) | Steered::ToProtector) => {
                transaction.course.redirects += 1;
                let realms = [&before.0, &transaction.request]
                    .map(|request| Avps::of_message(request).get(avp::DESTINATION_REALM));
                if let [Some(old), Some(new)] = realms
                    && old != new
                    // A broker's unsigned word must not take a session out of a required realm.
                    && !(transaction.stage == Stage::Sealed && transaction.is_protected())
                    && let Some(sender) = self.table_key_of(transaction)
                {
                    self.redirects.note_move(sender, &before.0, new);
                }
            }
            Some(Steered::Refused(_)) | None => {
                (transaction.request, transaction.course, transaction.tried, transaction.peer) =
                    before
            }
        }
        steered
    }

    fn steer_to_hosts(
        &mut self,
        from: PeerId,
        transaction: &mut Transaction,
        hosts: &[String],
    ) -> Option<Steered> {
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
        let (mut allowed, mut refusal) = (Vec::new(), None);
        for peer in named {
            if self.guard_of(peer, &envelope, &transaction.course).is_none() {
                match self.needs_protection(transaction, Some(peer)) {
                    Ok(_) => allowed.push(peer),
                    Err(reason) => refusal = Some(reason),
                }
            }
        }
        transaction.course.redirected_to = allowed.into();
        let hop = search_again(
            &self.peers,
            &self.pending,
            (&self.consortium, self.key_paths.as_ref()),
            transaction,
            |search| search.choose_redirected(),
        );
        hop.map(Steered::To).or(refusal.map(Steered::Refused))
    }

    /// The same peers may serve the new realm, so those tried are forgotten.
    fn steer_to_realm(&mut self, transaction: &mut Transaction, realm: &str) -> Option<Steered> {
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
        let hop = search_again(
            &self.peers,
            &self.pending,
            (&self.consortium, self.key_paths.as_ref()),
            transaction,
            |search| search.choose(&mut self.routes),
        )?;
        Some(match self.needs_protection(transaction, None) {
            Ok(false) => Steered::To(hop),
            Ok(true) => Steered::ToProtector,
            Err(refusal) => Steered::Refused(refusal),
        })
    }
}

impl Search<'_> {
    /// Among the hosts that a redirect has named, in its order.
    pub fn choose_redirected(&self) -> Option<Hop> {
        self.course.redirected_to.iter().find_map(|peer| self.consider(*peer).ok())
    }
}
