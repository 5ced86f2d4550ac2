//! A ladder diagram as one HTML file that needs nothing else.

use std::io::{self, Write};

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE64;

use super::Enough;
use crate::admin::{LADDER_SCRIPT, STYLE};
use crate::cli::output;
use crate::trace::Entry;

/// What a browser still draws at once.
const MAX_MESSAGES: usize = 10_000;
const MAX_BYTES: usize = 128 << 20;
const START: &str = "
const ladder = new Ladder(document.getElementById('ladder'), Infinity);
ladder.add(parse(document.getElementById('messages').textContent));
";

#[derive(Default)]
pub(super) struct Page {
    messages: Vec<String>,
    bytes: usize,
}

impl Page {
    pub fn add(&mut self, entry: &Entry<'_>) -> anyhow::Result<()> {
        if self.messages.len() == MAX_MESSAGES || self.bytes > MAX_BYTES {
            output::note(format_args!(
                "warning: the page has only the first {} messages; narrow the filter",
                self.messages.len()
            ));
            return Err(Enough.into());
        }
        // With no `<`, nothing in it can end its script element.
        let json = serde_json::to_string(entry)?.replace('<', r"\u003c");
        self.bytes += json.len();
        self.messages.push(json);
        Ok(())
    }

    pub fn write(self, mut out: impl Write) -> io::Result<()> {
        let script = [LADDER_SCRIPT, START].concat();
        let [script_hash, style_hash] =
            [&script, STYLE].map(|text| BASE64.encode(digest(&SHA256, text.as_bytes()).as_ref()));
        let (count, messages) = (self.messages.len(), self.messages.join(",\n"));
        write!(
            out,
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'">
<title>Caliper trace</title>
<style>{STYLE}</style>
<header><h1>Caliper trace</h1><p>Messages: {count}. Times are UTC.</p></header>
<main><div id="ladder"></div></main>
<script id="messages" type="application/json">[{messages}]</script>
<script type="module">{script}</script>
</html>
"#
        )
    }
}
