//! Which requests the layer takes, lets by or refuses. This runs on the I/O thread.

use super::settings::{ClientSetup, Need};
use super::{Cms, CmsPolicy, no_association};
use crate::diameter::name::{Pattern, undecorate};
use crate::diameter::{Avps, avp, command, result};
use crate::dictionary::Refusal;
use crate::routing::{Interest, Sighting};
use crate::text::Printable;

fn is_signed(avps: Avps<'_>) -> bool {
    avps.first(avp::CMS_SIGNED_DATA.id()).is_some()
}

/// Another node may take a name with a final dot for the name without it.
pub(super) fn without_root(name: &str) -> &str {
    name.trim_end_matches('.')
}

pub(super) fn taking_if(is_wanted: bool) -> Interest {
    if is_wanted { Interest::Takes } else { Interest::None }
}

impl CmsPolicy {
    /// Whether it has never left our realm, so that we may sign for it and show it what is ours.
    fn is_from_within(&self, request: &Sighting<'_>) -> bool {
        let is_client = |name: &str| {
            Pattern::any_matches(&self.clients, name)
                || name.eq_ignore_ascii_case(&self.origin.host)
        };
        let mut records = request
            .avps
            .with_id(avp::ROUTE_RECORD.id())
            .map(|record| str::from_utf8(record.data()));
        request
            .sender
            .is_none_or(|sender| is_client(sender) && records.all(|name| name.is_ok_and(is_client)))
    }

    /// Whether it ends in our realm, whatever its Destination-Realm says.
    fn is_for_within(&self, request: &Sighting<'_>) -> bool {
        let host = request.host.and_then(|host| str::from_utf8(host).ok());
        request.is_for_us
            || request.realm.is_some_and(|realm| self.is_our_realm(realm))
            || host.is_some_and(|host| Pattern::any_matches(&self.clients, host))
    }
}

impl Cms {
    pub(super) fn wants_arrival(
        &self,
        policy: &CmsPolicy,
        request: &Sighting<'_>,
    ) -> Result<bool, Refusal> {
        let (is_own_command, is_inward) =
            (policy.is_own_command(&request.header), policy.is_for_within(request));
        if is_own_command {
            let is_setup = request.header.command == command::DIAMETER_SECURITY_ASSOCIATION;
            return match (is_setup, is_inward) {
                (true, true) => Ok(true),
                (true, false) => Ok(policy.settings.client_setup != ClientSetup::Pass
                    && policy.is_from_within(request)),
                (false, true) if !policy.is_from_within(request) => Err(Refusal::new(
                    result::AUTHORIZATION_REJECTED,
                    "only cms.clients may send a PDSR",
                )),
                (false, _) => Ok(is_inward && request.host.is_none() || request.is_for_us),
            };
        }
        if !is_inward || request.sender.is_none() {
            return Ok(false);
        }
        let is_named = request
            .host
            .is_none_or(|host| host.eq_ignore_ascii_case(policy.origin.host.as_bytes()));
        if is_signed(request.avps) && is_named {
            return Ok(true);
        }
        self.admit_unprotected(policy, request).map(|()| false)
    }

    /// Refuses a request that would enter our realm unopened, if its realm must protect it.
    fn admit_unprotected(&self, policy: &CmsPolicy, request: &Sighting<'_>) -> Result<(), Refusal> {
        // A later node may heed any of several.
        let mut claimed = request.avps.with_id(avp::ORIGIN_REALM.id()).map(|realm| realm.data());
        let is_guarded = |realm: &[u8]| {
            let realm = String::from_utf8_lossy(realm);
            let realm = without_root(&realm);
            match policy.is_our_realm(realm.as_bytes()) {
                true => !policy.settings.require.is_empty() && !policy.is_from_within(request),
                false => self.must_protect(policy, realm),
            }
        };
        let unnamed = request.avps.first(avp::ORIGIN_REALM.id()).is_none().then_some(&b"?"[..]);
        match claimed.by_ref().chain(unnamed).find(|realm| is_guarded(realm)) {
            None => Ok(()),
            Some(_) if is_signed(request.avps) => Err(Refusal::new(
                result::NO_DSA_RECIPIENT,
                format!("it is not for {}, which guards its realm", policy.origin.host),
            )),
            Some(realm) => Err(no_association(format!(
                "requests from {} must be protected with CMS",
                Printable::of(realm)
            ))),
        }
    }

