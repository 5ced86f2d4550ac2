//! EAP-TLS.

use std::process::Command;

use super::*;

const SUBSCRIBERS: &str = "name,disabled\nalice,\nbob,\ncarol,\ndave,yes\n";

/// `files` is the path of certificate and key, without their endings.
pub fn network(identity: &str, files: &str, version: &str) -> String {
    format!(
        "eap=TLS\nidentity=\"{identity}@home.example\"\n{TRUST}\nphase1=\"{version}\"\nclient_cert=\"{files}.pem\"\nprivate_key=\"{files}.key\""
    )
}

/// A certificate from the subscribers' CA, as OpenSSL makes it.
fn by_openssl(lab: &Lab, file: &str, subject: &str, extension: &str) {
    let script = format!(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout {file}.key -out {file}.pem -CA users/ca.pem -CAkey users/ca.key \
         -subj {subject} -addext basicConstraints=CA:FALSE -addext '{extension}'"
    );
    let output = Command::new("sh").args(["-c", &script]).current_dir(lab.dir()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

pub fn accepted() {
    let all = Consortium::new("methods = ['md5', 'tls']", SUBSCRIBERS);
    by_openssl(&all.lab, "common", "/CN=bob", "extendedKeyUsage=clientAuth");
    by_openssl(
        &all.lab,
        "windows",
        "/CN=alice",
        "subjectAltName=otherName:1.3.6.1.4.1.311.20.2.3;UTF8:carol@home.example",
    );
    for (version, name) in [(TLS_1_2, "TLSv1.2"), (TLS_1_3, "TLSv1.3")] {
        for (identity, files, user) in [
            ("alice", "users/alice@home.example", "alice"),
            ("", "common", "bob"),
            ("anonymous", "windows", "carol"),
        ] {
            let run = all.supplicant(&network(identity, files, version)).with("-e -r 1").run();
            run.assert_keys_agree(2)
                .assert_has(&format!("Using TLS version {name}"))
                .assert_has("Session-Id matches EAP-Key-Name");
            assert_eq!(run.accepted("User-Name")[0], format!("{user}@home.example"));
        }
        // Small fragments both ways. Attribute 12 is Framed-MTU.
        let small = network("bob", "common", version) + "\nfragment_size=100";
        let run = all.supplicant(&small).with("-N 12:d:120").run();
        let lengths = run.0.lines().filter_map(|line| {
            line.strip_prefix("decapsulated EAP packet (code=1")?
                .split(['=', ')'])
                .nth(2)?
                .parse::<usize>()
                .ok()
        });
        assert_eq!(lengths.max(), Some(116));
        run.assert_keys_agree(1).assert_has("more fragments will follow");
    }
}

pub fn refused() {
    let all = Consortium::new("methods = ['tls']", SUBSCRIBERS);
    all.lab.certify("foreign", "alice@home.example");
    ["bob", "dave", "erin"]
        .iter()
        .for_each(|name| _ = all.lab.certify("users", &format!("{name}@home.example")));
    all.lab.certify("users", "alice@other.example");
    all.supplicant(&network("bob", "users/bob@home.example", TLS_1_2)).run().assert_keys_agree(1);
    // The second keeps what the first has listed.
    all.lab.caliper("pki revoke bob@home.example --dir users");
    assert_eq!(all.lab.caliper("pki crl --json --dir users").json()[0]["revoked"], 1);
    all.lab.caliper(&format!("reload --admin {}", all.home.admin));
    let verify = Command::new("openssl").args("verify -crl_check -CRLfile users/crl.pem -CAfile users/ca.pem users/bob@home.example.pem".split(' ')).current_dir(all.lab.dir()).output();
    assert!(String::from_utf8_lossy(&verify.unwrap().stderr).contains("certificate revoked"));

    for (identity, files, alert, reason) in [
        ("alice", "foreign/alice@home.example", "unknown CA", "comes from an unknown CA"),
        ("bob", "users/bob@home.example", "certificate revoked", "is revoked"),
        (
            "carol",
            "users/alice@home.example",
            "",
            "a subscriber whom the certificate does not name",
        ),
        ("dave", "users/dave@home.example", "", "the account is disabled"),
        ("erin", "users/erin@home.example", "", "names no subscriber"),
        ("", "users/alice@other.example", "", "alice@other.example"),
    ] {
        for version in [TLS_1_2, TLS_1_3] {
            all.supplicant(&network(identity, files, version))
                .run()
                .assert_rejected()
                .assert_has(alert);
        }
        all.home.process.wait_for_line(reason);
    }
    let distrustful = network("alice", "users/alice@home.example", TLS_1_2)
        .replace("ca/ca.pem", "foreign/ca.pem");
    all.supplicant(&distrustful).run().assert_rejected();
    all.home.process.wait_for_line("the peer does not trust the CA of our certificate");
    assert_eq!(all.at_home("sessions").len(), 1);
}
