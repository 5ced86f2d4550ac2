//! A network for one test alone, so that its packet filter and its tables in /proc are its own.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::process::Command;

pub struct Namespace(File);

impl Namespace {
    /// Moves this thread to a new one. The threads and processes that it starts will be there too.
    #[expect(unsafe_code, reason = "the standard library has no namespaces")]
    pub fn enter_new() -> Self {
        // SAFETY: no memory is involved, and the descriptor table stays shared.
        let status = unsafe { libc::unshare(libc::CLONE_NEWNET) };
        assert_eq!(status, 0, "no namespace; use tests/sctp/run: {}", io::Error::last_os_error());
        ip("link set lo up");
        Self(File::open("/proc/thread-self/ns/net").unwrap())
    }

    /// Moves this thread back here.
    #[expect(unsafe_code, reason = "the standard library has no namespaces")]
    pub fn enter(&self) {
        // SAFETY: as above, and the descriptor is open.
        assert_eq!(unsafe { libc::setns(self.0.as_raw_fd(), libc::CLONE_NEWNET) }, 0);
    }

    /// Its name for `ip`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn ip(arguments: &str) {
    run(Command::new("ip").args(arguments.split(' ')));
}

fn nft(script: &str) -> String {
    run(Command::new("nft").arg(script))
}

/// Silently loses the packets that match, in the namespace that this thread is in.
pub struct Loss(());

impl Loss {
    /// Of those that arrive and match an nftables expression.
    pub fn of(packets: &str) -> Self {
        nft(&format!(
            "table inet loss {{ chain input {{ type filter hook input priority 0; \
             {packets} counter drop; }}; }}"
        ));
        Self(())
    }

    pub fn has_happened(&self) -> bool {
        !nft("list table inet loss").contains("counter packets 0 ")
    }

    pub fn end(self) {
        nft("delete table inet loss");
    }
}
