//! Two nodes that dial each other, under seeded random schedules of faults on virtual time.

use std::collections::VecDeque;

use super::rig::*;
use crate::diameter::Message;
use crate::peer::LinkId;

const NAMES: [&str; 2] = [A, B];

/// Arrays are indexed by node.
#[derive(Default)]
struct Connection {
    ends: [Option<LinkId>; 2],
    is_closed: [bool; 2],
    /// On its way to each node. `None` is the close.
    flying: [VecDeque<Option<Message>>; 2],
    /// It loses all, and neither end is told.
    is_severed: bool,
}

struct World {
    rigs: [Rig; 2],
    connections: Vec<Connection>,
}

impl World {
    fn new() -> Self {
        let rigs = [0, 1].map(|node| {
            let peer = format!(
                "peer = [{{ identity = '{}', connect = 'tcp://127.0.0.1' }}]",
                NAMES[1 - node]
            );
            let timers = "timers = { watchdog = '6s', reconnect = '4s', hold_off = '9s' }";
            Rig::new(NAMES[node], &format!("{peer}\n{timers}"), Vec::new())
        });
        Self { rigs, connections: Vec::new() }
    }

    fn settle_dial(&mut self, node: usize, succeeds: bool) {
        let Some(dial) = self.rigs[node].dials.pop() else { return };
        let outcome = if succeeds { Ok(connection()) } else { Err("refused".to_owned()) };
        if let Some(link) = self.rigs[node].router.dialled(&dial, outcome) {
            let mut new = Connection::default();
            new.ends[node] = Some(link);
            self.connections.push(new);
        }
    }

    /// One message into a node, and all that it has to say on that connection.
    fn step(&mut self, index: usize, node: usize) {
        let (rig, pipe) = (&mut self.rigs[node], &mut self.connections[index]);
        if pipe.is_closed[node] {
            return;
        }
        let mut ends = false;
        match (pipe.flying[node].pop_front().filter(|_| !pipe.is_severed), pipe.ends[node]) {
            (Some(Some(first)), None) => {
                pipe.ends[node] = Some(rig.router.accepted(connection(), first.as_bytes()))
            }
            (Some(Some(message)), Some(link)) => rig.send(link, &message),
            (Some(None), _) => ends = true,
            (None, link) => ends = pipe.is_severed && link.is_none(),
        }
        if let Some(link) = pipe.ends[node] {
            pipe.flying[1 - node].extend(rig.sent(link).into_iter().map(Some));
            ends |= rig.is_closing(link);
        }
        if ends {
            pipe.ends[node].iter().for_each(|link| rig.router.closed(*link, "closed"));
            pipe.flying[1 - node].push_back(None);
            pipe.is_closed[node] = true;
        }
    }

    fn advance(&mut self, seconds: f64) {
        self.rigs.iter_mut().for_each(|rig| rig.advance(seconds));
        self.connections.retain(|pipe| pipe.is_closed != [true; 2]);
    }

    fn disturb(&mut self, rng: &mut fastrand::Rng) {
        let (node, index) = (rng.usize(..2), rng.choice(0..self.connections.len()));
        match (rng.u8(..100), index) {
            (..12, _) => self.settle_dial(node, rng.u8(..5) > 0),
            (12..22, _) => self.advance(f64::from(rng.choice([1, 1, 5, 30, 90]).unwrap()) / 10.0),
            (22..25, _) => {
                self.rigs[node].router.set_enabled(NAMES[1 - node], rng.u8(..3) > 0).unwrap()
            }
            (25..27, Some(index)) => self.connections[index].flying[node].push_front(None),
            (27, Some(index)) => self.connections[index].is_severed = true,
            (_, Some(index)) => self.step(index, node),
            (_, None) => {}
        }
    }

    fn run_calmly(&mut self, seconds: u32) {
        for _ in 0..2 * seconds {
            for node in [0, 1, 0, 1] {
                self.settle_dial(node, true);
                (0..self.connections.len()).for_each(|index| self.step(index, node));
            }
            self.advance(0.5);
        }
    }

    fn open_ends(&self) -> usize {
        [0, 1].into_iter().filter(|node| self.rigs[*node].status(NAMES[1 - node]).is_open()).count()
    }
}

#[test]
fn after_any_faults_both_ends_settle_on_one_connection_and_keep_it() {
    let mut opened_amid_faults = 0;
    for seed in 0..200 {
        let (mut rng, mut world) = (fastrand::Rng::with_seed(seed), World::new());
        for _ in 0..400 {
            world.disturb(&mut rng);
            opened_amid_faults += usize::from(world.open_ends() == 2);
        }
        (0..2).for_each(|node| world.rigs[node].router.set_enabled(NAMES[1 - node], true).unwrap());
        world.run_calmly(90);
        let links =
            |world: &World| world.connections.iter().map(|pipe| pipe.ends).collect::<Vec<_>>();
        let settled = links(&world);
        assert_eq!((settled.len(), world.open_ends()), (1, 2), "seed {seed}");
        world.run_calmly(30);
        assert_eq!((links(&world), world.open_ends()), (settled, 2), "seed {seed}");
    }
    assert!(opened_amid_faults > 1000, "{opened_amid_faults}");
}
