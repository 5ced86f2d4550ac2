//! Says why a request could go nowhere, peer by peer.

use super::choice::{PassedOver, Search};
use super::pool::Pool;
use super::routes::{Route, Routes};
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::peer::PeerId;
use crate::policy::Breach;
use crate::text::Printable;

const MAX_PEERS_NAMED: usize = 12;

/// What is said of one peer, or of the route.
pub(super) struct Verdict {
    pub peer: Option<String>,
    /// `None` for a peer that could take the request.
    pub hindrance: Option<PassedOver>,
    pub text: String,
}

impl Verdict {
    fn general(text: String) -> Self {
        Self { peer: None, hindrance: Some(PassedOver::Unavailable), text }
    }
}

impl Search<'_> {
    /// `event` is what ended the last attempt, if there was one.
    #[cold]
    pub fn explain(&self, routes: &mut Routes, event: Option<&str>) -> Refusal {
        let mut verdicts = self.survey(routes, MAX_PEERS_NAMED + 1);
        verdicts.retain(|verdict| verdict.hindrance.is_some());
        let is = |verdict: &Verdict, wanted| verdict.hindrance == Some(wanted);
        let is_full = verdicts.iter().any(|verdict| is(verdict, PassedOver::Full));
        let exposes_keys = self.destination.is_none()
            && verdicts.iter().any(|verdict| is(verdict, PassedOver::NotTrustedWithKeys));
        let is_barred = event.is_none()
            && verdicts.first().is_some_and(|verdict| is(verdict, PassedOver::NoAgreement));

        let more = (verdicts.len() > MAX_PEERS_NAMED).then(|| "and more".to_owned());
        let sentence =
            |Verdict { peer, text, .. }| peer.map_or(text.clone(), |peer| format!("{peer} {text}"));
        let named = verdicts.into_iter().take(MAX_PEERS_NAMED).map(sentence);
        let reasons: Vec<_> =
            event.map(str::to_owned).into_iter().chain(named).chain(more).collect();
        let reason =
            format!("cannot deliver to {}: {}", self.destination_text(), reasons.join("; "));
        match (is_full, is_barred) {
            (true, _) => Refusal::new(result::TOO_BUSY, reason),
            (_, true) => Breach::Agreement.refusal(reason),
            _ if exposes_keys => Refusal::new(result::END_TO_END_MIP_KEY_ENCRYPTION, reason),
            _ => Refusal::new(result::UNABLE_TO_DELIVER, reason),
        }
    }

    /// The Destination-Host, and then the route's peers: at most `limit` for each of its targets.
    pub fn survey(&self, routes: &mut Routes, limit: usize) -> Vec<Verdict> {
        let mut verdicts: Vec<_> = self.destination.map(|id| self.judge(id)).into_iter().collect();
        let pooled = self.with_pool(routes, |search, pool| search.judge_all(pool, limit));
        if let Some(pooled) = pooled.filter(|pooled| !pooled.is_empty() || !verdicts.is_empty()) {
            verdicts.extend(pooled);
            return verdicts;
        }
        let application = self.envelope.header.application;
        let text = match self.envelope.realm.map(|realm| (realm, routes.get(realm, application))) {
            None => "the request has no Destination-Realm".to_owned(),
            Some((_, None)) => {
                verdicts.push(Verdict::general("no route matches".to_owned()));
                verdicts.extend(self.peers_of_other_realms());
                return verdicts;
            }
            Some((realm, Some(Route::Discover))) => {
                let failure = routes
                    .discovered
                    .get(realm, application)
                    .and_then(|known| known.failure.as_deref());
                format!("discovery failed: {}", failure.unwrap_or("it has not finished"))
            }
            Some((_, Some(Route::Redirect(_)))) => "its route redirects".to_owned(),
            Some(_) => "no rule of its route names a peer for it".to_owned(),
        };
        verdicts.push(Verdict::general(text));
        verdicts
    }

    fn judge_all(&self, pool: &Pool, limit: usize) -> Vec<Verdict> {
        let mut verdicts = Vec::new();
        for target in &pool.targets {
            let mut named = self.peers.matching(&target.identity).peekable();
            if named.peek().is_none() {
                verdicts.push(Verdict {
                    peer: Some(target.identity.to_string()),
                    ..Verdict::general("is not connected".to_owned())
                });
            }
            verdicts.extend(
                named
                    .filter(|id| Some(*id) != self.destination)
                    .take(limit)
                    .map(|id| self.judge(id)),
            );
        }
        verdicts
    }

    fn destination_text(&self) -> String {
        let part = |label, name: Option<&[u8]>| {
            name.map(|name| format!("{label} {}", Printable::of(name)))
        };
        let parts = [part("host", self.envelope.host), part("realm", self.envelope.realm)];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        format!("{} (application {})", parts.join(" in "), self.envelope.header.application)
    }

    /// The likely mistake is a realm spelt otherwise than by the peer that serves it.
    fn peers_of_other_realms(&self) -> impl Iterator<Item = Verdict> {
        let may_be_named = |link| !self.consortium.exists() || self.has_agreement_with(link);
        let candidates = (self.peers.all.iter()).filter(move |(id, peer)| {
            !peer.transient
                && self.sender != Some(*id)
                && peer.usable_link().is_some_and(may_be_named)
        });
        candidates.take(MAX_PEERS_NAMED).map(|(_, peer)| Verdict {
            peer: Some(peer.identity.to_string()),
            ..Verdict::general(format!("(realm {}) is on no route for it", peer.remote.realm))
        })
    }

    fn judge(&self, id: PeerId) -> Verdict {
        let Some(peer) = self.peers.all.get(id) else {
            return Verdict::general("a peer has left".to_owned());
        };
        let hindrance = self.consider(id).err();
        let text = match hindrance {
            None => "can take it".to_owned(),
            Some(PassedOver::Tried) => "has been tried".to_owned(),
            Some(PassedOver::Sender) => "sent the request".to_owned(),
            Some(PassedOver::OnPath) => "is already in Route-Record".to_owned(),
            Some(PassedOver::Unavailable) => format!("is not open ({})", peer.state_name()),
            Some(PassedOver::NoAgreement) => {
                let member = self.peers.member_of(&peer.identity);
                format!(
                    "is barred: {}",
                    self.consortium.disagreement(
                        self.course.source,
                        member,
                        self.envelope.header.application
                    )
                )
            }
            Some(PassedOver::LacksApplication) => "does not advertise the application".to_owned(),
            Some(PassedOver::NotAnAgent) => {
                "is neither the Destination-Host nor a relay".to_owned()
            }
            Some(PassedOver::NotEntitled) => "has no certificate that names the realm".to_owned(),
            Some(PassedOver::NotTrustedWithKeys) => "is not in home.mip.trusted_agents".to_owned(),
            Some(PassedOver::OutsideProtection) => "is not in cms.clients".to_owned(),
            Some(PassedOver::MessageTooLong) => {
                format!("takes at most {} bytes", peer.message_size)
            }
            Some(PassedOver::Full) => "has too many requests pending".to_owned(),
        };
        Verdict { peer: Some(peer.identity.to_string()), hindrance, text }
    }
}
