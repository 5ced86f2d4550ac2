//! Requests for the node's own applications.

use std::sync::mpsc;

use super::rig::*;
use crate::diameter::{Flags, Message, MessageBuilder, application, avp, patch, result};
use crate::peer::{ApplicationId, LinkId};
use crate::routing::{Application, Request};

struct Inbox(mpsc::Sender<Request>);

impl Application for Inbox {
    fn ids(&self) -> Vec<ApplicationId> {
        vec![ApplicationId::auth(application::NASREQ)]
    }

    fn handle(&mut self, request: Request) {
        self.0.send(request).unwrap();
    }
}

pub fn server() -> (Rig, LinkId, mpsc::Receiver<Request>) {
    let (inbox, requests) = mpsc::channel();
    let mut rig = Rig::new("server.home.example", PEERS, vec![Box::new(Inbox(inbox))]);
    let nas = rig.let_in(NAS);
    (rig, nas, requests)
}

pub fn accept(request: Request) {
    let answer = request.answer(result::SUCCESS);
    request.reply(answer);
}

/// The request as it arrives after a failover, through another agent.
fn by_another_path(request: &Message) -> Message {
    let mut again = MessageBuilder::new(request.header());
    request.avps().iter().for_each(|avp| _ = again.copy(avp));
    again.add_flags(Flags::RETRANSMITTED).put(avp::ROUTE_RECORD, NAS).group(
        avp::PROXY_INFO,
        |info| {
            info.put(avp::PROXY_HOST, "agent.visited.example").put(avp::PROXY_STATE, b"1");
        },
    );
    edited(&again.build().unwrap(), |bytes| patch::hop_by_hop(bytes, 77))
}

#[test]
fn a_duplicate_has_no_second_effect_and_gets_the_same_answer_whenever_it_comes() {
    for comes_before_the_answer in [true, false] {
        let (mut rig, nas, requests) = server();
        let (agent, original) = (rig.let_in("agent.visited.example"), aar(&[]));
        rig.send(nas, &original);
        if comes_before_the_answer {
            rig.send(agent, &by_another_path(&original));
        }
        accept(requests.try_recv().unwrap());
        let first = rig.one_sent(nas);
        if !comes_before_the_answer {
            rig.send(agent, &by_another_path(&original));
        }
        let second = rig.one_sent(agent);
        assert!(requests.try_recv().is_err());
        assert_eq!(second.header().hop_by_hop, 77);
        assert!(second.avps().as_bytes().starts_with(first.avps().as_bytes()));
        assert!(first.get(avp::PROXY_INFO).is_none() && second.get(avp::PROXY_INFO).is_some());
    }
}

fn accept_with_key(request: Request) {
    let mut answer = request.answer(result::SUCCESS);
    answer.put(avp::EAP_MASTER_SESSION_KEY, &[7; 64]);
    request.reply(answer);
}

#[test]
fn another_sender_does_not_collect_a_key_with_a_copy_of_the_request() {
    for (comes_before_the_answer, poses_as_agent) in
        [(true, true), (true, false), (false, true), (false, false)]
    {
        let (mut rig, nas, requests) = server();
        let (other, original) = (rig.let_in("other.visited.example"), aar(&[]));
        let copy = if poses_as_agent { by_another_path(&original) } else { original.clone() };
        rig.send(nas, &original);
        if comes_before_the_answer {
            rig.send(other, &copy);
        }
        accept_with_key(requests.try_recv().unwrap());
        let first = rig.one_sent(nas);
        if !comes_before_the_answer {
            rig.send(other, &copy);
        }
        requests.try_iter().for_each(|request| request.reject(result::AUTHORIZATION_REJECTED, ""));
        assert_eq!(rig.one_sent(other).get(avp::EAP_MASTER_SESSION_KEY), None);
        assert_eq!(rig.ask(nas, &original), first);
    }
}

#[test]
fn the_refusal_of_another_senders_copy_is_not_replayed_to_the_real_one() {
    let (mut rig, nas, requests) = server();
    let (other, original) = (rig.let_in("other.visited.example"), aar(&[]));
    rig.send(other, &by_another_path(&original));
    requests.try_recv().unwrap().reject(result::AUTHORIZATION_REJECTED, "");
    rig.one_sent(other);
    rig.send(nas, &original);
    accept(requests.try_recv().unwrap());
    assert_eq!(outcome(&rig.one_sent(nas)).0, result::SUCCESS);
}

#[test]
fn a_key_follows_a_failover_from_one_agent_to_another() {
    let (mut rig, _, requests) = server();
    let [one, two] = ["one.visited.example", "two.visited.example"].map(|name| rig.let_in(name));
    let request = by_another_path(&aar(&[]));
    rig.send(one, &request);
    accept_with_key(requests.try_recv().unwrap());
    assert_eq!(rig.one_sent(one), rig.ask(two, &request));
}

