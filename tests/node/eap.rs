//! The EAP application as a Diameter client meets it. The interop tests have the methods.

use caliper::diameter::{Message, MessageBuilder, application, avp, command, result};
use md5::{Digest, Md5};

use super::*;
use crate::support::node::SLOW_TIMERS;
use crate::support::script::Script;
use crate::support::wait_until;

const IMSI: &str = "001010000000007";
const IDENTITY: &[u8] = b"\x02\x07\x00\x0a\x01alice";

/// `eap` goes on from within `[home.eap]`.
pub(super) fn start(lab: &Lab, identity: &str, eap: &str) -> (Node, Client) {
    let home = lab.node(
        identity,
        ANY_PORT,
        &format!("[timers]\n{SLOW_TIMERS}{VISITORS}[home.eap]\n{eap}"),
    );
    let key = "00".repeat(16);
    lab.write("all.csv", format!("name,password,k,opc,otp\nalice,wonderland,,,otp-md5 1 test 7965e05436f5029f\n{IMSI},,{key},{key},\n"));
    lab.caliper(&format!("subscriber import all.csv -c {identity}.toml"));
    let client = Client::of(&home);
    (home, client)
}

pub(super) struct Client {
    link: Wire,
    script: Script,
    command: (u32, u32),
}

impl Client {
    fn of(node: &Node) -> Self {
        let (link, script) = (Wire::open(node.address(), NAS), Script { identity: NAS.to_owned() });
        Self { link, script, command: (command::DIAMETER_EAP, application::EAP) }
    }

    fn draft(&self, session: &str, kind: i32, payload: &[u8]) -> MessageBuilder {
        let (command, application) = self.command;
        let mut request = self.script.request(command, application, session, "home.example");
        request
            .put(avp::AUTH_APPLICATION_ID, application)
            .put(avp::AUTH_REQUEST_TYPE, kind)
            .put(avp::EAP_PAYLOAD, payload);
        request
    }

    fn request(&self, session: &str, kind: i32, payload: &[u8]) -> Message {
        self.draft(session, kind, payload).build().unwrap()
    }

    fn ask_with(
        &mut self,
        session: &str,
        payload: &[u8],
        add: impl FnOnce(&mut MessageBuilder),
    ) -> Message {
        let mut request = self.draft(session, 3, payload);
        add(&mut request);
        self.link.ask(&request.build().unwrap())
    }

    fn ask(&mut self, session: &str, payload: &[u8]) -> Message {
        self.ask_with(session, payload, |_| {})
    }

    /// The Result-Code and the EAP packet.
    pub(super) fn say(&mut self, session: &str, payload: &[u8]) -> (u32, Vec<u8>) {
        let answer = self.ask(session, payload);
        (answer.result_code().unwrap(), answer.get(avp::EAP_PAYLOAD).unwrap_or_default().to_vec())
    }

    /// Gives the response that ends the conversation.
    fn begin(&mut self, session: &str, password: &str) -> Vec<u8> {
        md5_response(&self.say(session, IDENTITY).1, password)
    }

    fn finish(&mut self, session: &str, response: &[u8]) -> u32 {
        self.say(session, response).0
    }
}

fn response(request: &[u8], kind: u8, data: &[u8]) -> Vec<u8> {
    [&[2, request[1], 0, 5 + data.len() as u8, kind], data].concat()
}

fn md5_response(request: &[u8], password: &str) -> Vec<u8> {
    assert_eq!(request[4], 4);
    let digest = Md5::digest([&request[1..2], password.as_bytes(), &request[6..22]].concat());
    response(request, 4, &[&[16], &digest[..]].concat())
}

