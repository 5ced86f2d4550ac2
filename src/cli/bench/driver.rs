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
const PARTING_TIME: Duration = Duration::from_secs(2);

/// What all the connections of a run share.
pub(super) struct Run {
    pub window: usize,
    /// No request is sent after this.
    pub until: Instant,
    pub remaining: Cell<u64>,
    pub patience: Duration,
    pub tally: RefCell<Tally>,
}

/// The request that a connection repeats.
pub(super) struct Template {
    pub request: Vec<u8>,
    /// Where its Session-Id has room for the serial number.
    pub serial_at: Option<Range<usize>>,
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
            if self.exchange(length, now, run)? {
                last_answer = now;
            }
            let outstanding = run.window - self.window.free.len();
            if outstanding == 0 {
                return Ok(());
            }
            length = tokio::select! {
                biased;
                length = self.duplex.transfer() => length?,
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
        let allowed = if now < run.until { run.remaining.get() } else { 0 };
        let count = allowed.min(self.window.free.len() as u64);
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
