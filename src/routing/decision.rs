//! Whether a request is refused, served here, redirected or passed on: RFC 6733 section 6.1.

use std::time::Instant;

use super::choice::{Hop, Search};
use super::envelope::{Claims, Envelope, same_name};
use super::pending::Course;
use super::protection::{Side, Stage};
use super::requests::Sender;
use super::router::Router;
use super::routes::Route;
use crate::diameter::{Flags, Header, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::PeerId;

pub(super) enum Decision {
    Serve,
    Forward(Hop),
    /// For the protector, with the realm that the request's session has been redirected to, if any.
    Aside(Side, Option<Box<str>>),
    Redirect {
        route: usize,
    },
    /// For discovery.
    Wait {
        realm: Box<[u8]>,
    },
    /// No peer can take it, but what these have told us before may still apply.
    Stranded {
        redirectors: Vec<PeerId>,
        refusal: Refusal,
    },
}

/// What is worked out about a request on the way to a [`Decision`].
pub(super) struct Draft {
    pub sender: Sender,
    pub deadline: Instant,
    pub course: Course,
    /// The request, if rules or a decorated NAI may have changed it.
    pub edited: Option<Vec<u8>>,
}

impl Draft {
    #[inline]
    pub fn new(sender: Sender, deadline: Instant) -> Self {
        Self { sender, deadline, course: Course::default(), edited: None }
    }
}

impl Router {
    #[inline(always)]
    pub(super) fn decide(
        &mut self,
        draft: &mut Draft,
        request: &[u8],
    ) -> Result<Decision, Refusal> {
        Refusal::check_request_flags(&Header::of(request))?;
        let (max_avps, mut claims) = (self.peers.limits.avps, None);
        let read = match self.screens_requests {
            true => Envelope::with_claims(request, max_avps, claims.insert(Claims::default())),
            false => Envelope::of(request, max_avps),
        };
        let envelope = match read {
            Ok(envelope) => envelope,
            Err(error) => {
                draft
                    .sender
                    .peer
                    .into_iter()
                    .for_each(|peer| self.peers.all[peer].traffic.malformed += 1);
                return Err(Dictionary::builtin().malformed(error));
            }
        };
        if self.draining {
            return Err(Refusal::new(
                result::TOO_BUSY,
                format!("{} is shutting down", self.peers.local.origin.host),
            ));
        }
        if let Some(claims) = &claims {
            self.screen(draft, &envelope, claims)?;
        }
        if self.protection.protector.is_some() {
            return self.decide_protected(draft, request, &envelope);
        }
        if let Some(first) = self.first_edit(&envelope)
            && draft.sender.stage != Stage::Sealed
        {
            return self.decide_on_edited(draft, request, &envelope, first);
        }
        self.place(draft, &envelope, request.len())
    }

    /// [`place`](Self::place), for the callers that need no copy of it inlined.
    #[inline(never)]
    pub(super) fn place_edited(
        &mut self,
        draft: &mut Draft,
        envelope: &Envelope<'_>,
        request: &[u8],
    ) -> Result<Decision, Refusal> {
        if self.asks_protector(draft)
            && let Some(decision) = self.decide_departure(draft, envelope, request)?
        {
            return Ok(decision);
        }
        self.place(draft, envelope, request.len())
    }

    #[inline(always)]
    fn place(
        &mut self,
        draft: &mut Draft,
        envelope: &Envelope<'_>,
        length: usize,
    ) -> Result<Decision, Refusal> {
        let is_for_us = self.is_for_us(envelope);
        if self.consortium.exists() {
            self.check_agreement(draft.course.source, envelope, is_for_us)?;
        }
        if is_for_us {
            return Ok(Decision::Serve);
        }
        let host = &self.peers.local.origin.host;
        if envelope.has_passed(host) {
            return Err(Refusal::new(
                result::LOOP_DETECTED,
                format!("the request has passed {host} before"),
            ));
        }
        let destination =
            envelope.host.and_then(|host| self.peers.destination(host, envelope.realm));
        draft.course.pinned = destination.is_some();
        let search = Search {
            peers: &self.peers,
            pending: &self.pending,
            consortium: &self.consortium,
            key_paths: self.key_paths.as_ref().filter(|_| draft.sender.peer.is_none()),
            envelope,
            course: &draft.course,
            length: length
                + draft.sender.peer.map_or(0, |peer| self.peers.all[peer].route_record.len()),
            sender: draft.sender.peer,
            sender_owed: draft.sender.owed,
            tried: &[],
            destination,
            pinned: destination.is_some(),
            entitled_only: false,
        };
        if let Some(agent) = self.way_back
            && let Some(hop) = search.way_back(agent)
        {
            return Ok(Decision::Forward(hop));
        }
        let refusal = match search.choose(&mut self.routes) {
            Some(hop) if self.overload.reports.is_empty() => return Ok(Decision::Forward(hop)),
            Some(hop) => {
                return self.overload.abate(&search, &mut self.routes, hop).map(Decision::Forward);
            }
            None => search.explain(&mut self.routes, None),
        };
        let redirectors = self.redirects.among(&search, &mut self.routes);
        self.with_no_peer(draft, envelope, length, redirectors, refusal)
    }

    /// RFC 6733 sections 3 (the P flag) and 6.1.4.
    #[inline(always)]
    pub(super) fn is_for_us(&self, envelope: &Envelope<'_>) -> bool {
        let origin = &self.peers.local.origin;
        match (envelope.host, envelope.realm) {
            _ if !envelope.header.flags.contains(Flags::PROXIABLE) => true,
            (Some(host), _) => same_name(host, &origin.host),
            (None, Some(realm)) => {
                self.applications.serves_in_realm(&envelope.header)
                    && same_name(realm, &origin.realm)
            }
            (None, None) => true,
        }
    }

    #[cold]
    fn with_no_peer(
        &mut self,
        draft: &Draft,
        envelope: &Envelope<'_>,
        length: usize,
        redirectors: Vec<PeerId>,
        refusal: Refusal,
    ) -> Result<Decision, Refusal> {
        let Envelope { header, host, realm, .. } = envelope;
        let Some(realm) = realm.filter(|_| !draft.course.has_pool()) else {
            return stranded(redirectors, refusal);
        };
        match self.routes.find(realm, header.application) {
            Some(route) if matches!(self.routes.all[route], Route::Redirect(_)) => {
                Ok(Decision::Redirect { route })
            }
            Some(_) if self.should_wait(envelope, length, draft)? => {
                Ok(Decision::Wait { realm: realm.into() })
            }
            None if host.is_none() && same_name(realm, &self.peers.local.origin.realm) => {
                Err(self.unsupported_application(header))
            }
            None if host.is_none()
                && self.routes.all.is_empty()
                && !self.applications.is_empty() =>
            {
                Err(self.realm_not_served(realm))
            }
            _ => stranded(redirectors, refusal),
        }
    }
}

fn stranded(redirectors: Vec<PeerId>, refusal: Refusal) -> Result<Decision, Refusal> {
    if redirectors.is_empty() {
        Err(refusal)
    } else {
        Ok(Decision::Stranded { redirectors, refusal })
    }
}
