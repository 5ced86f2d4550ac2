use proptest::collection::vec;
use proptest::prelude::*;

use super::gtp::{self, EndUserAddress, Message};
use super::pco::{Credentials, Flaw, Options, Proof};
use super::router;
use crate::testing::seeded;

const DIGEST: &str = "075a3d30ff62a64cd9f504eee3596876";
const CHALLENGE: &str = "7e465597038d111908d3cc9c0e1a881e";
const NAME: &str = "79616368613733";

fn parse(text: &str, may_be_inline: bool) -> Options {
    Options::parse(&hex::decode(text.replace(' ', "")).unwrap(), may_be_inline)
}

#[test]
fn each_layout_gives_the_same_challenge() {
    let proof = Proof::Chap {
        identifier: 1,
        digest: hex::decode(DIGEST).unwrap().try_into().unwrap(),
        challenge: hex::decode(CHALLENGE).unwrap(),
    };
    let expected = Ok(Some(Credentials { user: b"yacha73".into(), proof }));
    let (response, inline) = (
        format!("0201001c 10{DIGEST} {NAME}"),
        format!("c223 2d 0201002d 10{DIGEST} 10{CHALLENGE} {NAME}"),
    );
    for entries in [
        format!("c223 16 01010016 10{CHALLENGE} 67 c223 1c {response}"),
        format!("c223 1c {response} c223 15 01010015 10{CHALLENGE}"),
        format!("c223 2d {response} 10{CHALLENGE}"),
        format!("c223 1c {response} 10{CHALLENGE}"),
        format!("c223 2c 0201002c 20{DIGEST}{CHALLENGE} {NAME}"),
        inline.clone(),
    ] {
        let options = parse(&format!("80 {entries} 8021 06 030600000000"), true);
        assert!(options.credentials == expected, "{entries}");
        assert!(
            options
                .accept(Some([10, 0, 0, 7].into()), &[])
                .ends_with(&[0x80, 0x21, 10, 3, 0, 0, 10, 3, 6, 10, 0, 0, 7])
        );
    }
    for entries in [inline, format!("c223 1c {response}")] {
        assert!(parse(&format!("80 {entries}"), false).credentials == Err(Flaw::NoChallenge));
    }
}

#[test]
fn ipcp_options_are_acknowledged_corrected_or_rejected() {
    let options = parse(
        "80 8021 1c 0109001c 03060a000007 810600000000 830600000000 0206002d0f01 000d00",
        false,
    );
    let answer = options.accept(Some([10, 0, 0, 7].into()), &[[192, 0, 2, 53].into()]);
    let expected = "80 80210a 0209000a 03060a000007 80210a 0309000a 8106c0000235 802110 04090010 830600000000 0206002d0f01 000d04 c0000235";
    assert_eq!(hex::encode(answer), expected.replace(' ', ""));
    assert_eq!(options.refuse("no")[4], 4);
}

#[test]
fn names_and_addresses_are_read() {
    assert_eq!(gtp::digits(&[0x00, 0x01, 0x21, 0xf3]).unwrap(), "0010123");
    assert_eq!(gtp::apn(b"\x03ISP\x03net\x06mnc001\x06mcc001\x04gprs").unwrap(), "isp.net");
    for text in [
        "f121",
        "f1210a000007",
        "f157",
        "f18d",
        "f18d0a000007",
        "f18d20010db8000000000000000000000001",
    ] {
        assert_eq!(
            hex::encode(EndUserAddress::parse(&hex::decode(text).unwrap()).unwrap().encode()),
            text
        );
    }
    assert_eq!(
        [&[0xf0, 1][..], &[0xf1, 0x21, 1], &[0xf1, 0x57, 1, 2, 3, 4]].map(EndUserAddress::parse),
        [None; 3]
    );
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn no_damage_causes_a_panic_or_too_long_an_answer(damage in vec((0..200usize, any::<u8>()), 0..6), cut in 0..200usize) {
        let pco = hex::decode(format!("80c2232d0201001c10{DIGEST}{NAME}10{CHALLENGE}802106030600000000c0230801010008016101 62").replace(' ', "")).unwrap();
        let mut bytes = gtp::Builder::new(16, 0, 1).put(2, &[0x11; 8]).put(128, &[0xf1, 0x21]).put(131, b"\x01a").put(132, &pco).finish();
        let length = bytes.len();
        damage.into_iter().for_each(|(at, byte)| bytes[at % length] = byte);
        let elements = Message::parse(&bytes).ok().map(|message| message.elements().unwrap_or_else(|(_, some)| some));
        for value in elements.iter().flat_map(|all| (0..=255).filter_map(|kind| all.get(kind))) {
            let value = &value[..cut.min(value.len())];
            let _ = (gtp::apn(value), gtp::digits(value), EndUserAddress::parse(value), router::solicitor(value));
            prop_assert!(Options::parse(value, true).refuse(&"é".repeat(200)).len() <= 251);
        }
    }
}
