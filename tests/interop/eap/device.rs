//! `caliper eap login` against hostapd, and a device without a SIM in Python against our server.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use crate::radius::{HOME, node};
use crate::support::PATIENCE;
use crate::support::node::Lab;
use crate::support::process::Process;
use crate::support::radius::SECRET;

/// Set 19 of 3GPP TS 35.208, whose AMF suits both methods.
const CARD: &str = "--k 5122250214c33e723a5dd523fc145fc0 --opc 981d464c7c52eb6e5036234984ad0bcf";
/// RAND, AUTN, IK, CK and RES.
const VECTOR: &str = "81e92b6c0ee0e12ebceba8d92a99dfa5 bb52e91c747ac3ab2a5c23d15ee351d5 \
    9744871ad32bf9bbd1dd5ce54e3e2e5a 5349fbe098649f948f5d2e973a81c00f 28d7b0f2a2ec3de5";
const IMSI: &str = "001010000000008";

pub fn against_hostapd() {
    let (lab, port) = (Lab::default(), 18_132);
    lab.write("clients", format!("127.0.0.1/32 {SECRET}\n"));
    lab.write("secret", SECRET);
    lab.write("eap_users", "\"0\"* AKA\n\"6\"* AKA'\n");
    let centre = UnixDatagram::bind(lab.dir().join("centre")).unwrap();
    centre.set_read_timeout(Some(PATIENCE)).unwrap();
    let settings =
        format!("radius_server_auth_port={port}\neap_sim_db=unix:{}/centre", lab.dir().display());
    lab.write("hostapd.conf", format!("driver=none\ninterface=none0\neap_server=1\neap_user_file=eap_users\nradius_server_clients=clients\n{settings}\n"));
    let hostapd =
        Process::spawn(Command::new("hostapd").arg("hostapd.conf").current_dir(lab.dir()));
    hostapd.wait_for_line("AP-ENABLED");
    for method in ["aka", "aka-prime"] {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (_, asker) = centre.recv_from(&mut [0; 256]).unwrap();
                centre
                    .send_to_addr(format!("AKA-RESP-AUTH {IMSI} {VECTOR}").as_bytes(), &asker)
                    .unwrap();
            });
            let way = format!("--radius 127.0.0.1:{port} --secret-file secret");
            let login = lab.caliper(&format!(
                "eap login --json {IMSI}@home.example {CARD} --method {method} {way}"
            ));
            assert_eq!(login.json()[0]["sequence"], 0x16f3_b3f7_0fc2_u64);
        });
    }
}

/// simless_device.py is written from docs/simless.md and the RFCs, without sight of our code.
pub fn in_python() {
    for (method, group) in [("aka", 2048), ("aka-prime", 3072)] {
        let lab = Lab::default();
        let client =
            format!("client = [{{ name = 'ap', address = '127.0.0.1', secret = '{SECRET}' }}]");
        let eap = format!("methods = ['{method}']\nsimless = {{ group = {group}, vectors = 2 }}");
        let home = node(
            &lab,
            HOME,
            &format!("[home.eap]\n{eap}\n[radius]\nauth = '127.0.0.1:0'\n{client}"),
        );
        lab.caliper(&format!(
            "subscriber add {IMSI} --password wonderland --simless -c {HOME}.toml"
        ));
        let login = |password: &str| {
            let script =
                concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/eap/simless_device.py");
            let (server, name) = (home.radius("auth").to_string(), format!("{IMSI}@home.example"));
            let mut device = Command::new("python3");
            let output = device
                .args([script, &server, SECRET, &name, password, method, "device"])
                .current_dir(lab.dir())
                .output()
                .unwrap();
            let report = serde_json::from_slice::<serde_json::Value>(&output.stdout);
            report.unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
        };
        assert_eq!(login("wrong")["accepted"], false);
        for exchanged in [true, false, true] {
            let report = login("wonderland");
            assert_eq!(
                (&report["accepted"], &report["exchanged"]),
                (&true.into(), &exchanged.into())
            );
            assert_eq!(report["msk"].as_str().unwrap().len(), 128);
            assert_eq!(report["msk"], report["server_msk"]);
        }
    }
}
