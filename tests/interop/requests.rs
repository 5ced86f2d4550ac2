//! The requests of a roaming session, and the answers that any home server must give them.

use md5::{Digest, Md5};

use crate::report::Report;

pub struct Request {
    pub command: u32,
    pub application: u32,
    /// Space-separated, as `caliper send` takes them. The sender adds its origin.
    pub avps: String,
}

impl Request {
    fn new(command: u32, application: u32, session: &str, avps: &str) -> Self {
        let avps = format!("{} Destination-Realm=home.example {avps}", session_id(session));
        Self { command, application, avps }
    }

    /// Has only the AVPs that say whose login it is.
    pub fn bare_login(session: &str, avps: &str) -> Self {
        Self::new(265, 1, session, &format!("Auth-Application-Id=1 {ALICE} {avps}"))
    }

    pub fn login(session: &str, avps: &str) -> Self {
        Self::bare_login(session, &format!("Auth-Request-Type=3 {avps}"))
    }

    pub fn termination(session: &str) -> Self {
        Self::new(275, 1, session, "Auth-Application-Id=1 Termination-Cause=1")
    }

    fn record(application: u32, session: &str, avps: &str) -> Self {
        let avps = format!("Acct-Application-Id={application} {ALICE} {avps}");
        Self::new(271, application, session, &avps)
    }

    /// The fields by which its answer is known.
    pub fn answer_fields(&self) -> String {
        let session = self.avps.split(' ').next().unwrap();
        format!("Command={} Application={} Request=0 {session}", self.command, self.application)
    }
}

const ALICE: &str = "User-Name=alice@home.example";
pub const PAP: &str = "User-Password=wonderland";
pub const ACCEPTED: &str = "Result-Code=2001 Framed-IP-Address=0x0a400007";
const REJECTED: &str = "Result-Code=4001";

fn session_id(session: &str) -> String {
    format!("Session-Id=nas.visited.example;1;{session}")
}

pub fn chap(password: &str) -> String {
    let challenge: Vec<u8> = (0xf0..=0xff).collect();
    let response = Md5::new().chain_update([7]).chain_update(password).chain_update(&challenge);
    format!(
        "CHAP-Auth.CHAP-Algorithm=5 CHAP-Auth.CHAP-Ident=0x07 CHAP-Auth.CHAP-Response=0x{} \
         CHAP-Challenge=0x{}",
        hex::encode(response.finalize()),
        hex::encode(challenge)
    )
}

/// Each request, with fields of its answer. Accounting uses both the base and NASREQ applications.
pub fn roaming() -> Vec<(Request, String)> {
    let record = |application, kind, number, usage| {
        let fields = format!("Accounting-Record-Type={kind} Accounting-Record-Number={number}");
        let request = Request::record(application, "pap", &format!("{fields} {usage}"));
        (request, format!("Result-Code=2001 {fields}"))
    };
    let usage =
        "Acct-Session-Time=90 Accounting-Input-Octets=5000000000 Accounting-Output-Octets=1234";
    vec![
        (Request::login("pap", PAP), ACCEPTED.into()),
        (Request::login("bad-pap", "User-Password=guess"), REJECTED.into()),
        (Request::login("chap", &chap("wonderland")), ACCEPTED.into()),
        (Request::login("bad-chap", &chap("guess")), REJECTED.into()),
        record(3, 2, 0, ""),
        record(1, 4, 1, usage),
        (Request::termination("pap"), "Result-Code=2001".into()),
    ]
}

/// Sends the whole session through `ask`.
pub fn roam(ask: impl Fn(&Request) -> Report) {
    for (request, expected) in roaming() {
        let common = "Error=0 Origin-Host=server.home.example Origin-Realm=home.example";
        ask(&request).assert_has(&format!("{} {common} {expected}", request.answer_fields()));
    }
}
