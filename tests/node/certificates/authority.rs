//! `caliper pki`: serial numbers and renewal.

use serde_json::Value;

use super::*;

fn shown(lab: &Lab, file: &str) -> Value {
    lab.caliper(&format!("pki show {file} --json")).json().remove(0)
}

fn is_good(lab: &Lab, file: &str) -> bool {
    let outcome =
        lab.try_caliper(&format!("pki verify {file} --ca certs/ca.pem --crl certs/crl.pem"));
    assert!(outcome.status == 0 || outcome.stderr.contains("is revoked"), "{outcome:?}");
    outcome.status == 0
}

#[test]
fn of_two_certificates_from_one_request_the_second_outlives_the_revocation_of_the_first() {
    let lab = Lab::default();
    lab.certify("certs", RELAY);
    lab.caliper(&format!("pki request {NAS} --dir member"));
    for file in ["first.pem", "second.pem"] {
        lab.caliper(&format!("pki issue {NAS} --request member/{NAS}.csr --dir certs"));
        std::fs::rename(lab.dir().join(format!("certs/{NAS}.pem")), lab.dir().join(file)).unwrap();
    }
    lab.caliper("pki revoke first.pem --dir certs");
    assert_eq!(["first.pem", "second.pem"].map(|file| is_good(&lab, file)), [false, true]);
}

#[test]
fn a_renewal_changes_only_the_dates_and_the_serial_number_and_a_node_takes_it_up() {
    let lab = Lab::default();
    lab.certify("certs", NAS);
    lab.caliper(&format!(
        "pki issue {RELAY} --alias 192.0.2.1 --alias b.example --validity 2d --dir certs"
    ));
    let (file, key) = (format!("certs/{RELAY}.pem"), read(&lab, &format!("{RELAY}.key")));
    let tls = format!("[tls]\ncert = '{file}'\nkey = 'certs/{RELAY}.key'\nca = 'certs/ca.pem'\n");
    let (relay, old) = (lab.node(RELAY, TLS_PORT, &(tls + ANYONE)), shown(&lab, &file));

    let renewed =
        lab.caliper(&format!("pki renew {RELAY} --validity 492h --dir certs --json")).json();
    let new = shown(&lab, &file);
    for field in ["kind", "subject", "names", "issuer", "key"] {
        assert_eq!(old[field], new[field]);
    }
    assert!(old["serial"] != new["serial"] && new["expires"] == renewed[0]["expires"]);
    assert_eq!(key, read(&lab, &format!("{RELAY}.key")));
    lab.caliper(&format!("reload --admin {}", relay.admin));
    assert_eq!(relay.metric("caliper_tls_expiry_days{file=\"cert\"}"), 20);
    assert_eq!(send_as_nas(&lab, &relay, "").status, 0);
}

#[test]
fn a_revocation_covers_the_certificates_that_renewals_have_replaced_and_bars_another_renewal() {
    let (lab, name) = (Lab::default(), "alice@home.example");
    lab.certify("certs", name);
    lab.caliper("pki crl --dir certs");
    for copy in ["first.pem", "second.pem"] {
        lab.write(copy, read(&lab, &format!("{name}.pem")));
        lab.caliper(&format!("pki renew {name} --dir certs"));
    }
    let standing = || {
        ["first.pem", "second.pem", &format!("certs/{name}.pem")].map(|file| is_good(&lab, file))
    };
    assert_eq!(standing(), [true; 3]);
    lab.caliper(&format!("pki revoke {name} --dir certs"));
    assert_eq!(standing(), [false; 3]);
    assert!(
        lab.try_caliper(&format!("pki renew {name} --dir certs")).stderr.contains("is revoked")
    );
}

#[test]
fn a_renewed_authority_keeps_its_certificates_and_its_constraints() {
    let lab = Lab::default();
    lab.certify("certs", RELAY);
    lab.write("sub/profile.toml", read(&lab, "profile.toml"));
    lab.caliper("pki init --dir sub --parent certs --realm visited.example");
    lab.caliper(&format!("pki issue {NAS} --dir sub"));
    assert!(lab.try_caliper("pki renew ca --dir sub").stderr.contains("only its parent can renew"));
    let foreign = lab.try_caliper(&format!("pki renew certs/{RELAY}.pem --dir sub"));
    assert!(foreign.stderr.contains("no certificate that this CA has issued"), "{foreign:?}");

    let before = ["certs/ca.pem", "sub/ca.pem"].map(|file| shown(&lab, file));
    lab.caliper("pki renew ca sub/ca.pem --validity 100d --dir certs");
    for (old, new) in
        before.iter().zip(["certs/ca.pem", "sub/ca.pem"].map(|file| shown(&lab, file)))
    {
        assert!(new["expires"].as_str() > old["expires"].as_str());
        assert_eq!(old["may_certify"], new["may_certify"]);
    }
    lab.caliper(&format!("pki verify sub/{NAS}.pem --ca certs/ca.pem"));
    lab.caliper(&format!("pki renew {NAS} --dir sub"));
    lab.caliper(&format!("pki verify sub/{NAS}.pem --ca certs/ca.pem"));
}

#[test]
fn a_renewed_authority_is_still_valid_for_the_past_in_which_records_were_signed() {
    let lab = Lab::default();
    let old = edited(for_authority("Old"), |params| params.not_before = date_time_ymd(2020, 1, 1));
    Holder::root(old).write(&lab, "certs/ca", &[]);
    lab.caliper("pki renew ca --dir certs");
    assert_eq!(shown(&lab, "certs/ca.pem")["valid_from"], "2020-01-01T00:00:00Z");
}