    pub(super) fn wants_departure(
        &self,
        policy: &CmsPolicy,
        request: &Sighting<'_>,
    ) -> Result<Interest, Refusal> {
        if policy.is_own_command(&request.header) {
            return Ok(Interest::None);
        }
        // A rule or a redirect may have turned it towards our realm since it arrived.
        if request.sender.is_some() && policy.is_for_within(request) {
            self.admit_unprotected(policy, request)?;
        }
        let is_ours = request
            .avps
            .first(avp::ORIGIN_REALM.id())
            .is_some_and(|realm| policy.is_our_realm(realm.data()));
        let is_from_within = policy.is_from_within(request);
        let is_exempt = !is_ours && !is_from_within
            || request.is_for_us
            || is_signed(request.avps) && policy.settings.client_setup == ClientSetup::Pass;
        if is_exempt {
            return Ok(Interest::None);
        }
        let realm = request.realm.and_then(|realm| str::from_utf8(realm).ok());
        let realm = realm.map(without_root).filter(|realm| !policy.is_our_realm(realm.as_bytes()));
        let is_needed = realm.is_some_and(|realm| self.is_needed(policy, request, realm));
        self.check_final_realm(policy, request, realm, is_needed)?;
        let Some(realm) = realm else { return Ok(Interest::None) };

        // A name like a client's may be that of a host in a realm below ours, or anywhere.
        if policy.is_for_within(request) && (request.is_for_peer || !is_needed) {
            return Ok(if is_needed {
                Interest::Confines(policy.clients.clone())
            } else {
                Interest::None
            });
        }
        let hindrance = match (is_ours, is_from_within) {
            (true, true) if is_signed(request.avps) => {
                "cms.client_setup lets no client have a DSA of its own"
            }
            (true, true) => return Ok(taking_if(is_needed || policy.need(realm) == Need::Prefer)),
            (true, false) => "it has come by a peer that is not in cms.clients",
            (false, _) => "its Origin-Realm is not ours",
        };
        match is_needed {
            true => Err(no_association(format!(
                "requests to {} must be protected, and {hindrance}",
                Printable::of(realm)
            ))),
            false => Ok(Interest::None),
        }
    }

    fn is_needed(&self, policy: &CmsPolicy, request: &Sighting<'_>, realm: &str) -> bool {
        self.must_protect(policy, realm)
            || self.tables().is_promised(request.avps, request.sender, realm)
    }

    /// Refuses a request that would end in a realm which needs protection, though it names another
    /// as its Destination-Realm. That is `named`, unless it is missing or ours.
    fn check_final_realm(
        &self,
        policy: &CmsPolicy,
        request: &Sighting<'_>,
        named: Option<&str>,
        will_be_protected: bool,
    ) -> Result<(), Refusal> {
        let is_named = |realm: &str| named.is_some_and(|named| named.eq_ignore_ascii_case(realm));
        let check = |realm: &str, cause: &str| {
            let realm = without_root(realm);
            if is_named(realm)
                || policy.is_our_realm(realm.as_bytes())
                || !self.is_needed(policy, request, realm)
            {
                return Ok(());
            }
            Err(no_association(format!(
                "requests to {} must be protected, and {cause} leads there under another Destination-Realm",
                Printable::of(realm)
            )))
        };
        for repeated in request.avps.get_all(avp::DESTINATION_REALM).skip(1) {
            check(repeated, "a repeated AVP")?;
        }
        // The realm that takes the decoration off would see the request in the clear.
        let first = request.avps.get(avp::USER_NAME).filter(|_| named.is_some());
        let decorations =
            std::iter::successors(first.and_then(undecorate), |(user, _)| undecorate(user));
        if let Some((_, realm)) = decorations.last() {
            check(&realm, "its decorated User-Name")?;
        }
        // An association is only ever with a host of the Destination-Realm.
        if will_be_protected {
            return Ok(());
        }
        if let Some(realm) = request.realm_of_peer {
            check(realm, "its host")?;
        }
        // A wildcard would also match the domains of hosts that are not named after their realm.
        let is_listed = |domain: &&str| {
            let mut names = policy.settings.require.iter().filter_map(Pattern::exact);
            names.any(|name| name.eq_ignore_ascii_case(domain))
        };
        let host = request.host.and_then(|host| str::from_utf8(host).ok()).map(without_root);
        std::iter::successors(host, |name| Some(name.split_once('.')?.1))
            .take_while(|domain| !is_named(domain) && !policy.is_our_realm(domain.as_bytes()))
            .filter(is_listed)
            .try_for_each(|realm| check(realm, "its host"))
    }

    pub(super) fn must_protect(&self, policy: &CmsPolicy, realm: &str) -> bool {
        match policy.need(realm) {
            Need::Require => true,
            Need::Prefer => self.tables().is_committed(realm),
            Need::Off => false,
        }
    }
}
