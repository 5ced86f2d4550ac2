//! `caliper run` and `caliper check`.

use anyhow::bail;
use clap::Args;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::{ConfigFile, Output, StopSignals, block_on, logging, output, raise_descriptor_limit};
use crate::admin::Control;
use crate::config::{Config, LogFormat, LogLevel, LogSettings, Settings};
use crate::node::{Loaded, Node};

#[derive(Args)]
pub(super) struct Check {
    #[command(flatten)]
    file: ConfigFile,
    /// Only warn if a peer would refuse our certificate, as a node does when it starts or reloads
    #[arg(long)]
    lenient: bool,
}

impl Check {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let judge = |loaded: Loaded| {
            if self.lenient { Ok(loaded) } else { loaded.check_own_certificates() }
        };
        let loaded = match self.file.load().and_then(Loaded::new).and_then(judge) {
            Ok(checked) => checked,
            Err(error) => {
                output
                    .report_json_only(&json!({ "valid": false, "error": format!("{error:#}") }))?;
                return Err(error);
            }
        };
        let (settings, warnings) = (&loaded.settings, loaded.warnings());
        warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
        let (identity, peers, routes) =
            (&*settings.node.identity, settings.peers.len(), settings.routes.len());
        output.report(
            &json!({ "valid": true, "identity": identity, "peers": peers, "routes": routes, "warnings": warnings }),
            format_args!("{} is valid: {identity}, peers: {peers}, routes: {routes}", self.file.config.display()),
        )
    }
}

#[derive(Args)]
pub(super) struct Run {
    #[command(flatten)]
    file: ConfigFile,
    /// In place of the level in [log]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<LogLevel>,
}

impl Run {
    pub fn run(self, json: bool) -> anyhow::Result<()> {
        let settings = self.file.load()?;
        let _logs = logging::start(LogSettings {
            level: self.log_level.unwrap_or(settings.log.level),
            format: if json { LogFormat::Json } else { settings.log.format },
        });
        raise_descriptor_limit();
        block_on(serve(settings))
    }
}

async fn serve(settings: Settings) -> anyhow::Result<()> {
    let (mut stop, mut hangup) = (StopSignals::new()?, signal(SignalKind::hangup())?);
    let identity = settings.node.identity.clone();
    let mut node = Node::builder(Config(settings)).start().await?;
    let (listen, admin) =
        (node.listening_on().join(" "), node.admin_address.map(|address| address.to_string()));
    let controller = node.controller.clone();
    controller.in_force().warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    let radius: Vec<_> =
        node.radius_addresses.iter().map(|(key, address)| format!("{key}={address}")).collect();
    let radius = (!radius.is_empty()).then(|| radius.join(" "));
    let mip: Vec<_> = node
        .agent_addresses()
        .iter()
        .map(|(role, address)| format!("{}={address}", role.name()))
        .collect();
    let mip = (!mip.is_empty()).then(|| mip.join(" "));
    tracing::info!(%identity, listen, radius, mip, admin, version = env!("CARGO_PKG_VERSION"), "started");

    loop {
        tokio::select! {
        () = stop.next() => break,
        // The log has the outcome.
        _ = hangup.recv() => drop(controller.reload().await),
        ended = node.stopped() => return ended,
            }
    }
    tracing::info!("draining");
    tokio::select! {
        drained = node.shutdown() => drained?,
        () = stop.next() => bail!("stopped by a second signal before the drain had finished"),
    }
    tracing::info!("stopped");
    Ok(())
}
