//! Two realms with CMS, and a scripted broker between them.

use std::sync::atomic::{AtomicU32, Ordering};

use caliper::diameter::{AvpId, Message, MessageBuilder, application, avp, command, result};
use serde_json::Value;

use super::node::{Lab, Node, SLOW_TIMERS};
use super::wire::{Port, Wire};

/// The home server.
pub const HOME: &str = "server.home.example";
/// The visited realm's agent.
pub const VISITED: &str = "aaa.visited.example";
/// What lies between them.
pub const BROKER: &str = "relay.broker.example";
/// The access server.
pub const NAS: &str = "nas.visited.example";
/// Alice's.
pub const PASSWORD: &str = "wonderland";
/// Keys of `[cms]` for both ends.
pub const REQUIRED: &str = "require = ['home.example', 'visited.example']\n";
/// Lets in every test peer.
pub const OPEN_DOOR: &str = "[[peer]]\nidentity = '*.example'\nplain_from = ['127.0.0.0/8']\n";
/// One free port.
pub const LISTEN: &[&str] = &["tcp://127.0.0.1:0"];

/// Writes the profile of the authority in the folder `ca`, with this type of key for nodes.
pub fn profile(lab: &Lab, ca: &str, key: &str) {
    let text = format!(
        "key = '{key}'\nvalidity = '30d'\nca_name = 'CA {ca}'\nca_key = 'ecdsa-p256'\nca_validity = '90d'\n"
    );
    lab.write(&format!("{ca}/profile.toml"), text);
}

/// The `[cms]` section of `name`, which is first certified by `ca` if it has not been.
pub fn section(lab: &Lab, ca: &str, name: &str) -> String {
    if !lab.dir().join(ca).join("ca.pem").exists() {
        profile(lab, ca, "rsa-2048");
        lab.caliper(&format!("pki init --dir {ca}"));
    }
    if !lab.dir().join(format!("{ca}/{name}.pem")).exists() {
        lab.caliper(&format!("pki issue {name} --dir {ca}"));
    }
    format!("[cms]\ncert = '{ca}/{name}.pem'\nkey = '{ca}/{name}.key'\nca = '{ca}/ca.pem'\n")
}

/// A home server that knows alice, with these sections.
pub fn home_server(lab: &Lab, identity: &str, sections: &str) -> Node {
    let rest =
        format!("state_dir = '{identity}'\n[timers]\n{SLOW_TIMERS}{OPEN_DOOR}[home]\n{sections}");
    let file = lab.configure(identity, LISTEN, &rest);
    lab.write("alice.csv", format!("name,password,address\nalice,{PASSWORD},10.64.0.7\n"));
    lab.caliper(&format!("subscriber import alice.csv -c {file}"));
    lab.run(&file)
}

/// The sections of a node whose every route leads to `peer`, which `entry` is for.
pub fn by_way_of(peer: &str, entry: &str) -> String {
    format!(
        "[timers]\nreconnect = '100ms'\n{SLOW_TIMERS}{entry}{OPEN_DOOR}\
         [[route]]\nrealm = '*'\naction = 'relay'\npeers = ['{peer}']\n"
    )
}

/// Connects to a node as a relay.
pub fn as_broker(node: &Node) -> Wire {
    let mut wire = Wire::connect(node.address(), BROKER);
    assert_eq!(wire.ask(&wire.cer(&[application::RELAY])).result_code(), Some(result::SUCCESS));
    wire
}

/// Those of a node, by its API.
pub fn associations(node: &Node) -> Vec<Value> {
    serde_json::from_str(&node.get("/api/cms/associations").1).unwrap()
}

/// An AAR for alice, in a new session.
pub fn login(nas: &Wire, password: &str) -> MessageBuilder {
    static SESSIONS: AtomicU32 = AtomicU32::new(0);
    let mut aar =
        nas.aar(&format!("{};1;{}", nas.identity, SESSIONS.fetch_add(1, Ordering::Relaxed)));
    aar.put(avp::USER_NAME, "alice@home.example").put(avp::USER_PASSWORD, password.as_bytes());
    aar
}

/// The same, with her password and ready to send.
pub fn good_login(nas: &Wire) -> Message {
    login(nas, PASSWORD).build().unwrap()
}

/// The real visited agent and home server. The test is the access server and the broker.
pub struct Rig {
    /// The access server's link to the visited agent.
    pub nas: Wire,
    /// The broker's link to the visited agent.
    pub near: Wire,
    /// The broker's link to the home server.
    pub far: Wire,
    /// The visited agent.
    pub visited: Node,
    /// The home server.
    pub home: Node,
    /// Where the broker listens.
    pub port: Port,
    /// The folder of them all.
    pub lab: Lab,
}

impl Rig {
    /// With these further keys of `[cms]` at the visited agent and at the home server.
    pub fn new(visited: &str, home: &str) -> Self {
        let lab = Lab::default();
        let [visited, home] =
            [(VISITED, visited), (HOME, home)].map(|(name, keys)| section(&lab, "ca", name) + keys);
        Self::with(lab, &visited, &home)
    }

