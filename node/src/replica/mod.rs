//! A node's state in memory for one history of the log: the decided records, and the cache that they feed.
//!
//! A replica applies every position of the log, in order. If it cannot, the replica and its transactions
//! fail permanently, and the node builds a new replica. So nothing ever mixes two histories.
//!
//! Records are decided under one short lock, by whichever task gets to them first: the link, a commit that
//! waits for its verdict, or a sync. Commits then enter the STM's commit queue, and are written back outside
//! the lock by every task that wants a snapshot.
//! Snapshots and cached gets never take the lock.

pub(crate) mod cache;
pub(crate) mod follower;
pub(crate) mod inbox;
mod join;
pub(crate) mod origins;
pub(crate) mod past;
pub(crate) mod reservations;
pub(crate) mod unfolded;
pub(crate) mod watch_cache;
pub(crate) mod window;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use ordino_format::{
    Batch, Cluster, CommitId, FormatVersion, Index, PartialFold, Point, Record, Stamp, Version,
};
use ordino_stm::VBox;
use ordino_stm::ordered::{Snapshot, Timeline, Writes};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::Instant;

use crate::error::{Error, ErrorKind, Result};
use crate::replica::cache::Cache;
use crate::replica::inbox::Inbox;
use crate::replica::origins::{Origins, PendingCommit};
use crate::replica::reservations::Reservations;
use crate::replica::unfolded::Unfolded;
use crate::replica::watch_cache::WatchCache;
use crate::replica::window::{Fit, Logged, Window};

/// The value of `floor` in a replica that has failed.
const FAILED: u64 = u64::MAX;

/// Why a replica cannot go on.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    WentBack,
    FellBehind,
    Panicked,
}

/// Says whether versions that clients have seen may be given out again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lineage {
    /// The id of the cluster.
    pub cluster: [u8; 16],
    /// Whether a restore founded the cluster.
    pub is_restored: bool,
    /// How many times this node has found that the repository went back in time.
    pub rollbacks: u64,
}

pub(crate) struct Replica {
    pub(crate) cluster: Cluster,
    /// As of when the replica was built.
    pub(crate) lineage: Lineage,
    /// Whether the replica failed because the repository went back in time.
    went_back: AtomicBool,
    pub(crate) cache: Cache,
    pub(crate) inbox: Inbox,
    pub(crate) origins: Origins,
    pub(crate) reservations: Reservations,
    pub(crate) watch_cache: WatchCache,
    timeline: Arc<Timeline>,
    /// Written by every entry of the commit queue, so that a snapshot knows its own stamp.
    stamp: VBox<Stamp>,
    window: Mutex<Window>,
    /// The format of the log at the last record decided.
    format: AtomicU32,
    /// The version of the last commit decided.
    last_commit: AtomicU64,
    /// The version of the last commit that was small.
    last_small_commit: AtomicU64,
    /// A version that the repository's checkpoint has reached. The cache pins what is newer.
    checkpoint: AtomicU64,
    /// Snapshots older than this version keep too much in memory, and should read from the repository
    /// instead. It is `FAILED` once the replica has failed.
    floor: AtomicU64,
    /// Whether the replica has ever reached the head of the log. A new replica starts at the checkpoint.
    has_caught_up: AtomicBool,
    backlog: AtomicU64,
    /// The backlog without its largest record.
    backlog_without_largest: AtomicU64,
    /// When the indexer last made progress or had nothing to do, and the partial fold that it had then.
    indexed_at: Mutex<(Instant, Option<PartialFold>)>,
    progress: Notify,
}

impl Replica {
    /// `window` ends at the checkpoint, where the log has this `format`.
    pub(crate) fn new(
        (cluster, lineage): (Cluster, Lineage),
        window: Window,
        format: FormatVersion,
        cache_bytes: usize,
    ) -> Self {
        let Point { version, stamp } = window.end();
        let timeline = Arc::new(Timeline::new(version.0));
        Self {
            cluster,
            lineage,
            went_back: AtomicBool::new(false),
            cache: Cache::new(Arc::clone(&timeline), cache_bytes),
            inbox: Inbox::default(),
            origins: Origins::default(),
            reservations: Reservations::default(),
            watch_cache: WatchCache::default(),
            format: AtomicU32::new(format.0),
            last_commit: AtomicU64::new(version.0),
            last_small_commit: AtomicU64::new(version.0),
            stamp: timeline.vbox(stamp),
            timeline,
            checkpoint: AtomicU64::new(version.0),
            floor: AtomicU64::new(window.base().0),
            window: Mutex::new(window),
            has_caught_up: AtomicBool::new(false),
            backlog: AtomicU64::new(0),
            backlog_without_largest: AtomicU64::new(0),
            indexed_at: Mutex::new((Instant::now(), None)),
            progress: Notify::new(),
        }
    }

