//! Allocation, renewal and release, as a RADIUS client and a Diameter client see them.

use std::net::Ipv4Addr;

use caliper::diameter::{application, avp, command};

use super::*;
use support::radius::{Packet, Station};
use support::wire::Wire;

pub const ADDRESS: u8 = 8;
pub const CLASS: u8 = 25;
pub const TIMEOUT: u8 = 27;
const ACTION: u8 = 29;
pub const APN: u8 = 30;
pub const STATION: u8 = 31;
const PREFIX: u8 = 97;
const DELEGATED: u8 = 123;
pub const FIRST: [u8; 4] = [10, 64, 0, 1];
pub const SECOND: [u8; 4] = [10, 64, 0, 2];

pub struct Rig {
    pub nas: Station,
    pub home: Node,
    pub lab: Lab,
}

pub fn login(user: &str) -> Packet {
    Packet::login(user, "pw").with(STATION, user)
}

impl Rig {
    pub fn new(home: &str) -> Self {
        let lab = Lab::default();
        Self { nas: Station::default(), home: home_with(&lab, home, 3799), lab }
    }

    pub fn ask(&self, login: &Packet) -> Packet {
        self.nas.ask(self.home.radius("auth"), login)
    }

    #[track_caller]
    pub fn address(&self, login: &Packet) -> [u8; 4] {
        let accept = self.ask(login);
        accept.get(ADDRESS).unwrap_or_else(|| panic!("{:?}", accept.text(18))).try_into().unwrap()
    }

    pub fn record(&self, record: &Packet) {
        self.nas.ask(self.home.radius("acct"), record);
    }

    /// With a Start.
    pub fn session(&self, user: &str, id: &str) -> [u8; 4] {
        let address = self.address(&login(user));
        self.record(&Packet::record(1, user, id).with(ADDRESS, address));
        address
    }
}

#[test]
fn an_accept_has_address_time_and_action_and_a_full_pool_says_so() {
    let rig = Rig::new(POOL);
    let terms = |accept: Packet| [ADDRESS, TIMEOUT, ACTION].map(|kind| accept.integer(kind));
    for _ in 0..3 {
        assert_eq!(
            terms(rig.ask(&login("alice"))),
            [Some(u32::from_be_bytes(FIRST)), Some(3600), Some(1)]
        );
    }
    assert_eq!(
        terms(rig.ask(&Packet::login("bari", "bari"))),
        [Some(Ipv4Addr::new(129, 254, 251, 33).to_bits()), Some(u32::MAX), Some(1)]
    );
    assert_eq!(terms(rig.ask(&login("dave"))), [None, Some(86_400), None]);
    assert_eq!(rig.address(&login("bob")), SECOND);
    assert_eq!(rig.ask(&login("carol")).text(18), Some("the pool main has no free address"));
    assert_eq!(leases(&rig.lab), ["alice 10.64.0.1", "bob 10.64.0.2"]);
    assert_eq!(
        ["leased", "size"].map(|name| rig
            .home
            .metric(&format!("caliper_pool_{name}{{pool=\"main\",kind=\"address\"}}"))),
        [2, 2]
    );
    let pools: serde_json::Value = serde_json::from_str(&rig.home.get("/api/pools").1).unwrap();
    assert_eq!(
        pools,
        serde_json::json!([{ "pool": "main", "kind": "address", "leased": 2, "size": 2 }])
    );
}

#[test]
fn one_gets_the_last_address_or_else_the_one_free_longest() {
    let rig = Rig::new(&POOL.replace("/30", "/29"));
    assert_eq!([rig.session("alice", "a"), rig.session("bob", "b")], [FIRST, SECOND]);
    rig.record(&Packet::record(2, "bob", "b"));
    assert_eq!(leases(&rig.lab), ["alice 10.64.0.1"]);
    assert_eq!(
        [rig.address(&login("carol")), rig.address(&login("bob"))],
        [[10, 64, 0, 3], SECOND]
    );
    assert_eq!(
        rig.address(&Packet::login("alice", "pw").with(STATION, "her tablet")),
        [10, 64, 0, 4]
    );
}

#[test]
fn a_renewal_must_name_the_leased_address_unless_that_is_a_hint() {
    let rig = Rig::new(&format!("hint_clients = 'other.radius.home.example'\n{POOL}"));
    rig.session("alice", "a");
    assert_eq!(rig.address(&Packet::login("alice", "pw").with(ADDRESS, FIRST)), FIRST);
    let astray = rig.ask(&login("alice").with(ADDRESS, SECOND));
    assert_eq!((astray.code, astray.integer(ADDRESS), astray.integer(TIMEOUT)), (2, Some(0), None));
    assert_eq!(leases(&rig.lab), ["alice 10.64.0.1"]);
    let elsewhere = Rig { nas: Station::on("127.0.0.9:0"), ..rig };
    for wish in [FIRST, [10, 9, 9, 9]] {
        assert_eq!(elsewhere.address(&login("bob").with(ADDRESS, wish)), SECOND);
    }
}

