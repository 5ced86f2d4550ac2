//! Failover, overload, and the promise of exactly one answer.

use std::collections::HashMap;

use super::rig::*;
use crate::diameter::{Message, avp, command, patch, result};
use crate::peer::LinkId;
use crate::routing::Intake;

const A_THEN_B: &str = "['a.home.example', { identity = 'b.home.example', priority = 2 }]";

#[test]
fn a_silent_peer_turns_suspect_loses_its_requests_and_is_closed_one_tw_later() {
    let setup = PEERS.replace(":1\" }", ":1\", watchdog = '10s' }");
    let rest = format!(
        "timers = {{ watchdog = '1h', failover = '1h', request = '1h' }}\nroute = [{{ realm = '*', peers = {A_THEN_B} }}]"
    );
    let mut rig = Rig::new(US, &format!("{setup}{rest}"), Vec::new());
    let (nas, a, b) = (rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[1]));
    rig.send(nas, &aar(&[]));
    assert!(!is_retransmitted(&rig.one_sent(a)));

    let until_suspect = rig.advance_until(|rig| rig.status(A).state == "suspect");
    assert!((16.0..=24.2).contains(&until_suspect), "{until_suspect}");
    assert_eq!(rig.one_sent(a).header().command, command::DEVICE_WATCHDOG);
    assert!(is_retransmitted(&rig.one_sent(b)));
    rig.send(nas, &aar(&[]));
    assert!(!is_retransmitted(&rig.one_sent(b)));

    let until_closed = rig.advance_until(|rig| rig.is_closing(a));
    assert!((8.0..=12.1).contains(&until_closed), "{until_closed}");
}

#[test]
fn on_time_out_the_next_peer_is_asked_too_and_the_first_real_answer_wins() {
    for (answers, expected) in [
        ([(A, 2001), (B, 2001)], (A, 2001)),
        ([(B, 4001), (A, 2001)], (B, 4001)),
        ([(B, 3004), (A, 2001)], (A, 2001)),
        ([(A, 3004), (B, 2001)], (B, 2001)),
        ([(B, 3004), (A, 3002)], (A, 3002)),
        ([(A, 3002), (B, 3004)], (B, 3004)),
        ([(B, 3004), (B, 2001)], (US, 3002)),
    ] {
        let (mut rig, [nas, a, b]) = Rig::with_route(A_THEN_B, "");
        rig.send(nas, &aar(&[]));
        let first = rig.one_sent(a);
        assert_eq!(rig.advance_until(|rig| !rig.router.unsent(b).is_empty()), 3.0);
        let second = rig.one_sent(b);
        assert!(is_retransmitted(&second));
        assert_eq!(second.avps().as_bytes(), first.avps().as_bytes());
        for (server, code) in answers {
            let (link, request) = if server == A { (a, &first) } else { (b, &second) };
            rig.answer(link, server, request, code);
        }
        rig.advance(10.0);
        let answer = rig.one_sent(nas);
        assert_eq!((answer.get(avp::ORIGIN_HOST).unwrap(), outcome(&answer).0), expected);
        assert!(rig.router.overdue.is_empty());
    }
}

#[test]
fn when_the_standby_is_lost_the_slow_peer_is_awaited_for_as_long_as_its_link_lasts() {
    for slow_peer_answers in [true, false] {
        let (mut rig, [nas, a, b]) = Rig::with_route(A_THEN_B, "");
        rig.send(nas, &aar(&[]));
        let first = rig.one_sent(a);
        rig.advance(3.0);
        rig.router.closed(b, "reset");
        rig.answer(a, A, &edited(&first, |bytes| patch::end_to_end(bytes, 0)), result::SUCCESS);
        assert_eq!(rig.sent(nas), []);
        if slow_peer_answers {
            rig.answer(a, A, &first, result::SUCCESS)
        } else {
            rig.router.closed(a, "reset")
        }
        assert_eq!(outcome(&rig.one_sent(nas)).0, if slow_peer_answers { 2001 } else { 3002 });
    }
}

#[test]
fn an_answer_over_the_limit_costs_neither_its_link_nor_another_peers() {
    let (mut rig, [nas, a, b]) = Rig::with_route(A_THEN_B, "");
    rig.send(nas, &aar(&[]));
    let mut answer = peer(A, &[]).answer(rig.one_sent(a).as_bytes(), None);
    answer.put(avp::CLASS, &vec![0; 1 << 20]);
    rig.send_built(a, answer);
    assert!(matches!(outcome(&rig.one_sent(nas)), (5012, text) if text.contains("over the limit")));
    assert_eq!(rig.sent(b), []);
    rig.ask(a, &peer(A, &[]).dwr().build().unwrap());
}

