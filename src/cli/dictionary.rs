//! `caliper dictionary`

use std::path::PathBuf;

use anyhow::anyhow;
use clap::Subcommand;
use serde_json::json;

use super::table::in_lines;
use super::{Output, output};
use crate::config::Config;
use crate::dictionary::{Dictionary, Loading};
use crate::text::Printable;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show the AVPs, RADIUS attributes, commands, applications and results with a name or a code
    Show {
        /// Such as User-Name, AAR, 4001 or 10415:1
        #[arg(value_name = "NAME|CODE")]
        wanted: String,
        /// A further dictionary, or `wireshark` or `freeradius` for the installed one
        #[arg(long, value_name = "FILE")]
        dictionary: Vec<PathBuf>,
        /// Load this node's dictionaries first
        #[arg(short, long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Load dictionaries in order, and say what each gives and what is left out
    Check {
        /// In our format, Wireshark's or FreeRADIUS's; or `wireshark` or `freeradius` for the installed one
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
    },
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        match self {
            Self::Show { wanted, dictionary, config } => {
                let of_node =
                    config.map(Config::load).transpose()?.map(|config| config.0.node.dictionaries);
                let dictionary =
                    Dictionary::with_files(&[of_node.unwrap_or_default(), dictionary].concat())?;
                let found = dictionary.look_up(&wanted).map_err(|problem| anyhow!(problem))?;
                found.iter().try_for_each(|found| output.report(found, in_lines(found)))
            }
            Self::Check { files } => {
                let mut dictionary = Dictionary::builtin().clone();
                for path in files {
                    let Loading { files, definitions, remarks, .. } = dictionary.add_file(&path)?;
                    remarks.iter().for_each(|remark| {
                        output::note(format_args!("warning: {}", Printable::whole(remark)))
                    });
                    output.report(
                        &json!({ "dictionary": path, "files": files, "definitions": definitions, "warnings": remarks }),
                        format_args!("{}: files: {files}, AVPs and attributes: {definitions}, warnings: {}", path.display(), remarks.len()),
                    )?;
                }
                Ok(())
            }
        }
    }
}
