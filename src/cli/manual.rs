//! `caliper completions` and `caliper man`, which are made from the definitions behind `--help`.

use std::path::PathBuf;

use anyhow::Context;
use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;

use super::{Cli, Output};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print a shell's completion script
    Completions { shell: Shell },
    /// Write a manual page for each command into a folder
    Man {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        match self {
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "caliper", &mut script);
                output.write_bytes(&script)
            }
            Self::Man { folder } => std::fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
                .with_context(|| format!("cannot write to {}", folder.display())),
        }
    }
}
