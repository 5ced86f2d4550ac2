//! `[home.eap]` and `[home.hss]`.

use std::time::Duration;

use super::{Problem, require};
use crate::config::Settings;
use crate::diameter::name::Name;
use crate::eap::{Inner, Kind};
use crate::home::{EapSettings, MAX_CARD_VECTORS, MAX_SIMLESS_VECTORS};
use crate::peer::PeerSettings;

/// Each may keep a login waiting for a second.
const MAX_NEIGHBOURS: usize = 6;

impl Settings {
    pub(super) fn check_eap(&self) -> Result<(), Problem> {
        let mut hss = self.home.iter().flat_map(|home| &home.hss);
        require(
            hss.all(|hss| !hss.peers.is_empty()),
            "home.hss.peers",
            "[home.hss] needs the peers that may have vectors",
        )?;
        let Some(eap) = self.eap() else { return Ok(()) };
        let need =
            |holds, key: &str, message: &str| require(holds, format!("home.eap.{key}"), message);
        need(
            !eap.methods.is_empty(),
            "methods",
            r#"[home.eap] needs methods, such as ["peap", "ttls", "tls"]"#,
        )?;
        let ca = eap.tls.as_ref().and_then(|tls| tls.ca.as_ref());
        for (index, method) in eap.methods.iter().enumerate() {
            let need = |holds, problem: &str| {
                need(holds, &format!("methods.{index}"), &format!("the method {method} {problem}"))
            };
            need(!eap.methods[..index].contains(method), "is listed twice")?;
            need(
                !method.uses_tls() || eap.tls.is_some(),
                "needs tls = { cert, key } in [home.eap]",
            )?;
            need(
                *method != Kind::Tls || ca.is_some(),
                "needs tls.ca, the CA of the subscribers' certificates",
            )?;
        }
        let has_tunnel = eap.methods.iter().any(|method| matches!(method, Kind::Ttls | Kind::Peap));
        need(
            !has_tunnel || !eap.inner.is_empty(),
            "inner",
            "inner must name what may run in a tunnel",
        )?;
        let is_for_peap = |inner: &Inner| !matches!(inner, Inner::Pap | Inner::Chap);
        need(
            !eap.methods.contains(&Kind::Peap) || eap.inner.iter().any(is_for_peap),
            "inner",
            "peap cannot carry pap or chap, and inner has nothing else",
        )?;
        if let Some(tls) = &eap.tls {
            need(
                !tls.versions.is_empty(),
                "tls.versions",
                r#"versions must have "1.2", "1.3" or both"#,
            )?;
            need(
                tls.crl.is_empty() || ca.is_some(),
                "tls.crl",
                "crl needs the ca that it is from",
            )?;
        }
        need(
            (Duration::from_secs(1)..=Duration::from_secs(600)).contains(&eap.timeout),
            "timeout",
            "timeout must be from 1s to 10m",
        )?;
        need(
            (1..=1_000_000).contains(&eap.conversations),
            "conversations",
            "conversations must be from 1 to 1000000",
        )?;
        need(
            (200..=3000).contains(&eap.packet_size),
            "packet_size",
            "packet_size must be from 200 to 3000",
        )?;
        need(
            eap.packet_size >= 300 || !eap.methods.iter().any(|method| method.uses_sim()),
            "packet_size",
            "AKA cannot fragment, and needs a packet_size of 300",
        )?;
        need(
            (1..=255).contains(&eap.network_name.len()),
            "network_name",
            "network_name must have 1 to 255 bytes",
        )?;
        need(
            eap.notice.as_ref().is_none_or(|notice| (1..=1000).contains(&notice.len())),
            "notice",
            "notice must have 1 to 1000 bytes",
        )?;
        self.check_vectors(eap)
    }

    fn check_vectors(&self, eap: &EapSettings) -> Result<(), Problem> {
        let need =
            |holds, key: &str, message: &str| require(holds, format!("home.eap.{key}"), message);
        let has_aka = eap.methods.iter().any(|method| method.uses_sim());
        for (key, is_set) in [
            ("hss", eap.hss.is_some()),
            ("simless", eap.simless.is_some()),
            ("handover", !eap.handover.is_empty()),
        ] {
            let problem =
                format!("{key} serves the methods aka and aka-prime, and neither is listed");
            need(has_aka || !is_set, key, &problem)?;
        }
        need(
            (1..=30 * 86_400).contains(&eap.vector_lifetime.as_secs()),
            "vector_lifetime",
            "vector_lifetime must be from 1s to 30 days",
        )?;
        let count = |vectors: u32, key, most: u32| {
            need((1..=most).contains(&vectors), key, &format!("vectors must be from 1 to {most}"))
        };
        if let Some(simless) = eap.simless {
            count(simless.vectors, "simless.vectors", MAX_SIMLESS_VECTORS)?;
            let least = 2 * simless.group.length() + 20;
            need(
                eap.packet_size >= least,
                "packet_size",
                &format!("simless needs a packet_size of {least}"),
            )?;
        }
        need(
            eap.handover.len() <= MAX_NEIGHBOURS,
            "handover",
            &format!("handover takes at most {MAX_NEIGHBOURS} nodes"),
        )?;
        for neighbour in &eap.handover {
            let is_safe = |peer: &PeerSettings| {
                peer.standing_name().is_some_and(|name| name.eq_ignore_ascii_case(neighbour))
                    && peer.plain_from.is_empty()
                    && peer.connect.as_ref().is_none_or(|url| url.tls)
            };
            let problem = format!(
                "vectors move only over TLS, so {neighbour} needs a [[peer]] of its own, with no plain_from or clear-text connect"
            );
            need(self.peers.iter().any(is_safe), "handover", &problem)?;
        }
        let Some(hss) = &eap.hss else { return Ok(()) };
        count(hss.vectors, "hss.vectors", MAX_CARD_VECTORS)?;
        let is_peer = |host: &Name| self.peers.iter().any(|peer| peer.identity().matches(host));
        let is_elsewhere = hss.host.is_some()
            || hss.realm.as_ref().is_some_and(|realm| *realm != self.node.realm)
            || self.home.iter().any(|home| home.hss.is_none());
        need(
            hss.host.as_ref().is_some_and(is_peer) || is_elsewhere && !self.routes.is_empty(),
            "hss",
            "hss needs the host of a [[peer]], or a realm that a [[route]] leads to",
        )
    }

    pub(super) fn eap_warnings(&self) -> Option<String> {
        self.eap().filter(|eap| eap.methods.contains(&Kind::Gtc)).map(|_| {
            "the EAP method gtc sends the password in the clear over the user's link; it is safe only inside peap or ttls, where inner offers it".to_owned()
        })
    }
}
