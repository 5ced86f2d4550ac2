//! The processes, the links between them, and what can befall both. Addresses are fixed, since it
//! runs in a network namespace of its own.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;

use crate::support::node::{Lab, Node};
use crate::support::postgres::Postgres;
use crate::support::process::Signal;
use crate::support::wait_until;

/// More than the pool has addresses, so that those change hands.
pub const SUBSCRIBERS: u32 = 2000;
/// The first of each kind is never killed, so that a leak would build up in it.
const NAMES: [&str; 4] =
    ["one.broker.example", "one.home.example", "two.broker.example", "two.home.example"];

#[derive(Clone, Copy)]
pub enum Fault {
    KillBroker,
    KillHome,
    FreezeBroker,
    FreezeHome,
    CutLinks,
    CrashDatabase,
    Reload,
}

pub const FAULTS: [Fault; 7] = [
    Fault::KillBroker,
    Fault::KillHome,
    Fault::FreezeBroker,
    Fault::FreezeHome,
    Fault::CutLinks,
    Fault::CrashDatabase,
    Fault::Reload,
];

pub fn broker_address(broker: usize) -> String {
    address_of(2 * broker)
}

fn address_of(node: usize) -> String {
    format!("127.0.1.{}:3868", node + 1)
}

pub struct Site {
    nodes: Vec<Node>,
    cables: [Cable; 2],
    database: Postgres,
    lab: Lab,
}

impl Site {
    pub fn start() -> Self {
        let cables = [1, 3].map(|home| Cable::to(address_of(home)));
        let mut site =
            Self { nodes: Vec::new(), cables, database: Postgres::start(&[]), lab: Lab::default() };
        site.nodes = (0..NAMES.len()).map(|node| site.lab.run(&site.configure(node, 1))).collect();
        let rows: String =
            (0..SUBSCRIBERS).map(|number| format!("user{number},right,main\n")).collect();
        site.lab.write("all.csv", format!("name,password,pool\n{rows}"));
        site.lab.caliper(&format!("subscriber import all.csv -c {}.toml", NAMES[1]));
        site
    }

    /// `variety` is what a reload changes.
    fn configure(&self, node: usize, variety: u8) -> String {
        let role = if node.is_multiple_of(2) {
            let [one, two] = self.cables.each_ref().map(|cable| &cable.address);
            format!(
                "[[peer]]\nidentity = '{0}'\nconnect = 'tcp://{one}'
                [[peer]]\nidentity = '{1}'\nconnect = 'tcp://{two}'
                [[route]]\nrealm = 'home.example'\npeers = [{{ identity = '{0}', weight = {variety} }}, '{1}']",
                NAMES[1], NAMES[3]
            )
        } else {
            format!(
                "[home]\nstore = '{}'\nthrottle = {{ failures = 0 }}\ninterim_interval = '{variety}m'
                [[home.pool]]\nname = 'main'\nrange = '10.64.0.0/23'\nlease = '5m'",
                self.database.url()
            )
        };
        let common =
            "[timers]\nwatchdog = '6s'\nreconnect = '300ms'\nfailover = '700ms'\nrequest = '3s'
            [[peer]]\nidentity = '*.example'\nplain_from = ['127.0.0.0/8']\n";
        self.lab.configure(
            NAMES[node],
            &[&format!("tcp://{}", address_of(node))],
            &format!("{common}{role}"),
        )
    }

    /// Returns once the fault is over.
    pub fn inflict(&mut self, fault: Fault, rng: &mut fastrand::Rng) {
        let (lasts, either) = (Duration::from_millis(rng.u64(200..4000)), rng.usize(..2));
        match fault {
            Fault::KillBroker | Fault::KillHome => {
                let node = 2 + usize::from(matches!(fault, Fault::KillHome));
                self.nodes[node].process.signal(Signal::KILL);
                self.nodes[node].process.wait();
                std::thread::sleep(lasts / 4);
                self.nodes[node] = self.lab.run(&self.configure(node, 1));
            }
            Fault::FreezeBroker | Fault::FreezeHome => {
                let process = &self.nodes
                    [2 * either + usize::from(matches!(fault, Fault::FreezeHome))]
                .process;
                process.signal(Signal::STOP);
                std::thread::sleep(lasts);
                process.signal(Signal::CONT);
            }
            Fault::CutLinks => self.cables[either].cut(),
            Fault::CrashDatabase => {
                self.database.crash();
                std::thread::sleep(lasts / 4);
                self.database.resume();
            }
            Fault::Reload => (0..NAMES.len()).for_each(|node| {
                self.configure(node, rng.u8(1..9));
                self.lab.caliper(&format!("reload --admin {}", self.nodes[node].admin));
            }),
        }
    }

    /// The descriptors and KiB of the broker and the home server that are never killed, once all
    /// links are open, nothing is pending, and the descriptors are back at `most`.
    pub fn survivors_at_rest(&self, most: Option<[usize; 2]>) -> [(usize, u64); 2] {
        for (broker, home) in [(0, 1), (0, 3), (2, 1), (2, 3)] {
            self.nodes[broker].wait_for_peer(NAMES[home], "open");
        }
        for node in &self.nodes {
            let has_client = || node.get("/api/peers").1.contains("visited.example");
            let is_idle = || {
                !has_client()
                    && NAMES
                        .iter()
                        .all(|name| node.peer(name)["pending"].as_u64().unwrap_or(0) == 0)
                    && node.metric("caliper_local_requests") == 0
                    && node.get("/readyz").0 == 200
            };
            wait_until("the node to be idle", is_idle);
        }
        [0, 1].map(|node| {
            let process = &self.nodes[node].process;
            wait_until("descriptors to be closed", || {
                most.is_none_or(|most| process.descriptors() <= most[node])
            });
            (process.descriptors(), process.memory_kib("VmRSS"))
        })
    }

    pub fn list(&self, command: &str) -> Vec<Value> {
        self.lab.caliper(&format!("{command} --json -c {}.toml", NAMES[1])).json()
    }
}

/// Carries the connections to one home server.
struct Cable {
    address: String,
    sockets: Arc<Mutex<Vec<TcpStream>>>,
}

impl Cable {
    fn to(target: String) -> Self {
        let (listener, sockets) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let cable =
            Self { address: listener.local_addr().unwrap().to_string(), sockets: sockets.clone() };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    to.set_nodelay(true).unwrap();
                    let [mut from, mut to] = [from, to].map(|socket| socket.try_clone().unwrap());
                    std::thread::spawn(move || {
                        (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both))
                    });
                }
                sockets.lock().unwrap().push(near);
            }
        });
        cable
    }

    fn cut(&self) {
        self.sockets
            .lock()
            .unwrap()
            .drain(..)
            .for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}
