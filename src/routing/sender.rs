//! Who has sent a request that this node serves, and how much of that is proved: RFC 6733
//! section 2.9.
//!
//! A request names its sender in Origin-Host and Origin-Realm, but only its link proves a name.
//! Every decision that gives out keys, opens or ends a session, or frees an address asks
//! [`VerifiedSender`] and never reads those AVPs itself. docs/threat-model.md lists the decisions.

use std::sync::Arc;

use super::decision::Draft;
use super::envelope::is_in_realm;
use super::protection::Stage;
use super::router::Router;
use crate::diameter::name::Pattern;
use crate::diameter::{Avps, avp};
use crate::fair_map::Owner;
use crate::session::{radius_client_of, sender_name};

/// What the router knows about a request's sender besides what the request says.
#[derive(Clone, Default)]
pub(super) struct Credentials {
    /// The peer whose link brought the request. `None` if this node made it.
    pub peer: Option<Arc<str>>,
    /// The member that the request was checked against, where members are listed.
    pub member: Option<Arc<str>>,
    /// Whether the link may speak for the request's Origin-Realm.
    pub speaks_for_realm: bool,
    /// Whether CMS has protected the request, so that no agent could read or change it.
    pub is_protected: bool,
}

/// The sender of a request.
#[derive(Clone, Copy)]
pub(crate) struct VerifiedSender<'a> {
    credentials: &'a Credentials,
    request: Avps<'a>,
    host: &'a str,
    realm: &'a str,
    radius_client: Option<&'a str>,
}

impl<'a> VerifiedSender<'a> {
    pub(super) fn new(credentials: &'a Credentials, request: Avps<'a>) -> Self {
        let [host, realm] = request.firsts([avp::ORIGIN_HOST.id(), avp::ORIGIN_REALM.id()]);
        let text = |data: &'a [u8]| str::from_utf8(data).unwrap_or_default();
        Self {
            credentials,
            request,
            host: host.map_or("", text),
            realm: realm.map_or("", text),
            radius_client: radius_client_of(request),
        }
    }