#[test]
fn a_flood_of_requests_pushes_only_its_own_answers_out_of_the_cache() {
    let (mut rig, nas, requests) = server();
    let (flooder, quiet) = (rig.let_in("nas.flood.visited.example"), aar(&[]));
    rig.send(nas, &quiet);
    accept(requests.try_recv().unwrap());
    let first = rig.one_sent(nas);
    let origin = ["Origin-Host=nas.flood.visited.example", "Origin-Realm=flood.visited.example"];
    let flood: Vec<_> = (0..600).map(|_| aar(&origin)).collect();
    for request in flood.iter().chain(&flood[..1]) {
        rig.send(flooder, request);
        let request = requests.try_recv().unwrap();
        let mut answer = request.answer(result::SUCCESS);
        answer.put(avp::CLASS, &[0; 60_000]);
        request.reply(answer);
        rig.one_sent(flooder);
    }
    assert_eq!(rig.ask(nas, &quiet), first);
}

#[test]
fn another_request_under_a_reused_id_does_not_collect_the_stored_accept() {
    let (mut rig, nas, requests) = server();
    let right = aar(&["Session-Id=s", "User-Password=right"]);
    rig.send(nas, &right);
    accept(requests.try_recv().unwrap());
    rig.one_sent(nas);
    let wrong = aar(&["Session-Id=s", "User-Password=wrong"]);
    rig.send(nas, &edited(&wrong, |bytes| patch::end_to_end(bytes, right.header().end_to_end)));
    assert_eq!(rig.sent(nas), []);
    assert!(requests.try_recv().is_ok());
}

#[test]
fn a_refusal_of_the_servers_own_announces_overload_control() {
    let (inbox, _requests) = mpsc::channel();
    let settings = format!("{PEERS}overload.report = 'host'");
    let mut rig = Rig::new("server.home.example", &settings, vec![Box::new(Inbox(inbox))]);
    let nas = rig.let_in(NAS);
    rig.send(nas, &aar(&["OC-Supported-Features.OC-Feature-Vector=1"]));
    rig.advance(11.0);
    let refusal = rig.one_sent(nas);
    assert_eq!(refusal.result_code(), Some(result::TOO_BUSY));
    assert!(refusal.get(avp::OC_SUPPORTED_FEATURES).is_some());
}

#[test]
fn a_passing_failure_is_not_replayed() {
    let (mut rig, nas, requests) = server();
    let request = aar(&[]);
    for code in [result::TOO_BUSY, result::OUT_OF_SPACE, result::SUCCESS] {
        rig.send(nas, &request);
        requests.try_recv().unwrap().reject(code, "");
        assert_eq!(rig.one_sent(nas).result_code(), Some(code));
    }
}

#[test]
fn an_application_that_drops_a_request_or_sits_on_it_still_yields_one_answer() {
    let (mut rig, nas, requests) = server();
    rig.send(nas, &aar(&[]));
    drop(requests.try_recv().unwrap());
    assert_eq!(outcome(&rig.one_sent(nas)), (5012, "the application gave no answer"));

    rig.send(nas, &aar(&[]));
    rig.advance(9.0);
    accept(requests.try_recv().unwrap());
    assert_eq!(outcome(&rig.one_sent(nas)), (3004, "the request was not served within 9s"));
}

#[test]
fn what_is_not_ours_to_serve_never_reaches_the_application() {
    let (mut rig, nas, requests) = server();
    for (request, code) in [
        (request("999", 1, &[]), result::COMMAND_UNSUPPORTED),
        (request("999", 0, &[]), result::COMMAND_UNSUPPORTED),
        (request("272", 4, &[]), result::APPLICATION_UNSUPPORTED),
        (aar(&["Destination-Realm=other.example"]), result::REALM_NOT_SERVED),
        (aar(&["Destination-Host=gone.home.example"]), result::UNABLE_TO_DELIVER),
        (
            aar(&["Destination-Realm=other.example", "Destination-Host=server.home.example"]),
            result::REALM_NOT_SERVED,
        ),
        (
            edited(&aar(&["Destination-Realm=other.example"]), |bytes| bytes[4] = 0x80),
            result::REALM_NOT_SERVED,
        ),
        (
            edited(&aar(&["Destination-Host=a.home.example"]), |bytes| bytes[4] = 0x80),
            result::UNABLE_TO_DELIVER,
        ),
        (aar(&["9999!=x"]), result::AVP_UNSUPPORTED),
    ] {
        let answer = rig.ask(nas, &request);
        assert_eq!(answer.result_code(), Some(code));
        assert_eq!(answer.header().flags.contains(Flags::ERROR), code < 4000);
        assert_eq!(answer.avps().iter().next().unwrap().id(), avp::SESSION_ID.id());
    }
    assert!(requests.try_recv().is_err());
}
