//! Reloads, and peers switched off by the operator.

use super::rig::*;
use crate::diameter::{avp, command, result};

const ROUTE: &str = "route = [{ realm = 'home.example', peers = ['*.home.example'] }]";

#[test]
fn a_removed_or_disabled_peer_drains_before_its_dpr() {
    for is_removed in [true, false] {
        let (mut rig, [nas, a, b]) = Rig::with_route("['*.home.example']", "");
        rig.send(nas, &aar(&["Destination-Host=a.home.example"]));
        let held = rig.one_sent(a);
        match is_removed {
            true => rig.reload(&format!("{}{ROUTE}", PEERS.replace(A, "d.home.example"))),
            false => rig.router.set_enabled(A, false).unwrap(),
        }
        rig.advance(1.0);
        (0..4).for_each(|_| rig.send(nas, &aar(&[])));
        assert_eq!((rig.sent(a).len(), rig.sent(b).len()), (0, 4));

        rig.answer(a, A, &held, result::SUCCESS);
        assert_eq!(outcome(&rig.one_sent(nas)).0, result::SUCCESS);
        rig.advance(0.1);
        let dpr = rig.serve(a, A, result::SUCCESS, &[]);
        assert_eq!(
            (dpr.header().command, dpr.get(avp::DISCONNECT_CAUSE)),
            (command::DISCONNECT_PEER, Some(if is_removed { 2 } else { 0 }))
        );
        assert!(rig.is_closing(a) && !rig.is_closing(b) && !rig.is_closing(nas));

        rig.advance(100.0);
        let knocked = rig.knock(A, &[1]);
        assert!(!rig.wants_to_dial(A) && outcome(&rig.one_sent(knocked)).0 != result::SUCCESS);
        assert_eq!(rig.router.set_enabled(A, true).is_err(), is_removed);
        rig.advance(0.1);
        assert_eq!(rig.wants_to_dial(A), !is_removed);
    }
}

#[test]
fn a_new_address_is_dialled_and_a_withdrawn_permission_ends_its_link() {
    let (mut rig, [nas, a, b]) = Rig::with_route("['*.home.example']", "");
    rig.reload(&PEERS.replace(":1\"", ":7\"").replace("[\"127.0.0.1\"]", "[]"));
    rig.advance(0.1);
    for (link, name) in [(nas, NAS), (a, A)] {
        assert_eq!(
            rig.serve(link, name, result::SUCCESS, &[]).header().command,
            command::DISCONNECT_PEER
        );
        rig.router.closed(link, "closed");
    }
    assert!(rig.advance_until(|rig| rig.wants_to_dial(A)) < 1.0);
    assert_eq!(rig.take_dial(A).endpoint.port, 7);
    assert!(rig.sent(b).is_empty() && rig.status(B).is_open());
}

#[test]
fn a_peer_that_was_given_by_its_realm_keeps_its_link_when_it_is_named() {
    let mut rig = Rig::new(
        US,
        "peer = [{ realm = 'home.example', connect = 'tcp://127.0.0.1:1' }]",
        Vec::new(),
    );
    let dial = rig.dials.pop().unwrap();
    let link = rig.router.dialled(&dial, Ok(connection())).unwrap();
    let cer = rig.one_sent(link);
    rig.send_built(link, peer(A, &[1]).cea(cer.as_bytes(), &connection(), None));
    rig.reload(PEERS);
    rig.advance(1.0);
    assert!(rig.sent(link).is_empty() && rig.status(A).is_open());
    assert_eq!(rig.status(A).configured_as, A);
}

#[test]
fn a_peer_of_a_wildcard_can_be_barred_before_it_comes() {
    let mut rig = Rig::relay("");
    rig.router.set_enabled(NAS, false).unwrap();
    let knocked = rig.knock(NAS, &[1]);
    assert_eq!(outcome(&rig.one_sent(knocked)).0, result::TOO_BUSY);
    rig.router.set_enabled(NAS, true).unwrap();
    rig.let_in(NAS);
}

/// Whatever is reloaded in between, each request gets one answer and nothing stays pending.
#[test]
fn no_order_of_reloads_losses_and_answers_loses_a_request() {
    let setups = [
        format!("{PEERS}{ROUTE}"),
        format!("{}{ROUTE}", PEERS.replace(A, "d.home.example")),
        format!(
            "{PEERS}route = [{{ realm = '*', action = 'proxy', rule = [{{ add = {{ Class = 'x' }}, peers = ['{B}', '{A}'] }}] }}]"
        ),
        super::consortium::members("'*'", ", hide_with_key = '0123456789abcdef'"),
        super::consortium::members("", ", rate_limit = 1"),
        PEERS.replace("connect", "doic = true, connect"),
    ];
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut rig, [nas, a, b]) = Rig::with_route("['*.home.example']", "");
        let (mut servers, mut asked) = ([(a, A), (b, B)], Vec::new());
        for _ in 0..100 {
            let (link, name) = &mut servers[rng.usize(..2)];
            match rng.u8(..12) {
                0 => rig.reload(&setups[rng.usize(..setups.len())]),
                1 => rig.router.closed(*link, "reset"),
                2 if rig.is_closing(*link) => *link = rig.knock(name, &[1]),
                3 => rig.advance(0.2),
                4 => drop(rig.router.set_enabled(name, rng.bool())),
                5..8 => {
                    for request in
                        rig.sent(*link).iter().filter(|message| message.header().is_request())
                    {
                        let code = if request.header().command == command::AA {
                            [2001, 3004, 3006][rng.usize(..3)]
                        } else {
                            2001
                        };
                        rig.answer_with(
                            *link,
                            name,
                            request,
                            code,
                            &[
                                "Redirect-Host=aaa://b.home.example",
                                "Redirect-Host-Usage=2",
                                "Redirect-Max-Cache-Time=9",
                            ],
                        );
                    }
                }
                _ => {
                    let request = aar(&[]);
                    asked.push(request.header().end_to_end);
                    rig.send(nas, &request);
                }
            }
        }
        rig.advance(9.1);
        let mut answered: Vec<_> =
            rig.sent(nas).iter().map(|answer| answer.header().end_to_end).collect();
        answered.sort_unstable();
        asked.sort_unstable();
        assert_eq!(answered, asked, "seed {seed}");
        assert!(rig.router.snapshot().peers.iter().all(|peer| peer.pending == 0));
    }
}
