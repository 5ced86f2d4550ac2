//! A DHCP server that offers addresses which are in use.

use std::net::UdpSocket;

use super::*;
use support::radius::{Packet, Station, kind};

const DISCOVER: u8 = 1;
const OFFER: u8 = 2;
const REQUEST: u8 = 3;
const DECLINE: u8 = 4;
const ACK: u8 = 5;
const REQUESTED_ADDRESS: u8 = 50;
const MESSAGE_TYPE: u8 = 53;
const SERVER_IDENTIFIER: u8 = 54;
const PARAMETER_REQUEST_LIST: u8 = 55;

/// A scripted server, whose addresses are in 10.70.0.0/24.
pub struct DhcpServer(UdpSocket);

fn option(message: &[u8], wanted: u8) -> Option<&[u8]> {
    let mut rest = &message[240..];
    while let [code @ 1..=254, length, ..] = *rest {
        let whole = rest.split_off(..2 + usize::from(length)).unwrap();
        if code == wanted {
            return Some(&whole[2..]);
        }
    }
    None
}

impl DhcpServer {
    pub fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(support::PATIENCE)).unwrap();
        Self(socket)
    }

    /// The value of a `dhcp` key.
    pub fn as_source(&self) -> String {
        format!("{{ servers = '{}' }}", self.0.local_addr().unwrap())
    }

    /// Passes over the repeats of a Discover or a Request that has been answered.
    fn receive(&self, kind: u8) -> (Vec<u8>, std::net::SocketAddr) {
        loop {
            let mut room = [0; 1500];
            let (length, from) = self.0.recv_from(&mut room).expect("a DHCP message");
            match option(&room[..length], MESSAGE_TYPE).unwrap()[0] {
                found if found == kind => return (room[..length].to_vec(), from),
                found => assert!([DISCOVER, REQUEST].contains(&found), "{found} is not {kind}"),
            }
        }
    }

    /// Serves one allocation.
    pub fn give(&self, host: u8) {
        for (question, answer) in [(DISCOVER, OFFER), (REQUEST, ACK)] {
            let (mut reply, from) = self.receive(question);
            reply.truncate(240);
            reply[0] = 2;
            reply[16..20].copy_from_slice(&[10, 70, 0, host]);
            reply.extend([MESSAGE_TYPE, 1, answer, SERVER_IDENTIFIER, 4, 127, 0, 0, 1]);
            reply.extend([51, 4, 0, 0, 14, 16, 255]);
            self.0.send_to(&reply, from).unwrap();
        }
    }

    /// Serves one allocation, which must then be declined as RFC 2131 table 5 says.
    pub fn give_in_vain(&self, host: u8) {
        self.give(host);
        let (decline, _) = self.receive(DECLINE);
        let options = [REQUESTED_ADDRESS, SERVER_IDENTIFIER, PARAMETER_REQUEST_LIST];
        assert_eq!(
            options.map(|code| option(&decline, code)),
            [Some(&[10, 70, 0, host][..]), Some(&[127, 0, 0, 1]), None]
        );
        assert_eq!(decline[12..16], [0; 4]);
    }
}

#[test]
fn the_home_server_declines_an_address_in_use_and_asks_again_a_few_times() {
    let (lab, server, nas) = (Lab::default(), DhcpServer::new(), Station::default());
    let pools = format!(
        "dhcp_relay = '{}:6767'\n[[home.pool]]\nname = 'main'\ndhcp = {}\n\
         [[home.pool]]\nname = 'own'\nrange = '10.70.0.100-10.70.0.199'",
        own_loopback(),
        server.as_source()
    );
    let home = home_with(&lab, &pools, 3799);
    lab.caliper(&format!("subscriber add erin --password pw --address 10.70.0.2 -c {HOME}.toml"));
    let log_in = |user, declined: &[u8], given: Option<u8>| {
        let login = Packet::login(user, "pw");
        nas.send(home.radius("auth"), &login);
        declined.iter().for_each(|host| server.give_in_vain(*host));
        given.into_iter().for_each(|host| server.give(host));
        nas.reply_to(&login)
    };
    log_in("alice", &[], Some(1));
    // They are a leased address, a fixed one, and one of another pool.
    let accept = log_in("bob", &[1, 2, 100], Some(3));
    assert_eq!(accept.get(kind::FRAMED_IP_ADDRESS), Some(&[10, 70, 0, 3][..]));
    let reject = log_in("carol", &[101, 102, 103, 104, 105], None);
    assert!(
        reject.text(kind::REPLY_MESSAGE).unwrap().contains("10.70.0.105 or others that are in use")
    );
    assert_eq!(leases(&lab), ["alice 10.70.0.1", "bob 10.70.0.3"]);
}
