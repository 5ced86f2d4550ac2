//! The commands over the API, and who may use it.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use super::*;
use crate::support::PATIENCE;
use crate::support::process::Signal;

#[test]
fn status_and_peers_show_state_traffic_and_the_last_error() {
    let lab = Lab::default();
    let (broker, [mut server, spare]) =
        with_servers(&lab, BROKER, [SERVER, SPARE], &format!("{TO_HOME}{}", consortium()));
    drop(spare);
    wait_until("the link to end", || broker.peer(SPARE)["last_error"].is_string());
    let mut nas = Wire::open(broker.address(), NAS);
    let request = aar(&nas, "s");
    pass(&mut nas, &request, &mut server);

    let text = operate(&lab, &broker, "status").stdout;
    for row in ["node relay.broker.example", "state ready", "peers 2 of 3 open", "requests 1"] {
        assert_row(&text, row);
    }
    let status = &operate(&lab, &broker, "status --json").json()[0];
    assert_eq!(status["members"][0], json!({ "name": "visited", "requests": 1, "refused": 0 }));

    let text = operate(&lab, &broker, "peers").stdout;
    assert_row(&text, &format!("{NAS} open visited {} 1 0 0 -", nas.stream.local_addr().unwrap()));
    assert!(!text.lines().find(|row| row.starts_with(SPARE)).unwrap().ends_with('-'), "{text}");
    let peers = operate(&lab, &broker, "peers --json").json();
    let names: Vec<_> = peers.iter().map(|peer| peer["identity"].clone()).collect();
    assert_eq!(names, [NAS, SERVER, SPARE]);
    assert_eq!(peers[1]["traffic"]["answers_in"], 1);

    assert_row(&operate(&lab, &broker, "reload").stdout, "reloaded: peers: 5, routes: 1,");
    assert_eq!(operate(&lab, &broker, "reload --json").json()[0]["members"], 3);
}

#[test]
fn a_disabled_peer_gets_a_dpr_and_stays_away_until_it_is_enabled() {
    let (lab, port) = (Lab::default(), Port::default());
    let broker = node(&lab, BROKER, &format!("{}{TO_HOME}", port.as_peer(SERVER)));
    let server = port.open(SERVER);
    broker.wait_for_peer(SERVER, "open");

    for mut wire in [server, Wire::open(broker.address(), NAS)] {
        let name = wire.identity.clone();
        let outcome = operate(&lab, &broker, &format!("peer disable {name}"));
        assert_row(&outcome.stdout, &format!("{name} is disabled"));
        assert_eq!(wire.serve(result::SUCCESS).header().command, command::DISCONNECT_PEER);
        wire.assert_closed();
    }
    reload(&lab, &broker);
    let mut nas = Wire::connect(broker.address(), NAS);
    assert_ne!(nas.ask(&nas.cer(&[application::NASREQ])).result_code(), Some(result::SUCCESS));
    let peers = operate(&lab, &broker, "peers").stdout;
    for name in [SERVER, NAS] {
        assert_row(&peers, &format!("{name} disabled"));
        let outcome = operate(&lab, &broker, &format!("peer enable {name} --json"));
        assert_eq!(outcome.json(), [json!({ "identity": name, "enabled": true })]);
    }

    let (mut server, mut nas) = (port.open(SERVER), Wire::open(broker.address(), NAS));
    broker.wait_for_peer(SERVER, "open");
    let request = aar(&nas, "s");
    pass(&mut nas, &request, &mut server);
    let outcome = operate(&lab, &broker, "peer disable absent.example");
    assert!(outcome.status == 1 && outcome.stderr.contains("there is no peer"), "{outcome:?}");
}

