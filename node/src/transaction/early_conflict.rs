//! Reporting a conflict at a writing transaction's next call, instead of at its commit.
//!
//! Each call checks the conflict set against the commits that are new since the previous call. A key can join
//! the set after a commit that wrote it has been checked. The cache shows whether that happened. If the cache
//! no longer knows, or there are too many records to check again, the conflict is left for the commit's usual
//! validation to find.

use ordino_format::Version;

use crate::commit::committer::ReservationGuard;
use crate::commit::conflict_set::Conflicts;
use crate::error::{Error, Result};
use crate::transaction::Transaction;

/// The most records that a transaction checks again after a scan. The limit is needed because the check is
/// repeated after every page.
const RECHECKED: u64 = 256;

impl Transaction {
    /// The checks that every call starts with.
    #[inline]
    pub(super) fn check(&mut self) -> Result<()> {
        self.reader.check()?;
        if self.writes.keys.is_empty() { Ok(()) } else { self.check_writer() }
    }

    fn check_writer(&mut self) -> Result<()> {
        if let Some(checked) = self.checked
            && self.reader.replica.last_commit() > checked
        {
            self.look_for_conflict(checked);
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Adds an untagged key to the conflict set.
    #[inline]
    pub(super) fn depend_on(&mut self, key: &[u8]) {
        let Some(reads) = &mut self.reads else { return };
        reads.add_key(key);
        if self.checked > Some(self.reader.point.version)
            && let Some(snapshot) = &self.reader.snapshot
            && self.reader.replica.cache.is_overwritten(key, snapshot)
        {
            self.checked = Some(self.reader.point.version);
        }
    }

    /// Adds a tagged key to the conflict set. The commit's validation checks it.
    pub(crate) fn depend_on_tagged(&mut self, key: &[u8]) {
        if let Some((reads, (tag, untagged))) = self.reads.as_mut().zip(key.split_first()) {
            reads.add(*tag, untagged);
        }
    }

    /// Makes the next call check the range that a scan has just added to the conflict set.
    pub(super) fn after_scan(&mut self) {
        let snapshot = self.reader.point.version;
        if self.checked.is_some_and(|checked| checked.0 - snapshot.0 <= RECHECKED) {
            self.checked = Some(snapshot);
        }
    }

    fn look_for_conflict(&mut self, checked: Version) {
        self.checked = None;
        let (Some(reads), Some(records)) =
            (&mut self.reads, self.reader.replica.records_after(checked))
        else {
            return;
        };
        for decided in records.iter().filter(|decided| decided.committed) {
            if let Some(key) = decided.first_write_to(reads.indexed()) {
                let conflict = self.failure.insert(Error::conflict(decided.point.version, key));
                self.reader.follower.context.meters.commit_failed(conflict);
                self.claim.iter_mut().for_each(ReservationGuard::pass_on);
                return self.note_loss();
            }
        }
        self.checked = Some(records.last().map_or(checked, |last| last.point.version));
    }

    fn note_loss(&mut self) {
        let turn = self.turn.take();
        let Some(committer) = &self.committer else { return };
        committer.keep_turn(self.attempt(), turn);
        if let Some(key) = self.failure.as_ref().and_then(Error::key)
            && committer.starvation.lost(self.attempt(), key, self.writes.keys.contains_key(key))
            && let Some(Ok(conflicts)) = self.reads.clone().map(Conflicts::seal)
        {
            committer.reserve(self.attempt(), &conflicts);
        }
    }
}
