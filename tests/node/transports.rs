//! TCP and TLS, and who is believed on each.

use std::net::IpAddr;

use caliper::diameter::{application, avp};

use super::*;

fn send_dwr(lab: &Lab, node: &Node, identity: &str, cert: &str) -> support::node::Outcome {
    let tls = format!("--cert {cert}.pem --key {cert}.key --ca certs/ca.pem");
    lab.try_caliper(&format!(
        "send DWR --connect {} --peer {RELAY} --identity {identity} {tls}",
        node.urls[0]
    ))
}

#[test]
fn under_tls_the_certificate_must_come_from_our_ca_and_name_the_origin_host() {
    let lab = Lab::default();
    let tls = lab.certify("certs", RELAY);
    lab.certify("certs", NAS);
    lab.certify("foreign", NAS);
    let relay = lab.node(
        RELAY,
        &["tls://127.0.0.1:0"],
        &format!("{tls}[[peer]]\nidentity = '*.visited.example'"),
    );

    assert_eq!(send_dwr(&lab, &relay, NAS, "certs/nas.visited.example").status, 0);
    let impostor = send_dwr(&lab, &relay, "other.visited.example", "certs/nas.visited.example");
    assert!(
        impostor
            .stderr
            .contains("3010 UNKNOWN_PEER: the certificate is for nas.visited.example, not other"),
        "{impostor:?}"
    );
    assert_eq!(send_dwr(&lab, &relay, NAS, "foreign/nas.visited.example").status, 1);
    relay.process.wait_for_line("the peer's certificate comes from an unknown CA");

    let clear = lab.try_caliper(&format!("send DWR --connect tcp://{}", relay.address()));
    assert_eq!(clear.status, 1);
    relay.process.wait_for_line("does not seem to speak TLS");
}

#[test]
fn a_server_that_we_dial_must_hold_a_certificate_for_the_name_that_we_expect() {
    let lab = Lab::default();
    let (ours, theirs) = (lab.certify("certs", RELAY), lab.certify("certs", "other.home.example"));
    let other = lab.node(
        "other.home.example",
        &["tls://127.0.0.1:0"],
        &format!("{theirs}[[peer]]\nidentity = '*'"),
    );
    let relay = lab.node(
        RELAY,
        &[],
        &format!("{ours}[[peer]]\nidentity = '{SERVER}'\nconnect = '{}'", other.urls[0]),
    );
    relay
        .process
        .wait_for_line("the certificate is for other.home.example, not server.home.example");
    assert_eq!(relay.get("/readyz"), (503, "none of the peers that we dial is open\n".to_owned()));
}

#[test]
fn clear_text_from_a_peer_without_plain_from_is_refused_and_the_log_names_the_setting() {
    let lab = Lab::default();
    let relay = lab.node(RELAY, ANY_PORT, "[[peer]]\nidentity = '*.visited.example'");
    let mut nas = Wire::connect(relay.address(), NAS);
    assert_eq!(nas.ask(&nas.cer(&[application::NASREQ])).result_code(), Some(3010));
    nas.assert_closed();
    relay.process.wait_for_line("plain_from of [[peer]] *.visited.example does not list 127.0.0.1");
}

#[test]
fn host_ip_address_is_the_address_that_the_connection_leaves_from_unless_set() {
    let lab = Lab::default();
    for (setting, expected) in
        [("", [127, 0, 0, 1]), ("host_ip_addresses = ['192.0.2.1']", [192, 0, 2, 1])]
    {
        // The node listens on one address, and its connection leaves from another.
        let port = Port::default();
        let _relay = lab.node(
            RELAY,
            &["tcp://127.0.0.7:0"],
            &format!("{setting}\n{}", port.as_peer(SERVER)),
        );
        let cer = port.accept(SERVER).receive();
        assert_eq!(
            cer.avps().get_all(avp::HOST_IP_ADDRESS).collect::<Vec<_>>(),
            [IpAddr::from(expected)]
        );
    }
}

#[test]
fn a_peer_is_dialled_by_host_name_and_again_after_a_reset() {
    let lab = Lab::default();
    let port = Port::default();
    let peer = format!(
        "[[peer]]\nidentity = '{SERVER}'\nconnect = 'tcp://localhost:{}'\nreconnect = '100ms'",
        port.number()
    );
    let relay = lab.node(RELAY, &[], &peer);
    let mut server = port.open(SERVER);
    server.assert_quiet();
    socket2::SockRef::from(&server.stream).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(server);

    let mut server = port.open(SERVER);
    (0..3).for_each(|_| drop(server.serve(2001)));
    assert!(relay.wait_for_peer(SERVER, "open")["last_error"].as_str().unwrap().contains("reset"));
}

#[test]
fn two_nodes_that_dial_each_other_end_with_one_connection() {
    let lab = Lab::default();
    let port = Port::default();
    let server = lab.node(SERVER, ANY_PORT, &port.as_peer(RELAY));
    let mut theirs = port.accept(RELAY);
    theirs.receive();
    // "server" sorts after "relay", so the node wins and closes the connection that it made.
    let mut ours = Wire::open(server.address(), RELAY);
    theirs.assert_closed();
    ours.assert_quiet();
}

#[test]
fn check_and_run_say_how_to_load_sctp_exactly_when_the_kernel_lacks_it() {
    let lab = Lab::default();
    let has_sctp =
        socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, Some(132.into()))
            .is_ok();
    let node = format!("[node]\nidentity = '{RELAY}'\nrealm = 'broker.example'\n");
    lab.write("listens.toml", format!("{node}listen = ['sctp://127.0.0.1:0']"));
    lab.write(
        "dials.toml",
        format!("{node}[[peer]]\nidentity = '{SERVER}'\nconnect = 'sctp://127.0.0.1:1'"),
    );
    for command in if has_sctp { &["check"][..] } else { &["check", "run"] } {
        for file in ["listens.toml", "dials.toml"] {
            let outcome = lab.try_caliper(&format!("{command} -c {file}"));
            let explained =
                outcome.stderr.contains("this kernel has no SCTP; load it with `modprobe sctp`");
            assert_eq!(
                (outcome.status, explained),
                (i32::from(!has_sctp), !has_sctp),
                "{outcome:?}"
            );
        }
    }
}