#[test]
fn after_expiry_it_is_a_new_allocation() {
    let rig = Rig::new("[[home.pool]]\nname = 'main'\nrange = '10.64.0.1'\nlease = '1s'");
    rig.session("alice", "a");
    wait_until("the lease to run out", || leases(&rig.lab).is_empty());
    assert_eq!(rig.address(&login("alice").with(ADDRESS, SECOND)), FIRST);
    wait_until("bob to get it", || rig.ask(&login("bob")).get(ADDRESS) == Some(&FIRST));
}

#[test]
fn a_late_or_foreign_stop_frees_nothing() {
    let rig = Rig::new(POOL);
    let first = rig.ask(&login("alice"));
    rig.record(&Packet::record(1, "alice", "old").with(ADDRESS, FIRST).echoing(CLASS, &first));
    assert_eq!(rig.address(&login("alice")), FIRST);
    let stop =
        |user, id, seconds| Packet::record(2, user, id).with(ADDRESS, FIRST).number(46, seconds);
    rig.record(&stop("alice", "old", 0));
    rig.record(&stop("alice", "old", 1).echoing(CLASS, &first));
    rig.record(&Packet::record(1, "alice", "new").with(ADDRESS, FIRST));
    rig.record(&stop("alice", "old", 2));
    rig.record(&stop("bob", "new", 0));
    Station::on("127.0.0.9:0").ask(rig.home.radius("acct"), &stop("alice", "new", 0));
    assert_eq!(leases(&rig.lab), ["alice 10.64.0.1"]);
    rig.record(&stop("alice", "new", 1));
    assert_eq!(leases(&rig.lab), [""; 0]);
}

#[test]
fn a_restart_of_the_client_frees_its_own_and_a_crash_of_ours_none() {
    let mut rig = Rig::new(POOL);
    rig.session("alice", "a");
    Station::on("127.0.0.9:0").ask(rig.home.radius("auth"), &login("bob"));
    drop(rig.home);
    rig.home = rig.lab.run(&format!("{HOME}.toml"));
    assert_eq!(rig.ask(&login("carol")).code, 3);
    rig.record(&Packet::request(4).number(40, 7));
    assert_eq!(leases(&rig.lab), ["bob 10.64.0.2"]);
}

#[test]
fn no_record_of_another_use_frees_a_lease() {
    let rig = Rig::new(POOL);
    let held = ["alice 10.64.0.1"];
    let report = |record: Packet| _ = rig.nas.ask(rig.home.radius("acct"), &record);
    let record = |status, account| Packet::record(status, "alice", account).with(ADDRESS, FIRST);
    let begin = |account: &str| {
        rig.ask(&login("alice").with(44, account).with(4, [192, 0, 2, 7]).with(ADDRESS, FIRST))
    };

    // The Start and the Stop of the session before, which has named the same address, come late.
    begin("first");
    let accept = begin("second");
    [1, 2].into_iter().for_each(|status| report(record(status, "first")));
    assert_eq!(leases(&rig.lab), held);
    // Another NAS behind the same client restarts.
    report(Packet::request(4).number(40, 7).with(32, "another").with(44, "0"));
    assert_eq!(leases(&rig.lab), held);
    // A primary context ends before its secondary one.
    for (status, account) in [(1, "second"), (1, "secondary"), (2, "second")] {
        report(record(status, account).echoing(25, &accept));
    }
    assert_eq!(leases(&rig.lab), held);
    report(record(2, "secondary").echoing(25, &accept));
    crate::support::wait_until("the release", || leases(&rig.lab).is_empty());
}

#[test]
fn a_fixed_prefix_within_a_pool_is_refused() {
    let rig = Rig::new(
        "[[home.pool]]\nname = 'main'\nprefixes = '2001:db8::/48'\nexclude = '2001:db8:0:7::/64'\n",
    );
    let add = |prefix| {
        rig.lab.try_caliper(&format!(
            "subscriber add erin --password pw --reply Framed-IPv6-Prefix={prefix} -c {HOME}.toml"
        ))
    };
    assert!(add("2001:db8:0:6::/64").stderr.contains("which must exclude it"));
    assert_eq!(add("2001:db8:0:7::/64").status, 0);
}

