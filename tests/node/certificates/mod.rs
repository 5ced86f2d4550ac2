//! Certificates on Diameter links: revocation, renewal, expiry, names and in-band TLS.

mod authority;
mod eap;
mod own;
mod validation;

use std::io::{Read, Write};

use caliper::diameter::{MessageBuilder, avp};
use rcgen::{
    CertificateParams, CertificateRevocationListParams, Issuer, KeyIdMethod, KeyPair,
    RevokedCertParams, date_time_ymd,
};

use super::*;
use crate::support::certificates::{
    Holder, SHORT_LIFE, edited, for_authority, for_host, named, tls_client,
};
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
    // A stale certificate that the server sends along must not shield it. This one has the
    // authority's name and key, so the server takes it for a part of its chain.
    let key = KeyPair::from_pem(&read(&lab, "ca.key")).unwrap();
    let root = Holder::read(&lab, "certs/ca");
    let stale = edited(for_authority("Test CA"), |params| {
        let tag = hex::encode(&params.key_identifier(&key)[..4]);
        params.distinguished_name.push(rcgen::DnType::OrganizationalUnitName, tag);
        params.not_after = date_time_ymd(2002, 1, 1);
    });
    let stem = format!("certs/{SERVER}");
    Holder::read(&lab, &stem).write(&lab, &stem, &[&root.issue_for(stale, key)]);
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

    let config = tls_client(&lab, &format!("certs/{NAS}"), "certs/ca.pem");
    let mut session = rustls::ClientConnection::new(config, RELAY.try_into().unwrap()).unwrap();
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

#[test]
fn a_link_closes_when_its_certificate_or_that_of_an_issuer_expires_whoever_dialled() {
    let lab = Lab::default();
    let [ours, server, nas, other] =
        [RELAY, SERVER, NAS, "other.visited.example"].map(|name| lab.certify("certs", name));
    let (root, end) =
        (Holder::read(&lab, "certs/ca"), time::OffsetDateTime::now_utc() + SHORT_LIFE);
    let short_lived = |params| root.issue(edited(params, |params| params.not_after = end));
    short_lived(for_host(SERVER)).write(&lab, &format!("certs/{SERVER}"), &[]);
    let sub = short_lived(for_authority("Sub"));
    sub.issue(for_host(NAS)).write(&lab, &format!("certs/{NAS}"), &[&sub]);

    let server = lab.node(SERVER, TLS_PORT, &format!("{server}{ANYONE}"));
    let relay = lab.node(RELAY, TLS_PORT, &format!("{ours}{ANYONE}{}", dialling(&server, SERVER)));
    let _clients = [(NAS, nas), ("other.visited.example", other)]
        .map(|(name, tls)| lab.node(name, &[], &(tls + &dialling(&relay, RELAY))));
    let [_, _, untouched] =
        [SERVER, NAS, "other.visited.example"].map(|peer| relay.wait_for_peer(peer, "open"));

    assert!(relay.process.wait_for_line("link down: its certificate expired at").contains(SERVER));
    assert!(time::OffsetDateTime::now_utc() > end);
    assert!(
        relay
            .process
            .wait_for_line("link down: the certificate of a CA in its chain expired")
            .contains(NAS)
    );
    wait_until("both to be kept out", || {
        let redial = relay.peer(SERVER)["last_error"].to_string();
        redial.contains("the peer's certificate expired at") && relay.peer(NAS).is_null()
    });
    assert_eq!(relay.peer("other.visited.example")["address"], untouched["address"]);
}

#[test]
fn a_peer_that_has_renewed_in_time_is_dialled_again_as_soon_as_its_old_certificate_expires() {
    let lab = Lab::default();
    let [ours, theirs] = [RELAY, SERVER].map(|name| lab.certify("certs", name));
    lab.caliper(&format!("pki renew {SERVER} --validity {SHORT_LIFE:?} --dir certs"));
    let server = lab.node(SERVER, TLS_PORT, &format!("{theirs}{ANYONE}"));
    let slow = dialling(&server, SERVER).replace("100ms", "1h");
    let relay = lab.node(RELAY, &[], &format!("{ours}[timers]\nwatchdog = '1h'\n{slow}"));
    let old = relay.wait_for_peer(SERVER, "open")["certificate_expires"].clone();
    lab.caliper(&format!("pki renew {SERVER} --dir certs"));
    lab.caliper(&format!("reload --admin {}", server.admin));
    wait_until("a link with the new certificate", || {
        let peer = relay.peer(SERVER);
        peer["state"] == "open" && peer["certificate_expires"].as_str() > old.as_str()
    });
}

