//! The GGSN, with a scripted SGSN.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::*;
use support::process::Signal;
use support::radius::{Packet, SECRET, Station};

type Element<'a> = (u8, &'a [u8]);

const V6: Element<'_> = (128, &[0xf1, 0x57]);

struct Rig {
    sgsn: Sgsn,
    ggsn: Node,
    address: Ipv4Addr,
    home: Node,
    lab: Lab,
}

fn start_ggsn(lab: &Lab, address: Ipv4Addr, keys: &str, [auth, acct]: [String; 2]) -> Node {
    let apn = format!(
        "[[ggsn.apn]]\nname = 'internet'\ndns = '192.0.2.53'\nradius = {{ auth = {auth}, acct = {acct}, secret = '{SECRET}' }}"
    );
    lab.node("ggsn.visited.example", &[], &format!("[ggsn]\nlisten = '{address}'\n{keys}\n{apn}"))
}

impl Rig {
    fn new(home: &str, keys: &str) -> Self {
        let (lab, address) = (Lab::default(), own_loopback());
        let reserved = UdpSocket::bind("127.0.0.1:0").unwrap();
        let disconnect = reserved.local_addr().unwrap();
        let home = home_with(&lab, home, disconnect.port());
        drop(reserved);
        let ggsn = start_ggsn(
            &lab,
            address,
            &format!("disconnect = '{disconnect}'\n{keys}"),
            ["auth", "acct"].map(|key| format!("'{}'", home.radius(key))),
        );
        Self { sgsn: Sgsn::new(address), ggsn, address, home, lab }
    }

    /// Waits for so many of sessions.
    fn records(&self, count: usize) -> Vec<Value> {
        support::wait_for("the records", || {
            let mut all =
                self.lab.caliper(&format!("accounting export --json -c {HOME}.toml")).json();
            all.retain(|record| record["nas_event"].is_null());
            Some(all).filter(|all| all.len() >= count)
        })
    }

    fn wait_for_no_lease(&self) {
        wait_until("the leases to end", || leases(&self.lab).is_empty());
    }
}

fn value_of<'a>(record: &'a Value, name: &str) -> &'a Value {
    record["avps"]
        .as_array()
        .unwrap()
        .iter()
        .find(|avp| avp["name"] == name)
        .map_or(&Value::Null, |avp| &avp["value"])
}

#[test]
fn both_published_vectors_log_in() {
    let rig = Rig::new(POOL, "");
    for (subscriber, vector, address) in
        [(1, YACHA, [129, 254, 251, 34]), (2, BARI, [129, 254, 251, 33])]
    {
        let response = rig.sgsn.create(subscriber, &bytes(vector), &[]);
        assert_eq!(response.address(), Ipv4Addr::from(address).to_string());
        assert!(
            response.has_option(b"\x03\x01\x00\x15AUTHENTICATION OK")
                && response.has_option([&bytes("80210a 0300000a 0306")[..], &address].concat())
        );
    }
    let wrong = rig.sgsn.create(3, &bytes(&BARI.replace("c4f6", "c4f7")), &[]);
    assert!(
        wrong.cause() == 209
            && wrong.has_option([4, 1])
            && wrong.has_option(bytes("80210a 0400000a 030600000000"))
    );
    let bare = rig.sgsn.create(
        3,
        &bytes("80 c223 19 0201001910 c4f675b7744634d182ed1c5d106a5ebd 62617269"),
        &[],
    );
    assert!(bare.cause() == 209 && bare.has_option("without its challenge"));
    let wished = rig.sgsn.create(2, &bytes(&BARI.replace("030600000000", "030681fefb21")), &[]);
    assert!(wished.has_option(bytes("80210a 0200000a 030681fefb21")));
}

