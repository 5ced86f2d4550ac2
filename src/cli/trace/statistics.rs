//! Counts and latency by command and result, and the requests that have had no answer.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde_json::json;

use crate::cli::Output;
use crate::cli::table::{Column, Table};
use crate::trace::{Entry, Exchanges, Unanswered};

/// Of commands, and of one command's results. The rest count as "other".
const MAX_KINDS: usize = 256;
const MAX_LISTED: usize = 1000;

const COMMANDS: &[Column] = &[
    ("COMMAND", "command", 24),
    ("REQUESTS", "requests", 9),
    ("REPEATS", "repeats", 8),
    ("ANSWERS", "answers", 9),
    ("UNANSWERED", "unanswered", 10),
    ("MEDIAN MS", "median_ms", 10),
    ("99% MS", "p99_ms", 10),
    ("MAX MS", "max_ms", 0),
];
const RESULTS: &[Column] =
    &[("COMMAND", "command", 24), ("RESULT", "result", 40), ("COUNT", "count", 0)];
const UNANSWERED: &[Column] = &[
    ("UNANSWERED", "command", 24),
    ("FRAME", "frame", 9),
    ("TIME", "time", 30),
    ("FROM", "from", 24),
    ("TO", "to", 0),
];

#[derive(Default)]
pub(super) struct Statistics {
    /// By the request's name, or the answer's if its request was not seen.
    commands: BTreeMap<String, Tally>,
    unanswered: Vec<Unanswered>,
}

#[derive(Default)]
struct Tally {
    requests: u64,
    repeats: u64,
    unanswered: u64,
    results: BTreeMap<String, u64>,
    micros: Option<Histogram<u64>>,
}

fn bounded<'a, T: Default>(table: &'a mut BTreeMap<String, T>, key: &str) -> &'a mut T {
    let key = if table.len() < MAX_KINDS || table.contains_key(key) { key } else { "other" };
    table.entry(key.to_owned()).or_default()
}

impl Statistics {
    /// `other` is the request that it answers, or one that has now been given up.
    pub fn count(&mut self, entry: &Entry<'_>, other: Option<Unanswered>) {
        if entry.seen.is_decrypted {
            return;
        }
        if entry.seen.is_request() {
            let tally = bounded(&mut self.commands, entry.command());
            *if entry.is_repeat { &mut tally.repeats } else { &mut tally.requests } += 1;
            return other.into_iter().for_each(|request| self.give_up(request));
        }
        let tally = bounded(
            &mut self.commands,
            other.as_ref().map_or(entry.command(), |request| &request.command),
        );
        *bounded(&mut tally.results, entry.result().as_deref().unwrap_or(entry.command())) += 1;
        if let Some(time) = entry.latency {
            tally.micros = tally.micros.take().or_else(|| Histogram::new(3).ok());
            tally
                .micros
                .iter_mut()
                .for_each(|all| _ = all.record(time.as_micros().min(1 << 40) as u64));
        }
    }

    fn give_up(&mut self, request: Unanswered) {
        bounded(&mut self.commands, &request.command).unanswered += 1;
        self.unanswered.extend((self.unanswered.len() < MAX_LISTED).then_some(request));
    }

    pub fn report(mut self, exchanges: Exchanges, output: &mut Output) -> anyhow::Result<()> {
        exchanges.into_unanswered().for_each(|request| self.give_up(request));
        let table = Table::Columns(COMMANDS).start(output)?;
        for (command, Tally { requests, repeats, unanswered, results, micros }) in &self.commands {
            let at =
                |quantile| micros.as_ref().map(|all| all.value_at_quantile(quantile) as f64 / 1e3);
            let row = json!({
                "kind": "command", "command": command, "requests": requests, "repeats": repeats, "answers": results.values().sum::<u64>(),
                "unanswered": unanswered, "median_ms": at(0.5), "p99_ms": at(0.99), "max_ms": at(1.0),
            });
            table.add(&row, output)?;
        }
        output.remark("")?;
        let table = Table::Columns(RESULTS).start(output)?;
        for (command, tally) in &self.commands {
            for (result, count) in &tally.results {
                table.add(&json!({ "kind": "result", "command": command, "result": result, "count": count }), output)?;
            }
        }
        if self.unanswered.is_empty() {
            return Ok(());
        }
        output.remark("")?;
        let table = Table::Columns(UNANSWERED).start(output)?;
        for Unanswered { time, frame, from, to, command, .. } in &self.unanswered {
            table.add(&json!({ "kind": "unanswered", "command": command, "frame": frame, "time": time, "from": &**from, "to": &**to }), output)?;
        }
        if self.unanswered.len() == MAX_LISTED {
            output.remark(format_args!("Only the first {MAX_LISTED} are listed."))
        } else {
            Ok(())
        }
    }
}
