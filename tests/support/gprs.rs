//! A scripted SGSN, and a home server with pools behind a RADIUS gateway.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::Value;

use super::PATIENCE;
use super::cms::HOME;
use super::node::{Lab, Node, SLOW_TIMERS};
use super::radius::SECRET;

/// The first published vector: yacha73, with the password "testing".
pub const YACHA: &str = "80 c021 09 010100090305c22305 c223 2d 0201001c10 075a3d30ff62a64cd9f504eee3596876 79616368613733 10 7e465597038d111908d3cc9c0e1a881e 8021 06 030600000000";
/// The second: bari, with the password "bari".
pub const BARI: &str = "80 c021 09 010100090305c22305 c223 2a 0201001910 c4f675b7744634d182ed1c5d106a5ebd 62617269 10 235bf9f128a2b5732de970f633302c78 8021 06 030600000000";
/// Those two, three more with the pool `main`, and one with no address.
pub const SUBSCRIBERS: &str = "name,password,address,pool\nyacha73,testing,129.254.251.34,\nbari,bari,129.254.251.33,\nalice,pw,,main\nbob,pw,,main\ncarol,pw,,main\ndave,pw,,\n";

/// Bytes from hex with spaces.
pub fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// A loopback address that no other test has, so that standard ports can be used.
pub fn own_loopback() -> Ipv4Addr {
    static COUNT: AtomicU32 = AtomicU32::new(2);
    (0x7f00_0000 | (std::process::id() % 0xfff0 + 1) << 8 | COUNT.fetch_add(1, Ordering::Relaxed))
        .into()
}

/// Writes a home server that is its own gateway, with these keys of `[home]` and further sections.
/// Its clients are `ggsn` at 127.0.0.1, and `other` at 127.0.0.9.
pub fn configure_home(lab: &Lab, home: &str, coa_port: u16) -> String {
    let client = |name, address| {
        format!(
            "[[radius.client]]\nname = '{name}'\naddress = '{address}'\nsecret = '{SECRET}'\ndefault_realm = 'home.example'\ncoa_port = {coa_port}\n"
        )
    };
    let radius = format!(
        "[radius]\nauth = '127.0.0.1:0'\nacct = '127.0.0.1:0'\n{}{}",
        client("ggsn", "127.0.0.1"),
        client("other", "127.0.0.9")
    );
    lab.configure(
        HOME,
        &["tcp://127.0.0.1:0"],
        &format!("[timers]\n{SLOW_TIMERS}{}{radius}[home]\n{home}", super::cms::OPEN_DOOR),
    )
}

/// The same, running and with its subscribers.
pub fn home_with(lab: &Lab, home: &str, coa_port: u16) -> Node {
    let file = configure_home(lab, home, coa_port);
    lab.write("subscribers.csv", SUBSCRIBERS);
    lab.caliper(&format!("subscriber import subscribers.csv -c {file}"));
    lab.run(&file)
}

/// Each live lease, as "subscriber address".
pub fn leases(lab: &Lab) -> Vec<String> {
    let line = |lease: &Value| {
        format!("{} {}", lease["subscriber"].as_str().unwrap(), lease["address"].as_str().unwrap())
    };
    lab.caliper(&format!("leases --json -c {HOME}.toml")).json().iter().map(line).collect()
}

/// A PCO with PAP, and a wish for an address and a name server.
pub fn pap(user: &str, password: &str) -> Vec<u8> {
    let length = (user.len() + password.len() + 6) as u8;
    let fields =
        [&[user.len() as u8], user.as_bytes(), &[password.len() as u8], password.as_bytes()]
            .concat();
    [
        &[0x80, 0xc0, 0x23, length, 1, 7, 0, length][..],
        &fields,
        &bytes("8021 10 01030010 030600000000 810600000000"),
    ]
    .concat()
}

/// A GTP message with a sequence number.
#[derive(Clone, Debug, PartialEq)]
pub struct Gtp(pub Vec<u8>);

