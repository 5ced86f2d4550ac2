//! The files of our own certificate: the forms that they may have, and what `caliper check` finds.

use der::Encode;
use p12_keystore::{
    Certificate, EncryptionAlgorithm, KeyStore, KeyStoreEntry, PrivateKey, PrivateKeyChain,
};
use pkcs8::pkcs5::pbes2;
use rcgen::{ExtendedKeyUsagePurpose, IsCa, KeyUsagePurpose};

use super::*;

/// A root in `ca.pem`, an intermediate, and the relay's certificate. `nas.pem` is from the root.
fn chain(lab: &Lab) -> [Holder; 3] {
    let root = Holder::root(for_authority("Root"));
    root.write(lab, "ca", &[]);
    root.issue(for_host(NAS)).write(lab, "nas", &[]);
    let sub = root.issue(for_authority("Sub"));
    [sub.issue(for_host(RELAY)), sub, root]
}

/// Shows that a peer which trusts only the root gets a link to a relay with these keys of `[tls]`.
fn assert_serves(lab: &Lab, tls: &str) {
    let relay = lab.node(RELAY, TLS_PORT, &format!("[tls]\n{tls}\n{ANYONE}"));
    assert_eq!(lab.caliper(&format!("check -c {RELAY}.toml")).stderr, "", "{tls}");
    assert_link_opens(lab, &relay);
}

fn assert_link_opens(lab: &Lab, relay: &Node) {
    lab.caliper(&format!("send DWR --connect {} --peer {RELAY} --identity {NAS} --cert nas.pem --key nas.key --ca ca.pem", relay.urls[0]));
}

fn check(lab: &Lab, listen: &[&str], sections: &str) -> Outcome {
    lab.try_caliper(&format!(
        "check -c {}",
        lab.configure(RELAY, listen, &format!("{sections}\n{ANYONE}"))
    ))
}

fn pkcs12(
    [leaf, issuers @ ..]: &[Holder; 3],
    encryption: EncryptionAlgorithm,
    password: &str,
) -> Vec<u8> {
    let certs = [leaf]
        .into_iter()
        .chain(issuers)
        .map(|holder| Certificate::from_der(&holder.der()).unwrap());
    let key = PrivateKey::from_der(leaf.key.serialized_der()).unwrap();
    let mut store = KeyStore::new();
    store.add_entry(
        "relay",
        KeyStoreEntry::PrivateKeyChain(PrivateKeyChain::new(vec![1], key, certs)),
    );
    store
        .writer(password)
        .encryption_algorithm(encryption)
        .encryption_iterations(10)
        .mac_iterations(10)
        .write()
        .unwrap()
}

fn encrypted(key: &KeyPair, password: &str) -> Vec<u8> {
    let scheme =
        pbes2::Parameters::generate_pbkdf2_sha256_aes256cbc(10, b"some salt", [7; 16]).unwrap();
    let data = scheme.encrypt(password, key.serialized_der()).unwrap();
    let encrypted_data = der::asn1::OctetStringRef::new(&data).unwrap();
    pkcs8::EncryptedPrivateKeyInfoRef { encryption_algorithm: scheme.into(), encrypted_data }
        .to_der()
        .unwrap()
}

const OURS: &str = "cert = 'ours.pem'\nkey = 'ours.key'\nca = 'ca.pem'";
/// This EAP server knows no authority for its own certificate.
const PEAP: &str = "[home.eap]\nmethods = ['peap']\ntls = { cert = 'ours.pem', key = 'ours.key' }";

#[test]
fn a_chain_works_joined_without_a_line_break_out_of_order_or_with_its_intermediate_in_ca() {
    let lab = Lab::default();
    let [leaf, sub, root] = chain(&lab);
    leaf.write(&lab, "ours", &[]);
    lab.write("both.pem", [&*root.cert, &sub.cert].concat());
    assert_serves(&lab, &OURS.replace("ca.pem", "both.pem"));
    for text in
        [[leaf.cert.trim_end(), &sub.cert].concat(), [&*root.cert, &sub.cert, &leaf.cert].concat()]
    {
        lab.write("ours.pem", text);
        assert_serves(&lab, OURS);
    }
}

