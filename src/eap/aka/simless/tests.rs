use crypto_bigint::BoxedUint;
use crypto_bigint::modular::BoxedMontyForm;

use super::exchange::xor_mask;
use super::group::{Element, bytes_of, exponent, power};
use super::*;

const IMSI: &str = "001010000000007";
const GROUPS: [Group; 2] = [Group::Modp2048, Group::Modp3072];

/// Euler's criterion.
fn is_square(element: &BoxedMontyForm) -> bool {
    let half = &**element.params().modulus() >> 1u32;
    element.pow(&half) == BoxedMontyForm::one(element.params())
}

#[test]
fn both_ends_get_the_same_keys_from_the_same_password_alone() {
    let [right, wrong] = [b"right", b"wrong"].map(|text| password_key(IMSI, text).unwrap());
    assert_ne!(right, password_key("001010000000008", b"right").unwrap());
    let [composed, apart] =
        ["\u{e9}", "e\u{301}"].map(|text| password_key(IMSI, text.as_bytes()).unwrap());
    assert_eq!(composed, apart);
    for (group, h) in GROUPS.into_iter().flat_map(|group| [(group, &right), (group, &wrong)]) {
        let opening = Opening::new(group, h);
        let (theirs, [m2, m3]) = answer(IMSI, &right, &opening.m1).unwrap();
        let ours = opening.close(IMSI, h, &m2, &m3).unwrap();
        assert_eq!(ours.with_server == theirs.with_server, *h == right);
        assert_eq!(ours.with_hss == theirs.with_hss, *h == right);
        assert_ne!(ours.with_server, ours.with_hss);
    }
}

/// Modulo a safe prime, all that is neither a square nor −1 is one.
#[test]
fn each_generator_is_a_primitive_root() {
    for group in GROUPS {
        assert!(!is_square(&group.generator()) && is_square(&group.small(2)));
    }
}

#[test]
fn each_degenerate_value_is_refused_in_each_message() {
    let h = Key::new([7; 32]);
    for group in GROUPS {
        let (p, one) = (&**group.params().modulus(), BoxedUint::one());
        let mut values = [p.wrapping_sub(&one), p.clone(), p.wrapping_add(&one)]
            .map(|number| number.to_be_bytes().into_vec())
            .to_vec();
        values.extend([0, 1].map(|value| bytes_of(&group.small(value)).to_vec()));
        values.extend([vec![0xff; group.length()], vec![9; group.length() - 4]]);
        let (_, [m2, m3]) = answer(IMSI, &h, &Opening::new(group, &h).m1).unwrap();
        let close = |m2: &[u8], m3: &[u8]| Opening::new(group, &h).close(IMSI, &h, m2, m3).err();
        assert_eq!(close(&m2, &m3), None);
        for value in &values {
            assert!(answer(IMSI, &h, &xor_mask("M1", &h, value)).is_err());
            assert!(close(&xor_mask("M2", &h, value), &m3).unwrap().starts_with("M2"));
            assert!(close(&m2, value).unwrap().starts_with("M3 is"));
        }
        let gy = group.element(&xor_mask("M2", &h, &m2)).unwrap();
        let without_s = &*gy * &*power(&group.generator(), &exponent(&*h));
        for m3 in [-&without_s, without_s] {
            assert_eq!(close(&m2, &bytes_of(&m3)), Some("M3 hides a degenerate value"));
        }
    }
}

/// A listener unmasks each M1 with each password of a list, and keeps a password for as long as the
/// results are all squares, or all not.
#[test]
fn residuosity_narrows_a_password_list_under_2_and_not_under_our_generator() {
    let group = Group::Modp2048;
    let list: Vec<_> = (0..24).map(|guess| Key::new([guess; 32])).collect();
    let singled_out = |generator: Element| {
        let mut random = fastrand::Rng::with_seed(2009);
        let mut login = || {
            let x: Vec<_> = (0..40).map(|_| random.u8(..)).collect();
            xor_mask("M1", &list[17], &bytes_of(&power(&generator, &exponent(&x))))
        };
        let heard: Vec<_> = (0..24).map(|_| login()).collect();
        let stands_out = |guess: &usize| {
            let unmask = |m1: &[u8]| group.element(&xor_mask("M1", &list[*guess], m1)).unwrap();
            let mut squares = heard.iter().map(|m1| is_square(&unmask(m1)));
            let first = squares.next();
            squares.all(|next| Some(next) == first)
        };
        (0..list.len()).filter(stands_out).collect::<Vec<_>>()
    };
    assert_eq!(singled_out(group.small(2)), [17]);
    assert_eq!(singled_out(group.generator()), [0; 0]);
}
