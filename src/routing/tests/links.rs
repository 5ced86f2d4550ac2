//! Capabilities, admission, watchdog, disconnection and reconnection.

use super::rig::*;
use crate::diameter::values::disconnect_cause::{BUSY, DO_NOT_WANT_TO_TALK_TO_YOU, REBOOTING};
use crate::diameter::{application, avp, command, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::ApplicationId;
use crate::transport::ConnectionInfo;

#[test]
fn a_link_opens_when_the_common_application_comes_last_in_the_cea() {
    let mut rig = Rig::new(US, &format!("applications = [4]{PEERS}"), Vec::new());
    let (link, cer) = rig.connect(A);
    assert_eq!(cer.avps().get_all(avp::AUTH_APPLICATION_ID).collect::<Vec<_>>(), [4]);
    let mut server = peer(A, &[]);
    server.applications = vec![
        ApplicationId::auth(16777238).of_vendor(10415),
        ApplicationId::accounting(3),
        ApplicationId::auth(4),
    ];
    rig.send_built(link, server.cea(cer.as_bytes(), &connection(), None));
    assert_eq!((rig.status(A).state, rig.status(A).applications), ("open", vec![3, 4, 16777238]));
}

#[test]
fn with_no_common_application_there_is_no_link_in_either_direction() {
    let mut rig = Rig::new(US, &format!("applications = [4]{PEERS}"), Vec::new());
    let inbound = rig.knock(NAS, &[1]);
    assert_eq!(rig.one_sent(inbound).result_code(), Some(result::NO_COMMON_APPLICATION));
    let outbound = rig.reach(A, &[1]);
    assert!(rig.is_closing(inbound) && rig.is_closing(outbound));
    assert!(rig.status(A).last_error.unwrap().contains("has [4], a.home.example has [1]"));
}

#[test]
fn a_peer_that_wants_only_in_band_tls_gets_5017() {
    let mut rig = Rig::relay("");
    let mut cer = peer(NAS, &[1]).cer(&connection());
    cer.put(avp::INBAND_SECURITY_ID, 1);
    let link = rig.router.accepted(connection(), &cer.into_bytes());
    assert_eq!(rig.one_sent(link).result_code(), Some(result::NO_COMMON_SECURITY));
}

#[test]
fn only_configured_peers_get_in_and_clear_text_only_from_where_it_is_allowed() {
    let mut rig = Rig::new(
        US,
        "peer = [{ identity = '*.example', plain_from = ['127.0.0.0/8'] }, { identity = 'tls.example' }, { identity = 'far.example', plain_from = ['10.0.0.0/8'] }, { identity = 'dialled.example', connect = 'tcp://127.0.0.2' }]",
        Vec::new(),
    );
    for refused in ["stranger.test", "tls.example", "far.example", "dialled.example", US] {
        let link = rig.knock(refused, &[1]);
        assert_eq!(rig.one_sent(link).result_code(), Some(result::UNKNOWN_PEER), "{refused}");
        assert!(rig.is_closing(link));
    }
    rig.let_in("Other.EXAMPLE");
}

#[test]
fn peers_let_in_by_a_wildcard_are_limited_and_forgotten() {
    let mut rig = Rig::relay("[limits]\npeers = 1");
    let first = rig.let_in(NAS);
    let second = rig.knock("nas2.visited.example", &[1]);
    assert_eq!(
        outcome(&rig.one_sent(second)),
        (result::TOO_BUSY, "the limit of 1 peers is reached")
    );
    rig.router.closed(first, "reset");
    rig.let_in("nas2.visited.example");
}

#[test]
fn a_second_connection_is_refused_and_the_first_is_probed() {
    let mut rig = Rig::relay("");
    let first = rig.let_in(NAS);
    let second = rig.knock(NAS, &[1]);
    assert_eq!(
        outcome(&rig.one_sent(second)),
        (result::UNABLE_TO_COMPLY, "nas.visited.example is already connected")
    );
    assert_eq!(rig.answer_watchdogs(first, NAS), 1);
    assert!(rig.is_closing(second) && rig.status(NAS).is_open());
}

#[test]
fn a_refusing_cea_is_shown_in_full_and_we_retry_after_tc() {
    let mut rig = Rig::relay("");
    let (link, cer) = rig.connect(A);
    let blamed = cer.avps().first(avp::ORIGIN_HOST.id()).unwrap();
    let refusal = Refusal::new(result::UNABLE_TO_COMPLY, "host already connected").blame(blamed);
    rig.send_built(link, peer(A, &[1]).cea(cer.as_bytes(), &connection(), Some(&refusal)));
    assert_eq!(
        rig.status(A).last_error.unwrap(),
        "it refused us with 5012 UNABLE_TO_COMPLY: host already connected \
         (Failed-AVP: Origin-Host = relay.broker.example)"
    );
    assert_eq!(rig.advance_until(|rig| rig.wants_to_dial(A)), 30.0);
}

#[test]
fn a_cea_from_another_host_or_none_in_time_ends_the_attempt() {
    let mut rig = Rig::relay("");
    let ((wrong, cer), (silent, _)) = (rig.connect(A), rig.connect(B));
    rig.send_built(wrong, peer(C, &[1]).cea(cer.as_bytes(), &connection(), None));
    assert_eq!(rig.status(A).last_error.unwrap(), "its CEA has Origin-Host c.home.example");
    assert_eq!(rig.advance_until(|rig| rig.is_closing(silent)), 8.0);
    assert_eq!(rig.status(B).last_error.unwrap(), "no CEA within 8s");
}

#[test]
fn a_peer_never_yet_reached_is_retried_quickly_and_then_every_tc() {
    let mut rig = Rig::relay("");
    let mut retry = || {
        let dial = rig.take_dial(A);
        rig.router.dialled(&dial, Err("refused".into()));
        (rig.advance_until(|rig| rig.wants_to_dial(A)) * 10.0).round() as u32
    };
    assert_eq!([(); 11].map(|()| retry()), [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]);
}

#[test]
fn after_a_dpr_we_redial_at_tc_or_hold_off_as_its_cause_says() {
    for (cause, state, wait) in [
        (REBOOTING, "closed", 30.0),
        (BUSY, "held off", 600.0),
        (DO_NOT_WANT_TO_TALK_TO_YOU, "held off", 600.0),
    ] {
        let mut rig = Rig::relay("");
        let link = rig.reach(A, &[1]);
        let dpa = rig.ask(link, &peer(A, &[]).dpr(cause).build().unwrap());
        assert_eq!(dpa.result_code(), Some(result::SUCCESS));
        rig.router.closed(link, "closed");
        assert_eq!(rig.status(A).state, state);
        assert_eq!(rig.advance_until(|rig| rig.wants_to_dial(A)), wait);
        // An orderly parting is no failure, so there is no REOPEN.
        rig.reach(A, &[1]);
        assert_eq!(rig.status(A).state, "open");
    }
}

#[test]
fn the_dpa_follows_the_answers_that_are_owed_but_does_not_wait_long_for_them() {
    for answered in [true, false] {
        let (mut rig, [nas, a, _]) = Rig::with_route("['a.home.example']", "");
        rig.send(nas, &aar(&[]));
        rig.send_built(nas, peer(NAS, &[]).dpr(REBOOTING));
        assert_eq!(rig.sent(nas), []);
        let request = rig.one_sent(a);
        if answered {
            rig.answer(a, A, &request, result::SUCCESS)
        } else {
            rig.advance(2.0)
        }
        let commands: Vec<_> = rig.sent(nas).iter().map(|sent| sent.header().command).collect();
        assert_eq!(commands, [command::AA, command::DISCONNECT_PEER][usize::from(!answered)..]);
    }
}

#[test]
fn a_peer_that_asked_to_be_left_alone_may_still_dial_us() {
    let mut rig = Rig::relay("");
    let link = rig.reach(A, &[1]);
    rig.ask(link, &peer(A, &[]).dpr(BUSY).build().unwrap());
    rig.advance_until(|rig| rig.is_closing(link));
    assert_eq!(rig.status(A).state, "held off");
    rig.let_in(A);
    assert_eq!(rig.status(A).state, "open");
}

#[test]
fn after_a_reset_the_link_reopens_by_itself_with_three_watchdogs() {
    let (mut rig, [nas, a, _]) = Rig::with_route("['a.home.example']", "");
    rig.ask(a, &peer(A, &[]).dwr().build().unwrap());
    rig.router.closed(a, "connection reset");
    assert_eq!(rig.advance_until(|rig| rig.wants_to_dial(A)), 30.0);
    rig.answer_watchdogs(nas, NAS);

    let a = rig.reach(A, &[1]);
    assert!(
        outcome(&rig.ask(nas, &aar(&[]))).1.ends_with("a.home.example is not open (reopening)")
    );
    assert_eq!(rig.answer_watchdogs(a, A), 3);
    rig.send(nas, &aar(&[]));
    assert_eq!(rig.one_sent(a).header().command, command::AA);
}

#[test]
fn traffic_keeps_the_watchdog_quiet_and_silence_wakes_it() {
    let mut rig = Rig::relay("");
    let link = rig.let_in(NAS);
    for _ in 0..10 {
        rig.advance(27.0);
        rig.ask(link, &peer(NAS, &[]).dwr().build().unwrap());
    }
    let silence = rig.advance_until(|rig| !rig.router.unsent(link).is_empty());
    assert!((28.0..=32.1).contains(&silence), "{silence}");
    assert_eq!(rig.answer_watchdogs(link, NAS), 1);
}

#[test]
fn any_message_brings_a_suspect_peer_back() {
    let mut rig = Rig::relay("");
    let link = rig.let_in(NAS);
    rig.advance_until(|rig| rig.status(NAS).state == "suspect");
    rig.send(link, &aar(&[]));
    assert_eq!(rig.status(NAS).state, "open");
}

#[test]
fn a_faulty_dwr_gets_its_error_and_the_link_stays_up() {
    let mut rig = Rig::relay("");
    let link = rig.let_in(NAS);
    let answer = rig.ask(link, &request("DWR", application::COMMON, &["9999!=x"]));
    assert_eq!(answer.result_code(), Some(result::AVP_UNSUPPORTED));
    assert!(rig.status(NAS).is_open());
}

#[test]
fn a_drain_finishes_what_is_pending_before_the_dpr() {
    let (mut rig, [nas, a, b]) = Rig::with_route("['a.home.example']", "");
    rig.send(nas, &aar(&[]));
    let pending = rig.one_sent(a);
    rig.router.drain();
    assert_eq!(rig.ask(nas, &aar(&[])).result_code(), Some(result::TOO_BUSY));
    rig.advance(1.0);
    assert_eq!(rig.sent(a), []);
    rig.answer(a, A, &pending, result::SUCCESS);
    assert_eq!(rig.one_sent(nas).result_code(), Some(result::SUCCESS));

    rig.advance(0.1);
    for link in [nas, a] {
        let dpr = rig.one_sent(link);
        assert_eq!(dpr.get(avp::DISCONNECT_CAUSE), Some(REBOOTING));
        Dictionary::builtin().validate(dpr.as_bytes(), rig.router.peers.strictness(true)).unwrap();
        rig.answer(link, A, &dpr, result::SUCCESS);
        assert!(rig.is_closing(link));
    }
    assert_eq!(rig.advance_until(|rig| rig.is_closing(b)), 2.0);
    [nas, a, b].into_iter().for_each(|link| rig.router.closed(link, "closed"));
    assert!(rig.router.has_stopped());
}

#[test]
fn a_request_ahead_of_the_cea_is_served_only_where_streams_can_reorder_them() {
    for reorders in [true, false] {
        let mut rig = Rig::relay("");
        let dial = rig.take_dial(A);
        let link =
            rig.router.dialled(&dial, Ok(ConnectionInfo { reorders, ..connection() })).unwrap();
        let cer = rig.one_sent(link);
        rig.send_built(link, peer(A, &[]).dwr());
        assert_eq!(rig.sent(link), []);
        rig.send_built(link, peer(A, &[1]).cea(cer.as_bytes(), &connection(), None));
        assert_eq!((rig.sent(link).len(), rig.status(A).is_open()), (reorders.into(), reorders));
    }
}
