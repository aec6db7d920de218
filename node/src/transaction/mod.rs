//! An open transaction: a snapshot, what it has read, and what it will write.

mod read_set;
mod reader;
mod scan;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ordino_sequencer::format::USER_TAG;

pub(crate) use self::read_set::Conflicts;
use self::read_set::ReadSet;
use self::reader::Reader;
pub use self::scan::Scan;
use crate::commit::Commit;
use crate::error::check_limit;
use crate::replica::Replica;
use crate::shared::Shared;
use crate::{CommitId, ErrorKind, Point, Result, limits};

/// A transaction. It reads one snapshot and its own writes. Dropping it rolls it back.
///
/// A call that fails changes nothing, and the transaction can go on. While it is open, the node keeps
/// in memory the versions that it may read.
pub struct Transaction {
    id: CommitId,
    reader: Reader,
    /// `None` if it is read-only.
    reads: Option<ReadSet>,
    /// By untagged key. `None` is a delete.
    writes: BTreeMap<Bytes, Option<Bytes>>,
    write_bytes: usize,
}

impl Transaction {
    pub(crate) fn new(shared: Arc<Shared>, replica: Arc<Replica>, read_only: bool) -> Self {
        let reader = Reader::new(shared, replica);
        Self {
            id: CommitId::new(reader.point.version, reader.shared.host.random()),
            reader,
            reads: (!read_only).then(ReadSet::default),
            writes: BTreeMap::new(),
            write_bytes: 0,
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

    /// The value of `key`. If that is cached, the call takes no lock and does not yield.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = key.as_ref();
        check_key(key)?;
        self.reader.check()?;
        if let Some(written) = self.writes.get(key) {
            return Ok(written.clone());
        }
        let value = match self.reader.cached(key) {
            Some(value) => value,
            // Boxed, so that the future of a hit stays small.
            None => Box::pin(self.reader.load(tagged(key))).await?,
        };
        if let Some(reads) = &mut self.reads {
            reads.add_key(key);
        }
        Ok(value)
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
        check_key(key)?;
        let size = |value: Option<&[u8]>| key.len() + value.map_or(0, <[u8]>::len);
        check_limit("the bytes in a value", size(value) - key.len(), limits::VALUE_BYTES)?;
        let replaced = self.writes.get(key).map(|old| size(old.as_deref()));
        let count = self.writes.len() + usize::from(replaced.is_none());
        check_limit("the keys that a transaction writes", count, limits::WRITES)?;
        let bytes = self.write_bytes - replaced.unwrap_or(0) + size(value);
        check_limit("the bytes that a transaction writes", bytes, limits::WRITE_BYTES)?;
        self.reader.check()?;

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
        let Some(reads) = self.reads.filter(|_| !self.writes.is_empty()) else {
            return Ok(self.reader.point);
        };
        // The reader lives to the end: its snapshot keeps the records that validation needs.
        let Reader { shared, replica, point, .. } = &self.reader;
        let writes = self.writes.into_iter().map(|(key, value)| (tagged(&key), value)).collect();
        Box::pin(Commit::new(shared, replica, self.id, *point, reads.finish()?).run(writes)).await
    }

    /// Lets the node drop the old versions that it keeps for this transaction, if they have grown
    /// past its budget. The transaction then reads from the repository, and its commit may abort.
    ///
    /// Every other call does this too. It is for the owner of transactions that may sit idle.
    pub fn release_if_old(&mut self) {
        let _ = self.reader.check();
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.reader.replica.has_failed()
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("id", &self.id).finish_non_exhaustive()
    }
}

#[inline]
fn check_key(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(ErrorKind::Invalid.because("a key has at least 1 byte, and this has 0"));
    }
    check_limit("the bytes in a key", key.len(), limits::KEY_BYTES)
}

fn tagged(key: &[u8]) -> Bytes {
    [&[USER_TAG], key].concat().into()
}
