//! Addresses and `[sctp]`, as the peer and the kernel see them.

use std::net::IpAddr;

use caliper::diameter::{Message, avp};

use crate::namespace::{Loss, ip};
use crate::peer::{Listener, Peer};
use crate::rig::{DIAL_SERVER, RELAY_PORT, Rig, SERVER_PORT, over_tcp};
use crate::support::{wait_for, wait_until};
use crate::{NAS, SERVER, kernel};

fn advertised(message: &Message) -> Vec<String> {
    let mut addresses: Vec<IpAddr> = message.avps().get_all(avp::HOST_IP_ADDRESS).collect();
    addresses.sort();
    addresses.iter().map(IpAddr::to_string).collect()
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn host_ip_address_lists_every_bound_address() {
    let (rig, listener) = (Rig::new(), Listener::on(SERVER_PORT));
    ip("address add 192.0.2.1/32 dev lo");
    let listen = ["sctp://127.0.0.1,127.0.0.2,127.0.0.3:3868", "sctp://0.0.0.0:3870"];
    let _relay = rig.relay_on(&listen, &format!("{DIAL_SERVER}bind = ['127.0.0.4', '127.0.0.5']"));
    assert_eq!(advertised(&listener.accept(SERVER).receive()), ["127.0.0.4", "127.0.0.5"]);
    let [cea, _] = Peer::connect(RELAY_PORT, NAS).exchange_capabilities();
    assert_eq!(advertised(&cea), ["127.0.0.1", "127.0.0.2", "127.0.0.3"]);
    let [cea, _] = Peer::connect(3870, "other.visited.example").exchange_capabilities();
    assert_eq!(advertised(&cea), ["127.0.0.1", "192.0.2.1"]);
}

const SETTINGS: &str = "[sctp]\nstreams = 5\nheartbeat = '7s'\npath_retransmissions = 3\n";

/// /proc does not say how long a tick is. Only the heartbeat of `SETTINGS` gives a usual rate.
fn ticks_per_second(association: &kernel::Association) -> u64 {
    let rate = [100, 250, 300, 1000].into_iter().find(|rate| rate * 7 == association["HBINT"]);
    rate.unwrap_or_else(|| panic!("the heartbeat is not 7 s: {association:?}"))
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn streams_heartbeat_retransmissions_and_the_bounds_of_the_rto_reach_the_kernel() {
    let rig = Rig::new();
    let bounds = "rto_min = '2s'\nrto_initial = '2500ms'\nrto_max = '3s'";
    let (_relay, dialled) = rig.relay_and_server(&format!("{SETTINGS}{bounds}"));
    let accepted = Peer::connect(RELAY_PORT, "other.home.example").opened();
    let ours = [("RPORT", SERVER_PORT), ("LPORT", RELAY_PORT)];
    let wait_for_rto = |seconds| {
        for (end, port) in ours {
            wait_until(&format!("an RTO of {seconds} s"), || {
                let association = kernel::association(end, port).unwrap();
                assert_eq!((association["OUTS"], association["MAX_PATH_RTX"]), (5, 3));
                association["RTO"] == seconds * ticks_per_second(&association)
            });
        }
    };
    // Loopback's round trip is far below the lower bound, and doubling that passes the upper.
    wait_for_rto(2);
    let nas = over_tcp(NAS);
    let _everything = Loss::of("meta l4proto sctp");
    for server in [&dialled, &accepted] {
        let mut request = nas.aar("s");
        request.put(avp::DESTINATION_HOST, &server.identity);
        nas.send(&request.build().unwrap());
    }
    wait_for_rto(3);
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn rto_initial_holds_until_a_round_trip_is_measured() {
    let rig = Rig::new();
    let _everything = Loss::of("meta l4proto sctp");
    let _relay = rig.relay(&format!("{DIAL_SERVER}{SETTINGS}rto_initial = '50s'\nrto_max = '1h'"));
    let association = wait_for("our INIT", || kernel::association("RPORT", SERVER_PORT));
    assert_eq!(association["RTO"], 50 * ticks_per_second(&association));
}
