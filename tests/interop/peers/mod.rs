//! Other Diameter implementations, each wrapped to be driven in the same way.
//!
//! A peer follows the file `orders`, where each line is a request for it to send:
//! `COMMAND APPLICATION Name=value...`. It prints events as `@KIND`, a tab, and a [`Report`]:
//!
//! - `ready`: it has started.
//! - `link`: the link to `Peer` has changed its `State` to `up` or `down`.
//! - `sent`, `received`: any message on the wire.
//! - `answer`: what its stack handed to the application for an order.
//! - `complaint`: a message broke its dictionary's rules, or an order failed.

pub mod erlang;
pub mod freediameter;

use std::fs::File;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::network::Transport;
use crate::report::Report;
use crate::requests::Request;
use crate::site::{Host, IDLE_WATCHDOG};
use crate::support::process::{Process, Signal};
use crate::support::{wait_for, wait_until};

/// Writes a peer's configuration in the folder, and gives the command to run there. Certificates
/// are in its `pki`.
pub type Launch = fn(&Setup, Transport, &Path) -> Command;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Client,
    /// Knows one password, `wonderland`, and acknowledges accounting and terminations.
    Server,
    Relay,
    /// Sends each session to server.home.example. Only freeDiameter has this role.
    Redirector,
}

/// Whatever its role, a peer listens and lets our nodes in.
pub struct Setup {
    pub role: Role,
    pub host: Host,
    pub dials: Option<Host>,
    /// Tw in seconds.
    pub watchdog: u32,
}

impl Setup {
    pub fn new(role: Role, host: Host) -> Self {
        Self { role, host, dials: None, watchdog: IDLE_WATCHDOG }
    }

    pub fn dialling(self, host: Host) -> Self {
        Self { dials: Some(host), ..self }
    }

    fn role_name(&self) -> &'static str {
        match self.role {
            Role::Client => "client",
            Role::Server => "server",
            Role::Relay => "relay",
            Role::Redirector => "redirector",
        }
    }
}

pub struct Peer {
    process: Process,
    command: Command,
    orders: File,
    host: Host,
}

impl Peer {
    pub fn start(launch: Launch, setup: Setup, transport: Transport, dir: &Path) -> Self {
        let orders = File::create(dir.join("orders")).unwrap();
        let mut command = launch(&setup, transport, dir);
        let process = spawn_until_ready(command.current_dir(dir));
        Self { process, command, orders, host: setup.host }
    }

    pub fn host(&self) -> Host {
        self.host
    }

    pub fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success());
    }

    pub fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.wait();
    }

    pub fn revive(&mut self) {
        self.orders.set_len(0).unwrap();
        self.orders.rewind().unwrap();
        self.process = spawn_until_ready(&mut self.command);
    }

    /// The events so far of this kind that have these fields.
    pub fn events(&self, kind: &str, fields: &str) -> Vec<Report> {
        let (output, tag) = (self.process.output(), format!("@{kind}\t"));
        let events = output.lines().filter_map(|line| line.strip_prefix(&tag)).map(Report::parse);
        events.filter(|event| event.has(fields)).collect()
    }

    #[track_caller]
    pub fn wait_for(&self, kind: &str, fields: &str) {
        wait_until(&format!("{kind}: {fields}"), || !self.events(kind, fields).is_empty());
    }

    #[track_caller]
    pub fn wait_for_link(&self, to: Host, state: &str) {
        wait_until(&format!("the peer's link to {} to be {state}", to.identity), || {
            let changes = self.events("link", &format!("Peer={}", to.identity));
            changes.last().is_some_and(|change| change.has(&format!("State={state}")))
        });
    }

    /// Has it send a request, and gives the answer as it decoded it.
    pub fn ask(&self, request: &Request) -> Report {
        let Request { command, application, avps } = request;
        let earlier = self.events("answer", "").len();
        (&self.orders).write_all(format!("{command} {application} {avps}\n").as_bytes()).unwrap();
        wait_for(&format!("an answer to {avps}"), || {
            self.assert_no_complaint();
            self.events("answer", "").into_iter().nth(earlier)
        })
    }

    #[track_caller]
    pub fn assert_no_complaint(&self) {
        let complaints = self.events("complaint", "");
        assert!(complaints.is_empty(), "{complaints:#?}");
    }
}

fn spawn_until_ready(command: &mut Command) -> Process {
    let process = Process::spawn(command);
    process.wait_for_line("@ready");
    process
}

/// The folder that `build` has filled.
fn compiled() -> PathBuf {
    std::env::var_os("INTEROP_PEERS").expect("run this test with tests/interop/run").into()
}
