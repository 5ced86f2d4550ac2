//! The traces of running nodes, merged in the order of their times.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use hashlink::LruCache;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Trace, Viewer};
use crate::cli::operator::Api;
use crate::cli::{StopSignals, block_on, output};
use crate::diameter::HEADER_LEN;
use crate::trace::live::{HEARTBEAT, Heartbeat, Order, Raw};
use crate::trace::{Protocol, Seen, Sink};

/// For another node's earlier message to come.
const SORTING_TIME: Duration = Duration::from_millis(200);
const MAX_WAITING: usize = 16_384;
const MAX_LINE: usize = 40 << 20;

enum Report {
    Message(Box<Seen<'static>>),
    Dropped(SocketAddr, u64),
    Ended(anyhow::Error),
}

pub(super) fn follow(trace: &Trace, viewer: &mut Viewer<'_>) -> anyhow::Result<()> {
    let nodes = &trace.nodes;
    let by_file = nodes.config.iter().map(|file| (Some(file.clone()), None));
    let apis = by_file.chain(nodes.admin.iter().map(|address| (None, Some(*address))));
    let apis: Vec<_> =
        apis.map(|(file, address)| Api::new(file, address, nodes.token_file.clone())).collect();
    let order =
        Order { filter: trace.criteria.clone(), show_secrets: trace.show_secrets, raw: true };
    block_on(async {
        let (mut stop, (reports, mut inbox)) = (StopSignals::new()?, mpsc::channel(1024));
        for (node, api) in apis.iter().enumerate() {
            let ((address, body), reports) =
                (api.stream("/api/trace", &order).await?, reports.clone());
            tokio::spawn(async move {
                let Err(error) = relay((node, address), body, &reports).await;
                let _ = reports
                    .send((
                        node,
                        Report::Ended(error.context(format!("the trace at {address} has ended"))),
                    ))
                    .await;
            });
        }
        output::note("tracing; Ctrl-C stops");
        let end = Instant::now()
            + nodes.duration.unwrap_or(Duration::MAX).min(Duration::from_secs(1 << 30));
        let mut merger = Merger::new(if apis.len() > 1 { SORTING_TIME } else { Duration::ZERO });
        let mut running = apis.len();
        let outcome = loop {
            merger.release(viewer, Instant::now())?;
            if inbox.is_empty() {
                viewer.flush()?;
            }
            tokio::select! {
                () = stop.next() => break Ok(()),
                () = sleep_until(end) => break Ok(()),
                () = sleep_until(merger.next_due().unwrap_or(end)) => {}
                Some((node, report)) = inbox.recv() => match report {
                    Report::Message(seen) => merger.add(node, *seen),
                    Report::Dropped(address, count) => output::note(format_args!("warning: the node at {address} has left {count} messages out of the trace so far; narrow the filter")),
                    Report::Ended(error) if running == 1 => break Err(error),
                    Report::Ended(error) => (running -= 1, output::note(format_args!("warning: {error:#}"))).1,
                }
            }
        };
        merger.release(viewer, Instant::now() + SORTING_TIME).and(outcome)
    })
}

async fn relay(
    (node, address): (usize, SocketAddr),
    mut body: Incoming,
    reports: &mpsc::Sender<(usize, Report)>,
) -> anyhow::Result<std::convert::Infallible> {
    let (mut unread, mut known_dropped) = (Vec::new(), 0);
    loop {
        let Some(frame) =
            timeout(30 * HEARTBEAT, body.frame()).await.context("the node is silent")?
        else {
            bail!("the node has closed it")
        };
        unread.extend_from_slice(
            frame.context("the node has gone")?.data_ref().map_or(&[][..], |data| data),
        );
        ensure!(unread.len() < MAX_LINE, "it is not that of a Caliper node");
        let whole = memchr::memrchr(b'\n', &unread).map_or(0, |at| at + 1);
        for line in unread[..whole].split_inclusive(|byte| *byte == b'\n') {
            let report = match serde_json::from_slice(line).ok().and_then(Raw::into_seen) {
                Some(seen) => Report::Message(seen.into()),
                None => {
                    let Heartbeat { dropped } =
                        serde_json::from_slice(line).context("it is not that of a Caliper node")?;
                    if std::mem::replace(&mut known_dropped, dropped) == dropped {
                        continue;
                    }
                    Report::Dropped(address, dropped)
                }
            };
            reports.send((node, report)).await.ok().context("it is no longer read")?;
        }
        unread.drain(..whole);
    }
}

/// A Diameter message's ends and header, and whether it is decrypted.
type Passage = (Arc<str>, Arc<str>, Vec<u8>, bool);

struct Merger {
    delay: Duration,
    /// By time and arrival, each with when it is due and its node.
    waiting: BTreeMap<(Option<Timestamp>, u64), (Instant, usize, Seen<'static>)>,
    arrivals: u64,
    /// By which node. Both ends of a link report what passes it.
    shown: LruCache<Passage, usize>,
}

impl Merger {
    fn new(delay: Duration) -> Self {
        Self { delay, waiting: BTreeMap::new(), arrivals: 0, shown: LruCache::new(MAX_WAITING) }
    }

    fn add(&mut self, node: usize, seen: Seen<'static>) {
        self.arrivals += 1;
        self.waiting.insert((seen.time, self.arrivals), (Instant::now() + self.delay, node, seen));
    }

    fn next_due(&self) -> Option<Instant> {
        self.waiting.first_key_value().map(|(_, (due, ..))| *due)
    }

    fn release(&mut self, viewer: &mut Viewer<'_>, now: Instant) -> anyhow::Result<()> {
        while self.next_due().is_some_and(|due| due <= now || self.waiting.len() > MAX_WAITING)
            && let Some((_, (_, node, seen))) = self.waiting.pop_first()
        {
            let passage = (
                seen.from.name.clone(),
                seen.to.name.clone(),
                seen.bytes[..HEADER_LEN].to_vec(),
                seen.is_decrypted,
            );
            if seen.protocol == Protocol::Radius
                || self.shown.insert(passage, node).is_none_or(|first| first == node)
            {
                viewer.message(seen)?;
            }
        }
        Ok(())
    }
}
