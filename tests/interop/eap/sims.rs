//! EAP-AKA and EAP-AKA', with osmo-auc-gen doing the USIM's arithmetic.

use std::process::Command;

use super::supplicant::Run;
use super::*;
use crate::support::postgres::Postgres;
use crate::support::radius::{Packet, Station, code, kind};

pub const IMSI: &str = "001010000000007";
pub const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
pub const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
const BOTH: &str = "methods = ['peap', 'aka-prime', 'aka']";

pub fn subscribers() -> String {
    format!("name,k,opc\n{IMSI},{K},{OPC}\n")
}

pub struct Usim {
    k: &'static str,
    /// The highest sequence number that it has accepted, and all that it was shown.
    reached: u64,
    seen: Vec<u64>,
}

impl Usim {
    pub fn new() -> Self {
        Self { k: K, reached: 0, seen: Vec::new() }
    }

    fn osmo(&self, arguments: &str, field: &str) -> String {
        let mut command = Command::new("osmo-auc-gen");
        let output = command
            .args(["-3", "-a", "milenage", "-k", self.k, "-o", OPC])
            .args(arguments.split(' '))
            .output()
            .unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        text.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(":\t"))
            .expect(&text)
            .to_owned()
    }

    /// For `UMTS-AUTH:RAND:AUTN`.
    pub fn answer(&mut self, request: &str) -> String {
        let [_, rand, autn] = request.split(':').collect::<Vec<_>>()[..] else {
            panic!("{request}")
        };
        let number = |autn: &str| u64::from_str_radix(&autn[..12], 16).unwrap();
        let sequence = number(autn) ^ number(&self.osmo(&format!("-r {rand} -s 32"), "AUTN")) ^ 32;
        let arguments = format!("-r {rand} -s {sequence} -f {}", &autn[12..16]);
        if self.osmo(&arguments, "AUTN") != autn {
            return "UMTS-FAIL".to_owned();
        }
        self.seen.push(sequence);
        if sequence <= self.reached {
            return format!("UMTS-AUTS:{}", self.auts(rand));
        }
        self.reached = sequence;
        format!(
            "UMTS-AUTH:{}",
            ["IK", "CK", "RES"].map(|field| self.osmo(&arguments, field)).join(":")
        )
    }

    /// osmo-auc-gen makes none, but reads it.
    fn auts(&self, rand: &str) -> String {
        let [k, opc, bytes] = [self.k, OPC, rand].map(|text| hex::FromHex::from_hex(text).unwrap());
        let (mut milenage, [_, _, sequence @ ..]) =
            (milenage::Milenage::new_with_opc(k, opc), self.reached.to_be_bytes());
        let hidden: Vec<_> =
            sequence.iter().zip(milenage.f5star(&bytes)).map(|(byte, mask)| byte ^ mask).collect();
        let auts = hex::encode(hidden) + &hex::encode(milenage.f1star(&bytes, &sequence, &[0, 0]));
        assert_eq!(self.osmo(&format!("-r {rand} -A {auts}"), "SQN.MS"), self.reached.to_string());
        auts
    }

    fn log_in(&mut self, supplicant: Supplicant) -> Run {
        supplicant.run_answering(|_, request| self.answer(request))
    }
}

const METHODS: [(&str, char); 2] = [("AKA", '0'), ("AKA'", '6')];

fn network((method, first): (&str, char), rest: &str) -> String {
    format!("eap={method}\nidentity=\"{first}{IMSI}@home.example\"\n{rest}")
}

/// The value of a line such as `EAP-AKA: (encr) AT_NEXT_PSEUDONYM - hexdump_ascii(len=27):`.
fn pseudonym_in(run: &Run) -> String {
    let rows = run.0.split_once("AT_NEXT_PSEUDONYM - hexdump").unwrap().1.lines().skip(1).take(2);
    rows.map(|row| row.split_whitespace().last().unwrap()).collect()
}

/// What holds wherever the vectors come from.
fn full_fast_and_resynchronised(all: &Consortium) -> Usim {
    let mut usim = Usim::new();
    for method in METHODS {
        for result_indication in [0, 1] {
            let (before, rest) =
                (usim.seen.len(), format!("phase1=\"result_ind={result_indication}\""));
            let run = usim.log_in(all.supplicant(&network(method, &rest)).with("-e -r 2"));
            run.assert_keys_agree(3)
                .assert_has("subtype Reauthentication")
                .assert_has("Session-Id matches EAP-Key-Name");
            assert_eq!(run.0.contains("subtype Notification"), result_indication == 1);
            assert_eq!(
                (usim.seen.len(), run.accepted("User-Name")),
                (before + 1, vec![&*format!("{IMSI}@home.example"); 3])
            );
            assert!(
                !run.0.contains("does not match EAP-Key-Name")
                    && !run.0.contains("CTRL-EVENT-EAP-PROPOSED-METHOD vendor=0 method=25")
            );
        }
        usim.reached += 1 << 20;
        usim.log_in(all.supplicant(&network(method, "")))
            .assert_keys_agree(1)
            .assert_has("Synchronization-Failure");
        Usim { k: OPC, ..Usim::new() }
            .log_in(all.supplicant(&network(method, "")))
            .assert_rejected();
        Usim::new()
            .log_in(all.supplicant(&network(method, "").replace(IMSI, "001019999999999")))
            .assert_rejected();
    }
    all.home.process.wait_for_line("its K or OPc is not ours");
    usim
}

