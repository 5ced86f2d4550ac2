//! Whom an association may be made with, and the consortium's routine with `caliper pki`.

use super::*;

/// With a subordinate of `ca` in the folder `sub`, which is confined to `realm`.
fn with_subordinate(realm: &str) -> (Lab, String) {
    let lab = Lab::default();
    let home = section(&lab, "ca", HOME) + REQUIRED;
    profile(&lab, "sub", "rsa-2048");
    lab.caliper(&format!("pki init --dir sub --parent ca --realm {realm}"));
    (lab, home)
}

#[test]
fn realms_without_a_common_authority_get_5020() {
    let lab = Lab::default();
    let [visited, home] =
        [("one", VISITED), ("two", HOME)].map(|(ca, name)| section(&lab, ca, name) + REQUIRED);
    let (dsaa, answer) = Rig::with(lab, &visited, &home).fail_to_set_up();
    assert_eq!(
        [dsaa, answer].map(|answer| answer.result_code()),
        [Some(result::NO_COMMON_TRUST); 2]
    );
}

#[test]
fn a_subordinate_authority_speaks_for_its_realm() {
    let (lab, home) = with_subordinate("visited.example");
    let visited = section(&lab, "sub", VISITED).replace("sub/ca.pem", "ca/ca.pem") + REQUIRED;
    assert_eq!(Rig::with(lab, &visited, &home).log_in().result_code(), SUCCESS);
}

#[test]
fn a_subordinate_authority_speaks_for_no_other_realm() {
    let (lab, _) = with_subordinate("other.example");
    let refused = lab.try_caliper(&format!("pki issue {VISITED} --dir sub"));
    assert!(refused.stderr.contains("may certify only names in other.example"), "{refused:?}");

    let visited = section(&lab, "ca", VISITED);
    let read = |name: &str| std::fs::read_to_string(lab.dir().join(name)).unwrap();
    let key = |name: &str| rcgen::KeyPair::from_pem(&read(name)).unwrap();
    let issuer = rcgen::Issuer::from_ca_cert_pem(&read("sub/ca.pem"), key("sub/ca.key")).unwrap();
    let anyway = rcgen::CertificateParams::new([VISITED.to_owned()])
        .unwrap()
        .signed_by(&key(&format!("ca/{VISITED}.key")), &issuer);
    lab.write(&format!("ca/{VISITED}.pem"), anyway.unwrap().pem() + &read("sub/ca.pem"));
    let file = lab.configure(VISITED, LISTEN, &visited);
    let checked = lab.try_caliper(&format!("check -c {file}"));
    assert!(checked.stderr.contains("a name that its authority may not certify"), "{checked:?}");
}

#[test]
fn a_member_cannot_answer_for_another_realm() {
    const OTHER: &str = "server.other.example";
    let mut rig = Rig::new(REQUIRED, REQUIRED);
    let other = home_server(&rig.lab, OTHER, &section(&rig.lab, "ca", OTHER));
    let mut elsewhere = Parts::of(&good_login(&rig.nas));
    elsewhere.set(avp::DESTINATION_REALM.id(), b"other.example");
    rig.nas.send(&elsewhere.join());
    rig.nas.send(&good_login(&rig.nas));
    let mut dsars = [rig.near.receive(), rig.near.receive()];
    dsars.sort_by_key(|dsar| dsar.get(avp::DESTINATION_REALM) == Some("home.example"));
    let mut dsaa = Parts::of(&as_broker(&other).ask(&dsars[0]));
    dsaa.header[12..].copy_from_slice(&dsars[1].as_bytes()[12..20]);
    rig.near.send(&dsaa.join());
    assert_refused(&rig.nas.receive(), 5021, "no DSA with home.example");
}

