//! RADIUS over TLS between two nodes: NAS, gateway and pool on one side, a home server on the other.

use super::*;

const HOME: &str = "[home]\n[radius]\ntls = '127.0.0.1:0'\n[[radius.client]]\nname = 'roaming'\n";

fn home(lab: &Lab, client: &str) -> Node {
    let home =
        lab.node(SERVER, &[], &format!("{}{HOME}identity = '{client}'", lab.certify("ca", SERVER)));
    lab.caliper(&format!("subscriber add alice --password wonderland -c {SERVER}.toml"));
    home
}

/// It expects a certificate for `server`.
fn gateway(lab: &Lab, home: &Node, server: &str, client: &str) -> Node {
    let pool = format!(
        "[[route]]\nrealm = 'home.example'\npeers = ['radius.home.example']\n\
         [[radius.pool]]\nidentity = 'radius.home.example'\nrealm = 'home.example'\ntimeout = '1m'\n\
         [[radius.pool.server]]\ntls = '{}'\nidentity = '{server}'",
        home.radius("tls")
    );
    let gateway = lab.node(
        GATEWAY,
        &[],
        &format!(
            "{}[timers]\n{SLOW_TIMERS}{}{pool}",
            lab.certify("ca", GATEWAY),
            radius_section("", client)
        ),
    );
    gateway.wait_for_peer("radius.home.example", "open");
    gateway
}

/// With no reply, the NAS turns to another gateway.
fn assert_unserved(nas: &Station, gateway: &Node) {
    nas.send(gateway.radius("auth"), &Packet::login(ALICE, "wonderland"));
    gateway.process.wait_for_line("radius.home.example answered 3002");
    nas.assert_quiet(gateway.radius("auth"));
}

#[test]
fn login_accounting_and_disconnect_share_one_connection() {
    let (lab, nas, port) = (Lab::default(), Station::default(), Station::default());
    let home = home(&lab, GATEWAY);
    let gateway = gateway(&lab, &home, SERVER, &format!("coa_port = {}", port.address().port()));
    let accept = nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wonderland"));
    assert_eq!((accept.code, accept.all(kind::CLASS).len()), (code::ACCEPT, 2));
    assert_eq!(nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wrong")).code, code::REJECT);
    nas.ask(
        gateway.radius("acct"),
        &Packet::record(status::START, ALICE, "1").echoing(kind::CLASS, &accept),
    );
    let [session, record] = ["sessions", "accounting export"]
        .map(|command| lab.caliper(&format!("{command} --json -c {SERVER}.toml")).json().remove(0));
    assert_eq!(
        (&session["session_id"], &session["radius_client"]),
        (&record["session_id"], &"roaming.radius.home.example".into())
    );

    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(
                port.serve(|request| request.reply(code::DISCONNECT_ACK))
                    .text(kind::ACCT_SESSION_ID),
                Some("1")
            )
        });
        lab.caliper(&format!("disconnect alice --admin {}", home.admin));
    });
}

#[test]
fn each_end_must_have_the_certificate_that_the_other_expects() {
    for (client, server, at_home, text) in [
        (
            "other.visited.example",
            SERVER,
            true,
            "no [[radius.client]] at this address has an identity that its certificate names (aaa.visited.example)",
        ),
        (
            GATEWAY,
            "other.home.example",
            false,
            "the certificate is for server.home.example, not other.home.example",
        ),
    ] {
        let (lab, nas) = (Lab::default(), Station::default());
        let home = home(&lab, client);
        let gateway = gateway(&lab, &home, server, "");
        assert_unserved(&nas, &gateway);
        if at_home { &home } else { &gateway }.process.wait_for_line(text);
    }
}

#[test]
fn a_client_that_a_reload_removes_loses_its_connection() {
    let (lab, nas) = (Lab::default(), Station::default());
    let home = home(&lab, GATEWAY);
    let gateway = gateway(&lab, &home, SERVER, "");
    let file = format!("{SERVER}.toml");
    let text = std::fs::read_to_string(lab.dir().join(&file)).unwrap();
    for client in [GATEWAY, "other.visited.example", GATEWAY] {
        lab.write(&file, text.replace(GATEWAY, client));
        lab.caliper(&format!("reload --admin {}", home.admin));
        match client {
            GATEWAY => assert_eq!(
                nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wonderland")).code,
                code::ACCEPT
            ),
            _ => assert_unserved(&nas, &gateway),
        }
    }
}
