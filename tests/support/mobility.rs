//! The five processes of a Mobile IP registration.

use std::sync::atomic::{AtomicU8, Ordering};

use caliper::diameter::{MessageBuilder, application, avp};
use serde_json::Value;

use super::node::{Lab, Node, SLOW_TIMERS};
use super::{cms, wait_for};

/// The agents' port. Each network has addresses of its own, so they can all have it.
pub const PORT: u16 = 14340;
/// The home server.
pub const SERVER: &str = "server.home.example";
/// Every subscriber's `mip_key`.
pub const KEY: &str = "000102030405060708090a0b0c0d0e0f";
/// Keys of `[home.mip]` that let session keys take the usual way.
pub const TRUSTING: &str = "trusted_agents = ['aaa.visited.example', 'relay.broker.example']\n";
/// The same, where no home agent is meant to time out.
pub const USUAL: &str =
    "timeout = '5m'\ntrusted_agents = ['aaa.visited.example', 'relay.broker.example']\n";

const SUBSCRIBERS: [&str; 7] = [
    "mn,4097,,main,",
    "second,4097,,main,",
    "third,4097,,main,",
    "fixed,4097,,,10.9.0.9",
    "bare,4097,,,",
    "sha,4098,HMAC-SHA-1,,10.9.0.10",
    "keyed,4099,keyed-md5,,10.9.0.11",
];

/// A home server, a broker, and a visited network's server. Agents are added to it.
pub struct Network {
    /// The folder of them all.
    pub lab: Lab,
    /// Three octets of loopback addresses that no other test has.
    pub prefix: String,
    /// The AAAH.
    pub home: Node,
    /// The broker.
    pub broker: Node,
    /// The AAAF.
    pub visited: Node,
}

/// A home server with the subscribers and a pool of two, and these keys in `[home.mip]`.
pub fn home_server(lab: &Lab, listen: &str, mip: &str) -> Node {
    let rest = format!(
        "[timers]\n{SLOW_TIMERS}{}[home]\n[[home.pool]]\nname = 'main'\nrange = '10.64.0.0/30'\n\
         [home.mip]\nhome_agents = ['ha.home.example', 'ha2.home.example']\n{mip}",
        admitting("*.example")
    );
    let file = lab.configure(SERVER, &[listen], &rest);
    let rows: String = SUBSCRIBERS.iter().map(|row| format!("{KEY},{row}\n")).collect();
    lab.write("mip.csv", format!("mip_key,name,mip_spi,mip_algorithm,pool,address\n{rows}"));
    lab.caliper(&format!("subscriber import mip.csv -c {file}"));
    lab.run(&file)
}

fn admitting(pattern: &str) -> String {
    format!("[[peer]]\nidentity = '{pattern}'\nplain_from = ['127.0.0.0/8']\n")
}

/// Starts a node that dials `upstream` and has its default route there.
fn behind(
    lab: &Lab,
    identity: &str,
    listen: &[&str],
    (name, upstream): (&str, &Node),
    rest: &str,
) -> Node {
    let rest = format!(
        "[timers]\nreconnect = '100ms'\n{SLOW_TIMERS}[[peer]]\nidentity = '{name}'\nconnect = '{}'\n\
         [[route]]\nrealm = '*'\naction = 'relay'\npeers = ['{name}']\n{rest}",
        upstream.urls[0]
    );
    let node = lab.node(identity, listen, &rest);
    node.wait_for_peer(name, "open");
    upstream.wait_for_peer(identity, "open");
    node
}

impl Network {
    /// With these keys in `[home.mip]` and in `[mip.foreign_server]`.
    pub fn new(mip: &str, foreign_server: &str) -> Self {
        Self::in_lab(Lab::default(), mip, foreign_server)
    }

    /// The same, with CMS between the two servers.
    pub fn protected(mip: &str, foreign_server: &str) -> Self {
        let lab = Lab::default();
        let [mip, foreign_server] =
            [(SERVER, mip), (cms::VISITED, foreign_server)].map(|(name, keys)| {
                format!("{keys}\n{}{}", cms::section(&lab, "ca", name), cms::REQUIRED)
            });
        Self::in_lab(lab, &mip, &foreign_server)
    }

