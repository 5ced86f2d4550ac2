//! The GGSN against sgsnemu, and with TShark as the judge of its bytes.

pub mod dhcp;

use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;

use crate::dissection::run;
use crate::support::cms::{BROKER, HOME, LISTEN, VISITED, by_way_of};
use crate::support::gprs::*;
use crate::support::node::{Lab, Node};
use crate::support::process::{Process, Signal};
use crate::support::radius::SECRET;
use crate::support::wait_until;

const POOL: &str =
    "[[home.pool]]\nname = 'main'\nrange = '10.64.0.0/24'\nprefixes = '2001:db8::/48'\n";

fn ggsn(lab: &Lab, address: Ipv4Addr, gateway: &Node, [keys, of_apn]: [&str; 2]) -> Node {
    let [auth, acct] = ["auth", "acct"].map(|key| gateway.radius(key));
    let apn = format!(
        "[[ggsn.apn]]\nname = 'internet'\nradius = {{ auth = '{auth}', acct = '{acct}', secret = '{SECRET}' }}\n{of_apn}"
    );
    lab.node(
        "ggsn.visited.example",
        &[],
        &format!("[ggsn]\nlisten = '{address}'\ndisconnect = '{address}:3799'\n{keys}\n{apn}"),
    )
}

struct Capture<'a> {
    process: Process,
    host: Ipv4Addr,
    lab: &'a Lab,
}

impl<'a> Capture<'a> {
    /// Of what this host sends and receives, and of RADIUS.
    fn start(lab: &'a Lab, host: Ipv4Addr, radius: &Node) -> Self {
        let filter = format!(
            "udp and (host {host} or port {} or port {})",
            radius.radius("auth").port(),
            radius.radius("acct").port()
        );
        let process = Process::spawn(
            Command::new("dumpcap")
                .args(["-i", "lo", "-f", &filter, "-w", "capture"])
                .current_dir(lab.dir()),
        );
        process.wait_for_line("File: ");
        let capture = Self { process, host, lab };
        capture.wait_for_mark("the capture has begun");
        capture
    }

    fn wait_for_mark(&self, mark: &str) {
        wait_until(mark, || {
            UdpSocket::bind("127.0.0.1:0")
                .unwrap()
                .send_to(mark.as_bytes(), (self.host, 9))
                .unwrap();
            String::from_utf8_lossy(&std::fs::read(self.lab.dir().join("capture")).unwrap())
                .contains(mark)
        });
    }

    /// Shows that TShark has no complaint of what we have sent, and gives its whole reading.
    fn finish(mut self, radius: &Node) -> String {
        self.wait_for_mark("the capture is complete");
        self.process.signal(Signal::INT);
        self.process.wait();
        let ports = ["auth", "acct"]
            .map(|key| format!("-d udp.port=={},radius", radius.radius(key).port()))
            .join(" ");
        let read = format!(
            "tshark -n -r capture {ports} -Y !(udp.port==9)&&(radius||ip.src=={})",
            self.host
        );
        let complaints =
            run(self.lab, &format!("{read}&&(_ws.malformed||_ws.expert.severity>=0x600000) -V"));
        assert_eq!(complaints, "");
        run(self.lab, &format!("{read} -V"))
    }
}

#[track_caller]
fn assert_shows(reading: &str, lines: &[&str]) {
    lines.iter().for_each(|line| assert!(reading.contains(line), "no {line:?} in:\n{reading}"));
}

pub fn sgsnemu() {
    let (lab, [address, sgsn]) = (Lab::default(), [(); 2].map(|()| own_loopback()));
    let home = home_with(&lab, POOL, 3799);
    let towards = |name: &str, node: &Node| {
        by_way_of(name, &format!("[[peer]]\nidentity = '{name}'\nconnect = '{}'\n", node.urls[0]))
    };
    let broker = lab.node(BROKER, LISTEN, &towards(HOME, &home));
    let radius = format!(
        "[radius]\nauth = '127.0.0.1:0'\nacct = '127.0.0.1:0'\nclient = [{{ name = 'ggsn', address = '127.0.0.1', secret = '{SECRET}' }}]\n"
    );
    let gateway = lab.node(VISITED, &[], &(towards(BROKER, &broker) + &radius));
    broker.wait_for_peer(HOME, "open");
    gateway.wait_for_peer(BROKER, "open");
    let (capture, _ggsn) =
        (Capture::start(&lab, address, &gateway), ggsn(&lab, address, &gateway, ["", ""]));
    let emulate = |options: &str| {
        let arguments = format!(
            "-oL sgsnemu --listen {sgsn} --remote {address} --nsapi 5 --uid alice@home.example {options}"
        );
        Process::spawn(Command::new("stdbuf").args(arguments.split(' ')).current_dir(lab.dir()))
    };
    for (options, given) in [
        ("--contexts 2", &["alice 10.64.0.1", "alice 10.64.0.2"][..]),
        ("--pdp-type v6", &["alice 2001:db8::/64"]),
    ] {
        let mut emulator = emulate(&format!("--pwd pw {options}"));
        emulator.wait_for_line("Received echo response");
        wait_until("its contexts", || {
            emulator.output().matches("received EUA with IP address").count() == given.len()
        });
        assert_eq!(leases(&lab), given);
        emulator.signal(Signal::INT);
        emulator.wait_for_line("Received delete PDP context response. Cause value: 128");
        emulator.wait();
        wait_until("the leases to end", || leases(&lab).is_empty());
    }
    emulate("--pwd wrong").wait_for_line("Cause value: 209");
    let expected = [
        "Create PDP context response",
        "Delete PDP context response",
        "Authenticate-Ack",
        "Authenticate-Nak",
        "3GPP-IMSI",
        "3GPP-Session-Stop-Indicator",
    ];
    assert_shows(&capture.finish(&gateway), &expected);
}

pub fn dissection() {
    let (lab, address) = (Lab::default(), own_loopback());
    let (home, sgsn) = (home_with(&lab, POOL, 3799), Sgsn::new(address));
    let capture = Capture::start(&lab, address, &home);
    let ggsn = ggsn(
        &lab,
        address,
        &home,
        [
            "solicit_first = { prefixes = '2001:db8:f::/64' }",
            "dns = ['192.0.2.53', '2001:db8::53']",
        ],
    );
    sgsn.create(1, &bytes(&YACHA.replace("7e46", "7e47")), &[]);
    sgsn.create(1, &bytes(YACHA), &[]);
    let context = sgsn.create(
        2,
        &[pap("alice", "pw"), bytes("000300 000d00")].concat(),
        &[(128, &[0xf1, 0x8d])],
    );
    sgsn.ask(&Gtp::new(18, context.teid(), &sgsn.elements(&[])));
    sgsn.solicit(context.teid(), [1; 8]);
    sgsn.solicit(0, imsi(3));
    sgsn.user.send(&bytes("30ff0001 00000009 00")).unwrap();
    sgsn.user.recv(&mut [0; 64]).unwrap();
    ggsn.process.signal(Signal::TERM);
    sgsn.accept_delete();
    let expected = [
        "User authentication failed (209)",
        "Message: AUTHENTICATION OK",
        "Configuration Nak",
        "Configuration Reject",
        "IP Address: 129.254.251.34",
        "Primary DNS Address: 192.0.2.53",
        "IPv6: 2001:db8::53",
        "Update PDP context response",
        "Router Advertisement",
        "[Checksum Status: Good]",
        "Prefix information : 2001:db8::/64",
        "Prefix information : 2001:db8:f::/64",
        "Error indication",
        "Delete PDP context request",
    ];
    assert_shows(&capture.finish(&home), &expected);
}
