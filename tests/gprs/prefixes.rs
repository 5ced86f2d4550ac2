//! A fixed IPv6 prefix or address has one holder.

use super::*;
use support::node::Outcome;
use support::radius::{Packet, Station, code};

const PREFIXES: &str = "[[home.pool]]\nname = 'main'\nprefixes = '2001:db8::/48'\n";

fn add(lab: &Lab, name: &str, reply: &str) -> Outcome {
    lab.try_caliper(&format!(
        "subscriber add {name} --update --password pw --reply {reply} -c {HOME}.toml"
    ))
}

#[track_caller]
fn assert_refused(outcome: Outcome, cause: &str) {
    assert!(outcome.status != 0 && outcome.stderr.contains(cause), "{outcome:?}");
}

#[test]
fn two_subscribers_cannot_have_overlapping_fixed_prefixes() {
    let lab = Lab::default();
    configure_home(&lab, "", 3799);
    for _ in 0..2 {
        assert_eq!(add(&lab, "erin", "Framed-IPv6-Prefix=2001:db8:0:7::/64").status, 0);
    }
    for reply in [
        "Framed-IPv6-Prefix=2001:db8:0:7::/64",
        "Delegated-IPv6-Prefix=2001:db8::/56",
        "Framed-IPv6-Address=2001:db8:0:7::9",
    ] {
        assert_refused(add(&lab, "fred", reply), "belongs to erin");
    }
    let import = |rows: &str| {
        lab.write("rows.csv", format!("name,reply\n{rows}"));
        lab.try_caliper(&format!("subscriber import rows.csv -c {HOME}.toml"))
    };
    assert_refused(
        import("al,Delegated-IPv6-Prefix=2001:db8:1::/48\nbo,Framed-IPv6-Prefix=2001:db8:1:1::/64"),
        "line 3: 2001:db8:1:1::/64 overlaps 2001:db8:1::/48, which belongs to al",
    );
    // A prefix may change hands, a subscriber's own may nest, and addresses may share a link.
    let moved = import(
        "fred,Framed-IPv6-Prefix=2001:db8:0:7::/64;Delegated-IPv6-Prefix=2001:db8::/56\n\
         erin,Framed-IPv6-Address=2001:db8:1::1\ngail,Framed-IPv6-Address=2001:db8:1::2",
    );
    assert_eq!(moved.status, 0, "{moved:?}");
}

#[test]
fn a_profile_cannot_give_all_its_subscribers_one_prefix() {
    let lab = Lab::default();
    let profile = "[[home.profile]]\nname = 'a'\nreply = { Framed-IPv6-Prefix = '2001:db8::/64' }";
    let file = configure_home(&lab, profile, 3799);
    assert_refused(lab.try_caliper(&format!("check -c {file}")), "belongs to one subscriber");
}

#[test]
fn a_fixed_ipv6_address_within_a_pool_is_refused() {
    let lab = Lab::default();
    configure_home(&lab, PREFIXES, 3799);
    assert_refused(add(&lab, "erin", "Framed-IPv6-Address=2001:db8:0:6::1"), "must exclude it");
    assert_eq!(add(&lab, "erin", "Framed-IPv6-Address=2001:db8:1:6::1").status, 0);
}

#[test]
fn a_leased_prefix_that_is_excluded_is_nobody_elses_until_its_lease_ends() {
    let (lab, nas) = (Lab::default(), Station::default());
    let home = home_with(&lab, PREFIXES, 3799);
    let log_in = |user| nas.ask(home.radius("auth"), &Packet::login(user, "pw")).code;
    assert_eq!(log_in("alice"), code::ACCEPT);
    configure_home(&lab, &format!("{PREFIXES}exclude = '2001:db8::/56'"), 3799);
    for reply in ["Framed-IPv6-Prefix=2001:db8::/64", "Framed-IPv6-Address=2001:db8::9"] {
        assert_refused(add(&lab, "erin", reply), "is leased to alice");
    }

    // The server has yet to reload, so it leases what has just become erin's.
    assert_eq!(add(&lab, "erin", "Framed-IPv6-Prefix=2001:db8:0:1::/64").status, 0);
    assert_eq!(log_in("bob"), code::ACCEPT);
    assert_eq!(leases(&lab), ["alice 2001:db8::/64", "bob 2001:db8:0:1::/64"]);
    lab.caliper(&format!("reload --admin {}", home.admin));
    assert_eq!(log_in("erin"), code::REJECT);
    nas.ask(home.radius("acct"), &Packet::record(2, "bob", "b"));
    wait_until("erin's login", || log_in("erin") == code::ACCEPT);
}
