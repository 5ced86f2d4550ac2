//! Says why a request could go nowhere, peer by peer.

use super::choice::{PassedOver, Search};
use super::routes::{Pool, Routes};
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::peer::PeerId;
use crate::text::Printable;

const MAX_PEERS_NAMED: usize = 12;

/// A reason in words, and its kind where it is about one peer.
type Verdict = (Option<PassedOver>, String);

impl Search<'_> {
    /// `event` is what ended the last attempt, if there was one.
    #[cold]
    pub fn explain(&self, routes: &Routes, event: Option<&str>) -> Refusal {
        let mut verdicts: Vec<Verdict> =
            self.destination.and_then(|id| self.judge(id)).into_iter().collect();
        let (realm, application) = (self.envelope.realm, self.envelope.header.application);
        match realm.map(|realm| routes.find(realm, application).map(|route| &routes.all[route])) {
            None => verdicts.push((None, "the request has no Destination-Realm".to_owned())),
            Some(None) => {
                verdicts.push((None, "no route matches".to_owned()));
                verdicts.extend(self.peers_of_other_realms().map(|text| (None, text)));
            }
            Some(Some(Some(pool))) => self.judge_all(pool, &mut verdicts),
            Some(Some(None)) => match realm
                .and_then(|realm| routes.discovered.get(realm, application))
            {
                Some(known) if !known.pool.targets.is_empty() => {
                    Self { entitled_only: true, ..*self }.judge_all(&known.pool, &mut verdicts)
                }
                known => {
                    let failure = known.and_then(|known| known.failure.as_deref());
                    verdicts.push((
                        None,
                        format!("discovery failed: {}", failure.unwrap_or("it has not finished")),
                    ));
                }
            },
        }

        let any = |wanted| verdicts.iter().any(|(why, _)| *why == Some(wanted));
        let code = if any(PassedOver::Full) { result::TOO_BUSY } else { result::UNABLE_TO_DELIVER };
        let more = (verdicts.len() > MAX_PEERS_NAMED).then(|| "and more".to_owned());
        let named = verdicts.into_iter().take(MAX_PEERS_NAMED).map(|(_, text)| text);
        let reasons: Vec<_> =
            event.map(str::to_owned).into_iter().chain(named).chain(more).collect();
        Refusal::new(
            code,
            format!("cannot deliver to {}: {}", self.destination_text(), reasons.join("; ")),
        )
    }

    fn judge(&self, id: PeerId) -> Option<Verdict> {
        self.consider(id).err().map(|why| (Some(why), self.describe(id, why)))
    }

    fn judge_all(&self, pool: &Pool, verdicts: &mut Vec<Verdict>) {
        for target in &pool.targets {
            let mut named = self.peers.matching(&target.identity).peekable();
            if named.peek().is_none() {
                verdicts.push((None, format!("{} is not connected", target.identity)));
            }
            let others = named.filter(|id| Some(*id) != self.destination);
            verdicts.extend(others.take(MAX_PEERS_NAMED + 1).filter_map(|id| self.judge(id)));
        }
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
    fn peers_of_other_realms(&self) -> impl Iterator<Item = String> {
        let candidates = self.peers.all.iter().filter(|(id, peer)| {
            !peer.transient && self.sender != Some(*id) && peer.usable_link().is_some()
        });
        candidates.take(MAX_PEERS_NAMED).map(|(_, peer)| {
            format!("{} (realm {}) is on no route for it", peer.identity, peer.remote.realm)
        })
    }

    fn describe(&self, id: PeerId, why: PassedOver) -> String {
        let Some(peer) = self.peers.all.get(id) else { return "a peer has left".to_owned() };
        let why = match why {
            PassedOver::Tried => "has been tried".to_owned(),
            PassedOver::Sender => "sent the request".to_owned(),
            PassedOver::OnPath => "is already in Route-Record".to_owned(),
            PassedOver::Unavailable => format!("is not open ({})", peer.state_name()),
            PassedOver::LacksApplication => "does not advertise the application".to_owned(),
            PassedOver::NotAnAgent => "is neither the Destination-Host nor a relay".to_owned(),
            PassedOver::NotEntitled => "has no certificate that names the realm".to_owned(),
            PassedOver::MessageTooLong => format!("takes at most {} bytes", peer.message_size),
            PassedOver::Full => "has too many requests pending".to_owned(),
        };
        format!("{} {why}", peer.identity)
    }
}
