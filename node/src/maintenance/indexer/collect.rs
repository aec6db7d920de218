//! Deleting what is past the retention: *history* rows, tombstones, and then the log itself.
//!
//! The log says what there is to delete. A commit's keys name its *history* rows, its packs and its tombstones,
//! so nothing is ever searched for, and the log is kept until they are gone.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use ordino_format::{
    Clock, FormatVersion, Index, Pack, PartialExpiry, Record, Retention, Row, Version, Versioned,
    WrittenValue,
};
use ordino_repository::{Condition, Key, Page, Read, Space, View, Write};

use crate::error::Result;
use crate::keys::just_after;
use crate::maintenance::indexer::clock::{expired, take_reading};
use crate::maintenance::indexer::pins::Pins;
use crate::maintenance::indexer::step::{IndexWriter, READ_BYTES, Step};
use crate::replica::Replica;
use crate::replica::past::{FoldedRecord, decode_past, past_read, past_read_until};

/// How often the clock is stored when nothing else changes it. A node that stops loses up to this much.
const STORE_CLOCK: Duration = Duration::from_secs(10);

/// What collection remembers from one step to the next.
#[derive(Default)]
pub(super) struct Collector {
    pins: Pins,
    /// Records that have been read and are still to be collected, so that each is read only once.
    page: VecDeque<FoldedRecord>,
    /// The replica through which `page` was read.
    source: Weak<Replica>,
    /// How long the cluster keeps history, as last read.
    pub(super) period: Option<Duration>,
    /// Whether the last step left off inside a commit.
    pub(super) is_inside_commit: bool,
}

