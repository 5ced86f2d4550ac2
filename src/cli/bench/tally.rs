//! What a load run has measured.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

pub(super) struct Tally {
    pub sent: u64,
    pub answered: u64,
    /// Answers to nothing that was outstanding, such as a second answer to one request.
    pub unexpected: u64,
    /// Few enough to search in turn.
    results: Vec<(u32, u64)>,
    latency_ns: Histogram<u64>,
}

#[derive(Serialize)]
pub(super) struct Report {
    pub connections: usize,
    pub window: usize,
    pub request_bytes: usize,
    pub seconds: f64,
    pub sent: u64,
    pub answered: u64,
    pub unexpected: u64,
    /// Answers in a second.
    pub rate: f64,
    pub latency_us: Latency,
    /// By Result-Code, or 0 where an answer had none.
    pub results: BTreeMap<u32, u64>,
}

#[derive(Serialize)]
pub(super) struct Latency {
    mean: f64,
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Tally {
    const MAX_RESULT_CODES: usize = 64;

    pub fn new() -> anyhow::Result<Self> {
        let latency_ns = Histogram::new_with_max(3_600_000_000_000, 3)?;
        Ok(Self { sent: 0, answered: 0, unexpected: 0, results: Vec::new(), latency_ns })
    }

    pub fn record(&mut self, code: u32, latency: Duration) {
        self.answered += 1;
        self.latency_ns.saturating_record(latency.as_nanos() as u64);
        let room = self.results.len() < Self::MAX_RESULT_CODES;
        match self.results.iter_mut().find(|(known, _)| *known == code) {
            Some((_, count)) => *count += 1,
            None if room || code == 0 => self.results.push((code, 1)),
            None => {}
        }
    }

    pub fn report(
        &self,
        connections: usize,
        window: usize,
        request_bytes: usize,
        elapsed: Duration,
    ) -> Report {
        let at = |quantile| self.latency_ns.value_at_quantile(quantile) as f64 / 1000.0;
        let mean = self.latency_ns.mean().round() / 1000.0;
        Report {
            connections,
            window,
            request_bytes,
            seconds: elapsed.as_secs_f64(),
            sent: self.sent,
            answered: self.answered,
            unexpected: self.unexpected,
            rate: (self.answered as f64 / elapsed.as_secs_f64()).round(),
            latency_us: Latency {
                mean,
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
            results: self.results.iter().copied().collect(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { connections, window, request_bytes, seconds, sent, answered, rate, .. } = self;
        let Latency { mean, p50, p90, p99, p999, max } = self.latency_us;
        writeln!(
            f,
            "load      {connections} x window {window}, {request_bytes}-byte requests, {seconds:.2} s"
        )?;
        writeln!(f, "answered  {answered} of {sent}, {rate} a second")?;
        writeln!(
            f,
            "latency   mean {mean:.0}, p50 {p50:.0}, p90 {p90:.0}, p99 {p99:.0}, p99.9 {p999:.0}, max {max:.0} µs"
        )?;
        let results: Vec<_> =
            self.results.iter().map(|(code, count)| format!("{code}: {count}")).collect();
        write!(f, "results   {}", results.join(", "))
    }
}
