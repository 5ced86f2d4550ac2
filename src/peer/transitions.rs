//! Carries out what the peer state machine and the watchdog decide.

use std::sync::Arc;
use std::time::Duration;

use super::machine::{Action, Event, State};
use super::table::FIRST_RETRY;
use super::watchdog::{Verdict, Watchdog};
use super::{Dial, LinkId, PeerId, Peers, Remote, Security};
use crate::diameter::values::disconnect_cause;
use crate::diameter::{AvpWriter, avp, result};
use crate::dictionary::Refusal;

/// For the DPA or, after our DPA, for the peer to close.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(2);
/// Lets a dial report its own time-out, which opens a waiting responder connection.
const DIAL_MARGIN: Duration = Duration::from_secs(1);

/// What an event brings with it.
pub(super) enum Cause<'a> {
    Nothing,
    Cer { link: LinkId, message: &'a [u8], remote: Remote },
    Dpr(&'a [u8]),
}

impl Peers {
    pub(super) fn raise(&mut self, id: PeerId, event: Event) {
        self.raise_for(id, event, &Cause::Nothing);
    }

    /// Raises an event that is bad news, and keeps the reason for the operator.
    pub(super) fn fail(&mut self, id: PeerId, event: Event, reason: String) {
        let peer = &mut self.all[id];
        if peer.state.is_open() || peer.last_error.as_ref() != Some(&reason) {
            tracing::warn!(peer = %peer.identity, "link down: {reason}");
        } else {
            tracing::debug!(peer = %peer.identity, "link still down: {reason}");
        }
        peer.last_error = Some(reason);
        self.raise(id, event);
    }

    pub(super) fn raise_for(&mut self, id: PeerId, event: Event, cause: &Cause<'_>) {
        let Some(peer) = self.all.get_mut(id) else { return };
        let before = peer.state;
        let Some((actions, after)) = before.on(event) else { return };
        tracing::debug!(peer = %peer.identity, "{before:?} + {event:?} = {after:?}");
        peer.state = after;
        for &action in actions {
            self.act(id, action, cause);
        }
        if after != before {
            self.enter(id, before);
        }
        // RFC 6733 section 5.6.4.
        if actions.contains(&Action::Elect)
            && *self.local.origin.host.to_ascii_lowercase() > *self.all[id].identity
        {
            self.raise(id, Event::WinElection);
        }
    }

    fn act(&mut self, id: PeerId, action: Action, cause: &Cause<'_>) {
        let peer = &mut self.all[id];
        match (action, cause) {
            (Action::ISndConnReq, _) => {
                let settings = &self.entries[peer.entry].settings;
                if let Some(endpoint) = peer.next_endpoint() {
                    // Where we do not know the host, its certificate must name the realm.
                    let identity = settings
                        .realm
                        .as_ref()
                        .map_or(peer.identity.clone(), |realm| Arc::from(&**realm));
                    let serial = peer.dial_serial;
                    self.dials.push(Dial {
                        identity,
                        endpoint,
                        from: settings.bind.clone(),
                        peer: id,
                        serial,
                    });
                }
            }
            (Action::ISndCer, _) => {
                if let Some(link) = peer.initiator {
                    let cer =
                        self.security(id, link).offer(self.local.cer(&self.links.all[link].info));
                    self.all[id].awaited = self.links.send_request(link, cer);
                }
            }
            (Action::IDisc, _) => {
                peer.dial_serial += 1;
                let link = peer.initiator.take();
                self.close(link);
            }
            (Action::RDisc, _) => {
                peer.candidate = None;
                let link = peer.responder.take();
                self.close(link);
            }
            (Action::RAccept, Cause::Cer { link, message, remote }) => {
                peer.responder = Some(*link);
                peer.candidate = Some((message.to_vec(), remote.clone()));
                self.links.all[*link].peer = Some(id);
            }
            (Action::RSndCea, _) => {
                if let (Some(link), Some((cer, remote))) = (peer.responder, peer.candidate.take()) {
                    let cea = self.local.cea(&cer, &self.links.all[link].info, None);
                    peer.remote = remote;
                    self.links.send_answer(link, self.security(id, link).offer(cea));
                }
            }
            (Action::RReject, Cause::Cer { link, message, .. }) => {
                let reason = format!("{} is already connected", peer.identity);
                // If the peer has restarted, a DWR shows at once that the old link is dead.
                let probe = peer.watchdog.as_mut().and_then(|watchdog| watchdog.probe(self.now));
                self.refuse(
                    *link,
                    message,
                    &Refusal::new(result::UNABLE_TO_COMPLY, &reason),
                    &reason,
                );
                probe.into_iter().for_each(|verdict| self.obey_watchdog(id, verdict));
            }
            (Action::SndDpr, _) => {
                let dpr = self
                    .local
                    .dpr(peer.leaving.map_or(disconnect_cause::REBOOTING, |leaving| leaving.cause));
                peer.awaited = peer.link().and_then(|link| self.links.send_request(link, dpr));
            }
            (Action::SndDpa, Cause::Dpr(dpr)) => {
                if let Some(link) = peer.link() {
                    let state = &mut self.links.all[link];
                    state.last_word = Some(self.local.answer(dpr, None).into_bytes());
                    if state.owed == 0 {
                        state.say_last_word(link, &mut self.links.post);
                    }
                }
            }
            (Action::Elect | Action::RAccept | Action::RReject | Action::SndDpa, _) => {}
        }
    }

    /// A DPA that still waits goes now, and the peer gets time to close.
    pub(super) fn closing_timed_out(&mut self, id: PeerId) {
        let (peer, links) = (&mut self.all[id], &mut self.links);
        match peer.link().is_some_and(|link| links.all[link].say_last_word(link, &mut links.post)) {
            true => peer.deadline = Some(self.now + CLOSING_TIMEOUT),
            false => self.raise(id, Event::Timeout),
        }
    }

    fn close(&mut self, link: Option<LinkId>) {
        if let Some(link) = link {
            self.links.close(link);
            self.failing.push(link);
        }
    }

    fn enter(&mut self, id: PeerId, before: State) {
        if self.all[id].state == State::Closed {
            self.forget_name(id);
        }
        let peer = &mut self.all[id];
        peer.watchdog = None;
        if before.is_open() {
            peer.failed = peer.state == State::Closed;
            if std::mem::take(&mut peer.may_close) && peer.failed {
                (peer.failed, peer.early_retry) = (false, Some(FIRST_RETRY));
            }
        }
        match peer.state {
            State::ROpen | State::IOpen => self.open(id),
            State::Closed if peer.transient => self.remove(id),
            State::Closed => {
                peer.leaving = None;
                if peer.undo_claim() {
                    return;
                }
                let settings = &self.entries[peer.entry].settings;
                let tc = settings.reconnect.unwrap_or(self.timers.reconnect);
                let wait = if peer.held_off {
                    self.timers.hold_off
                } else {
                    peer.early_retry.unwrap_or(tc)
                };
                peer.early_retry = peer.early_retry.map(|wait| wait * 2).filter(|wait| *wait < tc);
                peer.deadline = peer.connect.as_ref().map(|_| self.now + wait);
            }
            State::Closing => peer.deadline = Some(self.now + CLOSING_TIMEOUT),
            State::WaitConnAck | State::WaitConnAckElect => {
                peer.held_off = false;
                peer.deadline = Some(self.now + self.timers.handshake + DIAL_MARGIN);
            }
            State::WaitICea | State::WaitReturns => {
                peer.deadline = Some(self.now + self.timers.handshake)
            }
        }
    }

    pub(super) fn open(&mut self, id: PeerId) {
        let peer = &mut self.all[id];
        (peer.deadline, peer.early_retry, peer.awaited, peer.held_off) = (None, None, None, false);
        let Some(link) = peer.link() else { return };
        if self.security(id, link) == Security::Inband {
            return self.begin_inband_tls(id, link);
        }
        self.apply_settings(id);
        self.note_state_id(id, self.all[id].remote.state_id, true);
        let member = self.member_of(&self.all[id].identity);
        let (peer, link) = (&mut self.all[id], &mut self.links.all[link]);
        let settings = &self.entries[peer.entry].settings;
        (link.open, link.member, peer.before_claim) = (true, member, None);

        // RFC 6733 section 6.7.1 wants the name as it came in the capabilities exchange.
        let mut route_record = AvpWriter::new();
        route_record.put(avp::ROUTE_RECORD, &peer.remote.identity);
        peer.route_record = route_record.into_bytes();

        let (address, transport) = (link.info.remote, link.info.scheme());
        tracing::info!(peer = %peer.identity, realm = %peer.remote.realm, %address, transport, "link open");
        let tw = settings.watchdog.unwrap_or(self.timers.watchdog);
        let watchdog =
            peer.watchdog.insert(Watchdog::new(tw, peer.failed, self.now, &mut self.rng));
        // A DWA shows that our CEA has arrived, and frees the other streams: section 2.1.1.
        let cea_may_be_overtaken = link.info.reorders && peer.initiator.is_none();
        if (peer.failed || cea_may_be_overtaken)
            && let Some(verdict) = watchdog.probe(self.now)
        {
            self.obey_watchdog(id, verdict);
        }
    }

    pub(super) fn obey_watchdog(&mut self, id: PeerId, verdict: Verdict) {
        let peer = &mut self.all[id];
        let Some(link) = peer.link() else { return };
        match verdict {
            Verdict::SendDwr => peer.awaited = self.links.send_request(link, self.local.dwr()),
            Verdict::FailOver => {
                tracing::warn!(peer = %peer.identity, "suspect: no answer to the watchdog");
                self.failing.push(link);
            }
            Verdict::Close => self.fail(id, Event::Timeout, "no answer to the watchdog".to_owned()),
        }
    }
}
