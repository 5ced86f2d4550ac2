//! A message as one line, or as a tree.

use std::fmt::{self, Display, Formatter, Write};

use jiff::Timestamp;

use crate::dictionary::Field;
use crate::text::Printable;
use crate::trace::{Body, Entry};

pub(super) const CLOCK_WIDTH: usize = 15;

/// The time of day in UTC.
pub(super) fn clock(time: Option<Timestamp>) -> String {
    time.map_or("-".to_owned(), |time| time.strftime("%H:%M:%S%.6f").to_string())
}

/// What is said of a message besides its ends and its command.
pub(super) fn remarks(entry: &Entry<'_>) -> String {
    let payload = entry
        .fields()
        .iter()
        .find(|field| field.decoded.first().is_some_and(|(what, _)| *what == "eap"));
    let fact = |wanted: &str| {
        payload?.decoded.iter().find(|(what, _)| *what == wanted).map(|(_, text)| text)
    };
    let parts = [
        entry
            .user()
            .filter(|_| entry.seen.is_request())
            .map(|user| Printable::of(user).to_string()),
        entry.result(),
        fact("eap").map(|code| {
            format!(
                "EAP {code}{}",
                fact("method").map_or(String::new(), |method| format!(" {method}"))
            )
        }),
        entry.latency.map(|time| format!("{:.3} ms", time.as_secs_f64() * 1e3)),
        entry.protection().map(|state| format!("[{state}]")),
        entry.is_repeat.then(|| "[again]".to_owned()),
        entry.fault.map(|fault| format!("[malformed: {fault}]")),
        entry.reason().map(|text| format!("\"{}\"", Printable::of(text))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("  ")
}

pub(super) struct Line<'a>(pub &'a Entry<'a>);

impl Display for Line<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (entry, seen) = (self.0, self.0.seen);
        seen.frame.iter().try_for_each(|frame| write!(f, "{frame:>6}  "))?;
        seen.time.iter().try_for_each(|_| write!(f, "{}  ", clock(seen.time)))?;
        let [from, to, command] =
            [&*seen.from.name, &seen.to.name, entry.command()].map(Printable::of);
        write!(f, "{from} -> {to}  {}", format!("{command}  {}", remarks(entry)).trim_end())
    }
}

pub(super) struct Tree<'a>(pub &'a Entry<'a>);

impl Display for Tree<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Line(self.0).fmt(f)?;
        f.write_char('\n')?;
        match &self.0.body {
            Body::Diameter(described) => writeln!(f, "  ({})", described.header_in_words())?,
            Body::Radius(packet, _) => {
                writeln!(f, "  (code {}, identifier {})", packet.code().0, packet.identifier())?
            }
        }
        Field::write_tree(self.0.fields(), 1, f)
    }
}
