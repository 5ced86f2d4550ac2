//! Who is served, and what a packet must prove.

use super::*;

impl Rig {
    /// Shows that the bytes are dropped, counted for this reason and logged with this text.
    #[track_caller]
    fn assert_dropped(
        &mut self,
        from: &Station,
        key: &str,
        bytes: &[u8],
        reason: &str,
        text: &str,
    ) {
        let series = format!("caliper_radius_dropped_total{{reason=\"{reason}\"}}");
        let before = self.gateway.metric(&series);
        from.0.send_to(bytes, self.gateway.radius(key)).unwrap();
        self.gateway.process.wait_for_line(text);
        self.assert_quiet();
        from.0.set_nonblocking(true).unwrap();
        assert!(from.0.recv(&mut [0; 1]).is_err());
        assert_eq!(self.gateway.metric(&series), before + 1);
    }
}

fn unsigned() -> Packet {
    Packet::login(ALICE, "x").without(kind::MESSAGE_AUTHENTICATOR)
}

#[test]
fn message_authenticator_is_required_unless_the_client_is_marked_legacy() {
    let (mut rig, nas, reason) = (Rig::new(""), Station::default(), "no-message-authenticator");
    rig.assert_dropped(
        &nas,
        "auth",
        &unsigned().encode(SECRET),
        reason,
        "unless [[radius.client]] ggsn has legacy = true",
    );

    assert_eq!(rig.reload(&radius_section("", "legacy = true")).status, 0);
    for (result, code) in [
        (result::SUCCESS, code::ACCEPT),
        (result::MULTI_ROUND_AUTH, code::CHALLENGE),
        (4001, code::REJECT),
    ] {
        let (_, reply) =
            rig.exchange(&unsigned(), result, |answer| _ = answer.put(avp::REPLY_MESSAGE, "hello"));
        assert_eq!((reply.code, reply.attributes[0].0), (code, kind::MESSAGE_AUTHENTICATOR));
    }
    for (packet, text) in [
        (unsigned().with(kind::PROXY_STATE, "p"), "which Proxy-State needs"),
        (unsigned().with(kind::EAP_MESSAGE, [2, 0, 0, 4]), "which EAP needs"),
        (
            Packet::request(code::STATUS_SERVER).without(kind::MESSAGE_AUTHENTICATOR),
            "which it must always have",
        ),
    ] {
        rig.assert_dropped(&nas, "auth", &packet.encode(SECRET), reason, text);
    }
    rig.assert_dropped(
        &nas,
        "auth",
        &Packet::login(ALICE, "x").encode("wrong"),
        "bad-authenticator",
        "Message-Authenticator is wrong",
    );
}

#[test]
fn what_is_not_a_sound_request_of_a_client_is_dropped_counted_and_logged() {
    let (mut rig, nas) = (Rig::new(""), Station::default());
    let (login, record) =
        (Packet::login(ALICE, "x").encode(SECRET), Packet::record(status::START, ALICE, "1"));
    rig.assert_dropped(
        &Station::on("127.0.0.2:0"),
        "auth",
        &login,
        "unknown-client",
        "no [[radius.client]] has its address",
    );
    for (key, bytes, reason, text) in [
        (
            "acct",
            record.encode("wrong"),
            "bad-authenticator",
            "its authenticator is wrong; is the secret the same",
        ),
        ("acct", login.clone(), "unexpected", "this port takes no Access-Request"),
        ("auth", record.encode(SECRET), "unexpected", "this port takes no Accounting-Request"),
        (
            "auth",
            Packet::request(code::DISCONNECT).encode(SECRET),
            "unexpected",
            "this port takes no Disconnect-Request",
        ),
        ("auth", Vec::new(), "malformed", "its 0 bytes are too few"),
        ("auth", login[..30].to_vec(), "malformed", "it has 30 of the"),
        (
            "acct",
            record.clone().without(kind::ACCT_STATUS_TYPE).encode(SECRET),
            "malformed",
            "it has no Acct-Status-Type",
        ),
    ] {
        rig.assert_dropped(&nas, key, &bytes, reason, text);
    }
}

