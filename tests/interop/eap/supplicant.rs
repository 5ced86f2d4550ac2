//! eapol_test, which is both the supplicant and its access point.

use std::net::SocketAddr;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use crate::support::node::Lab;
use crate::support::process::Process;
use crate::support::radius::SECRET;
use crate::support::wait_for;

pub struct Supplicant {
    folder: tempfile::TempDir,
    command: Command,
}

/// What it has printed.
pub struct Run(pub String);

impl Supplicant {
    /// `network` is the inside of a `network` block.
    pub fn new(lab: &Lab, server: SocketAddr, network: &str) -> Self {
        let folder = tempfile::tempdir_in(lab.dir()).unwrap();
        let (file, sockets) = (folder.path().join("conf"), folder.path().join("control"));
        let text = format!(
            "ctrl_interface={}\nexternal_sim=1\nnetwork={{\nkey_mgmt=WPA-EAP\n{network}\n}}\n",
            sockets.display()
        );
        std::fs::write(&file, text).unwrap();
        let mut command = Command::new("eapol_test");
        command.current_dir(lab.dir()).arg("-c").arg(file).args(["-t", "60", "-s", SECRET]);
        command.args(["-a", &server.ip().to_string(), "-p", &server.port().to_string()]);
        Self { folder, command }
    }

    pub fn with(mut self, arguments: &str) -> Self {
        self.command.args(arguments.split(' '));
        self
    }

    pub fn run(mut self) -> Run {
        let mut process = Process::spawn(&mut self.command);
        process.wait();
        Run(process.output())
    }

    /// `reply` is given the kind of each request on the control interface, and its text.
    pub fn run_answering(self, mut reply: impl FnMut(&str, &str) -> String) -> Run {
        let Self { folder, mut command } = self.with("-W");
        let mut process = Process::spawn(&mut command);
        let socket = UnixDatagram::bind(folder.path().join("monitor")).unwrap();
        wait_for("its control socket", || socket.connect(folder.path().join("control/test")).ok());
        socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        socket.send(b"ATTACH").unwrap();
        wait_for("eapol_test to end", || {
            let mut buffer = [0; 4096];
            while let Ok(length) = socket.recv(&mut buffer) {
                let event = String::from_utf8_lossy(&buffer[..length]);
                let Some((_, request)) = event.split_once("CTRL-REQ-") else { continue };
                let (field, text) =
                    request.split(" needed for").next().unwrap().split_once(':').unwrap();
                socket.send(format!("CTRL-RSP-{field}:{}", reply(field, text)).as_bytes()).unwrap();
            }
            process.has_ended().then_some(())
        });
        process.wait();
        Run(process.output())
    }
}

impl Run {
    fn tail(&self) -> String {
        let lines: Vec<_> = self.0.lines().filter(|line| !line.contains("hexdump")).collect();
        lines[lines.len().saturating_sub(60)..].join("\n")
    }

    #[track_caller]
    pub fn assert_has(&self, text: &str) -> &Self {
        assert!(self.0.contains(text), "no {text:?} in what ends with\n{}", self.tail());
        self
    }

    /// It has compared the keys of so many logins with its own.
    #[track_caller]
    pub fn assert_keys_agree(&self, logins: usize) -> &Self {
        self.assert_has(&format!("MPPE keys OK: {logins}  mismatch: 0\nSUCCESS"))
    }

    /// By the server's Reject, and not by a time-out.
    #[track_caller]
    pub fn assert_rejected(&self) -> &Self {
        assert!(!self.0.contains("(Access-Accept)"), "{}", self.tail());
        self.assert_has("(Access-Reject)").assert_has("\nFAILURE")
    }

    /// The values of one attribute in the Accepts, as it prints them.
    pub fn accepted(&self, attribute: &str) -> Vec<&str> {
        let heading = format!("({attribute})");
        let values = self.0.split("(Access-Accept)").skip(1).filter_map(|accept| {
            accept.split_once(&heading)?.1.lines().nth(1)?.trim().strip_prefix("Value: ")
        });
        values.map(|value| value.trim_matches('\'')).collect()
    }
}
