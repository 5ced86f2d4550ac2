use proptest::collection::vec;
use proptest::prelude::*;

use super::attribute::*;
use super::packet::Malformed;
use super::shared_secret::Forged;
use super::translate::{unreadable_limit, write_attributes, write_avps};
use super::*;
use crate::diameter::{
    AvpWriter, Flags, Header, Key, MessageBuilder, application, avp, command, kind, result,
};
use crate::dictionary::{AvpTree, Dictionary, Strictness};
use crate::testing::seeded;

type Attributes = Vec<(u8, Vec<u8>)>;

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// The secret of the examples in RFC 2865 and RFC 5997.
fn secret() -> SharedSecret {
    SharedSecret::new(b"xyzzy5461")
}

fn login() -> Vec<u8> {
    bytes(
        "01000038 0f403f9473978057bd83d5cb98f4227a 01066e656d6f 02120dbe708d93d413ce3196e43f782a0aee 0406c0a80110 050600000003",
    )
}

#[test]
fn the_exchange_of_rfc_2865_section_7_1_is_read() {
    let (secret, request) = (secret(), login());
    let accept =
        bytes("02000026 86fe220e7624ba2a1005f6bf9b55e0b2 060600000001 0f0600000000 0e06c0a80103");
    let request = Packet::parse(&request).unwrap();
    let cipher = secret.cipher_of(request);
    assert_eq!(cipher.verify(request), Ok(Proof::None));
    assert_eq!(
        &cipher.reveal(request.first(USER_PASSWORD).unwrap()).unwrap()[..],
        b"arctangent\0\0\0\0\0\0"
    );
    assert_eq!(cipher.hide(b"arctangent"), request.first(USER_PASSWORD).unwrap());
    assert_eq!(cipher.verify(Packet::parse(&accept).unwrap()), Ok(Proof::Digest));
}

#[test]
fn no_bit_of_the_status_server_of_rfc_5997_can_change_unnoticed() {
    let status =
        bytes("0cda0026 8a54f4686fb394c52866e302185d0623 50125a665e2e1e8411f3e243822097c84fa3");
    let verdict = |bytes: &[u8]| {
        Packet::parse(bytes).ok().and_then(|packet| secret().cipher_of(packet).verify(packet).ok())
    };
    assert_eq!(verdict(&status), Some(Proof::MessageAuthenticator));
    for bit in 0..status.len() * 8 {
        let mut changed = status.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert_ne!(verdict(&changed), Some(Proof::MessageAuthenticator), "bit {bit}");
    }
}

#[test]
fn a_second_message_authenticator_is_refused() {
    let secret = secret();
    let mut request = PacketBuilder::request(Code::ACCESS_REQUEST, 1, &secret);
    request.put(MESSAGE_AUTHENTICATOR, &[0; 16]);
    let request = request.finish().unwrap();
    let request = Packet::parse(&request).unwrap();
    assert_eq!(secret.cipher_of(request).verify(request), Err(Forged::Form));
}

#[test]
fn framing_is_checked_and_padding_is_ignored() {
    let with = |change: fn(&mut Vec<u8>)| {
        let mut bytes = login();
        change(&mut bytes);
        Packet::parse(&bytes).map(|packet| packet.attributes().count())
    };
    assert_eq!(with(|bytes| bytes.extend([1, 1, 1])), Ok(4));
    assert_eq!(with(|bytes| bytes.truncate(19)), Err(Malformed::NoHeader(19)));
    assert_eq!(with(|bytes| bytes.truncate(55)), Err(Malformed::Cut { declared: 56, actual: 55 }));
    assert_eq!(with(|bytes| bytes[3] = 19), Err(Malformed::Length(19)));
    assert_eq!(with(|bytes| bytes[2] = 16), Err(Malformed::Length(4152)));
    assert_eq!(with(|bytes| bytes[21] = 1), Err(Malformed::AttributeLength(1)));
    assert_eq!(with(|bytes| bytes[51] = 7), Err(Malformed::AttributeLength(5)));
}

fn header_for(code: Code, is_eap: bool) -> Header {
    let (command, application) = match code {
        Code::ACCOUNTING_REQUEST => (command::ACCOUNTING, application::BASE_ACCOUNTING),
        _ if is_eap => (command::DIAMETER_EAP, application::EAP),
        _ => (command::AA, application::NASREQ),
    };
    let flags = if code.is_request() { Flags::REQUEST } else { Flags::NONE };
    Header { flags, command, application, hop_by_hop: 0, end_to_end: 0 }
}

