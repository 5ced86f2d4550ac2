//! Two nodes that dial each other at the same moment: RFC 6733 section 5.6.4.

use std::collections::VecDeque;

use super::rig::*;
use crate::diameter::{Message, result};
use crate::peer::LinkId;

#[test]
fn the_higher_name_keeps_the_connection_that_it_accepted() {
    for (us, we_win) in [("B.home.example", true), ("A.broker.example", false)] {
        let mut rig = Rig::new(
            us,
            "peer = [{ identity = 'a.home.example', connect = 'tcp://127.0.0.1' }]",
            Vec::new(),
        );
        let (ours, cer) = rig.connect(A);
        let theirs = rig.knock(A, &[1]);
        if we_win {
            assert_eq!(rig.one_sent(theirs).result_code(), Some(result::SUCCESS));
        } else {
            assert_eq!(rig.sent(theirs), []);
            rig.send_built(ours, peer(A, &[1]).cea(cer.as_bytes(), &connection(), None));
        }
        assert_eq!((rig.is_closing(ours), rig.is_closing(theirs)), (we_win, !we_win));
        assert!(rig.status(A).is_open());
    }
}

#[test]
fn when_our_dial_fails_the_waiting_connection_is_answered() {
    let mut rig = Rig::relay("");
    let theirs = rig.knock(A, &[1]);
    assert_eq!(rig.sent(theirs), []);
    let dial = rig.take_dial(A);
    rig.router.dialled(&dial, Err("timed out".into()));
    assert_eq!(rig.one_sent(theirs).result_code(), Some(result::SUCCESS));
}

/// The connection that one node dials. Arrays are indexed by node.
#[derive(Default)]
struct Connection {
    dialled: bool,
    ends: [Option<LinkId>; 2],
    /// On its way to each node. `None` is the close.
    flying: [VecDeque<Option<Message>>; 2],
}

/// One step of one connection at one node, if there is anything to do.
fn step(rig: &mut Rig, connection: &mut Connection, node: usize, is_dialler: bool) {
    if is_dialler && !std::mem::replace(&mut connection.dialled, true) {
        let dial = rig.dials.pop().unwrap();
        connection.ends[node] = rig.router.dialled(&dial, Ok(super::rig::connection()));
    }
    match (connection.flying[node].pop_front(), connection.ends[node]) {
        (Some(Some(cer)), None) if !is_dialler => {
            connection.ends[node] =
                Some(rig.router.accepted(super::rig::connection(), cer.as_bytes()));
        }
        (Some(Some(message)), Some(link)) => rig.send(link, &message),
        (Some(None), Some(link)) => rig.router.closed(link, "closed"),
        _ => {}
    }
    if let Some(link) = connection.ends[node] {
        connection.flying[1 - node].extend(rig.sent(link).into_iter().map(Some));
        if rig.is_closing(link) && connection.flying[1 - node].back() != Some(&None) {
            connection.flying[1 - node].push_back(None);
        }
    }
}

#[test]
fn in_any_order_of_events_one_connection_is_left_and_both_ends_agree() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let names = [A, B];
        let mut rigs = [0, 1].map(|node| {
            let setup = format!(
                "peer = [{{ identity = '{}', connect = 'tcp://127.0.0.1' }}]",
                names[1 - node]
            );
            Rig::new(names[node], &setup, Vec::new())
        });
        let mut connections: [Connection; 2] = Default::default();
        for _ in 0..200 {
            let (node, dialler) = (rng.usize(..2), rng.usize(..2));
            step(&mut rigs[node], &mut connections[dialler], node, node == dialler);
        }
        let alive = |connection: &Connection| {
            [0, 1]
                .map(|node| connection.ends[node].is_some_and(|link| !rigs[node].is_closing(link)))
        };
        let mut alive = connections.each_ref().map(alive);
        alive.sort_unstable();
        assert_eq!(alive, [[false; 2], [true; 2]], "seed {seed}");
        assert!(rigs[0].status(B).is_open() && rigs[1].status(A).is_open(), "seed {seed}");
    }
}
