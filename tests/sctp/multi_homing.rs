//! A relay and a home server in two namespaces, with two cables between them.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use caliper::diameter::values::accounting_record_type::EVENT_RECORD;
use caliper::diameter::{application, avp, command, result};

use crate::kernel::bytes_sent_on;
use crate::namespace::{Loss, Namespace, ip};
use crate::rig::over_tcp;
use crate::support::node::{Lab, SLOW_TIMERS};
use crate::support::wait_until;
use crate::{NAS, RELAY, SERVER};

/// Each cable's interface and network. The relay is host 1 on both, and the server host 2.
const CABLES: [(&str, &str); 2] = [("primary", "192.0.2"), ("spare", "198.51.100")];
const WINDOW: usize = 32;

/// Keeps a window of accounting requests in flight. Each must get one answer, a success.
struct Load {
    answered: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Load {
    fn start() -> Self {
        let (answered, stop) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let (count, stopped, mut nas) = (answered.clone(), stop.clone(), over_tcp(NAS));
        let thread = thread::spawn(move || {
            let (mut owed, mut number) = (HashSet::new(), 0);
            loop {
                while owed.len() < WINDOW && !stopped.load(Relaxed) {
                    number += 1;
                    let (id, session) = (application::BASE_ACCOUNTING, format!("nas;{number}"));
                    let mut request =
                        nas.request(command::ACCOUNTING, id, &session, "home.example");
                    request
                        .put(avp::ACCT_APPLICATION_ID, id)
                        .put(avp::ACCOUNTING_RECORD_TYPE, EVENT_RECORD)
                        .put(avp::ACCOUNTING_RECORD_NUMBER, 0);
                    nas.send(&request.build().unwrap());
                    owed.insert(session);
                }
                if owed.is_empty() {
                    return nas.assert_quiet();
                }
                let answer = nas.receive();
                assert_eq!(answer.result_code(), Some(result::SUCCESS));
                assert!(owed.remove(answer.get(avp::SESSION_ID).unwrap()));
                count.fetch_add(1, Relaxed);
            }
        });
        Self { answered, stop, thread }
    }

    /// The cable that carries nearly all of the next few hundred requests, if one does.
    fn cable_in_use(&self) -> Option<&'static str> {
        let sent = || CABLES.map(|(name, _)| bytes_sent_on(name));
        let (before, goal) = (sent(), self.answered.load(Relaxed) + 10 * WINDOW);
        wait_until("more answers", || {
            assert!(!self.thread.is_finished(), "the load has failed");
            self.answered.load(Relaxed) >= goal
        });
        let after = sent();
        let bytes = [0, 1].map(|cable| after[cable] - before[cable]);
        (0..2).find(|&cable| bytes[cable] > 10 * bytes[1 - cable]).map(|cable| CABLES[cable].0)
    }

    #[track_caller]
    fn wait_until_it_uses(&self, cable: &str) {
        wait_until(&format!("the load to use {cable}"), || self.cable_in_use() == Some(cable));
    }

    fn finish(self) -> usize {
        self.stop.store(true, Relaxed);
        self.thread.join().unwrap();
        self.answered.load(Relaxed)
    }
}

/// Gives the relay's namespace and the server's.
fn lay_cables() -> [Namespace; 2] {
    let ends = [Namespace::enter_new(), Namespace::enter_new()];
    for (name, _) in CABLES {
        ip(&format!("link add name {name} type veth peer name {name} netns {}", ends[0].path()));
    }
    for (host, end) in (1..).zip(&ends) {
        end.enter();
        for (name, network) in CABLES {
            ip(&format!("address add {network}.{host}/24 dev {name}"));
            ip(&format!("link set dev {name} up"));
        }
    }
    ends
}

fn survive_the_loss_of_the_primary_path(scheme: &str) {
    let (lab, [near, far]) = (Lab::default(), lay_cables());
    let common = |identity| {
        let sctp = "[sctp]\nheartbeat = '1s'\nrto_max = '2s'\npath_retransmissions = 2\n";
        format!("[timers]\nwatchdog = '1h'\n{SLOW_TIMERS}{sctp}{}", lab.certify("pki", identity))
    };
    let url = format!("{scheme}://192.0.2.2,198.51.100.2:3868");
    far.enter();
    let let_in =
        format!("[[peer]]\nidentity = '{RELAY}'\nplain_from = ['192.0.2.1', '198.51.100.1']");
    let server = lab.node(SERVER, &[&url], &format!("{}[home]\n{let_in}", common(SERVER)));
    near.enter();
    let peers = format!(
        "[[peer]]\nidentity = '{NAS}'\nplain_from = ['127.0.0.1']\n\
         [[peer]]\nidentity = '{SERVER}'\nconnect = '{url}'\nbind = ['192.0.2.1', '198.51.100.1']\n\
         [[route]]\nrealm = 'home.example'\npeers = ['{SERVER}']"
    );
    let relay = lab.node(RELAY, &["tcp://127.0.0.1:3868"], &(common(RELAY) + &peers));
    assert_eq!(relay.wait_for_peer(SERVER, "open")["address"], "192.0.2.2:3868");
    let lines_after = |start: usize, text: &str| {
        let log = relay.process.output();
        log[start..].lines().any(|line| line.contains(text) && line.contains("192.0.2.2"))
    };

    let load = Load::start();
    load.wait_until_it_uses("primary");
    // Neither end is told: the interfaces stay up, and the packets vanish.
    let cut_at = relay.process.output().len();
    let losses = [&far, &near].map(|end| (end.enter(), Loss::of("iifname primary")).1);
    load.wait_until_it_uses("spare");
    wait_until("the log to say so", || lines_after(cut_at, "SCTP path is unreachable"));

    let mended_at = relay.process.output().len();
    for (end, loss) in [&far, &near].into_iter().zip(losses) {
        end.enter();
        assert!(loss.has_happened());
        loss.end();
    }
    wait_until("the path's return", || lines_after(mended_at, "SCTP path is reachable"));
    load.wait_until_it_uses("primary");

    let answered = load.finish();
    let records = lab.caliper(&format!("accounting export --json -c {SERVER}.toml"));
    assert_eq!(records.stdout.lines().count(), answered);
    for (end, node, peer) in [(&near, &relay, SERVER), (&far, &server, RELAY)] {
        end.enter();
        // The one line that names the peer says that its link is open.
        let log = node.process.output();
        assert_eq!(log.lines().filter(|line| line.contains(peer)).count(), 1, "{log}");
        assert_eq!(node.peer(peer)["state"], "open");
        node.assert_nothing_pending();
    }
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn no_request_is_lost_with_the_primary_path() {
    survive_the_loss_of_the_primary_path("sctp");
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn no_request_is_lost_with_the_primary_path_under_tls() {
    survive_the_loss_of_the_primary_path("sctp+tls");
}
