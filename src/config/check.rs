//! The rules that a file's types cannot state.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use toml::de::{DeTable, DeValue};

use super::Settings;
use crate::diameter::name::{Pattern, PatternMap};
use crate::peer::{MIN_WATCHDOG, PeerSettings};
use crate::routing::{Action, RouteSettings};
use crate::text;
use crate::transport::{Protocol, SctpSettings};

/// The least holds any answer of ours; the most leaves room below the 24-bit length field.
const MESSAGE_SIZES: RangeInclusive<usize> = 4096..=15 << 20;

pub(super) struct Problem {
    /// Keys and array indexes, joined by dots.
    path: String,
    pub message: String,
}

fn require(
    holds: bool,
    path: impl Into<String>,
    message: impl Into<String>,
) -> Result<(), Problem> {
    if holds { Ok(()) } else { Err(Problem { path: path.into(), message: message.into() }) }
}

impl Problem {
    /// The line of the deepest part of its path that the file spells out.
    pub fn line_in(&self, text: &str) -> usize {
        let Ok(root) = DeTable::parse(text) else { return 1 };
        let root = DeValue::Table(root.into_inner());
        let (mut value, mut offset) = (&root, 0);
        for step in self.path.split('.') {
            let Some(inner) =
                step.parse::<usize>().map_or_else(|_| value.get(step), |index| value.get(index))
            else {
                break;
            };
            (value, offset) = (inner.get_ref(), inner.span().start);
        }
        text::line_at(text, offset)
    }
}

impl Settings {
    pub(super) fn check(&self) -> Result<(), Problem> {
        for (index, endpoint) in self.node.listen.iter().enumerate() {
            let path = format!("node.listen.{index}");
            require(
                !endpoint.tls || self.tls.is_some(),
                &path,
                format!("{endpoint} needs a [tls] section"),
            )?;
            let repeated = endpoint.port != 0 && self.node.listen[..index].contains(endpoint);
            require(!repeated, &path, format!("{endpoint} is listed twice"))?;
        }
        self.check_numbers()?;
        self.check_sctp()?;
        require(
            (1..=100_000).contains(&self.discovery.realms),
            "discovery.realms",
            "realms must be from 1 to 100000",
        )?;

        let mut known = PatternMap::<bool>::default();
        for (index, peer) in self.peers.iter().enumerate() {
            let repeated = std::mem::replace(known.entry(&peer.identity), true);
            require(
                !repeated,
                format!("peer.{index}.identity"),
                format!("[[peer]] {} is there twice", peer.identity),
            )?;
            self.check_peer(index, peer)?;
        }
        let mut covered = HashSet::new();
        for (index, route) in self.routes.iter().enumerate() {
            let named = route.applications.iter().map(|application| Some(application.id));
            for application in named.chain(route.applications.is_empty().then_some(None)) {
                let message = format!(
                    "realm {} has two routes for the same application; list all its peers in one",
                    route.realm
                );
                require(
                    covered.insert((&route.realm, application)),
                    format!("route.{index}.realm"),
                    message,
                )?;
            }
            self.check_route(index, route, &known)?;
        }
        Ok(())
    }

    fn check_numbers(&self) -> Result<(), Problem> {
        let limits = &self.limits;
        check_watchdog("timers.watchdog", Some(self.timers.watchdog))?;
        let within = |key: &str, value, range: RangeInclusive<usize>| {
            let message = format!("{key} must be from {} to {}", range.start(), range.end());
            require(range.contains(&value), format!("limits.{key}"), message)
        };
        within("message_size", limits.message_size, MESSAGE_SIZES)?;
        within("avps", limits.avps, 16..=1 << 21)?;
        within("nesting", limits.nesting, 1..=64)?;
        within("handshakes", limits.handshakes, 1..=1 << 16)?;
        within("peers", limits.peers, 1..=1 << 20)?;
        // Each must hold the longest message; the send queue also the requests ahead of it.
        within("pending", limits.pending, 2 * limits.message_size..=1 << 36)?;
        within("send_queue", limits.send_queue, (1 << 20) + 2 * limits.message_size..=1 << 36)
    }

    fn check_sctp(&self) -> Result<(), Problem> {
        let SctpSettings {
            streams,
            heartbeat,
            rto_initial,
            rto_min,
            rto_max,
            path_retransmissions,
        } = self.sctp;
        require(streams > 0, "sctp.streams", "streams must be at least 1")?;
        require(
            path_retransmissions > 0,
            "sctp.path_retransmissions",
            "path_retransmissions must be at least 1",
        )?;
        // The kernel takes whole milliseconds, and 0 as "unchanged".
        let range = Duration::from_millis(1)..=Duration::from_secs(3600);
        require(
            [heartbeat, rto_min, rto_max].iter().all(|time| range.contains(time)),
            "sctp",
            "each time in [sctp] must be from 1ms to 1h",
        )?;
        let message = format!(
            "rto_initial ({rto_initial:?}) must lie from rto_min ({rto_min:?}) to rto_max ({rto_max:?})"
        );
        require((rto_min..=rto_max).contains(&rto_initial), "sctp", message)
    }

