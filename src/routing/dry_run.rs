//! `route explain`: the real decision for a request, with nothing sent and no limit spent.

use serde::{Deserialize, Serialize};

use super::choice::Search;
use super::decision::{Decision, Draft};
use super::envelope::Envelope;
use super::requests::Sender;
use super::router::Router;
use super::routes::Route;
use crate::diameter::Message;
use crate::dictionary::{Dictionary, Refusal};

const MAX_PEERS_PER_TARGET: usize = 100;

pub(super) struct DryRun {
    pub from: Option<String>,
    pub rules: Vec<String>,
}

#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Explanation {
    pub member: Option<String>,
    /// Those that apply, in order.
    pub rules: Vec<String>,
    /// The request as it would leave, before any hiding, where it is changed.
    pub edited: Option<String>,
    pub route: Option<String>,
    pub peers: Vec<Candidate>,
    /// "forward", "serve", "redirect" or "refuse".
    pub action: String,
    pub next_hop: Option<String>,
    pub result_code: Option<u32>,
    pub reason: Option<String>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Candidate {
    pub identity: String,
    pub usable: bool,
    pub reason: String,
}

impl Router {
    /// `from` is the peer that would send it, connected or not; `None` for this node.
    pub fn explain(
        &mut self,
        from: Option<&str>,
        request: &Message,
        dictionary: &Dictionary,
    ) -> Explanation {
        let peer = from.and_then(|name| self.peers.find(name.as_bytes()));
        let sender = Sender {
            peer,
            member: from.and_then(|name| self.peers.member_of(name)),
            owed: 0,
            is_counted: true,
            ..Sender::default()
        };
        // With no time left, nothing waits and no lookup starts.
        let mut draft = Draft::new(sender, self.peers.now);
        let mut original = Vec::new();
        if !self.hiding.reveal(request.as_bytes(), &mut original) {
            original = request.as_bytes().to_vec();
        }
        self.dry_run = Some(DryRun { from: from.map(str::to_owned), rules: Vec::new() });
        let decision = self.decide(&mut draft, &original);

        let request = draft.edited.as_ref().unwrap_or(&original);
        let mut explanation = Explanation {
            member: sender
                .member
                .or(draft.course.source)
                .map(|member| self.consortium.name(member).to_owned()),
            rules: self.dry_run.take().map(|dry_run| dry_run.rules).unwrap_or_default(),
            edited: (*request != original)
                .then(|| dictionary.describe(&Message::from_checked(request.clone()))),
            ..Explanation::default()
        };
        if !matches!(decision, Ok(Decision::Serve)) {
            self.survey(&draft, &original, request, &mut explanation);
        }
        self.conclude(decision, dictionary, explanation)
    }

    fn survey(
        &mut self,
        draft: &Draft,
        original: &[u8],
        request: &[u8],
        explanation: &mut Explanation,
    ) {
        let (Ok(before), Ok(envelope)) =
            (Envelope::of(original, usize::MAX), Envelope::of(request, usize::MAX))
        else {
            return;
        };
        let routed_by = if draft.course.has_pool() { &before } else { &envelope };
        explanation.route = routed_by
            .realm
            .and_then(|realm| self.routes.label(realm, envelope.header.application))
            .map(str::to_owned);
        let destination =
            envelope.host.and_then(|host| self.peers.destination(host, envelope.realm));
        let search = Search {
            peers: &self.peers,
            pending: &self.pending,
            consortium: &self.consortium,
            key_paths: None,
            envelope: &envelope,
            course: &draft.course,
            length: request.len(),
            sender: draft.sender.peer,
            sender_owed: 0,
            tried: &[],
            destination,
            pinned: destination.is_some(),
            entitled_only: false,
        };
        let verdicts = search.survey(&mut self.routes, MAX_PEERS_PER_TARGET).into_iter();
        let candidates = verdicts.filter_map(|verdict| {
            Some(Candidate {
                identity: verdict.peer?,
                usable: verdict.hindrance.is_none(),
                reason: verdict.text,
            })
        });
        explanation.peers = candidates.collect();
    }

    fn conclude(
        &self,
        decision: Result<Decision, Refusal>,
        dictionary: &Dictionary,
        mut explanation: Explanation,
    ) -> Explanation {
        let action = match decision {
            Ok(Decision::Serve) => "serve",
            Ok(Decision::Wait { .. } | Decision::Aside(..)) => "wait",
            Ok(Decision::Forward(hop)) => {
                explanation.next_hop = Some(self.peers.all[hop.peer].identity.to_string());
                "forward"
            }
            Ok(Decision::Redirect { route }) => {
                if let Route::Redirect(redirection) = &self.routes.all[route] {
                    (explanation.result_code, explanation.reason) =
                        (Some(redirection.code), Some(dictionary.to_line(redirection.avps())));
                }
                "redirect"
            }
            Ok(Decision::Stranded { refusal, .. }) | Err(refusal) => {
                (explanation.result_code, explanation.reason) =
                    (Some(refusal.code), Some(refusal.reason));
                "refuse"
            }
        };
        Explanation { action: action.to_owned(), ..explanation }
    }
}