#[test]
fn a_pool_is_chosen_by_subscriber_apn_or_client() {
    let pools = "[[home.pool]]\nname = 'web'\nrange = '10.1.0.1'\napns = 'Internet'\n[[home.pool]]\nname = 'near'\nrange = '10.2.0.1'\nclients = 'ggsn'\n";
    let rig = Rig::new(&format!("{POOL}{pools}"));
    let logins = [
        login("alice").with(APN, "internet"),
        login("dave").with(APN, "internet"),
        login("dave").with(APN, "mms"),
    ];
    assert_eq!(logins.map(|login| rig.address(&login)), [FIRST, [10, 1, 0, 1], [10, 2, 0, 1]]);
    assert_eq!(
        Station::on("127.0.0.9:0").ask(rig.home.radius("auth"), &login("dave")).get(ADDRESS),
        None
    );
}

#[test]
fn each_context_has_prefixes_of_its_own_and_is_known_by_them_alone() {
    let rig = Rig::new(&format!(
        "{POOL}prefixes = '2001:db8::/33'\nprefix_count = 2\ndelegate = '2001:db8:8000::/33'"
    ));
    let context =
        |nsapi| login("alice").with(26, [0, 0, 0x28, 0xaf, 3, 6, 0, 0, 0, 2, 10, 3, nsapi]);
    let [first, second] = [b'5', b'6'].map(|nsapi| rig.ask(&context(nsapi)));
    assert_eq!(
        (first.get(ADDRESS), first.all(PREFIX).len(), first.get(DELEGATED).unwrap()[1]),
        (None, 2, 56)
    );
    let named =
        |accept: &Packet, id: u8| [&[0, 128], &accept.all(PREFIX)[1][2..10], &[id; 8]].concat();
    assert_eq!(
        rig.ask(&context(b'5').with(PREFIX, named(&first, 1))).all(PREFIX),
        first.all(PREFIX)
    );
    assert_eq!(rig.ask(&context(b'5').with(PREFIX, named(&second, 1))).integer(ADDRESS), Some(0));
    rig.record(&Packet::record(2, "alice", "5").with(PREFIX, named(&first, 2)));
    assert_eq!(
        leases(&rig.lab),
        ["alice 2001:db8:0:2::/64", "alice 2001:db8:0:3::/64", "alice 2001:db8:8000:100::/56"]
    );
    assert_eq!(
        rig.lab.caliper(&format!("leases --pools --json -c {HOME}.toml")).json()[1]["size"],
        1u64 << 31
    );
}

#[test]
fn over_diameter_a_session_holds_its_address_until_its_str() {
    let rig = Rig::new(POOL);
    let mut nas = Wire::open(rig.home.address(), "nas.visited.example");
    for (session, address) in [("s;1", FIRST), ("s;2", SECOND), ("s;1", FIRST)] {
        let mut request = nas.aar(session);
        request.put(avp::USER_NAME, "alice").put(avp::USER_PASSWORD, b"pw");
        let answer = nas.ask(&request.build().unwrap());
        assert_eq!(
            (answer.get(avp::FRAMED_IP_ADDRESS), answer.get(avp::AUTHORIZATION_LIFETIME)),
            (Some(&address[..]), Some(3600))
        );
    }
    let mut end =
        nas.request(command::SESSION_TERMINATION, application::NASREQ, "s;1", "home.example");
    end.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::TERMINATION_CAUSE, 1);
    assert_eq!(nas.ask(&end.build().unwrap()).result_code(), Some(2001));
    assert_eq!(leases(&rig.lab), ["alice 10.64.0.2"]);
}

#[test]
fn an_address_that_was_given_back_frees_no_place_under_a_cap() {
    let rig = Rig::new(&format!(
        "[[home.pool]]\nname = 'web'\nrange = '10.65.0.0/30'\napns = 'web'\n{POOL}apns = 'internet'"
    ));
    rig.lab.caliper(&format!("subscriber add erin --password pw --max-sessions 1 -c {HOME}.toml"));
    let on = |apn| Packet::login("erin", "pw").with(STATION, apn).with(APN, apn);
    let first = rig.ask(&on("internet"));
    rig.record(&Packet::record(2, "erin", "a").with(ADDRESS, FIRST).echoing(CLASS, &first));
    wait_until("its end", || {
        rig.lab.caliper(&format!("sessions --json -c {HOME}.toml")).json().is_empty()
    });
    assert_eq!(rig.address(&on("web")), [10, 65, 0, 1]);
    assert_eq!(rig.ask(&on("internet").with(ADDRESS, FIRST)).code, 3);
}
