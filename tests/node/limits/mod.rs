//! Each limit on what comes in gives a clear refusal, in a process that has little memory.

mod roles;

use caliper::diameter::{AvpWriter, Message, avp, result};

use super::*;
use crate::support::cms::assert_refused;
use crate::support::node::SLOW_TIMERS;

#[test]
fn a_node_refuses_what_is_beyond_each_limit_and_goes_on() {
    let (lab, port, far) = (Lab::with_little_memory(), Port::default(), "server.far.example");
    let route = format!("[[route]]\nrealm = 'far.example'\npeers = ['{far}']\n");
    let rest = format!(
        "[limits]\npeers = 2\n[timers]\n{SLOW_TIMERS}{VISITORS}{}{route}[home]",
        port.as_peer(far)
    );
    let file = lab.configure(SERVER, ANY_PORT, &rest);
    let node = lab.run(&file);
    let (_stalled, mut nas) = (port.open(far), Wire::open(node.address(), NAS));
    node.wait_for_peer(far, "open");

    let mut many = nas.aar("many");
    (0..10_000).for_each(|_| _ = many.put(avp::CLASS, b"x"));
    assert_refused(&nas.ask(&many.build().unwrap()), result::UNABLE_TO_COMPLY, "10000");

    fn nest(out: &mut AvpWriter, depth: u32) {
        out.group(avp::PROXY_INFO, |inner| {
            inner.put(avp::PROXY_HOST, NAS).put(avp::PROXY_STATE, b"x");
            if depth > 1 {
                nest(inner, depth - 1);
            }
        });
    }
    let mut deep = nas.aar("deep");
    nest(&mut deep, 17);
    assert_refused(&nas.ask(&deep.build().unwrap()), result::UNABLE_TO_COMPLY, "16");

    let long = nas.aar(&"s".repeat(1025)).build().unwrap();
    assert_refused(&nas.ask(&long), result::INVALID_AVP_VALUE, "1024");

    // Twice the cap, for a server that reads nothing.
    let (count, writer) = (1000, nas.twin());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in 0..count {
                let mut request = writer.request(265, 1, &format!("s;{number}"), "far.example");
                request.put(avp::CLASS, &vec![0; 512 << 10]);
                writer.send(&request.build().unwrap());
            }
        });
        (0..count - 200).for_each(|_| assert_refused(&nas.receive(), result::TOO_BUSY, far));
    });

    let mut second = Wire::open(node.address(), "second.visited.example");
    let mut third = Wire::connect(node.address(), "third.visited.example");
    assert_refused(&third.ask(&third.cer(&[1])), result::TOO_BUSY, "peers");

    let mut header = second.aar("huge").build().unwrap().as_bytes()[..20].to_vec();
    header[1..4].copy_from_slice(&[0xff, 0xff, 0xfc]);
    second.send_bytes(&header);
    assert_refused(&second.receive(), result::INVALID_MESSAGE_LENGTH, "1048576");
    assert_eq!(node.get("/healthz").0, 200);
}

#[test]
fn a_file_beyond_its_limit_is_refused_unread() {
    let lab = Lab::with_little_memory();
    let file = lab.configure(SERVER, &[], "[home]");
    std::fs::File::create(lab.dir().join("huge")).unwrap().set_len(4 << 30).unwrap();
    for command in [
        "check -c huge".to_owned(),
        "dictionary check huge".to_owned(),
        "pki show huge".to_owned(),
        "trace huge".to_owned(),
        "send --connect tcp://127.0.0.1:1 --replay huge".to_owned(),
        format!("subscriber import huge -c {file}"),
    ] {
        let output = lab.command(&command).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && said.contains("huge") && said.contains("large"),
            "{command}: {said}"
        );
    }
}
