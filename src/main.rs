//! The `caliper` command.

/// Requests and answers are made on one thread and freed on another, which glibc's is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    caliper::cli_main()
}
