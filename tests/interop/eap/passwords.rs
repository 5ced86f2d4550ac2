//! MD5, GTC and OTP, and all that runs inside TTLS and PEAP.

use std::process::Command;

use super::*;
use crate::radius::broker_with_pool;
use crate::support::process::Process;
use crate::support::radius::{Packet, SECRET, Station, kind, status};

const ALL: &str = "methods = ['tls', 'peap', 'ttls', 'md5', 'gtc', 'otp']";

fn bare(method: &str, user: &str, password: &str) -> String {
    format!("eap={method}\nidentity=\"{user}@home.example\"\npassword=\"{password}\"")
}

fn tunnel((method, inner): (&str, &str), phase1: &str, user: &str, password: &str) -> String {
    let outer = "anonymous_identity=\"anonymous@home.example\"";
    format!(
        "{}\n{TRUST}\n{outer}\nphase1=\"{phase1}\"\nphase2=\"{inner}\"",
        bare(method, user, password)
    )
}

const PEAP: (&str, &str) = ("PEAP", "auth=MSCHAPV2");
const TTLS: (&str, &str) = ("TTLS", "auth=PAP");
const TUNNELS: [(&str, &str); 9] = [
    PEAP,
    ("PEAP", "auth=GTC"),
    ("PEAP", "auth=MD5"),
    TTLS,
    ("TTLS", "auth=CHAP"),
    ("TTLS", "auth=MSCHAPV2"),
    ("TTLS", "autheap=MSCHAPV2"),
    ("TTLS", "autheap=GTC"),
    ("TTLS", "autheap=MD5"),
];

