//! FreeRADIUS as a server or a NAS, and radclient.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};

use crate::support::node::Lab;
use crate::support::process::Process;
use crate::support::radius::SECRET;

/// It serves logins from its users, records accounting in a file, and acknowledges any Disconnect
/// or CoA. Debian's 3.2.1 signs a reply only if it is told to.
const CONFIG: &str = r#"
libdir = /usr/lib/freeradius
logdir = ${confdir}
run_dir = ${confdir}
security {
    reject_delay = 0
    status_server = yes
}
thread pool {
    start_servers = 2
    max_servers = 4
}
client local {
    ipaddr = 127.0.0.0/8
    secret = SECRET
    require_message_authenticator = yes
}
modules {
    files {
        filename = ${confdir}/users
    }
    pap {
    }
    chap {
    }
    mschap {
    }
    always ok {
        rcode = ok
    }
    detail {
        filename = ${confdir}/detail
    }
}
server default {
    listen {
        type = auth
        ipaddr = ADDRESS
        port = 1812
    }
    listen {
        type = acct
        ipaddr = ADDRESS
        port = 1813
    }
    listen {
        type = coa
        ipaddr = NAS
        port = COA_PORT
    }
    authorize {
        detail
        update reply {
            Message-Authenticator := 0x00
        }
        chap
        mschap
        files
        pap
    }
    authenticate {
        Auth-Type PAP {
            pap
        }
        chap
        mschap
    }
    preacct {
        files
    }
    accounting {
        detail
    }
    recv-coa {
        detail
        ok
    }
}
"#;

pub struct FreeRadius {
    pub address: Ipv4Addr,
    /// On 127.0.0.1, where radclient asks from.
    pub coa_port: u16,
    _process: Process,
    lab: Lab,
}

impl FreeRadius {
    /// `more` is added to its configuration, with `ADDRESS` for its address.
    pub fn start(users: &str, more: &str) -> Self {
        static STARTED: AtomicU8 = AtomicU8::new(1);
        let (lab, number) = (Lab::default(), STARTED.fetch_add(1, Ordering::Relaxed));
        let (address, coa_port) = (Ipv4Addr::new(127, 18, 12, number), 13_800 + u16::from(number));
        let config = [
            ("SECRET", SECRET),
            ("ADDRESS", &address.to_string()),
            ("NAS\n", "127.0.0.1\n"),
            ("COA_PORT", &coa_port.to_string()),
        ]
        .into_iter()
        .fold(CONFIG.to_owned() + more, |config, (name, value)| config.replace(name, value));
        lab.write("radiusd.conf", config);
        lab.write("users", users);
        let process = Process::spawn(
            Command::new("freeradius")
                .args(["-fxx", "-l", "stdout", "-d"])
                .arg(lab.dir())
                .env("TZ", "UTC"),
        );
        process.wait_for_line("Ready to process requests");
        Self { address, coa_port, _process: process, lab }
    }

    /// For a pool.
    pub fn as_server(&self) -> String {
        format!(
            "[[radius.pool.server]]\nauth = '{0}:1812'\nacct = '{0}:1813'\nsecret = '{SECRET}'\n",
            self.address
        )
    }

    /// The attributes of the last request that it has served.
    pub fn last_request(&self) -> Vec<String> {
        let detail = std::fs::read_to_string(self.lab.dir().join("detail")).unwrap();
        detail
            .trim_end()
            .rsplit("\n\n")
            .next()
            .unwrap()
            .lines()
            .skip(1)
            .map(|line| line.trim().to_owned())
            .collect()
    }
}

pub struct Reply {
    /// Such as "Access-Accept".
    pub code: String,
    /// As radclient prints them, once it has checked and decrypted them.
    pub attributes: Vec<String>,
}

impl Reply {
    /// The attributes of this name, ready to be sent back.
    pub fn echo(&self, name: &str) -> String {
        self.attributes
            .iter()
            .filter(|line| line.starts_with(&format!("{name} =")))
            .map(|line| format!("{line}\n"))
            .collect()
    }
}

/// `kind` is auth, acct, status, disconnect or coa. Only auth and status get a Message-Authenticator.
#[track_caller]
pub fn radclient(to: SocketAddr, kind: &str, attributes: &str) -> Reply {
    let mut command = Command::new("radclient");
    command
        .args(["-x", "-r", "3", "-t", "20", &to.to_string(), kind, SECRET])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command.stderr(Stdio::piped()).spawn().expect("the package freeradius-utils");
    let signature =
        if ["auth", "status"].contains(&kind) { "Message-Authenticator = 0x00\n" } else { "" };
    write!(child.stdin.take().unwrap(), "{signature}{}", attributes.trim_start()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let (_, received) =
        stdout.split_once("Received ").unwrap_or_else(|| panic!("no reply:\n{stdout}{stderr}"));
    let attributes =
        received.lines().filter_map(|line| line.strip_prefix('\t')).map(str::to_owned).collect();
    Reply { code: received.split(' ').next().unwrap().to_owned(), attributes }
}

/// Shows that each line of `expected` is among `found`.
#[track_caller]
pub fn assert_has(found: &[String], expected: &str) {
    for line in expected
        .lines()
        .map(|line| line.trim().trim_end_matches(','))
        .filter(|line| !line.is_empty())
    {
        assert!(
            found.iter().any(|other| *other == line.replace(" += ", " = ")),
            "{line} is not among {found:#?}"
        );
    }
}