    /// The peer whose link brought the request. `None` if this node made it.
    pub fn peer(&self) -> Option<&'a str> {
        self.credentials.peer.as_deref()
    }

    /// The member whose request it is, where this node lists members.
    pub fn member(&self) -> Option<&'a str> {
        self.credentials.member.as_deref()
    }

    /// The Origin-Host, as the request spells it.
    pub fn host(&self) -> &'a str {
        self.host
    }

    /// The Origin-Realm, as the request spells it.
    pub fn realm(&self) -> &'a str {
        self.realm
    }

    /// The RADIUS client that a gateway had the request from, which it names in the first
    /// Route-Record: RFC 4005 section 9.3.2.
    pub fn radius_client(&self) -> Option<&'a str> {
        self.radius_client
    }

    /// The name under which its sessions, leases and records are kept. It has the realm, and the
    /// RADIUS client or else the host. A RADIUS client may come through any gateway of its realm.
    pub fn name(&self) -> String {
        sender_name(self.realm, self.radius_client.unwrap_or(self.host))
    }

    /// Whether CMS has protected the request, so that no agent could read or change it.
    pub fn is_protected(&self) -> bool {
        self.credentials.is_protected
    }

    /// Whether the request has come over the link of its Origin-Host, or is this node's own.
    pub fn is_direct(&self) -> bool {
        self.peer().is_none_or(|peer| peer.eq_ignore_ascii_case(self.host))
    }

    /// Whether the Origin-Host is named within the Origin-Realm.
    pub fn host_is_in_realm(&self) -> bool {
        is_in_realm(self.host.as_bytes(), self.realm) || self.host.eq_ignore_ascii_case(self.realm)
    }

    /// Whether the link may speak for the whole Origin-Realm. It may if its member owns the realm,
    /// if our route for the realm names it, if the realm has signed the request, or if it is the
    /// Origin-Host's own link and that host is named within the realm.
    pub fn speaks_for_realm(&self) -> bool {
        self.credentials.speaks_for_realm || self.is_direct() && self.host_is_in_realm()
    }

    /// Whether the request is known to be from the client that it names. If not, an agent has
    /// passed it on which nothing in the configuration ties to that realm.
    pub fn is_proved(&self) -> bool {
        self.speaks_for_realm() || self.is_direct() && self.radius_client.is_none()
    }

    /// Whether the link speaks for the Origin-Realm, or is that of a peer named within it.
    pub fn is_realm_proved(&self) -> bool {
        self.speaks_for_realm()
            || self.peer().is_some_and(|peer| is_in_realm(peer.as_bytes(), self.realm))
    }

    /// Whether its client or its realm is proved. Either is enough for a stored session, which any
    /// Diameter node of the realm may end.
    pub fn is_proved_for_session(&self) -> bool {
        self.is_proved() || self.is_realm_proved()
    }

    /// Whom the request counts against in a table that all senders share: a RADIUS client of this
    /// node, a member, or else a realm. A host that is not known to be of its realm counts by its
    /// own name, since it could invent any number of realms.
    pub fn owner(&self) -> Owner {
        let name = match (self.peer(), self.radius_client, self.member()) {
            (None, Some(client), _) => client,
            (_, _, Some(member)) => member,
            _ if self.is_direct() && !self.speaks_for_realm() => self.host,
            _ => self.realm,
        };
        Owner::named(name.to_ascii_lowercase())
    }

    /// Every node that could read or change the request on its way from the Origin-Host, in
    /// order. Each agent has named the one before it in a Route-Record, and the last is our peer.
    /// A name can be believed only if all those after it can. Empty for CMS-protected requests.
    pub fn agents(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let records = self.request.with_id(avp::ROUTE_RECORD.id());
        let mut path = records
            .map(|record| str::from_utf8(record.data()).unwrap_or_default())
            .chain(self.peer())
            .peekable();
        path.next_if(|first| first.eq_ignore_ascii_case(self.host));
        let is_protected = self.credentials.is_protected;
        path.filter(move |_| !is_protected)
    }

    /// The last of the [`agents`](Self::agents) that is not in `trusted`. If there is none, the
    /// request is known to be from its Origin-Host.
    pub fn untrusted_agent(&self, trusted: &[Pattern]) -> Option<&'a str> {
        self.agents().filter(|agent| !Pattern::any_matches(trusted, agent)).last()
    }

    /// Whether the Origin-Host may act as the Origin-Realm: it is named within that realm, its
    /// member owns the realm, or it is in `trusted`. A route is not enough, because a broker that
    /// carries a realm's requests is not one of that realm's servers.
    pub fn host_acts_for_realm(&self, trusted: &[Pattern]) -> bool {
        self.peer().is_none()
            || self.member().is_some()
            || self.host_is_in_realm()
            || Pattern::any_matches(trusted, self.host)
    }

    /// The node at which the request's path begins: the first Route-Record, or else our peer.
    pub fn first_node(&self) -> Option<&'a str> {
        let record = self.request.first(avp::ROUTE_RECORD.id());
        record.map(|record| str::from_utf8(record.data()).unwrap_or_default()).or(self.peer())
    }
}

impl Router {
    /// Works out what is proved about the sender of a request that we are about to serve.
    pub(super) fn credentials_of(&self, draft: &Draft, request: &[u8]) -> Credentials {
        let peer = draft.sender.peer.map(|peer| self.peers.all[peer].identity.clone());
        // Where members are listed, screening has refused every realm but the member's own.
        let member = draft.course.source.map(|member| self.consortium.shared_name(member));
        let is_routed_through = |peer: &Arc<str>| {
            let realm = Avps::of_message(request).get(avp::ORIGIN_REALM).unwrap_or_default();
            // A default route leads to the rest of the world, which our own realm is no part of.
            let is_ours = realm.eq_ignore_ascii_case(&self.peers.local.origin.realm);
            self.routes.lead_through(realm, peer, !is_ours)
        };
        Credentials {
            speaks_for_realm: member.is_some()
                || draft.sender.stage == Stage::Opened
                || peer.as_ref().is_none_or(is_routed_through),
            is_protected: draft.course.provenance.is_some(),
            peer,
            member,
        }
    }
}
