//! Questions about the past: what one key has held, and which version was the newest at some time.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ordino_format::{Batch, Packed, Point, Row, Version, Versioned};
use ordino_repository::{Read, Space};

use crate::api::node::Node;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::{check_key, tagged};
use crate::replica::follower::{Follower, Synced};
use crate::replica::past::PAGE_BYTES;
use crate::replica::{Replica, rejoined};
use crate::store::history::history_row;
use crate::store::locate::batch_holding;
use crate::store::{StoreReader, pages_within_budget};

/// The most revisions, and the most bytes, to read at a time.
const PAGE: (u32, u32) = (64, 1 << 20);

/// What one commit did to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// The commit's version.
    pub version: Version,
    /// The time of the commit, by the sequencer's clock. `None` if the log no longer goes back that far.
    pub time: Option<SystemTime>,
    /// The value that the commit wrote. `None` if the commit deleted the key.
    pub value: Option<Bytes>,
}

/// The retained values of one key, newest first.
pub struct History {
    follower: Arc<Follower>,
    /// Weak, so that a stalled reader does not keep an old cache alive.
    replica: Weak<Replica>,
    /// The key, tagged.
    key: Bytes,
    page: VecDeque<Revision>,
    /// The version of the oldest revision read so far. `None` once there are no older revisions to read.
    oldest: Option<Version>,
    /// The next revisions to read, if their values are in packs.
    packed: Vec<Packed>,
}

impl Node {
    /// The values of `key`, from its current value back to its value at the horizon.
    pub async fn history(&self, key: impl AsRef<[u8]>) -> Result<History> {
        check_key(key.as_ref())?;
        let (follower, key) = (&self.0.follower, tagged(key.as_ref()));
        let start = async {
            let replica = follower.sync().await?.replica;
            let stored = StoreReader::new(follower, &replica);
            if let Some(version) = replica.cache.unindexed_commit(&key) {
                stored.indexed(version).await?;
            }
            let row = Versioned::current_key(&key);
            let (_, view) = stored.read(Read::default().get(row.clone())).await?;
            let newest = Versioned::optional(&row, view.values.first())?;
            Ok(History {
                oldest: newest.as_ref().map(|row| row.version),
                packed: newest.iter().flat_map(Versioned::packed).collect(),
                page: with_commit_times(stored, Vec::from_iter(newest)).await?,
                follower: Arc::clone(follower),
                replica: Arc::downgrade(&replica),
                key: key.clone(),
            })
        };
        follower.context.with_timeout("reading a key's history", start).await
    }

    /// The point that was the newest at `time`, to pass to [`Begin::at`](crate::Begin::at). Times are
    /// measured by the sequencer's clock, to the millisecond. A future time gives the current newest point.
    pub async fn version_at(&self, time: SystemTime) -> Result<Point> {
        let time_ms = time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |it| it.as_millis());
        self.0
            .follower
            .context
            .with_timeout("searching the log", search(&self.0.follower, time_ms))
            .await
    }
}

