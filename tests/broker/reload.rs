//! Changing a running node.

use caliper::diameter::values::disconnect_cause::{DO_NOT_WANT_TO_TALK_TO_YOU, REBOOTING};

use super::*;
use crate::support::process::Signal;

const TO_SERVER: &str = "[[route]]\nrealm = 'home.example'\npeers = ['server.home.example']\n";

#[test]
fn a_bad_file_is_refused_whole_and_a_good_one_applies_on_the_same_links() {
    let lab = Lab::default();
    let (broker, [mut server, mut spare]) = with_servers(&lab, BROKER, [SERVER, SPARE], TO_SERVER);
    let mut nas = Wire::open(broker.address(), NAS);
    edit(&lab, BROKER, "['server.home.example']", "['spare.home.example']");

    for (good, bad, reason) in [
        ("[timers]", "[timers]\nwatchdgo = '9s'", "watchdgo"),
        (
            "[timers]",
            "[[route]]\nrealm = 'x.example'\npeers = ['x.example']\n[timers]",
            "no [[peer]]",
        ),
        ("[admin]", "[admin]\ntoken = { file = 'absent' }", "admin.token"),
        ("tcp://127.0.0.1:0", "tcp://127.0.0.2:0", "only a restart can change node.listen"),
    ] {
        edit(&lab, BROKER, good, bad);
        broker.process.signal(Signal::HUP);
        assert!(broker.process.wait_for_line(reason).contains("old configuration stays in force"));
        let outcome = operate(&lab, &broker, "reload");
        assert!(outcome.status == 1 && outcome.stderr.contains(reason), "{outcome:?}");
        let request = aar(&nas, "old");
        pass(&mut nas, &request, &mut server);
        edit(&lab, BROKER, bad, good);
    }

    reload(&lab, &broker);
    let request = aar(&nas, "new");
    pass(&mut nas, &request, &mut spare);
    server.assert_quiet();
}

#[test]
fn a_reload_adds_a_peer_with_its_route_and_ends_an_agreement() {
    let lab = Lab::default();
    let broker = node(&lab, BROKER, &format!("#more\n{}", consortium()));
    let [mut nas, mut other] = [NAS, OTHER_NAS].map(|name| Wire::open(broker.address(), name));
    assert_refused(&nas.ask(&aar(&nas, "early")), result::UNABLE_TO_DELIVER, "no route");

    let port = Port::default();
    edit(&lab, BROKER, "#more\n", &format!("{}{TO_HOME}", port.as_peer(SERVER)));
    edit(&lab, BROKER, "roams_with = ['visited']", "roams_with = ['other']");
    reload(&lab, &broker);
    let mut server = port.open(SERVER);
    broker.wait_for_peer(SERVER, "open");
    let request = aar(&other, "welcome");
    pass(&mut other, &request, &mut server);
    assert_refused(&nas.ask(&aar(&nas, "late")), result::AUTHORIZATION_REJECTED, "agreement");
}

#[test]
fn a_peer_given_by_address_and_realm_opens_and_is_drained_when_a_reload_removes_it() {
    const UNNAMED: &str = "hss-17.home.example";
    let (lab, port) = (Lab::default(), Port::default());
    let entry = port.as_peer("home.example").replace("identity", "realm");
    let route = "[[route]]\nrealm = 'home.example'\n\
                 peers = [{ identity = 'spare.home.example', priority = 2 }, '*.home.example']\n";
    let (broker, [mut spare]) = with_servers(&lab, BROKER, [SPARE], &format!("{entry}{route}"));
    let mut server = port.open(UNNAMED);
    broker.wait_for_peer(UNNAMED, "open");
    let mut nas = Wire::open(broker.address(), NAS);
    nas.send(&aar(&nas, "pending"));
    let pending = server.receive();

    edit(&lab, BROKER, &entry, "");
    reload(&lab, &broker);
    broker.wait_for_peer(UNNAMED, "draining");
    let request = aar(&nas, "later");
    pass(&mut nas, &request, &mut spare);
    server.assert_quiet();

    server.send(&server.answer(&pending, result::SUCCESS).build().unwrap());
    assert_eq!(nas.receive().get(avp::ORIGIN_HOST), Some(UNNAMED));
    let dpr = server.serve(result::SUCCESS);
    assert_eq!(dpr.header().command, command::DISCONNECT_PEER);
    assert_eq!(dpr.get(avp::DISCONNECT_CAUSE), Some(DO_NOT_WANT_TO_TALK_TO_YOU));
    server.assert_closed();
    wait_until("it to be forgotten", || operate(&lab, &broker, "peers --json").json().len() == 2);
    [nas, spare].iter_mut().for_each(Wire::assert_quiet);
}

#[test]
fn a_peer_that_is_put_back_while_it_drains_is_not_told_to_stay_away() {
    let lab = Lab::default();
    let (broker, [mut server]) = with_servers(&lab, BROKER, [SERVER], TO_HOME);
    let mut nas = Wire::open(broker.address(), NAS);
    nas.send(&aar(&nas, "pending"));
    let pending = server.receive();
    for (from, to) in [("*.visited", "*.mistyped"), ("*.mistyped", "*.visited")] {
        edit(&lab, BROKER, from, to);
        reload(&lab, &broker);
    }

    server.send(&server.answer(&pending, result::SUCCESS).build().unwrap());
    assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
    assert_eq!(nas.receive().get(avp::DISCONNECT_CAUSE), Some(REBOOTING));
}
