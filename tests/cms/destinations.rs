//! Whether CMS is needed is decided on where a request ends, after redirects and rewrites.

use caliper::diameter::MessageBuilder;

use super::*;
use support::radius::{Packet, SECRET, Station, code, kind};

const AGENT: &str = "redirect.visited.example";

/// A rig whose visited agent sends old.example to a scripted redirect agent, and the link to that.
fn with_redirect_agent(keys: &str) -> (Rig, Wire) {
    let (lab, port) = (Lab::default(), Port::default());
    let visited = format!(
        "{}[[route]]\nrealm = 'old.example'\npeers = ['{AGENT}']\n{}{keys}",
        port.as_peer(AGENT),
        section(&lab, "ca", VISITED)
    );
    let home = section(&lab, "ca", HOME) + REQUIRED;
    let rig = Rig::with(lab, &visited, &home);
    let agent = port.open(AGENT);
    rig.visited.wait_for_peer(AGENT, "open");
    (rig, agent)
}

fn login_to(realm: &str, nas: &Wire, more: impl FnOnce(&mut MessageBuilder)) -> Message {
    let mut login = Parts::of(&good_login(nas)).with(more);
    login.set(avp::DESTINATION_REALM.id(), realm.as_bytes());
    login.join()
}

/// Redirects the agent's next login, and refuses any DSAR that comes before it.
fn redirect(agent: &mut Wire, code: u32, fill: impl FnOnce(&mut MessageBuilder)) {
    let mut request = agent.receive();
    while is_setup(&request) {
        agent.send(&agent.answer(&request, result::APPLICATION_UNSUPPORTED).build().unwrap());
        request = agent.receive();
    }
    let mut answer = agent.answer(&request, code);
    fill(&mut answer);
    agent.send(&answer.build().unwrap());
}

fn redirect_to_home(agent: &mut Wire, cache_seconds: u32) {
    redirect(agent, result::REALM_REDIRECT_INDICATION, |answer| {
        answer
            .put(avp::REDIRECT_REALM, "home.example")
            .put(avp::REDIRECT_HOST_USAGE, 3)
            .put(avp::REDIRECT_MAX_CACHE_TIME, cache_seconds);
    });
}

/// Plays the broker for one login and any set-up before it, and sees that it can read nothing.
#[track_caller]
fn relay_protected(rig: &mut Rig) {
    loop {
        let (seen, _) = rig.relay();
        assert!(is_signed(&seen) && !shows(&seen, PASSWORD));
        if !is_setup(&seen) {
            return assert!(seen.avps().get_all(avp::ROUTE_RECORD).count() <= 1);
        }
    }
}

#[test]
fn a_request_that_is_redirected_to_a_required_realm_is_protected_also_from_the_cache() {
    for old in ["", "off = 'old.example'"] {
        let (mut rig, mut agent) = with_redirect_agent(&format!("require = 'home.example'\n{old}"));
        for is_cached in [false, true] {
            rig.nas.send(&login_to("old.example", &rig.nas, |_| {}));
            if !is_cached {
                redirect_to_home(&mut agent, 600);
            }
            relay_protected(&mut rig);
            assert_eq!(rig.nas.receive().result_code(), SUCCESS);
        }
        agent.assert_quiet();
    }
}

#[test]
fn a_later_request_of_a_redirected_session_is_protected_too() {
    let (mut rig, mut agent) = with_redirect_agent("require = 'home.example'");
    let first = login_to("old.example", &rig.nas, |_| {});
    rig.nas.send(&first);
    redirect_to_home(&mut agent, 0);
    relay_protected(&mut rig);
    rig.nas.receive();
    let later = login_to("old.example", &rig.nas, |avps| _ = avps.put(avp::DESTINATION_HOST, HOME));
    let mut later = Parts::of(&later);
    later.set(avp::SESSION_ID.id(), first.get(avp::SESSION_ID).unwrap().as_bytes());
    rig.nas.send(&later.join());
    relay_protected(&mut rig);
    assert_eq!(rig.nas.receive().result_code(), SUCCESS);
}

#[test]
fn a_brokers_redirect_takes_no_session_out_of_a_required_realm() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let first = good_login(&rig.nas);
    rig.nas.send(&first);
    redirect(&mut rig.near, result::REALM_REDIRECT_INDICATION, |answer| {
        answer.put(avp::REDIRECT_REALM, "broker.example");
    });
    assert!(is_signed(&rig.near.serve(result::UNABLE_TO_COMPLY)));
    rig.nas.receive();
    let later = Parts::of(&first).with(|avps| _ = avps.put(avp::DESTINATION_HOST, BROKER));
    rig.nas.send(&later.join());
    let seen = rig.near.receive();
    assert!(is_setup(&seen) && seen.get(avp::DESTINATION_REALM) == Some("home.example"));
}

