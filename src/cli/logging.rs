//! Logs on standard error, written by a thread of their own so that a slow reader cannot hold
//! up the traffic.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

use crate::config::{LogFormat, LogLevel, LogSettings};

/// Beyond this many waiting lines, new ones are dropped.
const MAX_WAITING_LINES: usize = 8192;

/// Dropping the guard writes out what is waiting.
pub(super) fn start(settings: LogSettings) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(MAX_WAITING_LINES).finish(io::stderr());
    let level = match settings.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let logs =
        tracing_subscriber::fmt().with_writer(writer).with_max_level(level).with_target(false);
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    match settings.format {
        LogFormat::Text => logs.with_ansi(colour).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    guard
}
