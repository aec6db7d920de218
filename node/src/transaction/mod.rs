//! An open transaction: a snapshot, what it has read, and what it will write.

mod answers;
mod buffer;
mod early_conflict;
pub(crate) mod early_id;
pub(crate) mod get;
mod layer;
mod leases;
pub(crate) mod marks;
pub(crate) mod nesting;
mod optimism;
pub(crate) mod options;
mod page;
mod prepare;
mod ranges;
pub(crate) mod reader;
pub(crate) mod scan;
mod typed;
pub(crate) mod write;

use std::sync::Arc;

use ordino_api::internals::Appends;
use ordino_format::verdict::KeySet;
use ordino_format::{CommitId, Fingerprint, Lifetime, Point, Version};
use tokio::time::Instant;

use crate::commit::committer::{Committer, ReservationGuard};
use crate::commit::conflict_set::Conflicts;
use crate::commit::contention::queues::Turn;
use crate::commit::contention::starvation::Attempt;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::tagged;
use crate::transaction::buffer::Buffer;
use crate::transaction::nesting::{Author, is_nested, note_commit};
use crate::transaction::options::{Begin, Isolation};
use crate::transaction::reader::Reader;

/// Whether a transaction's reads may be older than its begin.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Doubt {
    /// The snapshot is as fresh as the caller asked for.
    None,
    /// The snapshot may be stale, and every read is in the conflict set.
    ReadsAreListed,
    /// The snapshot may be stale, and some read is not in the conflict set. Any newer commit may have changed it.
    ReadsAreUnlisted,
}

/// A transaction. It reads one snapshot and its own writes. Dropping it rolls it back.
///
/// Once the transaction has written, any call may fail with [`ErrorKind::Conflict`]. That means that the
/// commit would fail too. So does the failure of a call that finds that a counter cannot take this transaction's
/// adds. A call that fails in any other way changes nothing, and the transaction can continue. While the transaction
/// is open, the node keeps in memory the versions that it may read.
pub struct Transaction {
    id: CommitId,
    begin: Begin,
    began: Instant,
    reader: Reader,
    doubt: Doubt,
    /// `None` if the transaction is read-only.
    committer: Option<Arc<Committer>>,
    /// `None` if the transaction is read-only.
    reads: Option<Conflicts>,
    writes: Buffer,
    /// The keys of the application's appends, which learn the version of the commit.
    pub(crate) appends: Appends,
    /// The name of the token that the transaction acts for.
    owner: Option<Box<str>>,
    /// A hash of the first key that the transaction wrote.
    first_write: u64,
    /// The early conflict check has found no conflict up to this version. `None` leaves all checking to the
    /// commit.
    checked: Option<Version>,
    /// The conflict or the failure of a counter that a call has already reported, if any.
    failure: Option<Error>,
    /// Set if an earlier attempt has reserved keys for this transaction.
    claim: Option<ReservationGuard>,
    /// Set if an earlier attempt had a conflict, and this attempt has waited for its turn at that key.
    pub(crate) turn: Option<Turn>,
    /// Whether `transact` runs this transaction.
    pub(crate) is_from_transact: bool,
}

impl Transaction {
    pub(crate) fn new(reader: Reader, committer: Option<&Arc<Committer>>, begin: Begin) -> Self {
        let committer = committer.filter(|_| !begin.read_only).cloned();
        let id = CommitId::new(reader.point.version, reader.follower.context.host.random());
        Self {
            id,
            claim: committer
                .as_ref()
                .zip(begin.retry_key)
                .and_then(|(it, holder)| ReservationGuard::new(it, holder, id)),
            begin,
            began: Instant::now(),
            checked: Some(reader.point.version),
            reader,
            doubt: Doubt::None,
            reads: committer.is_some().then(Conflicts::default),
            committer,
            writes: Buffer::default(),
            appends: Appends::default(),
            owner: None,
            first_write: 0,
            failure: None,
            turn: None,
            is_from_transact: false,
        }
    }

    /// The transaction's id, for [`Node::resolve`](crate::Node::resolve).
    pub fn id(&self) -> CommitId {
        self.id
    }

    /// The point of the log that the transaction reads.
    pub fn snapshot(&self) -> Point {
        self.reader.point
    }

    /// The approximate memory of the transaction's writes, its read set and the last piece that it read.
    #[doc(hidden)]
    pub fn memory(&self) -> usize {
        let reads = self.reads.as_ref().map_or(0, Conflicts::memory);
        let piece = self.reader.piece_bytes.load(std::sync::atomic::Ordering::Relaxed);
        self.writes.memory() + reads + piece
    }

    #[inline]
    fn is_serializable(&self) -> bool {
        self.begin.isolation == Isolation::Serializable
    }