impl Gtp {
    /// With these elements, in their order.
    pub fn new(kind: u8, teid: u32, elements: &[(u8, Vec<u8>)]) -> Self {
        static SEQUENCE: AtomicU32 = AtomicU32::new(1);
        let encode = |(kind, value): &(u8, Vec<u8>)| {
            [
                &[*kind],
                &(value.len() as u16).to_be_bytes()[if *kind < 128 { 2 } else { 0 }..],
                value,
            ]
            .concat()
        };
        let (body, sequence) = (
            elements.iter().flat_map(encode).collect::<Vec<_>>(),
            SEQUENCE.fetch_add(1, Ordering::Relaxed) << 16,
        );
        Self(
            [
                &[0x32, kind][..],
                &(body.len() as u16 + 4).to_be_bytes(),
                &teid.to_be_bytes(),
                &sequence.to_be_bytes(),
                &body,
            ]
            .concat(),
        )
    }

    /// The first element of this type.
    pub fn get(&self, wanted: u8) -> Option<&[u8]> {
        let mut rest = &self.0[12..];
        loop {
            let (skipped, length) = match *rest {
                [] => return None,
                [16 | 17 | 127, ..] => (1, 4),
                [128..=255, high, low, ..] => (3, usize::from(u16::from_be_bytes([high, low]))),
                _ => (1, 1),
            };
            let element = rest.split_off(..skipped + length).unwrap();
            if element[0] == wanted {
                return Some(&element[skipped..]);
            }
        }
    }

    /// Its cause.
    pub fn cause(&self) -> u8 {
        self.get(1).unwrap()[0]
    }

    /// The GGSN's TEID.
    pub fn teid(&self) -> u32 {
        u32::from_be_bytes(self.get(17).unwrap().try_into().unwrap())
    }

    /// The IPv4 address in its End User Address.
    #[track_caller]
    pub fn address(&self) -> String {
        assert_eq!(self.cause(), 128, "{:?}", self.get(132).map(String::from_utf8_lossy));
        Ipv4Addr::from(*self.get(128).unwrap()[2..].first_chunk().unwrap()).to_string()
    }

    /// Whether its PCO has these bytes.
    pub fn has_option(&self, part: impl AsRef<[u8]>) -> bool {
        self.get(132).unwrap().windows(part.as_ref().len()).any(|window| window == part.as_ref())
    }
}

/// On an address of its own, at the standard ports.
pub struct Sgsn {
    /// GTP-C.
    pub control: UdpSocket,
    /// GTP-U.
    pub user: UdpSocket,
    own: Ipv4Addr,
}

/// An IMSI in TBCD, which ends in this digit.
pub fn imsi(last: u8) -> [u8; 8] {
    [0x00, 0x01, 0x01, 0x21, 0x43, 0x65, 0x87, 0xf0 | last]
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut room = vec![0; 4096];
    let length = socket.recv(&mut room).expect("nothing has come from the GGSN");
    room[..length].to_vec()
}

impl Sgsn {
    /// For the GGSN at this address.
    pub fn new(ggsn: Ipv4Addr) -> Self {
        let own = own_loopback();
        let [control, user] = [2123, 2152].map(|port| {
            let socket = UdpSocket::bind((own, port)).unwrap();
            socket
                .connect((ggsn, port))
                .and_then(|()| socket.set_read_timeout(Some(PATIENCE)))
                .unwrap();
            socket
        });
        Self { control, user, own }
    }

    /// Those of an Update, or with `changes` of a Create. An empty value leaves its element out.
    pub fn elements(&self, changes: &[(u8, &[u8])]) -> Vec<(u8, Vec<u8>)> {
        let own = self.own.octets();
        let usual: [(u8, &[u8]); 7] = [
            (14, &[1]),
            (16, &[0, 0, 0, 7]),
            (17, &[0, 0, 0, 8]),
            (20, &[5]),
            (133, &own),
            (133, &own),
            (135, &[0, 0x0b, 0x92, 0x1f]),
        ];
        let kept =
            usual.iter().filter(|(kind, _)| changes.iter().all(|(changed, _)| changed != kind));
        let mut all: Vec<_> = kept
            .chain(changes)
            .filter(|(_, value)| !value.is_empty())
            .map(|(kind, value)| (*kind, value.to_vec()))
            .collect();
        all.sort_by_key(|(kind, _)| *kind);
        all
    }