#[test]
fn a_flood_of_strangers_packets_is_logged_at_a_limited_rate_and_hides_no_clients_trouble() {
    let (mut rig, stranger) = (Rig::new(""), Station::on("127.0.0.2:0"));
    let started = std::time::Instant::now();
    for _ in 0..20 {
        (0..50).for_each(|_| {
            drop(stranger.send(rig.gateway.radius("auth"), &Packet::login(ALICE, "x")))
        });
        rig.assert_quiet();
    }
    rig.assert_dropped(
        &Station::default(),
        "auth",
        &unsigned().encode(SECRET),
        "no-message-authenticator",
        "legacy = true",
    );
    assert_eq!(
        rig.gateway.metric(r#"caliper_radius_dropped_total{reason="unknown-client"}"#),
        1000
    );
    let lines = rig.gateway.process.output().matches("has its address").count() as u64;
    assert!((20..=22 + started.elapsed().as_secs()).contains(&lines), "{lines}");
}

#[test]
fn the_longest_prefix_chooses_the_client_and_a_reload_changes_clients_but_not_ports() {
    let others = "[[radius.client]]\nname = 'Wi-Fi 1'\naddress = '127.0.0.0/8'\nsecret = 'short'";
    let mut rig = Rig::new("");
    let reloaded = rig.reload(&radius_section("", others));
    assert!(
        reloaded.status == 0
            && reloaded
                .stderr
                .contains("the secret of [[radius.client]] Wi-Fi 1 has fewer than 16"),
        "{reloaded:?}"
    );
    rig.succeed(&Packet::login(ALICE, "x"));
    Station::on("127.0.0.2:0")
        .0
        .send_to(&Packet::login(ALICE, "x").encode("short"), rig.gateway.radius("auth"))
        .unwrap();
    assert_eq!(rig.server.receive().get(avp::ROUTE_RECORD), Some("wi-fi-1.radius.visited.example"));
    let refused = rig.reload(&radius_section("coa = '127.0.0.1:0'", ""));
    assert!(
        refused.stderr.contains("only a restart can change the addresses of [radius]"),
        "{refused:?}"
    );
}

#[test]
fn a_clients_requests_are_held_to_the_agreements_of_its_realm() {
    let members = "origin_realm = 'guest.example'\n\
        [[member]]\nname = 'guest'\nrealms = ['guest.example']\nroams_with = ['home']\n\
        [[member]]\nname = 'home'\nrealms = ['home.example']\npeers = ['*.home.example']\nroams_with = ['guest']\n\
        [[member]]\nname = 'other'\nrealms = ['other.example']";
    let mut rig = Rig::new(members);
    assert_eq!(
        rig.succeed(&Packet::login(ALICE, "x")).0.get(avp::ORIGIN_REALM),
        Some("guest.example")
    );
    assert_eq!(
        rig.nas.ask(rig.gateway.radius("auth"), &Packet::login("bob@other.example", "x")).code,
        code::REJECT
    );
    rig.gateway.process.wait_for_line("(rule: agreement)");
}

#[test]
fn a_wrong_radius_section_is_refused_with_its_line() {
    let lab = Lab::default();
    let client = "[[radius.client]]\nname = 'a'\naddress = '10.0.0.0/8'\nsecret = 'hunter2'\n";
    let pool = "[[radius.pool]]\nidentity = 'radius.isp.example'\nrealm = 'isp.example'\n";
    for (text, error) in [
        (
            "[radius]\nauth = '127.0.0.1'".to_owned(),
            "8: \"127.0.0.1\" is not an address and a port",
        ),
        ("[radius]\ntls = '127.0.0.1:2083'".to_owned(), "8: radius.tls needs a [tls] section"),
        (
            client.replace("secret", "secrte"),
            "10: unknown key `secrte`; the nearest valid key is `secret`",
        ),
        (
            client.replace("address", "# address"),
            "8: [[radius.client]] a needs address and secret for UDP",
        ),
        (
            client.to_owned() + &client.replace("'a'", "'b'"),
            "13: 10.0.0.0/8 cannot belong to both a and b",
        ),
        (
            client.replace("'hunter2'", "''"),
            "the secret of [[radius.client]] a: the secret must have at least 1",
        ),
        (pool.to_owned(), "the pool radius.isp.example has no [[radius.pool.server]]"),
        (
            format!("{pool}[[radius.pool.server]]\nauth = '10.0.0.1:1812'"),
            "10: a [[radius.pool.server]] needs auth or acct and a secret",
        ),
        (
            format!("[[peer]]\nidentity = 'radius.isp.example'\n{pool}"),
            "10: radius.isp.example is the name of this node, a [[peer]]",
        ),
    ] {
        let outcome = lab.try_caliper(&format!("check -c {}", lab.configure(GATEWAY, &[], &text)));
        assert!(
            outcome.status == 1
                && outcome.stderr.contains(error)
                && !outcome.stderr.contains("hunter2"),
            "{outcome:?}"
        );
    }
}
