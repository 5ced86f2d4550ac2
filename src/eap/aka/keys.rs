//! The key hierarchies: RFC 4187 section 7, and RFC 9048 sections 3.3 and 3.4.

use aes::Aes128;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use aws_lc_rs::{digest, hkdf, hmac};
use sha1::{Digest, Sha1};
use zeroize::Zeroizing;

use super::Vector;
use crate::eap::Kind;

type Secret = Zeroizing<Vec<u8>>;

#[derive(Clone)]
pub(super) struct Keys {
    pub kind: Kind,
    encryption: Zeroizing<[u8; 16]>,
    authentication: Secret,
    /// MK, or K_re.
    reauthentication: Secret,
}

impl Keys {
    /// With the MSK.
    pub fn derive(kind: Kind, identity: &[u8], vector: &Vector) -> (Self, Secret) {
        let key = Zeroizing::new([vector.ik, vector.ck].concat());
        let part = |bytes: &[u8]| Secret::new(bytes.to_vec());
        let (stream, mac_key_len, reauthentication) = if kind == Kind::Aka {
            let master = sha1(&[identity, &key]);
            (fips_186_2(&master, 96), 16, part(&*master))
        } else {
            let stream = prf_prime(&key, &[b"EAP-AKA'", identity], 144);
            let reauthentication = part(&stream[48..80]);
            (stream, 32, reauthentication)
        };
        let encryption = Zeroizing::new(std::array::from_fn(|at| stream[at]));
        let authentication = part(&stream[16..][..mac_key_len]);
        let session = part(&stream[stream.len() - 64..]);
        (Self { kind, encryption, authentication, reauthentication }, session)
    }

    /// The MSK of a fast re-authentication.
    pub fn renew(&self, identity: &[u8], counter: u16, nonce: &[u8; 16]) -> Secret {
        let (counter, key) = (counter.to_be_bytes(), &self.reauthentication);
        match self.kind {
            Kind::Aka => fips_186_2(&sha1(&[identity, &counter, nonce, key]), 64),
            _ => prf_prime(key, &[b"EAP-AKA' re-auth", identity, &counter, nonce], 64),
        }
    }

    pub fn mac(&self, parts: &[&[u8]]) -> [u8; 16] {
        let algorithm = if self.kind == Kind::Aka {
            hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY
        } else {
            hmac::HMAC_SHA256
        };
        let tag = hmac::sign(&hmac::Key::new(algorithm, &self.authentication), &parts.concat());
        std::array::from_fn(|at| tag.as_ref()[at])
    }

    /// `data` is whole blocks.
    pub fn encrypt(&self, iv: &[u8; 16], data: &mut [u8]) {
        let mut cipher = cbc::Encryptor::<Aes128>::new((&*self.encryption).into(), iv.into());
        data.as_chunks_mut::<16>()
            .0
            .iter_mut()
            .for_each(|block| cipher.encrypt_block(block.into()));
    }

    pub fn decrypt(&self, iv: &[u8; 16], data: &mut [u8]) {
        let mut cipher = cbc::Decryptor::<Aes128>::new((&*self.encryption).into(), iv.into());
        data.as_chunks_mut::<16>()
            .0
            .iter_mut()
            .for_each(|block| cipher.decrypt_block(block.into()));
    }
}

/// Over the AKA-Identity packets: RFC 4187 section 10.13.
pub(super) fn checkcode(kind: Kind, packets: &[u8]) -> Vec<u8> {
    let algorithm =
        if kind == Kind::Aka { &digest::SHA1_FOR_LEGACY_USE_ONLY } else { &digest::SHA256 };
    digest::digest(algorithm, packets).as_ref().to_vec()
}

fn sha1(parts: &[&[u8]]) -> Zeroizing<[u8; 20]> {
    Zeroizing::new(parts.iter().fold(Sha1::new(), Digest::chain_update).finalize().into())
}

/// RFC 4187 appendix A.
fn fips_186_2(seed: &[u8; 20], length: usize) -> Secret {
    const INITIAL: [u32; 5] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];
    let (mut block, mut output) =
        (Zeroizing::new([[0; 64]]), Secret::new(Vec::with_capacity(length + 20)));
    block[0][..20].copy_from_slice(seed);
    while output.len() < length {
        let mut state = Zeroizing::new(INITIAL);
        sha1::block_api::compress(&mut state, &*block);
        output.extend(state.iter().flat_map(|word| word.to_be_bytes()));
        let mut carry = 1;
        for (key, added) in block[0][..20].iter_mut().rev().zip(output.iter().rev()) {
            let sum = u16::from(*key) + u16::from(*added) + carry;
            (*key, carry) = (sum as u8, sum >> 8);
        }
    }
    output.truncate(length);
    output
}

/// PRF' is HKDF-Expand by another name.
fn prf_prime(key: &[u8], input: &[&[u8]], length: usize) -> Secret {
    let mut output = Secret::new(vec![0; length]);
    expand(&hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, key), input, &mut output);
    output
}

