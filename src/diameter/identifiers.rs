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

/// RFC 6733 section 8.8. The random start keeps apart processes started in the same second.
pub(crate) fn session_id(identity: &str) -> String {
    static NEXT: LazyLock<AtomicU64> =
        LazyLock::new(|| AtomicU64::new(u64::from(*STARTED) << 32 | fastrand::u64(..1 << 31)));
    let number = NEXT.fetch_add(1, Ordering::Relaxed);
    format!("{identity};{};{}", number >> 32, number as u32)
}
