//! Seeded property tests of the codec.

use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use proptest::collection::vec;
use proptest::prelude::*;

use super::framer::{Frame, Framer};
use super::kind::{self, Kind};
use super::*;
use crate::testing::seeded;

#[derive(Clone, Debug, PartialEq)]
enum Tree {
    Leaf(AvpId, bool, Vec<u8>),
    Group(AvpId, Vec<Tree>),
}

/// Groups get odd codes and leaves even ones, so that reading needs no dictionary.
fn trees() -> impl Strategy<Value = Vec<Tree>> {
    let id = |parity| {
        (any::<u32>(), prop_oneof![Just(0), any::<u32>()])
            .prop_map(move |(code, vendor)| AvpId { code: code & !1 | parity, vendor })
    };
    let leaf = (id(0), any::<bool>(), vec(any::<u8>(), 0..40))
        .prop_map(|(id, mandatory, data)| Tree::Leaf(id, mandatory, data));
    let tree = leaf.prop_recursive(4, 24, 4, move |member| {
        (id(1), vec(member, 0..4)).prop_map(|(id, members)| Tree::Group(id, members))
    });
    vec(tree, 0..6)
}

fn write(trees: &[Tree], out: &mut AvpWriter) {
    for tree in trees {
        match tree {
            Tree::Leaf(id, mandatory, data) => out.put_data(*id, *mandatory, data),
            Tree::Group(id, members) => {
                out.group(Key::new(id.code, id.vendor, true), |out| write(members, out))
            }
        };
    }
}

fn read(avps: Avps<'_>) -> Vec<Tree> {
    let tree = |avp: Avp<'_>| match avp.id().code % 2 {
        0 => Tree::Leaf(avp.id(), avp.is_mandatory(), avp.data().to_vec()),
        _ => Tree::Group(avp.id(), read(kind::Grouped::decode(avp.data()).unwrap())),
    };
    avps.iter().map(tree).collect()
}

fn encode(trees: &[Tree]) -> Vec<u8> {
    let mut message = MessageBuilder::request(command::AA, application::NASREQ);
    write(trees, &mut message);
    message.into_bytes()
}

/// What [`edit::change`] must do, on trees. `None` removes.
fn changed(trees: &[Tree], path: &[edit::Step], to: Option<&[u8]>) -> Vec<Tree> {
    let one = |tree: &Tree| match (tree, path) {
        (Tree::Leaf(id, mandatory, _), [step]) if *id == step.id => {
            Some(Tree::Leaf(*id, *mandatory, to?.to_vec()))
        }
        (Tree::Group(id, members), [step, rest @ ..]) if *id == step.id => {
            Some(Tree::Group(*id, changed(members, rest, to)))
        }
        _ => Some(tree.clone()),
    };
    trees.iter().filter_map(one).collect()
}

/// The way to the last leaf, if the last AVP leads to one.
fn last_path(trees: &[Tree]) -> Option<Vec<edit::Step>> {
    let step = |id: &AvpId| vec![edit::Step { id: *id, mandatory: true }];
    Some(match trees.last()? {
        Tree::Leaf(id, ..) => step(id),
        Tree::Group(id, members) => [step(id), last_path(members)?].concat(),
    })
}

fn encoded<K: Kind>(value: K::Value<'_>) -> Vec<u8> {
    let mut data = Vec::new();
    K::encode(value, &mut data);
    data
}