#[test]
fn a_context_is_created_updated_and_deleted_and_each_only_once() {
    let rig = Rig::new(POOL, "");
    let request = rig.sgsn.create_request(9, &pap("alice", "pw"), &[]);
    let context = rig.sgsn.ask(&request);
    assert!(
        context.address() == "10.64.0.1"
            && context.has_option(bytes("03030010 03060a400001 8106c0000235"))
    );
    assert_eq!(rig.sgsn.ask(&request), context);
    assert_eq!(
        rig.lab.caliper(&format!("contexts --json --admin {}", rig.ggsn.admin)).json()[0]["imsi"],
        "001010123456789"
    );
    rig.records(1);
    wait_until("the Start's acknowledgement", || rig.ggsn.metric("caliper_ggsn_unreported") == 0);

    let series = ["caliper_ggsn_contexts", r#"caliper_ggsn_activations_total{cause="128"}"#];
    assert_eq!(series.map(|series| rig.ggsn.metric(series)), [1, 1]);

    let next = Sgsn::new(rig.address);
    assert_eq!(
        next.ask(&Gtp::new(18, context.teid(), &next.elements(&[(151, &[1])]))).cause(),
        128
    );
    rig.records(2);
    assert_eq!(
        [rig.sgsn.delete(&context), next.delete(&context), next.delete(&context)],
        [192, 128, 192]
    );
    let records = rig.records(3);
    assert_eq!(
        records.iter().map(|record| record["record_type"].as_str().unwrap()).collect::<Vec<_>>(),
        ["START_RECORD", "INTERIM_RECORD", "STOP_RECORD"]
    );
    let expected = [
        ("3GPP-IMSI", "001010123456789"),
        ("Calling-Station-Id", "46709"),
        ("Called-Station-Id", "internet"),
        ("3GPP-NSAPI", "5"),
        ("Framed-IP-Address", "10.64.0.1"),
    ];
    expected.iter().for_each(|(name, value)| assert_eq!(value_of(&records[2], name), value));
    assert_ne!(
        value_of(&records[0], "3GPP-SGSN-Address"),
        value_of(&records[1], "3GPP-SGSN-Address")
    );
    assert_eq!(leases(&rig.lab), [""; 0]);
}

#[test]
fn what_is_wrong_gets_its_cause() {
    let (rig, good) = (Rig::new(POOL, ""), pap("alice", "pw"));
    let cases: [(&[u8], Element<'_>, u8); 10] = [
        (&pap("alice", "wrong"), (20, &[5]), 209),
        (&[], (20, &[5]), 209),
        (&pap("dave", "pw"), (20, &[5]), 211),
        (&good, V6, 211),
        (&good, (131, b"\x03mms"), 219),
        (&good, (128, &[0xf0, 1]), 220),
        (&good, (128, &[0xf1, 0x21, 10, 9, 9, 9]), 220),
        (&good, (135, &[]), 202),
        (&good, (133, &[192, 0, 2, 1]), 201),
        (&good, (99, &[1]), 193),
    ];
    for (pco, change, cause) in cases {
        assert_eq!(rig.sgsn.create(1, pco, &[change]).cause(), cause, "{change:?}");
    }
    rig.wait_for_no_lease();
    assert_eq!(rig.sgsn.create(1, &good, &[(128, &[0xf1, 0x8d])]).cause(), 129);
    let mut of_version_2 = Gtp::new(2, 0, &[]);
    (of_version_2.0[0], of_version_2.0[8], of_version_2.0[9]) = (0x40, 0, 0);
    assert_eq!(rig.sgsn.ask(&of_version_2).0[1], 3);
}

#[test]
fn the_lease_is_renewed_until_that_fails() {
    let rig = Rig::new(&format!("{POOL}lease = '6s'"), "");
    rig.sgsn.create(1, &pap("alice", "pw"), &[]).address();
    let ends =
        || rig.lab.caliper(&format!("leases --json -c {HOME}.toml")).json()[0]["expires"].clone();
    let first = ends();
    wait_until("a renewal", || ends() != first);
    rig.lab.caliper(&format!("subscriber remove alice -c {HOME}.toml"));
    let unanswered = rig.sgsn.next_delete();
    assert_eq!(rig.sgsn.next_delete(), unanswered);
    assert_eq!(rig.records(2)[1]["record_type"], "STOP_RECORD");
}

#[test]
fn a_disconnect_a_restart_of_the_sgsn_and_our_own_end_each_delete_contexts() {
    let mut rig = Rig::new(POOL, "");
    rig.sgsn.create(1, &pap("alice", "pw"), &[]).address();
    rig.records(1);
    rig.lab.caliper(&format!("disconnect alice --admin {}", rig.home.admin));
    rig.sgsn.accept_delete();
    rig.wait_for_no_lease();

    let lost = rig.sgsn.create(2, &pap("bob", "pw"), &[]);
    rig.sgsn.create(1, &pap("alice", "pw"), &[(14, &[2])]).address();
    assert_eq!(rig.sgsn.delete(&lost), 192);
    wait_until("bob's lease to end", || leases(&rig.lab) == ["alice 10.64.0.1"]);

    let recovery = |rig: &Rig| rig.sgsn.ask(&Gtp::new(1, 0, &[])).get(14).unwrap()[0];
    let before = recovery(&rig);
    rig.ggsn.process.signal(Signal::TERM);
    rig.sgsn.accept_delete();
    assert!(
        rig.ggsn.process.wait().success()
            && leases(&rig.lab).is_empty()
            && rig.records(6).len() == 6
    );
    rig.ggsn = rig.lab.run("ggsn.visited.example.toml");
    assert_eq!(recovery(&rig), before + 1);
}

#[test]
fn after_a_crash_accounting_on_frees_what_it_had() {
    let mut rig = Rig::new(POOL, "");
    rig.sgsn.create(1, &pap("alice", "pw"), &[]).address();
    let created = std::time::Instant::now();
    wait_until("its rounding to have passed", || created.elapsed().as_secs() >= 2);
    rig.ggsn.process.signal(Signal::KILL);
    rig.ggsn.process.wait();
    rig.ggsn = rig.lab.run("ggsn.visited.example.toml");
    rig.wait_for_no_lease();
}

#[test]
fn a_dead_server_is_passed_over_and_a_record_is_sent_until_it_is_acknowledged() {
    let (lab, address, [dead, auth, acct]) =
        (Lab::default(), own_loopback(), [(); 3].map(|()| Station::default()));
    let servers =
        [format!("['{}', '{}']", dead.address(), auth.address()), format!("'{}'", acct.address())];
    let (_ggsn, sgsn) = (
        start_ggsn(&lab, address, &format!("disconnect = '{address}:3799'"), servers),
        Sgsn::new(address),
    );
    acct.serve(|on| on.reply(5));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            auth.serve(|request| {
                request.reply(2).with(8, [10, 0, 0, 7]).with(25, "theirs").with(1, "real")
            })
        });
        assert_eq!(sgsn.create(1, &pap("anyone", "pw"), &[]).address(), "10.0.0.7");
    });
    let start = || {
        std::iter::repeat_with(|| acct.receive().0)
            .find(|record| record.integer(40) == Some(1))
            .unwrap()
    };
    let (lost, again) = (start(), start());
    assert!(lost.integer(41) < again.integer(41) && lost.integer(55) == again.integer(55));
    assert_eq!((again.text(25), again.text(1)), (Some("theirs"), Some("real")));

    let disconnect = |request: Packet| auth.ask((address, 3799).into(), &request).code;
    assert_eq!(
        [
            Packet::request(40),
            Packet::request(40).with(1, "other"),
            Packet::request(40).with(8, [10, 0, 0, 7]).with(32, "another NAS"),
            Packet::request(40).with(8, [10, 0, 0, 7])
        ]
        .map(disconnect),
        [42, 42, 42, 41]
    );
    sgsn.accept_delete();
}