    /// Early release: removes from the conflict set everything that has been read so far but not written.
    /// Afterwards, read again any key that your writes will depend on. This does not undo a conflict that a
    /// call has already reported.
    pub fn release_reads(&mut self) {
        self.note_unlisted_read();
        let Some(reads) = &mut self.reads else { return };
        let mut old = std::mem::take(reads);
        for key in self.writes.keys.keys() {
            let tagged = tagged(key);
            // A set that has overflowed no longer knows which keys were read, so any may have been.
            if old.has_overflowed() || old.indexed().holds(&tagged, Fingerprint::of(&tagged)) {
                reads.add_key(key);
            }
        }
    }

    /// Applies all the writes atomically and durably. Returns the point of the commit, or of the snapshot if
    /// nothing was written. An optimistic transaction that wrote nothing returns the point at which its reads were
    /// checked.
    ///
    /// If the future is dropped, the outcome is unknown, as after [`ErrorKind::OutcomeUnknown`].
    pub async fn commit(mut self) -> Result<Point> {
        self.reader.check()?;
        let (attempt, author) = (self.attempt(), self.author());
        if let Some(failure) = self.failure {
            return Err(failure);
        }
        if self.writes.has_checks() {
            Box::pin(self.run_checks()).await?;
        }
        if self.writes.is_empty() {
            return self.check_reads().await;
        }
        if self.doubt == Doubt::ReadsAreUnlisted {
            self.check_reads().await?;
        }
        let mut writes = std::mem::take(&mut self.writes).into_write_set();
        if !writes.deferred.counters.is_empty() {
            Box::pin(self.read_bases(&mut writes.deferred.counters)).await?;
        }
        let Some((reads, committer)) = self.reads.zip(self.committer) else {
            return Ok(self.reader.point);
        };
        // The reader lives to the end: its snapshot keeps the records that validation needs.
        let Reader { replica, point, .. } = &self.reader;
        let nested_keys =
            is_nested().then(|| Vec::from_iter(writes.keys().map(|key| Fingerprint::of(&key))));
        let done =
            Box::pin(committer.commit(replica, attempt, *point, reads.seal()?, writes)).await;
        done.iter().for_each(|point| self.appends.committed(point.version.0));
        if done.as_ref().is_err_and(Error::is_retryable) {
            committer.keep_turn(attempt, self.turn);
            self.claim.iter_mut().for_each(ReservationGuard::pass_on);
        }
        let may_have_committed =
            done.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::OutcomeUnknown);
        if let Some(keys) = nested_keys.filter(|_| may_have_committed) {
            note_commit(author, keys.iter().copied());
        }
        done
    }

    pub(crate) fn author(&self) -> Author {
        let Reader { follower, replica, .. } = &self.reader;
        Author {
            cluster: replica.cluster.id,
            node: Arc::as_ptr(follower).addr(),
            is_from_transact: self.is_from_transact,
        }
    }

    /// Adds `writes` to the transaction, and commits. `None` is a delete. If any write is invalid, nothing is
    /// applied.
    pub async fn commit_with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        mut self,
        writes: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<Point> {
        // Skip the early conflict check. The commit is about to check for conflicts, with all of the keys.
        self.checked = None;
        for (key, value) in writes {
            self.write(key.as_ref(), value.as_ref().map(AsRef::as_ref), Lifetime::Unlimited)?;
        }
        self.commit().await
    }

    /// Commits, and begins a new transaction with the same options. The new snapshot is exactly the point
    /// that [`commit`](Self::commit) would return. The first transaction's reads cannot cause a conflict in
    /// the second.
    pub async fn commit_and_begin(mut self) -> Result<Self> {
        let (begin, committer) = (self.begin, self.committer.clone());
        if self.writes.has_checks() {
            Box::pin(self.run_checks()).await?;
        }
        if self.writes.is_empty() {
            self.reader.check()?;
            let point = self.check_reads().await?;
            self.reader.advance_to(point);
            // A reader whose snapshot has been released cannot advance.
            let doubt = if self.reader.point == point { Doubt::None } else { self.doubt };
            return Ok(Self { doubt, ..Self::new(self.reader, committer.as_ref(), begin) });
        }
        // Take the snapshot first, so that it is older than the commit.
        let mut reader =
            Reader::new(Arc::clone(&self.reader.follower), Arc::clone(&self.reader.replica));
        reader.advance_to(self.commit().await?);
        Ok(Self::new(reader, committer.as_ref(), begin))
    }

    fn attempt(&self) -> Attempt {
        let is_long = self.reads.as_ref().is_some_and(Conflicts::is_long);
        let holder = self.begin.retry_key.or(is_long.then_some(self.first_write));
        Attempt { id: self.id, began: self.began, holder }
    }

    /// Lets the node drop the old versions that it keeps for this transaction, if they have grown
    /// past its budget. The transaction then reads from the repository, and its commit may abort.
    ///
    /// Every other call does this too. Call it yourself if you hold transactions that may sit idle.
    pub fn release_if_old(&mut self) {
        let _ = self.reader.check();
    }

    /// The reason that the transaction cannot commit: a failure that a call has reported, or the replica's
    /// failure.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.failure.clone().or_else(|| self.reader.replica.check().err())
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("id", &self.id).finish_non_exhaustive()
    }
}
