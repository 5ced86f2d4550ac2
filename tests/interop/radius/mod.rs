//! The gateway against FreeRADIUS and radclient.

mod freeradius;

use caliper::diameter::{avp, command, result};

use crate::support::node::{Lab, Node, SLOW_TIMERS};
use crate::support::radius::SECRET;
use crate::support::wire::Wire;
use freeradius::{FreeRadius, assert_has, radclient};

const GATEWAY: &str = "aaa.visited.example";
pub const BROKER: &str = "relay.broker.example";
pub const HOME: &str = "server.home.example";
const LOGIN: &str = "User-Name = alice@home.example\nUser-Password = wonderland\n";

/// Every attribute of Gi, under FreeRADIUS's names.
const GI: &str = r#"
3GPP-IMSI = "001010000000001"
3GPP-Charging-ID = 305419896
3GPP-PDP-Type = 2
3GPP-Charging-Gateway-Address = 10.0.0.4
3GPP-GPRS-Negotiated-QoS-profile = "99-1B921F7396FEFE74FB1040"
3GPP-SGSN-Address = 10.0.0.6
3GPP-GGSN-Address = 10.0.0.7
3GPP-IMSI-MCC-MNC = "00101"
3GPP-GGSN-MCC-MNC = "00102"
3GPP-NSAPI = "5"
3GPP-Session-Stop-Indicator = 255
3GPP-Selection-Mode = "0"
3GPP-Charging-Characteristics = "0800"
3GPP-Charging-Gateway-IPv6-Address = 2001:db8::14
3GPP-SGSN-IPv6-Address = 2001:db8::15
3GPP-GGSN-IPv6-Address = 2001:db8::16
3GPP-IPv6-DNS-Servers = 0x20010db800000000000000000000001720010db8000000000000000000000018
3GPP-SGSN-MCC-MNC = "00103"
3GPP-Teardown-Indicator = 1
3GPP-IMEISV = "3534900698733190"
3GPP-RAT-Type = EUTRAN
3GPP-User-Location-Info = 0x0100f11000010002
3GPP-MS-Time-Zone = 0x4000
3GPP-Camel-Charging-Info = 0x0102
3GPP-Packet-Filter = 0x0304
3GPP-Negotiated-DSCP = 46
3GPP-Allocate-IP-Type = Allocate-IPv4-Address
"#;

const GRANTED: &str = r#"
	Service-Type = Framed-User,
	Framed-IP-Address = 10.64.0.7,
	Framed-IPv6-Prefix = 2001:db8:1::/48,
	Delegated-IPv6-Prefix = 2001:db8:2::/56,
	Framed-IPv6-Address = 2001:db8::7,
	DNS-Server-IPv6-Address = 2001:db8::53,
	Framed-Interface-Id = 0:0:1:7,
	Filter-Id = "one",
	Filter-Id += "two",
	Class = 0x746865697273,
	Session-Timeout = 600,
	Termination-Action = RADIUS-Request,
	Cisco-AVPair = "ip:addr-pool=a",
	MS-Primary-DNS-Server = 10.0.0.53,
	WISPr-Bandwidth-Max-Down = 1000000,
	Mikrotik-Rate-Limit = "1M/2M",
	MS-MPPE-Send-Key = 0x000102030405060708090a0b0c0d0e0f,
	MS-MPPE-Recv-Key = 0x101112131415161718191a1b1c1d1e1f202122232425262728292a2b2c2d2e2f,
	Tunnel-Type:1 = L2TP,
	Tunnel-Medium-Type:1 = IPv4,
	Tunnel-Server-Endpoint:1 = "10.9.0.1",
	Tunnel-Password:1 = "a tunnel's password of some length",
	Tunnel-Type:5 += VLAN,
	Tunnel-Medium-Type:5 += IEEE-802,
	Tunnel-Private-Group-Id:5 += "42"
"#;

const USAGE: &str = r#"
Acct-Status-Type = Stop
Acct-Session-Id = "0001"
Acct-Session-Time = 60
Acct-Input-Octets = 5
Acct-Input-Gigawords = 2
Acct-Output-Octets = 7
Acct-Input-Packets = 3
Acct-Terminate-Cause = Idle-Timeout
Acct-Delay-Time = 4
"#;

fn users(name: &str) -> String {
    format!("{name} Cleartext-Password := \"wonderland\"{GRANTED}")
}

pub fn route(realm: &str, peer: &str) -> String {
    format!("[[route]]\nrealm = '{realm}'\npeers = ['{peer}']\n")
}

pub fn dial(identity: &str, node: &Node) -> String {
    format!("[[peer]]\nidentity = '{identity}'\nconnect = '{}'\n", node.urls[0])
}

