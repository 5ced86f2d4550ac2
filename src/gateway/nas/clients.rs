//! The table of `[[radius.client]]`, and the realm that a client's request is for.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;

use super::tokens;
use crate::diameter::name::{Name, is_host_name};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::{MessageBuilder, avp};
use crate::dictionary::Origin;
use crate::fair_map::Owner;
use crate::gateway::counts::{ClientCounts, ClientStatus};
use crate::gateway::{ClientSettings, RadiusSettings};
use crate::radius::{Packet, SharedSecret, attribute};
use crate::routing::Router;
use crate::transport::{ConnectionInfo, Network};

/// RFC 5176 section 2.3.
const COA_PORT: u16 = 3799;

pub(in crate::gateway) struct Client {
    pub name: Arc<str>,
    pub secret: Arc<SharedSecret>,
    pub legacy: bool,
    pub counts: Arc<ClientCounts>,
    pub(super) origin: Origin,
    /// Tells the home server which client has asked: RFC 4005 section 9.3.2.
    pub(super) route_record: String,
    /// Whose its sessions are, and what marks their Session-Ids. Both follow from `route_record`.
    pub(super) owner: Owner,
    pub(super) tag: String,
    pub(super) coa_port: u16,
    networks: Vec<Network>,
    identity: Option<crate::x509::HostName>,
    default_realm: Option<Arc<str>>,
}

impl Client {
    fn new(settings: &ClientSettings, node: &Origin) -> Self {
        let realm = settings.origin_realm.clone().unwrap_or(node.realm.clone());
        let secret =
            settings.secret.as_ref().map(|secret| SharedSecret::new(secret.expose().as_bytes()));
        let label = label_of(settings.same_as.as_ref().unwrap_or(&settings.name));
        let route_record = format!("{label}.radius.{realm}");
        Self {
            name: settings.name.as_str().into(),
            secret: Arc::new(secret.unwrap_or_else(SharedSecret::of_tls)),
            legacy: settings.legacy,
            counts: Arc::default(),
            owner: Owner::named(route_record.to_ascii_lowercase()),
            tag: tokens::tag_of(&route_record),
            route_record,
            origin: Origin { host: node.host.clone(), realm },
            coa_port: settings.coa_port.map_or(COA_PORT, u16::from),
            networks: settings.address.clone(),
            identity: settings.identity.clone(),
            default_realm: settings.default_realm.as_deref().map(Arc::from),
        }
    }

    /// Begins a request in this client's name.
    pub(super) fn start(
        &self,
        command: u32,
        application: u32,
        session_id: &str,
        realm: &str,
    ) -> MessageBuilder {
        let mut request = MessageBuilder::request(command, application);
        request.put(avp::SESSION_ID, session_id);
        self.origin.write(&mut request);
        request.put(avp::DESTINATION_REALM, realm);
        request
    }

    /// Ends such a request with what tells the server that it is this client's.
    pub(super) fn finish(&self, request: &mut MessageBuilder) {
        request.put(avp::ORIGIN_AAA_PROTOCOL, RADIUS).put(avp::ROUTE_RECORD, &self.route_record);
    }
}

impl ClientSettings {
    /// Its name as one label of a host name.
    pub fn label(&self) -> String {
        label_of(&self.name)
    }
}

fn label_of(name: &str) -> String {
    let plain =
        |found: char| if found.is_ascii_alphanumeric() { found.to_ascii_lowercase() } else { '-' };
    name.chars().map(plain).collect()
}

pub(in crate::gateway) struct Clients {
    pub(super) accounting_application: u32,
    /// The node, and its pools.
    own_hosts: Vec<Name>,
    all: Vec<Arc<Client>>,
    /// Those that use UDP, with the lengths of their prefixes, longest first.
    by_prefix: HashMap<IpNet, usize>,
    prefix_lengths: Vec<u8>,
    /// By APN in lower case.
    apn_realms: HashMap<String, Arc<str>>,
    /// Our realm, if this node serves it.
    home: Option<Arc<str>>,
}

/// A request's realm, and how it was found.
pub(super) type Target = (Arc<str>, Source);

/// Where a request's realm has come from.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Name,
    Apn,
    Default,
    Home,
    State,
    Login,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Name => "from User-Name",
            Self::Apn => "from the APN in Called-Station-Id",
            Self::Default => "from the client's default_realm",
            Self::Home => "our own",
            Self::State => "from State",
            Self::Login => "from the session's login",
        })
    }
}

/// The rest of the name need not be UTF-8.
pub(super) fn realm_in(name: &[u8]) -> Option<&str> {
    str::from_utf8(&name[name.iter().rposition(|byte| *byte == b'@')? + 1..]).ok()
}

pub(super) const NO_REALM: &str = "User-Name has no realm, [radius.apn] does not list the APN, and the client has no default_realm";

