//! The messages that concern a link itself: CEA, DWR and DWA, DPR and DPA.

use super::machine::{Event, State};
use super::transitions::Cause;
use super::{LinkId, PeerId, Peers, Security};
use crate::diameter::values::disconnect_cause;
use crate::diameter::{Avps, Header, avp, command, result};
use crate::dictionary::{Dictionary, Refusal};

const MAX_EARLY_REQUESTS: usize = 256;

impl Peers {
    /// Takes whatever arrives on a link that is not yet open. Once it opens, returns the requests
    /// that came ahead of the CEA.
    pub fn receive_before_open(
        &mut self,
        id: PeerId,
        link: LinkId,
        message: &[u8],
    ) -> Vec<Vec<u8>> {
        let state = &mut self.links.all[link];
        let held: usize = state.early.iter().map(Vec::len).sum();
        let has_room = state.early.len() < MAX_EARLY_REQUESTS && held < self.limits.message_size;
        if state.securing.is_some() {
            self.disconnect(link, "it sent clear text in place of a TLS handshake");
        } else if self.all[id].initiator != Some(link) {
            self.disconnect(link, "it did not wait for our CEA");
        } else if state.info.reorders && Header::of(message).is_request() && has_room {
            // RFC 6733 section 2.1.1 warns of this race, and not every peer avoids it.
            state.early.push(message.to_vec());
        } else {
            self.receive_cea(id, link, message);
            return std::mem::take(&mut self.links.all[link].early);
        }
        Vec::new()
    }

    fn receive_cea(&mut self, id: PeerId, link: LinkId, message: &[u8]) {
        let (peer, info) = (&mut self.all[id], &self.links.all[link].info);
        let inband_tls = self.entries[peer.entry].settings.inband_tls;
        let outcome = self.local.process_cea(
            message,
            Some(&*peer.identity).filter(|_| peer.placeholder.is_none()),
            info,
            inband_tls,
        );
        match outcome {
            Err(reason) => self.disconnect(link, &reason),
            // RFC 6733 section 3: an answer to no request of ours is discarded.
            Ok(_) if peer.awaited != Some(Header::of(message).hop_by_hop) => {}
            Ok(remote) => match self.learn_name(id, &remote) {
                Err(reason) => self.disconnect(link, &reason),
                Ok(()) => {
                    self.all[id].remote = remote;
                    self.raise(id, Event::IRcvCea);
                }
            },
        }
    }

    /// Takes a CER, DWR or DPR from an open link. The caller sends the refusal, if any.
    pub fn receive_link_request(
        &mut self,
        id: PeerId,
        link: LinkId,
        request: &[u8],
    ) -> Result<(), Refusal> {
        Dictionary::builtin().validate(request, self.strictness(false))?;
        match Header::of(request).command {
            command::DEVICE_WATCHDOG => {
                self.note_state_id(id, Avps::of_message(request).get(avp::ORIGIN_STATE_ID), false);
                self.links.send_answer(link, self.local.dwa(request))
            }
            command::DISCONNECT_PEER => self.receive_dpr(id, request),
            _ => self.receive_repeated_cer(id, link, request)?,
        }
        Ok(())
    }

    /// RFC 3588 let a peer update its capabilities on an open link.
    fn receive_repeated_cer(
        &mut self,
        id: PeerId,
        link: LinkId,
        cer: &[u8],
    ) -> Result<(), Refusal> {
        let (peer, info) = (&mut self.all[id], &self.links.all[link].info);
        let remote = self.local.negotiate(cer, Security::of(info, false))?;
        if !remote.identity.eq_ignore_ascii_case(&peer.identity) {
            let reason = format!("this connection belongs to {}", peer.identity);
            return Err(Refusal::new(result::UNABLE_TO_COMPLY, reason));
        }
        let state_id = remote.state_id;
        peer.remote = remote;
        let cea = self.local.cea(cer, info, None);
        self.links.send_answer(link, cea);
        self.note_state_id(id, state_id, false);
        Ok(())
    }

    fn receive_dpr(&mut self, id: PeerId, dpr: &[u8]) {
        let cause = Avps::of_message(dpr).get(avp::DISCONNECT_CAUSE).unwrap_or_default();
        let name = Dictionary::builtin().value_name(avp::DISCONNECT_CAUSE.id(), cause.into());
        let mut reason = format!("it sent DPR with cause {}", name.unwrap_or_default());
        let peer = &mut self.all[id];

        peer.held_off = peer.connect.is_some() && cause != disconnect_cause::REBOOTING;
        if peer.held_off {
            let wait = humantime::format_duration(self.timers.hold_off);
            reason += &format!(", so we hold off dialling it for {wait}");
        }
        tracing::info!(peer = %peer.identity, "link closing: {reason}");
        peer.last_error = Some(reason);
        self.raise_for(id, Event::RcvDpr, &Cause::Dpr(dpr));
    }

    /// Takes a CEA, DWA or DPA from an open link.
    pub fn receive_link_answer(&mut self, id: PeerId, answer: &[u8]) {
        let (peer, header) = (&mut self.all[id], Header::of(answer));
        if peer.awaited != Some(header.hop_by_hop) {
            peer.traffic.stray_answers += 1;
            return;
        }
        match (header.command, &mut peer.watchdog) {
            (command::DEVICE_WATCHDOG, Some(watchdog)) => {
                peer.awaited = None;
                let verdict = watchdog.answered(self.now);
                self.note_state_id(id, Avps::of_message(answer).get(avp::ORIGIN_STATE_ID), false);
                if let Some(verdict) = verdict {
                    self.obey_watchdog(id, verdict);
                }
            }
            (command::DISCONNECT_PEER, _) if peer.state == State::Closing => {
                self.raise(id, Event::RcvDpa)
            }
            _ => {}
        }
    }
}
