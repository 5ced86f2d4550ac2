//! The broker between real processes: the binary on loopback, with scripted peers or its own kind.

#[path = "../support/mod.rs"]
pub mod support;

mod continuity;
mod hiding;
mod load;
mod members;
mod operator;
mod overload;
mod proxy;
mod redirect;
mod reload;

use caliper::diameter::{Message, MessageBuilder, application, avp, command, result};

use support::node::{Lab, Node, Outcome, SLOW_TIMERS};
use support::wait_until;
use support::wire::{Port, Wire};

const BROKER: &str = "relay.broker.example";
const TWIN: &str = "twin.broker.example";
const NAS: &str = "nas.visited.example";
const OTHER_NAS: &str = "nas.other.example";
const SERVER: &str = "server.home.example";
const SPARE: &str = "spare.home.example";

const TO_HOME: &str = "[[route]]\nrealm = 'home.example'\npeers = ['*.home.example']\n";

/// A node that lets in any host of the realms visited, other and broker. `rest` starts in `[node]`.
fn node(lab: &Lab, identity: &str, rest: &str) -> Node {
    let callers = ["visited", "other", "broker"].map(|name| {
        format!("[[peer]]\nidentity = '*.{name}.example'\nplain_from = ['127.0.0.1']\n")
    });
    let callers = callers.concat();
    let rest = format!("state_dir = '{identity}'\n{rest}\n{callers}[timers]\n{SLOW_TIMERS}");
    lab.node(identity, &["tcp://127.0.0.1:0"], &rest)
}

/// A [`node`] with open links to these scripted servers.
fn with_servers<const N: usize>(
    lab: &Lab,
    identity: &str,
    servers: [&str; N],
    rest: &str,
) -> (Node, [Wire; N]) {
    let ports = servers.map(|name| (name, Port::default()));
    let peers: String = ports.iter().map(|(name, port)| port.as_peer(name)).collect();
    let node = node(lab, identity, &format!("{rest}\n{peers}"));
    let wires = ports.map(|(name, port)| port.open(name));
    servers.iter().for_each(|name| _ = node.wait_for_peer(name, "open"));
    (node, wires)
}

/// A [`node`] with open links to these other nodes.
fn in_front_of(lab: &Lab, identity: &str, next: &[(&str, &Node)], rest: &str) -> Node {
    let entry = |(name, next): &(&str, &Node)| {
        format!("[[peer]]\nidentity = '{name}'\nconnect = '{}'\n", next.urls[0])
    };
    let peers: String = next.iter().map(entry).collect();
    let node = node(lab, identity, &format!("{rest}\n{peers}"));
    next.iter().for_each(|(name, _)| _ = node.wait_for_peer(name, "open"));
    node
}

/// The `[[member]]` for NAME.example and all its hosts. More of its keys may follow.
fn member(name: &str, roams_with: &str) -> String {
    format!(
        "[[member]]\nname = '{name}'\nrealms = ['{name}.example']\n\
         peers = ['*.{name}.example']\nroams_with = [{roams_with}]\n"
    )
}

/// Visited and home roam with each other, and home does not return the offer of other.
fn consortium() -> String {
    [member("visited", "'home'"), member("other", "'home'"), member("home", "'visited'")].concat()
}

/// Changes a node's file, without telling the node.
#[track_caller]
fn edit(lab: &Lab, identity: &str, from: &str, to: &str) {
    let file = format!("{identity}.toml");
    let text = std::fs::read_to_string(lab.dir().join(&file)).unwrap();
    assert!(text.contains(from), "{from:?} is not in {text}");
    lab.write(&file, text.replace(from, to));
}

/// Runs an operator's command against a node.
fn operate(lab: &Lab, node: &Node, arguments: &str) -> Outcome {
    lab.try_caliper(&format!("{arguments} --admin {}", node.admin))
}

#[track_caller]
fn reload(lab: &Lab, node: &Node) {
    let outcome = operate(lab, node, "reload");
    assert_eq!(outcome.status, 0, "{outcome:?}");
}

/// Finishes a message with the AVPs that `more` puts.
fn with(mut message: MessageBuilder, more: impl FnOnce(&mut MessageBuilder)) -> Message {
    more(&mut message);
    message.build().unwrap()
}

fn aar(from: &Wire, session: &str) -> Message {
    from.aar(session).build().unwrap()
}

/// A record that a Caliper home server accepts from anyone.
fn acr(from: &Wire, session: &str) -> MessageBuilder {
    let mut acr =
        from.request(command::ACCOUNTING, application::BASE_ACCOUNTING, session, "home.example");
    acr.put(avp::ACCOUNTING_RECORD_TYPE, 1).put(avp::ACCOUNTING_RECORD_NUMBER, 0);
    acr
}

/// Shows that `server` is given the request and `client` its success. Gives what each received.
#[track_caller]
fn pass(client: &mut Wire, request: &Message, server: &mut Wire) -> (Message, Message) {
    client.send(request);
    let (arrived, answer) = (server.serve(result::SUCCESS), client.receive());
    assert_eq!(arrived.header().end_to_end, request.header().end_to_end);
    assert_eq!(answer.result_code(), Some(result::SUCCESS), "{answer:?}");
    (arrived, answer)
}

#[track_caller]
fn assert_refused(answer: &Message, code: u32, reason: &str) {
    let text = answer.get(avp::ERROR_MESSAGE).unwrap_or_default();
    assert_eq!(answer.result_code(), Some(code), "{text}");
    assert!(text.contains(reason), "{reason:?} is not in {text:?}");
}

/// Shows that a line of a table starts with these words, however they are spaced.
#[track_caller]
fn assert_row(table: &str, start: &str) {
    let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") + " ";
    let found = table.lines().any(|line| words(line).starts_with(&words(start)));
    assert!(found, "no row {start:?} in\n{table}");
}
