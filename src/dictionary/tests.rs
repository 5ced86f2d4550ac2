use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::diameter::{Flags, Message, patch, result};
use crate::testing::seeded;

const STRICT: Strictness = Strictness { max_avps: 100, max_nesting: 4, check_m_bit: true };

fn origin() -> Origin {
    Origin { host: "a.example".parse().unwrap(), realm: "example".parse().unwrap() }
}

fn compose_with(dictionary: &Dictionary, command: &str, avps: &[&str]) -> Message {
    let mut draft = dictionary.draft(command, None).unwrap();
    for assignment in avps {
        draft.avps.add(assignment, dictionary).unwrap();
    }
    draft.complete(&origin(), "home.example").unwrap()
}

fn compose(command: &str, avps: &[&str]) -> Message {
    compose_with(Dictionary::builtin(), command, avps)
}

/// The result code, and Failed-AVP on one line.
fn verdict(request: &[u8]) -> (u32, String) {
    let dictionary = Dictionary::builtin();
    let Err(refusal) = dictionary.validate(request, STRICT) else {
        return (result::SUCCESS, String::new());
    };
    let answer =
        Message::parse(dictionary.refuse(request, &origin(), &refusal).into_bytes()).unwrap();
    let blamed = answer.get(avp::FAILED_AVP).map(|blamed| dictionary.to_line(blamed));
    (answer.result_code().unwrap(), blamed.unwrap_or_default())
}

#[test]
fn each_fault_gets_its_code_and_its_failed_avp() {
    let too_deep = format!("{}Class=x", "Proxy-Info.".repeat(5));
    for (command, avps, code, blamed) in [
        ("AAR", &["User-Name=alice", "NAS-Port-Type=99"][..], 2001, ""),
        ("AAR", &["9999=x", "10415:1=x"], 2001, ""),
        ("AAR", &["1=alice"], 3009, "User-Name = alice"),
        ("AAR", &["269!=product"], 3009, "Product-Name = product"),
        ("AAR", &["10415:9999!=x"], 5001, "AVP 10415:9999 = 0x78"),
        ("AAR", &["CHAP-Auth.9999!=x"], 5001, "CHAP-Auth; AVP 9999 = 0x78"),
        ("AAR", &["Auth-Request-Type=9"], 5004, "Auth-Request-Type = 9"),
        ("AAR", &["Auth-Application-Id=4"], 5004, "Auth-Application-Id = 4"),
        (
            "AAR",
            &["260!=0x0000010a4000000c00000001000001024000000c00000004"],
            5004,
            "Auth-Application-Id = 4",
        ),
        ("AAR", &["1!=0xff"], 5004, "User-Name = 0xff (does not fit its type)"),
        ("AAR", &["CHAP-Auth.CHAP-Ident=0x01"], 5005, "CHAP-Auth; CHAP-Algorithm = 0"),
        ("DPR", &[], 5005, "Disconnect-Cause = 0 (REBOOTING)"),
        ("AAR", &["Result-Code=2001"], 5008, "Result-Code = 2001 (SUCCESS)"),
        ("DWR", &["Destination-Realm=example"], 5008, "Destination-Realm = example"),
        ("AAR", &["Tunneling.Class=x"], 5008, "Tunneling; Class = x"),
        ("AAR", &["User-Name=first", "User-Name=second"], 5009, "User-Name = second"),
        ("AAR", &[&too_deep], 5012, ""),
        ("AAR", &["Class=x"; 101], 5012, ""),
        ("AAR", &["5!=0x01"], 5014, "NAS-Port = 0x01 (does not fit its type)"),
        ("AAR", &["402!=0x0000019340000040"], 5014, "CHAP-Auth; CHAP-Algorithm = 0"),
    ] {
        assert_eq!(
            verdict(compose(command, avps).as_bytes()),
            (code, blamed.to_owned()),
            "{avps:?}"
        );
    }
}

#[test]
fn header_faults_are_protocol_errors() {
    for (command, flags) in [("AAR", Flags::ERROR), ("DWR", Flags::PROXIABLE)] {
        let mut request = compose(command, &[]).as_bytes().to_vec();
        patch::add_flags(&mut request, flags);
        assert_eq!(verdict(&request).0, result::INVALID_HDR_BITS);
    }
    let unknown = Dictionary::builtin().draft("9999", Some(1)).unwrap();
    assert_eq!(verdict(unknown.complete(&origin(), "x").unwrap().as_bytes()).0, 3001);
}

