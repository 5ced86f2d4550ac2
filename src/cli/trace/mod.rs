//! `caliper trace`

mod file;
mod ladder;
mod lines;
mod nodes;
mod page;
mod statistics;
mod viewer;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::{Output, Usage};
use crate::config::Config;
use crate::dictionary::{Dictionary, Secrets};
use crate::text::parse_duration;
use crate::trace::{Criteria, Filter};
use viewer::Viewer;

const EXAMPLES: &str = "\
Examples:
  caliper trace roaming.pcap.gz --user alice --ladder
  tcpdump -U -w - port 3868 | caliper trace - --result failure --tree
  caliper trace -c visited.toml -c home.toml --user alice@home.example
  caliper trace --admin 127.0.0.1:9868 --write - | wireshark -k -i -";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Trace {
    /// A pcap or pcapng file, gzipped or not, or a hex dump; - is standard input
    #[arg(value_name = "CAPTURE", conflicts_with = "admin")]
    file: Option<PathBuf>,
    /// A further dictionary, or `wireshark` or `freeradius` for the installed one
    #[arg(long, value_name = "FILE")]
    dictionary: Vec<PathBuf>,
    /// Show passwords and keys
    #[arg(long)]
    show_secrets: bool,
    /// Stop after this many messages
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    form: Form,
    #[command(flatten)]
    criteria: Criteria,
    #[command(flatten)]
    nodes: Nodes,
}

#[derive(Args)]
#[group(multiple = false)]
#[command(next_help_heading = "In place of a line for each message")]
struct Form {
    /// Each message with all its AVPs
    #[arg(long)]
    tree: bool,
    /// A ladder diagram
    #[arg(long)]
    ladder: bool,
    /// Counts and latency by command and result, and the unanswered requests
    #[arg(long)]
    stats: bool,
    /// Write a ladder diagram as one HTML file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write pcapng for Wireshark; - is standard output
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Running nodes")]
struct Nodes {
    /// Trace the node with this configuration, or with CAPTURE take its dictionaries; give it again for more
    #[arg(short, long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Trace the node with this admin port; give it again for more
    #[arg(long, value_name = "ADDRESS")]
    admin: Vec<SocketAddr>,
    /// A file that holds the token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Stop after this time, and not only at Ctrl-C
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, conflicts_with = "file")]
    duration: Option<Duration>,
}

/// `--count` has been reached.
#[derive(Debug, thiserror::Error)]
#[error("enough has been shown")]
struct Enough;

impl Trace {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let is_live =
            self.file.is_none() && !(self.nodes.config.is_empty() && self.nodes.admin.is_empty());
        if self.file.is_none() && !is_live && std::io::stdin().is_terminal() {
            return Err(Usage(
                "give a capture, - for standard input, or a running node with -c or --admin"
                    .to_owned(),
            )
            .into());
        }
        let (dictionary, secrets) =
            (self.dictionary()?, if self.show_secrets { Secrets::Shown } else { Secrets::Hidden });
        let source = (!is_live).then(|| file::Source::open(self.file.as_deref())).transpose()?;
        // A node has done its own filtering, by its own dictionaries.
        let criteria = if is_live { &Criteria::default() } else { &self.criteria };
        let filter = Filter::new(criteria, &dictionary, secrets).map_err(Usage)?;
        let mut viewer = Viewer::new(&self, (&dictionary, secrets), filter, output)?;
        let outcome = match source {
            Some(source) => source.read(&mut viewer),
            None => nodes::follow(&self, &mut viewer),
        };
        let finished = viewer.finish();
        outcome.or_else(|error| error.downcast::<Enough>().map(drop)).and(finished)
    }

    fn dictionary(&self) -> anyhow::Result<Dictionary> {
        let mut files = Vec::new();
        for path in &self.nodes.config {
            files.extend(Config::load(path)?.0.node.dictionaries);
        }
        files.extend(self.dictionary.iter().cloned());
        let mut known = std::collections::HashSet::new();
        files.retain(|file| known.insert(file.canonicalize().unwrap_or(file.clone())));
        Ok(Dictionary::with_files(&files)?)
    }
}
