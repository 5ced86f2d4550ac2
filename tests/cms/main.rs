//! End-to-end security between real nodes. The interop tests have OpenSSL's view of it.

#[path = "../support/mod.rs"]
pub mod support;

mod applications;
mod associations;
mod certificates;
mod destinations;
mod meddling;
mod policy;
mod proxies;
mod records;

use caliper::diameter::{Message, application, avp, command, result};

use support::cms::*;
use support::node::{Lab, Node};
use support::wire::{Port, Wire};

const SUCCESS: Option<u32> = Some(result::SUCCESS);

fn is_signed(message: &Message) -> bool {
    message.get(avp::CMS_SIGNED_DATA).is_some()
}

fn is_setup(message: &Message) -> bool {
    message.header().command == command::DIAMETER_SECURITY_ASSOCIATION
}

fn dialling(identity: &str, node: &Node) -> String {
    format!("[[peer]]\nidentity = '{identity}'\nconnect = '{}'\n", node.urls[0])
}

/// A node that dials `upstream`, and has its default route there.
fn behind(lab: &Lab, identity: &str, (name, upstream): (&str, &Node), sections: &str) -> Node {
    let node = lab.node(identity, LISTEN, &(by_way_of(name, &dialling(name, upstream)) + sections));
    node.wait_for_peer(name, "open");
    upstream.wait_for_peer(identity, "open");
    node
}
