//! Who may make an agent open or end a registration.

use crate::diameter::name::{Pattern, split_nai};
use crate::mip::avps::Host;
use crate::routing::{VerifiedSender, is_in_realm};
use crate::text::Printable;

/// The sender of a HAR or an ASR, as an agent judges it.
pub(super) struct Sender<'a> {
    pub verified: VerifiedSender<'a>,
    pub our_realm: &'a str,
    /// The home agent's `trusted_agents`.
    pub trusted: &'a [Pattern],
}

impl Sender<'_> {
    /// Checks a HAR for this mobile node. Whoever may send one can redirect the node's traffic.
    pub fn check_har(&self, nai: &str) -> Result<(), String> {
        let (host, realm) = (self.verified.host(), self.verified.realm());
        // A visitor's HAR has crossed brokers that we do not know. Our foreign server has checked
        // that the one which handed it over leads to the visitor's realm.
        let is_beyond_foreign_server = |agent: &str| {
            !self.claims(self.our_realm)
                && self.starts_at_origin()
                && !self.is_inside(agent)
                && self.verified.peer() != Some(agent)
        };
        let is_untrusted = |agent: &&str| !self.trusts(agent) && !is_beyond_foreign_server(agent);
        if let Some(agent) = self.verified.agents().filter(is_untrusted).last() {
            let agent = Printable::of(agent);
            return Err(format!("{agent} is not in mip.home_agent.trusted_agents"));
        }
        if !self.verified.host_acts_for_realm(self.trusted) {
            let (host, realm) = (Printable::of(host), Printable::of(realm));
            return Err(format!(
                "{host} is neither in {realm} nor in mip.home_agent.trusted_agents"
            ));
        }
        match self.claims(split_nai(nai).1.unwrap_or(self.our_realm)) {
            true => Ok(()),
            false => Err("the HAR is not from the mobile node's realm".to_owned()),
        }
    }

    /// Whether its ASR may end a session that `server` has granted. The server's realm may, by the
    /// way that leads there, and so may our own realm from within.
    pub fn may_abort(&self, server: &Host) -> bool {
        let is_server = self.verified.host().eq_ignore_ascii_case(&server.identity);
        let is_from_within =
            self.verified.agents().all(|agent| self.is_inside(agent) || self.trusts(agent));
        let is_by_known_way = self.starts_at_origin()
            && (self.verified.speaks_for_realm()
                || self.verified.peer().is_some_and(|peer| self.trusts(peer)));
        (is_server || self.verified.host_acts_for_realm(self.trusted))
            && match self.claims(&server.realm) {
                true => is_from_within || is_by_known_way,
                false => is_from_within && self.claims(self.our_realm),
            }
    }

    fn claims(&self, realm: &str) -> bool {
        self.verified.realm().eq_ignore_ascii_case(realm)
    }

    /// Whether the first agent on the path had the request from its Origin-Host.
    fn starts_at_origin(&self) -> bool {
        let first = self.verified.first_node();
        first.is_none_or(|first| first.eq_ignore_ascii_case(self.verified.host()))
    }

    fn is_inside(&self, host: &str) -> bool {
        is_in_realm(host.as_bytes(), self.our_realm)
    }

    fn trusts(&self, agent: &str) -> bool {
        Pattern::any_matches(self.trusted, agent)
    }
}