impl IndexWriter<'_> {
    /// Advances the clock, and moves the horizon over what is older than the period, as far as pins allow.
    pub(super) async fn expire(&mut self, collector: &mut Collector) -> Result<Step> {
        let Index { horizon, checkpoint, .. } = self.index;
        let read = Read::default().get(Clock::key()).get(Retention::key());
        let Some(view) = self.read(read).await? else { return Ok(Step::Lost) };
        let stored = Clock::optional(&Clock::key(), view.values.first())?.unwrap_or_default();
        let retention = Retention::optional(&Retention::key(), view.values.get(1))?;
        // This node may not have set its own, longer period yet.
        let wanted = self.context.options.wanted_history().unwrap_or_default();
        collector.period = retention.as_ref().map(|retention| retention.period.max(wanted));

        let (mut clock, instant) = self.timer.advance(&stored, self.seen_at);
        take_reading(&mut clock, horizon, checkpoint.version);
        // A node of an older release, which has no clock, may have moved the horizon on.
        clock
            .partial
            .take_if(|partial| partial.version != horizon || self.index.trimmed >= horizon);
        let mut goal = collector.period.and_then(|it| expired(&clock, it)).unwrap_or(horizon);
        if goal > horizon {
            let Some(pinned) = self.pinned(&mut collector.pins).await? else {
                return Ok(Step::Lost);
            };
            goal = goal.min(pinned).max(horizon);
        }

        let mut expiry = Expiry { horizon, partial: clock.partial, ..Expiry::default() };
        if goal > horizon || clock.partial.is_some() {
            let Some(planned) = self.plan_expiry(collector, expiry, goal).await? else {
                return Ok(Step::Lost);
            };
            expiry = planned;
            if let Some(row) = &retention {
                expiry
                    .write
                    .guard(Retention::key(), Condition::Equals(row.to_row(&Retention::key())));
            }
        } else if clock.readings == stored.readings
            // While keys have deadlines, the clock is stored each time, so that a new indexer loses little of it.
            && self.timer.earliest_ms.is_none()
            && (clock.readings.is_empty() || clock.now < stored.now.saturating_add(STORE_CLOCK))
        {
            return Ok(Step::Done);
        }

        let Expiry { horizon, partial, mut write, .. } = expiry;
        clock.readings.retain(|reading| reading.version > horizon);
        (clock.writer, clock.partial, collector.is_inside_commit) =
            (self.owner, partial, partial.is_some());
        clock.put(Clock::key(), &mut write);
        let more = horizon < goal || partial.is_some();
        let step = self.write(Index { horizon, ..self.index.clone() }, write, more).await?;
        if step != Step::Lost {
            self.timer.stored(clock, instant);
        }
        if step != Step::More {
            collector.page.clear();
        }
        Ok(step)
    }

    /// Adds one step's worth of deletes to `expiry`. `None` if the index row has changed.
    async fn plan_expiry(
        &self,
        collector: &mut Collector,
        mut expiry: Expiry,
        goal: Version,
    ) -> Result<Option<Expiry>> {
        let (tuning, page) = (&self.context.tuning, &mut collector.page);
        let after = Version(expiry.horizon.0 - u64::from(expiry.partial.is_some()));
        while page.pop_front_if(|past| past.point.version <= after).is_some() {}
        if page.front().is_none_or(|first| first.before.version != after)
            || collector.source.as_ptr() != Arc::as_ptr(self.replica)
        {
            let read = past_read_until(after, goal, tuning.page_rows);
            let Some(view) = self.read(read).await? else { return Ok(None) };
            (*page, collector.source) =
                (decode_past(after, &self.index, &view)?.into(), Arc::downgrade(self.replica));
        }
        expiry.take(page.iter().take_while(|past| past.point.version <= goal), tuning.fold_writes);
        let packs = expiry.read_of_packs().filter(|_| self.index.format >= FormatVersion::SECOND);
        let view = match packs {
            Some(read) => self.read(read).await?,
            None => Some(View::default()),
        };
        let Some(view) = view else { return Ok(None) };
        expiry.delete_history(&view.pages);

        // A tombstone is deleted only if it is still the key's newest row.
        let mut unchecked = Vec::from_iter(std::mem::take(&mut expiry.deleted));
        while !unchecked.is_empty() {
            let mut read = Read::default().budget(READ_BYTES);
            read.gets.extend(unchecked.iter().map(|(key, _)| key.clone()));
            let Some(view) = self.read(read).await? else { return Ok(None) };
            for ((key, version), row) in
                unchecked.drain(..view.values.len().min(unchecked.len())).zip(&view.values)
            {
                if Versioned::optional(&key, Some(row))?.is_some_and(|row| row.version == version) {
                    expiry.write.delete(key);
                }
            }
        }
        Ok(Some(expiry))
    }

    /// Deletes the log and its verdicts as far as neither a reader nor a joining node needs them.
    pub(super) async fn trim(&mut self) -> Result<Step> {
        // Keep the batch that holds the horizon. It says from what time the horizon was the newest version.
        let expired = Version(self.index.horizon.0.saturating_sub(1));
        let (from, goal) = (self.index.trimmed, expired.min(self.index.window_start));
        if from >= goal {
            return Ok(Step::Done);
        }
        let mut read = past_read(from, self.context.tuning.page_rows);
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

/// One step of collection.
#[derive(Default)]
struct Expiry {
    horizon: Version,
    partial: Option<PartialExpiry>,
    /// The writes that expire in this step, in order. Each is a commit's version and a key.
    expired: Vec<(Version, Bytes)>,
    write: Write,
    /// The rows of *current* that may be tombstones, with the version that each would have.
    deleted: BTreeMap<Key, Version>,
}

impl Expiry {
    /// Takes up to `limit` writes of the records in `old`. The horizon moves to a commit in
    /// the step that collects the commit's first writes, because no reader may look for a deleted row. A
    /// commit is split only if it is too large for a step of its own. The internal keys of its idempotency
    /// key come first among its writes, so they are collected in that same step.
    fn take<'a>(&mut self, old: impl Iterator<Item = &'a FoldedRecord>, limit: usize) {
        let mut room = limit;
        for past in old {
            let writes = match &past.record {
                Record::Request(request) if past.committed => &request.writes[..],
                _ => &[],
            };
            if writes.len() > room && room < limit {
                return;
            }
            let version = past.point.version;
            let done =
                self.partial.take().map_or(0, |partial| writes.len().min(partial.writes as usize));
            let end = writes.len().min(done + room);
            for written in &writes[done..end] {
                self.expired.push((version, written.key.clone()));
                if written.value == WrittenValue::Deleted {
                    self.deleted.insert(Versioned::current_key(&written.key), version);
                }
            }
            (self.horizon, room) = (version, room - (end - done));
            if end < writes.len() {
                self.partial = Some(PartialExpiry { version, writes: end as u32 });
                return;
            }
        }
    }

    /// Finds the packs that end among the expired writes, and then the next pack, which may start among them.
    fn read_of_packs(&self) -> Option<Read> {
        let ((first_version, first), (last_version, last)) =
            self.expired.first().zip(self.expired.last())?;
        let next = Pack::scan_from(*last_version, &just_after(last), 1);
        let ended = Pack::scan_from(*first_version, first, self.expired.len() as u32);
        Some(Read::default().scan(ended.before(next.start.clone())).scan(next))
    }

    /// Deletes the packs that have wholly expired, and the rows of the replaced values that are in no pack. `packs`
    /// is the answer to [`read_of_packs`](Self::read_of_packs).
    fn delete_history(&mut self, packs: &[Page]) {
        let mut packed = foldhash::HashSet::default();
        for (place, page) in packs.iter().enumerate() {
            for (key, row) in &page.rows {
                // A damaged pack must not stop collection. Deleting a row that does not exist is harmless.
                let key = Space::History.key(key.clone());
                let entries = Pack::from_row(&key, row).unwrap_or_default().entries;
                packed.extend(entries.into_iter().map(|entry| (entry.replaced_by, entry.key)));
                if place == 0 {
                    self.write.delete(key);
                }
            }
        }
        for (version, key) in self.expired.iter().filter(|write| !packed.contains(write)) {
            self.write.delete(Versioned::history_key(key, *version));
        }
    }
}