#[test]
fn a_node_that_has_renewed_in_time_dials_again_as_soon_as_its_own_old_certificate_expires() {
    let lab = Lab::default();
    let [ours, theirs] = [RELAY, SERVER].map(|name| lab.certify("certs", name));
    lab.caliper(&format!("pki renew {RELAY} --validity {SHORT_LIFE:?} --dir certs"));
    let server = lab.node(SERVER, TLS_PORT, &format!("{theirs}{ANYONE}"));
    let slow = dialling(&server, SERVER).replace("100ms", "1h");
    let relay = lab.node(RELAY, &[], &format!("{ours}[timers]\nwatchdog = '1h'\n{slow}"));
    let old = server.wait_for_peer(RELAY, "open")["certificate_expires"].clone();
    lab.caliper(&format!("pki renew {RELAY} --dir certs"));
    lab.caliper(&format!("reload --admin {}", relay.admin));
    wait_until("a link with the new certificate", || {
        server.peer(RELAY)["certificate_expires"].as_str() > old.as_str()
    });
    relay.wait_for_peer(SERVER, "open");
}

#[test]
fn a_common_name_names_a_host_only_with_the_setting_and_only_without_subject_alt_name() {
    let lab = Lab::default();
    let [ours, theirs, _] = [RELAY, SERVER, NAS].map(|name| lab.certify("certs", name));
    let root = Holder::read(&lab, "certs/ca");
    for host in [SERVER, NAS] {
        root.issue(named(host)).write(&lab, &format!("certs/{host}"), &[]);
    }
    let server =
        lab.node(SERVER, TLS_PORT, &format!("{theirs}accept_common_name = true\n{ANYONE}"));
    let peers = format!("{ANYONE}{}", dialling(&server, SERVER));
    let strict = lab.node(RELAY, TLS_PORT, &format!("{ours}{peers}"));
    let hint = "only as its common name, which counts with tls.accept_common_name";
    assert!(
        send_as_nas(&lab, &strict, "")
            .stderr
            .contains(&format!("3010 UNKNOWN_PEER: the certificate has {NAS} {hint}"))
    );
    strict.process.wait_for_line(&format!("{SERVER} {hint}"));
    drop(strict);

    let relay = lab.node(RELAY, TLS_PORT, &format!("{ours}accept_common_name = true\n{peers}"));
    relay.wait_for_peer(SERVER, "open");
    assert_eq!(send_as_nas(&lab, &relay, "").status, 0);

    let stem = format!("certs/{NAS}");
    let other_name = for_host("other.visited.example").subject_alt_names;
    root.issue(edited(named(NAS), |params| params.subject_alt_names = other_name)).write(
        &lab,
        &stem,
        &[],
    );
    assert!(send_as_nas(&lab, &relay, "").stderr.contains("is for other.visited.example, not nas"));

    lab.write("sub/profile.toml", read(&lab, "profile.toml"));
    lab.caliper("pki init --dir sub --parent certs --realm other.example");
    let sub = Holder::read(&lab, "sub/ca");
    sub.issue(named(NAS)).write(&lab, &stem, &[&sub]);
    assert_eq!(send_as_nas(&lab, &relay, "").status, 1);
    relay.process.wait_for_line("a name that its authority may not certify: nas.visited.example");
}

#[test]
fn a_certificate_without_its_key_opens_no_link_in_either_tls_version() {
    let lab = Lab::default();
    let [tls, _] = [RELAY, NAS].map(|name| lab.certify("certs", name));
    let relay = lab.node(RELAY, TLS_PORT, &format!("{tls}{ANYONE}"));
    let provider = std::sync::Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let other_key = KeyPair::generate().unwrap().serialize_der().try_into().unwrap();
    let stolen = rustls::sign::CertifiedKey::new(
        vec![Holder::read(&lab, &format!("certs/{NAS}")).der()],
        provider.key_provider.load_private_key(other_key).unwrap(),
    );
    let stolen = std::sync::Arc::new(rustls::sign::SingleCertAndKey::from(stolen));
    for version in rustls::ALL_VERSIONS {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(Holder::read(&lab, "certs/ca").der()).unwrap();
        let config = rustls::ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots)
            .with_client_cert_resolver(stolen.clone());
        let mut session =
            rustls::ClientConnection::new(config.into(), RELAY.try_into().unwrap()).unwrap();
        let mut nas = Wire::connect(relay.address(), NAS);
        let cer = nas.cer(&[1]);
        let mut stream = rustls::Stream::new(&mut session, &mut nas.stream);
        assert!(
            stream.write_all(cer.as_bytes()).and_then(|()| stream.read_exact(&mut [0])).is_err()
        );
    }
    relay.process.wait_for_line("has not signed the handshake with the key of its certificate");
}
