//! `[home.eap]` and `[home.hss]`.

use std::time::Duration;

use super::{Problem, require};
use crate::config::Settings;
use crate::diameter::name::Name;
use crate::eap::{Inner, Kind};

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
        let Some(hss) = &eap.hss else { return Ok(()) };
        need(
            eap.methods.iter().any(|method| method.uses_sim()),
            "hss",
            "hss serves the methods aka and aka-prime, and neither is listed",
        )?;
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
