//! Our own STRs and ASRs, which are sent again until they are answered.

use tokio::sync::oneshot;

use super::rig::*;
use super::serving::{accept, server};
use crate::diameter::{Message, avp, command, result};
use crate::peer::LinkId;
use crate::routing::RepeatCount;

fn termination(avps: &[&str]) -> Message {
    request("STR", 1, &[&["Termination-Cause=1"], avps].concat())
}

/// Lets time pass while the peer answers its watchdogs, and gives the other requests that it gets.
fn requests_within(rig: &mut Rig, link: LinkId, name: &str, seconds: u32) -> Vec<Message> {
    let mut requests = Vec::new();
    for _ in 0..seconds {
        rig.advance(1.0);
        for request in rig.sent(link) {
            match request.header().command {
                command::DEVICE_WATCHDOG => rig.answer(link, name, &request, result::SUCCESS),
                _ => requests.push(request),
            }
        }
    }
    requests
}

/// The next request for A, and how many seconds it took to come.
#[track_caller]
fn next_request(rig: &mut Rig, link: LinkId) -> (Message, u32) {
    let next = |second| Some((requests_within(rig, link, A, 1).pop()?, second));
    (1..=60).find_map(next).expect("a repeat")
}

#[test]
fn an_unanswered_str_is_repeated_as_the_same_request_until_it_is_answered() {
    let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "");
    let sent = termination(&[]);
    rig.router.originate_until_answered(sent.as_bytes());
    assert!(!is_retransmitted(&rig.one_sent(a)));
    for code in [result::UNABLE_TO_DELIVER, result::TOO_BUSY, result::SUCCESS] {
        let (again, _) = next_request(&mut rig, a);
        assert!(is_retransmitted(&again));
        assert_eq!(again.header().end_to_end, sent.header().end_to_end);
        assert_eq!(again.avps().as_bytes(), sent.avps().as_bytes());
        rig.answer(a, A, &again, code);
    }
    assert_eq!(requests_within(&mut rig, a, A, 120), []);
}

#[test]
fn repeats_back_off_and_end_after_an_hour_and_the_caller_gets_the_first_outcome() {
    let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "");
    let (count, (caller, mut outcome)) = (RepeatCount::default(), oneshot::channel());
    let sent = termination(&[]);
    rig.router.originate_until_answered_via(sent.as_bytes(), None, Some(count.clone()), caller);
    rig.serve(a, A, result::TOO_BUSY, &[]);
    assert_eq!(outcome.try_recv().unwrap().result_code(), Some(result::TOO_BUSY));
    let mut delays = Vec::new();
    while delays.iter().sum::<u32>() < 3560 {
        let (again, delay) = next_request(&mut rig, a);
        rig.answer(a, A, &again, result::TOO_BUSY);
        delays.push(delay);
    }
    assert!(delays[..5].is_sorted() && delays[0] == 1, "{delays:?}");
    assert!(delays[5..].iter().all(|delay| (22..=30).contains(delay)), "{delays:?}");
    assert_eq!(count.get(), 1);
    requests_within(&mut rig, a, A, 90);
    assert_eq!((count.get(), requests_within(&mut rig, a, A, 120)), (0, vec![]));
}

#[test]
fn an_answer_of_the_destination_is_final() {
    for (name, code) in [("STR", 5002), ("STR", 5003), ("ASR", 5012), ("ASR", 3001)] {
        let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "");
        let sent = request(name, 1, &["Destination-Host=a.home.example", "Termination-Cause=1"]);
        rig.router.originate_until_answered(sent.as_bytes());
        rig.serve(a, A, code, &[]);
        assert_eq!(requests_within(&mut rig, a, A, 60), [], "{name} {code}");
    }
}

#[test]
fn another_server_may_end_the_session_but_its_ignorance_settles_nothing() {
    for (code, is_settled) in [(result::SUCCESS, true), (result::UNKNOWN_SESSION_ID, false)] {
        let (mut rig, [_, a, _]) = Rig::with_route("['c.home.example', 'a.home.example']", "");
        let sent = termination(&["Destination-Host=c.home.example"]);
        rig.router.originate_until_answered(sent.as_bytes());
        let (again, _) = next_request(&mut rig, a);
        assert_eq!(again.get(avp::DESTINATION_HOST), None);
        rig.answer(a, A, &again, code);
        assert_eq!(requests_within(&mut rig, a, A, 60), []);
        let c = rig.reach(C, &[1]);
        assert_eq!(requests_within(&mut rig, c, C, 35).is_empty(), is_settled);
    }
}