#[test]
fn a_repeated_response_gets_the_same_answer_at_every_round_in_either_application() {
    let lab = Lab::default();
    let (_home, mut client) = start(&lab, SERVER, "methods = ['gtc', 'md5']\nnotice = 'Hello'");
    for (session, command) in [
        ("der", (command::DIAMETER_EAP, application::EAP)),
        ("aar", (command::AA, application::NASREQ)),
    ] {
        client.command = command;
        let mut twice = |payload: &[u8], code| {
            let first = client.say(session, payload);
            assert_eq!((first.0, &first), (code, &client.say(session, payload)));
            first.1
        };
        let request = twice(&[], result::MULTI_ROUND_AUTH);
        let request = twice(&response(&request, 1, b"alice"), result::MULTI_ROUND_AUTH);
        assert_eq!(&request[4..], b"\x02Hello");
        let request = twice(&response(&request, 2, &[]), result::MULTI_ROUND_AUTH);
        assert_eq!(request[4], 6);
        let request = twice(&response(&request, 3, &[13, 4]), result::MULTI_ROUND_AUTH);
        let last = md5_response(&request, "wonderland");
        assert_eq!(twice(&last, result::SUCCESS), [3, last[1], 0, 4]);

        // Nor does the repeat of the last revive a session.
        let mut end =
            client.script.request(command::SESSION_TERMINATION, command.1, session, "home.example");
        end.put(avp::AUTH_APPLICATION_ID, command.1).put(avp::TERMINATION_CAUSE, 1);
        assert_eq!(client.link.ask(&end.build().unwrap()).result_code(), Some(result::SUCCESS));
        let answer = client.ask(session, &last);
        assert_eq!(
            (answer.get(avp::USER_NAME), answer.get(avp::ACCOUNTING_EAP_AUTH_METHOD)),
            (Some("alice@home.example"), Some(4))
        );
        assert!(lab.caliper(&format!("sessions --json -c {SERVER}.toml")).json().is_empty());
    }
}

#[test]
fn a_new_conversation_cannot_collect_the_last_ones_answer() {
    let lab = Lab::default();
    let (_home, mut client) =
        start(&lab, SERVER, "methods = ['md5']\ntimeout = '5m'\nconversations = 1");
    let last = client.begin("port", "wonderland");
    assert_eq!(client.finish("port", &last), result::SUCCESS);
    client.begin("port", "another's");
    client.begin("displacing", "another's");
    assert_eq!(client.finish("port", &last), result::AUTHENTICATION_REJECTED);
}

#[test]
fn a_windows_domain_before_the_name_is_left_out() {
    let lab = Lab::default();
    let (_home, mut client) = start(&lab, SERVER, "methods = ['md5']");
    let (_, request) = client.say("session", b"\x02\x07\x00\x0f\x01HOME\\alice");
    let answer = client.ask("session", &md5_response(&request, "wonderland"));
    assert_eq!(answer.get(avp::USER_NAME), Some("alice@home.example"));
}

#[test]
fn an_accept_names_no_realm_but_ours() {
    let lab = Lab::default();
    let (_home, mut client) = start(&lab, SERVER, "methods = ['md5']");
    for (outer, named) in
        [("x@bank.example", "alice@home.example"), ("x@HOME.example", "alice@HOME.example")]
    {
        let last = client.begin(outer, "wonderland");
        let answer =
            client.ask_with(outer, &last, |request| _ = request.put(avp::USER_NAME, outer));
        assert_eq!(answer.get(avp::USER_NAME), Some(named));
    }
}

#[test]
fn the_first_rounds_framed_mtu_holds_for_the_later_ones() {
    let lab = Lab::default();
    lab.certify("ca", SERVER);
    let tls = format!("tls = {{ cert = 'ca/{SERVER}.pem', key = 'ca/{SERVER}.key' }}");
    let (_home, mut client) = start(&lab, SERVER, &format!("methods = ['ttls']\n{tls}"));
    let first = client.ask_with("s", IDENTITY, |request| _ = request.put(avp::FRAMED_MTU, 300));

    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    let (mut tls, mut hello) = (
        rustls::ClientConnection::new(config.into(), SERVER.try_into().unwrap()).unwrap(),
        Vec::new(),
    );
    tls.write_tls(&mut hello).unwrap();
    let [high, low] = (hello.len() as u16 + 6).to_be_bytes();
    let head = [2, first.get(avp::EAP_PAYLOAD).unwrap()[1], high, low, 21, 0];
    assert_eq!(client.say("s", &[&head[..], &hello].concat()).1.len(), 296);
}

