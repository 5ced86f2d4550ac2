//! Discovery, with dnsmasq as the DNS.

use std::process::Command;

use crate::network::{self, ADDRESS};
use crate::support::node::{Lab, Node};
use crate::support::process::Process;
use crate::support::wait_until;

const RELAY: &str = "relay.broker.example";

struct Scene {
    lab: Lab,
    relay: Node,
    dns_port: u16,
}

impl Scene {
    fn new() -> Self {
        network::require_private_namespace();
        let (lab, dns_port) = (Lab::default(), network::unused_port());
        let settings = format!(
            "{}[discovery]\nnameservers = ['127.0.0.1:{dns_port}']
            [[peer]]\nidentity = '*.visited.example'\nplain_from = ['127.0.0.1']
            [[route]]\nrealm = '*.example'\naction = 'discover'",
            lab.certify("certs", RELAY)
        );
        Self { relay: lab.node(RELAY, &["tcp://127.0.0.1:0"], &settings), lab, dns_port }
    }

    /// `records` are lines of dnsmasq's configuration. All have a TTL of five seconds.
    fn dns(&self, records: &[String]) -> Process {
        let settings = format!(
            "port={}\nlisten-address=127.0.0.1\nbind-interfaces\nno-resolv\nno-hosts\nlocal=/example/\nlocal-ttl=5\nlog-queries\n",
            self.dns_port
        );
        let file = self.lab.write("dnsmasq.conf", settings + &records.join("\n") + "\n");
        let dns = Process::spawn(
            Command::new("dnsmasq")
                .arg("--no-daemon")
                .arg(format!("--conf-file={}", file.display())),
        );
        dns.wait_for_line("started");
        dns
    }

    /// A home server, whose certificate has `aliases` as options of `pki issue`.
    fn home(&self, identity: &str, aliases: &str, address: &str) -> Node {
        self.lab.caliper(&format!("pki issue {identity} --dir certs {aliases}"));
        let tls = format!(
            "[tls]\ncert = 'certs/{identity}.pem'\nkey = 'certs/{identity}.key'\nca = 'certs/ca.pem'"
        );
        let settings =
            format!("state_dir = '{identity}'\n{tls}\n[home]\n[[peer]]\nidentity = '{RELAY}'");
        self.lab.node(identity, &[&format!("tls://{address}")], &settings)
    }

    /// Sends the realm a record. Gives who acknowledged it, or else the Error-Message.
    fn account(&self, realm: &str) -> String {
        let answer = self
            .lab
            .try_caliper(&format!(
                "send ACR Destination-Realm={realm} --json --connect {}",
                self.relay.urls[0]
            ))
            .json()
            .remove(0);
        let wanted = if answer["result_code"] == 2001 { "Origin-Host" } else { "Error-Message" };
        let avp =
            answer["avps"].as_array().unwrap().iter().find(|avp| avp["name"] == wanted).unwrap();
        avp["value"].as_str().unwrap().to_owned()
    }
}

/// The SRV and address records of a server.
fn published(name: &str, identity: &str, server: &Node, priority: u16) -> String {
    let port = server.address().rsplit(':').next().unwrap();
    format!("srv-host={name},{identity},{port},{priority}\nhost-record={identity},{ADDRESS}")
}

#[test]
#[ignore = "needs dnsmasq; run tests/interop/run"]
fn servers_are_found_by_naptr_and_srv_and_used_in_order_of_priority() {
    let scene = Scene::new();
    let any_port = format!("{ADDRESS}:0");
    let [first, second] = ["a.one.example", "b.one.example"]
        .map(|name| scene.home(name, "--alias one.example", &any_port));
    let by_srv = scene.home("aaa.two.example", "--alias two.example", &any_port);
    let _by_address =
        scene.home("aaa.three.example", "--alias three.example", &format!("{ADDRESS}:5868"));
    let _dns = scene.dns(&[
        "naptr-record=one.example,10,10,s,aaa+ap3:diameter.tcp,,_diameter._tcp.one.example".into(),
        "naptr-record=one.example,20,10,s,aaa+ap3:diameter.tls.tcp,,_acct._tcp.one.example".into(),
        published("_acct._tcp.one.example", "a.one.example", &first, 1),
        published("_acct._tcp.one.example", "b.one.example", &second, 2),
        published("_diameters._tcp.two.example", "aaa.two.example", &by_srv, 0),
        "naptr-record=three.example,10,10,,aaa,,next.three.example".into(),
        "naptr-record=next.three.example,10,10,a,aaa:diameter.tls.tcp,,aaa.three.example".into(),
        format!("host-record=aaa.three.example,{ADDRESS}"),
    ]);
    assert_eq!(scene.account("two.example"), "aaa.two.example");
    assert_eq!(scene.account("three.example"), "aaa.three.example");
    assert!(scene.account("one.example").ends_with(".one.example"));
    wait_until("the first to be preferred", || scene.account("one.example") == "a.one.example");
    drop(first);
    assert_eq!(scene.account("one.example"), "b.one.example");
}

#[test]
#[ignore = "needs dnsmasq; run tests/interop/run"]
fn what_the_dns_says_is_not_enough() {
    let scene = Scene::new();
    let unentitled = scene.home("nas.bank.example", "", &format!("{ADDRESS}:0"));
    let dns = scene.dns(&[
        published("_diameters._tcp.bank.example", "nas.bank.example", &unentitled, 0),
        "naptr-record=clear.example,10,10,s,aaa:diameter.tcp,,_diameter._tcp.clear.example".into(),
        "naptr-record=circle.example,10,10,,aaa,,circle.example".into(),
        "srv-host=_diameters._tcp.inward.example,aaa.inward.example,9\nhost-record=aaa.inward.example,127.0.0.1,::1".into(),
    ]);
    for (realm, reason) in [
        ("bank.example", "nas.bank.example is not open"),
        ("clear.example", "its NAPTR records do not offer diameter.tls.tcp"),
        ("circle.example", "take more than 24 queries"),
        ("inward.example", "is at 127.0.0.1, which discovery.networks does not allow"),
        ("absent.example", "the DNS names no server for TLS"),
        ("outside.test", "no route matches"),
    ] {
        let said = scene.account(realm);
        assert!(said.contains(reason), "{said}");
    }
    scene.relay.process.wait_for_line("its certificate does not name the realm bank.example");
    assert_eq!(unentitled.peer(RELAY)["traffic"]["requests_in"], 0);
    assert!(
        dns.output().contains("query[NAPTR] bank.example")
            && !dns.output().contains("outside.test")
    );
}

#[test]
#[ignore = "needs dnsmasq; run tests/interop/run"]
fn a_change_of_records_is_followed_and_an_idle_peer_is_let_go_with_its_ttl() {
    let scene = Scene::new();
    let names = ["old.far.example", "new.far.example"];
    let servers =
        names.map(|name| scene.home(name, "--alias far.example", &format!("{ADDRESS}:0")));
    for (name, server) in names.into_iter().zip(&servers) {
        let _dns = scene.dns(&[published("_diameters._tcp.far.example", name, server, 0)]);
        wait_until(&format!("{name} to be used"), || scene.account("far.example") == name);
    }
    for (name, server) in names.into_iter().zip(&servers) {
        server.process.wait_for_line("it sent DPR");
        wait_until(&format!("{name} to be forgotten"), || scene.relay.peer(name).is_null());
    }
}