    /// Helps to write back every decided commit, and takes a snapshot of them.
    pub(crate) fn snapshot(&self) -> (Snapshot, Point) {
        let snapshot = self.timeline.snapshot();
        let point =
            Point { version: Version(snapshot.version()), stamp: *snapshot.read(&self.stamp) };
        (snapshot, point)
    }

    /// The last record decided.
    pub(crate) fn end(&self) -> Point {
        self.window.lock().end()
    }

    /// The format of the log at the last record decided. It says what this node may put into new records.
    pub(crate) fn format(&self) -> FormatVersion {
        FormatVersion(self.format.load(SeqCst))
    }

    #[inline]
    pub(crate) fn last_commit(&self) -> Version {
        Version(self.last_commit.load(SeqCst))
    }

    pub(crate) fn last_small_commit(&self) -> Version {
        Version(self.last_small_commit.load(SeqCst))
    }

    pub(crate) fn fit(&self, point: Point) -> Fit {
        self.window.lock().fit(point)
    }

    /// The point at `version`, if that is in memory.
    pub(crate) fn point(&self, version: Version) -> Option<Point> {
        self.window.lock().point(version)
    }

    /// The records after `version`, unless some are no longer in memory.
    pub(crate) fn records_after(&self, version: Version) -> Option<Vec<Arc<Logged>>> {
        self.some_records_after(version, usize::MAX)
    }

    pub(crate) fn some_records_after(
        &self,
        version: Version,
        limit: usize,
    ) -> Option<Vec<Arc<Logged>>> {
        Some(self.window.lock().after(version)?.take(limit).cloned().collect())
    }

    /// Whether the log in memory goes through `since`, and no record after that names `id`.
    pub(crate) fn is_unused(&self, id: CommitId, since: Point) -> bool {
        self.fit(since) == Fit::Same
            && (self.window.lock().after(since.version))
                .is_some_and(|mut records| records.all(|it| it.record.id() != Some(id)))
    }

    /// The records up to `version` that *current* may lack. A read of the store that starts later has the rest.
    pub(crate) fn unfolded_until(&self, version: Version) -> Unfolded {
        // The lock keeps the records after this checkpoint from being trimmed.
        let window = self.window.lock();
        let records = window.after(self.checkpoint()).into_iter().flatten();
        Unfolded(records.take_while(|record| record.point.version <= version).cloned().collect())
    }

    pub(crate) fn checkpoint(&self) -> Version {
        Version(self.checkpoint.load(SeqCst))
    }

    /// The load of the records after the checkpoint.
    pub(crate) fn backlog(&self) -> u64 {
        self.backlog.load(SeqCst)
    }

    /// The backlog without its largest record. One large commit must not hold up the small ones.
    pub(crate) fn backlog_without_largest(&self) -> u64 {
        self.backlog_without_largest.load(SeqCst)
    }

    fn measure_backlog(&self, window: &Window) {
        let checkpoint = self.checkpoint();
        let backlog = window.backlog(checkpoint);
        self.backlog.store(backlog, SeqCst);
        self.backlog_without_largest
            .store(backlog.saturating_sub(window.largest_after(checkpoint)), SeqCst);
    }

    /// Whether the backlog is past `limit`, and the indexer has stood still for `patience`.
    pub(crate) fn is_stuck(&self, limit: u64, patience: Duration) -> bool {
        self.backlog() > limit && self.indexed_at.lock().0.elapsed() >= patience
    }

