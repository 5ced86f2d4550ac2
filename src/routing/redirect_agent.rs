//! Answers that send the requester elsewhere: RFC 6733 section 6.1.8, and RFC 7075.

use std::time::Duration;

use serde::Deserialize;

use super::pending::Requester;
use super::router::Router;
use super::routes::{Route, RouteSettings};
use crate::diameter::values::redirect_host_usage as usage;
use crate::diameter::{AvpWriter, Avps, avp, result};
use crate::dictionary::{Dictionary, return_proxy_info};
use crate::peer::PeerSettings;
use crate::transport::Protocol;

const DEFAULT_CACHE_TIME: Duration = Duration::from_secs(300);

/// Redirect-Host-Usage.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Hash)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[repr(i32)]
pub(crate) enum Usage {
    DontCache = usage::DONT_CACHE,
    AllSession = usage::ALL_SESSION,
    AllRealm = usage::ALL_REALM,
    RealmAndApplication = usage::REALM_AND_APPLICATION,
    AllApplication = usage::ALL_APPLICATION,
    AllHost = usage::ALL_HOST,
    AllUser = usage::ALL_USER,
}

pub(super) struct Redirection {
    pub code: u32,
    avps: Vec<u8>,
}

impl Redirection {
    pub fn new(route: &RouteSettings, peers: &[PeerSettings]) -> Self {
        let mut targets: Vec<_> = route.peers.iter().collect();
        targets.sort_by_key(|target| target.priority);
        let named = targets
            .into_iter()
            .filter_map(|target| target.identity.exact())
            .map(|identity| uri(identity, peers));
        let mut out = AvpWriter::new();
        named
            .chain(route.redirect_hosts.iter().cloned())
            .for_each(|uri| _ = out.put(avp::REDIRECT_HOST, &uri));
        route.redirect_realms.iter().for_each(|realm| _ = out.put(avp::REDIRECT_REALM, realm));
        // A cache time alone means the realm, for the application that asked.
        let usage =
            route.redirect_usage.or(route.redirect_cache.map(|_| Usage::RealmAndApplication));
        if let Some(usage) = usage.filter(|usage| *usage != Usage::DontCache) {
            let seconds = route.redirect_cache.unwrap_or(DEFAULT_CACHE_TIME).as_secs();
            out.put(avp::REDIRECT_HOST_USAGE, usage as i32)
                .put(avp::REDIRECT_MAX_CACHE_TIME, seconds.try_into().unwrap_or(u32::MAX));
        }
        let code = if route.redirect_realms.is_empty() {
            result::REDIRECT_INDICATION
        } else {
            result::REALM_REDIRECT_INDICATION
        };
        Self { code, avps: out.into_bytes() }
    }

    pub fn avps(&self) -> Avps<'_> {
        Avps::new(&self.avps)
    }
}

/// With the port and transport at which we reach it ourselves, if we do.
fn uri(identity: &str, peers: &[PeerSettings]) -> String {
    let entry = peers.iter().find(|peer| peer.identity().exact() == Some(identity));
    let Some(to) = entry.and_then(|peer| peer.connect.as_ref()) else {
        return format!("aaa://{identity}");
    };
    let transport = if to.protocol == Protocol::Tcp { "tcp" } else { "sctp" };
    format!(
        "{}://{identity}:{};transport={transport}",
        if to.tls { "aaas" } else { "aaa" },
        to.port
    )
}

impl Router {
    /// The requester would cache it under the realm that it asked for, which we may have changed.
    #[cold]
    pub(super) fn redirect(
        &mut self,
        mut requester: Requester,
        route: usize,
        request: &[u8],
        may_be_cached: bool,
    ) {
        let Route::Redirect(redirection) = &self.routes.all[route] else { return };
        let mut answer =
            Dictionary::builtin().answer(request, &self.peers.local.origin, redirection.code);
        let caching = [avp::REDIRECT_HOST_USAGE.id(), avp::REDIRECT_MAX_CACHE_TIME.id()];
        redirection
            .avps()
            .iter()
            .filter(|avp| may_be_cached || !caching.contains(&avp.id()))
            .for_each(|avp| _ = answer.copy(avp));
        return_proxy_info(request, &mut answer);
        self.send_own_answer(&mut requester, request, answer.into_bytes());
    }
}