    /// The same as [`new`](Self::new), in this folder.
    pub fn in_lab(lab: Lab, mip: &str, foreign_server: &str) -> Self {
        static COUNT: AtomicU8 = AtomicU8::new(0);
        let prefix = format!(
            "127.{}.{}",
            16 + std::process::id() % 200,
            COUNT.fetch_add(1, Ordering::Relaxed)
        );
        let listen = format!("tcp://{prefix}.1:0");
        let home = home_server(&lab, &listen, mip);
        let visitors = admitting("*.visited.example");
        let way_back = "[[route]]\nrealm = 'visited.example'\naction = 'relay'\npeers = ['aaa.visited.example']\n";
        let broker = behind(
            &lab,
            "relay.broker.example",
            &[&listen],
            (SERVER, &home),
            &format!("{visitors}{way_back}"),
        );
        let rest = format!(
            "{visitors}[mip.foreign_server]\nforeign_agents = ['fa.visited.example', 'fa2.visited.example']\n{foreign_server}"
        );
        let visited = behind(
            &lab,
            "aaa.visited.example",
            &[&listen],
            ("relay.broker.example", &broker),
            &rest,
        );
        Self { lab, prefix, home, broker, visited }
    }

    /// The address that ends in `host`.
    pub fn address(&self, host: u8) -> String {
        format!("{}.{host}", self.prefix)
    }

    /// With these further keys.
    pub fn foreign_agent(&self, name: &str, host: u8, keys: &str) -> Node {
        let rest = format!(
            "[mip.foreign_agent]\nlisten = '{}:{PORT}'\nhome_agent_port = {PORT}\n{keys}",
            self.address(host)
        );
        behind(
            &self.lab,
            &format!("{name}.visited.example"),
            &[],
            ("aaa.visited.example", &self.visited),
            &rest,
        )
    }

    /// In either realm, with these further keys.
    pub fn home_agent(&self, identity: &str, host: u8, keys: &str) -> Node {
        self.listening_home_agent(identity, host, &[], keys)
    }

    /// The same, with Diameter listeners.
    pub fn listening_home_agent(
        &self,
        identity: &str,
        host: u8,
        listen: &[&str],
        keys: &str,
    ) -> Node {
        let rest = format!(
            "[mip.home_agent]\nlisten = '{}:{PORT}'\nclock_tolerance = '10m'\n{keys}",
            self.address(host)
        );
        let upstream = if identity.ends_with("home.example") {
            (SERVER, &self.home)
        } else {
            ("aaa.visited.example", &self.visited)
        };
        behind(&self.lab, identity, listen, upstream, &rest)
    }

    /// The report of `caliper mip register` at the agent `host`. The usual SPI and key are added.
    #[track_caller]
    pub fn register(&self, user: &str, host: u8, options: &str) -> Value {
        self.register_at(user, &format!("{}:{PORT}", self.address(host)), options)
    }

    /// The same, at any address.
    #[track_caller]
    pub fn register_at(&self, user: &str, agent: &str, options: &str) -> Value {
        let usual = |option: &str, value: &str| {
            if options.contains(option) { String::new() } else { format!("{option} {value}") }
        };
        let (spi, key) = (usual("--spi", "4097"), usual("--key", KEY));
        let outcome = self.lab.try_caliper(&format!(
            "mip register {user}@home.example --json --timeout 1m --agent {agent} {spi} {key} {options}"
        ));
        let report = outcome.json().pop().unwrap_or_else(|| panic!("{outcome:?}"));
        assert_eq!(outcome.status == 0, report["accepted"] == true, "{outcome:?}");
        report
    }

    /// Waits until the home server has so many live sessions.
    #[track_caller]
    pub fn sessions(&self, count: usize) -> Vec<Value> {
        self.stored("sessions", count)
    }

    /// Waits until it has so many accounting records.
    #[track_caller]
    pub fn records(&self, count: usize) -> Vec<Value> {
        self.stored("accounting export", count)
    }

    #[track_caller]
    fn stored(&self, command: &str, count: usize) -> Vec<Value> {
        let listed = || self.lab.caliper(&format!("{command} --json -c {SERVER}.toml")).json();
        wait_for(&format!("{count} lines of {command}"), || {
            Some(listed()).filter(|lines| lines.len() == count)
        })
    }
}

/// Those of an agent, by its API.
pub fn bindings(agent: &Node) -> Vec<Value> {
    serde_json::from_str(&agent.get("/api/mip/bindings").1).unwrap()
}

/// Makes an AMR of a request, for a registration with SPI 4097 and an authenticator of 16 octets.
pub fn put_registration(
    request: &mut MessageBuilder,
    user: &str,
    registration: &[u8],
    offset: u32,
    features: u32,
) {
    request
        .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4)
        .put(avp::USER_NAME, user)
        .put(avp::MIP_REG_REQUEST, registration)
        .put(avp::MIP_FEATURE_VECTOR, features)
        .group(avp::MIP_MN_AAA_AUTH, |auth| {
            auth.put(avp::MIP_MN_AAA_SPI, 4097)
                .put(avp::MIP_AUTH_INPUT_DATA_LENGTH, offset)
                .put(avp::MIP_AUTHENTICATOR_LENGTH, 16)
                .put(avp::MIP_AUTHENTICATOR_OFFSET, offset);
        });
}