#[test]
fn our_own_request_is_protected_after_a_redirect() {
    let (mut rig, mut agent) = with_redirect_agent(&format!(
        "require = 'home.example'\n[radius]\nauth = '127.0.0.1:0'\n\
         [[radius.client]]\nname = 'ap'\naddress = '127.0.0.1'\nsecret = '{SECRET}'\n"
    ));
    let (nas, login) = (Station::default(), Packet::request(code::ACCESS_REQUEST));
    let login = login.with(kind::USER_NAME, "bob@old.example").with(kind::USER_PASSWORD, PASSWORD);
    nas.send(rig.visited.radius("auth"), &login);
    redirect_to_home(&mut agent, 0);
    relay_protected(&mut rig);
    assert_eq!(nas.reply_to(&login).code, code::REJECT);
}

#[test]
fn a_redirect_to_a_host_of_a_required_realm_is_refused() {
    let (mut rig, mut agent) = with_redirect_agent("require = '*'\noff = 'old.example'");
    let mut server = Wire::open(rig.visited.address(), "other.home.example");
    for is_cached in [false, true] {
        rig.nas.send(&login_to("old.example", &rig.nas, |_| {}));
        if !is_cached {
            redirect(&mut agent, result::REDIRECT_INDICATION, |answer| {
                answer
                    .put(avp::REDIRECT_HOST, "aaa://other.home.example")
                    .put(avp::REDIRECT_HOST_USAGE, 3)
                    .put(avp::REDIRECT_MAX_CACHE_TIME, 600);
            });
        }
        assert_refused(&rig.nas.receive(), 5021, "requests to home.example must be protected");
    }
    server.assert_quiet();
}

#[test]
fn no_host_or_decorated_name_leads_to_a_required_realm_in_the_clear() {
    let mut rig = Rig::new("require = 'home.example'\noff = 'broker.example'", REQUIRED);
    let mut decorated = Parts::of(&login_to("broker.example", &rig.nas, |_| {}));
    decorated.set(avp::USER_NAME.id(), b"home.example!alice@broker.example");
    let with = |key, name| login_to("broker.example", &rig.nas, |avps| _ = avps.put(key, name));
    for (request, cause) in [
        (decorated.join(), "its decorated User-Name"),
        (with(avp::DESTINATION_HOST, HOME), "its host"),
        (with(avp::DESTINATION_REALM, "home.example"), "a repeated AVP"),
    ] {
        assert_refused(&rig.nas.ask(&request), 5021, cause);
    }
    rig.near.assert_quiet();
    rig.nas.send(&login_to("home.example.", &rig.nas, |_| {}));
    assert_refused(&(rig.relay(), rig.nas.receive()).1, 5021, "no DSA");
}

fn rewriting_old_realm() -> &'static str {
    "\n[[route]]\nrealm = 'old.example'\naction = 'proxy'\n\
     [[route.rule]]\nset = { Destination-Realm = 'home.example' }\n"
}

#[test]
fn a_request_that_a_rule_sends_to_a_required_realm_is_protected() {
    let mut rig = Rig::new(&format!("require = 'home.example'{}", rewriting_old_realm()), REQUIRED);
    rig.nas.send(&login_to("old.example", &rig.nas, |_| {}));
    relay_protected(&mut rig);
    assert_eq!(rig.nas.receive().result_code(), SUCCESS);
}

#[test]
fn a_rule_lets_no_unprotected_request_of_a_required_realm_into_ours() {
    let mut rig = Rig::new(REQUIRED, &format!("{REQUIRED}{}", rewriting_old_realm()));
    let forged = login_to("old.example", &rig.nas, |_| {});
    assert_refused(&rig.deliver(&forged), 5021, "requests from visited.example must be protected");
}

#[test]
fn a_protected_success_that_a_rule_refuses_is_ended_by_a_protected_str_which_is_repeated() {
    let refusing = "require = 'home.example'\n[[route]]\nrealm = 'home.example'\naction = 'proxy'\n\
         peers = ['relay.broker.example']\n\
         [[route.rule]]\non = 'answer'\ncommand = 'AA'\nreject = 5003\n";
    let mut rig = Rig::new(refusing, REQUIRED);
    assert_eq!(rig.log_in().result_code(), Some(result::AUTHORIZATION_REJECTED));
    let is_protected_str = |request: &Message| {
        request.header().command == command::SESSION_TERMINATION && is_signed(request)
    };
    assert!(is_protected_str(&rig.near.serve(result::TOO_BUSY)));
    let (repeat, answer) =
        std::iter::repeat_with(|| rig.relay()).find(|(seen, _)| !is_setup(seen)).unwrap();
    assert!(is_protected_str(&repeat));
    assert_eq!(answer.result_code(), SUCCESS);
}