    /// For IPv4 on the APN `internet`, unless `changes` say otherwise.
    pub fn create_request(&self, subscriber: u8, pco: &[u8], changes: &[(u8, &[u8])]) -> Gtp {
        let usual: [(u8, &[u8]); 6] = [
            (2, &imsi(subscriber)),
            (15, &[0xfc]),
            (128, &[0xf1, 0x21]),
            (131, b"\x08internet"),
            (132, pco),
            (134, &[0x91, 0x64, 0x07, 0xf0 | subscriber]),
        ];
        let kept = usual
            .into_iter()
            .filter(|(kind, _)| changes.iter().all(|(changed, _)| changed != kind));
        Gtp::new(16, 0, &self.elements(&kept.chain(changes.iter().copied()).collect::<Vec<_>>()))
    }

    /// Sends that, and gives the response.
    pub fn create(&self, subscriber: u8, pco: &[u8], changes: &[(u8, &[u8])]) -> Gtp {
        self.ask(&self.create_request(subscriber, pco, changes))
    }

    /// Gives the response.
    pub fn ask(&self, request: &Gtp) -> Gtp {
        self.control.send(&request.0).unwrap();
        self.response_to(request)
    }

    /// The next message, which must be that.
    pub fn response_to(&self, request: &Gtp) -> Gtp {
        let response = Gtp(receive(&self.control));
        assert_eq!((response.0[1], &response.0[8..10]), (request.0[1] + 1, &request.0[8..10]));
        response
    }

    /// Gives the cause.
    pub fn delete(&self, context: &Gtp) -> u8 {
        self.ask(&Gtp::new(20, context.teid(), &[(20, vec![5])])).cause()
    }

    /// Waits for the GGSN's Delete, and gives it unanswered.
    pub fn next_delete(&self) -> Gtp {
        let request = Gtp(receive(&self.control));
        assert_eq!(
            (request.0[1], &request.0[4..8], request.get(20)),
            (20, &[0, 0, 0, 8][..], Some(&[5][..]))
        );
        request
    }

    /// The same, and answers it.
    pub fn accept_delete(&self) {
        let mut response = Gtp::new(21, 0, &[(1, vec![128])]);
        response.0[8..10].copy_from_slice(&self.next_delete().0[8..10]);
        self.control.send(&response.0).unwrap();
    }

    /// Sends a Router Solicitation from this interface identifier, and gives the advertised prefixes.
    pub fn solicit(&self, teid: u32, interface: [u8; 8]) -> Vec<Ipv6Addr> {
        let addresses = [
            bytes("fe80000000000000"),
            interface.into(),
            bytes("ff020000000000000000000000000002"),
        ]
        .concat();
        let sum = addresses
            .chunks(2)
            .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]))
            .sum::<u32>()
            + 8
            + 58
            + (133 << 8);
        let checksum = !(((sum - 1) % 0xffff + 1) as u16);
        let packet = [
            &bytes("30ff0030")[..],
            &teid.to_be_bytes(),
            &bytes("60000000 0008 3a ff"),
            &addresses,
            &[133, 0],
            &checksum.to_be_bytes(),
            &[0; 4],
        ];
        self.user.send(&packet.concat()).unwrap();
        let reply = receive(&self.user);
        assert_eq!((reply[1], reply[48], &reply[40..48]), (255, 134, &interface[..]));
        reply[64..]
            .chunks(32)
            .map(|option| Ipv6Addr::from(*option.last_chunk::<16>().unwrap()))
            .collect()
    }
}