#[test]
fn a_repeated_str_does_not_end_a_session_that_is_authorised_again() {
    for (code, is_repeated) in [(result::SUCCESS, false), (result::AUTHORIZATION_REJECTED, true)] {
        let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "");
        rig.router.originate_until_answered(termination(&["Session-Id=s"]).as_bytes());
        rig.serve(a, A, result::TOO_BUSY, &[]);
        rig.router.originate_with_ticket(aar(&["Session-Id=s"]).as_bytes(), 1);
        let login = rig.one_sent(a);
        assert_eq!(requests_within(&mut rig, a, A, 5), []);
        rig.answer(a, A, &login, code);
        assert_eq!(!requests_within(&mut rig, a, A, 60).is_empty(), is_repeated);
    }
}

#[test]
fn a_late_grant_does_not_stop_the_str_that_was_sent_to_take_it_back() {
    let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "");
    rig.router.originate_with_ticket(aar(&["Session-Id=s"]).as_bytes(), 1);
    let login = rig.one_sent(a);
    rig.router.originate_until_answered(termination(&["Session-Id=s"]).as_bytes());
    rig.serve(a, A, result::TOO_BUSY, &[]);
    rig.answer(a, A, &login, result::SUCCESS);
    assert_eq!(next_request(&mut rig, a).0.header().command, command::SESSION_TERMINATION);
}

#[test]
fn a_repeated_asr_does_not_end_a_session_that_its_own_realm_has_opened_again() {
    for (realm, is_repeated) in [("visited.example", false), ("other.example", true)] {
        let (mut rig, nas, requests) = server();
        let to = ["Destination-Host=nas.visited.example", "Destination-Realm=visited.example"];
        let abort = request("ASR", 1, &["Session-Id=s", to[0], to[1]]);
        rig.router.originate_until_answered(abort.as_bytes());
        rig.serve(nas, NAS, result::TOO_BUSY, &[]);
        rig.send(nas, &aar(&["Session-Id=s", &format!("Origin-Realm={realm}")]));
        assert_eq!(!requests_within(&mut rig, nas, NAS, 3).is_empty(), is_repeated);
        accept(requests.try_recv().unwrap());
        assert_eq!(rig.one_sent(nas).result_code(), Some(result::SUCCESS));
        assert_eq!(!requests_within(&mut rig, nas, NAS, 60).is_empty(), is_repeated);
    }
}

#[test]
fn a_peer_that_claims_a_realm_does_not_cancel_the_asr_for_anothers_session() {
    let (mut rig, nas, requests) = server();
    let to = ["Destination-Host=nas.visited.example", "Destination-Realm=visited.example"];
    rig.router
        .originate_until_answered(request("ASR", 1, &["Session-Id=s", to[0], to[1]]).as_bytes());
    rig.serve(nas, NAS, result::TOO_BUSY, &[]);
    let other = rig.reach(A, &[1]);
    rig.send(other, &aar(&["Session-Id=s", &format!("Origin-Host={A}")]));
    accept(requests.try_recv().unwrap());
    assert_eq!(rig.one_sent(other).result_code(), Some(result::SUCCESS));
    assert_eq!(requests_within(&mut rig, nas, NAS, 3).len(), 1);
}

#[test]
fn requests_for_an_unreachable_realm_push_out_only_their_own() {
    let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "");
    rig.router.originate_until_answered(termination(&["Session-Id=kept"]).as_bytes());
    rig.serve(a, A, result::TOO_BUSY, &[]);
    let (count, padding) = (RepeatCount::default(), format!("Class={}", "x".repeat(60_000)));
    for _ in 0..1000 {
        let sent = termination(&["Destination-Realm=dead.example", &padding]);
        let caller = oneshot::channel().0;
        rig.router.originate_until_answered_via(sent.as_bytes(), None, Some(count.clone()), caller);
    }
    assert!((800..850).contains(&count.get()), "{}", count.get());
    assert_eq!(next_request(&mut rig, a).0.get(avp::SESSION_ID), Some("kept"));
}

#[test]
fn a_realm_that_recovers_is_not_flooded() {
    let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "");
    for _ in 0..300 {
        rig.router.originate_until_answered(termination(&[]).as_bytes());
        rig.serve(a, A, result::TOO_BUSY, &[]);
    }
    let first = requests_within(&mut rig, a, A, 3);
    assert_eq!(first.len(), 256);
    first.iter().for_each(|again| rig.answer(a, A, again, result::SUCCESS));
    assert_eq!(requests_within(&mut rig, a, A, 3).len(), 44);
}
