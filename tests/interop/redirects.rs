//! freeDiameter follows our redirects, and we follow its.

use crate::network::{self, Transport};
use crate::peers::{Role, Setup, freediameter};
use crate::requests::{roam, roaming};
use crate::site::{Host, IDLE_WATCHDOG, Site};

/// In the home realm, since freeDiameter tries such a peer first, and serves only its own realm.
fn redirector() -> Host {
    Host { identity: "redirect.home.example", port: network::unused_port() }
}

/// Gives how often freeDiameter asks our redirect agent in the course of a session.
fn times_asked(usage: &str) -> u64 {
    let (site, redirector) = (Site::new(freediameter::launch, Transport::Tcp), redirector());
    let _server = site.our_server(&site.awaiting(site.agent), IDLE_WATCHDOG);
    let route = |rest: String| format!("[[route]]\nrealm = 'home.example'\n{rest}\n");
    let redirect = route(format!(
        "action = 'redirect'\npeers = [{:?}]\nredirect_usage = {usage:?}",
        site.agent.identity
    ));
    let ours = site.our_node(redirector, &(site.awaiting(site.nas) + &redirect));
    let client = site.peer(Setup::new(Role::Client, site.nas).dialling(redirector));
    let relay = route(format!("peers = [{:?}]", site.server.identity));
    let agent = site
        .our_node(site.agent, &(site.dialling(site.nas) + &site.dialling(site.server) + &relay));
    site.wait_for_link(&ours, redirector, &client);
    site.wait_for_link(&agent, site.agent, &client);
    agent.wait_for_peer(site.server.identity, "open");

    roam(|request| client.ask(request));
    client.wait_for("received", "Error=1 Result-Code=3006 Redirect-Host=aaa://aaa.visited.example");
    client.assert_no_complaint();
    site.assert_accounted(site.agent);
    ours.metric("caliper_own_answers_total{code=\"3006\"}")
}

pub fn it_follows() {
    assert_eq!(times_asked("DONT_CACHE"), roaming().len() as u64);
}

pub fn it_caches() {
    assert_eq!(times_asked("ALL_REALM"), 1);
}

pub fn we_follow() {
    let (site, redirector) = (Site::new(freediameter::launch, Transport::Tcp), redirector());
    let _server = site.our_server(&site.awaiting(site.agent), IDLE_WATCHDOG);
    let theirs = site.peer(Setup::new(Role::Redirector, redirector));
    let agent = site.our_agent_with(redirector, &site.dialling(site.server));
    site.wait_for_link(&agent, site.agent, &theirs);
    agent.wait_for_peer(site.server.identity, "open");

    roam(|request| site.send(&agent, request));
    site.assert_accounted(site.agent);
    theirs.wait_for("sent", "Error=1 Result-Code=3006");
    theirs.assert_no_complaint();
    // Its redirects hold for a session, and four sessions share the requests.
    assert_eq!(agent.peer(redirector.identity)["traffic"]["requests_out"], 4);
}
