//! Routes from the DNS.

use std::time::Duration;

use super::rig::*;
use crate::diameter::{command, result};
use crate::discovery::{Found, Server};
use crate::peer::LinkId;

const SERVER: &str = "aaa.far.example";
const REALM: &str = "far.example";

fn rig() -> (Rig, LinkId) {
    let mut rig = Rig::relay(
        "timers.watchdog = '1h'\nroute = [{ realm = '*.example', action = 'discover' }, { realm = 'fixed.example', peers = ['*.far.example'] }]",
    );
    let nas = rig.let_in(NAS);
    (rig, nas)
}

fn ask_for(rig: &mut Rig, nas: LinkId, realm: &str) {
    rig.send(nas, &aar(&[&format!("Destination-Realm={realm}")]));
}

/// Answers the one lookup that is wanted.
fn resolve(rig: &mut Rig, identity: &str) {
    let query = rig.router.next_lookup().unwrap();
    assert_eq!(rig.router.next_lookup(), None);
    let server = Server {
        identity: identity.parse().unwrap(),
        endpoint: "tls://192.0.2.1".parse().unwrap(),
        priority: 1,
        weight: 1,
    };
    rig.router
        .looked_up(&query, Ok(Found { servers: vec![server], ttl: Duration::from_secs(100) }));
    rig.advance(0.1);
}

fn reach(rig: &mut Rig, identity: &str, names: &[&str]) -> Option<LinkId> {
    let dial = rig.take_dial(identity);
    let link = rig.router.dialled(&dial, Ok(certified(names)));
    if let Some(link) = link {
        let cer = rig.one_sent(link);
        rig.send_built(link, peer(identity, &[1]).cea(cer.as_bytes(), &connection(), None));
    }
    rig.advance(0.1);
    link
}

/// With the route in place, and its first request answered.
fn discovered() -> (Rig, LinkId, LinkId) {
    let (mut rig, nas) = rig();
    ask_for(&mut rig, nas, REALM);
    resolve(&mut rig, SERVER);
    let server = reach(&mut rig, SERVER, &[SERVER, REALM]).unwrap();
    serve(&mut rig, nas, server);
    (rig, nas, server)
}

fn serve(rig: &mut Rig, nas: LinkId, server: LinkId) {
    let request = rig.one_sent(server);
    rig.answer(server, SERVER, &request, result::SUCCESS);
    assert_eq!(rig.one_sent(nas).result_code(), Some(result::SUCCESS));
}

#[test]
fn requests_wait_for_one_lookup_and_then_go_to_the_server() {
    let (mut rig, nas) = rig();
    [REALM, "FAR.example", REALM].into_iter().for_each(|realm| ask_for(&mut rig, nas, realm));
    resolve(&mut rig, SERVER);
    assert_eq!(rig.sent(nas), []);
    let server = reach(&mut rig, SERVER, &[SERVER, REALM]).unwrap();
    assert_eq!(rig.sent(server).len(), 3);
    assert_eq!(rig.status(SERVER).configured_as, "(discovered)");
}

#[test]
fn a_realm_that_has_moved_is_looked_up_for_the_next_request() {
    let mut rig = Rig::relay(&format!(
        "route = [{{ realm = '*.example', action = 'discover' }}, {{ realm = 'old.example', peers = ['{A}'] }}]"
    ));
    let (nas, a) = (rig.let_in(NAS), rig.reach(A, &[1]));
    let redirected = |rig: &mut Rig| {
        ask_for(rig, nas, "old.example");
        rig.serve(a, A, 3011, &[&format!("Redirect-Realm={REALM}")]);
    };
    redirected(&mut rig);
    assert_eq!(rig.one_sent(nas).result_code(), Some(3011));
    resolve(&mut rig, SERVER);
    let server = reach(&mut rig, SERVER, &[SERVER, REALM]).unwrap();
    redirected(&mut rig);
    serve(&mut rig, nas, server);
}

#[test]
fn a_certificate_that_does_not_name_the_realm_gets_no_link() {
    for names in [&[SERVER][..], &[SERVER, "*.example"]] {
        let (mut rig, nas) = rig();
        ask_for(&mut rig, nas, REALM);
        resolve(&mut rig, SERVER);
        assert_eq!(reach(&mut rig, SERVER, names), None);
        assert_eq!(rig.one_sent(nas).result_code(), Some(result::UNABLE_TO_DELIVER));
        assert!(
            rig.status(SERVER)
                .last_error
                .unwrap()
                .ends_with("its certificate does not name the realm far.example")
        );
    }
}

#[test]
fn a_peer_that_is_open_already_gets_no_realm_that_its_certificate_lacks() {
    let (mut rig, nas, _) = discovered();
    rig.reach(A, &[1]);
    for (realm, named) in [("bank.example", SERVER), ("home.example", A)] {
        ask_for(&mut rig, nas, realm);
        resolve(&mut rig, named);
        assert!(outcome(&rig.one_sent(nas)).1.ends_with("has no certificate that names the realm"));
    }
}

#[test]
fn a_discovered_peer_may_send_requests_only_from_its_own_realm() {
    let (mut rig, nas, server) = discovered();
    let rar = |realm: &str| {
        request(
            "RAR",
            1,
            &[&format!("Origin-Realm={realm}"), "Destination-Host=nas.visited.example"],
        )
    };
    assert_eq!(
        rig.ask(server, &rar("bank.example")).result_code(),
        Some(result::AUTHORIZATION_REJECTED)
    );
    rig.send(server, &rar(REALM));
    assert_eq!(rig.one_sent(nas).header().command, command::RE_AUTH);
}

