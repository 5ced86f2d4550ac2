//! python-diameter as a NAS and as an AAA server.

use std::process::Command;

use super::sims::{IMSI, K, OPC, Usim};
use super::*;

pub fn exchange() {
    let lab = Lab::default();
    let home = node(
        &lab,
        HOME,
        "[home.eap]\nmethods = ['md5']\n[home.hss]\npeers = ['python.visited.example']",
    );
    import(&lab, HOME, &format!("name,password,k,opc\nalice,wonderland,,\n{IMSI},,{K},{OPC}\n"));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/eap/client.py");
    let port = home.address().rsplit(':').next().unwrap();
    let output = Command::new("python3").args([script, port, IMSI]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(results["right"], serde_json::json!([[1001, 1], [1001, 1], [2001, 3]]));
    assert_eq!(results["wrong"], serde_json::json!([[1001, 1], [1001, 1], [4001, 4]]));
    let [challenge, expected] = ["challenge", "expected"]
        .map(|field| format!("UMTS-AUTH:{}", results[field].as_str().unwrap()));
    assert_eq!(Usim::new().answer(&challenge), expected);
}
