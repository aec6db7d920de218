//! Deleting what is past the retention: *history* rows, tombstones, and then the log itself.
//!
//! The log says what there is to delete. A commit's keys name its *history* rows and its tombstones,
//! so nothing is ever searched for, and the log is kept until they are gone.

use std::collections::BTreeMap;

use bytes::Bytes;
use ordino_repository::{Key, Page, Read, Space, Write};
use ordino_sequencer::format::{Index, Placed, Record, Row, Versioned};

use super::{Pins, READ_BYTES, Step, Turn};
use crate::log::{self, Past};
use crate::{Result, Version};

impl Turn<'_> {
    /// Moves the horizon over the records that are older than the retention, as far as pins allow.
    pub(super) async fn expire(&mut self, pins: &mut Pins) -> Result<Step> {
        let (shared, horizon) = (self.shared, self.index.horizon);
        if horizon >= self.index.checkpoint.version {
            return Ok(Step::Done);
        }
        let Some(view) = self.read(log::past_read(horizon, shared.tuning.page_rows)).await? else {
            return Ok(Step::Lost);
        };
        let records = log::past(horizon, &self.index, &view)?;
        let age = |record: &Past| u128::from(shared.host.now_ms().saturating_sub(record.time_ms));
        let is_young = |record: &Past| age(record) < shared.options.history.as_millis();
        if records.first().is_none_or(is_young) {
            return Ok(Step::Done);
        }
        let Some(pinned) = self.pinned(pins).await? else { return Ok(Step::Lost) };
        let first_kept = records.iter().position(|it| is_young(it) || it.point.version > pinned);
        let old = &records[..first_kept.unwrap_or(records.len())];
        let Some(Expiry { horizon, mut write, deleted }) = plan(old, shared.tuning.fold_writes)
        else {
            return Ok(Step::Done);
        };

        // A tombstone goes only if it is still the key's newest row.
        let mut unchecked: Vec<_> = deleted.into_iter().collect();
        while !unchecked.is_empty() {
            let mut read = Read::default().budget(READ_BYTES);
            read.gets.extend(
                unchecked.iter().take(shared.tuning.fold_writes).map(|(key, _)| key.clone()),
            );
            let Some(view) = self.read(read).await? else { return Ok(Step::Lost) };
            for ((key, version), row) in
                unchecked.drain(..view.values.len().min(unchecked.len())).zip(&view.values)
            {
                if Versioned::optional(&key, Some(row))?.is_some_and(|row| row.version == version) {
                    write.delete(key);
                }
            }
        }
        let goal = first_kept
            .and(old.last())
            .map_or(self.index.checkpoint.version, |last| last.point.version);
        self.write(Index { horizon, ..self.index.clone() }, write, horizon < goal).await
    }

    /// Deletes the log and its verdicts as far as neither a reader nor a joining node needs them.
    pub(super) async fn trim(&mut self) -> Result<Step> {
        // The horizon's own batch stays, to say from what time it was the newest version.
        let expired = Version(self.index.horizon.0.saturating_sub(1));
        let (from, goal) = (self.index.trimmed, expired.min(self.index.window_start));
        if from >= goal {
            return Ok(Step::Done);
        }
        let mut read = log::past_read(from, self.shared.tuning.page_rows);
        read.scans.iter_mut().for_each(|scan| scan.end = Some(goal.next().to_key().into()));
        let Some(view) = self.read(read).await? else { return Ok(Step::Lost) };

        // Both kinds of row are keyed by their last version.
        let end = |(key, _): &(Bytes, _)| Version::from_prefix(key).unwrap_or(from);
        let reach = |page: &Page| if page.more { page.rows.last().map_or(from, end) } else { goal };
        let trimmed = view.pages.iter().map(reach).min().unwrap_or(from);
        let mut write = Write::default();
        for (space, page) in [Space::Verdicts, Space::Log].into_iter().zip(&view.pages) {
            let rows = page.rows.iter().filter(|row| end(row) <= trimmed);
            write.changes.extend(rows.map(|(key, _)| (space.key(key.clone()), None)));
        }
        self.write(Index { trimmed, ..self.index.clone() }, write, from < trimmed && trimmed < goal)
            .await
    }
}

struct Expiry {
    horizon: Version,
    /// Deletes the *history* rows.
    write: Write,
    /// The rows of *current* that may be tombstones, with the version that each would have.
    deleted: BTreeMap<Key, Version>,
}

/// Takes whole records until it has `limit` writes. `None` if there is none to take.
fn plan(old: &[Past], limit: usize) -> Option<Expiry> {
    let (mut horizon, mut write, mut deleted) = (None, Write::default(), BTreeMap::new());
    for past in old {
        if write.changes.len() >= limit {
            break;
        }
        let version = *horizon.insert(past.point.version);
        let Record::Request(request) = &past.record else { continue };
        for written in request.writes.iter().filter(|_| past.committed) {
            write.delete(Versioned::history_key(&written.key, version));
            if written.value == Placed::Deleted {
                deleted.insert(Versioned::current_key(&written.key), version);
            }
        }
    }
    Some(Expiry { horizon: horizon?, write, deleted })
}
