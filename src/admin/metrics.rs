//! Prometheus metrics, made from a snapshot at each scrape so that the relay path keeps only
//! plain counters. Peers are labelled by their `[[peer]]`, which bounds the series.

use std::collections::HashMap;
use std::fmt;

use jiff::Timestamp;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::cms::AssociationStatus;
use crate::gateway::{GatewayStatus, TlsPeer};
use crate::ggsn::Ggsn;
use crate::home::{HomeHandle, Usage};
use crate::mobility::{MobilityCounts, Role};
use crate::peer::Traffic;
use crate::routing::Snapshot;

pub(super) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;
type Reading = fn(&Traffic) -> u64;

const BY_PEER: [(&str, &str, Reading); 7] = [
    ("requests_received", "Requests from the peer", |traffic| traffic.requests_in),
    ("requests_sent", "Requests given to the peer", |traffic| traffic.requests_out),
    ("answers_received", "Answers from the peer", |traffic| traffic.answers_in),
    ("answers_sent", "Answers given to the peer", |traffic| traffic.answers_out),
    ("failovers", "Requests moved from the peer to another", |traffic| traffic.failovers),
    ("stray_answers", "Answers that matched no pending request", |traffic| traffic.stray_answers),
    ("malformed_messages", "Messages with a bad header or bad framing", |traffic| {
        traffic.malformed
    }),
];

pub(super) fn render(
    snapshot: &Snapshot,
    radius: &GatewayStatus,
    expiries: &[(String, Timestamp)],
    (home, pools): (Option<&HomeHandle>, &[Usage]),
    ggsn: Option<&Ggsn>,
    mobility: Option<MobilityCounts>,
    associations: Option<Vec<AssociationStatus>>,
) -> Result<String, fmt::Error> {
    let mut metrics = Metrics(Registry::with_prefix("caliper"));
    let peer = |name: &String| vec![("peer", name.clone())];
    let entries = || snapshot.traffic_by_entry.iter();

    let mut now: HashMap<&String, (i64, i64)> = entries().map(|(name, _)| (name, (0, 0))).collect();
    for status in &snapshot.peers {
        let (open, pending) = now.entry(&status.configured_as).or_default();
        *open += i64::from(status.is_open());
        *pending += status.pending as i64;
    }
    metrics.gauges(
        "peers_open",
        "Links that can take requests",
        now.iter().map(|(name, now)| (peer(name), now.0)),
    );
    metrics.gauges(
        "pending_requests",
        "Requests that await the peer's answer",
        now.iter().map(|(name, now)| (peer(name), now.1)),
    );
    for (name, help, read) in BY_PEER {
        metrics.counters(
            name,
            help,
            entries().map(|(entry, traffic)| (peer(entry), read(traffic))),
        );
    }

    add_expiries(snapshot, radius, expiries, &mut metrics);

    add_results(snapshot, &mut metrics);
    add_radius(radius, &mut metrics);
    home.into_iter().for_each(|home| add_home(home, &mut metrics));
    add_pools(pools, &mut metrics);
    ggsn.into_iter().for_each(|ggsn| add_ggsn(ggsn, &mut metrics));
    mobility.iter().for_each(|counts| add_mobility(counts, &mut metrics));
    if let Some(all) = associations {
        let count = |direction: &str| {
            (
                vec![("direction", direction.to_owned())],
                all.iter().filter(|one| one.direction == direction).count() as i64,
            )
        };
        metrics.gauges(
            "cms_associations",
            "Security associations in force",
            ["incoming", "outgoing"].map(count).into_iter(),
        );
    }
    let members =
        || snapshot.members.iter().map(|member| (vec![("member", member.name.clone())], member));
    metrics.counters(
        "member_requests",
        "Requests from the member's peers",
        members().map(|(labels, member)| (labels, member.requests)),
    );
    metrics.counters(
        "member_refusals",
        "Those that a rule has refused",
        members().map(|(labels, member)| (labels, member.refused)),
    );
    metrics.gauges(
        "overload_reduction_percent",
        "What this node's own overload report asks for",
        [(vec![], snapshot.overload_reduction_percent.into())].into_iter(),
    );
    let totals = &snapshot.totals;
    metrics.counters(
        "redirects_followed",
        "Redirect answers acted on",
        [(vec![], totals.redirects_followed)].into_iter(),
    );

    let (duplicates, refused, in_hand): (Counter, Counter, Gauge) = Default::default();
    duplicates.inc_by(totals.duplicates);
    refused.inc_by(snapshot.refused_connections);
    in_hand.set(snapshot.pending_local as i64);
    metrics.0.register("duplicate_requests", "Requests answered again without effect", duplicates);
    metrics.0.register(
        "refused_connections",
        "Connections refused at their first message",
        refused,
    );
    metrics.0.register(
        "local_requests",
        "Requests that this node's applications have in hand",
        in_hand,
    );

    let mut text = String::new();
    encode(&mut text, &metrics.0)?;
    Ok(text)
}

