//! `[cms]`

use std::time::Duration;

use super::{Problem, require};
use crate::cms::OcspDemand;
use crate::config::Settings;
use crate::diameter::application;

impl Settings {
    pub(super) fn check_cms(&self) -> Result<(), Problem> {
        let Some(cms) = &self.cms else { return Ok(()) };
        let need = |holds, key: &str, message: &str| require(holds, format!("cms.{key}"), message);
        let [cert, key, ca] = [&cms.cert, &cms.key, &cms.ca].map(Option::is_some);
        need(
            cert && ca || !(cert || key || ca) && cms.proxy.is_some(),
            "cert",
            "[cms] needs cert, key and ca, or else none of them and a proxy",
        )?;
        let has_mobile_ip = self.home_mip().is_some()
            || self.mip.foreign_server.is_some()
            || !self.mip.listeners().is_empty();
        need(
            cms.application != application::MOBILE_IPV4 || !has_mobile_ip,
            "application",
            "application 2 is Mobile IPv4's, which this node has",
        )?;
        let taken = [
            application::COMMON,
            application::NASREQ,
            application::BASE_ACCOUNTING,
            application::EAP,
            application::SWX,
            application::VECTOR_HANDOVER,
            application::RELAY,
        ];
        need(!taken.contains(&cms.application), "application", "that id is another application's")?;
        let lists = [("require", &cms.require), ("prefer", &cms.prefer), ("off", &cms.off)];
        for (at, (key, realms)) in lists.iter().enumerate() {
            for (realm, (other, _)) in realms.iter().flat_map(|realm| {
                lists[..at]
                    .iter()
                    .filter(|(_, list)| list.contains(realm))
                    .map(move |list| (realm, list))
            }) {
                need(false, key, &format!("{realm} is in both {other} and {key}"))?;
            }
        }
        need(cms.ttl >= Duration::from_secs(1), "ttl", "ttl must be at least 1s")?;
        need(cms.key_reuse <= 1 << 31, "key_reuse", "key_reuse must be at most 2147483648")?;
        need(
            cms.ldap.as_ref().is_none_or(|ldap| ldap.url.starts_with("ldap://")),
            "ldap.url",
            "url must start with ldap://",
        )
    }

    pub(super) fn cms_warnings(&self) -> impl Iterator<Item = String> {
        let warnings = self.cms.iter().flat_map(|cms| {
            [
                (cms.uses_legacy(), "the legacy CMS suite has SHA-1 and 3DES; keep it to the realms that need it"),
                (
                    cms.ocsp != OcspDemand::None && cms.ocsp_responder.is_none(),
                    "cms.ocsp has no ocsp_responder, so the sender of a DSAR is not checked",
                ),
                (
                    cms.proxy.as_ref().is_some_and(|proxy| !self.peers.iter().any(|peer| peer.identity().matches(proxy))),
                    "cms.proxy is no [[peer]] of ours, so nothing that must be protected can be sent",
                ),
                (
                    cms.require.is_empty(),
                    "cms.require is empty, so an agent can keep a DSA from being set up, and then read the traffic",
                ),
            ]
        });
        warnings.filter(|(applies, _)| *applies).map(|(_, warning)| warning.to_owned())
    }
}
