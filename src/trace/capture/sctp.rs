//! SCTP's user messages: RFC 9260 sections 3.3.1 and 6.9, and RFC 8260 section 2.1.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bytes::Buf;
use hashlink::LinkedHashMap;

use super::cutter::{Cutter, Place};
use super::{Ends, Outlet, link_between};

const DATA: u8 = 0;
const INTERLEAVED_DATA: u8 = 64;
const FIRST: u8 = 2;
const LAST: u8 = 1;

const MAX_DIRECTIONS: usize = 4096;
const MAX_HELD: usize = 64 << 20;
const MAX_HELD_BY_ONE: usize = 17 << 20;
/// How far back a retransmission is known for one.
const WINDOW: usize = 2048;

/// By ports and verification tag, which are the same on every path.
#[derive(Default)]
pub(super) struct Associations {
    all: LinkedHashMap<(u16, u16, u32), Direction>,
    held: usize,
}

#[derive(Default)]
struct Direction {
    place: Place,
    /// Counted on beyond 32 bits.
    numbers: BTreeSet<i64>,
    /// By message and by their place in it. Without interleaving all messages are 0.
    fragments: BTreeMap<(u64, i64), Vec<u8>>,
    /// Those among them that are a message's first, and its last.
    firsts: BTreeSet<(u64, i64)>,
    lasts: BTreeSet<(u64, i64)>,
    fragment_bytes: usize,
    /// Numbers that have left the window unseen.
    missing: i64,
    /// Some stacks send one Diameter message as several of SCTP's.
    cutter: Cutter,
}

impl Associations {
    pub fn take(
        &mut self,
        [from, to]: [IpAddr; 2],
        packet: &[u8],
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<()> {
        let Some((mut header, mut chunks)) = packet.split_at_checked(12) else { return Ok(()) };
        let key @ (source, destination, _) = (header.get_u16(), header.get_u16(), header.get_u32());
        let ends: Ends = [(from, source).into(), (to, destination).into()];
        while let Some(&[kind, flags, high, low]) = chunks.first_chunk() {
            let length = usize::from(u16::from_be_bytes([high, low]));
            let Some(body) = chunks.get(4..length) else { break };
            chunks = chunks.get(length.next_multiple_of(4)..).unwrap_or_default();
            if matches!(kind, DATA | INTERLEAVED_DATA) {
                let mut direction = self.all.remove(&key).unwrap_or_default();
                self.held -= direction.held();
                direction.place = (Some(ends), link_between(source, destination));
                direction.take(kind, flags, body, outlet)?;
                self.held += direction.held();
                self.all.insert(key, direction);
            }
        }
        while self.all.len() > MAX_DIRECTIONS || self.held > MAX_HELD {
            self.close_idlest(outlet)?;
        }
        Ok(())
    }

    fn close_idlest(&mut self, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        let Some((_, mut direction)) = self.all.pop_front() else { return Ok(()) };
        self.held -= direction.held();
        (0..direction.numbers.len()).for_each(|_| direction.forget_oldest());
        if direction.fragments.is_empty() && direction.missing > 0 {
            let missing = format!("{} SCTP chunks were not captured", direction.missing);
            direction.cutter.gap(&missing, direction.place, outlet)?;
        }
        direction.drop_fragments(outlet)?;
        direction.cutter.finish(direction.place, outlet)
    }

    pub fn finish(&mut self, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        (0..self.all.len()).try_for_each(|_| self.close_idlest(outlet))
    }
}

impl Direction {
    fn held(&self) -> usize {
        self.fragment_bytes + self.cutter.held() + self.numbers.len() * 16
    }

    fn take(
        &mut self,
        kind: u8,
        flags: u8,
        body: &[u8],
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<()> {
        let Some((mut header, data)) = body.split_at_checked(if kind == DATA { 12 } else { 16 })
        else {
            return Ok(());
        };
        let (number, latest) = (header.get_u32(), self.numbers.last().copied().unwrap_or(0));
        let number = latest + i64::from(number.wrapping_sub(latest as u32).cast_signed());
        if !self.numbers.insert(number) {
            return Ok(());
        }
        if self.numbers.len() > WINDOW {
            self.forget_oldest();
        }
        if flags & (FIRST | LAST) == FIRST | LAST {
            return self.cutter.feed(data, self.place, outlet);
        }
        let key = match kind {
            DATA => (0, number),
            _ => (
                header.get_u64() | 1 << 32 | u64::from(flags & 4) << 32,
                if flags & FIRST != 0 { 0 } else { header.get_u32().into() },
            ),
        };
        self.fragment_bytes += data.len() + 64;
        self.fragments.insert(key, data.into());
        self.firsts.extend((flags & FIRST != 0).then_some(key));
        self.lasts.extend((flags & LAST != 0).then_some(key));
        match self.assemble(key) {
            Some(message) => self.cutter.feed(&message, self.place, outlet),
            None if self.fragment_bytes > MAX_HELD_BY_ONE => self.drop_fragments(outlet),
            None => Ok(()),
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((oldest, next)) = self.numbers.pop_first().zip(self.numbers.first()) {
            self.missing += next - oldest - 1;
        }
    }

    /// The message that this fragment completes.
    fn assemble(&mut self, key: (u64, i64)) -> Option<Vec<u8>> {
        let (first, last) =
            (*self.firsts.range(..=key).next_back()?, *self.lasts.range(key..).next()?);
        if first.0 != last.0
            || !(first.1..=last.1).all(|at| self.fragments.contains_key(&(key.0, at)))
        {
            return None;
        }
        self.firsts.remove(&first);
        self.lasts.remove(&last);
        let parts: Vec<_> =
            (first.1..=last.1).filter_map(|at| self.fragments.remove(&(key.0, at))).collect();
        self.fragment_bytes -= parts.iter().map(|part| part.len() + 64).sum::<usize>();
        Some(parts.concat())
    }

    fn drop_fragments(&mut self, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        let count = std::mem::take(&mut self.fragments).len();
        (self.firsts, self.lasts, self.fragment_bytes) = Default::default();
        match count {
            0 => Ok(()),
            _ => self.cutter.gap(
                &format!("{count} SCTP fragments lack the rest of their message"),
                self.place,
                outlet,
            ),
        }
    }
}
