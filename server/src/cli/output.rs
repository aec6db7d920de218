//! What commands print: text for people, or one JSON object a line. Neither can control a terminal.

use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write as _};

use clap::ValueEnum;
use ordino_client::{ErrorKind, Point};
use serde::Serialize;
use serde_json::json;

use crate::text::escape::is_hazard;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

impl Format {
    /// Returns the text or the JSON, according to the format, with a newline at the end.
    pub(crate) fn line<J: Serialize>(
        self,
        text: impl FnOnce() -> String,
        json: impl FnOnce() -> J,
    ) -> String {
        let line = match self {
            Self::Text => text(),
            Self::Json => escape_controls(&serde_json::to_string(&json()).unwrap_or_default()),
        };
        line + "\n"
    }

    pub(crate) fn say<J: Serialize>(
        self,
        text: impl FnOnce() -> String,
        json: impl FnOnce() -> J,
    ) -> Result<(), StdoutError> {
        print(&self.line(text, json))
    }

    /// Prints a warning on standard error, in one line.
    pub(crate) fn warn(self, message: &str) {
        let text = || format!("warning: {}", escape_controls(message));
        let _ =
            io::stderr().write_all(self.line(text, || json!({ "warning": message })).as_bytes());
    }

    /// Prints `error` on standard error, in one line.
    pub(crate) fn error(self, error: &anyhow::Error) {
        let message = format!("{error:#}").replace('\n', " ");
        let json = || {
            let mut fields = json!({ "error": message });
            if let Some(error) = error.downcast_ref::<ordino_client::Error>() {
                fields["kind"] = kind(error.kind()).into();
                error.oldest_version().inspect(|oldest| fields["oldest_version"] = oldest.0.into());
                error
                    .key()
                    .map(|key| crate::text::jsonl::field("key", key))
                    .into_iter()
                    .for_each(|(name, key)| fields[name] = key.into());
            }
            fields
        };
        let _ = io::stderr().write_all(
            self.line(|| format!("error: {}", escape_controls(&message)), json).as_bytes(),
        );
    }
}

/// Standard output failed.
#[derive(Debug)]
pub(crate) struct StdoutError(io::Error);

impl std::fmt::Display for StdoutError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "cannot print: {}", self.0)
    }
}

impl std::error::Error for StdoutError {}

pub(crate) fn print(text: &str) -> Result<(), StdoutError> {
    io::stdout().write_all(text.as_bytes()).map_err(StdoutError)
}

/// Prints `bytes` unchanged. A terminal gets only text, and a final newline.
pub(crate) fn print_raw(bytes: &[u8]) -> anyhow::Result<()> {
    let mut output = io::stdout();
    let is_text = str::from_utf8(bytes)
        .is_ok_and(|text| text.lines().all(|line| !line.contains(|c| c != '\t' && is_hazard(c))));
    anyhow::ensure!(
        is_text || !output.is_terminal(),
        "the value is not plain text, and could control the terminal; redirect it, or leave out --raw"
    );
    let end = if output.is_terminal() && !bytes.ends_with(b"\n") { "\n" } else { "" };
    let printed = output.write_all(bytes).and_then(|()| output.write_all(end.as_bytes()));
    Ok(printed.and_then(|()| output.flush()).map_err(StdoutError)?)
}

/// Whether `error` only means that the reader of standard output closed the pipe. If the error has added
/// context, work was left undone, so it counts as a real failure.
pub(crate) fn reader_has_left(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref());
    outermost.is_some_and(|StdoutError(error)| error.kind() == io::ErrorKind::BrokenPipe)
}

/// "1 key", "2 keys".
pub(crate) fn keys(count: u64) -> String {
    format!("{count} key{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn point(point: Point) -> serde_json::Value {
    crate::text::jsonl::point(point.version.0, point.stamp.0)
}

/// Replaces the characters that a terminal would act on with JSON escapes.
fn escape_controls(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        let _ =
            if is_hazard(c) { write!(safe, "\\u{:04x}", u32::from(c)) } else { safe.write_char(c) };
    }
    safe
}

fn kind(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::Conflict => "conflict",
        ErrorKind::Aborted => "aborted",
        ErrorKind::Invalid => "invalid",
        ErrorKind::ReadOnly => "read_only",
        ErrorKind::OutOfRange => "out_of_range",
        ErrorKind::Overloaded => "overloaded",
        ErrorKind::Unavailable => "unavailable",
        ErrorKind::OutcomeUnknown => "outcome_unknown",
        ErrorKind::Corrupt => "corrupt",
        ErrorKind::Bound => "bound",
        ErrorKind::Expired => "expired",
        ErrorKind::NeedsUpgrade => "needs_upgrade",
        ErrorKind::Denied => "denied",
        _ => "misconfigured",
    }
}