#[test]
fn with_no_other_peer_a_slow_answer_is_awaited_and_then_we_give_our_own() {
    let (mut rig, [nas, a, _]) = Rig::with_route("['a.home.example']", "");
    (0..2).for_each(|_| rig.send(nas, &aar(&[])));
    let slow = rig.sent(a).remove(0);
    rig.advance(8.0);
    rig.answer(a, A, &slow, result::SUCCESS);
    assert_eq!(rig.one_sent(nas).result_code(), Some(result::SUCCESS));
    assert_eq!(rig.advance_until(|rig| !rig.router.unsent(nas).is_empty()), 1.0);
    let answer = rig.one_sent(nas);
    assert!(
        matches!(outcome(&answer), (3002, text) if text.contains("no answer from a.home.example within 9s"))
    );
}

#[test]
fn on_3002_or_3004_each_peer_is_tried_once_and_the_client_gets_one_answer() {
    for (code, last) in [(3004, 2001), (3002, 2001), (3004, 3004)] {
        let (mut rig, [nas, a, b]) = Rig::with_route(A_THEN_B, "");
        let sent = aar(&[]);
        rig.send(nas, &sent);
        let first = rig.one_sent(a);
        rig.answer(a, A, &first, code);
        let second = rig.one_sent(b);
        assert_eq!(second.header().end_to_end, sent.header().end_to_end);
        assert!(!is_retransmitted(&second), "RFC 6733 section 3 forbids T after an error answer");
        rig.answer(b, B, &second, last);
        rig.advance(10.0);
        let answer = rig.one_sent(nas);
        assert_eq!((answer.result_code(), answer.get(avp::ORIGIN_HOST)), (Some(last), Some(B)));
        assert_eq!(rig.sent(a), []);
    }
}

#[test]
fn other_errors_go_straight_back() {
    let (mut rig, [nas, a, b]) = Rig::with_route(A_THEN_B, "");
    for code in [3001, 4001, 5012] {
        rig.send(nas, &aar(&[]));
        let request = rig.one_sent(a);
        rig.answer(a, A, &request, code);
        assert_eq!(rig.one_sent(nas).result_code(), Some(code));
    }
    assert_eq!(rig.sent(b), []);
}

#[test]
fn a_lost_peer_hands_over_all_its_requests_and_gets_its_share_when_it_returns() {
    let (mut rig, [nas, a, b]) =
        Rig::with_route("['a.home.example', 'b.home.example']", "[timers]\nreconnect = '1s'");
    (0..200).for_each(|_| rig.send(nas, &aar(&[])));
    assert_eq!((rig.status(A).pending, rig.status(B).pending), (100, 100));
    rig.router.closed(a, "reset");
    let at_b = rig.sent(b);
    assert_eq!(at_b.iter().filter(|request| is_retransmitted(request)).count(), 100);
    at_b.iter().for_each(|request| rig.answer(b, B, request, result::SUCCESS));
    assert_eq!(rig.sent(nas).len(), 200);

    rig.advance_until(|rig| rig.wants_to_dial(A));
    let a = rig.reach(A, &[1]);
    rig.answer_watchdogs(a, A);
    assert_eq!((rig.status(A).pending, rig.status(B).pending), (0, 0));
    (0..100).for_each(|_| rig.send(nas, &aar(&[])));
    assert_eq!((rig.sent(a).len(), rig.sent(b).len()), (50, 50));
}

#[test]
fn an_answer_is_believed_only_from_the_right_link_with_the_right_ids() {
    let (mut rig, [nas, a, b]) = Rig::with_route("['a.home.example']", "");
    rig.send(nas, &aar(&[]));
    let request = rig.one_sent(a);
    rig.answer(b, B, &request, result::SUCCESS);
    rig.answer(a, A, &edited(&request, |bytes| patch::end_to_end(bytes, 0)), result::SUCCESS);
    rig.answer(a, A, &edited(&request, |bytes| bytes[12] ^= 1), result::SUCCESS);
    assert_eq!(rig.sent(nas), []);
    (0..2).for_each(|_| rig.answer(a, A, &request, result::AUTHENTICATION_REJECTED));
    assert_eq!(rig.one_sent(nas).result_code(), Some(result::AUTHENTICATION_REJECTED));
}

#[test]
fn a_malformed_answer_is_not_passed_on() {
    let (mut rig, [nas, a, _]) = Rig::with_route("['a.home.example']", "");
    rig.send(nas, &aar(&[]));
    let mut answer = peer(A, &[]).answer(rig.one_sent(a).as_bytes(), None).into_bytes();
    answer[25] = 0xff;
    rig.router.receive(a, &answer);
    assert!(
        matches!(outcome(&rig.one_sent(nas)), (3002, text) if text.contains("sent a malformed answer"))
    );
}

