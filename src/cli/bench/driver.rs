//! Keeps one connection's window full.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::anyhow;

use super::duplex::Duplex;
use super::tally::Tally;
use crate::diameter::values::disconnect_cause;
use crate::diameter::{Avps, Header, command, patch};
use crate::peer::Local;
use crate::peer::direct::{DirectLink, answer_unasked};

/// The hex digits at the end of a generated Session-Id that count the requests.
pub(super) const SERIAL_DIGITS: usize = 12;
const PACING_STEP: Duration = Duration::from_millis(1);
const PARTING_TIME: Duration = Duration::from_secs(2);

/// What all the connections of a run share.
pub(super) struct Run {
    pub window: usize,
    /// No request is sent after this.
    pub until: Instant,
    pub remaining: Cell<u64>,
    pub patience: Duration,
    pub started: Instant,
    /// Requests in a second, if they are paced.
    pub rate: Option<u64>,
    pub tally: RefCell<Tally>,
}

impl Run {
    /// How many requests may follow those `sent`.
    fn allowance(&self, sent: u64, now: Instant) -> u64 {
        let due = self
            .rate
            .map_or(u64::MAX, |rate| ((now - self.started).as_secs_f64() * rate as f64) as u64 + 1);
        if self.is_over(now) { 0 } else { self.remaining.get().min(due.saturating_sub(sent)) }
    }

    fn is_over(&self, now: Instant) -> bool {
        now >= self.until || self.remaining.get() == 0
    }
}

/// The request that a connection repeats.
pub(super) struct Template {
    pub request: Vec<u8>,
    /// Where its Session-Id has room for the serial number.
    pub serial_at: Option<Range<usize>>,
    /// Where its Destination-Realm has room for a number, and how many numbers there are.
    pub realms: Option<(Range<usize>, u32)>,
}

pub(super) struct Driver {
    duplex: Duplex,
    local: Local,
    window: Window,
    preloaded: usize,
}

/// A request's place in the window is the low part of its Hop-by-Hop id.
struct Window {
    template: Template,
    outstanding: Vec<Option<(u32, Instant)>>,
    free: Vec<u32>,
    place_bits: u32,
    serial: u64,
    first_end_to_end: u32,
}

impl Driver {
    pub fn new(link: DirectLink, local: Local, template: Template, size: usize) -> Self {
        let (connection, unread) = link.into_parts();
        let mut duplex = Duplex::new(connection);
        let window = Window {
            first_end_to_end: Header::of(&template.request).end_to_end,
            template,
            outstanding: vec![None; size],
            free: (0..size as u32).rev().collect(),
            place_bits: size.next_power_of_two().trailing_zeros(),
            serial: 0,
        };
        Self { preloaded: duplex.preload(&unread), duplex, local, window }
    }

    /// Returns when the run is over and every request has its answer.
    pub async fn drive(&mut self, run: &Run) -> anyhow::Result<()> {
        let mut length = self.preloaded;
        let mut last_answer = Instant::now();
        let timer = tokio::time::sleep(run.patience);
        tokio::pin!(timer);
        loop {
            let now = Instant::now();
            let was_idle = self.window.free.len() == run.window;
            if self.exchange(length, now, run)? || was_idle {
                last_answer = now;
            }
            let outstanding = run.window - self.window.free.len();
            if outstanding == 0 && run.is_over(now) {
                return Ok(());
            }
            length = tokio::select! {
                biased;
                length = self.duplex.transfer() => length?,
                () = async { tokio::time::sleep(PACING_STEP).await }, if run.rate.is_some() => 0,
                () = &mut timer => {
                    if last_answer.elapsed() >= run.patience {
                        return Err(anyhow!("no answer within {:?}, with {outstanding} outstanding", run.patience));
                    }
                    timer.as_mut().reset((last_answer + run.patience).into());
                    0
                }
            };
        }
    }

    /// Counts the answers just read and refills the window. Returns whether there were any.
    fn exchange(&mut self, length: usize, now: Instant, run: &Run) -> std::io::Result<bool> {
        let mut tally = run.tally.borrow_mut();
        let answered_before = tally.answered;
        self.duplex.messages(length, |message, output| {
            let header = Header::of(message);
            if header.is_request() {
                return output.extend(answer_unasked(&self.local, message));
            }
            match self.window.release(header.hop_by_hop) {
                Some(sent) => {
                    tally.record(Avps::of_message(message).result_code().unwrap_or(0), now - sent)
                }
                None => tally.unexpected += 1,
            }
        })?;
        let count = run.allowance(tally.sent, now).min(self.window.free.len() as u64);
        (0..count).for_each(|_| self.window.send(now, &mut self.duplex.output));
        run.remaining.set(run.remaining.get() - count);
        tally.sent += count;
        Ok(tally.answered > answered_before)
    }

    /// A DPR spares the peer from treating this as a failure. The run's result does not hang on it.
    pub async fn part(mut self) {
        self.duplex.output.extend(self.local.dpr(disconnect_cause::REBOOTING).into_bytes());
        let mut acknowledged = false;
        let parting = async {
            while !acknowledged {
                let length = self.duplex.transfer().await?;
                self.duplex.messages(length, |message, _| {
                    acknowledged |= Header::of(message).command == command::DISCONNECT_PEER
                })?;
            }
            std::io::Result::Ok(())
        };
        let _ = tokio::time::timeout(PARTING_TIME, parting).await;
    }
}

impl Window {
    fn send(&mut self, now: Instant, output: &mut Vec<u8>) {
        let Some(place) = self.free.pop() else { return };
        self.serial += 1;
        let hop_by_hop = (self.serial as u32) << self.place_bits | place;
        self.outstanding[place as usize] = Some((hop_by_hop, now));
        let start = output.len();
        output.extend_from_slice(&self.template.request);
        let request = &mut output[start..];
        patch::hop_by_hop(request, hop_by_hop);
        patch::end_to_end(request, self.first_end_to_end.wrapping_add(self.serial as u32));
        if let Some((digits, count)) = self.template.realms.clone() {
            // Scattered, so that neither one connection nor several walk the realms in order.
            let mut number = (u64::from(self.first_end_to_end) + self.serial)
                .wrapping_mul(0x9e37_79b9)
                % u64::from(count);
            for digit in request[digits].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
        }
        if let Some(digits) = self.template.serial_at.clone() {
            let _ = hex::encode_to_slice(
                &self.serial.to_be_bytes()[8 - SERIAL_DIGITS / 2..],
                &mut request[digits],
            );
        }
    }

    /// Returns when the request was sent.
    fn release(&mut self, hop_by_hop: u32) -> Option<Instant> {
        let place = hop_by_hop & ((1 << self.place_bits) - 1);
        let (_, sent) =
            self.outstanding.get_mut(place as usize)?.take_if(|(id, _)| *id == hop_by_hop)?;
        self.free.push(place);
        Some(sent)
    }
}
