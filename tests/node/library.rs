//! The library, as a program uses it.

use caliper::diameter::{Message, MessageBuilder, application, avp, command, result};
use caliper::{Application, ApplicationId, Client, Request};

use super::{NAS, SERVER, TO_HOME, VISITORS};
use crate::support::PATIENCE;

/// Acknowledges each accounting record from another thread, and says who brought it.
struct Acknowledge;

impl Application for Acknowledge {
    fn ids(&self) -> Vec<ApplicationId> {
        vec![ApplicationId::accounting(application::BASE_ACCOUNTING)]
    }

    fn handle(&mut self, request: Request) {
        std::thread::spawn(move || {
            let mut answer = request.answer(result::SUCCESS);
            answer.put(avp::CLASS, request.peer().unwrap().as_bytes());
            request.reply(answer);
        });
    }
}

fn record(mut start: MessageBuilder) -> Message {
    start
        .put(avp::DESTINATION_REALM, "home.example")
        .put(avp::ACCOUNTING_RECORD_TYPE, 1)
        .put(avp::ACCOUNTING_RECORD_NUMBER, 0);
    start.build().unwrap()
}

#[tokio::test]
async fn a_client_and_a_node_reach_an_application_of_the_programs_own() {
    let config = format!(
        "[node]\nidentity = '{SERVER}'\nrealm = 'home.example'\nlisten = ['tcp://127.0.0.1:0']\n{VISITORS}"
    );
    let server = caliper::Node::builder(config.parse().unwrap())
        .application(Acknowledge)
        .start()
        .await
        .unwrap();
    let url = &server.listening_on()[0];

    let mut client =
        Client::builder(NAS, "visited.example").peer(SERVER).connect(url).await.unwrap();
    let answer = client.send(&record(client.new_request(command::ACCOUNTING, 3))).await.unwrap();
    assert_eq!(
        (answer.result_code(), answer.get(avp::CLASS)),
        (Some(result::SUCCESS), Some(NAS.as_bytes()))
    );
    client.close().await.unwrap();

    let peer = format!("[[peer]]\nidentity = '{SERVER}'\nconnect = '{url}'\n{TO_HOME}");
    let config =
        format!("[node]\nidentity = 'node.visited.example'\nrealm = 'visited.example'\n{peer}");
    let node = caliper::Node::builder(config.parse().unwrap()).start().await.unwrap();
    node.wait_for_peer(SERVER, PATIENCE).await.unwrap();
    let request = || record(node.new_request(command::ACCOUNTING, 3));
    assert_eq!(
        node.send(&request()).await.unwrap().get(avp::CLASS),
        Some(&b"node.visited.example"[..])
    );

    server.shutdown().await.unwrap();
    assert_eq!(node.send(&request()).await.unwrap().result_code(), Some(result::UNABLE_TO_DELIVER));
    node.shutdown().await.unwrap();
}
