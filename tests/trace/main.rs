//! `caliper trace`, `caliper dictionary` and the API behind the console.

#[path = "../support/mod.rs"]
pub mod support;

mod captures;
mod dictionaries;
mod live;
mod views;

use caliper::diameter::{Message, avp};
use serde_json::Value;

use support::capture::*;
use support::node::{Lab, Outcome};

fn trace(content: impl AsRef<[u8]>, options: &str) -> Outcome {
    let lab = Lab::default();
    lab.write("input", content);
    lab.try_caliper(&format!("trace input {options}"))
}

/// Each message's command, with its Hop-by-Hop id if it has one.
fn found(outcome: &Outcome) -> String {
    assert_eq!(outcome.status, 0, "{outcome:?}");
    let name = |line: &Value| {
        format!(
            "{}{}",
            line["command"].as_str().unwrap(),
            line["hop_by_hop"].as_u64().map_or(String::new(), |id| id.to_string())
        )
    };
    outcome.json().iter().map(name).collect::<Vec<_>>().join(" ")
}

/// A capture with one TCP segment for each, in the direction that its R flag says.
fn conversation(messages: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (ends, mut sent) = (Ends::new("192.0.2.1:40000", "192.0.2.2:3868"), [0; 2]);
    let segment = |message: &Vec<u8>| {
        let side = usize::from(message[4] >> 7);
        sent[side] += message.len() as u32;
        [ends.back(), ends][side].tcp(sent[side] - message.len() as u32, message)
    };
    messages.iter().map(segment).collect()
}

fn with_avps(message: &[u8], fill: impl FnOnce(&mut caliper::diameter::MessageBuilder)) -> Vec<u8> {
    support::cms::Parts::of(&Message::parse(message.to_vec()).unwrap())
        .with(fill)
        .join()
        .as_bytes()
        .to_vec()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}
