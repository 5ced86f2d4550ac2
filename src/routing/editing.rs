//! Changes to a request before it is placed: a decorated NAI (RFC 5729), a Mobile IP foreign
//! server's policy, then a proxy's rules.

use std::sync::Arc;

use super::decision::{Decision, Draft};
use super::envelope::{Envelope, is_in_realm, same_name};
use super::pending::Course;
use super::router::Router;
use super::routes::{Proxy, Route};
use super::sender::VerifiedSender;
use crate::diameter::name::undecorate;
use crate::diameter::{Avps, Flags, Header, avp, edit};
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::PeerId;
use crate::policy::mobility::{ForeignServer, Surroundings};

pub(super) enum FirstEdit {
    /// To this User-Name and Destination-Realm.
    Undecorate(Box<(String, String)>),
    Rules(Arc<Proxy>),
    ForeignServer,
}

impl Router {
    #[inline(always)]
    pub(super) fn first_edit(&self, envelope: &Envelope<'_>) -> Option<FirstEdit> {
        if envelope.realm.is_some_and(|realm| same_name(realm, &self.peers.local.origin.realm))
            && let Some(next) = self.undecorated(envelope)
        {
            return Some(FirstEdit::Undecorate(Box::new(next)));
        }
        if self.foreign_server.is_some()
            && ForeignServer::is_concerned(
                &envelope.header,
                envelope.avps,
                &self.peers.local.origin.realm,
            )
        {
            return Some(FirstEdit::ForeignServer);
        }
        self.routes
            .has_proxies
            .then(|| self.next_proxy(envelope, &Course::default()).cloned().map(FirstEdit::Rules))?
    }

    /// The next User-Name and Destination-Realm, if a request for our realm only passes through.
    #[cold]
    fn undecorated(&self, envelope: &Envelope<'_>) -> Option<(String, String)> {
        let origin = &self.peers.local.origin;
        if self.routes.all.is_empty() || !envelope.header.flags.contains(Flags::PROXIABLE) {
            return None;
        }
        let mut next = undecorate(str::from_utf8(envelope.user()?).ok()?)?;
        while next.1.eq_ignore_ascii_case(&origin.realm)
            && let Some(further) = undecorate(&next.0)
        {
            next = further;
        }
        // A later request of a session names the server beyond us. An ASR names a client within.
        let is_within = |host: &[u8]| match self
            .peers
            .find(host)
            .map(|peer| &self.peers.all[peer].remote.realm)
        {
            Some(realm) if !realm.is_empty() => realm.eq_ignore_ascii_case(&origin.realm),
            _ => {
                let is_next_below = is_in_realm(next.1.as_bytes(), &origin.realm);
                is_in_realm(host, &origin.realm) && !(is_next_below && is_in_realm(host, &next.1))
            }
        };
        envelope
            .host
            .is_none_or(|host| same_name(host, &origin.host) || !is_within(host))
            .then_some(next)
    }

    /// One whose rules the request has yet to pass: that of its Destination-Realm, unless an
    /// earlier proxy has chosen its peers, and then any that guards its Destination-Host.
    pub(super) fn next_proxy(
        &self,
        envelope: &Envelope<'_>,
        course: &Course,
    ) -> Option<&Arc<Proxy>> {
        let of_realm = || self.routes.get(envelope.realm?, envelope.header.application)?.proxy();
        let by_realm =
            (!course.has_pool()).then(of_realm).flatten().filter(|proxy| !course.has_passed(proxy));
        let by_host = || self.guard_of(self.peers.find(envelope.host?)?, envelope, course);
        by_realm.or_else(by_host).filter(|_| !self.is_for_us(envelope))
    }

    /// Naming a server that the request's own route does not lead to is no way around the rules of
    /// a route that does: that of the server's realm, or else any that lists it.
    pub(super) fn guard_of(
        &self,
        peer: PeerId,
        envelope: &Envelope<'_>,
        course: &Course,
    ) -> Option<&Arc<Proxy>> {
        let (peer, application) = (&self.peers.all[peer], envelope.header.application);
        let of_its_realm =
            self.routes.get(peer.remote.realm.as_bytes(), application).and_then(Route::proxy);
        let guard =
            of_its_realm.or_else(|| self.routes.proxy_listing(&peer.identity, application))?;
        let is_on_the_way = course.proxies().any(|passed| passed.lists(&peer.identity))
            || envelope.realm.and_then(|realm| self.routes.get(realm, application)).is_some_and(
                |route| matches!(route, Route::Relay(pool) if pool.lists(&peer.identity)),
            );
        (!is_on_the_way && !course.has_passed(guard)).then_some(guard)
    }