#[test]
fn a_route_in_use_is_refreshed_within_its_ttl_and_an_idle_one_ends_with_its_link() {
    let (mut rig, nas, server) = discovered();
    rig.advance(76.0);
    resolve(&mut rig, SERVER);
    assert_eq!(rig.sent(server), []);

    let idle = rig.advance_until(|rig| !rig.router.unsent(server).is_empty());
    assert!((99.8..=100.0).contains(&idle), "{idle}");
    assert_eq!(rig.router.next_lookup(), None);
    let dpr = rig.one_sent(server);
    assert_eq!(dpr.header().command, command::DISCONNECT_PEER);

    // Wanted again while it is closing.
    ask_for(&mut rig, nas, REALM);
    resolve(&mut rig, SERVER);
    rig.answer(server, SERVER, &dpr, result::SUCCESS);
    rig.advance(0.3);
    let server = reach(&mut rig, SERVER, &[SERVER, REALM]).unwrap();
    serve(&mut rig, nas, server);
}

#[test]
fn when_the_records_change_the_old_server_finishes_its_requests_and_is_forgotten() {
    let (mut rig, nas, old) = discovered();
    rig.advance(76.0);
    ask_for(&mut rig, nas, REALM);
    resolve(&mut rig, "new.far.example");
    let new = reach(&mut rig, "new.far.example", &["new.far.example", REALM]).unwrap();
    serve(&mut rig, nas, old);
    ask_for(&mut rig, nas, REALM);
    serve(&mut rig, nas, new);
    rig.advance(3.0);
    assert!(rig.router.snapshot().peers.iter().all(|peer| peer.identity != SERVER));
}

#[test]
fn a_failure_is_explained_remembered_briefly_and_gives_way_to_other_realms() {
    let (mut rig, nas) = rig();
    (0..4).for_each(|number| ask_for(&mut rig, nas, &format!("r{number}.example")));
    assert_eq!(rig.one_sent(nas).result_code(), Some(result::TOO_BUSY));
    while let Some(query) = rig.router.next_lookup() {
        rig.router.looked_up(&query, Err("no such name".to_owned()));
    }
    ask_for(&mut rig, nas, "r0.example");
    let answers = rig.sent(nas);
    assert!(
        answers.len() == 4
            && answers
                .iter()
                .all(|answer| outcome(answer).1.ends_with("discovery failed: no such name"))
    );
    assert_eq!(rig.router.next_lookup(), None);
    ask_for(&mut rig, nas, REALM);
    assert_eq!(rig.router.next_lookup().unwrap().realm, REALM);
}

#[test]
fn a_lookup_that_never_ends_still_yields_one_answer() {
    let (mut rig, nas) = rig();
    ask_for(&mut rig, nas, REALM);
    rig.advance(9.0);
    assert!(outcome(&rig.one_sent(nas)).1.ends_with("discovery failed: it has not finished"));
}

#[test]
fn neither_a_wildcard_nor_destination_host_brings_a_discovered_peer_another_realm() {
    let (mut rig, nas, server) = discovered();
    for more in ["Class=x", "Destination-Host=aaa.far.example"] {
        let answer = rig.ask(nas, &aar(&["Destination-Realm=fixed.example", more]));
        assert_eq!(answer.result_code(), Some(result::UNABLE_TO_DELIVER));
    }
    assert_eq!(rig.sent(server), []);
}

#[test]
fn a_busy_peer_cannot_outstay_its_ttl() {
    let (mut rig, _, server) = discovered();
    let stay = rig.advance_until(|rig| {
        rig.send(
            server,
            &request(
                "RAR",
                1,
                &["Origin-Realm=far.example", "Destination-Host=nas.visited.example"],
            ),
        );
        rig.sent(server).iter().any(|sent| sent.header().command == command::DISCONNECT_PEER)
    });
    assert!(stay <= 109.1, "{stay}");
}

#[test]
fn a_full_table_gives_up_the_realm_that_was_used_longest_ago() {
    let (mut rig, nas, server) = discovered();
    for application in 100..110 {
        rig.send(nas, &request("999", application, &["Destination-Realm=far.example"]));
        resolve(&mut rig, SERVER);
        assert_eq!(rig.one_sent(nas).result_code(), Some(result::UNABLE_TO_DELIVER));
        ask_for(&mut rig, nas, REALM);
        serve(&mut rig, nas, server);
    }
}

#[test]
fn the_sender_with_most_realms_makes_room_for_a_new_one() {
    let (mut rig, nas, server) = discovered();
    let flooder = rig.let_in("flooder.visited.example");
    for number in 0..5 {
        let (realm, host) = (format!("r{number}.example"), format!("aaa.r{number}.example"));
        ask_for(&mut rig, flooder, &realm);
        resolve(&mut rig, &host);
        reach(&mut rig, &host, &[&host, &realm]);
    }
    // Nor does another's realm go when all of its own are busy.
    for number in 5..10 {
        ask_for(&mut rig, flooder, &format!("r{number}.example"));
    }
    assert_eq!(std::iter::from_fn(|| rig.router.next_lookup()).count(), 2);
    ask_for(&mut rig, nas, REALM);
    serve(&mut rig, nas, server);
    assert_eq!(rig.router.next_lookup(), None);
}

#[test]
fn one_senders_slow_lookups_leave_room_for_anothers() {
    let (mut rig, nas) = rig();
    rig.router.routes.discovered.reconfigure(1000, &[]);
    let flooder = rig.let_in("flooder.visited.example");
    for number in 0..100 {
        ask_for(&mut rig, flooder, &format!("r{number}.example"));
    }
    assert_eq!(std::iter::from_fn(|| rig.router.next_lookup()).count(), 56);
    ask_for(&mut rig, nas, REALM);
    assert_eq!(rig.router.next_lookup().unwrap().realm, REALM);
}
