//! Tracing in a running node. The I/O thread only hands over copies; each tracer filters them in a
//! task of its own, and loses what it cannot keep up with.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, mpsc};

use super::{Criteria, End, Entry, Exchanges, Filter, Protocol, Seen, link_between};
use crate::dictionary::{Dictionary, Secrets};
use crate::peer::{Carried, Passing, Tap};

pub(crate) const MAX_TRACERS: usize = 4;
const MAX_BATCHES: usize = 128;
/// Of a tracer's output: so many pieces, each of about that size at most.
const MAX_PIECES: usize = 64;
const PIECE_SIZE: usize = 128 << 10;
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);
/// A reader that takes nothing for so long is given up.
const PATIENCE: Duration = Duration::from_secs(30);

/// The body of `POST /api/trace`.
#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Order {
    pub filter: Criteria,
    pub show_secrets: bool,
    /// Whether messages come as [`Raw`].
    pub raw: bool,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Raw {
    pub time: Option<Timestamp>,
    pub from: String,
    pub to: String,
    pub source: Option<SocketAddr>,
    pub destination: Option<SocketAddr>,
    pub protocol: Protocol,
    pub decrypted: bool,
    /// The same for a RADIUS request and its reply.
    pub link: u64,
    pub hex: String,
}

/// The first line, and one each second.
#[derive(Deserialize, Serialize)]
pub(crate) struct Heartbeat {
    /// The messages so far that the trace has lost, whether or not they would have been shown.
    pub dropped: u64,
}

struct Batch {
    time: Timestamp,
    /// How many messages have come before it.
    first: u64,
    tap: Tap,
}

#[derive(Clone)]
pub(crate) struct Hub(broadcast::Sender<Arc<Batch>>);

/// The I/O thread's end.
pub(crate) struct Feeder {
    hub: Hub,
    count: u64,
}

impl Feeder {
    pub fn new() -> (Self, Hub) {
        let hub = Hub(broadcast::Sender::new(MAX_BATCHES));
        (Self { hub: hub.clone(), count: 0 }, hub)
    }

    pub fn is_wanted(&self) -> bool {
        self.hub.0.receiver_count() > 0
    }

    pub fn feed(&mut self, tap: Tap) {
        let first = self.count;
        self.count += tap.copies.len() as u64 + tap.lost;
        let _ = self.hub.0.send(Arc::new(Batch { time: Timestamp::now(), first, tap }));
    }
}

impl Order {
    fn secrets(&self) -> Secrets {
        if self.show_secrets { Secrets::Shown } else { Secrets::Hidden }
    }
}

pub(crate) struct Tracer {
    order: Order,
    own_name: Arc<str>,
    dictionary: Arc<Dictionary>,
    batches: broadcast::Receiver<Arc<Batch>>,
}

impl Hub {
    /// The error says what is wrong with the filter.
    pub fn tracer(
        &self,
        order: Order,
        own_name: &str,
        dictionary: Arc<Dictionary>,
    ) -> Result<Tracer, String> {
        Filter::new(&order.filter, &dictionary, order.secrets())?;
        Ok(Tracer { order, own_name: own_name.into(), dictionary, batches: self.0.subscribe() })
    }
}

impl Tracer {
    /// Gives its lines of JSON, and the work that makes them until they are no longer read.
    pub fn start(self) -> (mpsc::Receiver<Bytes>, impl Future<Output = ()>) {
        let (pieces, lines) = mpsc::channel(MAX_PIECES);
        (lines, self.run(pieces))
    }

