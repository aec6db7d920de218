//! Following the commits to a range of keys.
//!
//! A watcher is a cursor that pulls records from the log. Nothing is queued for a watcher, and commits do not
//! know about watchers. So a slow watcher holds only its current page. A watcher reads from the node's memory
//! while it keeps up, and from the repository when it falls behind.
//!
//! # Invariants
//!
//! 1. Every commit up to the cursor has been given out, whole and once.
//! 2. Each page is checked to follow the cursor by its stamp, so a watcher never mixes two histories.

mod previous;
mod values;

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use ordino_format::{
    KeyRange, KeyWrite, Point, Record, Stamp, USER_TAG, Version, WrittenValue, limits,
};
use tokio::time::{Instant, sleep_until};

use crate::api::node::Node;
use crate::api::watch::previous::previous_value;
use crate::api::watch::values::{LOADS, PART_BYTES, PendingRecord, first_part};
use crate::error::{ErrorKind, Result, check_limit};
use crate::keys::tagged_range;
use crate::replica::follower::Follower;
use crate::replica::past::{FoldedRecord, decode_past, past_read};
use crate::replica::window::Fit;
use crate::replica::{Replica, rejoined};
use crate::store::locate::{past_the_end, retained_point, stamp_mismatch};
use crate::store::{StoreReader, check_retained};

/// How long a watcher goes without a change before it gives a progress mark.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// How many records to take from memory, or rows from the repository, at a time.
const PAGE: usize = 256;
/// A page is full once it has this many writes.
const PAGE_WRITES: usize = 4096;

/// Which keys to watch, and from when. The default is from now.
#[derive(Clone, Debug)]
pub struct Watch {
    ranges: Vec<KeyRange>,
    after: Option<(Version, Option<Stamp>)>,
    wants_previous: bool,
}

impl Watch {
    /// Every key.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self::prefixes([prefix])
    }

    /// The keys that start with any of `prefixes`. The prefixes must be sorted, and no prefix may start with
    /// another prefix.
    #[doc(hidden)]
    pub fn prefixes(prefixes: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::internal(prefixes.into_iter().map(|it| tagged_range(it.as_ref())).collect())
    }

    /// Ranges of tagged keys, which must be sorted and must not overlap. Only users' keys are delivered without
    /// their tags.
    #[doc(hidden)]
    pub fn internal(ranges: Vec<KeyRange>) -> Self {
        Self { ranges, after: None, wants_previous: false }
    }

    /// Also delivers the value that each write replaced, in [`Change::previous`].
    pub fn with_previous(self) -> Self {
        Self { wants_previous: true, ..self }
    }

    /// Starts with the first commit after `point`. Pass the point of the last [`Change`] that you saw, or of
    /// a snapshot.
    pub fn after(self, point: Point) -> Self {
        Self { after: Some((point.version, Some(point.stamp))), ..self }
    }

    /// Like [`after`](Self::after), but does not detect that the repository was restored since that version.
    pub fn after_version(self, version: Version) -> Self {
        Self { after: Some((version, None)), ..self }
    }
}

/// What one transaction wrote to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The point to resume from, once you have handled this change.
    pub point: Point,
    /// The writes, in key order. `None` is a delete. A change with no writes is a progress mark.
    pub writes: Vec<(Bytes, Option<Bytes>)>,
    /// For each write, what its key held before the commit. Empty without [`Watch::with_previous`].
    pub previous: Vec<Option<Bytes>>,
    /// For each previous value, the version that wrote it, or 0 if the key was absent.
    #[doc(hidden)]
    pub previous_versions: Vec<u64>,
}

impl Change {
    fn progress_mark(point: Point) -> Self {
        Self { point, writes: Vec::new(), previous: Vec::new(), previous_versions: Vec::new() }
    }
}

/// A stream of commits. It delivers them in order, and each exactly once.
pub struct Watcher {
    follower: Arc<Follower>,
    /// The watched keys, tagged.
    ranges: Vec<KeyRange>,
    wants_previous: bool,
    cursor: Point,
    /// The records after the cursor that have been read but not yet delivered.
    page: VecDeque<PendingRecord>,
    /// The memory that the page took when it was read.
    page_bytes: usize,
    /// The replica that the page came from. The reference is weak, so that a stalled watcher does not keep an
    /// old cache alive.
    source: Weak<Replica>,
    /// What `next` has collected so far from the page's first commit.
    gathered: Option<Change>,
    has_begun: bool,
}

