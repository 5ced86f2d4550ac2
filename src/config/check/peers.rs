//! The rules for `[[peer]]`.

use std::collections::HashSet;

use super::{MESSAGE_SIZES, Problem, Settings, check_watchdog, require};
use crate::diameter::name::PatternMap;
use crate::peer::PeerSettings;
use crate::transport::Protocol;

impl Settings {
    /// Gives the names that can be peers.
    pub(super) fn check_peers(&self) -> Result<PatternMap<bool>, Problem> {
        let (mut known, mut labels) = (PatternMap::default(), HashSet::new());
        for (index, peer) in self.peers.iter().enumerate() {
            let at = |key: &str| format!("peer.{index}.{key}");
            require(
                peer.named.is_some() != peer.realm.is_some(),
                at("realm"),
                "a [[peer]] needs an identity, or else a realm and connect",
            )?;
            require(
                peer.named.is_some() || peer.connect.is_some(),
                at("realm"),
                "a [[peer]] that is given by its realm needs connect",
            )?;
            let label = peer.label();
            require(
                labels.insert(label.clone()),
                at("identity"),
                format!("[[peer]] {label} is there twice"),
            )?;
            *known.entry(&peer.identity()) = true;
            self.check_peer(index, peer)?;
        }
        Ok(known)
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
        let (identity, at) = (peer.identity(), |key: &str| format!("peer.{index}.{key}"));
        let is_us =
            identity.exact().is_some_and(|name| name.eq_ignore_ascii_case(&self.node.identity));
        require(!is_us, at("identity"), format!("{identity} is this node's own identity"))?;
        if let Some(endpoint) = &peer.connect {
            require(
                peer.standing_name().is_some(),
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
}
