//! Changes to a request before it is placed: a decorated NAI (RFC 5729), then a proxy's rules.

use std::sync::Arc;

use super::decision::{Decision, Draft};
use super::envelope::{Envelope, same_name};
use super::router::Router;
use super::routes::{Proxy, Route};
use crate::diameter::name::undecorate;
use crate::diameter::{Flags, avp, edit};
use crate::dictionary::{Dictionary, Refusal};

impl Router {
    #[inline(always)]
    pub(super) fn may_be_edited(&self, envelope: &Envelope<'_>) -> bool {
        envelope.realm.is_some_and(|realm| {
            same_name(realm, &self.peers.local.origin.realm) && self.undecorated(envelope).is_some()
        }) || (self.routes.has_proxies && self.proxy_for(envelope).is_some())
    }

    /// The next User-Name and Destination-Realm, if the request only passes through our realm.
    #[cold]
    fn undecorated(&self, envelope: &Envelope<'_>) -> Option<(String, String)> {
        let origin = &self.peers.local.origin;
        let is_ours = same_name(envelope.realm?, &origin.realm)
            && envelope.host.is_none_or(|host| same_name(host, &origin.host));
        if !is_ours
            || self.routes.all.is_empty()
            || !envelope.header.flags.contains(Flags::PROXIABLE)
        {
            return None;
        }
        let mut next = undecorate(str::from_utf8(envelope.user()?).ok()?)?;
        while next.1.eq_ignore_ascii_case(&origin.realm)
            && let Some(further) = undecorate(&next.0)
        {
            next = further;
        }
        Some(next)
    }

    /// By Destination-Realm. Failing that, by the realm of the Destination-Host, so that naming
    /// a server is no way around the rules that guard it.
    pub(super) fn proxy_for(&self, envelope: &Envelope<'_>) -> Option<&Arc<Proxy>> {
        let of = |realm: &[u8]| match self.routes.get(realm, envelope.header.application)? {
            Route::Proxy(proxy) => Some(proxy),
            _ => None,
        };
        let of_host =
            || of(self.peers.all[self.peers.find(envelope.host?)?].remote.realm.as_bytes());
        envelope.realm.and_then(of).or_else(of_host).filter(|_| !self.is_for_us(envelope))
    }

    #[inline(never)]
    pub(super) fn decide_on_edited(
        &mut self,
        draft: &mut Draft,
        original: &[u8],
        envelope: &Envelope<'_>,
    ) -> Result<Decision, Refusal> {
        let mut request = self.buffers.pop().unwrap_or_default();
        request.clear();
        request.extend_from_slice(original);
        let decision = self
            .edit(draft, &mut request, envelope)
            .and_then(|()| self.place_edited(draft, &request));
        draft.edited = Some(request);
        decision
    }

    fn edit(
        &mut self,
        draft: &mut Draft,
        request: &mut Vec<u8>,
        envelope: &Envelope<'_>,
    ) -> Result<(), Refusal> {
        let proxy = match self.undecorated(envelope) {
            None => self.proxy_for(envelope).cloned(),
            Some((user, realm)) => {
                edit::set(request, &[avp::USER_NAME.into()], user.as_bytes());
                edit::set(request, &[avp::DESTINATION_REALM.into()], realm.as_bytes());
                edit::remove(request, &[avp::DESTINATION_HOST.into()]);
                let envelope = Envelope::of(request, usize::MAX)
                    .map_err(|error| Dictionary::builtin().malformed(error))?;
                self.proxy_for(&envelope).cloned()
            }
        };
        let Some(proxy) = proxy else { return Ok(()) };
        let (mut matched, is_dry_run) = (Vec::new(), self.dry_run.is_some());
        let from = self.name_of(draft.sender).unwrap_or(&self.peers.local.origin.host);
        let outcome = proxy
            .rules
            .apply(request, from, |name| matched.extend(is_dry_run.then(|| name.to_owned())));
        if let Some(dry_run) = &mut self.dry_run {
            dry_run.rules = matched;
        }
        draft.course.proxy = Some(proxy);
        draft.course.rule = outcome?.map(|rule| rule as u32);
        Ok(())
    }
}
