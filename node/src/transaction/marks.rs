//! Finding and writing the *marks* of an idempotency key. The marks are two internal tombstones: one for the
//! idempotency key, and one for the request that used it.
//!
//! # A timeline
//!
//! A and B are copies of one request, on two nodes. Neither finds the marks, so both depend on the marks and
//! both write them. A commits at version 7, and B conflicts with that commit. B runs again, finds the marks
//! at version 7, and returns A's answer.

use ordino_format::{Marks, Point, Row, Version, Versioned};
use ordino_repository::Read;

use crate::error::{Error, ErrorKind, Result};
use crate::store::check_retained;
use crate::store::locate::{past_the_end, point_at};
use crate::transaction::Transaction;

/// Whether an idempotency key has been used, as of a snapshot.
pub(crate) enum Marked {
    No,
    /// The same request was committed.
    Same {
        before: Point,
        commit: Point,
    },
}

pub(super) fn key_was_reused() -> Error {
    ErrorKind::Invalid.because("that idempotency key has been used for a different request")
}

impl Transaction {
    /// Looks for a commit of `marks` after `since`. Fails if a different request has used the key, or if there are
    /// no marks but they could have been garbage-collected. A mark that is newer than the snapshot is ignored here,
    /// and is a conflict for the commit.
    pub(crate) async fn find_marks(&mut self, marks: &Marks, since: Version) -> Result<Marked> {
        self.check()?;
        self.depend_on_tagged(&marks.key);
        self.reader
            .follower
            .context
            .with_timeout("reading the repository", self.find(marks, since))
            .await
    }

    async fn find(&self, marks: &Marks, since: Version) -> Result<Marked> {
        let (stored, snapshot) = (self.reader.stored(), self.reader.point.version);
        // Check the cache before *current*, so that a mark that is folded meanwhile is found in one of them.
        // The key's mark is unpinned before the request's mark. So the key's mark is never found pinned when
        // the request's mark from the same commit is not.
        let keys = [&marks.request, &marks.key];
        let mut found = keys.map(|key| stored.replica.cache.unindexed_commit(key));
        if found == [None; 2] {
            let rows = keys.map(Versioned::current_key);
            let read = Read::default().get(rows[0].clone()).get(rows[1].clone());
            let (index, view) = stored.read(read).await?;
            for (place, row) in rows.iter().enumerate() {
                found[place] =
                    Versioned::optional(row, view.values.get(place))?.map(|it| it.version);
            }
            if found == [None; 2] {
                check_retained(&index, since)?;
            }
        }
        match found.map(|it| it.filter(|version| *version <= snapshot)) {
            [Some(version), _] => Ok(Marked::Same {
                before: point_at(stored, Version(version.0.saturating_sub(1))).await?,
                commit: point_at(stored, version).await?,
            }),
            [None, Some(_)] => Err(key_was_reused()),
            // `since` belongs to a history that the store has lost, so it proves nothing about this log.
            [None, None] if since > snapshot => Err(past_the_end(since, stored.replica)),
            [None, None] => Ok(Marked::No),
        }
    }

    /// Makes the commit write `marks`, which [`find_marks`](Self::find_marks) has not found.
    pub(crate) fn mark(&mut self, marks: &Marks) -> Result<()> {
        self.writes.add_marks([marks.key.clone(), marks.request.clone()])
    }
}
