//! `caliper probe`: peers with a node, and reports how it keeps to the base protocol.

mod checks;
mod handshakes;
mod judge;
mod report;
mod session;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::Args;

use super::target::Ends;
use super::{Output, Usage, block_on};
use crate::diameter::application;
use crate::dictionary::Dictionary;
use crate::peer::ApplicationId;
use crate::text::parse_duration;
use crate::transport::Endpoint;
use checks::CHECKS;
use judge::{Level, Miss};
use report::{Finding, Summary, Verdict};
use session::Session;

#[derive(Args)]
#[command(mut_arg("timeout", |timeout| timeout.default_value("3s")))]
pub(super) struct Probe {
    /// The node, such as tcp://192.0.2.1:3868; it must know our identity
    #[arg(required_unless_present_any = ["config", "list"])]
    url: Option<Endpoint>,
    /// An application to advertise, in place of Relay
    #[arg(long, value_name = "ID")]
    application: Vec<String>,
    /// Stay silent for up to this long, to see the node's own watchdog (its Tw plus 2s)
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    watchdog: Option<Duration>,
    /// Run only this check, after the capabilities exchange
    #[arg(long, value_name = "CHECK")]
    only: Vec<String>,
    /// Write a JUnit XML report too
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// List the checks, and connect to nothing
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    ends: Ends,
}

impl Probe {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        if self.list {
            return CHECKS.iter().try_for_each(|check| report::list(check, output));
        }
        if let Some(unknown) =
            self.only.iter().find(|name| CHECKS.iter().all(|check| check.name != *name))
        {
            return Err(Usage(format!("there is no check {unknown:?}; --list shows them")).into());
        }
        let named =
            self.application.iter().map(|name| ApplicationId::parse(name, Dictionary::builtin()));
        let mut applications = named.collect::<Result<Vec<_>, _>>().map_err(Usage)?;
        if applications.is_empty() {
            applications.push(ApplicationId::auth(application::RELAY));
        }
        let target =
            self.ends.target(self.ends.file()?.as_ref(), self.url.as_ref(), applications)?;
        let mut session = Session::new(target, self.watchdog);
        let findings = block_on(self.run_checks(&mut session, output))?;

        let summary = Summary::new(&session, &findings);
        output.report(&summary, &summary)?;
        if let Some(path) = &self.junit {
            std::fs::write(path, report::junit(&summary, &findings)?)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        ensure!(summary.failed == 0, "{} of the checks failed", summary.failed);
        Ok(())
    }

    async fn run_checks(
        &self,
        session: &mut Session,
        output: &mut Output,
    ) -> anyhow::Result<Vec<Finding>> {
        let mut findings: Vec<Finding> = Vec::new();
        for (position, check) in CHECKS.iter().enumerate() {
            if position > 0
                && !self.only.is_empty()
                && !self.only.iter().any(|name| name == check.name)
            {
                continue;
            }
            let started = Instant::now();
            let outcome = match position > 0 && session.cea.is_none() {
                true => Err(Miss::Skipped("there is no link".to_owned())),
                false => (check.run)(session).await,
            };
            let (verdict, detail) = match (outcome, check.level) {
                (Ok(detail), _) => (Verdict::Pass, detail),
                (Err(Miss::Skipped(detail)), _) => (Verdict::Skip, detail),
                (Err(Miss::Wrong(detail)), Level::Must) | (Err(Miss::Lost(detail)), _) => {
                    (Verdict::Fail, detail)
                }
                (Err(Miss::Wrong(detail) | Miss::Doubtful(detail)), _) => (Verdict::Warn, detail),
            };
            let finding = Finding::new(check, verdict, detail, started.elapsed());
            output.report(&finding, &finding)?;
            output.flush()?;
            findings.push(finding);
        }
        session.leave().await;
        Ok(findings)
    }
}
