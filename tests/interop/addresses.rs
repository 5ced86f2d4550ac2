//! What not every machine can offer on loopback alone: IPv6, and listening on every address.

use std::net::{IpAddr, SocketAddr};

use caliper::diameter::{application, avp};

use crate::network::{self, ADDRESS};
use crate::support::node::Lab;
use crate::support::wire::{Port, Wire};

#[test]
#[ignore = "needs a network namespace; run tests/interop/run"]
fn on_a_wildcard_bind_we_advertise_the_address_that_was_dialled_in_either_family() {
    network::require_private_namespace();
    let (lab, port) = (Lab::default(), network::unused_port());
    let listen = [&*format!("tcp://0.0.0.0:{port}"), &*format!("tcp://[::]:{port}")];
    let peers = "[[peer]]\nidentity = '*'\nplain_from = ['0.0.0.0/0', '::/0']";
    let _node = lab.node("relay.broker.example", &listen, peers);
    for (number, address) in ["127.0.0.7", ADDRESS, "::1"].into_iter().enumerate() {
        let address: IpAddr = address.parse().unwrap();
        let mut nas = Wire::connect(
            &SocketAddr::new(address, port).to_string(),
            &format!("nas{number}.example"),
        );
        let cea = nas.ask(&nas.cer(&[application::NASREQ]));
        assert_eq!(cea.result_code(), Some(2001));
        assert_eq!(cea.avps().get_all(avp::HOST_IP_ADDRESS).collect::<Vec<_>>(), [address]);
    }
}

#[test]
#[ignore = "needs IPv6; run tests/interop/run"]
fn we_dial_an_ipv6_address() {
    let (lab, port) = (Lab::default(), Port::on("[::1]:0"));
    let node = lab.node("relay.broker.example", &[], &port.as_peer("server.home.example"));
    let _server = port.open("server.home.example");
    assert_eq!(
        node.wait_for_peer("server.home.example", "open")["address"],
        format!("[::1]:{}", port.number())
    );
}
