use std::net::Ipv4Addr;

use proptest::prelude::*;

use super::avps::Host;
use super::*;
use crate::testing::seeded;

fn association(algorithm: Algorithm) -> Association {
    Association { spi_in: 256, spi_out: 256, algorithm, key: b"a key".to_vec().into() }
}

fn sample() -> Writer {
    let fixed =
        hex::decode("01200708 0a400001 c0000214 c000020a 0102030405060708".replace(' ', ""));
    let mut out = Writer(fixed.unwrap());
    out.put(Kind::NAI, b"mn@home.example").put(Kind::HOME_AGENT_NAI, b"ha@home.example");
    out.put(Kind::HOME_KEY_REQUEST, &[0, 0, 1, 1]);
    out
}

#[test]
fn each_form_of_extension_has_its_own_length_field() {
    let bytes = sample().0;
    assert_eq!(
        bytes[24..],
        *b"\x83\x0fmn@home.example\x88\x10\x01ha@home.example\x2a\x01\x00\x04\0\0\x01\x01"
    );
    let request = Request::parse(&bytes).unwrap();
    assert_eq!((request.flags, request.lifetime), (DECAPSULATES, 1800));
    assert_eq!(request.care_of, Ipv4Addr::new(192, 0, 2, 10));
    assert_eq!(request.start().0, bytes[..24]);
    assert_eq!(request.extensions.spi(Kind::HOME_KEY_REQUEST), Some(257));
    assert_eq!(
        request.extensions.text(Kind::HOME_AGENT_NAI),
        Host::new("HA.home.example", "home.example").nai().as_deref()
    );
}

#[test]
fn a_seal_covers_every_octet_before_it_and_none_after() {
    for algorithm in [Algorithm::HmacMd5, Algorithm::HmacSha1, Algorithm::KeyedMd5] {
        let (key, mut out) = (association(algorithm), sample());
        let sealed = out.seal(Kind::MOBILE_HOME, &key).0.len();
        out.put(Kind::CHALLENGE, b"later");
        let passes = |bytes: &[u8]| {
            let seal = Request::parse(bytes)
                .ok()
                .and_then(|request| request.extensions.seal(Kind::MOBILE_HOME));
            seal.is_some_and(|seal| {
                key.has_made(&seal) && seal.earlier.get(Kind::CHALLENGE).is_none()
            })
        };
        assert!(passes(&out.0));
        assert_eq!(Request::parse(&out.0).unwrap().extensions.end_to_end().len(), sealed);
        for at in 0..sealed {
            let mut changed = out.0.clone();
            changed[at] ^= 1;
            assert!(!passes(&changed), "{algorithm:?} at {at}");
        }
    }
}

#[test]
fn a_timestamp_counts_from_1900_and_wraps_in_2036() {
    let of = |time: &str| timestamp(time.parse().unwrap());
    assert_eq!(of("1970-01-01T00:00:00.5Z"), 0x83aa_7e80_8000_0000);
    assert_eq!(of("2036-02-07T06:28:17Z"), 1 << 32);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn no_datagram_causes_a_panic(
        edits in prop::collection::vec((0..120_usize, any::<u8>()), 0..4),
        length in 0..120_usize,
        first in prop::sample::select(vec![1_u8, 3]),
    ) {
        let mut out = sample();
        out.seal(Kind::MOBILE_AAA, &association(Algorithm::HmacMd5)).put(Kind::HOME_KEY_REPLY, &[2; 33]);
        let mut bytes = out.0;
        edits.into_iter().for_each(|(at, value)| bytes[at] = value);
        bytes[0] = first;
        bytes.truncate(length + 20);
        let parsed = Request::parse(&bytes).map(|request| request.extensions).or(Reply::parse(&bytes).map(|reply| reply.extensions));
        if let Ok(extensions) = parsed {
            prop_assert!(bytes.starts_with(extensions.end_to_end()));
            prop_assert!(extensions.seal(Kind::MOBILE_AAA).is_none_or(|seal| seal.end() <= bytes.len()));
            prop_assert!(KeyReply::read(extensions, Kind::HOME_KEY_REPLY).is_none_or(|reply| reply.nonce.len() >= 16));
        }
    }
}
