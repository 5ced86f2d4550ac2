//! Puts each direction of a TCP connection in order: RFC 9293 section 3.1.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hashlink::LinkedHashMap;
use jiff::{SignedDuration, Timestamp};

use super::cutter::{Cutter, Place};
use super::{Ends, Outlet, link_between};

const MAX_STREAMS: usize = 65_536;
/// In all streams together.
const MAX_HELD: usize = 64 << 20;
/// Of one stream, behind a segment that is missing. Beyond either, that is taken for lost.
const MAX_EARLY: usize = 4 << 20;
const PATIENCE: SignedDuration = SignedDuration::from_secs(5);
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// The one that has been quiet longest comes first.
#[derive(Default)]
pub(super) struct Streams {
    all: LinkedHashMap<Ends, Stream>,
    held: usize,
}

struct Stream {
    place: Place,
    /// The sequence number of its SYN.
    opened_with: Option<u32>,
    /// The next sequence number, counted on beyond 32 bits.
    next: i64,
    /// The first that has been seen.
    first: i64,
    /// What the other end has, as far as it has said.
    acknowledged: i64,
    early: BTreeMap<i64, Vec<u8>>,
    early_bytes: usize,
    waits_since: Option<Timestamp>,
    cutter: Cutter,
}

impl Streams {
    pub fn take(
        &mut self,
        [from, to]: [IpAddr; 2],
        segment: &[u8],
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<()> {
        let Some(&[a, b, c, d, s1, s2, s3, s4, a1, a2, a3, a4, offset, flags]) =
            segment.first_chunk()
        else {
            return Ok(());
        };
        let ends: Ends =
            [(from, u16::from_be_bytes([a, b])).into(), (to, u16::from_be_bytes([c, d])).into()];
        let payload = segment
            .get(usize::from(offset >> 4).max(5) * 4..)
            .filter(|_| flags & RST == 0)
            .unwrap_or_default();
        let syn = Some(u32::from_be_bytes([s1, s2, s3, s4])).filter(|_| flags & SYN != 0);
        let number = u32::from_be_bytes([s1, s2, s3, s4]).wrapping_add(syn.is_some().into());
        if syn.is_some() && self.all.get(&ends).is_some_and(|known| known.opened_with != syn) {
            self.close(ends, outlet)?;
        }
        if let Some(other) = self.all.get_mut(&[ends[1], ends[0]]).filter(|_| flags & ACK != 0) {
            self.held -= other.held();
            other.acknowledge(u32::from_be_bytes([a1, a2, a3, a4]), outlet)?;
            self.held += other.held();
        }
        if payload.is_empty() && syn.is_none() {
            return Ok(());
        }
        if self.all.to_back(&ends).is_none() {
            let (early, early_bytes, waits_since, cutter) = Default::default();
            let place = (Some(ends), link_between(ends[0], ends[1]));
            self.all.insert(
                ends,
                Stream {
                    place,
                    opened_with: syn,
                    next: number.into(),
                    first: number.into(),
                    acknowledged: number.into(),
                    early,
                    early_bytes,
                    waits_since,
                    cutter,
                },
            );
        }
        if let Some(stream) = self.all.get_mut(&ends) {
            self.held -= stream.held();
            stream.take(number, payload, outlet)?;
            self.held += stream.held();
        }
        while (self.all.len() > MAX_STREAMS || self.held > MAX_HELD)
            && let Some((&idlest, _)) = self.all.front()
        {
            self.close(idlest, outlet)?;
        }
        Ok(())
    }

    fn close(&mut self, ends: Ends, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        let Some(mut stream) = self.all.remove(&ends) else { return Ok(()) };
        self.held -= stream.held();
        while !stream.early.is_empty() {
            stream.step_over_gap(outlet)?;
        }
        stream.cutter.finish(stream.place, outlet)
    }

    pub fn finish(&mut self, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        while let Some((&ends, _)) = self.all.front() {
            self.close(ends, outlet)?;
        }
        Ok(())
    }
}

fn cost(segment: &[u8]) -> usize {
    segment.len() + 64
}

impl Stream {
    fn held(&self) -> usize {
        self.early_bytes + self.cutter.held()
    }

    fn place_of(&self, number: u32) -> i64 {
        self.next + i64::from(number.wrapping_sub(self.next as u32).cast_signed())
    }

    /// What the other end has, and we have not, will not be sent again.
    fn acknowledge(&mut self, number: u32, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        // Tools that make up headers leave it 0.
        let place = Some(self.place_of(number))
            .filter(|place| number != 0 && place - self.next <= MAX_EARLY as i64);
        self.acknowledged = self.acknowledged.max(place.unwrap_or(0));
        while self.early.first_key_value().is_some_and(|(start, _)| *start <= self.acknowledged) {
            self.step_over_gap(outlet)?;
        }
        Ok(())
    }

    fn take(&mut self, number: u32, payload: &[u8], outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        let start = self.place_of(number);
        // A keep-alive repeats one byte.
        if start < self.first && payload.len() > 1 {
            self.cutter.skip((self.first - start).min(payload.len() as i64) as usize);
        }
        if start <= self.next {
            self.append(start, payload, outlet)?;
            return self.catch_up(outlet);
        }
        if self.early.get(&start).is_none_or(|known| known.len() < payload.len()) {
            self.early_bytes += cost(payload);
            self.early_bytes -=
                self.early.insert(start, payload.into()).map_or(0, |shorter| cost(&shorter));
        }
        self.waits_since = self.waits_since.or(outlet.time);
        let has_waited = self
            .waits_since
            .zip(outlet.time)
            .is_some_and(|(since, now)| now.duration_since(since) > PATIENCE);
        if has_waited || start <= self.acknowledged || self.early_bytes > MAX_EARLY {
            self.step_over_gap(outlet)?;
        }
        Ok(())
    }

    /// What has been had before is left out.
    fn append(
        &mut self,
        start: i64,
        payload: &[u8],
        outlet: &mut Outlet<'_>,
    ) -> anyhow::Result<()> {
        let new = payload.get((self.next - start) as usize..).unwrap_or_default();
        self.next += new.len() as i64;
        self.cutter.feed(new, self.place, outlet)
    }

    fn catch_up(&mut self, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        while let Some(first) = self.early.first_entry().filter(|first| *first.key() <= self.next) {
            let (start, payload) = first.remove_entry();
            (self.early_bytes, self.waits_since) = (self.early_bytes - cost(&payload), None);
            self.append(start, &payload, outlet)?;
        }
        Ok(())
    }

    fn step_over_gap(&mut self, outlet: &mut Outlet<'_>) -> anyhow::Result<()> {
        let Some((&start, _)) = self.early.first_key_value() else { return Ok(()) };
        let missing = start - std::mem::replace(&mut self.next, start);
        self.cutter.gap(&format!("{missing} bytes were not captured"), self.place, outlet)?;
        self.catch_up(outlet)
    }
}