    async fn run(mut self, pieces: mpsc::Sender<Bytes>) {
        let (dictionary, secrets) = (self.dictionary.clone(), self.order.secrets());
        let Ok(mut filter) = Filter::new(&self.order.filter, &dictionary, secrets) else { return };
        let (mut exchanges, mut beat) = (Exchanges::default(), tokio::time::interval(HEARTBEAT));
        let (mut dropped, mut expected, mut last_taken) = (0, None, Instant::now());
        loop {
            let batch = tokio::select! {
                biased;
                () = pieces.closed() => return,
                _ = beat.tick() => {
                    match pieces.try_send(line(&Heartbeat { dropped }, Vec::new()).into()) {
                        Ok(()) => last_taken = Instant::now(),
                        Err(_) if last_taken.elapsed() > PATIENCE => return,
                        Err(_) => {}
                    }
                    continue;
                }
                batch = self.batches.recv() => match batch {
                    Ok(batch) => batch,
                    Err(RecvError::Lagged(_)) => continue,
                    Err(RecvError::Closed) => return,
                },
            };
            let Batch { time, first, tap } = &*batch;
            dropped += first - expected.replace(first + tap.copies.len() as u64).unwrap_or(*first);
            let mut piece = Vec::new();
            for (passing, range) in &tap.copies {
                for seen in filter
                    .pass(self.seen(passing, &tap.bytes[range.clone()], *time))
                    .into_iter()
                    .flatten()
                {
                    // One place is kept for the rest of this batch, and one for a heartbeat.
                    if pieces.capacity() < 2 {
                        dropped += 1;
                        continue;
                    }
                    piece = self.write(&seen, &mut exchanges, piece);
                    if piece.len() >= PIECE_SIZE {
                        let _ = pieces.try_send(std::mem::take(&mut piece).into());
                    }
                }
            }
            if !piece.is_empty() {
                let _ = pieces.try_send(piece.into());
            }
        }
    }

    fn seen<'a>(&self, passing: &Passing, bytes: &'a [u8], time: Timestamp) -> Seen<'a> {
        let Passing { carried, is_sent, local, remote, name, lane, .. } = passing;
        let ours =
            End { name: self.own_name.clone(), address: local.map(|local| (local, 0).into()) };
        let by_address =
            || remote.map_or("unknown".into(), |remote| remote.ip().to_string().into());
        let theirs = End { name: name.clone().unwrap_or_else(by_address), address: *remote };
        let (from, to) = if *is_sent { (ours, theirs) } else { (theirs, ours) };
        Seen {
            time: Some(time),
            frame: None,
            from,
            to,
            link: link_between((*remote, *lane), (None, 0)),
            protocol: if *carried == Carried::Radius {
                Protocol::Radius
            } else {
                Protocol::Diameter
            },
            is_decrypted: *carried == Carried::Decrypted,
            bytes: bytes.into(),
        }
    }

    fn write(&self, seen: &Seen<'_>, exchanges: &mut Exchanges, out: Vec<u8>) -> Vec<u8> {
        let mut entry = Entry::new(seen, &self.dictionary, self.order.secrets());
        if !self.order.raw {
            exchanges.note(&mut entry);
            return line(&entry, out);
        }
        let raw = Raw {
            time: seen.time,
            from: seen.from.name.to_string(),
            to: seen.to.name.to_string(),
            source: seen.from.address,
            destination: seen.to.address,
            protocol: seen.protocol,
            decrypted: seen.is_decrypted,
            link: seen.link,
            hex: hex::encode(entry.masked_bytes()),
        };
        line(&raw, out)
    }
}

fn line(value: &impl Serialize, mut out: Vec<u8>) -> Vec<u8> {
    let _ = serde_json::to_writer(&mut out, value);
    out.push(b'\n');
    out
}

impl Raw {
    /// `None` if it is not sound. Two nodes know one Diameter link by the same names, and by other addresses.
    pub fn into_seen(self) -> Option<Seen<'static>> {
        let bytes = hex::decode(&self.hex).ok()?;
        let link = match self.protocol {
            Protocol::Diameter => (bytes.len() >= crate::diameter::HEADER_LEN)
                .then(|| link_between(&self.from, &self.to))?,
            Protocol::Radius => crate::radius::Packet::parse(&bytes).ok().map(|_| self.link)?,
        };
        Some(Seen {
            time: self.time,
            frame: None,
            from: End { name: self.from.into(), address: self.source },
            to: End { name: self.to.into(), address: self.destination },
            link,
            protocol: self.protocol,
            is_decrypted: self.decrypted,
            bytes: bytes.into(),
        })
    }
}