fn add_results(Snapshot { totals, .. }: &Snapshot, metrics: &mut Metrics) {
    let labels =
        |application: String, code: String| vec![("application", application), ("code", code)];
    let counted = totals.relayed().iter().map(|((application, code), count)| {
        (labels(application.to_string(), code.to_string()), *count)
    });
    let rest = (totals.relayed_otherwise > 0)
        .then(|| (labels("other".into(), "other".into()), totals.relayed_otherwise));
    metrics.counters(
        "relayed_results",
        "Answers passed back, by application and Result-Code",
        counted.chain(rest),
    );

    let mut by_class = [totals.relayed_otherwise, 0, 0, 0, 0, 0];
    totals.relayed().iter().for_each(|((_, code), count)| {
        by_class[if *code < 6000 { *code as usize / 1000 } else { 0 }] += count
    });
    let classes = ["other", "1xxx", "2xxx", "3xxx", "4xxx", "5xxx"]
        .map(|class| vec![("class", class.to_owned())]);
    metrics.counters(
        "relayed_answers",
        "Answers passed back, by class of Result-Code",
        classes.into_iter().zip(by_class),
    );

    let by_code =
        totals.own_answers.iter().map(|(code, count)| (vec![("code", code.to_string())], *count));
    metrics.counters("own_answers", "Answers made by this node, by Result-Code", by_code);
    let by_rule =
        totals.refusals.iter().map(|(rule, count)| (vec![("rule", rule.to_string())], *count));
    metrics.counters("refusals", "Requests refused by policy, by rule", by_rule);
}

fn add_home(home: &HomeHandle, metrics: &mut Metrics) {
    let has_store = [(vec![], home.has_store().into())].into_iter();
    metrics.gauges("store_available", "Whether the last transaction went through", has_store);
    let Some(eap) = home.eap_counts() else { return };
    let in_progress = [(vec![], eap.in_progress() as i64)].into_iter();
    metrics.gauges("eap_conversations", "EAP conversations in progress", in_progress);
    let ended = eap.ended().into_iter().map(|(method, outcome, count)| {
        (vec![("method", method), ("outcome", outcome.to_owned())], count)
    });
    metrics.counters("eap_logins", "EAP conversations that have ended", ended);
}

fn add_pools(pools: &[Usage], metrics: &mut Metrics) {
    let labels =
        |usage: &Usage| vec![("pool", usage.pool.clone()), ("kind", usage.kind.name().to_owned())];
    metrics.gauges(
        "pool_leased",
        "Addresses or prefixes that are leased",
        pools.iter().map(|usage| (labels(usage), usage.leased)),
    );
    let sizes =
        pools.iter().filter_map(|usage| Some((labels(usage), usage.size?.try_into().ok()?)));
    metrics.gauges("pool_size", "Addresses or prefixes in the pool", sizes);
}

fn add_ggsn(ggsn: &Ggsn, metrics: &mut Metrics) {
    let counts = ggsn.counts();
    metrics.gauges(
        "ggsn_contexts",
        "PDP contexts that are active",
        [(vec![], counts.contexts as i64)].into_iter(),
    );
    metrics.gauges(
        "ggsn_unreported",
        "Accounting records not yet acknowledged",
        [(vec![], counts.unreported as i64)].into_iter(),
    );
    let by_cause = counts
        .activations
        .iter()
        .map(|(cause, count)| (vec![("cause", cause.to_string())], *count));
    metrics.counters("ggsn_activations", "Create PDP Context Responses, by cause", by_cause);
    metrics.counters(
        "ggsn_dropped",
        "Datagrams that were not acted on, user traffic included",
        [(vec![], counts.dropped)].into_iter(),
    );
}