#[test]
fn a_stray_response_gets_the_request_again_five_times() {
    let lab = Lab::default();
    let (_home, mut client) = start(&lab, SERVER, "methods = ['md5']");
    for (session, strays, code) in
        [("few", 5, result::SUCCESS), ("many", 6, result::AUTHENTICATION_REJECTED)]
    {
        let request = client.say(session, IDENTITY).1;
        for count in 1..=strays {
            let stray = if count % 2 == 0 {
                response(&request, 6, b"x")
            } else {
                response(&[0, request[1] + count], 4, &[0])
            };
            let answer = client.ask(session, &stray);
            assert_eq!(answer.get(avp::EAP_REISSUED_PAYLOAD), (count <= 5).then_some(&request[..]));
        }
        assert_eq!(client.finish(session, &md5_response(&request, "wonderland")), code);
    }
}

#[test]
fn a_malformed_packet_ends_its_conversation_with_a_logged_reason() {
    let lab = Lab::default();
    let (home, mut client) = start(&lab, SERVER, "methods = ['md5']");
    let bystander = client.begin("bystander", "wonderland");
    for (packet, reason) in [
        (&[2, 8][..], "has no whole header"),
        (&[2, 8, 0, 4], "and so no Type"),
        (&[2, 8, 0, 99, 4], "has Length 99, but 5 bytes"),
        (&[1, 8, 0, 5, 4], "has code 1, not Response"),
        (&[2, 8, 0, 7, 4, 16, 0], "no value of 16 bytes"),
        (&[2, 8, 0, 5, 3], "the Nak is empty"),
        (&[2, 1, 0, 6, 1, 0xff], "the identity is not UTF-8"),
    ] {
        let right = client.begin(reason, "wonderland");
        assert_eq!(
            client.say(reason, packet),
            (result::AUTHENTICATION_REJECTED, vec![4, packet[1], 0, 4])
        );
        home.process.wait_for_line(reason);
        assert_eq!(client.finish(reason, &right), result::AUTHENTICATION_REJECTED);
    }
    assert_eq!(client.finish("bystander", &bystander), result::SUCCESS);
}

