//! `caliper bench`: a load generator, and a server that answers everything at once.

mod driver;
mod duplex;
mod load;
mod serve;
mod tally;

use clap::Subcommand;

use super::Output;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Send requests as fast as they are answered, and report rate and latency
    Load(Box<load::Load>),
    /// Answer every request with success, to put behind a relay under test
    Serve(serve::Serve),
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        super::raise_descriptor_limit();
        // One thread each, so that both fit beside the node on a small machine.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        match self {
            Self::Load(load) => runtime.block_on(load.run(output)),
            Self::Serve(serve) => runtime.block_on(serve.run(output)),
        }
    }
}
