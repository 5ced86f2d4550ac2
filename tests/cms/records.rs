//! Accounting records that neither realm can later deny.

use serde_json::Value;

use super::*;

fn stop(nas: &Wire, session: &str) -> Message {
    let mut acr =
        nas.request(command::ACCOUNTING, application::BASE_ACCOUNTING, session, "home.example");
    acr.put(avp::ACCOUNTING_RECORD_TYPE, 4)
        .put(avp::ACCOUNTING_RECORD_NUMBER, 1)
        .put(avp::USER_NAME, "alice@home.example")
        .put(avp::USER_PASSWORD, PASSWORD.as_bytes())
        .put(avp::ACCOUNTING_INPUT_OCTETS, 48_213);
    acr.build().unwrap()
}

fn export(lab: &Lab) -> Vec<Value> {
    lab.caliper(&format!("accounting export --json -c {HOME}.toml")).json()
}

/// The exit status, and the verdict or reason of each line.
fn verify(lab: &Lab, lines: &[Value], options: &str) -> (i32, String) {
    lab.write("export.json", lines.iter().map(|line| format!("{line}\n")).collect::<String>());
    let outcome = lab.try_caliper(&format!("accounting verify export.json --json {options}"));
    let said =
        |line: &Value| line.get("reason").unwrap_or(&line["verdict"]).as_str().unwrap().to_owned();
    (outcome.status, outcome.json().iter().map(said).collect::<Vec<_>>().join("; "))
}

#[test]
fn an_export_is_verified_offline_in_either_suite_and_with_any_cover() {
    for more in ["", "suite = 'legacy'", "encrypt = 'secrets'"] {
        let keys = format!("{REQUIRED}{more}");
        let mut rig = Rig::new(&keys, &keys);
        for session in ["s;1", "s;2", "s;2"] {
            assert_eq!(rig.exchange(&stop(&rig.nas, session))[2].result_code(), SUCCESS);
        }
        let lines = export(&rig.lab);
        assert_eq!(
            (&lines[0]["origin_host"], &lines[0]["input_octets"]),
            (&NAS.into(), &48_213.into())
        );
        assert_eq!(
            verify(&rig.lab, &lines, "--ca ca/ca.pem"),
            (0, "verified; verified".into()),
            "{more}"
        );
        let evidence = data_encoding::BASE64
            .decode(lines[0]["evidence"].as_str().unwrap().as_bytes())
            .unwrap();
        assert!(!evidence.windows(PASSWORD.len()).any(|text| text == PASSWORD.as_bytes()));
    }
}

#[test]
fn what_is_changed_copied_or_unsigned_in_an_export_is_found() {
    let mut rig = Rig::new(REQUIRED, "require = 'visited.example'");
    rig.exchange(&stop(&rig.nas, "s;1"));
    let mut stranger = Wire::open(rig.home.address(), "nas.other.example");
    assert_eq!(stranger.ask(&stop(&stranger, "s;2")).result_code(), SUCCESS);
    let (lab, ca) = (&rig.lab, "--ca ca/ca.pem");
    let [signed, unsigned] = export(lab).try_into().unwrap();
    let changed = |from: &str, to: &str| {
        serde_json::from_str::<Value>(&signed.to_string().replacen(from, to, 1)).unwrap()
    };
    let mut cheaper = signed.clone();
    cheaper["input_octets"] = 1.into();
    let mut evidence =
        data_encoding::BASE64.decode(signed["evidence"].as_str().unwrap().as_bytes()).unwrap();
    *evidence.iter_mut().nth_back(30).unwrap() ^= 1;
    let mut forged = signed.clone();
    forged["evidence"] = data_encoding::BASE64.encode(&evidence).into();
    section(lab, "other", HOME);
    for (lines, options, status, said) in [
        (vec![cheaper], ca, 1, "its input_octets is not what was signed"),
        (vec![changed("\"value\":48213", "\"value\":1")], ca, 1, "its avps is not what was signed"),
        (
            vec![changed("\"input_octets\":48213,", "")],
            ca,
            1,
            "its input_octets is not what was signed",
        ),
        (vec![forged], ca, 1, "its disclosed part is not the one that was signed"),
        (vec![changed("\"evidence\":\"", "\"evidence\":\"AAAA")], ca, 1, ""),
        (vec![signed.clone(), signed.clone()], ca, 1, "verified; it is the record of line 1 again"),
        (vec![signed.clone()], "--ca other/ca.pem", 1, "the certificate of aaa.visited.example"),
        (vec![signed.clone(), unsigned.clone()], ca, 1, "verified; unsigned"),
        (
            vec![signed.clone(), unsigned],
            "--ca ca/ca.pem --allow-unsigned",
            0,
            "verified; unsigned",
        ),
        (vec![], ca, 1, ""),
    ] {
        let outcome = verify(lab, &lines, options);
        assert!(outcome.0 == status && outcome.1.starts_with(said), "{said}: {outcome:?}");
    }
}

#[test]
fn a_field_that_comes_twice_is_found_and_one_later_revocation_does_no_harm() {
    let mut rig = Rig::new(REQUIRED, REQUIRED);
    rig.exchange(&stop(&rig.nas, "s;1"));
    let (lab, lines, signed_by) = (&rig.lab, export(&rig.lab), std::time::SystemTime::now());
    lab.write("twice.json", lines[0].to_string().replacen('{', "{\"input_octets\":1,", 1));
    assert!(
        lab.try_caliper("accounting verify twice.json --ca ca/ca.pem")
            .stdout
            .contains("it has a field twice")
    );
    support::wait_until("the next second", || signed_by.elapsed().unwrap().as_secs() > 0);
    for (host, said) in [(VISITED, "verified"), (HOME, "both certificates have been revoked since")]
    {
        lab.caliper(&format!("pki revoke {host} --dir ca"));
        let outcome = verify(lab, &lines, "--ca ca/ca.pem --crl ca/crl.pem");
        assert!(outcome.1.starts_with(said), "{outcome:?}");
    }
}