#[test]
fn route_explain_gives_the_rule_the_route_and_each_peer_and_sends_nothing() {
    let lab = Lab::default();
    let rule = "action = 'proxy'\n[[route.rule]]\nname = 'tag'\nset = { NAS-Identifier = 'x' }";
    let settings = format!("{TO_HOME}{rule}\n[[peer]]\nidentity = '{SPARE}'\n{}", consortium());
    let (broker, [mut server]) = with_servers(&lab, BROKER, [SERVER], &settings);
    let explain = |from: &str| {
        let request = "AAR Destination-Realm=home.example";
        operate(&lab, &broker, &format!("route explain {request} --from {from}"))
    };

    let text = explain(NAS).stdout;
    for row in [
        "member visited",
        "rule tag",
        "route home.example (proxy)",
        "peer server.home.example can take it",
        "peer spare.home.example is not open (closed)",
        "outcome forward to server.home.example",
    ] {
        assert_row(&text, row);
    }
    let refusal = &explain(&format!("{OTHER_NAS} --json")).json()[0];
    assert_eq!((&refusal["action"], &refusal["result_code"]), (&json!("refuse"), &json!(5003)));
    assert!(refusal["reason"].as_str().unwrap().ends_with("(rule: agreement)"));
    assert_eq!(broker.metric("caliper_refusals_total{rule=\"agreement\"}"), 0);
    server.assert_quiet();
}

#[test]
fn a_token_is_needed_once_it_is_set_and_is_never_logged() {
    const TOKEN: &str = "the-operator's-own-token";
    const WRONG: &str = "somebody-else's-token";
    let lab = Lab::default();
    lab.write("right", format!("{TOKEN}\n"));
    lab.write("wrong", WRONG);
    let file = lab.configure(BROKER, &[], "[log]\nlevel = 'debug'");
    edit(&lab, BROKER, "[admin]", "[admin]\ntoken = { file = 'right' }");
    let mut broker = lab.run(&file);

    for command in ["status", "peers", "reload", "peer enable a.example", "route explain AAR"] {
        for token in ["", "--token-file wrong"] {
            let outcome = operate(&lab, &broker, &format!("{command} {token}"));
            assert!(
                outcome.status == 1 && outcome.stderr.contains("needs the token"),
                "{outcome:?}"
            );
        }
    }
    assert_eq!((broker.get("/api/status").0, broker.get("/healthz").0), (401, 200));
    assert_eq!(operate(&lab, &broker, "reload --token-file right").status, 0);
    lab.write("client.toml", format!("[admin]\nlisten = '{}'\ntoken = \"{TOKEN}\"", broker.admin));
    lab.caliper("status -c client.toml");

    // A parser's error tends to quote the line at fault.
    edit(&lab, BROKER, "{ file = 'right' }", &format!("\"{TOKEN}"));
    let outcome = operate(&lab, &broker, "reload --token-file right");
    assert!(outcome.status == 1 && !outcome.stderr.contains(TOKEN), "{outcome:?}");
    broker.process.signal(Signal::TERM);
    broker.process.wait();
    let log = broker.process.output();
    assert!(
        log.contains("stays in force") && !log.contains(TOKEN) && !log.contains(WRONG),
        "{log}"
    );
}

fn post_reload(node: &Node, headers: &str) -> u16 {
    let mut stream = TcpStream::connect(&node.admin).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = format!("POST /api/reload HTTP/1.1\r\n{headers}\r\nContent-Length: 0\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response[9..12].parse().unwrap()
}

#[test]
fn a_page_of_another_origin_cannot_drive_the_api() {
    let lab = Lab::default();
    let broker = node(&lab, BROKER, "");
    let (admin, host) = (&broker.admin, format!("Host: {}", broker.admin));
    edit(&lab, BROKER, "[timers]", &format!("[[peer]]\nidentity = '{SERVER}'\n[timers]"));

    for headers in [
        format!("{host}\r\nOrigin: https://page.example"),
        format!("{host}\r\nOrigin: http://127.0.0.1:1"),
        format!("{host}\r\nOrigin: null"),
        format!("{host}\r\nSec-Fetch-Site: cross-site"),
        format!("{host}\r\nSec-Fetch-Site: same-site"),
        "Host: page.example\r\nOrigin: http://page.example".to_owned(),
    ] {
        assert_eq!(post_reload(&broker, &headers), 403, "{headers}");
    }
    assert!(broker.peer(SERVER).is_null());
    let own = format!("{host}\r\nOrigin: http://{admin}\r\nSec-Fetch-Site: same-origin");
    assert_eq!(post_reload(&broker, &own), 200);
    assert!(!broker.peer(SERVER).is_null());
}