#[test]
fn der_pkcs12_and_encrypted_keys_are_loaded() {
    let lab = Lab::default();
    let all = chain(&lab);
    let [leaf, sub, root] = &all;
    lab.write("password", "sésame\n");
    lab.write("ours.der", [&leaf.der()[..], &sub.der()].concat());
    lab.write("key.der", leaf.key.serialized_der());
    lab.write("ca.der", root.der());
    lab.write("key.p8", encrypted(&leaf.key, "sésame"));
    lab.write("combined.pem", [&*leaf.key.serialize_pem(), &leaf.cert, &sub.cert].concat());
    lab.write("new.p12", pkcs12(&all, EncryptionAlgorithm::PbeWithHmacSha256AndAes256, "sésame"));
    lab.write("old.pfx", pkcs12(&all, EncryptionAlgorithm::PbeWithShaAnd3KeyTripleDesCbc, ""));
    for tls in [
        "cert = 'ours.der'\nkey = 'key.der'\nca = 'ca.der'",
        "cert = 'ours.der'\nkey = 'key.p8'\nca = 'old.pfx'\npassword = 'sésame'",
        "cert = 'combined.pem'\nca = 'ca.pem'",
        "cert = 'new.p12'\nca = 'new.p12'\npassword = { file = 'password' }",
        "cert = 'old.pfx'\nkey = 'old.pfx'\nca = 'ca.pem'",
    ] {
        assert_serves(&lab, tls);
    }
    let shown = lab.caliper("pki show new.p12 --password-file password --json").json();
    let kinds: Vec<_> = shown.iter().map(|found| found["kind"].as_str().unwrap()).collect();
    assert_eq!(kinds, ["certificate", "authority", "authority", "private key"]);
}

#[test]
fn tls_eap_and_cms_each_take_a_password_and_name_a_wrong_or_missing_one_without_showing_it() {
    let lab = Lab::default();
    let [_, sub, root] = chain(&lab);
    let key = KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, rcgen::RsaKeySize::_2048).unwrap();
    let all = [sub.issue_for(for_host(RELAY), key), sub, root];
    all[0].write(&lab, "ours", &[&all[1]]);
    lab.write("key.p8", encrypted(&all[0].key, "sesame"));
    lab.write("ours.p12", pkcs12(&all, EncryptionAlgorithm::PbeWithHmacSha256AndAes256, "sesame"));
    for section in ["[tls]", "[home.eap]\nmethods = ['tls']\n[home.eap.tls]", "[cms]"] {
        for (files, name) in
            [("cert = 'ours.p12'", "ours.p12"), ("cert = 'ours.pem'\nkey = 'key.p8'", "key.p8")]
        {
            let with = |password: &str| {
                check(&lab, &[], &format!("{section}\n{files}\nca = 'ca.pem'\n{password}"))
            };
            let [right, wrong, missing] =
                ["password = 'sesame'", "password = 'hunter2'", ""].map(with);
            assert_eq!([right.status, wrong.status, missing.status], [0, 1, 1], "{right:?}");
            assert!(
                wrong.stderr.contains(&format!("{name}: the password is wrong"))
                    && !wrong.stderr.contains("hunter2"),
                "{wrong:?}"
            );
            assert!(
                missing.stderr.contains(&format!("{name}: it is encrypted, and no password")),
                "{missing:?}"
            );
        }
    }
}