pub fn own_store() {
    let mut all = Consortium::new(BOTH, &subscribers());
    let mut usim = full_fast_and_resynchronised(&all);
    for method in METHODS {
        let pseudonym = pseudonym_in(&usim.log_in(all.supplicant(&network(method, ""))));
        all.crash_home();
        all.at_home(&format!("subscriber remove {IMSI}"));
        import(&all.lab, HOME, &subscribers());
        let mut with = |name: &str| {
            usim.log_in(all.supplicant(&network(
                method,
                &format!("anonymous_identity=\"{name}@home.example\""),
            )))
        };
        assert!(!with(&pseudonym).assert_keys_agree(1).0.contains("AT_PERMANENT_ID_REQ"));
        with("2unknown").assert_keys_agree(1).assert_has("AT_PERMANENT_ID_REQ");
    }
    assert!(usim.seen.is_sorted_by(|earlier, later| earlier < later), "{:?}", usim.seen);

    all.at_home(&format!("subscriber add {IMSI} --update --disabled"));
    usim.log_in(all.supplicant(&network(METHODS[1], "")))
        .assert_rejected()
        .assert_has("temporarily denied access");
    assert!(!all.home.process.output().contains(&K[..8]));
}

pub fn hss() {
    const HSS: &str = "hss.home.example";
    let lab = lab();
    let rest = format!(
        "state_dir = 'hss'\n[[peer]]\nidentity = '{HOME}'\nplain_from = ['127.0.0.1']\n[home.hss]\npeers = ['{HOME}']"
    );
    let hss = lab.node(HSS, &["tcp://127.0.0.1:0"], &rest);
    import(&lab, HSS, &subscribers());
    let all = Consortium::in_lab(
        lab,
        &format!("{BOTH}\nhss = {{ host = '{HSS}' }}\n{}", dial(HSS, &hss)),
        "name\n",
    );
    all.home.wait_for_peer(HSS, "open");
    let mut usim = full_fast_and_resynchronised(&all);
    all.home.process.wait_for_line("the request to the HSS got 5001");
    assert_eq!(all.at_home("sessions")[0]["subscriber"], IMSI);

    all.lab.caliper(&format!("subscriber add {IMSI} --update --disabled -c {HSS}.toml"));
    usim.log_in(all.supplicant(&network(METHODS[0], ""))).assert_rejected();
    all.home.process.wait_for_line("the request to the HSS got 5450");
}

pub fn two_servers() {
    let (lab, database) = (Lab::default(), Postgres::start(&[]));
    let names = [HOME, "second.home.example"];
    let homes = names.map(|name| {
        node(
            &lab,
            name,
            &format!("[home]\nstore = '{}'\n[home.eap]\nmethods = ['aka']", database.url()),
        )
    });
    import(&lab, HOME, &subscribers());
    let route = format!("[[route]]\nrealm = 'home.example'\npeers = {names:?}\n");
    let broker =
        node(&lab, BROKER, &(dial(names[0], &homes[0]) + &dial(names[1], &homes[1]) + &route));
    names.iter().for_each(|name| drop(broker.wait_for_peer(name, "open")));
    let (gateway, mut usim, mut rest) = (gateway(&lab, &broker, 3799), Usim::new(), String::new());
    let served =
        |home: &Node| home.metric(r#"caliper_eap_logins_total{method="aka",outcome="accepted"}"#);
    crate::support::wait_until("each server to have had some logins", || {
        let run =
            usim.log_in(Supplicant::new(&lab, gateway.radius("auth"), &network(METHODS[0], &rest)));
        assert!(!run.assert_keys_agree(1).0.contains("AT_PERMANENT_ID_REQ"));
        rest = format!("anonymous_identity=\"{}@home.example\"", pseudonym_in(&run));
        homes.iter().all(|home| served(home) >= 2)
    });
    assert!(usim.seen.is_sorted_by(|earlier, later| earlier < later), "{:?}", usim.seen);
}

/// Between access point and gateway, another refuses EAP-AKA' in the name of a peer that has both.
pub fn bidding_down() {
    let all = Consortium::new(BOTH, &subscribers());
    let (both, mut usim) = (network(("AKA AKA'", '0'), ""), Usim::new());
    usim.log_in(all.supplicant(&both)).assert_keys_agree(1).assert_has("method 50 (AKA') selected");

    let (front, back, gateway) =
        (Station::default(), Station::default(), all.gateway.radius("auth"));
    let supplicant = Supplicant::new(&all.lab, front.address(), &both);
    let meddler = std::thread::spawn(move || {
        loop {
            let (request, from) = front.receive();
            let mut reply = back.ask(gateway, &request);
            if let [_, id, _, _, 50, ..] = *reply.get(kind::EAP_MESSAGE).unwrap() {
                let nak = Packet::request(code::ACCESS_REQUEST)
                    .echoing(kind::USER_NAME, &request)
                    .echoing(kind::STATE, &reply);
                reply = back.ask(gateway, &nak.with(kind::EAP_MESSAGE, [2, id, 0, 6, 3, 23]));
            }
            (reply.identifier, reply.authenticator) = (request.identifier, request.authenticator);
            front.send(from, &reply);
            if reply.code != code::CHALLENGE {
                return;
            }
        }
    });
    usim.log_in(supplicant).assert_rejected().assert_has("Bidding down from AKA' to AKA detected");
    meddler.join().unwrap();
}
