//! Bytes that nobody can foresee, for keys, challenges and salts.

use std::cell::RefCell;

pub(crate) fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts if it has no randomness");
    bytes
}

/// A number for an identifier that others must not guess. They are drawn many at a time, because
/// each call of the generator costs far more than its bytes, and every login needs one.
pub(crate) fn identifier() -> u64 {
    thread_local! {
        static UNUSED: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
    }
    UNUSED.with_borrow_mut(|unused| {
        unused.pop().unwrap_or_else(|| {
            unused.extend(bytes::<512>().as_chunks().0.iter().copied().map(u64::from_ne_bytes));
            u64::from_ne_bytes(bytes())
        })
    })
}
