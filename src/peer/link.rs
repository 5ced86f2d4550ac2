//! One connection, as the bytes that wait to be sent on it.

use slotmap::SlotMap;

use super::{Carried, MemberId, PeerId, Tap};
use crate::diameter::framer::Framer;
use crate::diameter::{Header, MessageBuilder, patch};
use crate::throttle::Throttle;
use crate::transport::{ConnectionInfo, TlsRole};

/// What an idle link keeps of its send buffer.
const IDLE_CAPACITY: usize = 1024;

slotmap::new_key_type! {
    /// Never reused, so that a late answer cannot reach the wrong connection.
    pub(crate) struct LinkId;
}

pub(crate) struct Link {
    /// `None` once we have decided to close it; what it still brings is then ignored.
    pub peer: Option<PeerId>,
    /// Whether the capabilities exchange has succeeded.
    pub open: bool,
    /// Set from the capabilities exchange until in-band TLS is up.
    pub securing: Option<TlsRole>,
    /// Requests that have overtaken the CEA on another SCTP stream.
    pub early: Vec<Vec<u8>>,
    /// Its peer's, once it is open.
    pub member: Option<MemberId>,
    pub info: ConnectionInfo,
    /// Taken out while its messages are being handled.
    pub framer: Option<Framer>,
    pub complaints: Throttle,
    /// The cost of its requests that have no answer yet.
    pub owed: usize,
    /// A DPA that waits for those answers, since the peer closes on it.
    pub last_word: Option<Vec<u8>>,
    last_hop_by_hop: u32,
    outbox: Vec<u8>,
    /// How much of `outbox` has been written.
    written: usize,
    awaits_flush: bool,
    was_used: bool,
}

impl Link {
    #[inline]
    pub fn unsent(&self) -> &[u8] {
        &self.outbox[self.written..]
    }

    pub fn mark_written(&mut self, count: usize) {
        self.written += count;
        if self.written * 2 >= self.outbox.len() {
            self.outbox.drain(..self.written);
            self.written = 0;
        }
    }

    #[inline]
    pub fn next_hop_by_hop(&mut self) -> u32 {
        self.last_hop_by_hop = self.last_hop_by_hop.wrapping_add(1);
        self.last_hop_by_hop
    }

    /// Queues a message with this Hop-by-Hop id. `id` is this link's own.
    #[inline]
    pub fn send(&mut self, id: LinkId, post: &mut Post, message: &[u8], hop_by_hop: u32) {
        let start = self.outbox.len();
        self.outbox.extend_from_slice(message);
        patch::hop_by_hop(&mut self.outbox[start..], hop_by_hop);
        if let Some(tap) = &mut post.tap {
            tap.copy_from((id, &self.info), (Carried::Diameter, true), &self.outbox[start..]);
        }
        self.ask_for_flush(id, post);
    }

    /// Returns whether there was one.
    #[cold]
    pub fn say_last_word(&mut self, id: LinkId, post: &mut Post) -> bool {
        let dpa = self.last_word.take();
        dpa.map(|dpa| self.send(id, post, &dpa, Header::of(&dpa).hop_by_hop)).is_some()
    }

    #[inline]
    pub(super) fn ask_for_flush(&mut self, id: LinkId, post: &mut Post) {
        if !self.awaits_flush {
            self.awaits_flush = true;
            self.was_used = true;
            post.to_flush.push(id);
        }
    }
}

#[derive(Default)]
pub(crate) struct Links {
    pub all: SlotMap<LinkId, Link>,
    pub post: Post,
}

/// What sending on any link touches.
#[derive(Default)]
pub(crate) struct Post {
    /// Those with new output, or newly to be closed.
    to_flush: Vec<LinkId>,
    pub tap: Option<Box<Tap>>,
}

impl Links {
    pub(super) fn add(
        &mut self,
        info: ConnectionInfo,
        message_size: usize,
        first_id: u32,
    ) -> LinkId {
        self.all.insert(Link {
            peer: None,
            open: false,
            securing: None,
            member: None,
            early: Vec::new(),
            info,
            framer: Some(Framer::new(message_size)),
            complaints: Throttle::default(),
            owed: 0,
            last_word: None,
            last_hop_by_hop: first_id,
            outbox: Vec::new(),
            written: 0,
            awaits_flush: false,
            was_used: false,
        })
    }

    /// Returns the Hop-by-Hop id that it was given.
    pub(super) fn send_request(&mut self, id: LinkId, request: MessageBuilder) -> Option<u32> {
        let link = self.all.get_mut(id)?;
        let hop_by_hop = link.next_hop_by_hop();
        link.send(id, &mut self.post, &request.into_bytes(), hop_by_hop);
        Some(hop_by_hop)
    }

    pub(super) fn send_answer(&mut self, id: LinkId, answer: MessageBuilder) {
        let answer = answer.into_bytes();
        if let Some(link) = self.all.get_mut(id) {
            link.send(id, &mut self.post, &answer, Header::of(&answer).hop_by_hop);
        }
    }

    /// The connection closes once what is queued has been sent.
    pub(super) fn close(&mut self, id: LinkId) {
        if let Some(link) = self.all.get_mut(id) {
            (link.peer, link.open) = (None, false);
            link.ask_for_flush(id, &mut self.post);
        }
    }

    pub fn next_to_flush(&mut self) -> Option<LinkId> {
        let id = self.post.to_flush.pop()?;
        if let Some(link) = self.all.get_mut(id) {
            link.awaits_flush = false;
        }
        Some(id)
    }

    /// Gives back the buffers of links that have sent nothing since the last call.
    pub(super) fn shrink_idle(&mut self) {
        for link in self.all.values_mut() {
            if !std::mem::take(&mut link.was_used) && link.outbox.is_empty() {
                link.outbox.shrink_to(IDLE_CAPACITY);
            }
        }
    }
}
