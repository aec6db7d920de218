//! Reading one key at one snapshot. A read uses the cache if possible, and otherwise takes one or two round
//! trips. It takes a third if the indexer moves the value meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use ordino_format::{CommitId, Piece, Point, Stamp, Version, Versioned, corrupt};
use ordino_stm::ordered::Snapshot;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::error::Result;
use crate::replica::Replica;
use crate::replica::cache::entry::{Body, Entry, Place, Source, untag};
use crate::replica::follower::Follower;
use crate::replica::unfolded::Written;
use crate::store::StoreReader;
use crate::store::history::Located;
use crate::store::locate::retained_point;
use crate::value::Value;

/// The version from which a key has had its value, and the value.
pub(super) type Found = (Version, Option<Value>);

fn found(row: Versioned) -> Found {
    (row.version, row.value.map(Value::from))
}

pub(crate) struct Reader {
    pub(super) follower: Arc<Follower>,
    pub(super) replica: Arc<Replica>,
    pub(super) point: Point,
    /// The STM snapshot. It is released once the replica stops keeping versions as old as `point`, and a reader of
    /// the past never has one. The repository and the unfolded records then answer every read.
    pub(super) snapshot: Option<Snapshot>,
    /// The last piece fetched: neighbouring keys of a large commit tend to be read together.
    piece: Mutex<Option<(CommitId, u32, Piece)>>,
    /// The memory of `piece`.
    pub(super) piece_bytes: AtomicUsize,
    /// The number of gets so far. It is added to the node's counter when the reader is dropped, so that a
    /// cache hit writes to no shared memory.
    pub(super) gets: u64,
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.follower.context.meters.reads.add(self.gets);
    }
}

impl Reader {
    pub(crate) fn new(follower: Arc<Follower>, replica: Arc<Replica>) -> Self {
        let (snapshot, point) = replica.snapshot();
        let (piece, piece_bytes) = Default::default();
        Self { follower, replica, point, snapshot: Some(snapshot), piece, piece_bytes, gets: 0 }
    }

    /// A reader of exactly `version`.
    pub(crate) async fn at(
        follower: &Arc<Follower>,
        version: Version,
        stamp: Option<Stamp>,
    ) -> Result<Self> {
        let (replica, point) = retained_point(follower, version, stamp).await?;
        let mut reader = Self::new(Arc::clone(follower), replica);
        // The cache keeps only the versions that some transaction is reading.
        if reader.point != point {
            (reader.point, reader.snapshot) = (point, None);
        }
        Ok(reader)
    }

    /// Moves forward to a commit that has been decided.
    pub(super) fn advance_to(&mut self, commit: Point) {
        if self.snapshot.as_mut().is_some_and(|snapshot| snapshot.advance_to(commit.version.0)) {
            self.point = commit;
        }
    }