pub fn each_method() {
    let all =
        Consortium::new(&format!("{ALL}\nnotice = 'Welcome'"), "name,password\nalice,wonderländ\n");
    all.lab.caliper(&format!("subscriber add bob --password builder -c {HOME}.toml"));
    for method in ["MD5", "GTC"] {
        let run = |password| all.supplicant(&bare(method, "alice", password)).with("-n").run();
        run("wonderländ").assert_has("\nSUCCESS").assert_has("CTRL-EVENT-EAP-NOTIFICATION Welcome");
        run("wonderland").assert_rejected();
    }
    for (version, name) in [(TLS_1_2, "TLSv1.2"), (TLS_1_3, "TLSv1.3")] {
        for methods in TUNNELS {
            println!("{methods:?} {name}");
            let run = |phase1: &str, password| {
                all.supplicant(&tunnel(methods, phase1, "alice", password)).with("-e").run()
            };
            run(&format!("{version} crypto_binding=2"), "wonderländ")
                .assert_keys_agree(1)
                .assert_has(&format!("Using TLS version {name}"))
                .assert_has("Locally derived EAP Session-Id matches EAP-Key-Name from server");
            run(version, "builder").assert_rejected();
        }
        all.supplicant(&tunnel(PEAP, &format!("{version} crypto_binding=0"), "bob", "builder"))
            .with("-r 1")
            .run()
            .assert_keys_agree(2);
    }
    all.supplicant(&tunnel(("TTLS", "auth=MSCHAP"), TLS_1_2, "bob", "builder"))
        .run()
        .assert_rejected();
    all.supplicant(&bare("PWD", "bob", "builder")).run().assert_rejected();
    for reason in ["MS-CHAP version 1", "asks for the EAP types [52]"] {
        all.home.process.wait_for_line(reason);
    }
    assert_eq!(
        all.home.metric(r#"caliper_eap_logins_total{method="ttls",outcome="accepted"}"#),
        12
    );
    assert!(!all.home.process.output().contains("wonderl"));
}

pub fn hashes() {
    let all = Consortium::new(ALL, "name,password_hash\nnt,{NT}44ebba8d5312b8d611474411f56989ae\n");
    all.lab.caliper(&format!("subscriber add slow --password clientPass --hash -c {HOME}.toml"));
    for (methods, user) in
        [(PEAP, "nt"), (TTLS, "nt"), (TTLS, "slow"), (("PEAP", "auth=GTC"), "slow")]
    {
        let run = |password| all.supplicant(&tunnel(methods, TLS_1_2, user, password)).run();
        run("clientPass").assert_keys_agree(1);
        run("clientpass").assert_rejected();
    }
    all.supplicant(&tunnel(PEAP, TLS_1_2, "slow", "clientPass")).run().assert_rejected();
    all.home.process.wait_for_line("MS-CHAPv2 needs the subscriber's password");
}

pub fn inner_identity() {
    for (reveals, shown) in [(true, "alice@home.example"), (false, "anonymous@home.example")] {
        let all = Consortium::new(
            &format!("{ALL}\nreveal_identity = {reveals}"),
            "name,password,reply\nalice,x,\"Session-Timeout=600, Reply-Message=Hello\"\nanonymous,y,Session-Timeout=5\n",
        );
        let run = all.supplicant(&tunnel(PEAP, TLS_1_2, "alice", "x")).run();
        assert_eq!(run.assert_keys_agree(1).accepted("User-Name"), [shown]);
        assert_eq!(run.accepted("Session-Timeout"), ["600"]);
        assert!(!run.0.contains("Reply-Message"));
        assert_eq!(all.at_home("sessions")[0]["subscriber"], "alice");

        // A NAS may go on with the outer name.
        let class = hex::decode(run.accepted("Class")[0]).unwrap();
        for status in [status::START, status::STOP] {
            let record =
                Packet::record(status, "anonymous@home.example", "1").with(kind::CLASS, &class);
            Station::default().ask(all.gateway.radius("acct"), &record);
        }
        let records = all.at_home("accounting export");
        assert_eq!(
            records.iter().map(|record| &record["subscriber"]).collect::<Vec<_>>(),
            ["alice"; 2]
        );
        crate::support::wait_until("the STR", || all.at_home("sessions").is_empty());
    }
}

pub fn standing() {
    let all = Consortium::new(
        &format!("{ALL}\ninner = ['mschapv2']"),
        "name,password,disabled,max_sessions\nalice,x,yes,\nbob,x,no,1\n",
    );
    all.supplicant(&bare("MD5", "alice", "x"))
        .run()
        .assert_rejected()
        .assert_has("EAP-NOTIFICATION the account is disabled");
    all.supplicant(&tunnel(PEAP, TLS_1_2, "alice", "x"))
        .run()
        .assert_rejected()
        .assert_has("'the account is disabled'");
    assert!(
        !all.supplicant(&tunnel(PEAP, TLS_1_2, "alice", "y"))
            .run()
            .assert_rejected()
            .0
            .contains("the account")
    );
    all.supplicant(&tunnel(TTLS, TLS_1_2, "bob", "x")).run().assert_rejected();
    all.home.process.wait_for_line("the peer uses pap in the tunnel");

    let from = |device| {
        all.supplicant(&tunnel(PEAP, TLS_1_2, "bob", "x"))
            .with(&format!("-M 02:00:00:00:00:0{device}"))
            .run()
    };
    from(1).assert_keys_agree(1);
    from(2).assert_rejected().assert_has("as many sessions as it may");
    from(1).assert_keys_agree(1);
}

/// The passwords 0 and 1 of RFC 2289 appendix C, and the hash of the second.
pub fn one_time() {
    let first = md5_folded(&hex::decode("7965e05436f5029f").unwrap());
    let subscribers = format!("name,otp\nalice,otp-md5 2 TeSt {}\n", hex::encode(first));
    let mut all = Consortium::new("methods = ['otp', 'ttls']", &subscribers);
    let alice = "identity=\"alice@home.example\"";
    let run = |all: &Consortium, network: &str, number: u32, password: &str| {
        all.supplicant(network).with("-n").run_answering(|_, challenge| {
            assert!(challenge.contains(&format!("otp-md5 {number} test ")), "{challenge}");
            password.to_owned()
        })
    };
    let (bare, words) = (format!("eap=OTP\n{alice}"), "ease oil fum cure awry avis");
    run(&all, &bare, 1, "9E87 6134 D904 99DD").assert_rejected();
    run(&all, &bare, 1, words).assert_has("\nSUCCESS");
    all.crash_home();
    import(&all.lab, HOME, &subscribers);
    run(&all, &bare, 0, words).assert_rejected();
    let inside = format!(
        "eap=TTLS\n{alice}\nanonymous_identity=\"@home.example\"\n{TRUST}\nphase2=\"autheap=OTP\""
    );
    run(&all, &inside, 0, "9E87 6134 D904 99DD").assert_has("\nSUCCESS");
    all.supplicant(&bare).run().assert_rejected();
}

fn md5_folded(input: &[u8]) -> [u8; 8] {
    let digest = <md5::Md5 as md5::Digest>::digest(input);
    std::array::from_fn(|at| digest[at] ^ digest[at + 8])
}

pub fn through_a_pool() {
    let (lab, port) = (lab(), 18_131);
    lab.write("clients", format!("127.0.0.1/32 {SECRET}\n"));
    lab.write("eap_users", "\"alice@home.example\" TLS\n* PEAP,TTLS\n\"bob@home.example\" MSCHAPV2,TTLS-PAP \"builder\" [2]\n");
    let files = "ca_cert=users/ca.pem\nserver_cert=ca/aaa.home.example.pem\nprivate_key=ca/aaa.home.example.key";
    lab.write("hostapd.conf", format!("driver=none\ninterface=none0\neap_server=1\neap_user_file=eap_users\nradius_server_clients=clients\nradius_server_auth_port={port}\n{files}\n"));
    let hostapd =
        Process::spawn(Command::new("hostapd").arg("hostapd.conf").current_dir(lab.dir()));
    hostapd.wait_for_line("AP-ENABLED");
    let broker = broker_with_pool(
        &lab,
        "",
        &format!("[[radius.pool.server]]\nauth = '127.0.0.1:{port}'\nsecret = '{SECRET}'\n"),
    );
    let gateway = gateway(&lab, &broker, 3799);
    let run =
        |network: &str| Supplicant::new(&lab, gateway.radius("auth"), network).with("-e").run();
    for network in [
        tunnel(PEAP, TLS_1_2, "bob", "builder"),
        tunnel(TTLS, TLS_1_2, "bob", "builder"),
        certificates::network("alice", "users/alice@home.example", TLS_1_2),
    ] {
        run(&network).assert_keys_agree(1).assert_has("Session-Id matches EAP-Key-Name");
    }
    run(&tunnel(PEAP, TLS_1_2, "bob", "wrong")).assert_rejected();
}
