//! RADIUS over TLS between two nodes: NAS, gateway and pool on one side, a home server on the other.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::*;
use crate::support::certificates::{SHORT_LIFE, tls_client};
use crate::support::{PATIENCE, wait_until};

const HOME: &str = "[home]\n[radius]\ntls = '127.0.0.1:0'\n[[radius.client]]\nname = 'roaming'\n";

fn home(lab: &Lab, client: &str) -> Node {
    let home =
        lab.node(SERVER, &[], &format!("{}{HOME}identity = '{client}'", lab.certify("ca", SERVER)));
    lab.caliper(&format!("subscriber add alice --password wonderland -c {SERVER}.toml"));
    home
}

/// It expects a certificate for `server`.
fn gateway(lab: &Lab, home: &Node, server: &str, client: &str) -> Node {
    gateway_with(lab, home, server, &radius_section("", client))
}

fn gateway_with(lab: &Lab, home: &Node, server: &str, radius: &str) -> Node {
    let pool = format!(
        "[[route]]\nrealm = 'home.example'\npeers = ['radius.home.example']\n\
         [[radius.pool]]\nidentity = 'radius.home.example'\nrealm = 'home.example'\ntimeout = '1m'\n\
         [[radius.pool.server]]\ntls = '{}'\nidentity = '{server}'",
        home.radius("tls")
    );
    let gateway = lab.node(
        GATEWAY,
        &[],
        &format!("{}[timers]\n{SLOW_TIMERS}{radius}{pool}", lab.certify("ca", GATEWAY),),
    );
    gateway.wait_for_peer("radius.home.example", "open");
    gateway
}

/// With no reply, the NAS turns to another gateway.
fn assert_unserved(nas: &Station, gateway: &Node) {
    nas.send(gateway.radius("auth"), &Packet::login(ALICE, "wonderland"));
    gateway.process.wait_for_line("radius.home.example answered 3002");
    nas.assert_quiet(gateway.radius("auth"));
}

#[test]
fn login_accounting_and_disconnect_share_one_connection() {
    let (lab, nas, port) = (Lab::default(), Station::default(), Station::default());
    let home = home(&lab, GATEWAY);
    let gateway = gateway(&lab, &home, SERVER, &format!("coa_port = {}", port.address().port()));
    let accept = nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wonderland"));
    assert_eq!((accept.code, accept.all(kind::CLASS).len()), (code::ACCEPT, 2));
    assert_eq!(nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wrong")).code, code::REJECT);
    nas.ask(
        gateway.radius("acct"),
        &Packet::record(status::START, ALICE, "1").echoing(kind::CLASS, &accept),
    );
    let [session, record] = ["sessions", "accounting export"]
        .map(|command| lab.caliper(&format!("{command} --json -c {SERVER}.toml")).json().remove(0));
    assert_eq!(
        (&session["session_id"], &session["radius_client"]),
        (&record["session_id"], &"roaming.radius.home.example".into())
    );

    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(
                port.serve(|request| request.reply(code::DISCONNECT_ACK))
                    .text(kind::ACCT_SESSION_ID),
                Some("1")
            )
        });
        lab.caliper(&format!("disconnect alice --admin {}", home.admin));
    });
}

#[test]
fn each_end_must_have_the_certificate_that_the_other_expects() {
    for (client, server, at_home, text) in [
        (
            "other.visited.example",
            SERVER,
            true,
            "no [[radius.client]] at this address has an identity that its certificate names (aaa.visited.example)",
        ),
        (
            GATEWAY,
            "other.home.example",
            false,
            "the certificate is for server.home.example, not other.home.example",
        ),
    ] {
        let (lab, nas) = (Lab::default(), Station::default());
        let home = home(&lab, client);
        let gateway = gateway(&lab, &home, server, "");
        assert_unserved(&nas, &gateway);
        if at_home { &home } else { &gateway }.process.wait_for_line(text);
    }
}

#[test]
fn a_client_that_a_reload_removes_loses_its_connection() {
    let (lab, nas) = (Lab::default(), Station::default());
    let home = home(&lab, GATEWAY);
    let gateway = gateway(&lab, &home, SERVER, "");
    let file = format!("{SERVER}.toml");
    let text = std::fs::read_to_string(lab.dir().join(&file)).unwrap();
    for client in [GATEWAY, "other.visited.example", GATEWAY] {
        lab.write(&file, text.replace(GATEWAY, client));
        lab.caliper(&format!("reload --admin {}", home.admin));
        match client {
            GATEWAY => assert_eq!(
                nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wonderland")).code,
                code::ACCEPT
            ),
            _ => assert_unserved(&nas, &gateway),
        }
    }
}

/// A RADIUS/TLS client's connection.
struct Connection(StreamOwned<ClientConnection, TcpStream>);