#[test]
fn check_fails_for_what_would_make_a_peer_refuse_our_certificate() {
    let lab = Lab::default();
    let [leaf, sub, root] = chain(&lab);
    let ours = |edit: fn(&mut CertificateParams)| sub.issue(edited(for_host(RELAY), edit));
    let stranger = Holder::root(for_authority("Other root")).issue(for_authority("Other"));
    let expired = root
        .issue(edited(for_authority("Old"), |params| params.not_after = date_time_ymd(2002, 1, 1)));
    let cases = [
        (ours(|_| {}), &stranger, "its chain needs CN=Sub, and the file has CN=Other instead"),
        (ours(|params| params.not_after = date_time_ymd(2002, 1, 1)), &sub, "it expired at 2002"),
        (
            ours(|params| params.not_before = date_time_ymd(2999, 1, 1)),
            &sub,
            "it is not valid until 2999",
        ),
        (
            ours(|params| params.key_usages = vec![KeyUsagePurpose::KeyAgreement]),
            &sub,
            "it lacks the key usage digitalSignature",
        ),
        (
            ours(|params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth]),
            &sub,
            "it lacks the extended key usage serverAuth",
        ),
        (
            ours(|params| params.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained)),
            &sub,
            "it is marked as a CA's",
        ),
        (
            expired.issue(for_host(RELAY)),
            &expired,
            "it has a CA in its chain, CN=Old, whose certificate expired at 2002",
        ),
    ];
    for (holder, issuer, fault) in cases {
        holder.write(&lab, "ours", &[issuer]);
        for checked in [check(&lab, TLS_PORT, &format!("[tls]\n{OURS}")), check(&lab, &[], PEAP)] {
            let said = format!("a peer would refuse ours.pem: {fault}");
            assert!(checked.status == 1 && checked.stderr.contains(&said), "{fault}: {checked:?}");
        }
    }
    // A node starts all the same.
    lab.run(&format!("{RELAY}.toml")).process.wait_for_line("a peer would refuse ours.pem");

    leaf.write(&lab, "ours", &[&sub]);
    lab.write("sub.crl", sub.crl(&[&leaf]));
    let revoked = check(&lab, TLS_PORT, &format!("[tls]\n{OURS}\ncrl = 'sub.crl'"));
    assert!(revoked.status == 1 && revoked.stderr.contains("it is revoked"), "{revoked:?}");
    lab.write("junk.ocsp", "junk");
    let stapled = check(&lab, &[], &PEAP.replace(" }", ", ocsp = 'junk.ocsp' }"));
    assert!(
        stapled.status == 1 && stapled.stderr.contains("its OCSP response cannot be read"),
        "{stapled:?}"
    );
}

#[test]
fn check_asks_only_for_the_extended_key_usage_of_the_ends_that_the_node_plays() {
    let lab = Lab::default();
    let [_, _, root] = chain(&lab);
    let usage = vec![ExtendedKeyUsagePurpose::ServerAuth];
    root.issue(edited(for_host(RELAY), |params| params.extended_key_usages = usage)).write(
        &lab,
        "ours",
        &[],
    );
    assert_eq!(check(&lab, TLS_PORT, &format!("[tls]\n{OURS}")).status, 0);
    let dials =
        format!("[tls]\n{OURS}\n[[peer]]\nidentity = '{SERVER}'\nconnect = 'tls://127.0.0.1:1'");
    assert!(
        check(&lab, TLS_PORT, &dials).stderr.contains("lacks the extended key usage clientAuth")
    );
}

#[test]
fn check_warns_of_what_only_some_peers_would_refuse() {
    let lab = Lab::default();
    let [leaf, sub, root] = chain(&lab);
    lab.write("sub.crl", sub.crl(&[]));
    for (chain, more, warning) in [
        (&[][..], "", "if CN=Sub is an intermediate, add its certificate"),
        (
            &[&sub, &root.issue(for_host(NAS))],
            "",
            "also has CN=nas.visited.example, which is not of its chain",
        ),
        (&[&sub], "crl = 'sub.crl'", "tls.crl has no CRL signed by CN=Root"),
    ] {
        leaf.write(&lab, "ours", chain);
        let checked = check(&lab, TLS_PORT, &format!("[tls]\n{OURS}\n{more}"));
        assert!(checked.status == 0 && checked.stderr.contains(warning), "{checked:?}");
    }
}

fn copy_of(key: &KeyPair) -> KeyPair {
    KeyPair::from_pem(&key.serialize_pem()).unwrap()
}

