//! The rules that a file's types cannot state.

mod cms;
mod eap;
mod members;
mod mobility;
mod peers;
mod radius;
mod routes;

use std::ops::RangeInclusive;
use std::time::Duration;

use toml::de::{DeTable, DeValue};

use super::Settings;
use crate::dictionary::Dictionary;
use crate::home::Policy;
use crate::peer::MIN_WATCHDOG;
use crate::policy::overload::LOWEST_PRIORITY;
use crate::text;
use crate::transport::SctpSettings;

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

        self.check_radius()?;
        self.check_eap()?;
        self.check_cms()?;
        self.ggsn
            .iter()
            .try_for_each(|ggsn| ggsn.check())
            .map_err(|(key, message)| Problem { path: format!("ggsn.{key}"), message })?;
        let mut known = self.check_peers()?;
        self.radius
            .pools
            .iter()
            .for_each(|pool| *known.entry(&pool.identity.clone().into()) = true);
        self.check_routes(&known)?;
        self.check_mobility()?;
        self.check_members()
    }

    pub(super) fn check_home(&self, dictionary: &Dictionary) -> Result<(), Problem> {
        let policy = self.home.as_ref().map(|home| Policy::new(home, &self.node.realm, dictionary));
        let policy = policy
            .transpose()
            .map_err(|(key, message)| Problem { path: format!("home.{key}"), message })?;
        let solicited = self.ggsn.as_ref().and_then(|ggsn| ggsn.solicit_first);
        let Some((policy, solicited)) = policy.zip(solicited) else { return Ok(()) };
        policy.check_outside_pools(solicited.prefixes.0.into()).map_err(|problem| Problem {
            path: "ggsn.solicit_first".to_owned(),
            message: format!("solicit_first overlaps a pool: {problem}"),
        })
    }

    fn check_numbers(&self) -> Result<(), Problem> {
        let limits = &self.limits;
        require(
            self.overload.default_priority <= LOWEST_PRIORITY,
            "overload.default_priority",
            "default_priority must be from 0, the highest, to 15",
        )?;
        require(
            self.overload.capacity.is_none() || self.overload.report.is_some(),
            "overload.capacity",
            "capacity is for overload reports, so [overload] needs report = \"host\" or \"realm\"",
        )?;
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

    /// What is allowed but probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let listens = |tls| self.node.listen.iter().any(|endpoint| endpoint.tls == tls);
        let mut warnings = Vec::new();
        if self.peers.is_empty() && !(self.radius.serves_clients() && self.node.listen.is_empty()) {
            warnings.push("there is no [[peer]], so every connection will be refused".to_owned());
        }
        for peer in self.peers.iter().filter(|peer| peer.connect.is_none()) {
            if !listens(true)
                && !(listens(false) && (peer.inband_tls || !peer.plain_from.is_empty()))
            {
                let needs = "connect, a TLS listener, or a clear one and plain_from or inband_tls";
                warnings.push(format!(
                    "[[peer]] {} can never connect: it needs {needs}",
                    peer.identity()
                ));
            }
        }
        if self
            .admin
            .as_ref()
            .is_some_and(|admin| !admin.listen.ip().is_loopback() && admin.token.is_none())
        {
            warnings.push("[admin] is not on loopback and has no token, so it serves health and metrics but no API".to_owned());
        }
        warnings.extend(self.member_warnings());
        warnings.extend(self.radius_warnings());
        warnings.extend(self.eap_warnings());
        warnings.extend(self.cms_warnings());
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

/// For the end of a message about a name that is not among those known.
fn hint<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    text::nearest(name, known)
        .map(|nearest| format!("; the nearest is {nearest}"))
        .unwrap_or_default()
}