#[test]
fn a_server_that_takes_three_seconds_is_heard_in_the_end() {
    let (lab, address, acct) = (Lab::default(), own_loopback(), Station::default());
    let ggsn = start_ggsn(&lab, address, "", [(); 2].map(|()| format!("'{}'", acct.address())));
    let unreported = || ggsn.metric("caliper_ggsn_unreported");
    wait_until("the Accounting-On", || unreported() == 1);
    acct.0.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let (mut late, mut bytes) = (Vec::new(), [0; 4096]);
    wait_until("the Accounting-On to be acknowledged", || {
        if let Ok((length, from)) = acct.0.recv_from(&mut bytes) {
            late.push((Instant::now(), from, Packet::decode(&bytes[..length], SECRET, None)));
        }
        for (_, from, record) in late.extract_if(.., |(came, ..)| came.elapsed().as_secs() >= 3) {
            acct.send(from, &record.reply(5));
        }
        unreported() == 0
    });
}

#[test]
fn an_accept_for_another_service_opens_no_context() {
    let (lab, address, auth) = (Lab::default(), own_loopback(), Station::default());
    let servers = [format!("'{}'", auth.address()), "[]".to_owned()];
    let keys = format!("disconnect = '{address}:3799'");
    let (_ggsn, sgsn) = (start_ggsn(&lab, address, &keys, servers), Sgsn::new(address));
    for (service, cause) in [(6, 209), (2, 128)] {
        let user = format!("user{service}");
        let request = sgsn.create_request(1, &pap(&user, "pw"), &[]);
        sgsn.control.send(&request.0).unwrap();
        let mut logins = std::iter::repeat_with(|| auth.receive());
        let (login, from) = logins.find(|(login, _)| login.text(1) == Some(&user)).unwrap();
        auth.send(from, &login.reply(2).with(8, [10, 0, 0, 7]).number(6, service));
        assert_eq!(sgsn.response_to(&request).cause(), cause);
    }
}

