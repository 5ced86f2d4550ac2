//! `openssl ocsp` as the responder, and slapd as the directory.

use std::net::TcpStream;

use caliper::diameter::{avp, result};

use super::{command, run};
use crate::network::{require_private_namespace, unused_port};
use crate::support::cms::*;
use crate::support::node::Lab;
use crate::support::process::Process;
use crate::support::wait_until;

fn lab_with_sections() -> (Lab, [String; 2]) {
    require_private_namespace();
    let lab = Lab::default();
    let sections = [VISITED, HOME].map(|name| section(&lab, "ca", name) + REQUIRED);
    (lab, sections)
}

/// Gives it with its key of `[cms]`. `signer` names its certificate and key.
fn responder(lab: &Lab, revoked: &str, signer: &str) -> (Process, String) {
    let entry = |name| {
        let serial =
            String::from_utf8(run(lab, &format!("openssl x509 -noout -serial -in ca/{name}.pem")))
                .unwrap();
        let (state, since) = if name == revoked { ("R", "250101000000Z") } else { ("V", "") };
        format!(
            "{state}\t491231000000Z\t{since}\t{}\tunknown\t/CN={name}\n",
            serial["serial=".len()..].trim()
        )
    };
    lab.write("index.txt", [VISITED, HOME].map(entry).concat());
    let port = unused_port();
    let line = format!(
        "openssl ocsp -port {port} -index index.txt -CA ca/ca.pem -rsigner {signer}.pem -rkey {signer}.key -nmin 20"
    );
    let process = Process::spawn(&mut command(lab, &line));
    process.wait_for_line("waiting for OCSP client");
    (process, format!("ocsp_responder = 'http://127.0.0.1:{port}'\n"))
}

pub fn ocsp_with_each_flag() {
    for (flag, demand) in ["none", "cached", "fresh"].into_iter().enumerate() {
        let (lab, [visited, home]) = lab_with_sections();
        let (process, key) = responder(&lab, "", "ca/ca");
        let mut rig = Rig::with(lab, &format!("{visited}ocsp = '{demand}'"), &(home + &key));
        rig.nas.send(&good_login(&rig.nas));
        let (dsar, dsaa) = rig.relay();
        rig.relay();
        assert_eq!(rig.nas.receive().result_code(), Some(result::SUCCESS));
        assert_eq!(dsar.get(avp::OCSP_REQUEST_FLAGS), Some(flag as i32));
        assert_eq!(dsaa.get(avp::OCSP_RESPONSES).is_some(), demand != "none");
        assert_eq!(
            dsar.get(avp::OCSP_NONCE).is_some_and(|nonce| shows(&dsaa, nonce)),
            demand == "fresh"
        );
        let left = associations(&rig.visited)[0]["expires"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap();
        assert_eq!(left.duration_since(jiff::Timestamp::now()).as_mins() <= 20, demand != "none");

        drop(process);
        assert_eq!(
            rig.deliver(&dsar).result_code(),
            Some(if demand == "fresh" { 5021 } else { 2001 })
        );
    }
}

pub fn ocsp_refusals() {
    for (revoked, signer, reason) in [
        (HOME, "ca/ca", "a certificate of server.home.example: it has been revoked"),
        (VISITED, "ca/ca", "a certificate of aaa.visited.example: it has been revoked"),
        ("", "ca/server.home.example", "not signed for its authority"),
    ] {
        let (lab, sections) = lab_with_sections();
        let (_process, key) = responder(&lab, revoked, signer);
        let [visited, home] = sections.map(|section| format!("{section}{key}ocsp = 'fresh'"));
        assert_refused(&Rig::with(lab, &visited, &home).fail_to_set_up().1, 5021, reason);
    }
}

pub fn ocsp_by_a_delegate() {
    let (lab, [visited, home]) = lab_with_sections();
    run(
        &lab,
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=responder -CA ca/ca.pem -CAkey ca/ca.key \
        -addext extendedKeyUsage=OCSPSigning -addext basicConstraints=CA:FALSE -keyout responder.key -out responder.pem",
    );
    let (_process, key) = responder(&lab, "", "responder");
    let mut rig = Rig::with(lab, &(visited + "ocsp = 'fresh'"), &(home + &key));
    assert_eq!(rig.log_in().result_code(), Some(result::SUCCESS));
}

/// With the certificates of these hosts. Gives it with its keys of `[cms]`.
fn directory(lab: &Lab, hosts: &[&str]) -> (Process, String) {
    lab.write("data/.keep", "");
    lab.write(
        "slapd.conf",
        "include /etc/ldap/schema/core.schema\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\n\
         database mdb\nsuffix o=consortium\ndirectory data\n",
    );
    let entry = |host: &&str| {
        let der = data_encoding::BASE64
            .encode(&run(lab, &format!("openssl x509 -outform DER -in ca/{host}.pem")));
        format!(
            "\ndn: cn={host},o=consortium\nobjectClass: device\nobjectClass: pkiUser\ncn: {host}\nuserCertificate;binary:: {der}\n"
        )
    };
    let entries: String = hosts.iter().map(entry).collect();
    lab.write(
        "all.ldif",
        format!("dn: o=consortium\nobjectClass: organization\no: consortium\n{entries}"),
    );
    run(lab, "/usr/sbin/slapadd -f slapd.conf -l all.ldif");
    let address = format!("127.0.0.1:{}", unused_port());
    let process = Process::spawn(&mut command(
        lab,
        &format!("/usr/sbin/slapd -d 0 -f slapd.conf -h ldap://{address}"),
    ));
    wait_until("slapd", || TcpStream::connect(&address).is_ok());
    (
        process,
        format!(
            "send_certificates = false\nldap = {{ url = 'ldap://{address}', base = 'o=consortium' }}"
        ),
    )
}

pub fn certificates_from_ldap() {
    for hosts in [&[VISITED, HOME][..], &[VISITED]] {
        let (lab, [visited, home]) = lab_with_sections();
        let (process, keys) = directory(&lab, hosts);
        let mut rig = Rig::with(lab, &(visited + &keys), &(home + &keys));
        rig.nas.send(&good_login(&rig.nas));
        let (dsar, dsaa) = rig.relay();
        assert!(dsar.get(avp::AAA_NODE_CERT).or(dsaa.get(avp::AAA_NODE_CERT)).is_none());
        if hosts.contains(&HOME) {
            rig.relay();
            assert_eq!(rig.nas.receive().result_code(), Some(result::SUCCESS));
        } else {
            assert_refused(&rig.nas.receive(), 5021, "server.home.example has sent no certificate");
        }
        drop(process);
        assert_refused(&rig.deliver(&dsar), 5021, "cannot be searched");
    }
}
