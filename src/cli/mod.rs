//! The command line. Results go to stdout and logs to stderr.

mod accounting;
mod bench;
mod demo;
mod dictionary;
mod eap;
mod init;
mod leases;
mod logging;
mod manual;
mod mip;
mod operator;
mod output;
mod pki;
mod probe;
mod replay;
mod run;
mod send;
mod sessions;
mod subscriber;
mod table;
mod target;
#[cfg(test)]
mod tests;
mod trace;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use clap::{Args, Parser, Subcommand};

use crate::config::{Config, Settings};
use crate::diameter::name::Name;
use crate::dictionary::Dictionary;
use crate::home::Policy;
use crate::home::subscriber::{Reader, local_name};
use crate::store::{Location, Store, User};
use output::Output;

/// A Diameter AAA broker, agent and home server
#[derive(Parser)]
#[command(name = "caliper", version, after_help = "New here? Try `caliper demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Report as JSON, one object on each line
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Start a roaming consortium on loopback and log a subscriber in across it
    Demo(demo::Demo),
    /// Write a commented starter configuration, with a certificate to go with it
    Init(init::Init),
    /// Validate a configuration and the files that it names; start nothing
    Check(run::Check),
    /// Run a node in the foreground; SIGHUP reloads it, SIGTERM drains it
    Run(run::Run),
    #[command(flatten)]
    Operator(operator::Command),
    /// Manage a home server's subscribers
    #[command(subcommand)]
    Subscriber(subscriber::Command),
    /// Read a home server's accounting records
    #[command(subcommand)]
    Accounting(accounting::Command),
    /// Sum a home server's usage by visited realm and period, for settlement
    Report(accounting::Report),
    /// List a home server's sessions
    Sessions(sessions::Sessions),
    /// List the addresses and prefixes that a home server has leased
    Leases(leases::Leases),
    /// Play a device that logs in with EAP-AKA
    #[command(subcommand)]
    Eap(eap::Command),
    /// Play a Mobile IP node
    #[command(subcommand)]
    Mip(mip::Command),
    /// Keep a certificate authority
    #[command(subcommand)]
    Pki(pki::Command),
    /// Send one request and print its answer
    Send(send::Send),
    /// Show the messages in a capture, in a hex dump, or passing running nodes
    Trace(trace::Trace),
    /// Look up a name or a code, or check a dictionary
    #[command(subcommand)]
    Dictionary(dictionary::Command),
    /// Peer with any Diameter node and report, check by check, how it follows RFC 6733
    Probe(probe::Probe),
    /// Measure a node under load
    #[command(subcommand)]
    Bench(bench::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

/// A mistake in the arguments that only shows once they are used. It exits with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Runs the `caliper` command. It is not part of the library's interface.
pub fn main() -> ExitCode {
    let Cli { command, json } = Cli::parse();
    let mut output = Output::new(json);
    let outcome = match command {
        Command::Demo(demo) => demo.run(&mut output),
        Command::Init(init) => init.run(&mut output),
        Command::Check(check) => check.run(&mut output),
        Command::Run(run) => run.run(json),
        Command::Operator(command) => command.run(&mut output),
        Command::Subscriber(command) => command.run(&mut output),
        Command::Accounting(command) => command.run(&mut output),
        Command::Report(report) => report.run(&mut output),
        Command::Sessions(sessions) => sessions.run(&mut output),
        Command::Leases(leases) => leases.run(&mut output),
        Command::Eap(command) => command.run(&mut output),
        Command::Mip(command) => command.run(&mut output),
        Command::Pki(command) => command.run(&mut output),
        Command::Send(send) => send.run(&mut output),
        Command::Trace(trace) => trace.run(&mut output),
        Command::Dictionary(command) => command.run(&mut output),
        Command::Probe(probe) => probe.run(&mut output),
        Command::Bench(command) => command.run(&mut output),
        Command::Manual(command) => command.run(&mut output),
    };
    let flushed = output.flush();
    match outcome.and(flushed) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::ReaderLeft>() => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("error: {error:#}"));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}

#[derive(Args)]
struct ConfigFile {
    /// The node's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> anyhow::Result<Settings> {
        Ok(Config::load(&self.config)?.0)
    }

    /// For a command whose empty result could mislead.
    fn open_home_to_read(&self) -> anyhow::Result<(Home, Store)> {
        self.open_home_noting(|location| {
            output::note(format_args!("warning: there was no store at {location}, so it is empty"))
        })
    }

    fn open_home(&self) -> anyhow::Result<(Home, Store)> {
        self.open_home_noting(|_| {})
    }

    fn open_home_noting(&self, if_missing: fn(&Location)) -> anyhow::Result<(Home, Store)> {
        let settings = self.load()?;
        let dictionary = settings.dictionary()?;
        let no_home =
            || format!("{} has no [home] section, so it has no store", self.config.display());
        let (policy, location) = settings.home(&dictionary)?.with_context(no_home)?;
        if location.is_missing_file() {
            if_missing(&location);
        }
        Ok((
            Home { realm: settings.node.realm, policy, dictionary },
            Store::open(&location, User::Command)?,
        ))
    }
}

/// What the commands that work on a store need besides.
struct Home {
    realm: Name,
    policy: Arc<Policy>,
    dictionary: Dictionary,
}

impl Home {
    /// The name under which one that was given is stored.
    fn subscriber(&self, given: Option<&str>) -> Result<Option<String>, Usage> {
        given.map(|name| local_name(name, &self.realm).map(String::from)).transpose().map_err(Usage)
    }

    fn reader(&self) -> Reader<'_> {
        Reader { policy: &self.policy, dictionary: &self.dictionary }
    }
}

/// Runs `work` with threads for handshakes and the admin port. A name lookup that hangs does not
/// hold up the exit.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(4);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Listens for SIGTERM and SIGINT from the moment that it is made.
struct StopSignals([tokio::signal::unix::Signal; 2]);

impl StopSignals {
    fn new() -> std::io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Each peer takes a descriptor, and the usual soft limit is only 1,024.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where this is refused, the soft limit simply stays.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
