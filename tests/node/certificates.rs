//! Revocation, renewal, expiry and in-band TLS.

use std::io::Write;

use caliper::diameter::{MessageBuilder, avp};
use rcgen::{
    CertificateParams, CertificateRevocationListParams, Issuer, KeyIdMethod, KeyPair,
    RevokedCertParams, date_time_ymd,
};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::*;
use crate::support::node::Outcome;
use crate::support::process::Signal;
use crate::support::wait_until;

const TLS_PORT: &[&str] = &["tls://127.0.0.1:0"];
const ANYONE: &str = "[[peer]]\nidentity = '*'\n";

fn read(lab: &Lab, file: &str) -> String {
    std::fs::read_to_string(lab.dir().join("certs").join(file)).unwrap()
}

fn authority(lab: &Lab) -> Issuer<'static, KeyPair> {
    Issuer::from_ca_cert_pem(&read(lab, "ca.pem"), KeyPair::from_pem(&read(lab, "ca.key")).unwrap())
        .unwrap()
}

/// Writes certs/crl.pem and certs/crl.der.
fn revoke(lab: &Lab, names: &[&str]) {
    let revoked = |name: &&str| {
        let (_, pem) =
            x509_parser::pem::parse_x509_pem(read(lab, &format!("{name}.pem")).as_bytes()).unwrap();
        let serial_number = pem.parse_x509().unwrap().raw_serial().to_vec().into();
        RevokedCertParams {
            serial_number,
            revocation_time: date_time_ymd(2020, 1, 1),
            reason_code: None,
            invalidity_date: None,
        }
    };
    let list = CertificateRevocationListParams {
        this_update: date_time_ymd(2020, 1, 1),
        next_update: date_time_ymd(2020, 2, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: names.iter().map(revoked).collect(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    let list = list.signed_by(&authority(lab)).unwrap();
    lab.write("certs/crl.pem", list.pem().unwrap());
    lab.write("certs/crl.der", list.der());
}

/// Replaces the certificate of `name` with one that is valid for this year alone.
fn issue_for_year(lab: &Lab, name: &str, year: i32) {
    let (mut params, key) =
        (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
    (params.not_before, params.not_after) =
        (date_time_ymd(year, 1, 1), date_time_ymd(year + 1, 1, 1));
    lab.write(&format!("certs/{name}.pem"), params.signed_by(&key, &authority(lab)).unwrap().pem());
    lab.write(&format!("certs/{name}.key"), key.serialize_pem());
}

fn send_as_nas(lab: &Lab, node: &Node, more: &str) -> Outcome {
    let tls = format!("--cert certs/{NAS}.pem --key certs/{NAS}.key --ca certs/ca.pem");
    lab.try_caliper(&format!(
        "send DWR --connect {} --peer {RELAY} --identity {NAS} {tls} {more}",
        node.urls[0]
    ))
}

fn dialling(node: &Node, identity: &str) -> String {
    format!(
        "[[peer]]\nidentity = '{identity}'\nconnect = '{}'\nreconnect = '100ms'\n",
        node.urls[0]
    )
}

#[test]
fn a_certificate_outside_its_dates_or_revoked_is_refused_in_words_at_both_ends() {
    let lab = Lab::default();
    let tls = lab.certify("certs", RELAY);
    lab.certify("certs", NAS);
    revoke(&lab, &[NAS]);
    let relay = lab.node(RELAY, TLS_PORT, &format!("{tls}crl = ['certs/crl.der']\n{ANYONE}"));
    relay.process.wait_for_line("a CRL of tls.crl was due for renewal at 2020-02-01T00:00:00Z");
    for (year, we_log, it_says) in [
        (None, "the peer's certificate is revoked", "our certificate is revoked"),
        (
            Some(2001),
            "the peer's certificate expired at 2002-01-01T00:00:00Z",
            "our certificate has expired",
        ),
        (Some(2999), "is not valid until 2999-01-01T00:00:00Z", "or is not valid yet"),
    ] {
        year.into_iter().for_each(|year| issue_for_year(&lab, NAS, year));
        let refused = send_as_nas(&lab, &relay, "");
        assert!(refused.stderr.contains(it_says), "{refused:?}");
        relay.process.wait_for_line(we_log);
    }
}

#[test]
fn an_older_crl_beside_the_newest_shields_nobody() {
    let lab = Lab::default();
    let tls = lab.certify("certs", RELAY);
    lab.certify("certs", NAS);
    lab.caliper("pki crl --dir certs");
    lab.write("old.pem", read(&lab, "crl.pem"));
    lab.caliper(&format!("pki revoke {NAS} --dir certs"));
    let relay =
        lab.node(RELAY, TLS_PORT, &format!("{tls}crl = ['old.pem', 'certs/crl.pem']\n{ANYONE}"));
    assert!(send_as_nas(&lab, &relay, "").stderr.contains("our certificate is revoked"));
}

#[test]
fn a_new_crl_ends_the_links_of_the_revoked_alone_whoever_dialled() {
    let lab = Lab::default();
    let [ours, server, nas, other] =
        [RELAY, SERVER, NAS, "other.visited.example"].map(|name| lab.certify("certs", name));
    revoke(&lab, &[]);
    // A stale certificate that the server sends along must not shield it.
    issue_for_year(&lab, "stale.example", 2001);
    lab.write(
        &format!("certs/{SERVER}.pem"),
        read(&lab, &format!("{SERVER}.pem")) + &read(&lab, "stale.example.pem"),
    );
    let server = lab.node(SERVER, TLS_PORT, &format!("{server}{ANYONE}"));
    let relay = lab.node(
        RELAY,
        TLS_PORT,
        &format!("{ours}crl = ['certs/crl.pem']\n{ANYONE}{}", dialling(&server, SERVER)),
    );
    let _clients = [(NAS, nas), ("other.visited.example", other)]
        .map(|(name, tls)| lab.node(name, &[], &(tls + &dialling(&relay, RELAY))));
    let [_, _, untouched] =
        [SERVER, NAS, "other.visited.example"].map(|peer| relay.wait_for_peer(peer, "open"));

    revoke(&lab, &[SERVER, NAS]);
    relay.process.signal(Signal::HUP);
    relay.process.wait_for_line("link down: its certificate has been revoked");
    wait_until("both to be kept out", || {
        let redial = relay.peer(SERVER)["last_error"].to_string();
        redial.contains("the peer's certificate is revoked") && relay.peer(NAS).is_null()
    });
    assert_eq!(relay.peer("other.visited.example")["address"], untouched["address"]);
}

#[test]
fn a_handshake_made_before_the_reload_does_not_escape_the_new_crl() {
    let lab = Lab::default();
    let [tls, _] = [RELAY, NAS].map(|name| lab.certify("certs", name));
    revoke(&lab, &[]);
    let relay = lab.node(
        RELAY,
        TLS_PORT,
        &format!("{tls}crl = ['certs/crl.pem']\n[timers]\nhandshake = '1h'\n{ANYONE}"),
    );

    let certificate =
        |file: &str| CertificateDer::from_pem_slice(read(&lab, file).as_bytes()).unwrap();
    let key = PrivateKeyDer::from_pem_slice(read(&lab, &format!("{NAS}.key")).as_bytes()).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate("ca.pem")).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    // Under TLS 1.2, the server has checked our certificate by the end of the handshake.
    let config = config
        .with_protocol_versions(&[&rustls::version::TLS12])
        .unwrap()
        .with_root_certificates(roots);
    let config =
        config.with_client_auth_cert(vec![certificate(&format!("{NAS}.pem"))], key).unwrap();
    let mut session =
        rustls::ClientConnection::new(config.into(), RELAY.try_into().unwrap()).unwrap();
    let mut nas = Wire::connect(relay.address(), NAS);
    session.complete_io(&mut nas.stream).unwrap();

    revoke(&lab, &[NAS]);
    relay.process.signal(Signal::HUP);
    relay.process.wait_for_line("reloaded");
    session.writer().write_all(nas.cer(&[1]).as_bytes()).unwrap();
    session.write_tls(&mut nas.stream).unwrap();
    relay.process.wait_for_line("has just been revoked");
    nas.assert_closed();
}

#[test]
fn sighup_takes_up_a_renewed_certificate_and_keeps_the_links_and_a_bad_one_changes_nothing() {
    let lab = Lab::default();
    let [ours, theirs, _] = [RELAY, SERVER, NAS].map(|name| lab.certify("certs", name));
    let relay = lab.node(RELAY, TLS_PORT, &format!("{ours}{ANYONE}"));
    let server = lab.node(SERVER, &[], &(theirs + &dialling(&relay, RELAY)));
    let link = relay.wait_for_peer(SERVER, "open");
    let own_days = "caliper_tls_expiry_days{file=\"cert\"}";
    let seen_days = "caliper_peer_certificate_expiry_days{peer=\"relay.broker.example\"}";
    assert!([29, 30].contains(&relay.metric(own_days)));

    std::fs::remove_file(lab.dir().join(format!("certs/{RELAY}.key"))).unwrap();
    relay.process.signal(Signal::HUP);
    relay.process.wait_for_line("the old configuration stays in force: cannot read");
    assert_eq!(send_as_nas(&lab, &relay, "").status, 0);

    std::fs::remove_file(lab.dir().join(format!("certs/{RELAY}.pem"))).unwrap();
    lab.caliper(&format!("pki issue {RELAY} --dir certs --validity 252h"));
    relay.process.signal(Signal::HUP);
    relay.process.wait_for_line("a certificate of tls.cert expires at");
    assert_eq!((relay.metric(own_days), &relay.peer(SERVER)["address"]), (10, &link["address"]));

    drop(server);
    wait_until("the old link to end", || relay.peer(SERVER).is_null());
    let server = lab.run(&format!("{SERVER}.toml"));
    server.wait_for_peer(RELAY, "open");
    assert_eq!(server.metric(seen_days), 10);
}

#[test]
fn in_band_tls_opens_links_in_both_directions_and_never_falls_back_to_clear_text() {
    let lab = Lab::default();
    let [ours, theirs, _] = [RELAY, SERVER, NAS].map(|name| lab.certify("certs", name));
    let server = lab.node(SERVER, ANY_PORT, &format!("{theirs}[home]\n{ANYONE}inband_tls = true"));
    let relay = lab.node(
        RELAY,
        ANY_PORT,
        &format!(
            "{ours}{ANYONE}inband_tls = true\n{}inband_tls = true\n{TO_HOME}",
            dialling(&server, SERVER)
        ),
    );
    assert_eq!(relay.wait_for_peer(SERVER, "open")["transport"], "tls");

    let tls = format!(
        "--cert certs/{NAS}.pem --key certs/{NAS}.key --ca certs/ca.pem --inband-tls --peer {RELAY}"
    );
    let record =
        format!("send ACR Destination-Realm=home.example --connect {} {tls}", relay.urls[0]);
    lab.caliper(&format!("{record} --identity {NAS}"));
    assert_eq!(lab.try_caliper(&format!("{record} --identity other.visited.example")).status, 1);
    relay
        .process
        .wait_for_line("in-band TLS failed: the certificate is for nas.visited.example, not other");
    assert!(
        send_as_nas(&lab, &relay, "")
            .stderr
            .contains("5017 NO_COMMON_SECURITY: in-band TLS is required")
    );

    let mut clear = Wire::connect(relay.address(), NAS);
    let mut cer = MessageBuilder::new(clear.cer(&[]).header());
    clear.cer(&[1]).avps().iter().for_each(|avp| _ = cer.copy(avp));
    cer.put(avp::INBAND_SECURITY_ID, 1);
    assert_eq!(clear.ask(&cer.build().unwrap()).result_code(), Some(2001));
    clear.send(&clear.aar("s").build().unwrap());
    relay.process.wait_for_line("in-band TLS failed: TLS: the peer does not seem to speak TLS");
    assert_eq!(lab.caliper(&format!("accounting export --json -c {SERVER}.toml")).json().len(), 1);
    assert_eq!(server.peer(RELAY)["traffic"]["requests_in"], 1);
}
