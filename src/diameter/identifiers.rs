//! Identifiers that must not repeat, even across a restart.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

/// When this process first needed an identifier, in Unix seconds.
static STARTED: LazyLock<u32> = LazyLock::new(|| {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(1, |time| time.as_secs() as u32)
});

/// RFC 6733 section 3: twelve bits of time and twenty random ones, then counting up.
pub(crate) fn end_to_end() -> u32 {
    static NEXT: LazyLock<AtomicU32> =
        LazyLock::new(|| AtomicU32::new(*STARTED << 20 | fastrand::u32(..1 << 20)));
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A new Session-Id: RFC 6733 section 8.8. Its two numbers count up, so that a store can append
/// it. Its optional value is 64 random bits, so that nobody can guess one id from another.
pub(crate) fn session_id(identity: &str) -> String {
    static NEXT: LazyLock<AtomicU64> =
        LazyLock::new(|| AtomicU64::new(u64::from(*STARTED) << 32 | fastrand::u64(..1 << 31)));
    let number = NEXT.fetch_add(1, Ordering::Relaxed);
    format!("{identity};{};{};{:016x}", number >> 32, number as u32, crate::random::identifier())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_session_id_does_not_give_away_the_next() {
        let random_part = |_| {
            let id = session_id("nas.example");
            u64::from_str_radix(id.rsplit(';').next().unwrap(), 16).unwrap()
        };
        let values: Vec<_> = (0..200).map(random_part).collect();
        let steps: std::collections::HashSet<_> =
            values.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).collect();
        assert_eq!(steps.len(), values.len() - 1);
    }
}
