//! Leases from Kea.

use md5::{Digest, Md5};
use serde_json::json;

use super::*;
use crate::support::mobility::KEY;
use crate::support::radius::{Packet, Station, kind};

const ADDRESS: u8 = 8;
const TIMEOUT: u8 = 27;

/// With two subnets, neither of which is the relay's. Its leases are in the file `name`.
fn kea(lab: &Lab, address: Ipv4Addr, name: &str, [first, seconds]: [u32; 2]) -> Process {
    assert!(
        Command::new("ip")
            .args(["address", "replace", &format!("{address}/32"), "dev", "lo"])
            .status()
            .unwrap()
            .success()
    );
    let subnet = |id: u32| json!({ "id": id, "subnet": format!("10.7{id}.0.0/24"), "pools": [{ "pool": format!("10.7{id}.0.{first}-10.7{id}.0.{}", first + 49) }] });
    let settings = json!({ "Dhcp4": {
        "interfaces-config": { "interfaces": [format!("lo/{address}")], "dhcp-socket-type": "udp" },
        "lease-database": { "type": "memfile", "name": lab.dir().join(name), "lfc-interval": 0 },
        "valid-lifetime": seconds, "authoritative": true, "subnet4": [subnet(1), subnet(2)],
        "option-data": [{ "name": "domain-name-servers", "data": "192.0.2.67" }],
        "loggers": [{ "name": "kea-dhcp4", "severity": "DEBUG", "debuglevel": 50, "output_options": [{ "output": "stderr" }] }],
    }});
    let file = lab.write(&format!("{name}.json"), settings.to_string());
    let folders = ["KEA_PIDFILE_DIR", "KEA_LOCKFILE_DIR", "KEA_DHCP_DATA_DIR"]
        .map(|variable| (variable, lab.dir()));
    let process = Process::spawn(Command::new("kea-dhcp4").arg("-c").arg(file).envs(folders));
    process.wait_for_line("DHCP4_STARTED");
    process
}

fn identifier_of_alice() -> String {
    b"\0alice@home.example".map(|octet| format!("{octet:02x}")).join(":")
}

/// Copies a file of leases, with another holder for Alice's.
fn give_to_another(lab: &Lab, from: &str, to: &str) {
    let known = std::fs::read_to_string(lab.dir().join(from)).unwrap();
    lab.write(to, known.replace(&identifier_of_alice(), "00:62:6f:62"));
}

pub fn home_server() {
    let (lab, [relay, one, other]) = (Lab::default(), [(); 3].map(|()| own_loopback()));
    let pools = format!(
        "dhcp_relay = '{relay}'
        [[home.pool]]\nname = 'main'\ndhcp = {{ servers = ['{one}', '{other}'], link = '10.71.0.0' }}
        [[home.pool]]\nname = 'web'\napns = 'web'\ndhcp = {{ servers = '{one}', link = '10.72.0.0', link_option = 'subnet' }}"
    );
    let (home, nas, first) =
        (home_with(&lab, &pools, 3799), Station::default(), kea(&lab, one, "first", [10, 600]));
    let capture = Capture::start(&lab, relay, &home);
    let ask = |login: Packet| {
        let reply = nas.ask(home.radius("auth"), &login);
        (
            reply
                .integer(ADDRESS)
                .map_or(reply.text(18).unwrap_or_default().to_owned(), |address| {
                    Ipv4Addr::from(address).to_string()
                }),
            reply.integer(TIMEOUT),
        )
    };
    let (login, given) = (
        |user, device| Packet::login(user, "pw").with(31, device),
        |address: &str, time| (address.to_owned(), time),
    );

    assert_eq!(ask(login("alice", "phone")), given("10.71.0.10", Some(600)));
    assert_eq!(ask(login("alice", "tablet")), given("10.71.0.11", Some(600)));
    assert_eq!(ask(login("dave", "phone").with(30, "web")), given("10.72.0.10", Some(600)));
    lab.caliper(&format!("subscriber add erin --password pw --address 10.72.0.33 -c {HOME}.toml"));
    assert_eq!(ask(login("erin", "phone").with(30, "web")), given("10.72.0.33", Some(600)));
    assert_eq!(
        ask(Packet::login("bari", "bari").with(30, "web")),
        given("the pool web: no DHCP server has offered 129.254.251.33", None)
    );
    let known = std::fs::read_to_string(lab.dir().join("first")).unwrap();
    assert!(known.contains(&format!(",{},", identifier_of_alice())));

    let renewal = || login("alice", "phone").with(ADDRESS, [10, 71, 0, 10]);
    assert_eq!(ask(renewal()), given("10.71.0.10", Some(600)));
    nas.ask(home.radius("acct"), &Packet::record(2, "alice", "t").with(ADDRESS, [10, 71, 0, 11]));
    first.wait_for_line("address 10.71.0.11 was released properly");

    // With no server the lease runs on; one with the same leases takes over; one that knows another holder refuses.
    drop(first);
    assert!(matches!(ask(renewal()), (address, Some(1..600)) if address == "10.71.0.10"));
    let second = kea(&lab, other, "first", [10, 900]);
    assert_eq!(ask(renewal()), given("10.71.0.10", Some(900)));
    drop(second);
    give_to_another(&lab, "first", "third");
    let _third = kea(&lab, other, "third", [10, 900]);
    assert_eq!(ask(renewal()), given("0.0.0.0", None));
    assert_eq!(leases(&lab), ["dave 10.72.0.10", "erin 10.72.0.33"]);
    assert_shows(
        &capture.finish(&home),
        &[
            "(Discover)",
            "(Request)",
            "(Release)",
            "Link selection: 10.71.0.0",
            "Subnet Selection Option: 10.72.0.0",
        ],
    );
}

