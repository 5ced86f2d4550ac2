//! Copies of messages, made only while someone traces.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;

use slotmap::Key;

use super::{LinkId, Peers};
use crate::transport::ConnectionInfo;

/// A message is still taken while fewer bytes than this wait.
const CAPACITY: usize = 512 << 10;

#[derive(Default)]
pub(crate) struct Tap {
    pub bytes: Vec<u8>,
    pub copies: Vec<(Passing, Range<usize>)>,
    /// For which there was no room.
    pub lost: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Carried {
    Diameter,
    /// What is inside a protected message.
    Decrypted,
    Radius,
}

pub(crate) struct Passing {
    pub carried: Carried,
    pub is_sent: bool,
    pub local: Option<IpAddr>,
    pub remote: Option<SocketAddr>,
    /// Of the other end.
    pub name: Option<Arc<str>>,
    pub link: Option<LinkId>,
    /// Tells apart the ways to one remote address.
    pub lane: u64,
}

impl Tap {
    pub fn copy(&mut self, passing: Passing, message: &[u8]) {
        if self.bytes.len() >= CAPACITY {
            return self.lost += 1;
        }
        self.copies.push((passing, self.bytes.len()..self.bytes.len() + message.len()));
        self.bytes.extend_from_slice(message);
    }

    #[cold]
    #[inline(never)]
    pub fn copy_from(
        &mut self,
        (link, info): (LinkId, &ConnectionInfo),
        (carried, is_sent): (Carried, bool),
        message: &[u8],
    ) {
        let (local, remote) = (info.local.first().copied(), Some(info.remote));
        self.copy(
            Passing {
                carried,
                is_sent,
                local,
                remote,
                name: None,
                link: Some(link),
                lane: link.data().as_ffi(),
            },
            message,
        );
    }
}

impl Peers {
    /// Gives what has been copied, and says whether copying is to go on.
    pub fn turn_tap(&mut self, goes_on: bool) -> Option<Tap> {
        let mut tap = std::mem::replace(&mut self.links.post.tap, goes_on.then(Box::default))?;
        for (passing, _) in &mut tap.copies {
            let peer = passing.link.and_then(|link| self.all.get(self.links.all.get(link)?.peer?));
            passing.name = peer.map(|peer| peer.identity.clone()).or(passing.name.take());
        }
        Some(*tap).filter(|tap| !tap.copies.is_empty())
    }

    #[inline(always)]
    pub fn tap(&mut self, link: LinkId, how: (Carried, bool), message: &[u8]) {
        if let Some(tap) = &mut self.links.post.tap
            && let Some(state) = self.links.all.get(link)
        {
            tap.copy_from((link, &state.info), how, message);
        }
    }
}