    pub(super) fn stored(&self) -> StoreReader<'_> {
        StoreReader::new(&self.follower, &self.replica)
    }

    /// Whether [`check`](Self::check) has anything to do.
    #[inline]
    pub(super) fn is_left_behind(&self) -> bool {
        self.replica.is_below_floor(self.point.version)
    }

    /// Releases the snapshot if the replica has left it behind. Fails if the replica has failed.
    #[inline]
    pub(super) fn check(&mut self) -> Result<()> {
        if !self.is_left_behind() {
            return Ok(());
        }
        self.snapshot = None;
        self.replica.check()
    }

    /// The value of a key, given as its tag and the rest, if it is in memory.
    #[inline]
    pub(super) fn cached(&self, key: (u8, &[u8])) -> Option<Found> {
        self.replica.cache.hits().versioned(key, self.snapshot.as_ref()?)
    }

    /// The value of a tagged key, from memory if possible.
    pub(super) async fn read(&self, key: &Bytes) -> Result<Found> {
        match self.cached(untag(key)) {
            Some(found) => Ok(found),
            None => Box::pin(self.load(key.clone())).await,
        }
    }

    /// Whether loading an untagged key now would save its next read from waiting.
    pub(super) fn should_load(&self, key: &[u8]) -> bool {
        let is_missing = |snapshot| self.replica.cache.hits().with(key, snapshot, |_| ()).is_none();
        self.snapshot.as_ref().is_some_and(is_missing)
    }

    /// The value of a tagged key.
    pub(super) async fn load(&self, key: Bytes) -> Result<Found> {
        let load = async {
            if let Some(snapshot) = &self.snapshot {
                let entry = self.replica.cache.entry(&key);
                if let Some(value) = self.fill(&entry, entry.body(snapshot)).await? {
                    return Ok(value);
                }
            } else if let Some(written) =
                self.replica.unfolded_until(self.point.version).last_write(&key, self.point.version)
            {
                return Ok(found(match written {
                    Written::Known(row) => row,
                    Written::InWriteSet(place) => self.fetch_written(&key, place).await?,
                }));
            }
            self.stored().at(&key, self.point.version).await.map(found)
        };
        let started = Instant::now();
        self.follower.context.meters.misses.add(1);
        let value = self.follower.context.with_timeout("reading the repository", load).await?;
        self.follower.context.meters.steps.load.record(started.elapsed());
        Ok(value)
    }

    /// Loads tagged keys from *current*, as many as fit in the budget of one read. Skips a key if its value
    /// is not in *current*, or if another task is loading it.
    pub(super) async fn load_together(&self, keys: &[Bytes]) -> Result<()> {
        let Some(snapshot) = &self.snapshot else { return Ok(()) };
        // As in `load`, the cache entries are created before the repository is read.
        let entries = Vec::from_iter(keys.iter().map(|key| self.replica.cache.entry(key)));
        let bodies = entries.iter().map(|entry| (entry, entry.body(snapshot)));
        let wanted: Vec<_> = bodies
            .filter(|(_, body)| matches!(body.source, Source::Current) && !body.is_loaded())
            .filter_map(|(entry, body)| Some((entry, body, entry.loading.try_lock().ok()?)))
            .collect();
        if wanted.is_empty() {
            return Ok(());
        }
        let keys = Vec::from_iter(wanted.iter().map(|(entry, ..)| &entry.key));
        let rows = self
            .follower
            .context
            .with_timeout("reading the repository", self.stored().first_current(&keys));
        let (mut rows, failure) = match rows.await {
            Ok(rows) => (rows.into_iter(), Ok(())),
            Err(error) => (Vec::new().into_iter(), Err(error)),
        };
        self.follower.context.meters.misses.add(rows.len() as u64);
        for (entry, body, loading) in wanted {
            rows.next().into_iter().for_each(|row| body.fill(row));
            drop(loading);
            self.replica.cache.loaded(entry, body);
        }
        failure
    }

    /// Loads `body`, which is the body that the snapshot sees in `entry`, and returns its value. May return
    /// `None` if the body was loaded from *current* and turns out to be newer than the snapshot.
    pub(super) async fn fill(&self, entry: &Entry, body: &Body) -> Result<Option<Found>> {
        let (loading, mut older) = (entry.loading.lock().await, None);
        if !body.is_loaded() {
            let filled = self.fetch(entry, &body.source).await.map(|(row, located)| {
                body.fill(row);
                older = located;
            });
            drop(loading);
            self.replica.cache.loaded(entry, body);
            filled?;
        }
        Ok(match (body.versioned_at(self.point.version), older) {
            (None, Some(older)) => Some(found(self.stored().fetch(&entry.key, older).await?)),
            (value, _) => value.cloned(),
        })
    }

    /// Reads the row that fills a body of `entry`. If that row may be newer than the snapshot, the same read also
    /// locates the snapshot's value.
    async fn fetch(&self, entry: &Entry, source: &Source) -> Result<(Versioned, Option<Located>)> {
        let (stored, version) = (self.stored(), self.point.version);
        let may_be_newer = self.replica.checkpoint() > version
            || self.snapshot.as_ref().is_some_and(|snapshot| entry.is_overwritten(snapshot));
        Ok(match source {
            Source::WriteSet(place) => (self.fetch_written(&entry.key, **place).await?, None),
            _ if may_be_newer => {
                let (current, located) = stored.locate(&entry.key, version).await?;
                (current, Some(located))
            }
            _ => (stored.current(&entry.key).await?, None),
        })
    }

    pub(super) async fn fetch_written(&self, key: &Bytes, place: Place) -> Result<Versioned> {
        let Place { id, piece, version } = place;
        // The value must be in its write set or already folded. Otherwise the store is damaged, or has gone
        // back in time. If it went back to before the commit, the sync detects that. If it only undid the
        // fold, between our two reads, the next round finds the value.
        for _ in 0..3 {
            if let Some(value) = self.read_piece(key, id, piece, version).await? {
                return Ok(Versioned::new(version, Some(value)));
            }
            let indexed = self.stored().at(key, self.point.version).await?;
            if indexed.version == version && indexed.value.is_some() {
                return Ok(indexed);
            }
            self.stored().sync().await?;
        }
        Err(corrupt(&Versioned::current_key(key), &format!("lacks the value of version {version}"))
            .into())
    }

    async fn read_piece(
        &self,
        key: &[u8],
        id: CommitId,
        number: u32,
        version: Version,
    ) -> Result<Option<Bytes>> {
        if let Some((.., piece)) =
            self.piece.lock().as_ref().filter(|last| (last.0, last.1) == (id, number))
        {
            return Ok(piece.value(key));
        }
        if version <= self.replica.checkpoint() {
            return Ok(None);
        }
        let piece = self.stored().piece(id, number).await?;
        let value = piece.as_ref().and_then(|piece| piece.value(key));
        let writes = piece.iter().flat_map(|piece| &piece.writes);
        let sizes = writes.map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len));
        self.piece_bytes.store(sizes.sum(), Relaxed);
        *self.piece.lock() = piece.map(|piece| (id, number, piece));
        Ok(value)
    }
}