    /// Nothing here may leave a way to clear text.
    fn check_inband_tls(&self, index: usize, peer: &PeerSettings) -> Result<(), Problem> {
        let at = format!("peer.{index}.inband_tls");
        require(self.tls.is_some(), &at, "inband_tls needs a [tls] section")?;
        require(
            peer.plain_from.is_empty(),
            &at,
            "inband_tls rules out clear text, so it cannot go with plain_from",
        )?;
        let over_tcp =
            peer.connect.as_ref().is_none_or(|to| to.protocol == Protocol::Tcp && !to.tls);
        require(over_tcp, &at, "inband_tls starts on a tcp:// connection")
    }

    fn check_peer(&self, index: usize, peer: &PeerSettings) -> Result<(), Problem> {
        let (identity, at) = (&peer.identity, |key: &str| format!("peer.{index}.{key}"));
        let is_us =
            identity.exact().is_some_and(|name| name.eq_ignore_ascii_case(&self.node.identity));
        require(!is_us, at("identity"), format!("{identity} is this node's own identity"))?;
        if let Some(endpoint) = &peer.connect {
            require(
                identity.exact().is_some(),
                at("connect"),
                format!("a wildcard such as {identity} cannot be dialled"),
            )?;
            require(
                !endpoint.tls || self.tls.is_some(),
                at("connect"),
                format!("{endpoint} needs a [tls] section"),
            )?;
            require(endpoint.port != 0, at("connect"), format!("{endpoint} has no valid port"))?;
        }
        let most = match &peer.connect {
            None => 0,
            Some(to) if to.protocol == Protocol::Tcp => 1,
            Some(_) => usize::MAX,
        };
        require(
            peer.bind.len() <= most,
            at("bind"),
            "bind goes with connect, and only SCTP takes more than one address",
        )?;
        if peer.inband_tls {
            self.check_inband_tls(index, peer)?;
        }
        check_watchdog(&at("watchdog"), peer.watchdog)?;
        let sizes = *MESSAGE_SIZES.start()..=self.limits.message_size;
        let message = format!(
            "message_size must be from {} to {}, the node's limit",
            sizes.start(),
            sizes.end()
        );
        require(
            peer.message_size.is_none_or(|size| sizes.contains(&size)),
            at("message_size"),
            message,
        )
    }

    fn check_route(
        &self,
        index: usize,
        route: &RouteSettings,
        known: &PatternMap<bool>,
    ) -> Result<(), Problem> {
        let realm = &route.realm;
        if route.action == Action::Discover {
            require(
                self.tls.is_some(),
                format!("route.{index}.action"),
                "discovery needs a [tls] section",
            )?;
            return require(
                route.peers.is_empty(),
                format!("route.{index}.peers"),
                "a route that discovers its peers cannot list any",
            );
        }
        require(
            !route.peers.is_empty(),
            format!("route.{index}.peers"),
            format!("the route for {realm} has no peers"),
        )?;
        for (position, target) in route.peers.iter().enumerate() {
            let (path, name) = (format!("route.{index}.peers.{position}"), &target.identity);
            require(target.weight > 0, &path, format!("the weight of {name} must be at least 1"))?;
            if !self.could_connect(name, known) {
                let nearest = text::nearest(
                    name.as_str(),
                    self.peers.iter().map(|peer| peer.identity.as_str()),
                );
                let hint = nearest
                    .map(|nearest| format!("; the nearest is {nearest}"))
                    .unwrap_or_default();
                require(
                    false,
                    &path,
                    format!("the route for {realm} names {name}, which no [[peer]] matches{hint}"),
                )?;
            }
        }
        Ok(())
    }

    fn could_connect(&self, target: &Pattern, known: &PatternMap<bool>) -> bool {
        known.find(target.as_str().as_bytes(), |_| Some(())).is_some()
            || self.peers.iter().any(|peer| target.matches(peer.identity.as_str()))
    }

    /// What is allowed but probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let listens = |tls| self.node.listen.iter().any(|endpoint| endpoint.tls == tls);
        let mut warnings = Vec::new();
        if self.peers.is_empty() {
            warnings.push("there is no [[peer]], so every connection will be refused".to_owned());
        }
        for peer in self.peers.iter().filter(|peer| peer.connect.is_none()) {
            if !listens(true)
                && !(listens(false) && (peer.inband_tls || !peer.plain_from.is_empty()))
            {
                let needs = "connect, a TLS listener, or a clear one and plain_from or inband_tls";
                warnings.push(format!(
                    "[[peer]] {} can never connect: it needs {needs}",
                    peer.identity
                ));
            }
        }
        warnings
    }
}

fn check_watchdog(path: &str, watchdog: Option<Duration>) -> Result<(), Problem> {
    let holds = watchdog.is_none_or(|watchdog| watchdog >= MIN_WATCHDOG);
    require(
        holds,
        path,
        format!("watchdog must be at least {MIN_WATCHDOG:?} (RFC 3539 section 3.4.1)"),
    )
}