impl Node {
    /// Follows the commits of the whole cluster. If the starting point is no longer retained, the error is
    /// [`ErrorKind::OutOfRange`], with an [`oldest_version`](crate::Error::oldest_version).
    pub async fn watch(&self, Watch { ranges, after, wants_previous }: Watch) -> Result<Watcher> {
        let prefixes = ranges.iter().filter_map(|range| range.start.strip_prefix(&[USER_TAG]));
        let longest = prefixes.map(<[u8]>::len).max().unwrap_or(0);
        check_limit("the bytes in a prefix", longest, limits::KEY_BYTES)?;
        let follower = Arc::clone(&self.0.follower);
        let start = async {
            match after {
                Some((version, stamp)) => Ok(retained_point(&follower, version, stamp).await?.1),
                None => Ok(follower.sync().await?.replica.end()),
            }
        };
        let cursor = follower.context.with_timeout("reading the log", start).await?;
        follower.context.meters.watchers.increment(1);
        let (page, source, gathered) = Default::default();
        Ok(Watcher {
            follower,
            ranges,
            wants_previous,
            cursor,
            page,
            page_bytes: 0,
            source,
            gathered,
            has_begun: false,
        })
    }
}

impl Watcher {
    /// Waits for the next commit to the watched keys. The first call returns a progress mark instead, and so
    /// does a call that sees no such commit for a second.
    ///
    /// If the call fails, or its future is dropped, no commit is lost. You can call it again.
    pub async fn next(&mut self) -> Result<Change> {
        loop {
            match self.next_part().await {
                Ok((Change { point, writes, previous, previous_versions }, has_more)) => {
                    let whole = self.gathered.get_or_insert_with(|| Change::progress_mark(point));
                    whole.writes.extend(writes);
                    whole.previous.extend(previous);
                    whole.previous_versions.extend(previous_versions);
                    if let Some(whole) = self.gathered.take_if(|_| !has_more) {
                        return Ok(whole);
                    }
                }
                Err(error) if error.kind() == ErrorKind::Aborted => {
                    self.follower.context.with_timeout("rejoining", self.follower.sync()).await?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Like [`next`](Self::next), but returns a commit in parts of about 1 MiB. The flag says whether more
    /// parts follow. After an error, a partly delivered commit starts again from its first part.
    #[doc(hidden)]
    pub async fn next_part(&mut self) -> Result<(Change, bool)> {
        let part = self.advance().await;
        if part.is_err() {
            (self.page, self.gathered) = Default::default();
        }
        part.inspect(|_| self.has_begun = true)
    }

    /// Starts or stops delivering previous values. Call it only between two commits.
    #[doc(hidden)]
    pub fn deliver_previous(&mut self, wants_previous: bool) {
        self.wants_previous = wants_previous;
    }

    /// The approximate memory of the watcher's current page of the log.
    #[doc(hidden)]
    pub fn memory(&self) -> usize {
        self.page_bytes
    }

    async fn advance(&mut self) -> Result<(Change, bool)> {
        let follower = Arc::clone(&self.follower);
        let mark_at =
            Instant::now() + if self.has_begun { PROGRESS_INTERVAL } else { Duration::ZERO };
        loop {
            let replica = follower.replica.load_full();
            let (stored, progress) = (StoreReader::new(&follower, &replica), replica.progress());
            // Move the cursor before anything can fail, so that no commit is delivered twice.
            while let Some(passed) = self.page.pop_front_if(|due| due.writes.is_empty()) {
                self.cursor = passed.point;
            }
            replica.check()?;
            if let Some(due) = self.page.front() {
                if self.source.as_ptr() != Arc::as_ptr(&replica) {
                    return Err(rejoined());
                }
                let part = follower
                    .context
                    .with_timeout("reading a commit", self.read_part(&replica, due))
                    .await?;
                let rest = &mut self.page[0].writes;
                rest.drain(..part.writes.len());
                return Ok((part, !rest.is_empty()));
            }
            if Instant::now() >= mark_at {
                if !follower.is_healthy() || follower.context.closed.is_cancelled() {
                    // Without this check, a node that is cut off would look like an idle node.
                    follower.context.with_timeout("reading the log", stored.sync()).await?;
                }
                return Ok((Change::progress_mark(self.cursor), false));
            }
            self.page =
                follower.context.with_timeout("reading the log", self.read_page(&replica)).await?;
            self.page_bytes = self.page.iter().flat_map(|due| &due.writes).map(memory).sum();
            self.source = Arc::downgrade(&replica);
            if self.page.is_empty() {
                tokio::select! {
                    biased;
                    () = progress => {}
                    () = sleep_until(mark_at) => {}
                }
            } else {
                // A long run of records for other keys would otherwise never yield.
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    /// The next part of `due`, which is the page's first record.
    async fn read_part(&self, replica: &Arc<Replica>, due: &PendingRecord) -> Result<Change> {
        let mut writes = first_part(&self.follower, replica, due, &self.page).await?;
        let (mut previous, mut previous_versions, mut bytes) = (Vec::new(), Vec::new(), 0);
        while self.wants_previous && previous.len() < writes.len() && bytes < PART_BYTES {
            let upcoming = || {
                let all = self
                    .page
                    .iter()
                    .flat_map(|it| it.writes.iter().map(|write| (it.point.version, &write.key)));
                all.skip(previous.len())
                    .take(LOADS)
                    .map(|(version, key)| (version, key.clone()))
                    .collect()
            };
            let write = (due.point.version, due.writes[previous.len()].key.clone());
            let row = previous_value(&self.follower, replica, write, upcoming).await?;
            bytes += row.value.as_ref().map_or(0, Bytes::len);
            previous_versions.push(row.value.as_ref().map_or(0, |_| row.version.0));
            previous.push(row.value);
        }
        if self.wants_previous {
            writes.truncate(previous.len());
        }
        Ok(Change { point: due.point, writes, previous, previous_versions })
    }

    async fn read_page(&self, replica: &Arc<Replica>) -> Result<VecDeque<PendingRecord>> {
        let (stored, after) = (StoreReader::new(&self.follower, replica), self.cursor.version);
        match replica.fit(self.cursor) {
            Fit::Different => return Err(stamp_mismatch(after)),
            // The node has rejoined, and may not have caught up yet.
            Fit::Ahead => {
                stored.sync().await?;
                return match replica.fit(self.cursor) {
                    Fit::Ahead => Err(past_the_end(after, replica)),
                    _ => Box::pin(self.read_page(replica)).await,
                };
            }
            Fit::Behind => {}
            Fit::Same => {
                if let Some(recent) = replica.some_records_after(after, PAGE) {
                    return Ok(self.filter_watched(
                        recent.iter().map(|it| (it.point, &it.record, it.committed)),
                    ));
                }
            }
        }
        let holding_next = |pages: &BTreeMap<Version, Arc<[FoldedRecord]>>| {
            let (start, page) = pages.range(..=after).next_back()?;
            let skipped = usize::try_from(after.0 - start.0).ok()?;
            (skipped == 0 || skipped < page.len()).then(|| (Arc::clone(page), skipped))
        };
        let read = || read_past(Arc::clone(&self.follower), Arc::clone(replica), after);
        let (page, skipped) =
            replica.watch_cache.pages.get(&self.follower.context, holding_next, read).await?;
        let past = &page[skipped..];
        if past.first().is_some_and(|first| first.before != self.cursor) {
            return Err(stamp_mismatch(after));
        }
        Ok(self.filter_watched(past.iter().map(|it| (it.point, &it.record, it.committed))))
    }

    /// Builds a page from `records`, keeping only the committed writes to the watched keys.
    fn filter_watched<'a>(
        &self,
        records: impl Iterator<Item = (Point, &'a Record, bool)>,
    ) -> VecDeque<PendingRecord> {
        let (mut page, mut count) = (VecDeque::<PendingRecord>::new(), 0);
        for (point, record, committed) in records {
            let all = match record {
                Record::Request(request) if committed => &request.writes[..],
                _ => &[],
            };
            let watched = self.ranges.iter().flat_map(|range| {
                let from_start = &all[all.partition_point(|write| write.key < range.start)..];
                from_start.iter().take_while(move |write| write.key < range.end)
            });
            let writes: VecDeque<_> = watched.cloned().collect();
            // A record with no watched writes only moves the cursor, so the next record replaces it.
            page.pop_back_if(|last| last.writes.is_empty());
            count += writes.len();
            page.push_back(PendingRecord { point, id: record.id(), writes });
            if count >= PAGE_WRITES {
                break;
            }
        }
        page
    }
}

/// Reads a page of the records after `after`. Returns the page as an entry of `WatchCache`, and its
/// approximate memory.
async fn read_past(
    follower: Arc<Follower>,
    replica: Arc<Replica>,
    after: Version,
) -> Result<(Vec<(Version, Arc<[FoldedRecord]>)>, usize)> {
    let read = past_read(after, follower.context.tuning.page_rows.min(PAGE as u32));
    let (index, view) = StoreReader::new(&follower, &replica).read(read).await?;
    check_retained(&index, after)?;
    let past = decode_past(after, &index, &view)?;
    let bytes = past.iter().map(|past| size_of::<FoldedRecord>() + 2 * past.size).sum();
    Ok((vec![(after, past.into())], bytes))
}

fn memory(write: &KeyWrite) -> usize {
    let inline = if let WrittenValue::Inline(value) = &write.value { value.len() } else { 0 };
    size_of::<KeyWrite>() + write.key.len() + inline
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.follower.context.meters.watchers.decrement(1);
    }
}

impl std::fmt::Debug for Watcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watcher").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}