    #[inline(never)]
    pub(super) fn decide_on_edited(
        &mut self,
        draft: &mut Draft,
        original: &[u8],
        envelope: &Envelope<'_>,
        first: FirstEdit,
    ) -> Result<Decision, Refusal> {
        let mut request = self.buffers.pop().unwrap_or_default();
        request.clear();
        request.extend_from_slice(original);
        let decision = self.edit_and_place(draft, &mut request, envelope, first);
        draft.edited = Some(request);
        decision
    }

    /// No proxy is passed twice, so this ends.
    fn edit_and_place(
        &mut self,
        draft: &mut Draft,
        request: &mut Vec<u8>,
        before: &Envelope<'_>,
        first: FirstEdit,
    ) -> Result<Decision, Refusal> {
        let mut next = match first {
            // What has been read of the request then still holds.
            FirstEdit::Rules(proxy) if !proxy.rules.alter_the_way && before.host.is_none() => {
                self.apply_rules(proxy, draft, request)?;
                return self.place_edited(draft, before, request);
            }
            FirstEdit::Rules(proxy) => Some(proxy),
            FirstEdit::ForeignServer => {
                self.act_as_foreign_server(draft, request).map(|()| None)?
            }
            FirstEdit::Undecorate(next) => {
                let (user, realm) = *next;
                edit::set(request, &[avp::USER_NAME.into()], user.as_bytes());
                edit::set(request, &[avp::DESTINATION_REALM.into()], realm.as_bytes());
                if before.host.is_some_and(|host| same_name(host, &self.peers.local.origin.host)) {
                    edit::remove(request, &[avp::DESTINATION_HOST.into()]);
                }
                self.act_as_foreign_server(draft, request).map(|()| None)?
            }
        };
        loop {
            if let Some(proxy) = next {
                self.apply_rules(proxy, draft, request)?;
            }
            let envelope = Envelope::of(request, usize::MAX)
                .map_err(|error| Dictionary::builtin().malformed(error))?;
            next = self.next_proxy(&envelope, &draft.course).cloned();
            if next.is_none() {
                return self.place_edited(draft, &envelope, request);
            }
        }
    }

    fn act_as_foreign_server(&self, draft: &Draft, request: &mut Vec<u8>) -> Result<(), Refusal> {
        let origin = &self.peers.local.origin;
        let is_concerned = |_: &_| {
            ForeignServer::is_concerned(
                &Header::of(request),
                Avps::of_message(request),
                &origin.realm,
            )
        };
        let Some(server) = self.foreign_server.as_ref().filter(is_concerned) else { return Ok(()) };
        let is_open = |name: &str| {
            name.eq_ignore_ascii_case(&origin.host)
                || self
                    .peers
                    .find(name.as_bytes())
                    .is_some_and(|peer| self.peers.all[peer].usable_link().is_some())
        };
        let credentials = self.credentials_of(draft, request);
        let speaks_for_realm =
            VerifiedSender::new(&credentials, Avps::of_message(request)).speaks_for_realm();
        let sender = self.name_of(draft.sender);
        server.apply(request, &Surroundings { origin, sender, speaks_for_realm, is_open: &is_open })
    }

    fn apply_rules(
        &mut self,
        proxy: Arc<Proxy>,
        draft: &mut Draft,
        request: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let (mut matched, is_dry_run) = (Vec::new(), self.dry_run.is_some());
        let from = self.name_of(draft.sender).unwrap_or(&self.peers.local.origin.host);
        let outcome = proxy
            .rules
            .apply(request, from, |name| matched.extend(is_dry_run.then(|| name.to_owned())));
        if let Some(dry_run) = &mut self.dry_run {
            dry_run.rules.extend(matched);
        }
        let course = &mut draft.course;
        if let Some(earlier) = course.proxy.replace(proxy) {
            course.earlier_proxies =
                course.earlier_proxies.iter().cloned().chain([earlier]).collect();
        }
        course.rule = outcome.as_ref().ok().and_then(|rule| Some((*rule)? as u32));
        outcome.map(drop)
    }
}
