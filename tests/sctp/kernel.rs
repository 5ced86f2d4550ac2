//! What /proc says of the namespace that this thread is in.

use std::collections::HashMap;
use std::fs::read_to_string;

/// An association's numbers, by the headings of /proc/net/sctp/assocs and remaddr. Those of a
/// path are for its first. Times are in the kernel's ticks.
pub type Association = HashMap<String, u64>;

fn table(name: &str) -> Vec<Association> {
    let text = read_to_string(format!("/proc/thread-self/net/sctp/{name}")).unwrap();
    let mut lines = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let headings = lines.next().unwrap();
    // Lists of addresses in the middle shift what follows them, so that is counted from the end.
    let lists = headings.iter().position(|heading| *heading == "LADDRS").unwrap_or(headings.len());
    let row = |cells: Vec<&str>| {
        let front = headings.iter().zip(&cells).take(lists);
        let back = headings[lists..].iter().rev().zip(cells.iter().rev());
        let number = |(name, cell): (&&str, &&str)| Some((name.to_string(), cell.parse().ok()?));
        front.chain(back).filter_map(number).collect()
    };
    lines.map(row).collect()
}

/// The one whose `LPORT` or `RPORT` is this.
pub fn association(end: &str, port: u16) -> Option<Association> {
    let mut found = table("assocs").into_iter().find(|row| row[end] == u64::from(port))?;
    let path = table("remaddr").into_iter().find(|row| row["ASSOC_ID"] == found["ASSOC-ID"])?;
    found.extend(path);
    Some(found)
}

pub fn count_associations() -> usize {
    table("assocs").len()
}

pub fn bytes_sent_on(interface: &str) -> u64 {
    let text = read_to_string("/proc/thread-self/net/dev").unwrap();
    let row = text.lines().find_map(|line| line.trim_start().strip_prefix(interface));
    row.unwrap().trim_start_matches(':').split_whitespace().nth(8).unwrap().parse().unwrap()
}
