//! What the GGSN makes of an Access-Accept, with a scripted RADIUS server.

use std::net::Ipv6Addr;

use super::*;
use support::radius::{Packet, SECRET, Station, code, kind, status};

const FRAMED_IPV6_PREFIX: u8 = 97;
const DELEGATED_IPV6_PREFIX: u8 = 123;
const DYNAMIC_V4: &[u8] = &[0xf1, 0x21];
const DYNAMIC_V6: &[u8] = &[0xf1, 0x57];
const STATIC_V4: &[u8] = &[0xf1, 0x21, 10, 9, 9, 9];

struct Rig {
    sgsn: Sgsn,
    auth: Station,
    acct: Station,
    logins: std::cell::Cell<u32>,
    _ggsn: Node,
    _lab: Lab,
}

impl Rig {
    fn new(keys: &str) -> Self {
        let (lab, address) = (Lab::default(), own_loopback());
        let [auth, acct] = [(); 2].map(|()| Station::default());
        let sections = format!(
            "[ggsn]\nlisten = '{address}'\ndisconnect = '{address}:3799'\n{keys}\n\
             [[ggsn.apn]]\nname = 'internet'\n\
             radius = {{ auth = '{}', acct = '{}', secret = '{SECRET}' }}",
            auth.address(),
            acct.address()
        );
        let ggsn = lab.node("ggsn.visited.example", &[], &sections);
        Self { sgsn: Sgsn::new(address), auth, acct, logins: 0.into(), _ggsn: ggsn, _lab: lab }
    }

    /// Activates a context with this End User Address, which the server accepts as `fill` says.
    fn activate(&self, subscriber: u8, wanted: &[u8], fill: impl FnOnce(Packet) -> Packet) -> Gtp {
        let user = format!("user{}", self.logins.replace(self.logins.get() + 1));
        let request = self.sgsn.create_request(subscriber, &pap(&user, "pw"), &[(128, wanted)]);
        self.sgsn.control.send(&request.0).unwrap();
        let mut logins = std::iter::repeat_with(|| self.auth.receive());
        let (login, from) =
            logins.find(|(login, _)| login.text(kind::USER_NAME) == Some(&user)).unwrap();
        self.auth.send(from, &fill(login.reply(code::ACCEPT)));
        self.sgsn.response_to(&request)
    }

    /// Acknowledges records until a Stop comes, and gives that.
    fn next_stop(&self) -> Packet {
        std::iter::repeat_with(|| self.acct.serve(|record| record.reply(code::ACCOUNTING_RESPONSE)))
            .find(|record| record.integer(kind::ACCT_STATUS_TYPE) == Some(status::STOP))
            .unwrap()
    }
}

fn with_address(accept: Packet) -> Packet {
    accept.with(kind::FRAMED_IP_ADDRESS, [10, 0, 0, 7])
}

fn prefix(address: &str, length: u8) -> Vec<u8> {
    [&[0, length][..], &address.parse::<Ipv6Addr>().unwrap().octets()].concat()
}

#[test]
fn a_login_does_not_overtake_accounting_on_but_waits_only_a_second_for_it() {
    let before_start = std::time::Instant::now();
    let rig = Rig::new("");
    let (unanswered, _) = rig.acct.receive();
    assert_eq!(unanswered.integer(kind::ACCT_STATUS_TYPE), Some(status::ON));
    assert_eq!(rig.activate(1, DYNAMIC_V4, with_address).cause(), 128);
    assert!(before_start.elapsed() >= std::time::Duration::from_secs(1));
}

#[test]
fn a_static_address_is_taken_if_the_accept_leaves_the_choice_to_the_mobile() {
    let rig = Rig::new("");
    let answered_with = |address: [u8; 4]| {
        rig.activate(1, STATIC_V4, |accept| accept.with(kind::FRAMED_IP_ADDRESS, address))
    };
    assert_eq!(rig.activate(1, STATIC_V4, |accept| accept).address(), "10.9.9.9");
    assert_eq!(answered_with([255; 4]).address(), "10.9.9.9");
    for other in [[255, 255, 255, 254], [0; 4], [10, 0, 0, 7]] {
        assert_eq!(answered_with(other).cause(), 220, "{other:?}");
    }
    assert_eq!(rig.activate(1, &[0xf1, 0x21, 224, 0, 0, 1], |accept| accept).cause(), 220);
    assert_eq!(rig.activate(1, DYNAMIC_V4, |accept| accept).cause(), 211);

    let static_v6 = [DYNAMIC_V6, &prefix("2001:db8:1::5", 64)[2..]].concat();
    assert_eq!(rig.activate(1, &static_v6, |accept| accept).get(128), Some(&static_v6[..]));
}