/// Each frame as the message, or as the error.
fn frames(stream: &[u8], read_size: usize) -> Vec<Result<Vec<u8>, Malformed>> {
    let (mut framer, mut found) = (Framer::new(1 << 16), Vec::new());
    for read in stream.chunks(read_size) {
        framer.feed(read, |frame| match frame {
            Frame::Message(message) => found.push(Ok(message.to_vec())),
            Frame::Bad { error, .. } => found.push(Err(error)),
        });
    }
    found
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn what_is_written_reads_back(trees in trees()) {
        let message = Message::parse(encode(&trees)).unwrap();
        prop_assert_eq!(read(message.avps()), trees);
    }

        #[test]
    fn an_edit_changes_its_avps_and_no_others(once in trees(), data in vec(any::<u8>(), 0..40)) {
        let (Some(path), trees) = (last_path(&once), [&once[..], &once].concat()) else { return Ok(()) };
        let mut message = encode(&trees);
        edit::change(&mut message, &path, |_| edit::Change::Replace(&data));
        prop_assert_eq!(read(Message::parse(message.clone()).unwrap().avps()), changed(&trees, &path, Some(&data)));
        edit::add(&mut message, &path, b"new");
        prop_assert!(edit::any(Avps::of_message(&message), &path, &|data| data == b"new"));
        edit::remove(&mut message, &path);
        prop_assert_eq!(read(Message::parse(message).unwrap().avps()), changed(&trees, &path, None));
    }

    #[test]
    fn any_bytes_in_a_group_survive_edits(inner in vec(prop_oneof![Just(0), 0..16u8], 0..48)) {
        let path = [1, 0, 0].map(|code| edit::Step { id: AvpId { code, vendor: 0 }, mandatory: false });
        let mut message = encode(&[Tree::Leaf(path[0].id, false, inner)]);
        for depth in [2, 3] {
            edit::set(&mut message, &path[..depth], b"abcde");
            edit::remove(&mut message, &path[..depth]);
            prop_assert!(Message::parse(message.clone()).is_ok());
        }
    }

#[test]
    fn values_read_back(number: u64, address: IpAddr, text in "[^\0]*", time in 0..4_233_462_144u64) {
        prop_assert_eq!(kind::Unsigned64::decode(&encoded::<kind::Unsigned64>(number)), Ok(number));
        prop_assert_eq!(kind::Address::decode(&encoded::<kind::Address>(address)), Ok(address));
        let data = encoded::<kind::Utf8String>(&text);
        prop_assert_eq!(kind::Utf8String::decode(&data), Ok(&*text));
        let time = UNIX_EPOCH + Duration::from_secs(time);
        prop_assert_eq!(kind::Time::decode(&encoded::<kind::Time>(time)), Ok(time));
    }

    #[test]
    fn reads_of_any_size_give_the_same_messages(sent in vec(trees(), 1..5), read_size in 1..300usize) {
        let sent: Vec<_> = sent.iter().map(|trees| encode(trees)).collect();
        let received: Result<Vec<_>, _> = frames(&sent.concat(), read_size).into_iter().collect();
        prop_assert_eq!(received, Ok(sent));
    }

    #[test]
    fn a_damaged_stream_is_judged_alike_however_it_is_cut(
        sent in vec(trees(), 1..4),
        damage in vec((0..60usize, any::<u8>()), 1..4),
        read_size in 1..50usize,
    ) {
        let mut stream: Vec<u8> = sent.iter().flat_map(|trees| encode(trees)).collect();
        for (at, byte) in damage {
            let at = at % stream.len();
            stream[at] = byte;
        }
        prop_assert_eq!(frames(&stream, read_size), frames(&stream, stream.len()));
    }

    #[test]
    fn a_damaged_message_is_refused_or_wholly_covered_by_its_avps(trees in trees(), at: usize, byte: u8) {
        let mut bytes = encode(&trees);
        let length = bytes.len();
        bytes[at % length] = byte;
        if let Ok(message) = Message::parse(bytes) {
            let padded = message.avps().iter().map(|avp| avp.encoded().len().next_multiple_of(4));
            prop_assert_eq!(HEADER_LEN + padded.sum::<usize>(), length);
        }
    }
}

#[test]
fn a_message_too_long_for_its_length_field_is_refused() {
    let mut message = MessageBuilder::request(command::AA, application::NASREQ);
    message.put(avp::CLASS, &vec![0; 1 << 24]);
    assert!(matches!(message.build(), Err(Malformed::TooLong { .. })));
}