fn add_mobility(
    MobilityCounts { mobile_nodes, replies, dropped, unreported }: &MobilityCounts,
    metrics: &mut Metrics,
) {
    let role = |role: &Role| ("role", role.name().to_owned());
    let nodes = mobile_nodes.iter().map(|(agent, count)| (vec![role(agent)], *count as i64));
    metrics.gauges("mip_mobile_nodes", "Mobile nodes that are registered", nodes);
    let replies = replies
        .iter()
        .map(|((agent, code), count)| (vec![role(agent), ("code", code.to_string())], *count));
    metrics.counters("mip_replies", "Registration Replies, by code", replies);
    let dropped = dropped.iter().map(|(agent, count)| (vec![role(agent)], *count));
    metrics.counters("mip_dropped", "Datagrams that got no reply", dropped);
    let waiting = [(vec![], *unreported as i64)].into_iter();
    metrics.gauges("mip_unreported", "Accounting records and STRs not yet acknowledged", waiting);
}

fn add_radius(
    GatewayStatus { clients, servers, dropped, sessions, .. }: &GatewayStatus,
    metrics: &mut Metrics,
) {
    let client = |name: &String| ("client", name.clone());
    let packets = clients.iter().flat_map(|status| {
        status
            .packets
            .iter()
            .map(|(code, count)| (vec![client(&status.name), ("code", code.clone())], *count))
    });
    metrics.counters("radius_packets", "Requests from the client and replies to it", packets);
    let duplicates = clients.iter().map(|status| (vec![client(&status.name)], status.duplicates));
    metrics.counters("radius_duplicates", "Retransmissions from the client", duplicates);
    let dropped = dropped.iter().map(|(reason, count)| (vec![("reason", reason.label())], *count));
    metrics.counters("radius_dropped", "Packets that got no reply", dropped);
    let count = [(vec![], *sessions as i64)].into_iter();
    metrics.gauges("radius_sessions", "Sessions remembered for Disconnect and CoA", count);

    let servers = || {
        servers.iter().map(|status| {
            (vec![("pool", status.pool.clone()), ("server", status.address.clone())], status)
        })
    };
    let alive = servers().map(|(labels, status)| (labels, status.alive.into()));
    metrics.gauges("radius_server_alive", "Whether the server is taken to be alive", alive);
    let requests = servers().map(|(labels, status)| (labels, status.requests));
    metrics.counters("radius_server_requests", "Requests given to the server", requests);
    let replies = servers().map(|(labels, status)| (labels, status.replies));
    metrics.counters("radius_server_replies", "Valid replies from the server", replies);
}

/// In whole days, rounded down, so that a certificate is negative once it has expired.
fn add_expiries(
    snapshot: &Snapshot,
    radius: &GatewayStatus,
    own: &[(String, Timestamp)],
    metrics: &mut Metrics,
) {
    let days =
        |time: Timestamp| (time.as_second() - Timestamp::now().as_second()).div_euclid(86_400);
    let own = own.iter().map(|(file, time)| (vec![("file", file.to_string())], days(*time)));
    metrics.gauges(
        "tls_expiry_days",
        "Until the first certificate or CRL of this setting runs out",
        own,
    );
    let of_diameter = (snapshot.peers.iter()).filter_map(|peer| {
        Some((vec![("peer", peer.configured_as.clone())], peer.certificate_expires?))
    });
    let of_radius = radius.expiries.iter().map(|(peer, expires)| {
        let (name, role) = match peer {
            TlsPeer::Client(name) => (name, "radius-client"),
            TlsPeer::Server(address) => (address, "radius-server"),
        };
        (vec![("peer", name.clone()), ("role", role.to_owned())], *expires)
    });
    let mut first: HashMap<Labels, Timestamp> = HashMap::new();
    for (labels, expires) in of_diameter.chain(of_radius) {
        first.entry(labels).and_modify(|first| *first = expires.min(*first)).or_insert(expires);
    }
    let peers = first.into_iter().map(|(labels, time)| (labels, days(time)));
    metrics.gauges(
        "peer_certificate_expiry_days",
        "Until a connected peer's certificate runs out",
        peers,
    );
}

struct Metrics(Registry);

impl Metrics {
    fn counters(&mut self, name: &str, help: &str, series: impl Iterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        series.for_each(|(labels, value)| _ = family.get_or_create(&labels).inc_by(value));
        self.0.register(name, help, family);
    }

    fn gauges(&mut self, name: &str, help: &str, series: impl Iterator<Item = (Labels, i64)>) {
        let family = Family::<Labels, Gauge>::default();
        series.for_each(|(labels, value)| _ = family.get_or_create(&labels).set(value));
        self.0.register(name, help, family);
    }
}