#[test]
fn no_two_contexts_get_one_address() {
    let rig = Rig::new("");
    let first = rig.activate(1, DYNAMIC_V4, with_address);
    assert_eq!(first.address(), "10.0.0.7");
    assert_eq!(rig.activate(2, DYNAMIC_V4, with_address).cause(), 211);
    assert_eq!(rig.next_stop().get(kind::FRAMED_IP_ADDRESS), None);
    assert_eq!(rig.activate(2, &[0xf1, 0x21, 10, 0, 0, 7], |accept| accept).cause(), 211);

    let replacement = rig.activate(1, DYNAMIC_V4, with_address);
    assert_eq!(rig.sgsn.delete(&replacement), 128);
    assert_eq!(rig.activate(2, DYNAMIC_V4, with_address).address(), "10.0.0.7");
}

#[test]
fn no_two_contexts_get_overlapping_prefixes_and_none_gets_those_of_solicit_first() {
    let rig = Rig::new("solicit_first = { prefixes = '2001:db8:f::/48' }");
    for (subscriber, framed, delegated, cause) in [
        (1, "2001:db8:1::", ("2001:db8:1::", 56), 128),
        (2, "2001:db8:1::", ("2001:db8:2::", 56), 211),
        (2, "2001:db8:1:7::", ("2001:db8:2::", 56), 211),
        (2, "2001:db8:2::", ("2001:db8:1::", 48), 211),
        (2, "2001:db8:f:1::", ("2001:db8:2::", 56), 211),
        (2, "2001:db8:2::", ("2001:db8:e::", 47), 211),
        (2, "2001:db8:2::", ("2001:db8:2::", 56), 128),
    ] {
        let response = rig.activate(subscriber, DYNAMIC_V6, |accept| {
            accept
                .with(FRAMED_IPV6_PREFIX, prefix(framed, 64))
                .with(DELEGATED_IPV6_PREFIX, prefix(delegated.0, delegated.1))
        });
        assert_eq!(response.cause(), cause, "{framed} {delegated:?}");
    }
}

#[test]
fn check_refuses_solicit_first_prefixes_that_overlap_a_pool() {
    let lab = Lab::default();
    for (solicited, status) in
        [("2001:db8:0:100::/56", 1), ("2001:db8::/40", 1), ("2001:db8:1::/48", 0)]
    {
        let sections = format!(
            "[[home.pool]]\nname = 'main'\nprefixes = '2001:db8::/48'\n\
             [ggsn]\nlisten = '127.0.0.2'\nsolicit_first = {{ prefixes = '{solicited}' }}\n\
             [[ggsn.apn]]\nname = 'a'\nradius = {{ auth = '127.0.0.1:1812', secret = 's' }}"
        );
        let file = lab.configure(HOME, &["tcp://127.0.0.1:0"], &sections);
        let outcome = lab.try_caliper(&format!("check -c {file}"));
        assert_eq!(
            (outcome.status, outcome.stderr.contains("solicit_first overlaps a pool")),
            (status, status == 1),
            "{outcome:?}"
        );
    }
}

#[test]
fn an_accept_with_a_restriction_that_cannot_be_applied_opens_no_context() {
    let rig = Rig::new("");
    let restrictions: [(u8, &[u8]); 2] =
        [(kind::SESSION_TIMEOUT, &[0, 60]), (kind::SERVICE_TYPE, &[6])];
    for (attribute, value) in restrictions {
        let fill = |accept| with_address(accept).with(attribute, value);
        assert_eq!(rig.activate(1, DYNAMIC_V4, fill).cause(), 209, "{attribute}");
        assert_eq!(rig.next_stop().get(kind::FRAMED_IP_ADDRESS), Some(&[10, 0, 0, 7][..]));
    }
    let filtered = |accept| with_address(accept).with(kind::FILTER_ID, "walled-garden");
    assert_eq!(rig.activate(1, DYNAMIC_V4, filtered).cause(), 128);
}

#[test]
fn a_context_ends_at_its_shortest_time_limit_when_idle_and_when_a_renewal_restricts_it() {
    let rig = Rig::new("");
    let cause_of_end = || {
        rig.sgsn.accept_delete();
        rig.next_stop().integer(kind::ACCT_TERMINATE_CAUSE)
    };
    for (limit, cause) in [(kind::SESSION_TIMEOUT, 5), (kind::IDLE_TIMEOUT, 4)] {
        let fill = |accept| with_address(accept).number(limit, 86_400).number(limit, 1);
        rig.activate(1, DYNAMIC_V4, fill).address();
        assert_eq!(cause_of_end(), Some(cause));
    }
    let renewable = |accept| {
        with_address(accept).number(kind::SESSION_TIMEOUT, 6).number(kind::TERMINATION_ACTION, 1)
    };
    rig.activate(1, DYNAMIC_V4, renewable).address();
    let mut logins = std::iter::repeat_with(|| rig.auth.receive());
    let (renewal, from) =
        logins.find(|(login, _)| login.get(kind::FRAMED_IP_ADDRESS).is_some()).unwrap();
    rig.auth.send(from, &renewable(renewal.reply(code::ACCEPT)).number(kind::SERVICE_TYPE, 6));
    assert_eq!(cause_of_end(), Some(15));
}
