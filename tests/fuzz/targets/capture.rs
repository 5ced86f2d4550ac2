#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| caliper::fuzzing::run("capture", bytes));
