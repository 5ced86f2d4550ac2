//! Wrong keys, replays, and who may see or ask for a session key.

use std::net::UdpSocket;

use caliper::diameter::{Message, MessageBuilder, application, avp, command, result};

use super::*;
use support::PATIENCE;
use support::mobility::put_registration;
use support::wire::Wire;

fn socket(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind((address, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn exchange(network: &Network, host: u8, request: &[u8]) -> Vec<u8> {
    let (socket, mut reply) = (socket(&network.address(2)), vec![0; 2048]);
    socket.send_to(request, (network.address(host), PORT)).unwrap();
    let length = socket.recv(&mut reply).unwrap();
    reply[..length].to_vec()
}

/// Registers by way of a listener, which `meddle`s with each reply and gives the last request.
fn overhear(
    network: &Network,
    host: u8,
    options: &str,
    meddle: impl Fn(&mut Vec<u8>) + Sync,
) -> (Value, Vec<u8>) {
    let tap = socket(&network.address(3));
    let address = tap.local_addr().unwrap();
    std::thread::scope(|scope| {
        let listener = scope.spawn(|| {
            let (mut request, mut last) = (vec![0; 2048], Vec::new());
            while let (length @ 1.., mobile) = tap.recv_from(&mut request).unwrap() {
                last = request[..length].to_vec();
                let mut reply = exchange(network, host, &last);
                meddle(&mut reply);
                tap.send_to(&reply, mobile).unwrap();
            }
            last
        });
        let options = format!("{options} --care-of {}", network.address(host));
        let report = network.register_at("mn", &address.to_string(), &options);
        tap.send_to(&[], address).unwrap();
        (report, listener.join().unwrap())
    })
}

fn connect(node: &Node, identity: &str) -> Wire {
    let mut wire = Wire::connect(node.address(), identity);
    assert_eq!(
        wire.ask(&wire.cer(&[application::MOBILE_IPV4])).result_code(),
        Some(result::SUCCESS)
    );
    wire
}

fn amr(wire: &Wire, user: &str, registration: &[u8], offset: u32, features: u32) -> MessageBuilder {
    let session = format!("{};{}", wire.identity, fastrand::u64(..));
    let mut request =
        wire.request(command::AA_MOBILE_NODE, application::MOBILE_IPV4, &session, "home.example");
    put_registration(&mut request, user, registration, offset, features);
    request
}

fn has_key(message: &Message) -> bool {
    let keys = [avp::MIP_FA_TO_MN_MSA, avp::MIP_FA_TO_HA_MSA, avp::MIP_HA_TO_MN_MSA];
    keys.into_iter().any(|key| message.get(key).is_some())
}

#[test]
fn only_the_subscribers_own_key_spi_and_algorithm_pass() {
    let (network, _foreign, home) = five_processes(USUAL);
    for (user, options, code) in [
        ("mn", "--key ff0102030405060708090a0b0c0d0e0f", 108),
        ("mn", "--key ff0102030405060708090a0b0c0d0e0f --spi 2", 108),
        ("mn", "--spi 4098", 108),
        ("mn", "--algorithm keyed-md5", 108),
        ("sha", "--spi 4098", 108),
        ("nobody", "", 108),
        ("mn", "--spi 2", 0),
        ("sha", "--spi 4098 --algorithm hmac-sha1", 0),
        ("keyed", "--spi 4099 --algorithm keyed-md5", 0),
    ] {
        assert_eq!(network.register(user, FA, options)["code"], code, "{user} {options}");
    }
    assert_eq!(bindings(&home).len(), 3);
    network.home.process.wait_for_line("wrong MN-AAA authenticator");
    assert!(!network.home.process.output().contains(KEY));

    network.lab.caliper(&format!("subscriber add mn --update --disabled -c {SERVER}.toml"));
    assert_eq!(network.register("mn", FA, "")["code"], 65);
}

#[test]
fn a_replay_fails_at_each_agent_and_leaves_the_keys_alone() {
    let (network, _foreign, home) = five_processes(USUAL);
    let (_, first) = overhear(&network, FA, "", |_| {});
    assert_eq!(exchange(&network, FA, &first)[1], 106);

    // A foreign agent that heeds no challenge gets as far as the home agent.
    network.register("mn", FA, "--state mn.json");
    let mut careless = connect(&network.visited, "fa2.visited.example");
    let answer = careless.ask(
        &amr(&careless, "mn@home.example", &first, first.len() as u32 - 16, 117).build().unwrap(),
    );
    assert_eq!(answer.result_code(), Some(result::MIP_REPLY_FAILURE));
    assert_eq!(answer.get(avp::MIP_REG_REPLY).unwrap()[1], 133);
    assert!(!has_key(&answer));
    assert_eq!(network.register("mn", FA, "--state mn.json")["asked_home_server"], false);

    let direct = format!("--co-located --state direct.json --home-agent {}", network.address(HA));
    let (_, with_server) = overhear(&network, HA, &direct, |_| {});
    let (_, mut with_keys) = overhear(&network, HA, &direct, |_| {});
    let before = bindings(&home);
    assert_eq!(
        [&with_server, &with_keys].map(|request| exchange(&network, HA, request)[1]),
        [133, 133]
    );
    with_keys[15] ^= 1;
    assert_eq!(exchange(&network, HA, &with_keys)[1], 131);
    assert_eq!(
        fields(&bindings(&home)[0], &["care_of_address"]),
        fields(&before[0], &["care_of_address"])
    );
}

#[test]
fn the_mobile_node_drops_an_acceptance_that_has_been_changed() {
    let (network, _foreign, _home) = five_processes(USUAL);
    let is_spoilt = std::sync::atomic::AtomicBool::new(false);
    let (report, _) = overhear(&network, FA, "", |reply| {
        if reply[1] == 0 && !is_spoilt.swap(true, std::sync::atomic::Ordering::Relaxed) {
            reply[7] = 99;
        }
    });
    assert_eq!(report["home_address"], "10.64.0.1");
    assert!(is_spoilt.into_inner());
}

#[test]
fn the_foreign_agent_names_what_is_wrong_with_a_request() {
    let (network, foreign, _home) = five_processes(USUAL);
    let fixed = [&[1, 0, 0, 60][..], &[0; 20]].concat();
    let with = |extensions: &[u8]| [&fixed, extensions].concat();
    let unknown_challenge = [&b"\x83\x02mn\x84\x04abcd\x24\x01\x00\x14"[..], &[1; 20]].concat();
    for (request, code) in [
        (with(b""), 97),
        (with(b"\x83\x09mn"), 70),
        (with(b"\x83\x02mn\x83\x02mn"), 70),
        (with(b"\x83\x05m@a b"), 70),
        (with(b"\x83\x02mn"), 105),
        (with(&unknown_challenge), 104),
        (with(b"\x83\x02mn\x21\x04\x00\x00\x01\x00"), 67),
    ] {
        assert_eq!(exchange(&network, FA, &request)[1], code, "{request:?}");
    }
    let sender = socket(&network.address(2));
    for dropped in
        [vec![1], vec![9; 30], with(b"\x50\x00"), with(b"\x83\x02mn\x84\x01a"), vec![3; 20]]
    {
        sender.send_to(&dropped, (network.address(FA), PORT)).unwrap();
    }
    wait_until("five drops", || {
        foreign.metric(r#"caliper_mip_dropped_total{role="foreign_agent"}"#) == 5
    });
}

#[test]
fn keys_cross_no_agent_that_is_not_trusted() {
    let (network, foreign, home) = five_processes("trusted_agents = ['aaa.visited.example']");
    let (report, request) = overhear(&network, FA, "", |_| {});
    assert_eq!(report["code"], 65);
    foreign.process.wait_for_line(
        "5025 END_TO_END_MIP_KEY_ENCRYPTION: the keys would cross relay.broker.example",
    );
    assert_eq!(bindings(&home), [Value::Null; 0]);

    // Nor does a HAR take a route through one when its home agent is away.
    drop(home);
    let file = network.lab.dir().join(format!("{SERVER}.toml"));
    let route = "\n[[route]]\nrealm = '*'\naction = 'relay'\npeers = ['relay.broker.example']";
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + route).unwrap();
    network.lab.caliper(&format!("reload --admin {}", network.home.admin));
    let mut direct = connect(&network.home, "direct.visited.example");
    let answer = direct.ask(
        &amr(&direct, "mn@home.example", &request, request.len() as u32 - 16, 117).build().unwrap(),
    );
    assert!(
        matches!(answer.result_code(), Some(4006 | 5025)),
        "{:?}",
        answer.get(avp::ERROR_MESSAGE)
    );
    assert_eq!(network.home.peer("relay.broker.example")["traffic"]["requests_out"], 0);
}

#[test]
fn the_home_server_checks_the_amr_against_the_registration() {
    let (network, _foreign, _home) = five_processes(USUAL);
    let direct = format!("--co-located --home-agent {}", network.address(HA));
    let ((_, request), (_, co_located)) =
        (overhear(&network, FA, "", |_| {}), overhear(&network, HA, &direct, |_| {}));
    let mut wire = connect(&network.home, "direct.visited.example");
    let end = request.len() as u32 - 16;
    for (user, registration, offset, features, code) in [
        ("second@home.example", &request[..], end, 117, result::AUTHENTICATION_REJECTED),
        ("mn@home.example", &request, end - 1, 117, result::INVALID_AVP_VALUE),
        ("mn@home.example", &request, u32::MAX, 117, result::INVALID_AVP_VALUE),
        ("mn@home.example", &request[..40], 24, 117, result::INVALID_AVP_VALUE),
        ("mn@home.example", &[], 0, 117, result::INVALID_AVP_VALUE),
        // A foreign agent must not get the home agent's key by posing as one.
        ("mn@home.example", &request, end, 272, result::CONTRADICTING_AVPS),
        (
            "mn@home.example",
            &co_located,
            co_located.len() as u32 - 16,
            272,
            result::NO_FOREIGN_HA_SERVICE,
        ),
    ] {
        let answer = wire.ask(&amr(&wire, user, registration, offset, features).build().unwrap());
        assert_eq!(
            (answer.result_code(), has_key(&answer)),
            (Some(code), false),
            "{:?}",
            answer.get(avp::ERROR_MESSAGE)
        );
    }
}

#[test]
fn strangers_can_send_neither_an_amr_nor_a_har() {
    let (network, foreign, _home) = five_processes(USUAL);
    let (_, request) = overhear(&network, FA, "", |_| {});
    let mut stranger = connect(&network.visited, "nas.visited.example");
    let answer = stranger.ask(&amr(&stranger, "mn@home.example", &request, 0, 0).build().unwrap());
    assert_eq!(
        answer.get(avp::ERROR_MESSAGE),
        Some("nas.visited.example is not in mip.foreign_server.foreign_agents")
    );

    let mut insider = connect(&network.home, "nas.home.example");
    let mut har =
        insider.request(command::HOME_AGENT_MIP, application::MOBILE_IPV4, "nas;1", "home.example");
    har.put(avp::DESTINATION_HOST, "ha.home.example")
        .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4)
        .put(avp::USER_NAME, "mn@home.example")
        .put(avp::MIP_REG_REQUEST, &request)
        .put(avp::AUTHORIZATION_LIFETIME, 60)
        .put(avp::AUTH_SESSION_STATE, 0)
        .put(avp::MIP_FEATURE_VECTOR, 0);
    let answer = insider.ask(&har.build().unwrap());
    assert_eq!(
        answer.get(avp::ERROR_MESSAGE),
        Some("server.home.example is not in mip.home_agent.trusted_agents")
    );

    let file = network.lab.dir().join("aaa.visited.example.toml");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + "realms = ['other.example']")
        .unwrap();
    network.lab.caliper(&format!("reload --admin {}", network.visited.admin));
    assert_eq!(network.register("second", FA, "")["code"], 65);
    foreign.process.wait_for_line("home.example is not in mip.foreign_server.realms");
}

/// A first request of `mn`, as the agent `host` would get it. No agent has seen it.
fn unsent(network: &Network, host: u8, options: &str) -> Vec<u8> {
    let (tap, mut request) = (socket(&network.address(3)), vec![0; 2048]);
    let line = format!(
        "mip register mn@home.example --agent {} --spi 4097 --key {KEY} --care-of {} {options}",
        tap.local_addr().unwrap(),
        network.address(host)
    );
    let _node = support::process::Process::spawn(&mut network.lab.command(&line));
    let length = tap.recv(&mut request).unwrap();
    request[..length].to_vec()
}

#[test]
fn a_copy_and_a_retransmission_of_a_co_located_request_leave_one_session() {
    let (network, _foreign, home) = five_processes(USUAL);
    let options = format!("--co-located --home-agent {}", network.address(HA));
    let [first, second] = [(); 2].map(|()| unsent(&network, HA, &options));
    network.home.process.signal(support::process::Signal::STOP);
    let sender = socket(&network.address(2));
    for request in [&second, &first, &first] {
        sender.send_to(request, (network.address(HA), PORT)).unwrap();
    }
    home.process.wait_for_line("it is a copy");
    network.home.process.signal(support::process::Signal::CONT);
    let mut reply = [0; 2048];
    let replies = [(); 2].map(|()| {
        sender.recv(&mut reply).unwrap();
        (if reply[16..20] == second[20..24] { "newer" } else { "older" }, reply[1])
    });
    // Diameter's answers have no order. The older is accepted only if it is taken first.
    assert!(
        matches!(replies, [("newer", 0), ("older", 133)] | [("older", 0), ("newer", 0)]),
        "{replies:?}"
    );
    wait_until("its reports", || home.metric("caliper_mip_unreported") == 0);
    assert_eq!(network.sessions(1)[0]["session_id"], bindings(&home)[0]["session_id"]);
}

#[test]
fn only_our_home_agent_can_speak_for_a_co_located_node() {
    let (network, _foreign, _home) = five_processes(USUAL);
    let request =
        unsent(&network, HA, &format!("--co-located --home-agent {}", network.address(HA)));
    let mut stranger = connect(&network.home, "other.visited.example");
    let forged = amr(&stranger, "mn@home.example", &request, request.len() as u32 - 16, 256);
    let mut parts = support::cms::Parts::of(&forged.build().unwrap());
    parts.set(avp::ORIGIN_HOST.id(), b"ha.home.example");
    parts.set(avp::ORIGIN_REALM.id(), b"home.example");
    assert_eq!(
        stranger.ask(&parts.join()).result_code(),
        Some(result::END_TO_END_MIP_KEY_ENCRYPTION)
    );
}

#[test]
fn a_realm_in_capitals_is_the_same_mobile_node() {
    let (network, foreign, home) = five_processes(USUAL);
    for realm in ["home.example", "HOME.example"] {
        network.lab.caliper(&format!(
            "mip register mn@{realm} --agent {}:{PORT} --spi 4097 --key {KEY} --timeout 1m",
            network.address(FA)
        ));
    }
    assert_eq!([&foreign, &home].map(|agent| bindings(agent).len()), [1, 1]);
    network.sessions(2);
}

/// The foreign agent's server has this proxy rule.
fn under_rule(rule: &str) -> (Network, Node, Node) {
    let route = format!(
        "[[route]]\nrealm = 'home.example'\naction = 'proxy'\npeers = ['relay.broker.example']\nrule = [{rule}]"
    );
    let network = Network::new(USUAL, &route);
    let (foreign, home) =
        (network.foreign_agent("fa", FA, ""), network.home_agent("ha.home.example", HA, ""));
    (network, foreign, home)
}

#[test]
fn an_authorisation_ends_with_its_keys() {
    let (network, _foreign, _home) =
        under_rule("{ on = 'answer', set = { MIP-MSA-Lifetime = 1 } }");
    assert_eq!(network.register("mn", FA, "--state mn.json")["code"], 0);
    wait_until("the key to be refused", || {
        network.register("mn", FA, "--state mn.json")["asked_home_server"] == true
    });
}

#[test]
fn the_foreign_agent_vouches_only_for_its_own_care_of_address() {
    let (network, _foreign, _home) = under_rule(
        "{ when = [{ avp = 'MIP-HA-to-FA-SPI', present = true }], reject = 'AUTHORIZATION_REJECTED' }",
    );
    let co_located = format!("--co-located --home-agent {}", network.address(HA));
    let accepted =
        ["", &co_located].map(|options| network.register("mn", FA, options)["code"] == 0);
    assert_eq!(accepted, [false, true]);
}

/// A HAR for `mn` with a key of its sender's choice, and with this origin and these Route-Records.
fn forged_har(registration: &[u8], [host, realm]: [&str; 2], records: &[&str]) -> Message {
    let mut har = MessageBuilder::request(command::HOME_AGENT_MIP, application::MOBILE_IPV4);
    har.put(avp::SESSION_ID, "forged;1")
        .put(avp::ORIGIN_HOST, host)
        .put(avp::ORIGIN_REALM, realm)
        .put(avp::DESTINATION_REALM, "home.example")
        .put(avp::DESTINATION_HOST, "ha.home.example")
        .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4)
        .put(avp::USER_NAME, "mn@home.example")
        .put(avp::MIP_REG_REQUEST, registration)
        .put(avp::AUTHORIZATION_LIFETIME, 60)
        .put(avp::AUTH_SESSION_STATE, 0)
        .put(avp::MIP_FEATURE_VECTOR, 16);
    har.group(avp::MIP_MN_TO_HA_MSA, |msa| {
        msa.put(avp::MIP_ALGORITHM_TYPE, 2)
            .put(avp::MIP_REPLAY_MODE, 3)
            .put(avp::MIP_NONCE, &[1; 16]);
    });
    har.group(avp::MIP_HA_TO_MN_MSA, |msa| {
        msa.put(avp::MIP_ALGORITHM_TYPE, 2)
            .put(avp::MIP_REPLAY_MODE, 3)
            .put(avp::MIP_SESSION_KEY, &[2; 20]);
    });
    records.iter().for_each(|record| _ = har.put(avp::ROUTE_RECORD, record));
    har.build().unwrap()
}