impl Connection {
    fn open(config: &Arc<ClientConfig>, node: &Node, identity: &'static str) -> Self {
        let socket = TcpStream::connect(node.radius("tls")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        let session = ClientConnection::new(config.clone(), identity.try_into().unwrap()).unwrap();
        Self(StreamOwned::new(session, socket))
    }

    /// Whether a Status-Server gets its reply.
    fn is_served(&mut self) -> bool {
        let (request, mut reply) =
            (Packet::request(code::STATUS_SERVER).encode("radsec"), [0; 4096]);
        let read = self.0.write_all(&request).and_then(|()| self.0.read(&mut reply));
        read.is_ok_and(|length| length > 0 && reply[0] == code::ACCEPT)
    }
}

/// Makes the authority in `ca`, and has it give this validity to certificates from now on.
fn set_validity(lab: &Lab, validity: &str) {
    if !lab.dir().join("ca").exists() {
        lab.certify("ca", "first.example");
    }
    let profile = std::fs::read_to_string(lab.dir().join("ca/profile.toml")).unwrap();
    let rest: Vec<_> = profile.lines().filter(|line| !line.starts_with("validity")).collect();
    lab.write("ca/profile.toml", format!("validity = '{validity}'\n{}", rest.join("\n")));
}

#[test]
fn a_client_is_known_by_an_address_in_its_certificate() {
    for address in ["127.0.0.1", "2001:db8::1"] {
        let lab = Lab::default();
        let home = home(&lab, address);
        lab.caliper(&format!("pki issue nas.example --alias {address} --dir ca"));
        lab.caliper("pki issue other.example --alias 127.0.0.2 --dir ca");
        let is_served = |stem| {
            Connection::open(&tls_client(&lab, stem, "ca/ca.pem"), &home, SERVER).is_served()
        };
        assert!(is_served("ca/nas.example") && !is_served("ca/other.example"));
        home.process.wait_for_line("that its certificate names (other.example, 127.0.0.2)");
    }
}

#[test]
fn an_authority_that_is_confined_to_a_realm_vouches_only_for_the_peers_own_address() {
    for (address, is_served) in [("127.0.0.1", true), ("192.0.2.7", false)] {
        let lab = Lab::default();
        let home = home(&lab, address);
        lab.write("sub/profile.toml", std::fs::read(lab.dir().join("ca/profile.toml")).unwrap());
        lab.caliper("pki init --dir sub --parent ca --realm visited.example");
        lab.caliper(&format!("pki issue {GATEWAY} --alias {address} --dir sub"));
        let config = tls_client(&lab, &format!("sub/{GATEWAY}"), "ca/ca.pem");
        assert_eq!(Connection::open(&config, &home, SERVER).is_served(), is_served);
    }
}

#[test]
fn a_clients_connection_closes_when_its_certificate_expires() {
    let lab = Lab::default();
    let home = home(&lab, GATEWAY);
    lab.caliper(&format!("pki issue {GATEWAY} --validity {SHORT_LIFE:?} --dir ca"));
    let config = tls_client(&lab, &format!("ca/{GATEWAY}"), "ca/ca.pem");
    let mut connection = Connection::open(&config, &home, SERVER);
    assert!(connection.is_served());
    home.process.wait_for_line("RADIUS connection closed: its certificate expired at");
    assert!(!connection.is_served());
}

#[test]
fn the_connection_to_a_server_closes_when_its_certificate_expires() {
    let (lab, nas) = (Lab::default(), Station::default());
    set_validity(&lab, &format!("{SHORT_LIFE:?}"));
    let home = home(&lab, GATEWAY);
    set_validity(&lab, "1d");
    let gateway = gateway(&lab, &home, SERVER, "");
    assert_eq!(
        nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wonderland")).code,
        code::ACCEPT
    );
    gateway.process.wait_for_line("RADIUS connection closed: its certificate expired at");
    assert_unserved(&nas, &gateway);
}

#[test]
fn diameter_peers_radius_clients_and_radius_servers_each_have_an_expiry_metric() {
    let (lab, nas) = (Lab::default(), Station::default());
    set_validity(&lab, "132h");
    let home = home(&lab, GATEWAY);
    let [peer, _] = ["peer.visited.example", "nas.example"].map(|name| lab.certify("ca", name));
    let peer = lab.node(
        "peer.visited.example",
        &["tls://127.0.0.1:0"],
        &format!("{peer}[[peer]]\nidentity = '*'"),
    );
    let more = format!(
        "[[radius.client]]\nname = 'ap'\nidentity = 'nas.example'\n\
         [[peer]]\nidentity = 'peer.visited.example'\nconnect = '{}'",
        peer.urls[0]
    );
    let gateway = gateway_with(&lab, &home, SERVER, &radius_section("tls = '127.0.0.1:0'", &more));
    nas.ask(gateway.radius("auth"), &Packet::login(ALICE, "wonderland"));
    let mut client =
        Connection::open(&tls_client(&lab, "ca/nas.example", "ca/ca.pem"), &gateway, GATEWAY);
    assert!(client.is_served());
    gateway.wait_for_peer("peer.visited.example", "open");

    let days =
        |labels: &str| gateway.metric(&format!("caliper_peer_certificate_expiry_days{{{labels}}}"));
    let of_server = format!("peer=\"tls://{}\",role=\"radius-server\"", home.radius("tls"));
    let of_client = "peer=\"ap\",role=\"radius-client\"";
    assert_eq!(["peer=\"peer.visited.example\"", of_client, &of_server].map(days), [5; 3]);
    drop(client);
    wait_until("the client's series to go", || days(of_client) == 0);
}

#[test]
fn a_client_that_opens_too_many_connections_loses_only_its_own() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let lab = Lab::default();
    let tls = lab.certify("ca", SERVER);
    let clients = format!(
        "identity = '{GATEWAY}'\n[[radius.client]]\nname = 'flood'\nidentity = 'flood.example'"
    );
    let home = lab.node(SERVER, &[], &format!("{tls}[timers]\n{SLOW_TIMERS}{HOME}{clients}"));
    let [quiet, flood] = [GATEWAY, "flood.example"].map(|name| {
        lab.certify("ca", name);
        tls_client(&lab, &format!("ca/{name}"), "ca/ca.pem")
    });
    let open = |config| {
        let mut connection = Connection::open(config, &home, SERVER);
        assert!(connection.is_served());
        connection
    };
    let mut only = open(&quiet);
    let mut many: Vec<_> = (0..4100).map(|_| open(&flood)).collect();
    assert!(only.is_served());
    let served: Vec<_> = many[..7].iter_mut().map(Connection::is_served).collect();
    assert_eq!(served, [false, false, false, false, false, true, true]);
}
