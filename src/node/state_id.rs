//! This node's Origin-State-Id: RFC 6733 section 8.16.

use crate::config::Settings;

const FILE_NAME: &str = "origin-state-id";

/// Gives an id that is higher than that of any earlier start. It is the time in Unix seconds, and
/// a file in `state_dir` keeps it rising through quick restarts and a clock that is set back.
///
/// A gateway gives 0, and so sends none. Its RADIUS clients' sessions outlast its restart, and a
/// new id would tell a server to end them.
pub(super) fn next(settings: &Settings) -> u32 {
    if settings.radius.serves_clients() {
        return 0;
    }
    let (folder, now) = (&settings.node.state_dir, jiff::Timestamp::now().as_second());
    let path = folder.join(FILE_NAME);
    let last = std::fs::read_to_string(&path).ok().and_then(|text| text.trim().parse::<u32>().ok());
    let id = u32::try_from(now).unwrap_or(1).max(last.map_or(1, |last| last.saturating_add(1)));
    // A relay needs no folder that it can write to, and the time alone is nearly as good.
    let written = crate::store::create_private_folder(folder)
        .and_then(|()| std::fs::write(&path, format!("{id}\n")));
    if let Err(error) = written {
        tracing::debug!("cannot write {}: {error}", path.display());
    }
    id
}