#[test]
fn a_peer_that_does_not_read_fills_its_bound_and_the_excess_goes_elsewhere_or_gets_3004() {
    let (mut rig, [nas, a, b]) = Rig::with_route(A_THEN_B, "[limits]\npending = '2MiB'");
    let large = aar(&[&format!("Class={}", "x".repeat(100_000))]);
    (0..50).for_each(|_| rig.send(nas, &large));
    assert_eq!((rig.status(A).pending, rig.status(B).pending), (18, 18));
    let refused = rig.sent(nas);
    assert!(refused.len() == 14 && refused.iter().all(|answer| answer.result_code() == Some(3004)));

    // The last of the room is kept for those who ask little.
    let modest = rig.let_in("modest.visited.example");
    rig.send(modest, &aar(&[]));
    assert_eq!(rig.status(A).pending, 19);

    // Its watchdog is answered ahead of the requests that wait.
    rig.send_built(a, peer(A, &[]).dwr());
    let position =
        rig.sent(a).iter().position(|message| message.header().command == command::DEVICE_WATCHDOG);
    assert_eq!(position, Some(3));
    assert_eq!(rig.sent(b).len(), 18);
}

#[test]
fn a_client_that_does_not_read_gets_3004_then_is_not_read_then_is_dropped() {
    let (mut rig, [nas, a, _]) =
        Rig::with_route("['a.home.example']", "[limits]\nsend_queue = '4MiB'\npending = '4MiB'");
    (0..100).for_each(|_| rig.send(nas, &aar(&[])));
    let mut requests = rig.sent(a).into_iter();
    let mut answer_more = |rig: &mut Rig, count| {
        for request in requests.by_ref().take(count) {
            let mut answer = peer(A, &[]).answer(request.as_bytes(), None);
            answer.put(avp::CLASS, &[0; 100_000]);
            rig.send_built(a, answer);
        }
    };
    answer_more(&mut rig, 25);
    rig.send(nas, &aar(&[]));
    assert_eq!(rig.router.snapshot().totals.own_answers[&result::TOO_BUSY], 1);
    answer_more(&mut rig, 25);
    assert!(rig.router.intake(nas) == Intake::Pause);
    answer_more(&mut rig, 50);
    assert!(rig.is_closing(nas) && rig.status(A).is_open());
}

/// Servers that answer, refuse, stall and crash at random.
#[test]
fn whatever_the_servers_do_each_request_gets_exactly_one_answer() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut rig, [nas, a, b]) =
            Rig::with_route("['*.home.example']", "[timers]\nreconnect = '2s'\nwatchdog = '6s'");
        let mut servers: [(&str, LinkId, Vec<Message>); 3] =
            [(A, a, vec![]), (B, b, vec![]), (C, rig.reach(C, &[1]), vec![])];
        let (mut answers, mut asked) = (HashMap::<u32, usize>::new(), HashMap::<_, usize>::new());
        for step in 0..1500 {
            let (identity, link, held) = &mut servers[rng.usize(..3)];
            for request in rig.sent(*link) {
                *asked.entry((*identity, request.header().end_to_end)).or_default() += 1;
                held.push(request);
            }
            match rng.u8(..20) {
                _ if step >= 1400 => rig.advance(0.2),
                0..6 => {
                    let request = aar(&[]);
                    answers.insert(request.header().hop_by_hop, 0);
                    rig.send(nas, &request);
                }
                6..15 if !held.is_empty() => {
                    let request = held.swap_remove(rng.usize(..held.len()));
                    rig.answer(
                        *link,
                        identity,
                        &request,
                        *rng.choice(&[2001, 2001, 3002, 3004]).unwrap(),
                    );
                }
                15 if rng.u8(..4) == 0 => rig.router.closed(*link, "reset"),
                16 | 17 if rig.status(identity).state == "connecting" => {
                    rig.router.closed(*link, "closed");
                    *link = rig.reach(identity, &[1]);
                }
                _ => rig.advance(rng.f64() / 2.0),
            }
            for message in rig.sent(nas) {
                match message.header().is_request() {
                    true => rig.answer(nas, NAS, &message, result::SUCCESS),
                    false => *answers.get_mut(&message.header().hop_by_hop).unwrap() += 1,
                }
            }
        }
        assert!(answers.values().all(|count| *count == 1), "seed {seed}");
        assert!(asked.values().all(|count| *count == 1), "seed {seed}");
        assert!(rig.router.overdue.is_empty() && rig.router.peers.links.all[nas].owed == 0);
        let snapshot = rig.router.snapshot();
        assert!(snapshot.peers.iter().all(|peer| peer.pending == 0), "seed {seed}");
        assert!(snapshot.peers.iter().any(|peer| peer.traffic.failovers > 0), "seed {seed}");
    }
}
