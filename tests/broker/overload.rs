//! Rate limits, priority and DOIC. Each limit is one request a second, which any machine exceeds.

use caliper::diameter::values::oc_report_type::{HOST_REPORT, REALM_REPORT};

use super::*;
use crate::support::wait_for;

/// Sends a burst, and gives the answers. The DWR in its midst must be answered too.
fn burst(nas: &mut Wire, requests: impl Iterator<Item = MessageBuilder>) -> Vec<Message> {
    let mut messages: Vec<_> = requests.collect();
    messages.insert(messages.len() / 2, nas.link_request(command::DEVICE_WATCHDOG));
    let count = messages.len();
    let bytes = messages.into_iter().flat_map(|one| one.build().unwrap().as_bytes().to_vec());
    nas.send_bytes(&bytes.collect::<Vec<_>>());
    let (dwa, answers): (Vec<_>, _) = (0..count)
        .map(|_| nas.receive())
        .partition(|answer| answer.header().command == command::DEVICE_WATCHDOG);
    assert_eq!(dwa[0].result_code(), Some(result::SUCCESS));
    answers
}

fn records(nas: &Wire, count: usize) -> impl Iterator<Item = MessageBuilder> + use<> {
    (0..count).map(|number| acr(nas, &number.to_string())).collect::<Vec<_>>().into_iter()
}

fn is_success(answer: &Message) -> bool {
    answer.result_code() == Some(result::SUCCESS)
}

fn limited_broker(lab: &Lab, server: &Node) -> Node {
    let (visited, other) = (member("visited", "'home'"), member("other", "'home'"));
    let settings = format!("{TO_HOME}{visited}rate_limit = 1\n{other}{}", member("home", "'*'"));
    in_front_of(lab, BROKER, &[(SERVER, server)], &settings)
}

#[test]
fn a_member_over_its_limit_gets_3004_while_its_watchdogs_and_other_members_are_served() {
    let lab = Lab::default();
    let server = node(&lab, SERVER, "[home]");
    let broker = limited_broker(&lab, &server);
    let [mut nas, mut other] = [NAS, OTHER_NAS].map(|name| Wire::open(broker.address(), name));

    let (flood, usual) = (records(&nas, 200), records(&other, 50));
    let flood = std::thread::spawn(move || burst(&mut nas, flood));
    assert!(burst(&mut other, usual).iter().all(is_success));
    let (served, shed): (Vec<_>, Vec<_>) = flood.join().unwrap().into_iter().partition(is_success);
    assert!(!served.is_empty() && served.len() < shed.len(), "{} served", served.len());
    let reason = "member visited is over its limit of 1 requests a second (rule: rate-limit)";
    shed.iter().for_each(|answer| assert_refused(answer, result::TOO_BUSY, reason));
    assert_eq!(broker.metric("caliper_refusals_total{rule=\"rate-limit\"}"), shed.len() as u64);
}

#[test]
fn an_urgent_request_passes_a_limit_that_others_have_used_up() {
    let lab = Lab::default();
    let server = node(&lab, SERVER, "[home]");
    let broker = limited_broker(&lab, &server);
    let mut nas = Wire::open(broker.address(), NAS);
    let requests = [("first", 15), ("idle", 15), ("urgent", 0)].map(|(session, priority)| {
        let mut request = acr(&nas, session);
        request.put(avp::DRMP, priority);
        request
    });
    let mut answers = burst(&mut nas, requests.into_iter());
    answers.sort_by_key(|answer| answer.get(avp::SESSION_ID).map(str::to_owned));
    let codes: Vec<_> = answers.iter().filter_map(Message::result_code).collect();
    assert_eq!(codes, [result::SUCCESS, result::TOO_BUSY, result::SUCCESS]);
}

fn with_doic(request: MessageBuilder) -> Message {
    with(request, |request| {
        request.group(avp::OC_SUPPORTED_FEATURES, |it| _ = it.put(avp::OC_FEATURE_VECTOR, 1));
    })
}

/// Takes a request that offers DOIC, and answers it with a report on the realm.
fn report(server: &mut Wire, sequence: u64, seconds: u32) {
    let request = server.receive();
    assert!(request.get(avp::OC_SUPPORTED_FEATURES).is_some());
    let mut answer = server.answer(&request, result::SUCCESS);
    answer.group(avp::OC_OLR, |report| {
        report.put(avp::OC_SEQUENCE_NUMBER, sequence).put(avp::OC_REPORT_TYPE, REALM_REPORT);
        report.put(avp::OC_REDUCTION_PERCENTAGE, 100).put(avp::OC_VALIDITY_DURATION, seconds);
    });
    server.send(&with_doic(answer));
}

#[test]
fn the_broker_heeds_a_report_for_a_client_that_lacks_doic_until_it_is_withdrawn() {
    let (lab, port) = (Lab::default(), Port::default());
    let broker = node(&lab, BROKER, &format!("{}doic = true\n{TO_HOME}", port.as_peer(SERVER)));
    let mut server = port.open(SERVER);
    broker.wait_for_peer(SERVER, "open");
    let [mut nas, mut able] = [NAS, OTHER_NAS].map(|name| Wire::open(broker.address(), name));

    nas.send(&aar(&nas, "first"));
    report(&mut server, 1, 3600);
    let answer = nas.receive();
    assert!(is_success(&answer) && answer.get(avp::OC_OLR).is_none());
    let reason = "home.example is overloaded (rule: overload)";
    assert_refused(&nas.ask(&aar(&nas, "shed")), result::UNABLE_TO_COMPLY, reason);

    // A client with DOIC does its own shedding, so it is let through and gets the report.
    able.send(&with_doic(able.aar("able")));
    report(&mut server, 2, 0);
    assert!(able.receive().get(avp::OC_OLR).is_some());
    let request = aar(&nas, "again");
    pass(&mut nas, &request, &mut server);
}

/// Keeps asking until an answer asks for less traffic to [`SERVER`].
fn assert_overload_is_reported(to: &Node) {
    let mut nas = Wire::open(to.address(), NAS);
    let answer = wait_for("an overload report", || {
        Some(nas.ask(&with_doic(acr(&nas, "s")))).filter(|answer| answer.get(avp::OC_OLR).is_some())
    });
    let report = answer.get(avp::OC_OLR).unwrap();
    assert_eq!(answer.get(avp::ORIGIN_HOST), Some(SERVER));
    assert_eq!(report.get(avp::OC_REPORT_TYPE), Some(HOST_REPORT));
    assert!(matches!(report.get(avp::OC_REDUCTION_PERCENTAGE), Some(1..=100)));
    assert!(nas.ask(&acr(&nas, "s").build().unwrap()).get(avp::OC_OLR).is_none());
}

#[test]
fn a_home_server_reports_its_own_overload() {
    let lab = Lab::default();
    let server = node(&lab, SERVER, "[home]\n[overload]\nreport = 'host'\ncapacity = 1");
    assert_overload_is_reported(&server);
    assert!(server.metric("caliper_overload_reduction_percent") > 0);
}

#[test]
fn the_broker_reports_for_a_server_that_lacks_doic() {
    let lab = Lab::default();
    let server = node(&lab, SERVER, "[home]");
    let settings = format!(
        "[overload]\nreport = 'host'\n{TO_HOME}\
         [[peer]]\nidentity = '{SERVER}'\nconnect = '{}'\ncapacity = 1",
        server.urls[0]
    );
    let broker = node(&lab, BROKER, &settings);
    broker.wait_for_peer(SERVER, "open");
    assert_overload_is_reported(&broker);
}