impl History {
    /// The next older value, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Revision>> {
        if let Some(oldest) = self.oldest.filter(|_| self.page.is_empty()) {
            let read =
                self.follower.context.with_timeout("reading a key's history", self.before(oldest));
            (self.page, self.packed) = read.await?;
            self.oldest = self.page.back().map(|revision| revision.version);
        }
        Ok(self.page.pop_front())
    }

    /// The approximate memory of the values that have been read ahead.
    #[doc(hidden)]
    pub fn memory(&self) -> usize {
        self.page.iter().flat_map(|revision| &revision.value).map(Bytes::len).sum()
    }

    /// The revisions just before `version`, and the packed revisions that come next.
    async fn before(&self, version: Version) -> Result<(VecDeque<Revision>, Vec<Packed>)> {
        let replica = self.replica.upgrade().ok_or_else(rejoined)?;
        let stored = StoreReader::new(&self.follower, &replica);
        let (rows, packed) = match self.packed.is_empty() {
            true => self.rows_before(stored, version).await?,
            false => self.unpack(stored).await?,
        };
        Ok((with_commit_times(stored, rows).await?, packed))
    }

    async fn rows_before(&self, stored: StoreReader<'_>, version: Version) -> Result<Rows> {
        // A row is keyed by the commit that replaced it.
        let bound = |version| Versioned::history_key(&self.key, version).bytes;
        let scan =
            Space::History.scan(PAGE.0).from(bound(Version(0))).before(bound(version.next()));
        let (_, view) =
            stored.read(Read::default().scan(scan.reverse(true)).budget(PAGE.1)).await?;
        let (mut rows, mut packed) = (Vec::new(), Vec::new());
        for row in view.pages.iter().flat_map(|page| &page.rows) {
            let row = history_row(row)?;
            packed.extend(row.packed());
            rows.push(row);
            // The packed revisions come between this row and the next.
            if !packed.is_empty() {
                break;
            }
        }
        Ok((rows, packed))
    }

    async fn unpack(&self, stored: StoreReader<'_>) -> Result<Rows> {
        let wanted = Vec::from_iter(self.packed.iter().map(|packed| (&self.key, *packed)));
        let rows = stored.unpack_many(&wanted).await?;
        let rest = self.packed[rows.len()..].to_vec();
        let is_collected =
            |row: &Result<_>| row.as_ref().is_err_and(|it| it.kind() == ErrorKind::OutOfRange);
        let rows = rows.into_iter().take_while(|row| !is_collected(row));
        Ok((rows.collect::<Result<_>>()?, rest))
    }
}

/// Some rows of a key, newest first, and the packed revisions that come after the last.
type Rows = (Vec<Versioned>, Vec<Packed>);

impl std::fmt::Debug for History {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("History").finish_non_exhaustive()
    }
}

/// Looks up in the log when each of `rows` was written.
async fn with_commit_times(
    stored: StoreReader<'_>,
    rows: Vec<Versioned>,
) -> Result<VecDeque<Revision>> {
    let (mut rows, mut revisions) = (VecDeque::from(rows), VecDeque::new());
    while !rows.is_empty() {
        let mut read = Read::default().budget(PAGE_BYTES);
        let holder =
            |row: &Versioned| Batch::scan_after(Version(row.version.0.saturating_sub(1)), 1);
        read.scans.extend(rows.iter().map(holder));
        let (_, view) = stored.read(read).await?;
        for page in pages_within_budget(&view) {
            let Some(Versioned { version, value, .. }) = rows.pop_front() else { break };
            let batch = page.rows.first().map(Batch::from_scanned).transpose()?;
            let since_1970 = batch.filter(|it| it.after.version < version).map(|it| it.time_ms);
            let time = since_1970
                .and_then(|ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms)));
            revisions.push_back(Revision { version, time, value });
        }
    }
    Ok(revisions)
}

/// A binary search for the last batch that was appended by `time_ms`.
async fn search(follower: &Follower, time_ms: u128) -> Result<Point> {
    let Synced { replica, index } = follower.sync().await?;
    let end = replica.end();
    let (mut low, mut high) = (index.horizon.0.max(1), end.version.0);
    // The log has no records. An empty cluster looks the same at any time, but a restored cluster can answer
    // only for the present or the future.
    if index.trimmed == end.version
        && (high == 0 || time_ms >= follower.context.host.now_ms().into())
    {
        return Ok(end);
    }
    // Clients pass the largest time to learn the newest version. Answer without reading the last batch, which
    // may be large.
    if time_ms >= u64::MAX.into() {
        return Ok(end);
    }
    let (mut found, mut first) = (None, Some(high));
    while low <= high {
        // Try the end of the log first, because it is the most common answer.
        let middle = first.take().unwrap_or(low + (high - low) / 2);
        match batch_holding(StoreReader::new(follower, &replica), Version(middle)).await? {
            Some(batch) if u128::from(batch.time_ms) <= time_ms => {
                (found, low) = (Some(batch.end), batch.end.version.next().0);
            }
            Some(Batch { after, .. }) => {
                (found, high) =
                    (found.or((after.version.0 == 0).then_some(after)), after.version.0);
            }
            None => (found, low) = (None, middle + 1),
        }
    }
    let found = found.filter(|point| point.version >= index.horizon);
    found.ok_or_else(|| Error::too_old("that time", index.horizon))
}
