//! Associations that come and go in numbers. These use plain sockets, since sctp-rs itself hangs
//! and leaks when they do.

use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use caliper::diameter::{application, avp, result};
use socket2::{SockRef, Socket};

use crate::peer::{loopback, raw_socket_on};
use crate::rig::{RELAY_PORT, Rig, nas_over_sctp, over_tcp};
use crate::support::node::Node;
use crate::support::wire::Wire;
use crate::support::{PATIENCE, wait_until};
use crate::{NAS, SERVER, kernel};

const CYCLES: usize = 2000;

/// Each has its own port. If one is used again while its last association is still ending, Linux
/// can leave the new one in COOKIE-ECHOED, where no listener sees it.
fn connect(number: usize) -> Wire {
    let socket = raw_socket_on(10_000 + number as u16);
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket.connect(&loopback(RELAY_PORT).into()).unwrap();
    Wire::over(socket.into(), &format!("nas{number}.visited.example"))
}

/// Half of each kind end with ABORT, and half with SHUTDOWN.
fn leave(wire: Wire, number: usize) {
    if number.is_multiple_of(2) {
        SockRef::from(&wire.stream).set_linger(Some(Duration::ZERO)).unwrap();
    }
}

/// Leaves before the CER, straight after it, or after the CEA.
fn visit(mut wire: Wire, number: usize) {
    let cer = wire.cer(&[application::NASREQ]);
    match number % 3 {
        0 => {}
        1 => wire.send(&cer),
        _ => assert_eq!(wire.ask(&cer).result_code(), Some(result::SUCCESS)),
    }
    leave(wire, number);
}

/// Shares the cycles among threads, each of which gets its numbers.
fn in_parallel(threads: usize, work: impl Fn(Vec<usize>) + Sync) {
    thread::scope(|scope| {
        for first in 0..threads {
            let work = &work;
            scope.spawn(move || work((first..CYCLES).step_by(threads).collect()));
        }
    });
}

fn assert_recovers_from(sections: &str, churn: impl FnOnce(&Node)) {
    let rig = Rig::new();
    let relay = rig.relay(sections);
    let mut server = over_tcp(SERVER);
    let descriptors = relay.process.descriptors();
    churn(&relay);
    wait_until("every descriptor to close", || relay.process.descriptors() == descriptors);
    wait_until("every association to end", || kernel::count_associations() == 0);
    assert_eq!(relay.metric("caliper_peers_open{peer=\"*\"}"), 1);

    let nas = nas_over_sctp();
    nas.send(1, &nas.aar("s").build().unwrap());
    server.serve(result::SUCCESS);
    assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
}

/// Many end while the node is still accepting them.
#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn two_thousand_racing_connect_and_close_cycles_neither_hang_nor_leak() {
    assert_recovers_from("", |_| {
        in_parallel(100, |numbers| numbers.into_iter().for_each(|n| visit(connect(n), n)));
    });
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn two_thousand_associations_that_are_up_at_once_close_without_a_leak() {
    assert_recovers_from("[limits]\nhandshakes = 4096", |relay| {
        let wires: Vec<_> = (0..CYCLES).map(|number| Mutex::new(Some(connect(number)))).collect();
        wait_until("all to be accepted", || relay.process.descriptors() > CYCLES);
        let take = |number: usize| wires[number].lock().unwrap().take().unwrap();
        in_parallel(20, |numbers| numbers.into_iter().for_each(|n| visit(take(n), n)));
    });
}

/// Accepts the node's dials, and leaves before its CER, after it, or after our CEA.
fn turn_away(listener: &Socket, identity: &str, number: usize) {
    let mut wire = Wire::over(listener.accept().unwrap().0.into(), identity);
    if !number.is_multiple_of(3) {
        let cer = wire.receive();
        if number % 3 == 2 {
            wire.send(&wire.cea(&cer, &[application::NASREQ]));
        }
    }
    leave(wire, number);
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn two_thousand_dials_of_our_own_neither_hang_nor_leak() {
    // Prime to 6, so that each peer meets every ending.
    const PEERS: usize = 49;
    let rig = Rig::new();
    let (identity, port) = (|n| format!("server{n}.home.example"), |n| 4000 + n as u16);
    let entry = |n| {
        format!(
            "[[peer]]\nidentity = '{}'\nconnect = 'sctp://127.0.0.1:{}'\n",
            identity(n),
            port(n)
        )
    };
    let listeners: Vec<_> = (0..PEERS).map(|n| raw_socket_on(port(n))).collect();
    for listener in &listeners {
        listener.set_read_timeout(Some(PATIENCE)).unwrap();
        listener.listen(8).unwrap();
    }
    let relay = rig.relay(&(0..PEERS).map(entry).collect::<String>());
    let open_all = || -> Vec<Wire> {
        let open = |n: usize| {
            let mut wire = Wire::over(listeners[n].accept().unwrap().0.into(), &identity(n));
            let cer = wire.receive();
            wire.send(&wire.cea(&cer, &[application::NASREQ]));
            wire
        };
        (0..PEERS).map(open).collect()
    };
    let mut links = open_all();
    links.iter_mut().for_each(Wire::assert_quiet);
    let descriptors = relay.process.descriptors();
    drop(links);

    in_parallel(PEERS, |numbers| {
        numbers.into_iter().for_each(|n| turn_away(&listeners[n % PEERS], &identity(n % PEERS), n));
    });
    let mut links = open_all();
    for link in &mut links {
        // After a failure, a link needs three watchdog exchanges.
        (0..3).for_each(|_| drop(link.serve(result::SUCCESS)));
        link.assert_quiet();
    }
    wait_until("one descriptor for each link", || relay.process.descriptors() == descriptors);
    assert_eq!(kernel::count_associations(), 2 * PEERS);

    let mut nas = over_tcp(NAS);
    let mut request = nas.aar("s");
    request.put(avp::DESTINATION_HOST, &identity(0));
    nas.send(&request.build().unwrap());
    links[0].serve(result::SUCCESS);
    assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
}
