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
