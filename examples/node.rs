//! A node with an application of its own: guests may log in for an hour, and nobody else.
//!
//!     cargo run --example node -- tcp://127.0.0.1:3868

use caliper::diameter::{application, avp, result};
use caliper::{Application, ApplicationId, Node, Request};

struct Guests;

impl Application for Guests {
    fn ids(&self) -> Vec<ApplicationId> {
        vec![ApplicationId::auth(application::NASREQ)]
    }

    fn handle(&mut self, request: Request) {
        if request.message().get(avp::USER_NAME) != Some("guest@home.example") {
            return request.reject(result::AUTHENTICATION_REJECTED, "only guests are served");
        }
        let mut answer = request.answer(result::SUCCESS);
        answer.put(avp::SESSION_TIMEOUT, 3600);
        request.reply(answer);
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL to listen on")?;
    let config = format!(
        r#"
        [node]
        identity = "server.home.example"
        realm = "home.example"
        listen = [{url:?}]

        [[peer]]
        identity = "*.visited.example"
        plain_from = ["127.0.0.0/8"]
        "#
    );
    let node = Node::builder(config.parse()?).application(Guests).start().await?;
    println!("listening on {}", node.listening_on()[0]);
    tokio::signal::ctrl_c().await?;
    Ok(node.shutdown().await?)
}
