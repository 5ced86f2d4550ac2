//! All that a reload swaps, made ready away from the I/O thread and put in force at once.

use super::pending::{Requester, Transaction};
use super::redirect_cache::RedirectCache;
use super::router::Router;
use super::routes::Routes;
use crate::peer::Roster;
use crate::policy::mobility::{ForeignServer, KeyPaths};
use crate::policy::overload::OverloadSettings;
use crate::policy::{Consortium, Hiding};

const MAX_FORMER_HIDING: usize = 64;

pub(crate) struct Regime {
    pub roster: Roster,
    pub routes: Routes,
    pub consortium: Consortium,
    pub hiding: Hiding,
    pub overload: OverloadSettings,
    pub follow_redirects: bool,
    pub check_m_bit: bool,
    pub max_discovered: usize,
    pub foreign_server: Option<ForeignServer>,
    pub key_paths: Option<KeyPaths>,
}

impl Router {
    /// Requests in hand keep their peer and their rules; if they fail over, the new regime applies.
    pub fn reconfigure(&mut self, regime: Regime) {
        let Regime {
            roster,
            mut routes,
            mut consortium,
            hiding,
            overload,
            follow_redirects,
            check_m_bit,
            max_discovered,
            foreign_server,
            key_paths,
        } = regime;
        (self.foreign_server, self.key_paths) = (foreign_server, key_paths);
        let renumbered = consortium.succeed(std::mem::take(&mut self.consortium));
        self.routes.hand_on_pools(&routes);
        routes.discovered = std::mem::take(&mut self.routes.discovered);
        routes.discovered.reconfigure(max_discovered, &renumbered);

        let entries = || roster.entries.iter();
        self.screens_requests =
            consortium.exists() || entries().any(|peer| peer.rate_limit.is_some());
        // Once on, it stays on: an answer may be on its way to a request that was shaped.
        self.shapes_messages |=
            hiding.is_used() || entries().any(|peer| peer.doic || peer.capacity.is_some());
        (self.routes, self.consortium) = (routes, consortium);
        self.remember_aliases();
        let former = std::mem::replace(&mut self.hiding, hiding);
        (self.overload.settings, self.follows_redirects, self.applications.check_m_bit) =
            (overload, follow_redirects, check_m_bit);
        self.redirects = RedirectCache::default();
        let hidden: Vec<_> = self
            .peers
            .links
            .all
            .iter()
            .filter(|(_, link)| former.hides(link.member))
            .map(|(id, _)| id)
            .collect();
        self.peers.reconfigure(roster);
        if hidden.into_iter().any(|link| self.peers.links.all[link].member.is_none()) {
            self.former_hiding.drain(..self.former_hiding.len().saturating_sub(MAX_FORMER_HIDING));
            self.former_hiding.push_back((former, self.deadline));
        }
        let mut renumber = |Transaction { course, requester, .. }: &mut Transaction| {
            course.source = match (course.source, requester) {
                (Some(old), _) => renumbered[old.0 as usize],
                (None, Requester::Link { link, .. }) => {
                    self.peers.links.all.get(*link).and_then(|link| link.member)
                }
                (None, Requester::Program(_)) => None,
            };
        };
        self.pending.values_mut().for_each(|pending| pending.revise(&mut renumber));
        self.set_time(self.peers.now);
        self.settle();
    }
}
