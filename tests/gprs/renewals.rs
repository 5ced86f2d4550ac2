//! No grant outlasts its lease, and a lease ends when its session does.

use super::leases::{ADDRESS, APN, CLASS, FIRST, Rig, SECOND, STATION, TIMEOUT, login};
use super::*;
use support::radius::{Packet, code, kind, status};

const BY_APN: &str = "[[home.pool]]\nname = 'main'\nrange = '10.64.0.0/30'\nlease = '100s'\napns = ['internet', 'mms']\n";
const NAS_PORT_TYPE: u8 = 61;

fn reload(rig: &Rig, home: &str) {
    configure_home(&rig.lab, home, 3799);
    rig.lab.caliper(&format!("reload --admin {}", rig.home.admin));
}

fn sessions(rig: &Rig) -> usize {
    rig.lab.caliper(&format!("sessions --json -c {HOME}.toml")).json().len()
}

#[test]
fn a_renewal_that_would_not_choose_the_pool_renews_the_lease_all_the_same() {
    let rig = Rig::new(BY_APN);
    let first = || rig.ask(&login("dave").with(APN, "internet"));
    let allocate_nothing = [0, 0, 0x28, 0xaf, 27, 3, 0];
    let renewals: [&dyn Fn(&Packet) -> Packet; 5] = [
        &|_| login("dave").with(ADDRESS, FIRST),
        &|_| login("dave"),
        &|accept| Packet::login("dave", "pw").echoing(kind::STATE, accept),
        &|accept| {
            Packet::request(code::ACCESS_REQUEST)
                .number(kind::SERVICE_TYPE, 17)
                .echoing(kind::STATE, accept)
        },
        &|_| {
            login("dave")
                .with(APN, "internet")
                .with(ADDRESS, FIRST)
                .with(kind::VENDOR_SPECIFIC, allocate_nothing)
        },
    ];
    for (index, renewal) in renewals.into_iter().enumerate() {
        let accept = rig.ask(&renewal(&first()));
        assert_eq!(
            (accept.get(ADDRESS), accept.integer(TIMEOUT)),
            (Some(&FIRST[..]), Some(100)),
            "{index}"
        );
        assert_eq!((leases(&rig.lab).len(), sessions(&rig)), (1, 1), "{index}");
    }
}

#[test]
fn a_lease_that_cannot_be_renewed_cuts_the_time_and_then_ends_the_session() {
    for other_pools in ["", "[[home.pool]]\nname = 'new'\nrange = '10.65.0.1'\napns = 'internet'"] {
        let rig = Rig::new(BY_APN);
        rig.ask(&login("dave").with(APN, "internet"));
        reload(&rig, other_pools);
        let accept = rig.ask(&login("dave").with(APN, "internet").with(ADDRESS, FIRST));
        assert!(accept.integer(TIMEOUT).is_some_and(|time| time <= 100), "{accept:?}");
    }
    let rig = Rig::new(&BY_APN.replace("100s", "1s"));
    let first = rig.ask(&login("dave").with(APN, "internet"));
    reload(&rig, "");
    wait_until("the lease to run out", || leases(&rig.lab).is_empty());
    let refusal = rig.ask(&login("dave").echoing(kind::STATE, &first));
    assert_eq!(refusal.code, code::REJECT);
    assert!(refusal.text(kind::REPLY_MESSAGE).unwrap().contains("cannot be renewed"));
}

#[test]
fn only_a_ggsn_is_given_the_address_0_0_0_0_and_even_that_accept_has_the_restrictions() {
    let rig = Rig::new(POOL);
    rig.lab.caliper(&format!(
        "subscriber add erin --password pw --pool main --reply Filter-Id=walled --reply Session-Timeout=600 -c {HOME}.toml"
    ));
    rig.session("erin", "a");
    let astray = || login("erin").with(ADDRESS, [192, 168, 1, 50]);
    for (request, address) in [(astray(), [0; 4]), (astray().number(NAS_PORT_TYPE, 19), FIRST)] {
        let accept = rig.ask(&request);
        assert_eq!(
            (accept.get(ADDRESS), accept.text(kind::FILTER_ID), accept.integer(TIMEOUT)),
            (Some(&address[..]), Some("walled"), Some(600))
        );
        assert_eq!(sessions(&rig), 1);
    }
}

#[test]
fn accounting_on_for_one_apn_ends_only_its_leases() {
    let rig = Rig::new(BY_APN);
    for apn in ["internet", "mms"] {
        rig.ask(&login("dave").with(APN, apn));
    }
    rig.record(
        &Packet::request(code::ACCOUNTING_REQUEST)
            .number(kind::ACCT_STATUS_TYPE, status::ON)
            .with(APN, "mms"),
    );
    assert_eq!((leases(&rig.lab), sessions(&rig)), (vec!["dave 10.64.0.1".to_owned()], 1));
}

#[test]
fn a_stop_or_restart_that_names_no_nas_ends_the_lease_of_a_login_that_did() {
    let rig = Rig::new(POOL);
    for end in [
        Packet::record(status::STOP, "alice", "a")
            .with(ADDRESS, FIRST)
            .number(kind::ACCT_SESSION_TIME, 60),
        Packet::request(code::ACCOUNTING_REQUEST).number(kind::ACCT_STATUS_TYPE, status::ON),
    ] {
        assert_eq!(rig.address(&login("alice").with(kind::NAS_IP_ADDRESS, [192, 0, 2, 7])), FIRST);
        rig.record(&end);
        assert_eq!((leases(&rig.lab).len(), sessions(&rig)), (0, 0));
    }
}

#[test]
fn an_offer_that_a_client_with_accounting_does_not_take_up_is_soon_free() {
    let rig = Rig::new(&format!("{}offer_time = '3s'", POOL.replace("/30", "/29")));
    // Nothing shows yet that this client sends accounting.
    assert_eq!(rig.address(&login("alice")), FIRST);
    rig.session("bob", "b");
    // A device that is online and logs in again sends no new Start.
    rig.ask(&login("bob"));
    let offered = rig.ask(&login("carol"));
    assert_eq!(offered.integer(TIMEOUT), Some(3600));
    wait_until("the offer to run out", || leases(&rig.lab) == ["alice 10.64.0.1", "bob 10.64.0.2"]);
    assert_eq!(sessions(&rig), 2);
    // A Start that comes late takes the address up again, since nobody else has had it.
    rig.record(&Packet::record(status::START, "carol", "c").echoing(CLASS, &offered));
    assert_eq!((leases(&rig.lab).len(), sessions(&rig)), (3, 3));
}

#[test]
fn a_device_at_its_cap_takes_its_address_along_and_comes_back_to_it() {
    let rig = Rig::new(POOL);
    rig.lab.caliper(&format!(
        "subscriber add erin --password pw --pool main --max-sessions 1 -c {HOME}.toml"
    ));
    let [left, moved] =
        ["ap1", "ap2"].map(|nas| rig.ask(&login("erin").with(kind::NAS_IDENTIFIER, nas)));
    assert_eq!([left.get(ADDRESS), moved.get(ADDRESS)], [Some(&FIRST[..]); 2]);
    let record = |status, account, accept| {
        rig.record(
            &Packet::record(status, "erin", account).with(STATION, "erin").echoing(CLASS, accept),
        );
        leases(&rig.lab).len()
    };
    assert_eq!(record(status::STOP, "1", &left), 1);
    assert_eq!(record(status::STOP, "2", &moved), 0);
    assert_eq!(record(status::START, "3", &moved), 1);
    assert_eq!(rig.address(&login("bob")), SECOND);
}
