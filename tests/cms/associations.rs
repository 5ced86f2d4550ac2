//! How an association begins, is renewed, and comes back.

use support::node::SLOW_TIMERS;
use support::{wait_for, wait_until};

use super::*;

const STANDBY: &str = "standby.home.example";

#[test]
fn one_set_up_serves_all_who_wait() {
    let mut rig = Rig::new(REQUIRED, REQUIRED);
    (0..40).for_each(|_| rig.nas.send(&good_login(&rig.nas)));
    rig.nas.assert_quiet();
    let setups = (0..41).filter(|_| is_setup(&rig.relay().0)).count();
    assert!((0..40).all(|_| rig.nas.receive().result_code() == SUCCESS));
    assert_eq!(setups, 1);
    rig.visited.assert_nothing_pending();

    let listed =
        rig.lab.caliper(&format!("associations --json --admin {}", rig.visited.admin)).json();
    let fields =
        ["direction", "realm", "host", "requests"].map(|field| listed[0][field].to_string());
    assert_eq!(fields.join(" "), r#""outgoing" "home.example" "server.home.example" 40"#);
    assert_eq!(rig.home.metric(r#"caliper_cms_associations{direction="incoming"}"#), 1);
}

#[test]
fn it_is_renewed_while_requests_go_on() {
    let mut rig = Rig::established(REQUIRED, &format!("{REQUIRED}ttl = '8s'"));
    let dsar = wait_for("a renewal", || {
        rig.nas.send(&good_login(&rig.nas));
        let (mut seen, mut dsar) = (rig.near.receive(), None);
        if is_setup(&seen) {
            dsar = Some(std::mem::replace(&mut seen, rig.near.receive()));
        }
        let answer = rig.deliver(&seen);
        rig.near.send(&answer);
        assert_eq!(rig.nas.receive().result_code(), SUCCESS);
        dsar
    });
    let before = associations(&rig.visited)[0]["expires"].clone();
    let dsaa = rig.deliver(&dsar);
    assert_eq!((dsar.get(avp::DSA_TTL), dsaa.get(avp::DSA_TTL)), (Some(3600), Some(8)));
    rig.near.send(&dsaa);
    wait_until("the new one", || {
        associations(&rig.visited)
            .first()
            .is_some_and(|new| new["expires"].as_str() > before.as_str() && new["requests"] == 0)
    });
    assert_eq!(rig.log_in().result_code(), SUCCESS);
}

#[test]
fn nothing_is_served_under_one_that_has_expired() {
    let mut rig = Rig::new(REQUIRED, &format!("{REQUIRED}ttl = '1s'"));
    let request = rig.intercept(&good_login(&rig.nas));
    wait_until("its end", || associations(&rig.home).is_empty());
    let refusal = rig.deliver(&request);
    assert_refused(&refusal, result::DSA_EXPIRED, "expired");
    rig.near.send(&refusal);
    assert!(is_setup(&rig.near.receive()));
}

#[test]
fn it_is_rebuilt_after_either_end_restarts() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    rig.home.process.signal(support::process::Signal::KILL);
    rig.home.process.wait();
    rig.home = rig.lab.run(&format!("{HOME}.toml"));
    rig.far = as_broker(&rig.home);
    rig.nas.send(&good_login(&rig.nas));
    assert_refused(&rig.relay().1, 5021, "no such DSA");
    assert!(is_setup(&rig.relay().0));
    assert!(rig.relay().0.header().flags.contains(caliper::diameter::Flags::RETRANSMITTED));
    assert_eq!(rig.nas.receive().result_code(), SUCCESS);

    rig.visited.process.signal(support::process::Signal::KILL);
    rig.visited = rig.lab.run(&format!("{VISITED}.toml"));
    rig.near = rig.port.open(BROKER);
    rig.visited.wait_for_peer(BROKER, "open");
    rig.nas = Wire::open(rig.visited.address(), NAS);
    assert_eq!(rig.log_in().result_code(), SUCCESS);
    assert_eq!(associations(&rig.home).len(), 2);
}

#[test]
fn it_moves_to_the_standby_through_a_real_broker() {
    let lab = Lab::default();
    let [mut first, standby] = [HOME, STANDBY]
        .map(|name| home_server(&lab, name, &(section(&lab, "ca", name) + REQUIRED)));
    let rest = format!(
        "[timers]\n{SLOW_TIMERS}{}{}{OPEN_DOOR}[[route]]\nrealm = 'home.example'\n\
         peers = ['{HOME}', {{ identity = '{STANDBY}', priority = 2 }}]\n",
        dialling(HOME, &first),
        dialling(STANDBY, &standby)
    );
    let broker = lab.node(BROKER, LISTEN, &rest);
    [HOME, STANDBY].iter().for_each(|name| _ = broker.wait_for_peer(name, "open"));
    let visited =
        behind(&lab, VISITED, (BROKER, &broker), &(section(&lab, "ca", VISITED) + REQUIRED));
    let mut nas = Wire::open(visited.address(), NAS);
    assert_eq!(nas.ask(&good_login(&nas)).get(avp::ORIGIN_HOST), Some(HOME));

    first.process.signal(support::process::Signal::KILL);
    first.process.wait();
    let answer = nas.ask(&good_login(&nas));
    assert_eq!((answer.result_code(), answer.get(avp::ORIGIN_HOST)), (SUCCESS, Some(STANDBY)));
}

#[test]
fn it_is_set_up_after_a_redirect() {
    let lab = Lab::default();
    let home = home_server(&lab, HOME, &(section(&lab, "ca", HOME) + REQUIRED));
    let port = Port::default();
    let rest = by_way_of(BROKER, &(port.as_peer(BROKER) + &dialling(HOME, &home)));
    let visited = lab.node(VISITED, LISTEN, &(rest + &section(&lab, "ca", VISITED) + REQUIRED));
    let mut broker = port.open(BROKER);
    [BROKER, HOME].iter().for_each(|name| _ = visited.wait_for_peer(name, "open"));
    let mut nas = Wire::open(visited.address(), NAS);
    nas.send(&good_login(&nas));
    let dsar = broker.receive();
    let mut redirect = broker.answer(&dsar, result::REDIRECT_INDICATION);
    redirect.put(avp::REDIRECT_HOST, &format!("aaa://{HOME}"));
    broker.send(&redirect.build().unwrap());
    assert_eq!(nas.receive().result_code(), SUCCESS);
    assert!(is_setup(&dsar) && associations(&home)[0]["requests"] == 1);
    broker.assert_quiet();
}

#[test]
fn keys_are_reused_within_their_budget_or_not_at_all() {
    // An envelope with an RSA recipient names the certificate's issuer.
    let by_rsa = |budget: u32| {
        let mut rig = Rig::new(&format!("{REQUIRED}key_reuse = {budget}"), REQUIRED);
        let by_rsa = |_: &_| {
            let [request, answer, received] = rig.exchange(&good_login(&rig.nas));
            assert_eq!(received.result_code(), SUCCESS);
            [request, answer].iter().any(|seen| {
                seen.get(avp::CMS_ENCRYPTED_DATA).unwrap().windows(5).any(|text| text == b"CA ca")
            })
        };
        (0..30).filter(by_rsa).count()
    };
    assert_eq!([0, 1, 12, 1000].map(by_rsa), [30, 30, 1, 1]);
}