const OUTSIDER: &str = "aaa.other.example";
const RELAY: &str = "relay.home.example";

/// A home agent that has `mn`'s binding, with links from an outsider and from a trusted relay.
fn home_agent_with_more_peers() -> (Network, [Node; 2], [Wire; 2]) {
    let network = Network::new(USUAL, "");
    let foreign = network.foreign_agent("fa", FA, "");
    let keys = format!("trusted_agents = ['{RELAY}']\n{}", support::cms::OPEN_DOOR);
    let home = network.listening_home_agent("ha.home.example", HA, support::cms::LISTEN, &keys);
    assert_eq!(network.register("mn", FA, "")["code"], 0);
    let links = [OUTSIDER, RELAY].map(|name| connect(&home, name));
    (network, [home, foreign], links)
}

#[test]
fn a_peer_outside_the_realm_cannot_move_a_binding_with_a_har() {
    let (network, [home, _foreign], [mut outsider, mut relay]) = home_agent_with_more_peers();
    let registration = unsent(&network, 99, "");
    let care_of = || bindings(&home)[0]["care_of_address"].clone();
    let har = |host, records: &[&str]| forged_har(&registration, [host, "home.example"], records);
    for answer in [
        outsider.ask(&har(OUTSIDER, &[])),
        outsider.ask(&har(SERVER, &[SERVER])),
        relay.ask(&har(OUTSIDER, &[OUTSIDER])),
        relay.ask(&har(SERVER, &[OUTSIDER])),
        relay.ask(&har(SERVER, &[SERVER, OUTSIDER])),
        outsider.ask(&forged_har(&registration, [OUTSIDER, "other.example"], &[])),
    ] {
        assert_eq!(answer.result_code(), Some(result::NO_FOREIGN_HA_SERVICE));
    }
    assert_eq!(care_of(), network.address(FA));
    assert_eq!(relay.ask(&har(SERVER, &[SERVER])).result_code(), Some(result::SUCCESS));
    assert_eq!(care_of(), network.address(99));
}