    /// With these whole sections.
    pub fn with(lab: Lab, visited: &str, home: &str) -> Self {
        let (home, port) = (home_server(&lab, HOME, home), Port::default());
        let visited =
            lab.node(VISITED, LISTEN, &(by_way_of(BROKER, &port.as_peer(BROKER)) + visited));
        let near = port.open(BROKER);
        visited.wait_for_peer(BROKER, "open");
        Self {
            nas: Wire::open(visited.address(), NAS),
            near,
            far: as_broker(&home),
            visited,
            home,
            port,
            lab,
        }
    }

    /// The same as [`new`](Self::new), once a first login has set up the association.
    pub fn established(visited: &str, home: &str) -> Self {
        let mut rig = Self::new(visited, home);
        assert_eq!(rig.log_in().result_code(), Some(result::SUCCESS));
        rig
    }

    /// Relays one request and its answer, and gives both.
    #[track_caller]
    pub fn relay(&mut self) -> (Message, Message) {
        let request = self.near.receive();
        let answer = self.deliver(&request);
        self.near.send(&answer);
        (request, answer)
    }

    /// Gives the home server's answer.
    #[track_caller]
    pub fn deliver(&mut self, request: &Message) -> Message {
        self.far
            .ask(&Parts::of(request).with(|avps| _ = avps.put(avp::ROUTE_RECORD, VISITED)).join())
    }

    /// Sends a request, relays any set-up, and gives what then reaches the broker.
    #[track_caller]
    pub fn intercept(&mut self, request: &Message) -> Message {
        self.nas.send(request);
        loop {
            let seen = self.near.receive();
            if seen.header().command != command::DIAMETER_SECURITY_ASSOCIATION {
                return seen;
            }
            let answer = self.deliver(&seen);
            self.near.send(&answer);
        }
    }

    /// Gives the request and the answer as the broker saw them, and the access server's answer.
    #[track_caller]
    pub fn exchange(&mut self, request: &Message) -> [Message; 3] {
        let seen = self.intercept(request);
        let answer = self.deliver(&seen);
        self.near.send(&answer);
        [seen, answer, self.nas.receive()]
    }

    /// Gives the access server's answer.
    #[track_caller]
    pub fn log_in(&mut self) -> Message {
        let [.., answer] = self.exchange(&good_login(&self.nas));
        answer
    }

    /// For a login whose set-up fails: gives the DSAA, and the access server's answer.
    #[track_caller]
    pub fn fail_to_set_up(&mut self) -> (Message, Message) {
        self.nas.send(&good_login(&self.nas));
        let (_, dsaa) = self.relay();
        let answer = self.nas.receive();
        self.near.assert_quiet();
        (dsaa, answer)
    }
}

/// A message in pieces that can be changed at will. Each AVP has its header and its padding.
#[derive(Clone)]
pub struct Parts {
    /// All 20 octets.
    pub header: Vec<u8>,
    /// In order.
    pub avps: Vec<Vec<u8>>,
}

/// The P bit.
pub const SIGNED: u8 = 0x20;

impl Parts {
    /// Takes a message apart.
    pub fn of(message: &Message) -> Self {
        let (header, mut rest) = message.as_bytes().split_at(20);
        let next = || {
            let length = u32::from_be_bytes([0, *rest.get(5)?, rest[6], rest[7]]) as usize;
            rest.split_off(..length.next_multiple_of(4)).map(<[u8]>::to_vec)
        };
        Self { header: header.to_vec(), avps: std::iter::from_fn(next).collect() }
    }

    /// The place of the first AVP with this code.
    #[track_caller]
    pub fn find(&self, id: AvpId) -> usize {
        self.avps.iter().position(|avp| avp[..4] == id.code.to_be_bytes()).unwrap()
    }

    /// Adds what `fill` puts.
    pub fn with(mut self, fill: impl FnOnce(&mut MessageBuilder)) -> Self {
        let mut added = MessageBuilder::request(0, 0);
        fill(&mut added);
        self.avps.extend(Self::of(&added.build().unwrap()).avps);
        self
    }

    /// Changes an AVP's value, and keeps its place and flags.
    pub fn set(&mut self, id: AvpId, value: &[u8]) {
        let at = self.find(id);
        let avp = &mut self.avps[at];
        avp.splice(5.., [&(8 + value.len() as u32).to_be_bytes()[1..], value].concat());
        avp.resize(avp.len().next_multiple_of(4), 0);
    }

    /// What CMS-Signed-Data is over.
    pub fn signed_input(&self) -> Vec<u8> {
        self.avps.iter().filter(|avp| avp[4] & SIGNED != 0).flatten().copied().collect()
    }

    /// Puts it together again.
    pub fn join(&self) -> Message {
        let mut bytes = [self.header.clone(), self.avps.concat()].concat();
        let length = (bytes.len() as u32).to_be_bytes();
        bytes[1..4].copy_from_slice(&length[1..]);
        Message::parse(bytes).unwrap()
    }
}

/// Whether `text` is in it, in the clear.
pub fn shows(message: &Message, text: impl AsRef<[u8]>) -> bool {
    message.as_bytes().windows(text.as_ref().len()).any(|window| window == text.as_ref())
}

/// That an answer has this code, and this in its Error-Message.
#[track_caller]
pub fn assert_refused(answer: &Message, code: u32, reason: &str) {
    let said = answer.get(avp::ERROR_MESSAGE).unwrap_or_default();
    assert!(
        answer.result_code() == Some(code) && said.contains(reason),
        "{:?}: {said}",
        answer.result_code()
    );
}