pub(super) fn expand(key: &hkdf::Prk, input: &[&[u8]], output: &mut [u8]) {
    struct Length(usize);
    impl hkdf::KeyType for Length {
        fn len(&self) -> usize {
            self.0
        }
    }
    key.expand(input, Length(output.len()))
        .and_then(|stream| stream.fill(output))
        .expect("the length is far below HKDF's limit");
}

/// RFC 9048 appendix D: the network, AUTN, CK and IK, and then CK', IK', K_encr, K_aut, K_re, MSK.
#[test]
fn the_rfcs_four_cases_give_their_keys() {
    let cases = [
        (
            "WLAN",
            [
                "bb52e91c747ac3ab2a5c23d15ee351d5",
                "5349fbe098649f948f5d2e973a81c00f",
                "9744871ad32bf9bbd1dd5ce54e3e2e5a",
            ],
            [
                "0093962d0dd84aa5684b045c9edffa04",
                "ccfc230ca74fcc96c0a5d61164f5a76c",
                "766fa0a6c317174b812d52fbcd11a179",
                "0842ea722ff6835bfa2032499fc3ec23c2f0e388b4f07543ffc677f1696d71ea",
                "cf83aa8bc7e0aced892acc98e76a9b2095b558c7795c7094715cb3393aa7d17a",
                "67c42d9aa56c1b79e295e3459fc3d187d42be0bf818d3070e362c5e967a4d544e8ecfe19358ab3039aff03b7c930588c055babee58a02650b067ec4e9347c75a",
            ],
        ),
        (
            "HRPD",
            [
                "bb52e91c747ac3ab2a5c23d15ee351d5",
                "5349fbe098649f948f5d2e973a81c00f",
                "9744871ad32bf9bbd1dd5ce54e3e2e5a",
            ],
            [
                "3820f0277fa5f77732b1fb1d90c1a0da",
                "db94a0ab557ef6c9ab48619ca05b9a9f",
                "05ad73ac915fce89ac77e1520d82187b",
                "5b4acaef62c6ebb8882b2f3d534c4b35277337a00184f20ff25d224c04be2afd",
                "3f90bf5c6e5ef325ff04eb5ef6539fa8cca8398194fbd00be425b3f40dba10ac",
                "87b321570117cd6c95ab6c436fb5073ff15cf85505d2bc5bb7355fc21ea8a75757e8f86a2b138002e05752913bb43b82f868a96117e91a2d95f526677d572900",
            ],
        ),
        (
            "WLAN",
            [
                "a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0",
                "c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0",
                "b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0",
            ],
            [
                "cd4c8e5c68f57dd1d7d7dfd0c538e577",
                "3ece6b705dbbf7dfc459a11280c65524",
                "897d302fa2847416488c28e20dcb7be4",
                "c40700e7722483ae3dc7139eb0b88bb558cb3081eccd057f9207d1286ee7dd53",
                "0a591a22dd8b5b1cf29e3d508c91dbbdb4aee23051892c42b6a2de66ea504473",
                "9f7dca9e37bb22029ed986e7cd09d4a70d1ac76d95535c5cac40a7504699bb8961a29ef6f3e90f183de5861ad1bedc81ce9916391b401aa006c98785a5756df7",
            ],
        ),
        (
            "HRPD",
            [
                "a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0",
                "c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0",
                "b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0",
            ],
            [
                "8310a71ce6f754889613da8f64d5fb46",
                "5adf14360ae838192db23f6fcb7f8c76",
                "745e7439ba238f50fcac4d15d47cd1d9",
                "3e1d2aa4e677025cfd862a4be18361a13a645765571463df833a9759e8099879",
                "99da835e2ae82462576fe6516fad1f802f0fa1191655dd0a273da96d04e0fcd3",
                "c6d3a6e0ceea951eb20d74f32c3061d0680a04b0b086ee8700ace3e0b95fa02683c287beee44432294ff98af26d2cc783bace75c4b0af7fdfeb5511ba8e4cbd0",
            ],
        ),
    ];
    for (network, [autn, ck, ik], expected) in cases {
        let [autn, ck, ik] = [autn, ck, ik].map(|text| hex::FromHex::from_hex(text).unwrap());
        let mut vector = Vector { rand: [0; 16], autn, xres: Vec::new(), ck, ik };
        vector.bind_to(network);
        let (keys, session) = Keys::derive(Kind::AkaPrime, b"0555444333222111", &vector);
        let found = [
            &vector.ck[..],
            &vector.ik,
            &*keys.encryption,
            &keys.authentication,
            &keys.reauthentication,
            &session,
        ];
        assert_eq!(found.map(hex::encode), expected);
    }
}

/// RFC 4186 appendix A.5.
#[test]
fn the_generator_gives_the_rfcs_keys() {
    let master = hex::FromHex::from_hex("e576d5ca332e9930018bf1baee2763c795b3c712").unwrap();
    let expected = "536e5ebc4465582aa6a8ec9986ebb62025af1942efcbf4bc72b3943421f2a97439d45aeaf4e30601983e972b6cfd46d1";
    assert_eq!(hex::encode(fips_186_2(&master, 48)), expected);
}
