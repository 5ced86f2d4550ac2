//! The commands that start no lasting node, and the demo.

use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::support::process::{Process, Signal};

const HOME: &str = "[node]\nidentity = 'server.home.example'\nrealm = 'home.example'\n[home]\n";

/// One test, since two demos would compete for the ports of config/.
#[test]
fn the_demo_shows_a_roaming_login_and_the_commands_that_it_suggests_work() {
    let lab = Lab::default();
    let mut demo = Process::spawn(&mut lab.command("demo --json"));
    let hints: serde_json::Value = serde_json::from_str(&demo.wait_for_line("\"try\"")).unwrap();
    let hints = hints["try"]
        .as_array()
        .unwrap()
        .iter()
        .map(|hint| hint.as_str().unwrap().replace("3s", "100ms").replace("10min", "100ms"));
    for hint in hints.filter(|hint| !hint.starts_with("curl")) {
        let ran = std::process::Command::new("sh").args(["-c", &hint]).output().unwrap();
        assert!(ran.status.success(), "{hint}\n{ran:?}");
    }
    demo.wait_for_line("bob@home.example\"}");

    // The first demo holds the usual ports, so this one must find others.
    let once = lab.caliper("demo --once");
    assert_eq!(once.stderr, "");
    let words = once.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "relay.broker.example --AAR--> server.home.example (signed, encrypted)",
        "relay.broker.example <--AMA-- server.home.example 2001 SUCCESS (signed, encrypted)",
        "nas.visited.example <--AAA-- aaa.visited.example 2001 SUCCESS",
        "nas.visited.example <--AAA-- aaa.visited.example 4001",
        "STOP_RECORD alice@home.example visited.example",
        "server.home.example --HAR--> ha.home.example mobile@home.example",
        "no Diameter message: mobile@home.example is registered for 1800 s as 10.64.0.1",
        "roamer@home.example has 10.64.0.2 and 2001:db8:64:0:",
        "STOP_RECORD roamer@home.example visited.example",
    ] {
        assert!(words.contains(expected), "{expected}\n{}", once.stdout);
    }
    demo.signal(Signal::INT);
    assert!(demo.wait().success());
    assert_eq!(std::fs::read_dir(lab.dir()).unwrap().count(), 0);
}

#[test]
fn each_starter_passes_check_and_is_never_overwritten() {
    let lab = Lab::default();
    lab.caliper("pki init --dir lab/certs");
    for role in ["broker", "home", "visited", "client"] {
        lab.caliper(&format!("init {role} lab"));
        let checked = lab.caliper(&format!("check --json -c lab/{role}.toml"));
        assert_eq!((&checked.json()[0]["valid"], &*checked.stderr), (&true.into(), ""));
        assert!(lab.try_caliper(&format!("init {role} lab")).stderr.contains("exists already"));
    }
    assert!(!lab.dir().join("lab/state").exists());
}

#[test]
fn failures_exit_with_1_wrong_usage_with_2_and_each_names_its_cause() {
    let lab = Lab::default();
    let tls = lab.certify("certs", NAS);
    lab.write("typo.toml", HOME.replace("realm", "relm"));
    lab.write("misnamed.toml", format!("{HOME}{tls}"));
    lab.write(
        "mismatched.toml",
        format!("{HOME}{}", tls.replace("nas.visited.example.key", "ca.key")),
    );
    lab.write("relay.toml", HOME.replace("[home]", ""));
    let taken = Port::default();
    lab.write(
        "taken.toml",
        HOME.replace("[home]", &format!("listen = ['tcp://127.0.0.1:{}']", taken.number())),
    );
    let dial = format!("--connect tcp://127.0.0.1:{} --timeout 100ms", taken.number());
    for (arguments, status, cause) in [
        (
            "check -c typo.toml",
            1,
            "typo.toml:3: unknown key `relm`; the nearest valid key is `realm`",
        ),
        ("run -c absent.toml", 1, "cannot read absent.toml"),
        ("run -c taken.toml", 1, "cannot listen on tcp://127.0.0.1:"),
        (
            "check -c misnamed.toml",
            1,
            "the certificate is for nas.visited.example, not server.home.example",
        ),
        ("check -c mismatched.toml", 1, "cannot use the key certs/ca.key"),
        ("subscriber list -c relay.toml", 1, "has no [home] section"),
        ("pki init --dir certs", 1, "certs/ca.pem exists already"),
        ("pki issue a.example --dir empty", 1, "there is no CA in empty"),
        (&format!("send DWR {dial}"), 1, "no answer within 100ms"),
        ("pki issue ../a.example --dir certs", 2, "is not a host or realm name"),
        (&format!("send AAR Username=a {dial}"), 2, "the nearest is User-Name"),
        (&format!("send AAR NAS-Port=x {dial}"), 2, "NAS-Port takes a value of type Unsigned32"),
        (&format!("send XYZ {dial}"), 2, "is not a command"),
        ("check", 2, "--config <FILE>"),
    ] {
        let outcome = lab.try_caliper(arguments);
        assert!(
            outcome.status == status && outcome.stderr.contains(cause) && outcome.stdout.is_empty(),
            "{arguments}: {outcome:?}"
        );
    }
}

