//! Caliper as a redirect agent, and as the relay that follows one.

use caliper::diameter::values::redirect_host_usage::ALL_REALM;

use super::*;

const AGENT: &str = "redirect.broker.example";
const REDIRECTS: &str = "
    [[route]]
    realm = 'home.example'
    action = 'redirect'
    redirect_hosts = ['aaa://server.home.example:3868;transport=tcp']
    redirect_usage = 'ALL_REALM'
    redirect_cache = '1h'
    [[route]]
    realm = 'old.example'
    action = 'redirect'
    redirect_realms = ['new.example']";

fn for_old_realm(from: &Wire) -> Message {
    from.request(command::AA, application::NASREQ, "s", "old.example").build().unwrap()
}

#[test]
fn an_agent_answers_with_a_host_or_with_a_realm() {
    let lab = Lab::default();
    let agent = node(&lab, AGENT, REDIRECTS);
    let mut nas = Wire::open(agent.address(), NAS);

    let answer = nas.ask(&aar(&nas, "s"));
    assert_eq!(answer.result_code(), Some(3006));
    assert!(answer.header().flags.contains(caliper::diameter::Flags::ERROR));
    assert_eq!(
        answer.get(avp::REDIRECT_HOST),
        Some("aaa://server.home.example:3868;transport=tcp")
    );
    assert_eq!(answer.get(avp::REDIRECT_HOST_USAGE), Some(ALL_REALM));
    assert_eq!(answer.get(avp::REDIRECT_MAX_CACHE_TIME), Some(3600));

    let answer = nas.ask(&for_old_realm(&nas));
    assert_eq!(answer.result_code(), Some(3011));
    assert_eq!(answer.get(avp::REDIRECT_REALM), Some("new.example"));
}

#[test]
fn a_relay_follows_an_agent_and_asks_again_only_for_what_it_may_not_cache() {
    let lab = Lab::default();
    let agent = node(&lab, AGENT, REDIRECTS);
    let settings = format!(
        "[[peer]]\nidentity = '{AGENT}'\nconnect = '{}'\n\
         [[route]]\nrealm = '*'\npeers = ['{AGENT}']\n\
         [[route]]\nrealm = 'new.example'\npeers = ['{SPARE}']",
        agent.urls[0]
    );
    let (relay, [mut server, mut spare]) = with_servers(&lab, BROKER, [SERVER, SPARE], &settings);
    relay.wait_for_peer(AGENT, "open");
    let mut nas = Wire::open(relay.address(), NAS);
    let asked = || agent.peer(BROKER)["traffic"]["requests_in"].clone();

    for request in ["a", "b", "c"].map(|session| aar(&nas, session)) {
        pass(&mut nas, &request, &mut server);
    }
    assert_eq!(asked(), 1);
    for request in [(); 2].map(|()| for_old_realm(&nas)) {
        let (arrived, _) = pass(&mut nas, &request, &mut spare);
        assert_eq!(arrived.get(avp::DESTINATION_REALM), Some("new.example"));
    }
    assert_eq!(asked(), 3);
    assert_eq!(relay.metric("caliper_redirects_followed_total"), 3);
}

#[test]
fn two_agents_that_name_each_other_end_in_3005() {
    let lab = Lab::default();
    let to = |host| format!("[[route]]\nrealm = '*'\naction = 'redirect'\npeers = ['{host}']");
    let (agent, twin) = (node(&lab, AGENT, &to(TWIN)), node(&lab, TWIN, &to(AGENT)));
    let route = format!("[[route]]\nrealm = '*'\npeers = ['{AGENT}']");
    let relay = in_front_of(&lab, BROKER, &[(AGENT, &agent), (TWIN, &twin)], &route);
    let mut nas = Wire::open(relay.address(), NAS);
    assert_refused(&nas.ask(&aar(&nas, "s")), result::LOOP_DETECTED, "circle");
    assert_eq!(twin.peer(BROKER)["traffic"]["requests_in"], 1);
}