#[test]
fn an_error_answer_still_meets_the_grammar_of_its_command() {
    let dictionary = Dictionary::builtin();
    let request = compose("ACR", &["Accounting-Record-Type=77", "Accounting-Record-Number=5"]);
    let refusal = dictionary.validate(request.as_bytes(), STRICT).unwrap_err();
    let answer = dictionary.refuse(request.as_bytes(), &origin(), &refusal).build().unwrap();
    assert_eq!(answer.header().flags, Flags::PROXIABLE);
    assert_eq!(answer.avps().iter().next().unwrap().id(), avp::SESSION_ID.id());
    assert_eq!(answer.get(avp::ACCOUNTING_RECORD_TYPE), Some(1));
    assert_eq!(answer.get(avp::ACCOUNTING_RECORD_NUMBER), Some(5));
}

#[test]
fn every_data_type_goes_from_text_to_the_wire_and_back() {
    let cases = [
        ("OctetString", "0x00ff", "00ff"),
        ("Integer32", "-2", "fffffffe"),
        ("Integer64", "-2", "fffffffffffffffe"),
        ("Unsigned32", "4294967295", "ffffffff"),
        ("Unsigned64", "18446744073709551615", "ffffffffffffffff"),
        ("Float32", "1.5", "3fc00000"),
        ("Float64", "-0.25", "bfd0000000000000"),
        ("Address", "2001:db8::1", "000220010db8000000000000000000000001"),
        ("Time", "2036-02-07T06:28:17Z", "00000001"),
        ("UTF8String", "zoë", "7a6fc3ab"),
        ("DiameterIdentity", "a.b", "612e62"),
        ("DiameterURI", "aaa://a.b", "6161613a2f2f612e62"),
        ("Enumerated", "7", "00000007"),
        ("IPFilterRule", "deny in ip", "64656e7920696e206970"),
    ];
    for (data_type, text, wire) in cases {
        let mut dictionary = Dictionary::builtin().clone();
        let file = format!("avp.Sample = {{ code = 1, vendor = 32473, type = \"{data_type}\" }}");
        dictionary.add("test", &file, super::Standing::Own).unwrap();
        let request = compose_with(&dictionary, "AAR", &[&format!("Sample={text}")]);
        assert_eq!(hex::encode(request.avps().iter().last().unwrap().data()), wire);
        assert!(
            dictionary.describe(&request).ends_with(&format!("  Sample = {text}\n")),
            "{data_type}"
        );
    }
}

#[test]
fn secrets_are_hidden_unless_asked_for() {
    let request = compose("AAR", &["User-Password=hunter2", "CHAP-Auth.CHAP-Response=hunter2"]);
    let dictionary = Dictionary::builtin();
    assert!(!dictionary.describe(&request).contains("hunter2"));
    assert!(!dictionary.to_json(&request, Secrets::Hidden).to_string().contains("hunter2"));
    assert_eq!(dictionary.to_text(&request, Secrets::Shown).matches("hunter2").count(), 2);
}

#[test]
fn a_bad_dictionary_is_refused_with_the_cause() {
    for (file, cause) in [
        ("avp.X = { code = 1, type = \"Time\" }", "X: code 1 already belongs to User-Name"),
        (
            "avp.X = { code = 9000, typ = \"Time\" }",
            ":1: unknown key `typ`; the nearest valid key is `type`",
        ),
        (
            "avp.X = { code = 9000, type = \"Grouped\", members = \"{Clas}\" }",
            "the nearest is Class",
        ),
        (
            "avp.X = { code = 9000, type = \"Grouped\", members = \"2*1{Class}\" }",
            "more than it allows",
        ),
        (
            "fragment.a = \"@a\"\navp.X = { code = 9000, type = \"Grouped\", members = \"@a\" }",
            "themselves",
        ),
    ] {
        let error = Dictionary::builtin()
            .clone()
            .add("test", file, super::Standing::Own)
            .unwrap_err()
            .to_string();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn any_damaged_request_gets_a_sound_answer(damage in vec((4..400usize, any::<u8>()), 1..5)) {
        let sound = compose("AAR", &[
            "User-Name=alice", "CHAP-Auth.CHAP-Algorithm=5", "CHAP-Auth.CHAP-Ident=0x01",
            "Proxy-Info.Proxy-Host=a.example", "Proxy-Info.Proxy-State=1", "Event-Timestamp=now",
        ]);
        let mut request = sound.as_bytes().to_vec();
        for (at, byte) in damage {
            request[at % sound.as_bytes().len()] = byte;
        }
        let dictionary = Dictionary::builtin();
        if let Err(refusal) = dictionary.validate(&request, STRICT) {
            let answer = Message::parse(dictionary.refuse(&request, &origin(), &refusal).into_bytes());
            let text = dictionary.describe(&answer.unwrap());
            prop_assert!(text.contains("Error-Message") && !text.contains('\x1b'));
        }
    }
}
