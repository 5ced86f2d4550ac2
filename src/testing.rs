//! Shared by the unit tests.

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, and no file of past failures.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(3868), failure_persistence: None, ..Config::default() }
}

#[path = "../tests/support/postgres.rs"]
pub(crate) mod postgres;