#[test]
fn a_context_that_is_replaced_while_it_logs_in_is_denied() {
    let (lab, address, auth) = (Lab::default(), own_loopback(), Station::default());
    let servers = [format!("'{}'", auth.address()), "[]".to_owned()];
    let keys = format!("disconnect = '{address}:3799'");
    let (ggsn, sgsn) = (start_ggsn(&lab, address, &keys, servers), Sgsn::new(address));
    let [first, second] =
        ["first", "second"].map(|user| sgsn.create_request(1, &pap(user, "pw"), &[]));
    sgsn.control.send(&first.0).unwrap();
    auth.receive();
    sgsn.control.send(&second.0).unwrap();
    assert_eq!(sgsn.response_to(&first).cause(), 199);
    let asked = std::iter::repeat_with(|| auth.receive())
        .find(|(login, _)| login.text(1) == Some("second"));
    let (login, from) = asked.unwrap();
    auth.send(from, &login.reply(2).with(8, [10, 0, 0, 7]));
    assert_eq!(sgsn.response_to(&second).address(), "10.0.0.7");
    assert_eq!(ggsn.metric("caliper_ggsn_contexts"), 1);
}

#[test]
fn solicitations_get_the_contexts_prefixes_whatever_the_interface() {
    let rig = Rig::new(&format!("{POOL}prefixes = '2001:db8::/48'\nprefix_count = 2"), "");
    let contexts =
        [5, 6].map(|nsapi| rig.sgsn.create(1, &pap("alice", "pw"), &[V6, (20, &[nsapi])]));
    let prefixes = |first: u16| {
        [first, first + 1].map(|number| Ipv6Addr::new(0x2001, 0xdb8, 0, number, 0, 0, 0, 0))
    };
    for (context, first, interface) in [(0, 0, [1; 8]), (1, 2, [1; 8]), (0, 0, [2; 8])] {
        assert_eq!(rig.sgsn.solicit(contexts[context].teid(), interface), prefixes(first));
        assert_eq!(contexts[context].get(128).unwrap()[2..10], prefixes(first)[0].octets()[..8]);
    }
    assert!(value_of(&rig.records(2)[0], "Framed-Interface-Id").is_null());
}

#[test]
fn in_the_solicit_first_order_only_a_reserved_prefix_will_do_and_only_it_is_recorded() {
    let rig = Rig::new(
        &format!("{POOL}prefixes = '2001:db8::/48'"),
        "solicit_first = { prefixes = '2001:db8:f::/48', count = 2, hold = '1m' }",
    );
    let [ours, theirs] = [1, 2].map(|subscriber| rig.sgsn.solicit(0, imsi(subscriber)));
    assert!(
        ours.len() == 2
            && !theirs.iter().any(|prefix| ours.contains(prefix))
            && rig.sgsn.solicit(0, imsi(1)) == ours
    );
    let activate = |prefix: Ipv6Addr| {
        rig.sgsn.create(
            1,
            &pap("alice", "pw"),
            &[(128, &[&[0xf1, 0x57], &prefix.octets()[..8], &[0x77; 8]].concat())],
        )
    };
    assert_eq!(activate(theirs[0]).cause(), 220);
    let context = activate(ours[1]);
    assert!(
        context.get(128).unwrap().ends_with(&[0x77; 8])
            && rig.sgsn.solicit(context.teid(), [3; 8]) == ours[1..]
    );
    let start = &rig.records(1)[0];
    assert!(
        *value_of(start, "Framed-IPv6-Prefix") == format!("{}/64", ours[1])
            && !start.to_string().contains("7777")
    );
    assert_eq!(leases(&rig.lab), [""; 0]);
}

#[test]
fn check_names_what_is_wrong() {
    let (lab, apn) = (
        Lab::default(),
        "[[ggsn.apn]]\nname = 'a'\nradius = { auth = '127.0.0.1:1812', secret = 's' }\n",
    );
    for (text, cause) in [
        (format!("listen = '192.0.2.1'\n{apn}"), "needs sgsns"),
        (format!("listen = '0.0.0.0'\n{apn}"), "must be one address"),
        ("listen = '127.0.0.2'".to_owned(), "needs a [[ggsn.apn]]"),
        (format!("listen = '127.0.0.2'\n{apn}{apn}"), "is there twice"),
        (
            format!("listen = '127.0.0.2'\n{apn}dhcp = {{ servers = '127.0.0.1' }}"),
            "needs ggsn.dhcp_relay",
        ),
    ] {
        let outcome = lab.try_caliper(&format!(
            "check -c {}",
            lab.configure("ggsn.visited.example", &[], &format!("[ggsn]\n{text}"))
        ));
        assert!(outcome.status == 1 && outcome.stderr.contains(cause), "{outcome:?}");
    }
}