#[test]
fn a_peer_outside_the_realm_cannot_end_a_binding_with_an_asr() {
    let (_network, [home, _foreign], [mut outsider, mut relay]) = home_agent_with_more_peers();
    let session = bindings(&home)[0]["session_id"].as_str().unwrap().to_owned();
    let asr = |host: &str, records: &[&str]| {
        let mut asr = MessageBuilder::request(command::ABORT_SESSION, application::MOBILE_IPV4);
        asr.put(avp::SESSION_ID, &session)
            .put(avp::ORIGIN_HOST, host)
            .put(avp::ORIGIN_REALM, "home.example")
            .put(avp::DESTINATION_REALM, "home.example")
            .put(avp::DESTINATION_HOST, "ha.home.example")
            .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4);
        records.iter().for_each(|record| _ = asr.put(avp::ROUTE_RECORD, record));
        asr.build().unwrap()
    };
    for answer in [
        outsider.ask(&asr(OUTSIDER, &[])),
        outsider.ask(&asr(SERVER, &[SERVER])),
        relay.ask(&asr(OUTSIDER, &[OUTSIDER])),
        relay.ask(&asr(SERVER, &[OUTSIDER])),
    ] {
        assert_eq!(answer.result_code(), Some(result::UNKNOWN_SESSION_ID));
    }
    assert_eq!(relay.ask(&asr(SERVER, &[SERVER])).result_code(), Some(result::SUCCESS));
    assert!(bindings(&home).is_empty());
}