/// It lets in any peer under .example.
pub fn node(lab: &Lab, identity: &str, rest: &str) -> Node {
    let guests = "[[peer]]\nidentity = '*.example'\nplain_from = ['127.0.0.1']\n";
    lab.node(identity, &["tcp://127.0.0.1:0"], &format!("[timers]\n{SLOW_TIMERS}{guests}{rest}"))
}

/// Its client's Disconnect and CoA go to `nas`.
pub fn gateway(lab: &Lab, broker: &Node, coa_port: u16) -> Node {
    let radius = format!(
        "[radius]\nauth = '127.0.0.1:0'\nacct = '127.0.0.1:0'\n\
         [[radius.client]]\nname = 'ggsn'\naddress = '127.0.0.1'\nsecret = '{SECRET}'\ncoa_port = {coa_port}\n"
    );
    let gateway = node(lab, GATEWAY, &(dial(BROKER, broker) + &route("*", BROKER) + &radius));
    gateway.wait_for_peer(BROKER, "open");
    gateway
}

/// radclient's Disconnect and CoA come from 127.0.0.1, so that is listed as a server of last resort.
pub fn broker_with_pool(lab: &Lab, tls: &str, servers: &str) -> Node {
    let pool = format!(
        "[radius]\ncoa = '127.0.0.1:0'\n[[radius.pool]]\nidentity = 'radius.home.example'\nrealm = 'home.example'\ntimeout = '1m'\n\
         {servers}[[radius.pool.server]]\nacct = '127.0.0.1:9'\nsecret = '{SECRET}'\npriority = 9\n"
    );
    let broker = node(lab, BROKER, &(route("home.example", "radius.home.example") + tls + &pool));
    broker.wait_for_peer("radius.home.example", "open");
    broker
}

pub fn radclient_roams_through_gateway_broker_and_home() {
    let (lab, nas) = (Lab::default(), FreeRadius::start("", ""));
    let home = node(&lab, HOME, "[home]");
    lab.write("users", users("alice"));
    lab.caliper(&format!("subscriber import users -c {HOME}.toml"));
    let broker = node(&lab, BROKER, &(dial(HOME, &home) + &route("home.example", HOME)));
    broker.wait_for_peer(HOME, "open");
    let gateway = gateway(&lab, &broker, nas.coa_port);
    let (auth, acct) = (gateway.radius("auth"), gateway.radius("acct"));
    let at_home = |command: &str| lab.caliper(&format!("{command} --json -c {HOME}.toml")).json();

    assert_eq!(
        [auth, acct].map(|port| radclient(port, "status", "").code),
        ["Access-Accept", "Accounting-Response"]
    );
    assert_eq!(radclient(auth, "auth", &LOGIN.replace("wonder", "under")).code, "Access-Reject");
    let accept = radclient(auth, "auth", &(LOGIN.to_owned() + GI.trim_start()));
    assert_eq!(accept.code, "Access-Accept");
    assert_has(&accept.attributes, GRANTED);
    let session = format!("User-Name = alice@home.example\n{}", accept.echo("Class"));
    radclient(acct, "acct", &format!("{session}Acct-Status-Type = Start\nAcct-Session-Id = 0001"));
    assert_eq!(at_home("sessions").len(), 1);
    radclient(acct, "acct", &format!("{session}{}{}", USAGE.trim_start(), GI.trim_start()));
    crate::support::wait_until("the STR", || at_home("sessions").is_empty());

    let stop = at_home("accounting export").remove(1);
    assert_eq!(
        (&stop["input_octets"], &stop["termination_cause"]),
        (&(2u64 << 32 | 5).into(), &"IDLE_TIMEOUT".into())
    );
    let of_gi: Vec<_> = stop["avps"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|avp| avp["vendor"] == 10415 && avp["name"].is_string())
        .collect();
    assert_eq!((of_gi.len(), &of_gi[5]["value"]), (27, &"10.0.0.6".into()));
    assert_eq!(at_home("report")[0]["visited_realm"], "visited.example");

    for challenge in ["", "CHAP-Challenge = 0x235bf9f128a2b5732de970f633302c78"] {
        assert_eq!(
            radclient(auth, "auth", &(LOGIN.replace("User-Password", "CHAP-Password") + challenge))
                .code,
            "Access-Accept"
        );
    }
    assert_eq!(
        lab.caliper(&format!("disconnect alice --json --admin {}", home.admin)).json().len(),
        2
    );
    assert_has(
        &nas.last_request(),
        "User-Name = \"alice@home.example\"\nPacket-Type = Disconnect-Request",
    );
    assert!(at_home("sessions").is_empty());
}

