//! Bytes that nobody can foresee, for keys, challenges and salts.

pub(crate) fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts if it has no randomness");
    bytes
}
