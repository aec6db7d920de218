//! An open transaction: a snapshot, what it has read, and what it will write.

mod doom;
mod marks;
mod read_set;
mod reader;
mod scan;
mod typed;

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use ordino_sequencer::format::{Fingerprint, Marks, USER_TAG};
use tokio::time::Instant;

pub(crate) use self::marks::Marked;
pub(crate) use self::read_set::Conflicts;
use self::read_set::ReadSet;
pub(crate) use self::reader::Reader;
pub use self::scan::Scan;
use crate::commit::Commit;
use crate::contention::{Attempt, Claim};
use crate::error::check_limit;
use crate::{Begin, CommitId, Error, ErrorKind, Isolation, Point, Result, Value, Version, limits};

/// The keys that one transaction loads at a time.
const LOADS: usize = 16;
/// The keys that it asks for in one read of the repository.
const READ_AHEAD: usize = 1024;
/// The memory that a write takes besides its key and its value.
const WRITE_OVERHEAD: usize = 128;

/// A transaction. It reads one snapshot and its own writes. Dropping it rolls it back.
///
/// Once it has written, any call may fail with [`ErrorKind::Conflict`], to say that its commit would.
/// Any other call that fails changes nothing, and the transaction can go on. While it is open, the
/// node keeps in memory the versions that it may read.
pub struct Transaction {
    id: CommitId,
    begin: Begin,
    began: Instant,
    reader: Reader,
    /// `None` if it is read-only.
    reads: Option<ReadSet>,
    /// By untagged key. `None` is a delete.
    writes: BTreeMap<Bytes, Option<Bytes>>,
    write_bytes: usize,
    /// Of an idempotency key. They are committed with the writes.
    marks: Option<Box<Marks>>,
    /// A hash of the key that it wrote first.
    first_write: u64,
    /// No commit up to here is known to be in conflict with it. `None`: that is left to the commit.
    checked: Option<Version>,
    /// The conflict that it has been told of.
    doom: Option<Error>,
    /// If an earlier attempt has reserved keys for it.
    claim: Option<Claim>,
}

impl Transaction {
    pub(crate) fn new(reader: Reader, begin: Begin) -> Self {
        let id = CommitId::new(reader.point.version, reader.shared.host.random());
        Self {
            id,
            claim: begin.retry_key.and_then(|holder| Claim::new(&reader.shared, holder, id)),
            begin,
            began: Instant::now(),
            checked: Some(reader.point.version),
            reader,
            reads: (!begin.read_only).then(ReadSet::default),
            writes: BTreeMap::new(),
            write_bytes: 0,
            marks: None,
            first_write: 0,
            doom: None,
        }
    }

    /// Its name, for [`Node::resolve`](crate::Node::resolve).
    pub fn id(&self) -> CommitId {
        self.id
    }

    /// The point of the log that it reads.
    pub fn snapshot(&self) -> Point {
        self.reader.point
    }

