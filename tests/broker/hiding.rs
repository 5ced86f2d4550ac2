//! A member's inner host names stay inside it.

use super::*;

const EDGE: &str = "inner-edge.visited.example";
const CLIENT: &str = "inner-nas.visited.example";
const SESSION: &str = "inner-nas.visited.example;1;2";
const KEY: &str = "a-key-that-the-brokers-share";

/// A broker, with a server of home and the edge agent of visited.
fn hiding_broker(lab: &Lab, identity: &str, key: &str) -> (Node, Wire, Wire) {
    let settings = format!(
        "{TO_HOME}[[route]]\nrealm = 'visited.example'\npeers = ['{EDGE}']\n\
         {}hide_with_key = '{key}'\n{}",
        member("visited", "'home'"),
        member("home", "'visited'")
    );
    let (broker, [server, edge]) = with_servers(lab, identity, [SERVER, EDGE], &settings);
    (broker, server, edge)
}

#[track_caller]
fn assert_hidden(message: &Message) {
    let bytes = String::from_utf8_lossy(message.as_bytes());
    assert!(!bytes.contains("inner"), "{bytes:?}");
}

fn proxy_host(message: &Message) -> Option<&str> {
    message.get(avp::PROXY_INFO)?.get(avp::PROXY_HOST)
}

/// Passes on a login of [`CLIENT`], and gives it as the server has received it.
fn login(edge: &mut Wire, server: &mut Wire) -> Message {
    let client = support::script::Script { identity: CLIENT.to_owned() };
    edge.send(&with(client.aar(SESSION), |aar| {
        aar.put(avp::ROUTE_RECORD, CLIENT).group(avp::PROXY_INFO, |info| {
            info.put(avp::PROXY_HOST, EDGE).put(avp::PROXY_STATE, b"state");
        });
    }));
    server.receive()
}

fn rar(server: &Wire, login: &Message) -> Message {
    let session = login.get(avp::SESSION_ID).unwrap();
    let rar = server.request(command::RE_AUTH, application::NASREQ, session, "visited.example");
    with(rar, |rar| _ = rar.put(avp::DESTINATION_HOST, login.get(avp::ORIGIN_HOST).unwrap()))
}

#[test]
fn the_other_member_sees_no_inner_name_and_the_answer_has_them_back() {
    let lab = Lab::default();
    let (broker, mut server, mut edge) = hiding_broker(&lab, BROKER, KEY);
    let request = login(&mut edge, &mut server);
    assert_hidden(&request);
    assert_eq!(request.avps().get_all(avp::ROUTE_RECORD).count(), 2);

    server.send(&with(server.answer(&request, result::SUCCESS), |answer| {
        answer.copy(request.avps().iter().find(|avp| avp.id() == avp::PROXY_INFO.id()).unwrap());
    }));
    let answer = edge.receive();
    assert_eq!((answer.get(avp::SESSION_ID), proxy_host(&answer)), (Some(SESSION), Some(EDGE)));

    // The broker's own errors name peers too.
    drop(edge);
    wait_until("the link to end", || broker.peer(EDGE)["state"] != "open");
    let error = server.ask(&rar(&server, &request));
    assert_refused(&error, result::UNABLE_TO_DELIVER, "is not open");
    assert_hidden(&error);
}

#[test]
fn a_server_finds_the_client_through_any_broker_that_has_the_key() {
    let lab = Lab::default();
    let (_broker, mut server, mut edge) = hiding_broker(&lab, BROKER, KEY);
    let request = rar(&server.twin(), &login(&mut edge, &mut server));

    let (_twin, mut server, mut edge) = hiding_broker(&lab, TWIN, KEY);
    server.send(&request);
    let arrived = edge.receive();
    assert_eq!(arrived.get(avp::DESTINATION_HOST), Some(CLIENT));
    assert_eq!(arrived.get(avp::SESSION_ID), Some(SESSION));

    edge.send(&with(edge.answer(&arrived, result::UNABLE_TO_COMPLY), |raa| {
        raa.put(avp::ERROR_REPORTING_HOST, CLIENT)
            .put(avp::ERROR_MESSAGE, &format!("{CLIENT} is busy"));
    }));
    let answer = server.receive();
    assert_refused(&answer, result::UNABLE_TO_COMPLY, " is busy");
    assert_hidden(&answer);
    assert_eq!(answer.get(avp::SESSION_ID), request.get(avp::SESSION_ID));

    let (_stranger, server, mut edge) = hiding_broker(&lab, TWIN, "some-other-key-altogether");
    server.send(&request);
    assert_eq!(edge.receive().get(avp::DESTINATION_HOST), request.get(avp::DESTINATION_HOST));
}
