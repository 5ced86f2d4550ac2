//! End-to-end security against OpenSSL, slapd and freeDiameter.

pub mod messages;
pub mod services;

use std::process::Command;

use crate::network::Transport;
use crate::peers::{Role, Setup, freediameter};
use crate::requests::{roam, roaming};
use crate::site::{IDLE_WATCHDOG, Site};
use crate::support::cms::{REQUIRED, associations, section};
use crate::support::node::Lab;

/// Runs a program in the lab's folder, and gives its output. It must succeed.
#[track_caller]
fn run(lab: &Lab, line: &str) -> Vec<u8> {
    let output = command(lab, line).output().unwrap_or_else(|error| panic!("{line}: {error}"));
    assert!(output.status.success(), "{line}\n{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn command(lab: &Lab, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.current_dir(lab.dir()).args(words);
    command
}

pub fn through_freediameter() {
    let site = Site::new(freediameter::launch, Transport::Tcp);
    let cms = |host: crate::site::Host| section(&site.lab, "ca", host.identity) + REQUIRED;
    let server = site.our_server(&(site.awaiting(site.relay) + &cms(site.server)), IDLE_WATCHDOG);
    let relay = site.peer(Setup::new(Role::Relay, site.relay).dialling(site.server));
    let agent = site.our_agent_with(site.relay, &cms(site.agent));
    site.wait_for_chain(&agent, &relay, &server);
    roam(|request| site.send(&agent, request));
    site.assert_accounted(site.relay);

    assert_eq!(associations(&server)[0]["requests"], roaming().len());

    let export = site.lab.caliper("accounting export --json -c server.home.example.toml");
    site.lab.write("export.json", export.stdout);
    site.lab.caliper("accounting verify export.json --ca ca/ca.pem");
}