#[test]
fn private_keys_are_for_their_owner_alone() {
    let lab = Lab::default();
    lab.certify("certs", NAS);
    for key in ["certs/ca.key", "certs/nas.visited.example.key"] {
        assert_eq!(lab.dir().join(key).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn subscribers_are_added_updated_listed_and_removed_with_no_node_running() {
    let lab = Lab::default();
    lab.write("home.toml", HOME);
    let run = |arguments: &str| lab.try_caliper(&format!("subscriber {arguments} -c home.toml"));
    let listing = || {
        let line = |entry: &serde_json::Value| {
            format!("{} {} {}", entry["name"], entry["address"], entry["credentials"])
                .replace('"', "")
        };
        run("list --json").json().iter().map(line).collect::<Vec<_>>()
    };
    assert_eq!(
        run("add alice@home.example --password x --address 10.0.0.1").stdout,
        "added alice\n"
    );
    assert!(run("add alice --password y").stderr.contains("exists already"));
    assert!(run("add bob --address 10.0.0.1").stderr.contains("10.0.0.1 belongs to alice"));

    // A column that the file lacks is left as it is, and an address can change hands.
    lab.write("moves.csv", "name,address\n007,10.0.0.1\nalice,10.0.0.2\n");
    assert_eq!(run("import moves.csv").stdout, "added 1, updated 1\n");
    assert_eq!(listing(), ["007 10.0.0.1 []", "alice 10.0.0.2 [password]"]);

    lab.write("clash.csv", "name,address\nbob,10.0.0.3\ncarol,10.0.0.2\n");
    assert!(
        run("import clash.csv")
            .stderr
            .contains("nothing was imported from clash.csv: line 3: 10.0.0.2 belongs to alice")
    );
    assert_eq!(run("remove alice nobody").status, 1);
    assert_eq!(listing().len(), 2);
    assert_eq!(run("remove alice").status, 0);
    assert_eq!(listing(), ["007 10.0.0.1 []"]);
}

#[test]
fn send_takes_any_request_and_names_from_a_further_dictionary() {
    let lab = Lab::default();
    lab.write("extra.toml", "[avp]\nColour = { code = 1, vendor = 32473, type = 'Enumerated' }\n[values]\nColour = { RED = 7 }");
    let port = Port::default();
    let arguments = format!(
        "send 8388620 Colour=red --application 32473:99 --dictionary extra.toml --connect tcp://127.0.0.1:{}",
        port.number()
    );
    let mut send = Process::spawn(&mut lab.command(&arguments));
    let mut server = port.open(SERVER);
    let request = server.receive();
    assert_eq!((request.header().command, request.header().application), (8_388_620, 99));
    let mut answer = server.answer(&request, 2001);
    answer.copy(request.avps().iter().last().unwrap());
    server.send(&answer.build().unwrap());
    server.serve(2001);
    assert!(send.wait().success());
    assert!(send.output().contains("Colour = 7 (RED)"));
}
