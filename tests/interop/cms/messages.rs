//! `openssl cms` reads what we send, and we read what it makes. The test has both ends' keys.

use caliper::diameter::{Message, application, avp, command, result};
use sha2::{Digest, Sha256};

use super::run;
use crate::support::cms::*;
use crate::support::node::Lab;

pub struct Suite {
    name: &'static str,
    /// Options of `openssl cms`.
    signing: &'static str,
    encrypting: &'static str,
    /// What it must print of our messages.
    algorithms: [&'static str; 4],
}

pub const MODERN: Suite = Suite {
    name: "modern",
    signing: "-md sha256 -keyopt rsa_padding_mode:pss",
    encrypting: "-aes256 -keyopt rsa_padding_mode:oaep -keyopt rsa_oaep_md:sha256",
    algorithms: ["sha256", "rsassaPss", "rsaesOaep", "aes-256-cbc"],
};

pub const LEGACY: Suite = Suite {
    name: "legacy",
    signing: "-md sha1",
    encrypting: "-des3",
    algorithms: ["sha1", "rsaEncryption", "rsaEncryption", "des-ede3-cbc"],
};

impl Suite {
    fn rig(&self, more: &str) -> Rig {
        let keys = format!("{REQUIRED}suite = '{}'\n{more}", self.name);
        Rig::new(&keys, &keys)
    }
}

fn print(lab: &Lab, cms: &[u8]) -> String {
    lab.write("printed.der", cms);
    String::from_utf8(run(lab, "openssl cms -cmsout -print -noout -inform DER -in printed.der"))
        .unwrap()
}

fn verify(lab: &Lab, message: &Message, options: &str) {
    lab.write("signature.der", message.get(avp::CMS_SIGNED_DATA).unwrap());
    lab.write("input", Parts::of(message).signed_input());
    let line = "openssl cms -verify -binary -inform DER -in signature.der -content input -CAfile ca/ca.pem -purpose any";
    run(lab, &format!("{line} {options}"));
}

fn decrypt(lab: &Lab, message: &Message, options: &str) -> Vec<u8> {
    lab.write("envelope.der", message.get(avp::CMS_ENCRYPTED_DATA).unwrap());
    run(lab, &format!("openssl cms -decrypt -binary -inform DER -in envelope.der {options}"))
}

fn as_holder(name: &str) -> String {
    format!("-recip ca/{name}.pem -inkey ca/{name}.key")
}

fn has(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

pub fn openssl_reads_ours(suite: &Suite) {
    const SECOND: &str = "second.home.example";
    let lab = Lab::default();
    let keys = format!("{REQUIRED}suite = '{}'\nkey_reuse = 0\n", suite.name);
    let [visited, home, _] = [VISITED, HOME, SECOND].map(|name| section(&lab, "ca", name) + &keys);
    let mut rig = Rig::with(lab, &visited, &format!("{home}recipients = ['ca/{SECOND}.pem']"));
    rig.nas.send(&good_login(&rig.nas));
    let [(dsar, dsaa), (request, answer)] = [rig.relay(), rig.relay()];
    let lab = &rig.lab;
    for (message, signer) in [(&dsar, VISITED), (&dsaa, HOME), (&request, VISITED), (&answer, HOME)]
    {
        verify(lab, message, &format!("-certfile ca/{signer}.pem"));
    }
    for recipient in [HOME, SECOND] {
        assert!(has(&decrypt(lab, &request, &as_holder(recipient)), PASSWORD.as_bytes()));
    }
    assert!(has(&decrypt(lab, &answer, &as_holder(VISITED)), &[10, 64, 0, 7]));
    let printed = [avp::CMS_SIGNED_DATA, avp::CMS_ENCRYPTED_DATA]
        .map(|key| print(lab, request.get(key).unwrap()))
        .concat();
    assert!(
        suite.algorithms.iter().all(|name| printed.contains(&format!("algorithm: {name} "))),
        "{printed}"
    );
    assert!(print(lab, dsaa.get(avp::CA_CHAIN).unwrap()).contains("pkcs7-signedData"));
}

/// The request's password is wrong. OpenSSL encrypts and signs it anew with the right one.
fn remade(
    rig: &mut Rig,
    encrypting: &str,
    signing: &str,
    spoil: impl FnOnce(&mut Vec<u8>),
) -> Message {
    let request = rig.intercept(&login(&rig.nas, "wonderlanD").build().unwrap());
    let (lab, mut parts) = (&rig.lab, Parts::of(&request));
    let mut plain = decrypt(lab, &request, &as_holder(HOME));
    let length = plain.len() - 40;
    let (avps, last) = plain.split_at_mut(length);
    avps.iter_mut().filter(|octet| **octet == b'D').for_each(|octet| *octet = b'd');
    let binding = request.get(avp::E2E_SEQUENCE).unwrap().get(avp::CMS_BINDING).unwrap();
    last[8..].copy_from_slice(&Sha256::digest([&binding[28..], avps].concat()));
    lab.write("plain", plain);
    let mut envelope =
        run(lab, &format!("openssl cms -encrypt -binary -outform DER -in plain {encrypting}"));
    spoil(&mut envelope);
    parts.set(avp::CMS_ENCRYPTED_DATA.id(), &envelope);
    lab.write("input", parts.signed_input());
    let sign = format!(
        "openssl cms -sign -binary -outform DER -in input -signer ca/{VISITED}.pem -inkey ca/{VISITED}.key"
    );
    parts.set(avp::CMS_SIGNED_DATA.id(), &run(lab, &format!("{sign} {signing}")));
    rig.deliver(&parts.join())
}

pub fn we_read_openssls(suite: &Suite) {
    let mut rig = suite.rig("key_reuse = 0");
    let (encrypting, signing) =
        (format!("-recip ca/{HOME}.pem {}", suite.encrypting), suite.signing);
    for (more_to_encrypt, more_to_sign) in
        [("", ""), ("-stream", "-nocerts -nosmimecap"), (&format!("-recip ca/{VISITED}.pem"), "")]
    {
        let answer = remade(
            &mut rig,
            &format!("{encrypting} {more_to_encrypt}"),
            &format!("{signing} {more_to_sign}"),
            |envelope| {
                assert_eq!(envelope[1] == 0x80, more_to_encrypt == "-stream");
            },
        );
        assert_eq!(
            answer.result_code(),
            Some(result::SUCCESS),
            "{:?}",
            answer.get(avp::ERROR_MESSAGE)
        );
    }

    let other = if suite.name == "modern" { LEGACY } else { MODERN };
    assert_refused(&remade(&mut rig, &encrypting, other.signing, |_| {}), 5019, "another suite");
    assert_refused(
        &remade(&mut rig, &format!("-recip ca/{HOME}.pem {}", other.encrypting), signing, |_| {}),
        5019,
        "its cipher",
    );
    assert_refused(
        &remade(&mut rig, &encrypting.replace(HOME, VISITED), signing, |_| {}),
        5023,
        "not encrypted for",
    );

    // A wrong key, wrong padding and wrong content.
    for place in [|_| 200, |length| length - 1, |length| length - 40] as [fn(usize) -> usize; 3] {
        let answer = remade(&mut rig, &encrypting, signing, |envelope| {
            let at = place(envelope.len());
            envelope[at] ^= 0x55;
        });
        let said = (answer.result_code(), answer.get(avp::ERROR_MESSAGE));
        assert_eq!(said, (Some(5004), Some("CMS-Encrypted-Data cannot be decrypted")));
    }
}

pub fn an_envelope_opens_only_in_its_own_association() {
    let mut rig = MODERN.rig("key_reuse = 0");
    let [earlier, ..] = rig.exchange(&good_login(&rig.nas));
    let (encrypting, stolen) =
        (format!("-recip ca/{HOME}.pem"), earlier.get(avp::CMS_ENCRYPTED_DATA).unwrap());
    for code in [result::SUCCESS, result::INVALID_AVP_VALUE] {
        let answer =
            remade(&mut rig, &encrypting, MODERN.signing, |envelope| *envelope = stolen.to_vec());
        assert_eq!(answer.result_code(), Some(code));
        rig.lab.caliper(&format!("reload --admin {}", rig.visited.admin));
    }
}

/// The octets that `openssl asn1parse` shows for the first string of this length.
fn string_of(lab: &Lab, envelope: &[u8], length: usize) -> Vec<u8> {
    lab.write("parsed.der", envelope);
    let parsed =
        String::from_utf8(run(lab, "openssl asn1parse -inform DER -in parsed.der")).unwrap();
    let line = parsed
        .lines()
        .find(|line| line.contains(&format!("l={length:4} prim: OCTET STRING")))
        .unwrap();
    let number =
        |text: &str| text.trim().split([' ', ':']).next().unwrap().parse::<usize>().unwrap();
    envelope[number(line) + number(line.split_once("hl=").unwrap().1)..][..length].to_vec()
}

/// RFC 3185 section 4: the wrapping key is the earlier key, reversed.
pub fn openssl_follows_our_key_reuse() {
    let mut rig = MODERN.rig("");
    let [[first, ..], [second, answer, _]] = [(); 2].map(|()| rig.exchange(&good_login(&rig.nas)));
    let (lab, envelope) = (&rig.lab, first.get(avp::CMS_ENCRYPTED_DATA).unwrap());
    assert!(print(lab, envelope).contains("1.2.840.113549.1.9.16.2.30"));
    lab.write("hidden", string_of(lab, envelope, 256));
    let mut key = run(
        lab,
        &format!(
            "openssl pkeyutl -decrypt -in hidden -inkey ca/{HOME}.key -pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256"
        ),
    );
    key.reverse();
    let id = string_of(lab, second.get(avp::CMS_ENCRYPTED_DATA).unwrap(), 16);
    assert!(has(envelope, &id));
    let options = format!("-secretkey {} -secretkeyid {}", hex::encode(key), hex::encode(id));
    assert!(has(&decrypt(lab, &second, &options), PASSWORD.as_bytes()));
    assert!(has(&decrypt(lab, &answer, &options), &[10, 64, 0, 7]));
}

pub fn openssl_verifies_our_evidence() {
    let mut rig = MODERN.rig("");
    let mut acr =
        rig.nas.request(command::ACCOUNTING, application::BASE_ACCOUNTING, "s;1", "home.example");
    acr.put(avp::ACCOUNTING_RECORD_TYPE, 1).put(avp::ACCOUNTING_RECORD_NUMBER, 0);
    rig.exchange(&acr.build().unwrap());
    let record =
        rig.lab.caliper(&format!("accounting export --json -c {HOME}.toml")).json().remove(0);
    let mut evidence =
        data_encoding::BASE64.decode(record["evidence"].as_str().unwrap().as_bytes()).unwrap();
    evidence.truncate(u32::from_be_bytes([0, evidence[1], evidence[2], evidence[3]]) as usize);
    let (lab, signed) = (&rig.lab, Message::parse(evidence).unwrap());
    verify(lab, &signed, "");

    // `openssl cms` passes over countersignatures, so its parts are checked one by one.
    let signature = signed.get(avp::CMS_SIGNED_DATA).unwrap();
    assert!(print(lab, signature).contains("countersignature"));
    lab.write("first", string_of(lab, signature, 256));
    let digest = run(lab, "openssl dgst -sha256 -binary first");
    let attributes =
        [&hex::decode("3131302f06092a864886f70d01090431220420").unwrap()[..], &digest].concat();
    assert!(has(signature, &attributes[1..]));
    lab.write("attributes", attributes);
    lab.write("second", &signature[signature.len() - 256..]);
    run(
        lab,
        &format!(
            "openssl dgst -sha256 -sigopt rsa_padding_mode:pss -prverify ca/{HOME}.key -signature second attributes"
        ),
    );
}
