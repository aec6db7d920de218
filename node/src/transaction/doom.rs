//! Telling a writer, at its next call, that it has already lost.
//!
//! Each call checks the conflict set against the commits that are new since the last. A key that
//! joins the set later may have been written by one that has been passed, and the cache says if so.
//! If the cache has forgotten, the commit finds out, as it would have anyway.

use ordino_sequencer::format::Record;

use super::Transaction;
use crate::{Error, Result, Version};

impl Transaction {
    /// What every call starts with.
    #[inline]
    pub(super) fn check(&mut self) -> Result<()> {
        self.reader.check()?;
        if self.writes.is_empty() {
            return Ok(());
        }
        if self.reader.replica.last_commit() > self.checked && self.doom.is_none() {
            self.look_for_conflict();
        }
        self.doom.clone().map_or(Ok(()), Err)
    }

    /// Adds an untagged key to the conflict set.
    #[inline]
    pub(super) fn depend_on(&mut self, key: &[u8]) {
        let Some(reads) = &mut self.reads else { return };
        reads.add_key(key);
        if self.checked > self.reader.point.version
            && let Some(snapshot) = &self.reader.snapshot
            && self.reader.replica.cache.is_overwritten(key, snapshot)
        {
            self.check_afresh();
        }
    }

    /// Makes the next call check every commit since the snapshot.
    pub(super) fn check_afresh(&mut self) {
        self.checked = self.reader.point.version;
    }

    fn look_for_conflict(&mut self) {
        let (Some(reads), Some(records)) =
            (&mut self.reads, self.reader.replica.records_after(self.checked))
        else {
            self.checked = Version(u64::MAX);
            return;
        };
        for decided in records {
            self.checked = decided.point.version;
            if decided.committed
                && let Some((key, _)) = decided.keys().find(|(key, print)| reads.holds(key, *print))
            {
                self.doom = Some(Error::conflict(self.checked, key));
                return self.note_loss();
            }
        }
    }

    fn note_loss(&self) {
        let (shared, attempt) = (&self.reader.shared, self.attempt());
        if shared.starvation.lost(attempt)
            && let Some(Ok(conflicts)) = self.reads.clone().map(|reads| reads.finish())
            && let Some(reservation) = shared.starvation.reservation(attempt, &conflicts)
        {
            shared.link.try_push(Record::Reserve(reservation).encode());
        }
    }
}