#[test]
fn unfinished_conversations_are_bounded_in_number_and_in_time() {
    let lab = Lab::default();
    let (home, mut client) = start(&lab, SERVER, "methods = ['md5']\nconversations = 10");
    let responses: Vec<_> =
        (0..30).map(|number| client.begin(&number.to_string(), "wonderland")).collect();
    assert_eq!(
        [19, 20].map(|number| client.finish(&number.to_string(), &responses[number])),
        [result::AUTHENTICATION_REJECTED, result::SUCCESS]
    );
    wait_until("the count", || home.metric("caliper_eap_conversations") == 9);
    home.process.wait_for_line("dropped to make room");

    lab.configure(
        SERVER,
        ANY_PORT,
        &format!("{VISITORS}[home.eap]\nmethods = ['md5']\ntimeout = '1s'"),
    );
    lab.caliper(&format!("reload --admin {}", home.admin));
    wait_until("the time-out", || home.metric("caliper_eap_conversations") == 0);
    assert_eq!(client.finish("29", &responses[29]), result::AUTHENTICATION_REJECTED);
    assert_eq!(home.metric(r#"caliper_eap_logins_total{method="md5",outcome="abandoned"}"#), 9);
}

#[test]
fn a_session_is_its_clients_alone_and_ends_with_a_failed_reauthentication() {
    let lab = Lab::default();
    let (_home, mut client) = start(&lab, SERVER, "methods = ['md5']");
    let last = client.begin("s", "wonderland");
    for (identity, code) in
        [("other.visited.example", result::AUTHENTICATION_REJECTED), (NAS, result::SUCCESS)]
    {
        client.script.identity = identity.to_owned();
        assert_eq!(client.finish("s", &last), code);
    }
    let reauthorize =
        |client: &mut Client| client.link.ask(&client.request("s", 2, &[])).result_code().unwrap();
    assert_eq!(reauthorize(&mut client), result::SUCCESS);
    let wrong = client.begin("s", "wrong");
    assert_eq!(client.finish("s", &wrong), result::AUTHENTICATION_REJECTED);
    assert_eq!(reauthorize(&mut client), result::AUTHORIZATION_REJECTED);
}

/// A client on a link of its own, from another realm than the access server's.
fn other_client(home: &Node) -> Client {
    let identity = "nas.other.example";
    let script = Script { identity: identity.to_owned() };
    Client {
        link: Wire::open(home.address(), identity),
        script,
        command: (command::DIAMETER_EAP, application::EAP),
    }
}

const OTHERS: &str = "[[peer]]\nidentity = '*.other.example'\nplain_from = ['127.0.0.1']\n";

#[test]
fn a_peer_that_claims_anothers_names_can_neither_spoil_nor_finish_its_conversation() {
    let lab = Lab::default();
    let (home, mut client) = start(&lab, SERVER, &format!("methods = ['md5']\n{OTHERS}"));
    let mut impostor = other_client(&home);
    impostor.script.identity = NAS.to_owned();
    let last = client.begin("s", "wonderland");
    assert_eq!(impostor.finish("s", &last), result::AUTHENTICATION_REJECTED);
    impostor.begin("s", "wrong");
    assert_eq!(client.finish("s", &last), result::SUCCESS);
    assert_ne!(impostor.finish("s", &last), result::SUCCESS);
}

#[test]
fn a_flood_of_conversations_displaces_only_its_senders_own() {
    let lab = Lab::default();
    let (home, mut client) =
        start(&lab, SERVER, &format!("methods = ['md5']\nconversations = 10\n{OTHERS}"));
    let (last, mut flooder) = (client.begin("s", "wonderland"), other_client(&home));
    for number in 0..30 {
        flooder.begin(&number.to_string(), "wrong");
    }
    home.process.wait_for_line("dropped to make room");
    assert_eq!(client.finish("s", &last), result::SUCCESS);
}

#[test]
fn a_radius_client_that_has_seen_anothers_state_can_neither_spoil_nor_finish_its_conversation() {
    use crate::support::radius::{Packet, SECRET, Station, code, kind, status};

    let client = |name, address| {
        format!("[[radius.client]]\nname = '{name}'\naddress = '{address}'\nsecret = '{SECRET}'\n")
    };
    let sections = format!(
        "methods = ['md5']\n[radius]\nauth = '127.0.0.1:0'\nacct = '127.0.0.1:0'\n{}{}",
        client("a", "127.0.0.1"),
        client("b", "127.0.0.2")
    );
    let lab = Lab::default();
    let (home, _) = start(&lab, SERVER, &sections);
    let (a, b, auth) = (Station::default(), Station::on("127.0.0.2:0"), home.radius("auth"));
    let round = |payload: &[u8]| {
        Packet::request(code::ACCESS_REQUEST)
            .with(kind::USER_NAME, "alice@home.example")
            .with(kind::EAP_MESSAGE, payload)
    };
    let challenge = a.ask(auth, &round(IDENTITY));
    let last = md5_response(challenge.get(kind::EAP_MESSAGE).unwrap(), "wonderland");
    let with_state = |payload| round(payload).echoing(kind::STATE, &challenge);
    assert_eq!(b.ask(auth, &with_state(&last)).code, code::REJECT);
    b.ask(auth, &with_state(IDENTITY));
    let start = Packet::record(status::START, "alice@home.example", "1");
    b.ask(home.radius("acct"), &start.with(kind::CLASS, challenge.get(kind::STATE).unwrap()));
    assert_eq!(a.ask(auth, &with_state(&last)).code, code::ACCEPT);
}

#[test]
fn wrong_passwords_are_throttled_as_they_are_without_eap() {
    let lab = Lab::default();
    let (home, mut client) =
        start(&lab, SERVER, "methods = ['md5']\n[home.throttle]\nfailures = 2\npause = '1h'");
    for (session, password) in [("a", "x"), ("b", "y"), ("c", "wonderland")] {
        let last = client.begin(session, password);
        assert_eq!(client.finish(session, &last), result::AUTHENTICATION_REJECTED);
    }
    home.process.wait_for_line("too many wrong passwords");
}

#[test]
fn nobody_can_race_an_open_one_time_password_challenge() {
    let lab = Lab::default();
    let (home, mut client) = start(&lab, SERVER, "methods = ['otp']");
    let (_, challenge) = client.say("owner", IDENTITY);
    assert_eq!(&challenge[5..], b"otp-md5 0 test ");
    assert_eq!(client.say("racer", IDENTITY).0, result::AUTHENTICATION_REJECTED);
    assert_eq!(
        client.finish("owner", &response(&challenge, 5, b"INCH SEA ANNE LONG AHEM TOUR")),
        result::SUCCESS
    );
    assert_eq!(client.say("next", IDENTITY).0, result::AUTHENTICATION_REJECTED);
    ["challenge open", "used up"]
        .iter()
        .for_each(|reason| drop(home.process.wait_for_line(reason)));
}

#[test]
fn a_broker_keeps_each_conversation_with_one_of_its_servers() {
    let (lab, names) = (Lab::default(), [SERVER, "second.home.example"]);
    let homes = names.map(|name| start(&lab, name, "methods = ['md5']\n[[peer]]\nidentity = 'relay.broker.example'\nplain_from = ['127.0.0.1']").0);
    let peers = [0, 1].map(|at| {
        format!("[[peer]]\nidentity = '{}'\nconnect = '{}'\n", names[at], homes[at].urls[0])
    });
    let broker = lab.node("relay.broker.example", ANY_PORT, &format!("[timers]\n{SLOW_TIMERS}{VISITORS}{}[[route]]\nrealm = 'home.example'\npeers = {names:?}", peers.concat()));
    names.iter().for_each(|name| drop(broker.wait_for_peer(name, "open")));
    let mut client = Client::of(&broker);
    for session in 0..20 {
        client.command =
            [(command::DIAMETER_EAP, application::EAP), (command::AA, application::NASREQ)]
                [session % 2];
        let last = client.begin(&session.to_string(), "wonderland");
        assert_eq!(client.finish(&session.to_string(), &last), result::SUCCESS);
    }
    assert!(homes.iter().all(|home| {
        home.metric(r#"caliper_eap_logins_total{method="md5",outcome="accepted"}"#) > 0
    }));
}

#[test]
fn a_login_that_the_hss_cannot_serve_yet_goes_on_when_its_response_is_repeated() {
    let (lab, port) = (Lab::default(), crate::support::wire::Port::default());
    let (home, mut client) = start(
        &lab,
        SERVER,
        &format!(
            "methods = ['aka']\nhss = {{ host = 'hss.home.example' }}\n{}",
            port.as_peer("hss.home.example")
        ),
    );
    let mut hss = port.open("hss.home.example");
    home.wait_for_peer("hss.home.example", "open");
    let (_, request) = client.say("s", IDENTITY);
    let identity = response(&request, 23, &[&[5, 0, 0, 14, 3, 0, 8][..], b"00010199"].concat());
    for (of_hss, expected) in
        [(result::TOO_BUSY, result::TOO_BUSY), (result::SUCCESS, result::MULTI_ROUND_AUTH)]
    {
        client.link.send(&client.request("s", 3, &identity));
        assert_eq!(hss.serve(of_hss).get(avp::USER_NAME), Some("0010199"));
        assert_eq!(client.link.receive().result_code(), Some(expected));
    }
    // That answer had no vector, which the peer is notified of.
    let (_, notification) = client.say("s", &identity);
    assert_eq!(notification[5..], [12, 0, 0, 12, 1, 0x40, 0]);
    assert_eq!(
        client.finish("s", &response(&notification, 23, &[12, 0, 0])),
        result::AUTHENTICATION_REJECTED
    );
    home.process.wait_for_line("no whole EAP-AKA vector");
}

fn multimedia_auth(origin: &str) -> MessageBuilder {
    let mut request = Script { identity: origin.to_owned() }.request(
        command::MULTIMEDIA_AUTH,
        application::SWX,
        "s",
        "home.example",
    );
    request.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |id| {
        _ = id.put(avp::VENDOR_ID, 10415).put(avp::AUTH_APPLICATION_ID, application::SWX)
    });
    request
        .put(avp::AUTH_SESSION_STATE, 1)
        .put(avp::USER_NAME, IMSI)
        .put(avp::SIP_NUMBER_AUTH_ITEMS, 1000);
    request
}

#[test]
fn an_hss_gives_vectors_only_to_its_listed_peers_and_through_them() {
    let lab = Lab::default();
    let (home, _) =
        start(&lab, SERVER, "methods = ['md5']\n[home.hss]\npeers = ['aaa.visited.example']");
    let (listed, other) = ("aaa.visited.example", "other.visited.example");
    for (peer, links) in [(listed, [(listed, 5), (other, 0)]), (other, [(listed, 0), (other, 0)])] {
        let mut link = Wire::open(home.address(), peer);
        for (origin, vectors) in links {
            let answer = link.ask(&multimedia_auth(origin).build().unwrap());
            assert_eq!(
                answer.avps().get_all(avp::SIP_AUTH_DATA_ITEM).count(),
                vectors,
                "{origin} by {peer}"
            );
        }
    }
}

#[test]
fn an_hss_gives_no_vectors_to_a_broker_behind_a_trusted_relay() {
    let (aaa, relay, broker) = ("aaa.visited.example", "relay.visited.example", "broker.example");
    let lab = Lab::default();
    let keys = format!("methods = ['md5']\n[home.hss]\npeers = ['{aaa}', '{relay}']");
    let (home, _) = start(&lab, SERVER, &keys);
    let mut link = Wire::open(home.address(), relay);
    // All are copies of one request, so the broker gets nothing from the answer cache either.
    let request = multimedia_auth(aaa);
    for (records, expected) in [
        (&[broker][..], (result::AUTHORIZATION_REJECTED, 0)),
        (&[aaa], (result::SUCCESS, 5)),
        (&[broker], (result::AUTHORIZATION_REJECTED, 0)),
        (&[aaa, broker], (result::AUTHORIZATION_REJECTED, 0)),
    ] {
        let mut copy = request.clone();
        records.iter().for_each(|record| _ = copy.put(avp::ROUTE_RECORD, record));
        let answer = link.ask(&copy.build().unwrap());
        let vectors = answer.avps().get_all(avp::SIP_AUTH_DATA_ITEM).count();
        assert_eq!((answer.result_code().unwrap(), vectors), expected, "{records:?}");
    }
}

#[test]
fn a_section_that_cannot_work_is_refused_with_its_cause() {
    let lab = Lab::default();
    for (keys, cause) in [
        ("", "needs methods"),
        ("methods = ['mschapv2']", "unknown variant `mschapv2`"),
        ("methods = ['peap']", "the method peap needs tls"),
        ("methods = ['tls']\ntls = { cert = 'a', key = 'b' }", "needs tls.ca"),
        (
            "methods = ['ttls']\ntls = { cert = 'missing.pem', key = 'b' }",
            "home.eap.tls: cannot read missing.pem",
        ),
        ("methods = ['aka']\nhss = { realm = 'other.example' }", "hss needs the host"),
    ] {
        let outcome = lab.try_caliper(&format!(
            "check -c {}",
            lab.configure(SERVER, &[], &format!("[home.eap]\n{keys}"))
        ));
        assert!(outcome.status == 1 && outcome.stderr.contains(cause), "{outcome:?}");
    }
}

#[test]
fn a_second_login_that_reports_another_address_has_its_restrictions_and_its_session() {
    let lab = Lab::default();
    let pool = "methods = ['md5']\n[[home.pool]]\nname = 'main'\nrange = '10.64.0.1'";
    let (_home, mut client) = start(&lab, SERVER, pool);
    let reply = "Filter-Id=walled --reply Session-Timeout=600";
    lab.caliper(&format!(
        "subscriber add alice --update --pool main --reply {reply} -c {SERVER}.toml"
    ));
    for (session, reported) in [("first", [0; 4]), ("second", [192, 168, 1, 50])] {
        let response = client.begin(session, "wonderland");
        let accept = client.ask_with(session, &response, |request| {
            request.put(avp::CALLING_STATION_ID, "phone").put(avp::FRAMED_IP_ADDRESS, &reported);
        });
        assert_eq!(
            (
                accept.get(avp::FILTER_ID),
                accept.get(avp::SESSION_TIMEOUT),
                accept.get(avp::FRAMED_IP_ADDRESS)
            ),
            (Some("walled"), Some(600), Some(&[10, 64, 0, 1][..]))
        );
        let sessions = lab.caliper(&format!("sessions --json -c {SERVER}.toml")).json();
        assert_eq!(Vec::from_iter(sessions.iter().map(|line| &line["session_id"])), [session]);
    }
}
