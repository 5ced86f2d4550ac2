//! Finds a realm's servers in the DNS: RFC 6733 section 5.2 and RFC 6408. Only TLS over TCP is
//! looked for, since nothing but a certificate can vouch for what the DNS says.

mod naptr;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};
use serde::Deserialize;

use crate::diameter::name::Name;
use crate::text::Printable;
use crate::transport::{Endpoint, Network, Protocol};
use naptr::Step;

const LOOKUP_TIME: Duration = Duration::from_secs(5);
const QUERY_TIME: Duration = Duration::from_secs(2);
/// For one realm, however its records point at each other.
const MAX_QUERIES: usize = 24;
const MAX_SERVERS: usize = 4;
const MAX_ADDRESSES: usize = 4;

/// `[discovery]`
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DiscoverySettings {
    /// Empty for the system's.
    pub nameservers: Vec<SocketAddr>,
    /// Where a discovered server may be. Empty for anywhere but this host and its link.
    pub networks: Vec<Network>,
    /// Realms remembered at once, each application counting as one.
    pub realms: usize,
}

impl Default for DiscoverySettings {
    fn default() -> Self {
        Self { nameservers: Vec::new(), networks: Vec::new(), realms: 1000 }
    }
}

/// What to look for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Query {
    /// A host name in lower case.
    pub realm: String,
    pub application: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct Server {
    pub identity: Name,
    pub endpoint: Endpoint,
    pub priority: u16,
    pub weight: u16,
}

pub(crate) struct Found {
    /// At least one.
    pub servers: Vec<Server>,
    /// The least of all the records that led to them.
    pub ttl: Duration,
}

#[derive(Clone)]
pub(crate) struct Finder {
    resolver: TokioResolver,
    networks: Vec<Network>,
}

impl Finder {
    pub fn new(settings: &DiscoverySettings) -> anyhow::Result<Self> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let mut builder = match &settings.nameservers[..] {
            [] => Resolver::builder_tokio()
                .context("cannot read the system's DNS settings; set discovery.nameservers")?,
            given => {
                let config = ResolverConfig::from_name_servers(given.iter().map(server).collect());
                Resolver::builder_with_config(config, TokioRuntimeProvider::default())
            }
        };
        let options = builder.options_mut();
        // The routing table is the cache.
        (options.cache_size, options.timeout, options.use_hosts_file) =
            (0, QUERY_TIME, ResolveHosts::Never);
        Ok(Self { resolver: builder.build()?, networks: settings.networks.clone() })
    }

    /// The error goes into the log and into Error-Message.
    pub async fn find(&self, query: &Query) -> Result<Found, String> {
        let mut walk =
            Walk { finder: self, ttl: u32::MAX, queries: 0, servers: Vec::new(), setback: None };
        let finished = tokio::time::timeout(LOOKUP_TIME, walk.run(query)).await;
        if walk.servers.is_empty() {
            finished.map_err(|_| format!("no answer from the DNS within {LOOKUP_TIME:?}"))??;
            return Err(walk.setback.unwrap_or("the DNS names no server for TLS".to_owned()));
        }
        Ok(Found { servers: walk.servers, ttl: Duration::from_secs(walk.ttl.into()) })
    }

    /// Whoever owns a realm chooses its addresses, and must not aim us at our own host.
    fn may_dial(&self, address: IpAddr) -> bool {
        if !self.networks.is_empty() {
            return self.networks.iter().any(|network| network.contains(address));
        }
        let is_link_local = match address {
            IpAddr::V4(v4) => v4.is_link_local(),
            IpAddr::V6(v6) => v6.is_unicast_link_local(),
        };
        !(is_link_local
            || address.is_loopback()
            || address.is_unspecified()
            || address.is_multicast())
    }
}

/// One lookup, from the realm down to addresses.
struct Walk<'a> {
    finder: &'a Finder,
    ttl: u32,
    queries: usize,
    servers: Vec<Server>,
    /// Why a branch gave no server, in case none does.
    setback: Option<String>,
}

