//! Asks a node for a login, and prints the answer. Start `examples/node.rs` first.
//!
//!     cargo run --example client -- tcp://127.0.0.1:3868 guest@home.example welcome

use caliper::diameter::values::auth_request_type::AUTHORIZE_AUTHENTICATE;
use caliper::diameter::{application, avp, command};
use caliper::{Client, Dictionary};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [url, user, password] = &arguments[..] else {
        return Err("give a URL, a user and a password".into());
    };
    let (_, realm) = user.split_once('@').ok_or("the user has no realm")?;

    let mut nas = Client::builder("nas.visited.example", "visited.example").connect(url).await?;
    let mut login = nas.new_request(command::AA, application::NASREQ);
    login
        .put(avp::DESTINATION_REALM, realm)
        .put(avp::AUTH_APPLICATION_ID, application::NASREQ)
        .put(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
        .put(avp::USER_NAME, user)
        .put(avp::USER_PASSWORD, password.as_bytes());
    let answer = nas.send(&login.build()?).await?;
    print!("{}", Dictionary::builtin().describe(&answer));
    Ok(nas.close().await?)
}