    /// The value of `key`. If that is cached, the call does not yield. It takes no lock either, but
    /// for a short one to check new commits once the transaction has written.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.read(key.as_ref(), self.is_serializable()).await
    }

    /// Like [`get`](Self::get), and another's write to `key` is a conflict at either level.
    pub async fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        let key = key.as_ref();
        let value = self.read(key, false).await?;
        // Here, so that it counts even if the transaction has written the key itself.
        self.depend_on(key);
        Ok(value)
    }

    /// Like [`get`](Self::get), and the read is no cause of conflict at either level. The value is
    /// of the same snapshot as the others, but may be out of date at the commit.
    pub async fn peek(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.read(key.as_ref(), false).await
    }

    /// The values of `keys`, in order. Those that are not cached are loaded side by side.
    pub async fn get_many<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Value>>> {
        let keys = Vec::from_iter(keys);
        let mut values = Vec::with_capacity(keys.len());
        for keys in keys.chunks(READ_AHEAD) {
            self.read_ahead(keys).await?;
            for keys in keys.chunks(LOADS) {
                self.prefetch(keys).await?;
                for key in keys {
                    values.push(self.get(key).await?);
                }
            }
        }
        Ok(values)
    }

    /// Brings `keys` into the cache, side by side, for the reads to come. It is no read itself.
    pub async fn prefetch(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<()> {
        keys.iter().try_for_each(|key| check_key(key.as_ref()))?;
        self.check()?;
        for keys in keys.chunks(LOADS) {
            let missing = keys.iter().map(AsRef::as_ref).filter(|key| self.reader.should_load(key));
            let loads: Vec<_> = missing.map(|key| self.reader.load(tagged(key))).collect();
            futures::future::try_join_all(loads).await?;
        }
        Ok(())
    }

    /// Brings into the cache as many of the first `keys` as one read of the repository gives. It leaves
    /// a few keys to [`prefetch`](Self::prefetch).
    #[doc(hidden)]
    pub async fn read_ahead(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<()> {
        if keys.len() <= LOADS {
            return Ok(());
        }
        let keys = keys.iter().take(READ_AHEAD).map(AsRef::as_ref);
        keys.clone().try_for_each(check_key)?;
        self.check()?;
        let missing = Vec::from_iter(keys.filter(|key| self.reader.should_load(key)).map(tagged));
        self.reader.load_together(&missing).await
    }

    /// About the memory that its writes, its read set and the last piece that it read take.
    #[doc(hidden)]
    pub fn memory(&self) -> usize {
        let reads = self.reads.as_ref().map_or(0, ReadSet::memory);
        let piece = self.reader.piece_bytes.load(std::sync::atomic::Ordering::Relaxed);
        self.write_bytes + self.writes.len() * WRITE_OVERHEAD + reads + piece
    }

    #[inline]
    async fn read(&mut self, key: &[u8], conflicts: bool) -> Result<Option<Value>> {
        self.reader.gets += 1;
        // Most reads end here, so it does the least: a key that is in the cache is a valid one, and
        // a transaction that has not written cannot be doomed.
        if self.writes.is_empty()
            && !self.reader.is_left_behind()
            && let Some(value) = self.reader.cached(key)
        {
            if let Some(reads) = self.reads.as_mut().filter(|_| conflicts) {
                reads.add_key(key);
            }
            return Ok(value);
        }
        if let Some(value) = self.read_in_memory(key, conflicts)? {
            return Ok(value);
        }
        // Boxed, so that the future of a hit stays small.
        let value = Box::pin(self.reader.load(tagged(key))).await?;
        if conflicts {
            self.depend_on(key);
        }
        Ok(value)
    }

    fn read_in_memory(&mut self, key: &[u8], conflicts: bool) -> Result<Option<Option<Value>>> {
        check_key(key)?;
        self.check()?;
        if let Some(written) = self.writes.get(key) {
            return Ok(Some(written.as_ref().map(Value::of)));
        }
        let value = self.reader.cached(key);
        if value.is_some() && conflicts {
            self.depend_on(key);
        }
        Ok(value)
    }

    #[inline]
    fn is_serializable(&self) -> bool {
        self.begin.isolation == Isolation::Serializable
    }

    /// Early release: what has been read so far, and not written, is no longer a cause of conflict.
    /// Read again whatever the writes will depend on. A conflict that a call has reported stands.
    pub fn release_reads(&mut self) {
        let Some(reads) = &mut self.reads else { return };
        let mut old = std::mem::take(reads);
        for key in self.writes.keys() {
            let tagged = tagged(key);
            if old.holds(&tagged, Fingerprint::of(&tagged)) {
                reads.add_key(key);
            }
        }
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref()))
    }

    /// Deletes `key`, if it exists.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None)
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if self.reads.is_none() {
            return Err(ErrorKind::ReadOnly.because("the transaction is read-only"));
        }
        check_write(key, value)?;
        let size = |value: Option<&[u8]>| key.len() + value.map_or(0, <[u8]>::len);
        let replaced = self.writes.get(key).map(|old| size(old.as_deref()));
        let count = self.writes.len() + usize::from(replaced.is_none());
        let bytes = self.write_bytes - replaced.unwrap_or(0) + size(value);
        check_writes(count, bytes)?;
        self.check()?;

        if self.writes.is_empty() {
            self.first_write = foldhash::fast::FixedState::default().hash_one(key);
        }
        if replaced.is_none() && !self.is_serializable() {
            self.depend_on(key);
        }
        // Copied, so that a cached value never keeps a caller's larger buffer alive.
        self.writes.insert(Bytes::copy_from_slice(key), value.map(Bytes::copy_from_slice));
        self.write_bytes = bytes;
        Ok(())
    }

    /// Applies every write, durably, or none. Returns where the commit is in the log, or the
    /// snapshot if nothing was written.
    ///
    /// If the future is dropped, the outcome is unknown, as after [`ErrorKind::OutcomeUnknown`].
    pub async fn commit(mut self) -> Result<Point> {
        self.reader.check()?;
        let attempt = self.attempt();
        if let Some(conflict) = self.doom {
            return Err(conflict);
        }
        let Some(reads) = self.reads.filter(|_| !self.writes.is_empty() || self.marks.is_some())
        else {
            return Ok(self.reader.point);
        };
        // The reader lives to the end: its snapshot keeps the records that validation needs.
        let Reader { shared, replica, point, .. } = &self.reader;
        let marks = self.marks.into_iter().flat_map(|it| [(it.key, None), (it.request, None)]);
        let writes = self.writes.into_iter().map(|(key, value)| (tagged(&key), value));
        let writes = marks.chain(writes).collect();
        let done =
            Box::pin(Commit::run(shared, replica, attempt, *point, reads.finish()?, writes)).await;
        if done.as_ref().is_err_and(Error::is_retryable) {
            self.claim.iter_mut().for_each(Claim::pass_on);
        }
        done
    }

    /// Makes these writes, in which `None` is a delete, and commits. If one is invalid, nothing is applied.
    pub async fn commit_with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        mut self,
        writes: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<Point> {
        // The commit is about to look for conflicts, and will then know all of the keys.
        self.checked = None;
        for (key, value) in writes {
            self.write(key.as_ref(), value.as_ref().map(AsRef::as_ref))?;
        }
        self.commit().await
    }

    /// Commits, and begins a transaction of the same kind whose snapshot is exactly the point that
    /// [`commit`](Self::commit) would return. Nothing that the first read is a conflict for the second.
    pub async fn commit_and_begin(mut self) -> Result<Self> {
        let begin = self.begin;
        if self.writes.is_empty() {
            self.reader.check()?;
            return Ok(Self::new(self.reader, begin));
        }
        // Taken first, so that it is older than the commit.
        let mut reader =
            Reader::new(Arc::clone(&self.reader.shared), Arc::clone(&self.reader.replica));
        reader.advance_to(self.commit().await?);
        Ok(Self::new(reader, begin))
    }

    fn attempt(&self) -> Attempt {
        let is_long = self.reads.as_ref().is_some_and(ReadSet::is_long);
        let holder = self.begin.retry_key.or(is_long.then_some(self.first_write));
        Attempt { id: self.id, began: self.began, holder }
    }

    /// Lets the node drop the old versions that it keeps for this transaction, if they have grown
    /// past its budget. The transaction then reads from the repository, and its commit may abort.
    ///
    /// Every other call does this too. It is for the owner of transactions that may sit idle.
    pub fn release_if_old(&mut self) {
        let _ = self.reader.check();
    }

    /// Why it cannot commit, if a call has said so or would.
    pub(crate) fn loss(&self) -> Option<Error> {
        self.doom.clone().or_else(|| self.reader.replica.check().err())
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("id", &self.id).finish_non_exhaustive()
    }
}

#[inline]
pub(crate) fn check_key(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(ErrorKind::Invalid.because("a key has at least 1 byte, and this has 0"));
    }
    check_limit("the bytes in a key", key.len(), limits::KEY_BYTES)
}

/// `None` is a delete.
pub(crate) fn check_write(key: &[u8], value: Option<&[u8]>) -> Result<()> {
    check_key(key)?;
    check_limit("the bytes in a value", value.map_or(0, <[u8]>::len), limits::VALUE_BYTES)
}

/// `bytes` are those of the keys and the values.
pub(crate) fn check_writes(keys: usize, bytes: usize) -> Result<()> {
    check_limit("the keys that a transaction writes", keys, limits::WRITES)?;
    check_limit("the bytes that a transaction writes", bytes, limits::WRITE_BYTES)
}

pub(crate) fn tagged(key: &[u8]) -> Bytes {
    [&[USER_TAG], key].concat().into()
}