#[test]
fn a_foreign_server_takes_a_har_only_by_the_way_to_its_realm() {
    let network = Network::new(USUAL, "home_agents = ['ha.visited.example']");
    let mut insider = connect(&network.visited, "nas.visited.example");
    let har = forged_har(&unsent(&network, FA, ""), [SERVER, "home.example"], &[SERVER]);
    let mut har = support::cms::Parts::of(&har);
    har.set(avp::DESTINATION_REALM.id(), b"visited.example");
    har.set(avp::DESTINATION_HOST.id(), b"ha.visited.example");
    support::cms::assert_refused(
        &insider.ask(&har.join()),
        result::NO_FOREIGN_HA_SERVICE,
        "leads through nas.visited.example",
    );
}

#[test]
fn a_peer_gets_no_home_agents_key_by_naming_a_realm_that_may_lend_one() {
    let network = Network::new(&format!("{USUAL}home_agents_in = ['visited.example']"), "");
    let request =
        unsent(&network, HA, &format!("--co-located --home-agent {}", network.address(HA)));
    let outcomes = [OUTSIDER, "ha.visited.example"].map(|name| {
        let mut wire = connect(&network.home, name);
        let request = amr(&wire, "mn@home.example", &request, request.len() as u32 - 16, 272);
        let mut parts = support::cms::Parts::of(&request.build().unwrap());
        parts.set(avp::ORIGIN_REALM.id(), b"visited.example");
        let answer = wire.ask(&parts.join());
        (answer.result_code().unwrap(), has_key(&answer))
    });
    assert_eq!(outcomes, [(result::NO_FOREIGN_HA_SERVICE, false), (result::SUCCESS, true)]);
}

#[test]
fn the_home_agent_that_a_co_located_node_has_left_gets_an_asr_until_it_answers() {
    let network = Network::new(USUAL, "");
    let _second = network.home_agent("ha2.home.example", HA2, "");
    let at = |host| format!("--co-located --home-agent {}", network.address(host));
    let (mut first, request) =
        (connect(&network.home, "ha.home.example"), unsent(&network, HA, &at(HA)));
    let request = amr(&first, "mn@home.example", &request, request.len() as u32 - 16, 272);
    let granted = first.ask(&request.build().unwrap());
    assert_eq!(granted.get(avp::MIP_MOBILE_NODE_ADDRESS), Some([10, 64, 0, 1].into()));

    let moving = format!("{} --state mn.json", at(HA2));
    assert_eq!(network.register("mn", HA2, &moving)["home_address"], "10.64.0.1");
    assert_eq!(network.register("mn", HA2, &format!("{moving} --lifetime 0"))["code"], 0);
    for code in [result::TOO_BUSY, result::SUCCESS] {
        let asr = first.serve(code);
        assert_eq!(
            (asr.header().command, asr.get(avp::SESSION_ID)),
            (command::ABORT_SESSION, granted.get(avp::SESSION_ID))
        );
    }
    network.sessions(0);
}
