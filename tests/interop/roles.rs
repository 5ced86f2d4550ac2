//! Application traffic, with the peer in each role.

use caliper::diameter::{application, command};

use crate::network::ADDRESS;
use crate::peers::{Peer, Role, Setup};
use crate::requests::{self, PAP, Request, roam, roaming};
use crate::site::{IDLE_WATCHDOG, Site};
use crate::support::node::Node;
use crate::support::wait_until;
use crate::support::wire::Wire;

fn client_and_our_server(site: &Site) -> (Peer, Node) {
    let server = site.our_server(&site.awaiting(site.nas), IDLE_WATCHDOG);
    let client = site.peer(Setup::new(Role::Client, site.nas).dialling(site.server));
    site.wait_for_link(&server, site.server, &client);
    (client, server)
}

fn our_agent_and_server(site: &Site) -> (Node, Peer) {
    let server = site.peer(Setup::new(Role::Server, site.server));
    let agent = site.our_agent(site.server);
    site.wait_for_link(&agent, site.agent, &server);
    (agent, server)
}

/// The peer must have read every AVP as it was sent, and the one that our agent added.
fn assert_requests_arrived(peer: &Peer) {
    for (request, _) in roaming() {
        let Request { command, application, avps } = request;
        peer.wait_for(
            "received",
            &format!(
                "Command={command} Application={application} Request=1 {avps} \
                 Origin-Host=nas.visited.example Route-Record=nas.visited.example"
            ),
        );
    }
}

pub fn client(site: &Site) {
    let (client, _server) = client_and_our_server(site);
    roam(|request| client.ask(request));
    site.assert_accounted(site.nas);
    client.ask(&Request::termination("pap")).assert_has("Result-Code=5002");
    client.assert_no_complaint();
}

pub fn server(site: &Site) {
    let (agent, server) = our_agent_and_server(site);
    roam(|request| site.send(&agent, request));
    assert_requests_arrived(&server);
    server.assert_no_complaint();
}

pub fn relay(site: &Site) {
    let (agent, relay, _server) = site.chain(IDLE_WATCHDOG);
    roam(|request| site.send(&agent, request));
    site.assert_accounted(site.relay);
    assert_requests_arrived(&relay);
    relay.assert_no_complaint();
}

pub fn faulty_client(site: &Site) {
    let (client, _server) = client_and_our_server(site);
    let both = format!("{PAP} {}", requests::chap("wonderland"));
    for (request, expected) in [
        (
            Request::login("unknown", "CC-Request-Number=9"),
            "Error=0 Result-Code=5001 Failed-AVP.CC-Request-Number=9",
        ),
        (
            Request::bare_login("missing", PAP),
            "Error=0 Result-Code=5005 Failed-AVP.Auth-Request-Type=",
        ),
        (
            Request::login("both", &both),
            "Error=0 Result-Code=5007 Failed-AVP.CHAP-Auth.CHAP-Algorithm=5",
        ),
        (
            Request::login("twice", "NAS-Port=1 NAS-Port=1"),
            "Error=0 Result-Code=5009 Failed-AVP.NAS-Port=1",
        ),
        (
            Request::login("astray", "Destination-Host=absent.home.example"),
            "Error=1 Result-Code=3002",
        ),
    ] {
        let answer = client.ask(&request);
        answer.assert_has(&format!("{} {expected}", request.answer_fields()));
        answer.assert_has("Origin-Host=server.home.example");
    }
    client.assert_no_complaint();
}

/// Shows that the other tests' lack of complaints means something.
pub fn strictness(site: &Site) {
    let (_agent, server) = our_agent_and_server(site);
    let mut wire = Wire::open(&format!("{ADDRESS}:{}", site.server.port), site.nas.identity);
    wire.assert_quiet();
    server.assert_no_complaint();
    let incomplete = wire.request(command::AA, application::NASREQ, "nas;1", "home.example");
    wire.send(&incomplete.build().unwrap());
    wait_until("a complaint", || !server.events("complaint", "").is_empty());
}
