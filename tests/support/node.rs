//! The `caliper` binary, in a scratch folder.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use super::process::Process;
use super::{PATIENCE, wait_for};

/// Elliptic-curve keys are much quicker to make than the default RSA ones.
const QUICK_PROFILE: &str = r#"
key = "ecdsa-p256"
validity = "30d"
ca_name = "Test CA"
ca_key = "ecdsa-p256"
ca_validity = "30d"
"#;

/// Keys of `[timers]` that keep a slow machine from causing a time-out.
pub const SLOW_TIMERS: &str = "handshake = '1m'\nfailover = '5m'\nrequest = '5m'\n";

/// A folder in which commands run.
pub struct Lab {
    folder: tempfile::TempDir,
    has_little_memory: bool,
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    /// The exit status.
    pub status: i32,
    /// Standard output.
    pub stdout: String,
    /// Standard error.
    pub stderr: String,
}

impl Outcome {
    /// Standard output, as JSON lines.
    pub fn json(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl Default for Lab {
    fn default() -> Self {
        Self::in_folder(&std::env::temp_dir())
    }
}

impl Lab {
    /// Within `parent`.
    pub fn in_folder(parent: &Path) -> Self {
        Self { folder: tempfile::tempdir_in(parent).unwrap(), has_little_memory: false }
    }

    /// Each of its processes can allocate 256 MiB.
    pub fn with_little_memory() -> Self {
        Self { has_little_memory: true, ..Self::default() }
    }

    /// The folder.
    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    /// Writes a file in the folder, and gives its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.dir().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// `caliper` with these arguments, which are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let binary = env!("CARGO_BIN_EXE_caliper");
        let mut command = Command::new(if self.has_little_memory { "sh" } else { binary });
        if self.has_little_memory {
            command.args(["-c", r#"ulimit -d 262144 && exec "$0" "$@""#, binary]);
        }
        command.current_dir(self.dir()).args(arguments.split_whitespace());
        command
    }

    /// Runs `caliper` to its end.
    pub fn try_caliper(&self, arguments: &str) -> Outcome {
        let output = self.command(arguments).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Outcome { status: output.status.code().unwrap(), stdout, stderr }
    }

    /// Runs `caliper`, which must succeed.
    #[track_caller]
    pub fn caliper(&self, arguments: &str) -> Outcome {
        let outcome = self.try_caliper(arguments);
        assert_eq!(outcome.status, 0, "caliper {arguments}\n{}{}", outcome.stdout, outcome.stderr);
        outcome
    }

    /// Makes an authority in the folder `ca` if there is none, and issues `name` a certificate.
    /// Returns the `[tls]` section that uses them.
    pub fn certify(&self, ca: &str, name: &str) -> String {
        if !self.dir().join(ca).join("ca.pem").exists() {
            self.write(&format!("{ca}/profile.toml"), QUICK_PROFILE);
            self.caliper(&format!("pki init --dir {ca}"));
        }
        self.caliper(&format!("pki issue {name} --dir {ca}"));
        format!(
            "[tls]\ncert = \"{ca}/{name}.pem\"\nkey = \"{ca}/{name}.key\"\nca = \"{ca}/ca.pem\"\n"
        )
    }

    /// Writes IDENTITY.toml and runs it. The realm is the identity without its first label, there
    /// is an admin port, and `rest` goes on from within `[node]`. Port 0 gives a free port.
    pub fn node(&self, identity: &str, listen: &[&str], rest: &str) -> Node {
        self.run(&self.configure(identity, listen, rest))
    }

    /// Writes the file that [`node`](Self::node) runs, and gives its name.
    pub fn configure(&self, identity: &str, listen: &[&str], rest: &str) -> String {
        let realm = identity.split_once('.').unwrap().1;
        let admin = "[admin]\nlisten = \"127.0.0.1:0\"\n";
        let node =
            format!("[node]\nidentity = {identity:?}\nrealm = {realm:?}\nlisten = {listen:?}\n");
        self.write(&format!("{identity}.toml"), format!("{admin}{node}{rest}"));
        format!("{identity}.toml")
    }

    /// Runs a configuration, and waits until the node has started.
    pub fn run(&self, file: &str) -> Node {
        Node::start(&mut self.command(&format!("run --json -c {file}")))
    }
}

/// A running `caliper run`, with JSON logs.
pub struct Node {
    /// The process.
    pub process: Process,
    /// What it listens on, in the configuration's order.
    pub urls: Vec<String>,
    /// The admin port's address.
    pub admin: String,
    /// Each as `auth=127.0.0.1:1812`.
    pub radius: Vec<String>,
}

impl Node {
    /// Runs a command that ends in `caliper run --json`, and waits until the node has started.
    pub fn start(command: &mut Command) -> Self {
        let process = Process::spawn(command);
        let started: Value =
            serde_json::from_str(&process.wait_for_line(r#""message":"started""#)).unwrap();
        let urls =
            started["listen"].as_str().unwrap().split_whitespace().map(str::to_owned).collect();
        let radius = started["radius"]
            .as_str()
            .unwrap_or_default()
            .split_whitespace()
            .map(str::to_owned)
            .collect();
        Self {
            process,
            urls,
            radius,
            admin: started["admin"].as_str().unwrap_or_default().to_owned(),
        }
    }

    /// The first listener's address, without its scheme.
    pub fn address(&self) -> &str {
        self.urls[0].split_once("://").unwrap().1
    }

    /// The first address of this key of `[radius]`.
    pub fn radius(&self, key: &str) -> SocketAddr {
        let address =
            self.radius.iter().find_map(|bound| bound.strip_prefix(key)?.strip_prefix('='));
        address.unwrap().parse().unwrap()
    }

    /// The status and body of a page of the admin port.
    pub fn get(&self, path: &str) -> (u16, String) {
        self.get_as(&self.admin, path)
    }

    /// The same, with this Host header.
    pub fn get_as(&self, host: &str, path: &str) -> (u16, String) {
        let mut stream = TcpStream::connect(&self.admin).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
            .write_all(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes())
            .unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    /// Asks again after a 503, which a starved node gives when its I/O thread is slow.
    fn snapshot(&self, path: &str) -> String {
        wait_for(path, || Some(self.get(path)).filter(|(status, _)| *status == 200)).1
    }

    /// The peer's entry in /api/peers, or null.
    pub fn peer(&self, identity: &str) -> Value {
        let peers: Vec<Value> = serde_json::from_str(&self.snapshot("/api/peers")).unwrap();
        peers.into_iter().find(|peer| peer["identity"] == identity).unwrap_or_default()
    }

    /// Waits until the peer is in this state, and gives its entry.
    #[track_caller]
    pub fn wait_for_peer(&self, identity: &str, state: &str) -> Value {
        let probe = || Some(self.peer(identity)).filter(|peer| peer["state"] == state);
        wait_for(&format!("{identity} to be {state}"), probe)
    }

    /// Shows that no request awaits a peer or one of its own applications.
    #[track_caller]
    pub fn assert_nothing_pending(&self) {
        let peers: Vec<Value> = serde_json::from_str(&self.snapshot("/api/peers")).unwrap();
        assert!(peers.iter().all(|peer| peer["pending"] == 0), "{peers:#?}");
        assert_eq!(self.metric("caliper_local_requests"), 0);
    }

    /// The value of one series in /metrics, or 0 if it is absent.
    pub fn metric(&self, series: &str) -> u64 {
        let text = self.snapshot("/metrics");
        text.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .unwrap_or(0)
    }
}