impl Clients {
    pub fn new(settings: &RadiusSettings, origin: &Origin, home: Option<&Name>) -> Self {
        let of_udp =
            settings.clients.iter().enumerate().filter(|(_, client)| client.secret.is_some());
        let by_prefix: HashMap<_, _> = of_udp
            .flat_map(|(index, client)| {
                client.address.iter().map(move |network| (network.prefix(), index))
            })
            .collect();
        let lengths: std::collections::BTreeSet<_> =
            by_prefix.keys().map(IpNet::prefix_len).collect();
        let apn_realms =
            settings.apn.iter().map(|(apn, realm)| (apn.to_lowercase(), Arc::from(&**realm)));
        Self {
            all: settings
                .clients
                .iter()
                .map(|client| Arc::new(Client::new(client, origin)))
                .collect(),
            by_prefix,
            prefix_lengths: lengths.into_iter().rev().collect(),
            apn_realms: apn_realms.collect(),
            home: home.map(|realm| Arc::from(&**realm)),
            accounting_application: settings.accounting_application.id,
            own_hosts: settings
                .pools
                .iter()
                .map(|pool| pool.identity.clone())
                .chain([origin.host.clone()])
                .collect(),
        }
    }

    /// Takes over the counts of the clients that keep their names.
    pub(super) fn succeed(&mut self, old: &Self) {
        let counts: HashMap<_, _> =
            old.all.iter().map(|client| (&client.name, &client.counts)).collect();
        for client in self.all.iter_mut().filter_map(Arc::get_mut) {
            client.counts =
                counts.get(&client.name).map_or_else(Arc::default, |counts| Arc::clone(counts));
        }
    }

    pub(super) fn is_own_host(&self, host: Option<&str>) -> bool {
        host.is_some_and(|host| self.own_hosts.iter().any(|own| host.eq_ignore_ascii_case(own)))
    }

    /// The one with the longest prefix.
    pub fn at(&self, address: IpAddr) -> Option<Arc<Client>> {
        let with_length =
            |length: &u8| self.by_prefix.get(&IpNet::new(address, *length).ok()?.trunc());
        Some(self.all[*self.prefix_lengths.iter().find_map(with_length)?].clone())
    }

    pub(super) fn named(&self, name: &str) -> Option<&Arc<Client>> {
        self.all.iter().find(|client| &*client.name == name)
    }

    /// The one whose Session-Ids have this tag.
    pub(super) fn tagged(&self, tag: &str) -> Option<&Arc<Client>> {
        self.all.iter().find(|client| client.tag == tag)
    }

    pub fn of_connection(&self, info: &ConnectionInfo) -> Option<Arc<Client>> {
        let (certificate, address) = (info.certificate.as_ref()?, info.remote.ip());
        let fits = |client: &&Arc<Client>| {
            (client.networks.is_empty()
                || client.networks.iter().any(|network| network.contains(address)))
                && client
                    .identity
                    .as_ref()
                    .is_some_and(|name| certificate.check_names(name).is_ok())
        };
        self.all.iter().find(fits).cloned()
    }

    pub fn status(&self) -> Vec<ClientStatus> {
        self.all.iter().map(|client| client.counts.status(&client.name)).collect()
    }

    /// A realm in the name that leads nowhere yields to one that the configuration gives.
    pub(super) fn realm_for(
        &self,
        client: &Client,
        packet: Packet<'_>,
        (router, application): (&Router, u32),
    ) -> Option<Target> {
        let named = packet.first(attribute::USER_NAME).and_then(realm_in);
        let home = self
            .home
            .as_ref()
            .filter(|home| named.is_none_or(|named| named.eq_ignore_ascii_case(home)));
        if let Some(home) = home.filter(|_| named.is_some()) {
            return Some((home.clone(), Source::Name));
        }
        let named = named.filter(|realm| is_host_name(realm));
        if let Some(realm) = named.filter(|realm| router.has_route(realm, application)) {
            return Some((realm.into(), Source::Name));
        }
        let apn = packet.text(attribute::CALLED_STATION_ID);
        let listed = apn
            .filter(|_| !self.apn_realms.is_empty())
            .and_then(|apn| self.apn_realms.get(&apn.to_lowercase()));
        let configured = [
            (listed, Source::Apn),
            (client.default_realm.as_ref(), Source::Default),
            (home, Source::Home),
        ];
        let routed_apn =
            || apn.filter(|apn| is_host_name(apn) && router.has_own_route(apn, application));
        (configured.into_iter().find_map(|(realm, source)| Some((realm?.clone(), source))))
            .or_else(|| named.map(|realm| (realm.into(), Source::Name)))
            .or_else(|| routed_apn().map(|apn| (apn.into(), Source::Apn)))
    }
}
