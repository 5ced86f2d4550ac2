//! Two groups of RFC 3526, each with a primitive root in place of its generator.

use std::sync::LazyLock;

use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, Odd};
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::random;

const PRIME_2048: &str = "\
    FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74020BBEA63B139B22\
    514A08798E3404DDEF9519B3CD3A431B302B0A6DF25F14374FE1356D6D51C245E485B576625E7EC6\
    F44C42E9A637ED6B0BFF5CB6F406B7EDEE386BFB5A899FA5AE9F24117C4B1FE649286651ECE45B3D\
    C2007CB8A163BF0598DA48361C55D39A69163FA8FD24CF5F83655D23DCA3AD961C62F356208552BB\
    9ED529077096966D670C354E4ABC9804F1746C08CA18217C32905E462E36CE3BE39E772C180E8603\
    9B2783A2EC07A28FB5C55DF06F4C52C9DE2BCBF6955817183995497CEA956AE515D2261898FA0510\
    15728E5A8AACAA68FFFFFFFFFFFFFFFF";
const PRIME_3072: &str = "\
    FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74020BBEA63B139B22\
    514A08798E3404DDEF9519B3CD3A431B302B0A6DF25F14374FE1356D6D51C245E485B576625E7EC6\
    F44C42E9A637ED6B0BFF5CB6F406B7EDEE386BFB5A899FA5AE9F24117C4B1FE649286651ECE45B3D\
    C2007CB8A163BF0598DA48361C55D39A69163FA8FD24CF5F83655D23DCA3AD961C62F356208552BB\
    9ED529077096966D670C354E4ABC9804F1746C08CA18217C32905E462E36CE3BE39E772C180E8603\
    9B2783A2EC07A28FB5C55DF06F4C52C9DE2BCBF6955817183995497CEA956AE515D2261898FA0510\
    15728E5A8AAAC42DAD33170D04507A33A85521ABDF1CBA64ECFB850458DBEF0A8AEA71575D060C7D\
    B3970F85A6E1E4C7ABF5AE8CDB0933D71E8C94E04A25619DCEE3D2261AD2EE6BF12FFA06D98A0864\
    D87602733EC86A64521F2B18177B200CBBE117577A615D6C770988C0BAD946E208E24FA074E5AB31\
    43DB5BFCE0FD108E4B82D120A93AD2CAFFFFFFFFFFFFFFFF";

pub(super) type Element = Zeroizing<BoxedMontyForm>;
pub(super) type Exponent = Zeroizing<BoxedUint>;

/// Each has its number in the RFC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "u32")]
pub(crate) enum Group {
    Modp2048 = 14,
    Modp3072 = 15,
}

impl TryFrom<u32> for Group {
    type Error = &'static str;

    fn try_from(bits: u32) -> Result<Self, Self::Error> {
        Self::find(|group| group.bits() == bits).ok_or("group must be 2048 or 3072")
    }
}

impl Group {
    pub(super) fn find(fits: impl FnMut(&Self) -> bool) -> Option<Self> {
        [Self::Modp2048, Self::Modp3072].into_iter().find(fits)
    }

    fn bits(self) -> u32 {
        if self == Self::Modp2048 { 2048 } else { 3072 }
    }

    /// Of an element, in bytes.
    pub fn length(self) -> usize {
        self.bits() as usize / 8
    }

    pub(super) fn params(self) -> &'static BoxedMontyParams {
        static PARAMS: LazyLock<[BoxedMontyParams; 2]> = LazyLock::new(|| {
            [PRIME_2048, PRIME_3072].map(|digits| {
                let prime = BoxedUint::from_be_hex(digits, 4 * digits.len() as u32).into_option();
                let prime = prime.and_then(|prime| Odd::new(prime).into_option());
                BoxedMontyParams::new_vartime(prime.expect("both primes are odd numbers in hex"))
            })
        });
        &PARAMS[usize::from(self == Self::Modp3072)]
    }

    /// The powers of 2 are all squares, so a wrong password would often unmask a value that is not.
    pub(super) fn generator(self) -> Element {
        self.small(if self == Self::Modp2048 { 11 } else { 5 })
    }

    pub(super) fn small(self, value: u8) -> Element {
        let number = BoxedUint::from_be_slice_truncated(&[value], self.bits());
        BoxedMontyForm::new(number, self.params()).into()
    }

    /// As long as the higher estimate of RFC 3526 section 8 asks.
    pub(super) fn random_exponent(self) -> Exponent {
        let bytes = Zeroizing::new(random::bytes::<56>());
        exponent(&bytes[..if self == Self::Modp2048 { 40 } else { 56 }])
    }

    /// `None` for 0, 1, p − 1, and what is not below p.
    pub(super) fn element(self, bytes: &[u8]) -> Option<Element> {
        let number = BoxedUint::from_be_slice(bytes, self.bits()).ok()?;
        (bytes.len() == self.length() && number < **self.params().modulus())
            .then(|| Element::new(BoxedMontyForm::new(number, self.params())))
            .filter(|element| !is_degenerate(element))
    }
}

pub(super) fn is_degenerate(element: &BoxedMontyForm) -> bool {
    bool::from(element.is_zero()) || element.square() == BoxedMontyForm::one(element.params())
}

pub(super) fn exponent(bytes: &[u8]) -> Exponent {
    BoxedUint::from_be_slice_truncated(bytes, 8 * bytes.len() as u32).into()
}

/// In constant time.
pub(super) fn power(base: &BoxedMontyForm, exponent: &BoxedUint) -> Element {
    base.pow(exponent).into()
}

pub(super) fn bytes_of(element: &BoxedMontyForm) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(element.retrieve()).to_be_bytes().into_vec().into()
}