/// A packet of this code whose hidden values are under a fixed authenticator.
fn packet(code: Code, fill: impl FnOnce(&mut PacketBuilder<'_>)) -> Option<Vec<u8>> {
    let (secret, request) = (secret(), login());
    let mut packet = PacketBuilder::reply(code, Packet::from_checked(&request), &secret);
    fill(&mut packet);
    packet.finish().ok()
}

fn to_diameter(packet: &[u8]) -> Result<MessageBuilder, String> {
    let (secret, packet) = (secret(), Packet::parse(packet).unwrap());
    let mut message = MessageBuilder::new(header_for(packet.code(), packet.has(EAP_MESSAGE)));
    let cipher = secret.cipher(Packet::from_checked(&login()).authenticator());
    write_avps(packet, cipher, Dictionary::builtin(), |_, _| true, &mut message).map(|()| message)
}

/// Sorted by type, without Message-Authenticator. The error is a Result-Code.
fn to_radius(code: Code, message: &MessageBuilder) -> Result<Attributes, u32> {
    let mut outcome = Ok(());
    let packet = packet(code, |out| {
        outcome = write_attributes(message.avps(), Dictionary::builtin(), |_| true, out)
    });
    outcome.map_err(|refusal| refusal.code)?;
    Ok(sorted(&packet.ok_or(result::INVALID_AVP_LENGTH)?))
}

fn sorted(packet: &[u8]) -> Attributes {
    let attributes = Packet::parse(packet)
        .unwrap()
        .attributes()
        .filter(|(kind, _)| *kind != MESSAGE_AUTHENTICATOR);
    let mut attributes: Attributes =
        attributes.map(|(kind, value)| (kind, value.to_vec())).collect();
    attributes.sort_by_key(|(kind, _)| *kind);
    attributes
}

/// Each attribute is its type and then its value, in hex.
fn of_hex(code: Code, attributes: &[&str]) -> Vec<u8> {
    packet(code, |out| {
        attributes
            .iter()
            .map(|text| bytes(text))
            .for_each(|bytes| _ = out.put(bytes[0], &bytes[1..]))
    })
    .unwrap()
}

fn of_names(code: Code, avps: &[&str]) -> MessageBuilder {
    let (mut tree, mut message) =
        (AvpTree::default(), MessageBuilder::new(header_for(code, false)));
    avps.iter().for_each(|avp| tree.add(avp, Dictionary::builtin()).unwrap());
    tree.write(&mut message);
    message
}

#[test]
fn each_kind_of_attribute_becomes_its_avp_and_comes_back_as_it_was() {
    let (login, record, accept) =
        (Code::ACCESS_REQUEST, Code::ACCOUNTING_REQUEST, Code::ACCESS_ACCEPT);
    let cases: [(Code, &[&str], &str); 19] = [
        (record, &["31 00000004"], "Termination-Cause = 14 (IDLE_TIMEOUT)"),
        (
            record,
            &["2a 00000002", "34 00000003", "2b ffffffff"],
            "Accounting-Input-Octets = 12884901890; Accounting-Output-Octets = 4294967295",
        ),
        (
            record,
            &["2f 00000007", "37 7fffffff"],
            "Accounting-Input-Packets = 7; Event-Timestamp = 2038-01-19T03:14:07Z",
        ),
        (record, &["2c 31", "2c 32"], "Acct-Session-Id = 1; RADIUS-Attribute = ,2"),
        (record, &["2e 01", "1f ff"], "RADIUS-Attribute = 0x2e01; RADIUS-Attribute = 0x1fff"),
        (
            login,
            &["1a 000028af 06 06 0a000001", "1a 000028af 04 06 0a000002"],
            "3GPP-SGSN-Address = 10.0.0.1; 3GPP-Charging-Gateway-Address = 10.0.0.2",
        ),
        (
            login,
            &["1a 000028af 03 06 00000002", "1a 000028af 15 03 06"],
            "3GPP-PDP-Type = 2 (IPV6); 3GPP-RAT-Type = 0x06",
        ),
        (login, &["1a 000028af 02 03 01"], "RADIUS-Attribute = 0x1a000028af020301"),
        (
            login,
            &["1a 00007ed9 63 03 41", "c8 42", "7f 43"],
            "AVP 32473:99 = 0x41; RADIUS-Attribute = 0xc842; AVP 127 = 0x43",
        ),
        (login, &["1a 000001ad 0000900a 01"], "RADIUS-Attribute = 0x1a000001ad0000900a01"),
        (login, &["f1 01 00000001"], "RADIUS-Attribute = 0xf10100000001"),
        (
            accept,
            &["61 0040 20010db800000001", "a8 20010db8000000000000000000000001"],
            "Framed-IPv6-Prefix = 2001:db8:0:1::/64; Framed-IPv6-Address = 2001:db8::1",
        ),
        (accept, &["1b 0000003c"], "Session-Timeout = 60"),
        (
            accept,
            &["1b 0000003c", "1d 00000001"],
            "Authorization-Lifetime = 60; Re-Auth-Request-Type = 1 (AUTHORIZE_AUTHENTICATE)",
        ),
        (accept, &["5c 610062"], "NAS-Filter-Rule = a; NAS-Filter-Rule = b"),
        (
            Code::ACCESS_CHALLENGE,
            &["1b 0000001e", "4f 01020004", "65 000000ca"],
            "Multi-Round-Time-Out = 30; EAP-Reissued-Payload = (hidden)",
        ),
        (
            accept,
            &["40 0000000d", "41 00000006", "51 3432"],
            "Tunneling; Tunnel-Type = 13 (VLAN); Tunnel-Medium-Type = 6 (IEEE_802); Tunnel-Private-Group-Id = 42; Tunnel-Client-Endpoint =; Tunnel-Server-Endpoint =",
        ),
        (
            accept,
            &["40 07000003", "43 07 61"],
            "Tunneling; Tunnel-Type = 3 (L2TP); Tunnel-Server-Endpoint = a; Tunnel-Medium-Type = 0; Tunnel-Client-Endpoint =; RADIUS-Tunnel-Tags = 0x07",
        ),
        (
            accept,
            &["43 01 61", "43 02 62"],
            "Tunneling; Tunnel-Server-Endpoint = a; Tunnel-Type = 0; Tunnel-Medium-Type = 0; Tunnel-Client-Endpoint =; \
             Tunneling; Tunnel-Server-Endpoint = b; Tunnel-Type = 0; Tunnel-Medium-Type = 0; Tunnel-Client-Endpoint =",
        ),
    ];
    for (code, attributes, avps) in cases {
        let packet = of_hex(code, attributes);
        let message = to_diameter(&packet).unwrap();
        assert_eq!(Dictionary::builtin().to_line(message.avps()), avps);
        assert_eq!(to_radius(code, &message), Ok(sorted(&packet)), "{avps}");
    }
}

#[test]
fn several_attributes_of_a_vendor_in_one_become_several_avps() {
    let message =
        to_diameter(&of_hex(Code::ACCESS_REQUEST, &["1a 000028af 010331 070601020304"])).unwrap();
    assert_eq!(
        Dictionary::builtin().to_line(message.avps()),
        "3GPP-IMSI = 1; 3GPP-GGSN-Address = 1.2.3.4"
    );
    assert!(message.avps().iter().all(|avp| !avp.is_mandatory()));
}

#[test]
fn chap_takes_its_challenge_from_the_attribute_or_else_the_authenticator() {
    let password = format!("03 01{}", "ab".repeat(16));
    let given = to_diameter(&of_hex(Code::ACCESS_REQUEST, &[&password, "3c 0102030405"])).unwrap();
    assert_eq!(given.avps().get_all(avp::CHAP_CHALLENGE).collect::<Vec<_>>(), [[1, 2, 3, 4, 5]]);
    let implied = to_diameter(&of_hex(Code::ACCESS_REQUEST, &[&password])).unwrap();
    let attributes = to_radius(Code::ACCESS_REQUEST, &implied).unwrap();
    assert_eq!(
        attributes,
        [(CHAP_PASSWORD, bytes(&password[2..])), (CHAP_CHALLENGE, login()[4..20].to_vec())]
    );
}

#[test]
fn a_credential_that_cannot_be_read_or_is_there_twice_is_an_error() {
    for attributes in [
        &["02 0102"][..],
        &["03 01"],
        &["01 61", "01 62"],
        &["45 01 8001 00"],
        &["1a 00000137 1004 8001"],
    ] {
        assert!(to_diameter(&of_hex(Code::ACCESS_REQUEST, attributes)).is_err(), "{attributes:?}");
    }
}

#[test]
fn keys_and_tunnel_passwords_cross_in_clear_and_are_hidden_again_under_distinct_salts() {
    for length in [32, 16] {
        let [receive, send] = [1, 2].map(|byte| vec![byte; length]);
        let accept = packet(Code::ACCESS_ACCEPT, |out| {
            let hidden = [&send[..], &receive, b"tunnel"].map(|clear| out.salted(clear));
            out.put(EAP_MESSAGE, &[3, 1, 0, 4])
                .put_vendor(311, 16, &hidden[0])
                .put_vendor(311, 17, &hidden[1]);
            out.put_parts(TUNNEL_PASSWORD, &[&[1], &hidden[2]]);
        });
        let message = to_diameter(&accept.unwrap()).unwrap();
        assert_eq!(
            message.avps().get(avp::EAP_MASTER_SESSION_KEY).unwrap(),
            [&receive[..], &send].concat()
        );
        assert_eq!(
            message.avps().get(avp::TUNNELING).unwrap().get(avp::TUNNEL_PASSWORD).unwrap(),
            b"tunnel"
        );

        let (secret, attributes) = (secret(), to_radius(Code::ACCESS_ACCEPT, &message).unwrap());
        let [(_, first), (_, second), (_, password), _] = &attributes[..] else {
            panic!("{attributes:?}")
        };
        let hidden = [&first[6..], &second[6..], &password[1..]];
        let cipher = secret.cipher(Packet::from_checked(&login()).authenticator());
        assert_eq!(
            hidden.map(|value| cipher.reveal_salted(value).unwrap().to_vec()),
            [receive, send, b"tunnel".to_vec()]
        );
        assert_eq!((first[4], second[4], password[0]), (17, 16, 1));
        let salts: std::collections::HashSet<_> =
            hidden.iter().map(|value| &value[..2]).filter(|salt| salt[0] >= 0x80).collect();
        assert_eq!(salts.len(), 3);
        for code in [Code::ACCESS_REJECT, Code::ACCESS_CHALLENGE] {
            assert_eq!(to_radius(code, &message), Ok(vec![(EAP_MESSAGE, vec![3, 1, 0, 4])]));
        }
    }
}

#[test]
fn an_accept_has_the_nearer_of_its_two_time_limits() {
    let limit = |avps: &[&str]| {
        to_radius(Code::ACCESS_ACCEPT, &of_names(Code::ACCESS_ACCEPT, avps)).unwrap()
    };
    let (seconds, renew) = (
        |count: u8| (SESSION_TIMEOUT, vec![0, 0, 0, count]),
        (TERMINATION_ACTION, vec![0, 0, 0, 1]),
    );
    assert_eq!(
        limit(&["Session-Timeout=90", "Authorization-Lifetime=60"]),
        [seconds(60), renew.clone()]
    );
    assert_eq!(limit(&["Session-Timeout=0", "Authorization-Lifetime=0"]), [seconds(1), renew]);
    assert_eq!(limit(&["Session-Timeout=90", "Authorization-Lifetime=4294967295"]), [seconds(90)]);
}

#[test]
fn what_must_be_obeyed_and_has_no_radius_form_is_an_error() {
    let long = |name: &str| format!("{name}={}", "é".repeat(127));
    for (avp, outcome) in [
        ("9999!=x", Err(result::AVP_UNSUPPORTED)),
        ("10415:1032!=x", Err(result::AVP_UNSUPPORTED)),
        ("9999=x", Ok(0)),
        ("Auth-Grace-Period=1", Ok(0)),
        ("Final-Unit-Indication.Final-Unit-Action=TERMINATE", Err(result::AVP_UNSUPPORTED)),
        ("MIP-Filter-Rule=deny in ip from any to any", Err(result::AVP_UNSUPPORTED)),
        ("CMS-Encrypted-Data=x", Err(result::AVP_UNSUPPORTED)),
        ("92!=deny in ip from any to any", Err(result::AVP_UNSUPPORTED)),
        ("242!=x", Err(result::AVP_UNSUPPORTED)),
        ("Accounting-Realtime-Required=DELIVER_AND_GRANT", Err(result::AVP_UNSUPPORTED)),
        ("Accounting-Realtime-Required=GRANT_AND_STORE", Ok(0)),
        (&long("Cisco-AVPair"), Err(result::INVALID_AVP_LENGTH)),
        (&long("32473:1"), Ok(0)),
        ("27!=x", Err(result::INVALID_AVP_VALUE)),
        (&long("Filter-Id"), Err(result::INVALID_AVP_LENGTH)),
        (&long("Reply-Message"), Ok(2)),
        (&long("EAP-Payload"), Ok(2)),
    ] {
        let attributes = to_radius(Code::ACCESS_ACCEPT, &of_names(Code::ACCESS_ACCEPT, &[avp]));
        assert_eq!(attributes.map(|all| all.len()), outcome, "{avp}");
    }
}

#[test]
fn a_carried_attribute_is_no_way_around_the_translation() {
    for filter in ["RADIUS-Attribute=0x0b61", "RADIUS-Attribute=0x5c61"] {
        let to = |code| to_radius(code, &of_names(code, &[filter]));
        assert_eq!(to(Code::ACCESS_REQUEST), Ok(Vec::new()));
        assert_eq!(to(Code::ACCESS_ACCEPT), Err(result::INVALID_AVP_VALUE));
    }
    let smuggled = ["0x0162", "0x2161", "0x5061", "0x4f03010004", "0x1a00000009010361"];
    let avps = smuggled.map(|value| format!("RADIUS-Attribute={value}"));
    let mut message = of_names(Code::ACCESS_ACCEPT, &avps.each_ref().map(String::as_str));
    [26, 33, 79, 80].into_iter().for_each(|code| {
        _ = AvpWriter::put(&mut message, Key::<kind::OctetString>::new(code, 0, false), b"x")
    });
    assert_eq!(to_radius(Code::ACCESS_ACCEPT, &message), Ok(Vec::new()));
}

fn any_attribute() -> impl Strategy<Value = (u8, Vec<u8>)> {
    let small = prop_oneof![Just(0), Just(1), Just(6), any::<u8>()];
    (prop_oneof![any::<u8>(), 24..70u8], prop_oneof![vec(small.clone(), 4), vec(small, 0..24)])
}

proptest! {
    #![proptest_config(seeded(2000))]

    /// A record that the home server refused would be sent for ever, and never stored.
    #[test]
    fn any_accounting_attributes_make_a_valid_acr(attributes in vec(any_attribute(), 0..12)) {
        let record = packet(Code::ACCOUNTING_REQUEST, |out| attributes.iter().for_each(|(kind, value)| _ = out.put(*kind, value)));
        let mut acr = to_diameter(&record.unwrap()).unwrap();
        prop_assert!(to_radius(Code::ACCOUNTING_REQUEST, &acr).is_ok());
        let head = ["Session-Id=s", "Origin-Host=h", "Origin-Realm=r", "Destination-Realm=d", "Accounting-Record-Type=2", "Accounting-Record-Number=0"];
        let mut whole = of_names(Code::ACCOUNTING_REQUEST, &head);
        acr.add_flags(Flags::PROXIABLE).avps().iter().for_each(|avp| _ = whole.copy(avp));
        let strictness = Strictness { max_avps: 10_000, max_nesting: 16, check_m_bit: true };
        prop_assert_eq!(Dictionary::builtin().validate(&whole.into_bytes(), strictness).map_err(|refusal| refusal.reason), Ok(()));
    }

    #[test]
    fn what_is_read_of_any_accept_can_be_written_again_unless_a_limit_is_unreadable(attributes in vec(any_attribute(), 0..12)) {
        let accept = packet(Code::ACCESS_ACCEPT, |out| attributes.iter().for_each(|(kind, value)| _ = out.put(*kind, value)));
        if let Ok(message) = to_diameter(&accept.unwrap()) {
            prop_assert!(to_radius(Code::ACCESS_ACCEPT, &message).is_ok() || unreadable_limit(message.avps()).is_some());
        }
    }
}
