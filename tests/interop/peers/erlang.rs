//! Erlang/OTP's diameter application. It runs without distribution, so there is no epmd.

use std::path::Path;
use std::process::Command;

use super::{Setup, compiled};
use crate::network::{ADDRESS, Transport};

pub fn launch(setup: &Setup, transport: Transport, dir: &Path) -> Command {
    let Setup { host, watchdog, .. } = setup;
    let (identity, realm, port, role) = (host.identity, host.realm(), host.port, setup.role_name());
    let transport = match transport {
        Transport::Tcp => "tcp",
        Transport::Tls12 => "{tls, 'tlsv1.2'}",
        Transport::Tls13 => "{tls, 'tlsv1.3'}",
        Transport::Sctp => "sctp",
        Transport::InbandTls | Transport::SctpTls => {
            panic!("the matrix has no Erlang peer on this transport")
        }
    };
    let dials =
        setup.dials.map_or(String::new(), |to| format!("{{{:?}, {}}}", to.identity, to.port));
    let settings = format!(
        "#{{role => {role}, identity => {identity:?}, realm => {realm:?}, address => {ADDRESS:?},
            port => {port}, transport => {transport}, watchdog => {watchdog}, dials => [{dials}]}}.\n"
    );
    std::fs::write(dir.join("erlang.conf"), settings).unwrap();
    let mut command = Command::new("erl");
    // One scheduler that does not spin, since many of these run at once.
    command.args("+S 1 +sbwt none +sbwtdcpu none +sbwtdio none -noinput".split(' '));
    command.arg("-pa").arg(compiled()).args(["-s", "interop_node", "main"]);
    command
}
