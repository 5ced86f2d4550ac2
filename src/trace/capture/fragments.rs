//! Puts IP fragments together: RFC 791 section 3.2 and RFC 8200 section 4.5.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hashlink::LinkedHashMap;
use jiff::{SignedDuration, Timestamp};

use super::Outlet;

const MAX_PACKETS: usize = 256;
const MAX_FRAGMENTS: usize = 256;
const MAX_PACKET_LEN: usize = 1 << 16;
/// After which its identification may be another's.
const LIFETIME: SignedDuration = SignedDuration::from_secs(30);

pub(super) struct Fragment<'a> {
    /// The addresses, the protocol and the identification.
    pub packet: ([IpAddr; 2], u8, u32),
    pub offset: usize,
    pub is_last: bool,
    pub data: &'a [u8],
}

#[derive(Default)]
pub(super) struct Fragments {
    packets: LinkedHashMap<([IpAddr; 2], u8, u32), Partial>,
    given_up: usize,
}

#[derive(Default)]
struct Partial {
    began: Option<Timestamp>,
    bytes: Vec<u8>,
    /// From the start of each fragment to its end.
    spans: BTreeMap<usize, usize>,
    length: Option<usize>,
}

impl Fragments {
    /// Gives the payload that it completes.
    pub fn take(
        &mut self,
        Fragment { packet, offset, is_last, data }: Fragment<'_>,
        now: Option<Timestamp>,
    ) -> Option<Vec<u8>> {
        while let Some((_, oldest)) = self.packets.front()
            && (self.packets.len() > MAX_PACKETS
                || oldest
                    .began
                    .zip(now)
                    .is_some_and(|(began, now)| now.duration_since(began) > LIFETIME))
        {
            self.packets.pop_front();
            self.given_up += 1;
        }
        let end = Some(offset + data.len()).filter(|end| *end <= MAX_PACKET_LEN)?;
        if !self.packets.contains_key(&packet) {
            self.packets.insert(packet, Partial { began: now, ..Partial::default() });
        }
        let partial =
            self.packets.get_mut(&packet).filter(|partial| partial.spans.len() < MAX_FRAGMENTS)?;
        partial.bytes.resize(partial.bytes.len().max(end), 0);
        partial.bytes[offset..end].copy_from_slice(data);
        partial.spans.insert(offset, end);
        partial.length = partial.length.or(is_last.then_some(end));
        let length = partial.length?;
        let reached = partial.spans.iter().fold(0, |reached, (start, end)| {
            if *start <= reached { reached.max(*end) } else { reached }
        });
        let mut whole = (reached >= length).then(|| self.packets.remove(&packet))??.bytes;
        whole.truncate(length);
        Some(whole)
    }

    pub fn finish(&mut self, outlet: &mut Outlet<'_>) {
        if let count @ 1.. = self.given_up + self.packets.len() {
            outlet.note(format!("{count} IP packets lack some of their fragments"));
        }
    }
}