#[test]
fn a_revocation_ends_the_association_at_the_next_reload() {
    let lab = Lab::default();
    let [visited, home] = [VISITED, HOME].map(|name| section(&lab, "ca", name) + REQUIRED);
    lab.caliper("pki crl --dir ca");
    let mut rig = Rig::with(lab, &visited, &(home + "crl = 'ca/crl.pem'"));
    assert_eq!(rig.log_in().result_code(), SUCCESS);
    rig.lab.caliper(&format!("pki revoke {VISITED} --dir ca"));
    rig.lab.caliper(&format!("reload --admin {}", rig.home.admin));
    rig.nas.send(&good_login(&rig.nas));
    assert_refused(&rig.relay().1, 5021, "no such DSA");
    assert_refused(&rig.relay().1, 5021, "revoked");
    assert_eq!(rig.nas.receive().result_code(), Some(5021));
}

#[test]
fn an_ecdsa_key_signs_while_an_rsa_key_decrypts() {
    let lab = Lab::default();
    let [visited, home] = [VISITED, HOME].map(|name| section(&lab, "ca", name) + REQUIRED);
    for end in ["pem", "key"] {
        std::fs::rename(
            lab.dir().join(format!("ca/{HOME}.{end}")),
            lab.dir().join(format!("rsa.{end}")),
        )
        .unwrap();
    }
    profile(&lab, "ca", "ecdsa-p256");
    section(&lab, "ca", HOME);
    let file = lab.configure(HOME, LISTEN, &home);
    assert!(
        lab.try_caliper(&format!("check -c {file}")).stderr.contains("decryption = { cert, key }")
    );
    let mut rig =
        Rig::with(lab, &visited, &(home + "decryption = { cert = 'rsa.pem', key = 'rsa.key' }"));
    let [_, seen, answer] = rig.exchange(&good_login(&rig.nas));
    assert!(answer.result_code() == SUCCESS && seen.get(avp::CMS_SIGNED_DATA).unwrap().len() < 400);
}

#[test]
fn strict_names_refuses_a_partner_that_is_not_called_diameter() {
    const STRICT: &str = "diameter-1.home.example";
    let mut rig = Rig::new(REQUIRED, REQUIRED);
    let strict =
        home_server(&rig.lab, STRICT, &(section(&rig.lab, "ca", STRICT) + "strict_names = true"));
    rig.far = as_broker(&strict);
    assert_refused(&rig.fail_to_set_up().0, 5021, "Diameter-NAME.visited.example");
}

#[test]
fn ocsp_from_a_realm_without_a_responder_is_4011() {
    let (dsaa, answer) = Rig::new(&format!("{REQUIRED}ocsp = 'cached'"), REQUIRED).fail_to_set_up();
    assert_refused(&dsaa, 4011, "cms.ocsp_responder");
    assert_refused(&answer, 5021, "4011");
}

#[test]
fn a_member_is_certified_from_a_request_and_keeps_its_key() {
    let lab = Lab::default();
    let home = section(&lab, "ca", HOME) + REQUIRED;
    lab.caliper(&format!("pki request {VISITED} --dir member"));
    let request = format!("--request member/{VISITED}.csr --dir ca");
    let wrong = lab.try_caliper(&format!("pki issue aaa.other.example {request}"));
    assert!(wrong.status == 1 && wrong.stderr.contains(VISITED), "{wrong:?}");
    lab.caliper(&format!("pki issue {VISITED} {request}"));
    assert!(!lab.dir().join(format!("ca/{VISITED}.key")).exists());

    lab.caliper(&format!("pki revoke {HOME} --dir ca"));
    for (file, fact) in [
        (format!("member/{VISITED}.csr"), VISITED),
        (format!("ca/{VISITED}.pem"), "CA ca"),
        ("ca/crl.pem".into(), "revoked"),
    ] {
        let shown = lab.caliper(&format!("pki show {file}")).stdout;
        assert!(shown.contains(fact), "{shown}");
    }
    let of_key = lab.try_caliper(&format!("pki show member/{VISITED}.key"));
    assert!(of_key.stdout.split_whitespace().eq(["kind", "private", "key"]), "{of_key:?}");

    let visited = section(&lab, "ca", VISITED).replace("key = 'ca/", "key = 'member/") + REQUIRED;
    assert_eq!(Rig::with(lab, &visited, &home).log_in().result_code(), SUCCESS);
}