pub fn a_diameter_client_is_served_by_freeradius() {
    let (lab, server) = (
        Lab::default(),
        FreeRadius::start(&(users("alice@home.example") + "bari Cleartext-Password := bari\n"), ""),
    );
    let broker = broker_with_pool(&lab, "", &server.as_server());
    let chap = "User-Name=bari CHAP-Auth.CHAP-Algorithm=5 CHAP-Auth.CHAP-Ident=0x01 \
        CHAP-Auth.CHAP-Response=0xc4f675b7744634d182ed1c5d106a5ebd CHAP-Challenge=0x235bf9f128a2b5732de970f633302c78";
    let stop = "ACR Session-Id=s Accounting-Record-Type=STOP_RECORD Accounting-Input-Octets=8589934597 Termination-Cause=14";
    for (number, (request, code)) in [
        (&*format!("AAR {chap}"), 2001),
        ("AAR User-Name=bari User-Password=x", 4001),
        (stop, 2001),
    ]
    .into_iter()
    .enumerate()
    {
        let send = format!(
            "send --json --connect {} --identity nas{number}.visited.example {request} Destination-Realm=home.example",
            broker.urls[0]
        );
        assert_eq!(lab.try_caliper(&send).json()[0]["result_code"], code, "{request}");
    }
    assert_has(
        &server.last_request(),
        "Acct-Session-Id = \"s\"\nAcct-Input-Octets = 5\nAcct-Input-Gigawords = 2\nAcct-Terminate-Cause = Idle-Timeout",
    );

    let mut client = Wire::open(broker.address(), "nas.visited.example");
    let mut aar = client.aar("nas;1");
    aar.put(avp::USER_NAME, "alice@home.example").put(avp::USER_PASSWORD, b"wonderland");
    let answer = client.ask(&aar.build().unwrap());
    assert_eq!(
        answer.get(avp::TUNNELING).unwrap().get(avp::TUNNEL_PASSWORD).unwrap(),
        b"a tunnel's password of some length"
    );
    assert_eq!(answer.get(avp::MS_MPPE_SEND_KEY).unwrap(), (0..16).collect::<Vec<u8>>());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(client.serve(result::SUCCESS).header().command, command::ABORT_SESSION)
        });
        assert_eq!(
            radclient(broker.radius("coa"), "disconnect", "Framed-IP-Address = 10.64.0.7").code,
            "Disconnect-ACK"
        );
    });
}

pub fn radius_to_diameter_to_radius_preserves_attributes_and_keys() {
    let (lab, nas) = (Lab::default(), FreeRadius::start("", ""));
    let server = FreeRadius::start(
        &(users("alice@home.example") + "bob@home.example Cleartext-Password := builder\n"),
        "",
    );
    let broker = broker_with_pool(&lab, "", &server.as_server());
    let gateway = gateway(&lab, &broker, nas.coa_port);
    // The last three have no Diameter form: an extended type, and vendors with formats of their own.
    let of_nas = "NAS-IP-Address = 192.0.2.9\nNAS-Port = 7\nNAS-Port-Type = Wireless-802.11\nCalled-Station-Id = \"internet\"\n\
        Operator-Name = \"1visited.example\"\nFrag-Status = Fragmentation-Supported\nUSR-Channel = 3\nLucent-Max-Shared-Users = 2\n";
    let of_nas = of_nas.to_owned() + GI.trim_start();
    let accept = radclient(gateway.radius("auth"), "auth", &(LOGIN.to_owned() + &of_nas));
    assert_has(&server.last_request(), &of_nas);
    assert_has(&accept.attributes, GRANTED);

    let session = format!("User-Name = alice@home.example\n{}", accept.echo("Class"));
    radclient(
        gateway.radius("acct"),
        "acct",
        &format!("{session}Acct-Status-Type = Start\nAcct-Session-Id = 0001"),
    );
    let change = "Filter-Id = \"slow\"\nMikrotik-Rate-Limit = \"1k\"\nSession-Timeout = 5\n";
    assert_eq!(
        radclient(broker.radius("coa"), "coa", &format!("Acct-Session-Id = 0001\n{change}")).code,
        "CoA-ACK"
    );
    assert_has(
        &nas.last_request(),
        &format!("Packet-Type = CoA-Request\nAcct-Session-Id = \"0001\"\n{change}"),
    );
    assert_eq!(
        radclient(broker.radius("coa"), "disconnect", "User-Name = alice@home.example").code,
        "Disconnect-ACK"
    );

    radclient(
        gateway.radius("acct"),
        "acct",
        &format!("{session}{}{of_nas}Event-Timestamp = 1800000000", USAGE.trim_start()),
    );
    let record = server.last_request();
    assert_has(
        &record,
        &format!(
            "{USAGE}{of_nas}Class = 0x746865697273\nEvent-Timestamp = \"Jan 15 2027 08:00:00 UTC\""
        ),
    );
    assert_eq!(record.iter().filter(|line| line.starts_with("Class")).count(), 1);
    radclient(
        gateway.radius("acct"),
        "acct",
        "User-Name = nas@home.example\nAcct-Status-Type = Accounting-Off",
    );
    assert_has(&server.last_request(), "Acct-Status-Type = Accounting-Off");

    let keys = |to| {
        radclient(to, "auth", "User-Name = bob@home.example\nMS-CHAP-Password = builder")
            .echo("MS-CHAP-MPPE-Keys")
    };
    let direct = keys((server.address, 1812).into());
    assert!(direct.len() > 60 && keys(gateway.radius("auth")) == direct, "{direct}");
}

