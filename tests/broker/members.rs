//! A request passes only under an agreement, however it is addressed.

use super::*;

const REJECTED: u32 = result::AUTHORIZATION_REJECTED;
const NO_AGREEMENT: &str = "home does not list other in roams_with (rule: agreement)";

/// For home: by realm, by Destination-Host under the sender's own realm, and by decorated NAI.
fn ways_home(from: &Wire) -> [Message; 3] {
    let start = |realm| from.request(command::AA, application::NASREQ, "s", realm);
    let own_realm = from.identity.split_once('.').unwrap().1;
    [
        aar(from, "s"),
        with(start(own_realm), |aar| _ = aar.put(avp::DESTINATION_HOST, SERVER)),
        with(start("broker.example"), |aar| {
            aar.put(avp::USER_NAME, "home.example!alice@broker.example");
        }),
    ]
}

#[test]
fn each_way_home_needs_an_agreement_and_refusals_are_named_and_counted() {
    let lab = Lab::default();
    let (broker, [mut server]) =
        with_servers(&lab, BROKER, [SERVER], &format!("{TO_HOME}{}", consortium()));
    let [mut nas, mut other] = [NAS, OTHER_NAS].map(|name| Wire::open(broker.address(), name));

    let [.., undecorated] = ways_home(&nas).map(|request| pass(&mut nas, &request, &mut server).0);
    assert_eq!(undecorated.get(avp::USER_NAME), Some("alice@home.example"));
    assert_eq!(undecorated.get(avp::DESTINATION_REALM), Some("home.example"));

    for request in ways_home(&other) {
        assert_refused(&other.ask(&request), REJECTED, NO_AGREEMENT);
    }
    let borrowed = "visited.example is not a realm of member other (rule: origin-realm)";
    assert_refused(&other.ask(&aar(&nas, "s")), REJECTED, borrowed);
    server.assert_quiet();

    for (series, count) in [
        ("refusals_total{rule=\"agreement\"}", 3),
        ("refusals_total{rule=\"origin-realm\"}", 1),
        ("member_requests_total{member=\"visited\"}", 3),
        ("member_refusals_total{member=\"other\"}", 4),
        ("relayed_results_total{application=\"1\",code=\"2001\"}", 3),
    ] {
        assert_eq!(broker.metric(&format!("caliper_{series}")), count, "{series}");
    }
    let status = operate(&lab, &broker, "status").stdout;
    for row in ["visited 3 0", "other 4 4", "agreement 3", "origin-realm 1"] {
        assert_row(&status, row);
    }
}

#[test]
fn an_agreement_holds_only_for_its_applications_and_dates() {
    let lab = Lab::default();
    let terms = "{ member = 'visited', applications = [1], from = 2001-01-01 }, \
                 { member = 'other', until = 2001-01-01 }";
    let members = [member("visited", "'home'"), member("other", "'home'"), member("home", terms)];
    let (broker, [mut server]) =
        with_servers(&lab, BROKER, [SERVER], &format!("{TO_HOME}{}", members.concat()));
    let [mut nas, mut other] = [NAS, OTHER_NAS].map(|name| Wire::open(broker.address(), name));

    let (login, record) = (aar(&nas, "s"), acr(&nas, "s").build().unwrap());
    pass(&mut nas, &login, &mut server);
    assert_refused(&nas.ask(&record), REJECTED, "does not cover application 3");
    assert_refused(&other.ask(&aar(&other, "s")), REJECTED, "ended at 2001-01-02");
}

#[test]
fn a_redirect_to_a_member_without_an_agreement_is_refused() {
    const OUTSIDER: &str = "server.other.example";
    let lab = Lab::default();
    let to_other = "[[route]]\nrealm = 'other.example'\npeers = ['server.other.example']\n";
    let settings = format!("{TO_HOME}{to_other}{}", consortium());
    let (broker, [mut server, mut outsider]) =
        with_servers(&lab, BROKER, [SERVER, OUTSIDER], &settings);
    let mut nas = Wire::open(broker.address(), NAS);

    for code in [result::REDIRECT_INDICATION, result::REALM_REDIRECT_INDICATION] {
        nas.send(&aar(&nas, "s"));
        let request = server.receive();
        server.send(&with(server.answer(&request, code), |answer| match code {
            result::REDIRECT_INDICATION => {
                answer.put(avp::REDIRECT_HOST, &format!("aaa://{OUTSIDER}"));
            }
            _ => _ = answer.put(avp::REDIRECT_REALM, "other.example"),
        }));
        assert_refused(&nas.receive(), REJECTED, "(rule: agreement)");
    }
    outsider.assert_quiet();
    assert_eq!(broker.metric("caliper_refusals_total{rule=\"agreement\"}"), 2);
}