#[test]
fn check_only_warns_of_an_expired_cross_certificate_at_the_end_of_a_bundle() {
    let lab = Lab::default();
    let [leaf, sub, root] = chain(&lab);
    let expired =
        edited(for_authority("Root"), |params| params.not_after = date_time_ymd(2002, 1, 1));
    let cross = Holder::root(for_authority("Former root")).issue_for(expired, copy_of(&root.key));
    leaf.write(&lab, "ours", &[&sub, &cross]);
    let checked = check(&lab, &[], PEAP);
    let warning = "so a peer will refuse it unless it has another path from CN=Sub";
    assert!(checked.status == 0 && checked.stderr.contains(warning), "{checked:?}");

    let for_clients = edited(for_host(RELAY), |params| {
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth]
    });
    sub.issue(for_clients).write(&lab, "ours", &[&sub, &cross]);
    assert_eq!(check(&lab, &[], PEAP).status, 1);
}

#[test]
fn a_self_signed_certificate_that_is_marked_as_a_ca_passes_check_for_eap_alone() {
    let lab = Lab::default();
    let marked = edited(for_host(RELAY), |params| {
        params.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained)
    });
    let ours = Holder::root(marked);
    ours.write(&lab, "ours", &[]);
    ours.write(&lab, "ca", &[]);
    assert_eq!(check(&lab, &[], PEAP).status, 0);
    let checked = check(&lab, TLS_PORT, &format!("[tls]\n{OURS}"));
    assert!(checked.status == 1 && checked.stderr.contains("marked as a CA's"), "{checked:?}");
}

#[test]
fn a_renewed_certificate_that_is_not_valid_yet_does_not_displace_the_current_one() {
    let lab = Lab::default();
    let [_, sub, _] = chain(&lab);
    let current =
        sub.issue(edited(for_host(RELAY), |params| params.not_after = date_time_ymd(2999, 1, 1)));
    let later = edited(for_host(RELAY), |params| params.not_before = date_time_ymd(2998, 1, 1));
    current.write(&lab, "ours", &[&sub, &sub.issue_for(later, copy_of(&current.key))]);
    let relay = lab.node(RELAY, TLS_PORT, &format!("[tls]\n{OURS}\n{ANYONE}"));
    assert_link_opens(&lab, &relay);
}

#[test]
fn the_service_can_reload_a_crl_while_our_own_certificate_has_expired() {
    let lab = Lab::default();
    let [_, _, root] = chain(&lab);
    let expired = edited(for_host(RELAY), |params| params.not_after = date_time_ymd(2002, 1, 1));
    root.issue(expired).write(&lab, "ours", &[]);
    let file =
        lab.configure(RELAY, TLS_PORT, &format!("[tls]\n{OURS}\ncrl = 'root.crl'\n{ANYONE}"));
    let unit = include_str!("../../../packaging/caliper@.service");
    let guard = unit.lines().find_map(|line| line.strip_prefix("ExecReload=/usr/bin/caliper "));
    let guard = guard.unwrap().replace("/etc/caliper/%i.toml", &file);
    lab.write("root.crl", "junk");
    assert_eq!(lab.try_caliper(&guard).status, 1);
    lab.write("root.crl", root.crl(&[]));
    assert!(lab.caliper(&guard).stderr.contains("warning: a peer would refuse ours.pem"));
}

#[test]
fn a_key_whose_scrypt_cost_is_zero_is_refused_in_words() {
    let lab = Lab::default();
    chain(&lab)[0].write(&lab, "ours", &[]);
    let mut scheme =
        pbes2::Parameters::generate_pbkdf2_sha256_aes256cbc(10, b"some salt", [7; 16]).unwrap();
    scheme.kdf = pbes2::Kdf::Scrypt(pbes2::ScryptParams {
        salt: pbes2::Salt::new(b"some salt").unwrap(),
        cost_parameter: 0,
        block_size: 8,
        parallelization: 1,
        key_length: None,
    });
    let encrypted_data = der::asn1::OctetStringRef::new(&[0; 16]).unwrap();
    let key =
        pkcs8::EncryptedPrivateKeyInfoRef { encryption_algorithm: scheme.into(), encrypted_data };
    lab.write("ours.key", key.to_der().unwrap());
    let checked = check(&lab, &[], &format!("[tls]\n{OURS}\npassword = 'sesame'"));
    assert!(checked.status == 1 && checked.stderr.contains("scrypt parameters"), "{checked:?}");
}
