//! `caliper bench load`

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::Args;
use tokio::task::{JoinSet, LocalSet};

use super::driver::{Driver, Run, SERIAL_DIGITS, Template};
use super::tally::Tally;
use crate::cli::target::{Dialling, Plan};
use crate::cli::{Output, Usage, output};
use crate::diameter::{HEADER_LEN, MessageBuilder, avp, identifiers};
use crate::dictionary::Origin;
use crate::peer::direct::DirectLink;
use crate::text::parse_duration;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
const PROGRESS_STEPS: u64 = 1000;
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const FOREVER: Duration = Duration::from_secs(u32::MAX as u64);

#[derive(Args)]
pub(in crate::cli) struct Load {
    /// The request, as for `caliper send`
    #[arg(default_value = "AAR")]
    command: String,
    /// Its AVPs, as for `caliper send`. Each request gets a Session-Id of its own
    #[arg(value_name = "AVP", default_values = ["User-Name=alice@home.example", "User-Password=wonderland"])]
    avps: Vec<String>,
    /// With more than one, each gets a number: nas1.visited.example, nas2.visited.example...
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    connections: u16,
    /// Requests outstanding on each connection
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..=65_536))]
    window: u32,
    /// Stop sending after this long [default: 10s, unless --requests is given]
    #[arg(long, value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Stop after this many requests
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// Send this many requests in a second, as far as the windows allow [default: no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// Spread the requests over this many realms: r00.home.example to r99.home.example for 100
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..))]
    realms: Option<u32>,
    /// Pad shorter requests to this many bytes, with a Class AVP
    #[arg(long, value_name = "BYTES", default_value_t = 280, value_parser = clap::value_parser!(u32).range(..=1 << 20))]
    size: u32,
    #[command(flatten)]
    dialling: Dialling,
}

impl Load {
    pub async fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let plan = self.dialling.plan(&self.command, &self.avps)?;
        let (drivers, request_bytes) = self.connect(&plan).await?;
        let duration = self.duration.unwrap_or(if self.requests.is_some() {
            FOREVER
        } else {
            DEFAULT_DURATION
        });
        let started = Instant::now();
        let run = Rc::new(Run {
            window: self.window as usize,
            started,
            rate: self.rate,
            until: started + duration,
            remaining: Cell::new(self.requests.unwrap_or(u64::MAX)),
            patience: plan.target.patience,
            tally: RefCell::new(Tally::new()?),
        });

        let (outcome, elapsed) =
            LocalSet::new().run_until(self.drive_all(drivers, &run, started)).await;
        let report =
            run.tally.borrow().report(self.connections.into(), run.window, request_bytes, elapsed);
        output.report(&report, &report)?;
        outcome?;
        ensure!(
            report.unexpected == 0,
            "{} answers matched no outstanding request",
            report.unexpected
        );
        Ok(())
    }

    async fn connect(&self, plan: &Plan) -> anyhow::Result<(Vec<Driver>, usize)> {
        let (mut drivers, mut request_bytes) = (Vec::new(), 0);
        for number in 1..=self.connections {
            let mut target = plan.target.clone();
            let host = &mut target.local.origin.host;
            if self.connections > 1 {
                let (first, rest) = host.split_at(host.find('.').unwrap_or(host.len()));
                *host = format!("{first}{number}{rest}").parse().map_err(Usage)?;
            }
            let context = format!("as {host}");
            let link = DirectLink::open(&target).await.context(context)?;
            let template = self.template(plan, &target.local.origin, &link.remote.realm)?;
            request_bytes = request_bytes.max(template.request.len());
            drivers.push(Driver::new(link, target.local, template, self.window as usize));
        }
        Ok((drivers, request_bytes))
    }

    fn template(&self, plan: &Plan, origin: &Origin, peer_realm: &str) -> anyhow::Result<Template> {
        let plain = plan.draft.complete(origin, peer_realm).map_err(Usage)?;
        let generated = plan.draft.avps.data(avp::SESSION_ID.id()).is_none()
            && plain.get(avp::SESSION_ID).is_some();
        let mut request = MessageBuilder::new(plain.header());
        let mut serial_at = None;
        if generated {
            let id =
                format!("{};{}", identifiers::session_id(&origin.host), "0".repeat(SERIAL_DIGITS));
            let end = HEADER_LEN + avp::SESSION_ID.id().header_len() + id.len();
            serial_at = Some(end - SERIAL_DIGITS..end);
            request.put(avp::SESSION_ID, &id);
        }
        let mut realms = None;
        for avp in plain.avps().iter().skip(generated.into()) {
            match self.realms.filter(|_| avp.id() == avp::DESTINATION_REALM.id()) {
                None => request.copy(avp),
                Some(count) => {
                    let (last, start) = (
                        (count - 1).to_string(),
                        request.clone().into_bytes().len() + avp.id().header_len() + 1,
                    );
                    realms = Some((start..start + last.len(), count));
                    request.put(
                        avp::DESTINATION_REALM,
                        &format!("r{last}.{}", String::from_utf8_lossy(avp.data())),
                    )
                }
            };
        }
        let length = request.clone().into_bytes().len() + avp::CLASS.id().header_len();
        if let Some(padding @ 1..) = (self.size as usize).checked_sub(length) {
            request.put(avp::CLASS, &vec![b'.'; padding]);
        }
        Ok(Template { request: request.into_bytes(), serial_at, realms })
    }

    /// Gives the first failure, and the time until the last answer.
    async fn drive_all(
        &self,
        drivers: Vec<Driver>,
        run: &Rc<Run>,
        started: Instant,
    ) -> (anyhow::Result<()>, Duration) {
        let mut running = JoinSet::new();
        for mut driver in drivers {
            let run = run.clone();
            running.spawn_local(async move { driver.drive(&run).await.map(|()| driver) });
        }
        let ended = tokio::select! {
            ended = running.join_all() => ended,
            () = self.show_progress(run, started) => Vec::new(),
        };
        let elapsed = started.elapsed();
        let (mut parting, mut outcome) = (JoinSet::new(), Ok(()));
        for end in ended {
            match end {
                Ok(driver) => drop(parting.spawn_local(driver.part())),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        parting.join_all().await;
        (outcome, elapsed)
    }

    /// Runs until it is dropped, which clears the bar.
    async fn show_progress(&self, run: &Run, started: Instant) {
        let bar = output::progress_bar(PROGRESS_STEPS);
        loop {
            tokio::time::sleep(PROGRESS_INTERVAL).await;
            let answered = run.tally.borrow().answered;
            let by_time = started.elapsed().div_duration_f64(run.until - started);
            let by_count = self.requests.map_or(0.0, |requests| answered as f64 / requests as f64);
            bar.set_position((by_time.max(by_count) * PROGRESS_STEPS as f64) as u64);
            bar.set_message(format!(
                "{answered} answered, {:.0} a second",
                answered as f64 / started.elapsed().as_secs_f64()
            ));
        }
    }
}
