//! The requests in the JSON lines of a trace.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;
use serde_json::Value;

use crate::diameter::Message;
use crate::dictionary::{Dictionary, Traced};
use crate::peer::is_link_command;
use crate::text::{self, Printable};

const MAX_SIZE: u64 = 256 << 20;

/// Each once, though a trace has it at every hop. All are read before any is sent.
pub(super) fn requests(path: &Path, dictionary: &Dictionary) -> anyhow::Result<Vec<Message>> {
    let text = text::read_file(if path == "-" { Path::new("/dev/stdin") } else { path }, MAX_SIZE)?;
    let (mut requests, mut seen) = (Vec::new(), HashSet::new());
    for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()) {
        let place = || format!("{}:{number}", path.display());
        let unreadable = || format!("{}: it is not a line of `caliper trace --json`", place());
        let line: Value = serde_json::from_str(line)
            .ok()
            .filter(|line: &Value| line["protocol"].is_string())
            .with_context(unreadable)?;
        if line["protocol"] != "diameter" || line["request"] != true {
            continue;
        }
        let traced = Traced::deserialize(&line).ok().with_context(unreadable)?;
        let is_new = seen.insert((
            traced.code,
            line["end_to_end"].as_u64(),
            line["avps"][0]["value"].to_string(),
        ));
        if is_new && !is_link_command(traced.code) {
            requests.push(
                traced
                    .rebuild(dictionary)
                    .map_err(|problem| anyhow!("{}: {}", place(), Printable::whole(&problem)))?,
            );
        }
    }
    ensure!(!requests.is_empty(), "{} has no Diameter request to send", path.display());
    Ok(requests)
}