fn tls_section(lab: &Lab, name: &str) -> String {
    lab.certify("ca", name);
    let ca = lab.dir().join("ca").display().to_string();
    format!(
        "tls {{\nprivate_key_file = {ca}/{name}.key\ncertificate_file = {ca}/{name}.pem\nca_file = {ca}/ca.pem\nrequire_client_cert = yes\n}}"
    )
}

pub fn we_reach_freeradius_over_tls() {
    let lab = Lab::default();
    let listener = format!(
        "listen {{\ntype = auth+acct\nproto = tcp\nipaddr = ADDRESS\nport = 2083\nvirtual_server = default\nclients = radsec\n{}\n}}\n\
         clients radsec {{\nclient broker {{\nipaddr = 127.0.0.0/8\nproto = tls\nsecret = radsec\n}}\n}}\n",
        tls_section(&lab, "aaa.home.example")
    );
    let server = FreeRadius::start(&users("alice@home.example"), &listener);
    let servers = format!(
        "[[radius.pool.server]]\ntls = '{}'\nidentity = 'aaa.home.example'\n",
        server.address
    );
    let broker = broker_with_pool(&lab, &lab.certify("ca", BROKER), &servers);
    let gateway = gateway(&lab, &broker, server.coa_port);
    assert_has(&radclient(gateway.radius("auth"), "auth", LOGIN).attributes, GRANTED);
    radclient(gateway.radius("acct"), "acct", &format!("User-Name = alice@home.example{USAGE}"));
    assert_has(&server.last_request(), USAGE);

    let load = format!("bench load --json --requests 500 --window 32 --connect {}", broker.urls[0]);
    assert_eq!(lab.caliper(&load).json()[0]["results"]["2001"], 500);
}

pub fn freeradius_reaches_us_over_tls() {
    let lab = Lab::default();
    let radius = "[home]\n[radius]\ntls = '127.0.0.1:0'\n[[radius.client]]\nname = 'proxy'\nidentity = 'proxy.visited.example'\n";
    let home = node(&lab, HOME, &(lab.certify("ca", HOME) + radius));
    lab.write("users", users("alice"));
    lab.caliper(&format!("subscriber import users -c {HOME}.toml"));
    let realm = format!(
        "proxy_requests = yes\nhome_server caliper {{\ntype = auth+acct\nproto = tcp\nipaddr = 127.0.0.1\nport = {}\nsecret = radsec\n{}\n}}\n\
         home_server_pool caliper {{\ntype = fail-over\nhome_server = caliper\n}}\nrealm home.example {{\npool = caliper\nnostrip\n}}\n",
        home.radius("tls").port(),
        tls_section(&lab, "proxy.visited.example")
    );
    let proxy = FreeRadius::start("DEFAULT Proxy-To-Realm := home.example\n", &realm);
    assert_has(&radclient((proxy.address, 1812).into(), "auth", LOGIN).attributes, GRANTED);
    let record = format!("User-Name = alice@home.example{USAGE}");
    radclient((proxy.address, 1813).into(), "acct", &record);
    assert_eq!(
        lab.caliper(&format!("accounting export --json -c {HOME}.toml")).json()[0]["session_time"],
        60
    );
}

pub fn the_demos_radclient_line_works() {
    let lab = Lab::default();
    let demo =
        crate::support::process::Process::spawn(lab.command("demo").env("TMPDIR", lab.dir()));
    let output = std::process::Command::new("sh")
        .arg("-c")
        .arg(demo.wait_for_line("| radclient"))
        .output()
        .unwrap();
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stdout).contains("Received Access-Accept"),
        "{output:?}"
    );
}
