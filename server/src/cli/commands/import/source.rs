//! What every source of an import gives.

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;

pub(super) struct Entry {
    pub(super) key: Bytes,
    pub(super) value: Bytes,
    pub(super) ttl: Option<Duration>,
    /// The number of its line or row.
    pub(super) place: u64,
}

/// Takes each entry of a source.
pub(super) type Sink<'a> = &'a mut dyn FnMut(Entry) -> Result<()>;

pub(super) trait Source: Send {
    /// Gives every entry to `sink`. Returns what the user should know, such as what was left out.
    fn read(&mut self, doing: &'static str, sink: Sink) -> Result<Option<String>>;

    /// What the entries' places count, such as "line". `None` if a key may come twice.
    fn unique_places(&self) -> Option<&'static str>;

    /// Whether `read` shows a progress bar.
    fn shows_progress(&self) -> bool {
        false
    }
}
