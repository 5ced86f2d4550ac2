//! The files in which OpenSSL hands out a certificate and its key.

use super::openssl::Openssl;
use crate::support::node::Lab;

const HOST: &str = "relay.broker.example";

pub fn every_form_is_loaded() {
    let lab = Lab::default();
    let openssl = Openssl::new(&lab);
    lab.certify("ca", "first.example");
    lab.write("password", "sésame\n");
    let check = |files: &str| {
        let file = lab.configure(
            HOST,
            &["tls://127.0.0.1:0"],
            &format!("[tls]\n{files}\n[[peer]]\nidentity = '*'"),
        );
        lab.try_caliper(&format!("check -c {file}"))
    };
    for key in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384"] {
        openssl.run(&format!("req -new -newkey {key} -nodes -keyout key.pem -subj /CN={HOST} -outform der -out request.der"));
        lab.caliper(&format!("pki issue {HOST} --request request.der --dir ca"));
        std::fs::rename(lab.dir().join(format!("ca/{HOST}.pem")), lab.dir().join("cert.pem"))
            .unwrap();
        let pkcs12 = "pkcs12 -export -in cert.pem -inkey key.pem -certfile ca/ca.pem";
        let (as_key, as_cert) = (
            "cert = 'cert.pem'\nkey = 'made'\nca = 'ca/ca.pem'",
            "cert = 'made'\nkey = 'key.pem'\nca = 'ca/ca.pem'",
        );
        let as_ca = "cert = 'cert.pem'\nkey = 'key.pem'\nca = 'made'";
        let as_all = "cert = 'made'\nca = 'made'";
        for (command, is_encrypted, files) in [
            ("pkey -in key.pem -traditional", false, as_key),
            ("pkey -in key.pem -outform der", false, as_key),
            ("pkey -in key.pem -aes256", true, as_key),
            ("pkey -in key.pem -traditional -aes128", true, as_key),
            ("pkey -in key.pem -traditional -aes192", true, as_key),
            ("pkey -in key.pem -traditional -aes256", true, as_key),
            ("pkey -in key.pem -traditional -des3", true, as_key),
            ("pkcs8 -topk8 -in key.pem -outform der", true, as_key),
            ("pkcs8 -topk8 -in key.pem -v2 des3 -v2prf hmacWithSHA1", true, as_key),
            ("pkcs8 -topk8 -in key.pem -scrypt -scrypt_N 256", true, as_key),
            ("crl2pkcs7 -nocrl -certfile ca/ca.pem -certfile cert.pem", false, as_cert),
            (
                "crl2pkcs7 -nocrl -certfile cert.pem -certfile ca/ca.pem -outform der",
                false,
                as_cert,
            ),
            ("crl2pkcs7 -nocrl -certfile ca/ca.pem", false, as_ca),
            ("pkcs12 -export -nokeys -in ca/ca.pem", true, as_ca),
            (pkcs12, true, as_all),
            (&format!("{pkcs12} -legacy"), true, as_all),
            (&format!("{pkcs12} -passout pass:"), false, as_all),
        ] {
            let (option, setting) = if is_encrypted {
                ("-passout file:password", "password = { file = 'password' }")
            } else {
                ("", "")
            };
            openssl.run(&format!("{command} {option} -out made"));
            let checked = check(&format!("{files}\n{setting}"));
            assert!(checked.status == 0 && checked.stderr.is_empty(), "{command}: {checked:?}");
            if is_encrypted {
                let refused = check(&format!("{files}\npassword = 'wrong'"));
                assert!(
                    refused.stderr.contains("made: the password is wrong"),
                    "{command}: {refused:?}"
                );
            }
        }
    }
}

/// `openssl x509 -req` makes such a certificate unless it is given extensions.
pub fn version_1_opens_a_link_and_can_be_renewed() {
    let lab = Lab::default();
    let (openssl, tls) = (Openssl::new(&lab), lab.certify("ca", HOST));
    let relay = lab.node(
        HOST,
        &["tls://127.0.0.1:0"],
        &format!("{tls}accept_common_name = true\n[[peer]]\nidentity = '*'"),
    );
    openssl.run("req -new -newkey rsa:2048 -nodes -keyout mme.key -subj /DC=a/DC=b/CN=mme.localdomain -out mme.csr");
    openssl.run("x509 -req -in mme.csr -CA ca/ca.pem -CAkey ca/ca.key -out mme.pem");
    let send = format!(
        "send DWR --connect {} --peer {HOST} --identity mme.localdomain --cert mme.pem --key mme.key --ca ca/ca.pem",
        relay.urls[0]
    );
    lab.caliper(&send);

    // The authority's key may be encrypted too.
    openssl.run("pkey -in ca/ca.key -aes256 -passout pass:sesame -out encrypted.key");
    std::fs::rename(lab.dir().join("encrypted.key"), lab.dir().join("ca/ca.key")).unwrap();
    lab.write("password", "sesame");
    lab.caliper("pki renew mme.pem ca --dir ca --password-file password");
    openssl.run("verify -check_ss_sig -CAfile ca/ca.pem mme.pem");
    lab.caliper(&send);
}

pub fn check_judges_the_stapled_response() {
    let lab = Lab::default();
    let openssl = Openssl::new(&lab);
    for host in [HOST, "other.example"] {
        lab.certify("ca", host);
    }
    let serial = lab.caliper(&format!("pki show ca/{HOST}.pem --json")).json()[0]["serial"]
        .as_str()
        .unwrap()
        .to_uppercase();
    let eap = format!(
        "[home.eap]\nmethods = ['peap']\ntls = {{ cert = 'ca/{HOST}.pem', key = 'ca/{HOST}.key', ocsp = 'response' }}"
    );
    for (about, entry, fault) in [
        (HOST, "V\t20990101000000Z\t", None),
        (HOST, "R\t20990101000000Z\t200101000000Z", Some("it has been revoked, by OCSP")),
        ("other.example", "V\t20990101000000Z\t", Some("is about another certificate")),
    ] {
        lab.write("index", format!("{entry}\t{serial}\tunknown\t/CN=any\n"));
        openssl.run(&format!(
            "ocsp -index index -CA ca/ca.pem -rsigner ca/ca.pem -rkey ca/ca.key -issuer ca/ca.pem -cert ca/{about}.pem -ndays 1 -noverify -respout response"
        ));
        let checked = lab.try_caliper(&format!("check -c {}", lab.configure(HOST, &[], &eap)));
        assert!(
            checked.status == i32::from(fault.is_some())
                && checked.stderr.contains(fault.unwrap_or("")),
            "{checked:?}"
        );
    }
}
