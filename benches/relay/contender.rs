//! The relays under test, each between `caliper bench load` and `caliper bench serve`.

use std::process::Command;

use crate::support::node::Lab;
use crate::support::process::Process;
use crate::support::wait_until;

pub const RELAY_PORT: u16 = 3868;
pub const SERVER_PORT: u16 = 3869;
pub const PEERS: usize = 1000;
pub const REALMS: usize = 10_000;
pub const ADMIN: &str = "127.0.0.1:9868";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Contender {
    Pipe,
    /// With 1,000 peers sending
    PipeCrowded,
    Caliper,
    CaliperTls,
    /// 1,000 peers, of which 16 send, and 10,000 realms
    CaliperLarge,
    /// The same, with all the peers sending
    CaliperCrowded,
    /// Ten rules and hiding
    CaliperProxy,
    FreeDiameter,
    Erlang,
}

/// Writes what every contender needs.
pub fn prepare(contenders: &[Contender]) -> Lab {
    let lab = Lab::default();
    let tls = lab.certify("certs", "relay.broker.example");
    lab.certify("certs", "server.home.example");
    lab.caliper("pki issue nas.visited.example --alias *.visited.example --dir certs");
    let route =
        |realm: &str| format!("[[route]]\nrealm = '{realm}'\npeers = ['server.home.example']\n");
    let visitor = |number| {
        format!("[[peer]]\nidentity = 'nas{number}.visited.example'\nplain_from = ['127.0.0.1']\n")
    };
    let small = route("home.example");
    let many = (0..REALMS)
        .map(|number| route(&format!("r{number:04}.home.example")))
        .chain((1..=PEERS).map(visitor));
    for (name, scheme, rest) in [
        ("tcp", "tcp", small.clone()),
        ("tls", "tls", small.clone()),
        ("large", "tcp", small.clone() + &many.collect::<String>()),
        ("proxy", "tcp", include_str!("proxy.toml").to_owned()),
        ("members", "tcp", small + include_str!("members.toml")),
    ] {
        let config = format!(
            "admin.listen = '{ADMIN}'
            node.identity = 'relay.broker.example'
            node.realm = 'broker.example'
            node.listen = ['{scheme}://127.0.0.1:{RELAY_PORT}']
            {tls}
            [[peer]]
            identity = '*.visited.example'
            plain_from = ['127.0.0.1']
            [[peer]]
            identity = 'server.home.example'
            connect = '{scheme}://127.0.0.1:{SERVER_PORT}'
            {rest}"
        );
        lab.write(&format!("{name}.toml"), config);
    }
    lab.write("freediameter.conf", include_str!("freediameter.conf"));
    lab.write("acl.conf", "ALLOW_IPSEC *.visited.example\n");
    if contenders.contains(&Contender::Erlang) {
        let source = lab.write("otp_relay.erl", include_str!("otp_relay.erl"));
        let mut compiler = Process::spawn(Command::new("erlc").arg(source).current_dir(lab.dir()));
        assert!(compiler.wait().success());
    }
    lab
}

/// A relay that is ready, and the server behind it.
pub struct Chain {
    pub relay: Process,
    pub server: Process,
}

impl Contender {
    fn scheme(self) -> &'static str {
        if self == Self::CaliperTls { "tls" } else { "tcp" }
    }

    /// The options with which a client reaches it.
    pub fn dial(self, identity: &str) -> String {
        let host = if self == Self::FreeDiameter { "192.0.2.1" } else { "127.0.0.1" };
        let peer = if matches!(self, Self::Pipe | Self::PipeCrowded) {
            "server.home.example"
        } else {
            "relay.broker.example"
        };
        let (scheme, tls) = (self.scheme(), certificate("nas.visited.example"));
        format!(
            "--connect {scheme}://{host}:{RELAY_PORT} --peer {peer} --identity {identity} {tls}"
        )
    }

    pub fn start(self, lab: &Lab) -> Chain {
        self.start_with(
            lab,
            match self {
                Self::CaliperLarge | Self::CaliperCrowded => "large",
                Self::CaliperProxy => "proxy",
                _ => self.scheme(),
            },
        )
    }

    /// `config` is for Caliper.
    pub fn start_with(self, lab: &Lab, config: &str) -> Chain {
        let (scheme, tls) = (self.scheme(), certificate("server.home.example"));
        let server = Process::spawn(
            &mut lab
                .command(&format!("bench serve --listen {scheme}://127.0.0.1:{SERVER_PORT} {tls}")),
        );
        server.wait_for_line("answering on");
        let program = |name: &std::ffi::OsStr, arguments: &str| {
            let mut command = Command::new(name);
            command.args(arguments.split(' ')).current_dir(lab.dir());
            command
        };
        let relay = Process::spawn(&mut match self {
            Self::Pipe | Self::PipeCrowded => {
                program(std::env::current_exe().unwrap().as_ref(), "--pipe")
            }

            Self::FreeDiameter => {
                program("freeDiameterd".as_ref(), "-q -q -q -c freediameter.conf")
            }
            Self::Erlang => program(
                "erl".as_ref(),
                &format!("-noshell -run otp_relay main {RELAY_PORT} {SERVER_PORT}"),
            ),
            _ => lab.command(&format!("run -c {config}.toml")),
        });
        let mut attempt = 0;
        wait_until("the relay to pass a request", || {
            attempt += 1;
            let dial = self.dial(&format!("probe{attempt}.visited.example"));
            lab.try_caliper(&format!("send AAR User-Name=alice@home.example {dial}")).status == 0
        });
        Chain { relay, server }
    }
}

fn certificate(name: &str) -> String {
    format!("--cert certs/{name}.pem --key certs/{name}.key --ca certs/ca.pem")
}