    /// Completes when the log or the checkpoint moves on, or the replica fails.
    pub(crate) fn progress(&self) -> Notified<'_> {
        self.progress.notified()
    }

    /// Whether the replica has failed, or a snapshot at `version` should read from the repository.
    #[inline]
    pub(crate) fn is_below_floor(&self, version: Version) -> bool {
        self.floor.load(SeqCst) > version.0
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.floor.load(SeqCst) == FAILED
    }

    /// Whether a transaction may begin on the replica without reading the log first.
    pub(crate) fn is_in_service(&self) -> bool {
        self.has_caught_up.load(SeqCst) && !self.has_failed()
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.has_failed() { Err(rejoined()) } else { Ok(()) }
    }

    /// The rollbacks that the node has found, including any that ended this replica.
    pub(crate) fn rollbacks(&self) -> u64 {
        self.lineage.rollbacks + u64::from(self.went_back.load(SeqCst))
    }

    pub(crate) fn fail(&self, fault: Fault) {
        self.went_back.fetch_or(matches!(fault, Fault::WentBack), SeqCst);
        if self.floor.swap(FAILED, SeqCst) == FAILED {
            return;
        }
        let version = self.end().version.0;
        match fault {
            Fault::WentBack => tracing::error!(
                version,
                "THE REPOSITORY HAS GONE BACK IN TIME, and acknowledged commits may be lost. It was \
                 restored, failed over or restarted without its latest writes. Rejoining"
            ),
            Fault::FellBehind => tracing::warn!(version, "fell behind the retained log; rejoining"),
            Fault::Panicked => {
                tracing::warn!(version, "dropping the cache after a panic; rejoining")
            }
        }
        self.origins.wake_all();
        self.progress.notify_waiters();
    }

    /// Decides the records of `batch` that are new. Returns how the batch fits the window. `Ahead` means
    /// that records before the batch are missing.
    pub(crate) fn apply(&self, batch: &Batch) -> Result<Fit> {
        match self.fit(batch.end) {
            Fit::Ahead => {}
            known => return Ok(known),
        }
        let records = batch.decode()?;

        let mut window = self.window.lock();
        let end = window.end();
        let mut points = [batch.after].into_iter().chain(records.iter().map(|(point, ..)| *point));
        let Some(known) = points.position(|point| point == end) else {
            return Ok(match window.fit(batch.after) {
                Fit::Ahead => Fit::Ahead,
                _ if batch.end.version > end.version => Fit::Different,
                _ => window.fit(batch.end),
            });
        };
        let (mut queue, mut verdicts) = (Vec::new(), Vec::new());
        for (point, record, size) in records.into_iter().skip(known) {
            let logged = self.decide(&mut window, (point, record, size), batch.end);
            let origin = logged.record.id().and_then(|id| self.origins.find(id));
            // The last record gets an entry even if it is no commit, so that snapshots reach it.
            if logged.committed || point == batch.end {
                queue.push((point.version.0, self.stage(&logged, size, origin.as_deref())));
            }
            verdicts.extend(origin.map(|origin| (origin, logged.committed.then_some(point))));
        }
        self.timeline.append(queue);
        // Notify under the lock, so that once a commit can be found in the window, its ticket has it too.
        verdicts.iter().for_each(|(origin, commit)| origin.notify(*commit));
        self.measure_backlog(&window);
        drop(window);

        self.progress.notify_waiters();
        self.timeline.help();
        self.cache.evict();
        Ok(Fit::Same)
    }

    /// Gives the next record its verdict, and adds it to the window.
    fn decide(
        &self,
        window: &mut Window,
        (point, mut record, size): (Point, Record, usize),
        batch: Point,
    ) -> Arc<Logged> {
        let is_valid = window.decide(&mut record, point);
        if let Record::Upgrade(format) = record {
            tracing::info!(
                version = point.version.0,
                "the cluster now has storage format {format}"
            );
            self.format.store(format.0, SeqCst);
        }
        self.reservations.follow(&record, is_valid);
        window.push(point, batch, record, size, is_valid)
    }

    /// The entry of the STM's commit queue for a record of `size` bytes. `origin` is the commit's task,
    /// if this node made the commit.
    fn stage(&self, logged: &Logged, size: usize, origin: Option<&PendingCommit>) -> Writes {
        let (Point { version, stamp }, mut writes) = (logged.point, self.timeline.writes());
        writes.set(&self.stamp, stamp);
        if let Some(request) = logged.commit() {
            let own_value = |key: &[u8]| origin?.value(key);
            self.cache.stage(&mut writes, request, version, own_value);
            self.last_commit.store(version.0, SeqCst);
            if is_small(request.writes.len(), size + request.stored_bytes as usize) {
                self.last_small_commit.store(version.0, SeqCst);
            }
        }
        writes
    }

    /// Drops the versions and records that no snapshot needs, or that are past `budget`.
    pub(crate) fn tidy(&self, budget: u64) {
        self.watch_cache.forget_old();
        let Some(oldest_snapshot) = self.timeline.collect() else { return };
        self.cache.forget_deleted(Version(oldest_snapshot));
        let mut window = self.window.lock();
        let checkpoint = self.checkpoint();
        let floor = window.oldest_within(budget).min(checkpoint);
        self.floor.fetch_max(floor.0, SeqCst);
        let gone = window.trim(floor.max(Version(oldest_snapshot)).min(checkpoint));
        drop(window);
        drop(gone);
        self.cache.evict_thoroughly();
    }

    /// Records that the repository has reached the checkpoint in `index`. `index` must belong to this
    /// replica's history.
    pub(crate) fn checkpointed(&self, index: &Index) {
        let checkpoint = index.checkpoint.version;
        // Raise the checkpoint before unpinning any key. A reader that misses a key then expects *current*
        // to hold the key's last commit.
        let old = Version(self.checkpoint.fetch_max(checkpoint.0, SeqCst));
        self.cache.unpin(checkpoint);
        self.measure_backlog(&self.window.lock());
        let mut indexed_at = self.indexed_at.lock();
        if old < checkpoint || self.backlog() == 0 || indexed_at.1 != index.partial {
            *indexed_at = (Instant::now(), index.partial);
        }
        drop(indexed_at);
        self.progress.notify_waiters();
    }
}

/// Whether a commit of this many keys and bytes is small. Small commits have priority over large commits.
pub(crate) fn is_small(keys: usize, bytes: usize) -> bool {
    keys <= 128 && bytes <= 128 << 10
}

/// The error for a call that was running on a replica that has failed.
pub(crate) fn rejoined() -> Error {
    ErrorKind::Aborted.because("the node lost its place in the log; run the transaction again")
}