impl Walk<'_> {
    async fn run(&mut self, query: &Query) -> Result<(), String> {
        let Query { realm, application } = query;
        let steps = naptr::choose(&self.ask(realm, RecordType::NAPTR).await?, *application)?;
        let mut steps = steps.unwrap_or(vec![vec![Step::Srv(format!("_diameters._tcp.{realm}"))]]);
        // Equals are together; the best are last, to be taken first.
        steps.reverse();
        while let Some(equals) = steps.pop() {
            let first_priority =
                self.servers.iter().map(|server| server.priority + 1).max().unwrap_or(1);
            for step in equals {
                let outcome = match step {
                    Step::Host(host) => {
                        self.add_server(&host, Endpoint::TLS_PORT, first_priority, 1).await
                    }
                    Step::Srv(name) => self.follow_srv(&name, first_priority).await,
                    Step::Naptr(name) => {
                        self.ask(&name, RecordType::NAPTR).await.and_then(|records| {
                            steps.extend(
                                naptr::choose(&records, *application)?.into_iter().flatten().rev(),
                            );
                            Ok(())
                        })
                    }
                };
                self.setback = self.setback.take().or(outcome.err());
            }
        }
        Ok(())
    }

    /// RFC 2782. A target of "." says that there is no such service.
    async fn follow_srv(&mut self, name: &str, first_priority: u16) -> Result<(), String> {
        let srv = |record| if let RData::SRV(srv) = record { Some(srv) } else { None };
        let mut records: Vec<_> =
            self.ask(name, RecordType::SRV).await?.into_iter().filter_map(srv).collect();
        records.retain(|srv| !srv.target.is_root());
        records
            .sort_by_key(|srv| (srv.priority, std::cmp::Reverse(srv.weight), srv.target.clone()));
        let ranks = records.chunk_by(|a, b| a.priority == b.priority).zip(first_priority..);
        for (equals, priority) in ranks.take(MAX_QUERIES) {
            for srv in equals {
                let added = self
                    .add_server(&srv.target.to_ascii(), srv.port, priority, srv.weight.max(1))
                    .await;
                self.setback = self.setback.take().or(added.err());
            }
        }
        Ok(())
    }

    async fn add_server(
        &mut self,
        host: &str,
        port: u16,
        priority: u16,
        weight: u16,
    ) -> Result<(), String> {
        let identity: Name = host.trim_end_matches('.').to_ascii_lowercase().parse()?;
        if self.servers.len() == MAX_SERVERS
            || self.servers.iter().any(|server| server.identity == identity)
        {
            return Ok(());
        }
        let answers =
            [self.ask(&identity, RecordType::A).await, self.ask(&identity, RecordType::AAAA).await];
        let addresses = answers
            .iter()
            .flatten()
            .flatten()
            .filter_map(RData::ip_addr)
            .map(|address| address.to_canonical());
        let (allowed, barred): (Vec<_>, Vec<_>) =
            addresses.partition(|address| self.finder.may_dial(*address));
        if let ([], Some(barred)) = (&allowed[..], barred.first()) {
            return Err(format!(
                "{identity} is at {barred}, which discovery.networks does not allow"
            ));
        }
        if allowed.is_empty() {
            return Err(answers
                .into_iter()
                .find_map(Result::err)
                .unwrap_or(format!("{identity} has no address")));
        }
        let hosts = allowed.iter().take(MAX_ADDRESSES).map(IpAddr::to_string).collect();
        let endpoint = Endpoint { protocol: Protocol::Tcp, tls: true, hosts, port };
        self.servers.push(Server { identity, endpoint, priority, weight });
        Ok(())
    }

    async fn ask(&mut self, name: &str, kind: RecordType) -> Result<Vec<RData>, String> {
        self.queries += 1;
        if self.queries > MAX_QUERIES {
            return Err(format!("the realm's records take more than {MAX_QUERIES} queries"));
        }
        // With its final dot, no search domain is tried.
        let name = name.trim_end_matches('.');
        match self.finder.resolver.lookup(format!("{name}."), kind).await {
            Ok(lookup) => {
                self.ttl =
                    lookup.answers().iter().map(|record| record.ttl).fold(self.ttl, u32::min);
                Ok(lookup.answers().iter().map(|record| record.data.clone()).collect())
            }
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => {
                Err(Printable::of(&format!("the {kind} query for {name} failed: {error}"))
                    .to_string())
            }
        }
    }
}
