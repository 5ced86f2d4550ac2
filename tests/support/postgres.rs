//! Debian's PostgreSQL, started in a scratch folder. The store's own tests use this file too.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, geteuid, kill_process};

/// The password of the role `aaa`, which a URL must escape.
const PASSWORD: &str = "p@ss/hunter2";

/// A database server with an address of its own on loopback.
pub struct Postgres {
    folder: tempfile::TempDir,
    address: Ipv4Addr,
    settings: Vec<String>,
    server: Option<Child>,
}

/// It refuses to run as root, so root runs it in a user namespace under another number.
fn program(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").expect("the package postgresql");
    let path =
        versions.map(|version| version.unwrap().path()).max().unwrap().join("bin").join(name);
    if !geteuid().is_root() {
        return Command::new(path);
    }
    let mut command = Command::new("unshare");
    command.args(["--map-user=65534", "--map-group=65534"]).arg(path);
    command
}

impl Postgres {
    /// `settings` are lines such as `ssl=on`.
    pub fn start(settings: &[String]) -> Self {
        static STARTED: AtomicU8 = AtomicU8::new(1);
        let [.., high, low] = std::process::id().to_be_bytes();
        let address = Ipv4Addr::new(127, high | 1, low, STARTED.fetch_add(1, Ordering::Relaxed));
        let mut postgres = Self {
            folder: tempfile::tempdir().unwrap(),
            address,
            settings: settings.to_vec(),
            server: None,
        };
        std::fs::write(postgres.path("password"), PASSWORD).unwrap();
        let mut initdb = program("initdb");
        initdb.args([
            "--no-sync",
            "--username=aaa",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C",
            "--pwfile",
        ]);
        let made =
            initdb.arg(postgres.path("password")).arg(postgres.path("data")).output().unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        std::fs::write(
            postgres.path("data/pg_hba.conf"),
            "host all all 127.0.0.0/8 scram-sha-256\n",
        )
        .unwrap();
        postgres.resume();
        postgres
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// For `home.store`.
    pub fn url(&self) -> String {
        format!("postgres://aaa:p%40ss%2Fhunter2@{}/postgres", self.address)
    }

    /// Runs statements with psql, and gives what they print.
    pub fn sql(&self, statements: &str) -> String {
        let output = program("psql")
            .args(["-XAtq", "-v", "ON_ERROR_STOP=1", "-c", statements, &self.url()])
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Starts it, and waits until it takes connections.
    pub fn resume(&mut self) {
        let mut server = program("postgres");
        server.arg("-D").arg(self.path("data")).args(["-k", "", "-h", &self.address.to_string()]);
        server.args(self.settings.iter().flat_map(|setting| ["-c", setting]));
        let log = std::fs::File::create(self.path("log")).unwrap();
        self.server = Some(server.stdin(Stdio::null()).stderr(log).spawn().unwrap());
        let started = Instant::now();
        loop {
            let log = std::fs::read_to_string(self.path("log")).unwrap();
            if log.contains("ready to accept connections") {
                return;
            }
            let has_ended =
                self.server.as_mut().is_some_and(|server| server.try_wait().unwrap().is_some());
            assert!(
                !has_ended && started.elapsed() < Duration::from_secs(120),
                "PostgreSQL did not start:\n{log}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Stops it with no checkpoint, so that it must recover as from a crash.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            let _ = kill_process(Pid::from_child(&server), Signal::QUIT);
            let _ = server.wait();
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
