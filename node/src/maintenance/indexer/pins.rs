//! The pins with which backups hold back the horizon.
//!
//! A pin is written with no guard on the index row, so a step that was planned before it may still
//! move the horizon. That step goes no further than the checkpoint that it read. A backup chooses its
//! version only once its pin is durable, and so chooses that checkpoint or a later one.
//!
//! No clocks are compared. A pin lapses when this node has seen it unchanged for a whole lease.

use std::collections::BTreeMap;
use std::mem;

use bytes::Bytes;
use ordino_format::{BackupPin, Row, Version};
use ordino_repository::{Condition, Read, Space, Write, Written};
use tokio::time::Instant;

use crate::error::Result;
use crate::maintenance::indexer::step::IndexWriter;

/// Each pin's row as last seen, by its key, and since when the row has been unchanged.
#[derive(Default)]
pub(super) struct Pins(BTreeMap<Bytes, (Bytes, Instant)>);

impl IndexWriter<'_> {
    /// How far the horizon may move, or `None` if the index row has changed. Deletes the pins that have
    /// lapsed.
    pub(super) async fn pinned(&self, pins: &mut Pins) -> Result<Option<Version>> {
        let asked = Instant::now();
        let Some(mut view) = self.read(Read::default().scan(BackupPin::scan())).await? else {
            return Ok(None);
        };
        let (page, mut seen) = (view.pages.pop().unwrap_or_default(), mem::take(&mut pins.0));
        let mut limit = if page.more { self.index.horizon } else { self.index.checkpoint.version };
        for (name, row) in page.rows {
            let key = Space::Meta.key(name.clone());
            let unchanged = seen.remove(&name).filter(|(old, _)| *old == row);
            let since = unchanged.map_or_else(Instant::now, |(_, since)| since);
            if asked.saturating_duration_since(since) >= self.context.tuning.pin_lease {
                let mut write = Write::default();
                write.guard(key.clone(), Condition::Equals(row.clone())).delete(key.clone());
                if self.context.repository.write(write).await? == Written::Applied {
                    tracing::warn!("a backup has stopped renewing its pin; the horizon moves on");
                    continue;
                }
            }
            // A corrupt pin stops the horizon from moving at all, until the pin lapses.
            limit = limit
                .min(BackupPin::from_row(&key, &row).map_or(self.index.horizon, |pin| pin.version));
            pins.0.insert(name, (row, since));
        }
        Ok(Some(limit))
    }
}
