//! The `caliper` command.

fn main() -> std::process::ExitCode {
    caliper::cli_main()
}