pub fn other_applications() {
    let (lab, [relay, server, agent]) = (Lab::default(), [(); 3].map(|()| own_loopback()));
    let settings = format!(
        "dhcp_relay = '{relay}'
        pool = [{{ name = 'main', dhcp = {{ servers = '{server}', link = '10.71.0.0' }} }}]
        eap.methods = ['md5']
        mip.home_agents = ['{HOME}']
        [mip.home_agent]\nlisten = '{agent}:434'\nclock_tolerance = '10m'"
    );
    let (home, nas) = (home_with(&lab, &settings, 3799), Station::default());
    let first = kea(&lab, server, "first", [10, 600]);
    let eap_login = || {
        let ask = |eap: &[u8], earlier: &Packet| {
            let request =
                Packet::request(1).with(1, "alice").with(31, "phone").with(kind::EAP_MESSAGE, eap);
            nas.ask(home.radius("auth"), &request.echoing(kind::STATE, earlier))
        };
        let challenge = ask(b"\x02\x07\x00\x0a\x01alice", &Packet::request(1));
        let eap = challenge.get(kind::EAP_MESSAGE).unwrap();
        let digest = Md5::digest([&eap[1..2], b"pw", &eap[6..22]].concat());
        let accept = ask(&[&[2, eap[1], 0, 22, 4, 16], &digest[..]].concat(), &challenge);
        Ipv4Addr::from(accept.integer(ADDRESS).unwrap()).to_string()
    };
    assert_eq!(eap_login(), "10.71.0.10");

    lab.write("mip.csv", format!("name,mip_spi,mip_key,pool\nmn,2,{KEY},main\n"));
    lab.caliper(&format!("subscriber import mip.csv -c {HOME}.toml"));
    let register = format!(
        "mip register mn@home.example --json --agent {agent} --spi 2 --key {KEY} --co-located --care-of 192.0.2.7 --state mn"
    );
    assert_eq!(lab.caliper(&register).json()[0]["home_address"], "10.71.0.11");
    lab.caliper(&format!("{register} --lifetime 0"));
    first.wait_for_line("address 10.71.0.11 was released properly");

    // After a NAK, a device that has named no address gets another.
    drop(first);
    give_to_another(&lab, "first", "second");
    let _second = kea(&lab, server, "second", [10, 600]);
    let other = eap_login();
    assert_ne!(other, "10.71.0.10");
    assert_eq!(leases(&lab), [format!("alice {other}")]);
}

pub fn ggsn() {
    let (lab, [address, server]) = (Lab::default(), [(); 2].map(|()| own_loopback()));
    let (home, sgsn, first) =
        (home_with(&lab, POOL, 3799), Sgsn::new(address), kea(&lab, server, "first", [10, 20]));
    let _ggsn = super::ggsn(
        &lab,
        address,
        &home,
        [
            &format!("dhcp_relay = '{address}'"),
            &format!("dhcp = {{ servers = '{server}', link = '10.71.0.0' }}"),
        ],
    );
    let contexts = [1, 2].map(|subscriber| sgsn.create(subscriber, &pap("alice", "pw"), &[]));
    assert_eq!(contexts.each_ref().map(Gtp::address), ["10.71.0.10", "10.71.0.11"]);
    assert!(contexts[0].has_option([129, 6, 192, 0, 2, 67]) && leases(&lab).is_empty());
    assert_eq!(sgsn.delete(&contexts[1]), 128);
    first.wait_for_line("address 10.71.0.11 was released properly");
    wait_until("a renewal", || {
        first.output().matches("lease 10.71.0.10 has been allocated").count() > 1
    });
    drop(first);
    let _second = kea(&lab, server, "second", [100, 20]);
    sgsn.accept_delete();
}
