//! Finding and leaving the marks of an idempotency key.
//!
//! # A timeline
//!
//! A and B are copies of one request, on two nodes. Neither finds the marks, so both depend on them,
//! and both write them. A commits at 7, and B is in conflict with that. B runs again, finds the
//! marks at 7, and gives A's answer.

use ordino_format::{Marks, Point, Row, Version, Versioned};
use ordino_repository::Read;

use crate::error::Result;
use crate::store::check_retained;
use crate::store::locate::{past_the_end, point_at};
use crate::transaction::Transaction;

/// What a snapshot holds of an idempotency key.
pub(crate) enum Marked {
    No,
    /// The same request was committed.
    Same {
        before: Point,
        commit: Point,
    },
    /// Another request was.
    Other,
}

impl Transaction {
    /// Looks for a commit after `since`, and fails if its marks could have been collected. A mark that is
    /// newer than the snapshot does not count: it is a conflict for [`mark`](Self::mark).
    pub(crate) async fn look_for(&mut self, marks: &Marks, since: Version) -> Result<Marked> {
        self.check()?;
        self.reader
            .follower
            .context
            .in_time("reading the repository", self.find(marks, since))
            .await
    }

    async fn find(&self, marks: &Marks, since: Version) -> Result<Marked> {
        let (stored, snapshot) = (self.reader.stored(), self.reader.point.version);
        // Before *current* is read, so that a mark that is indexed meanwhile is in one or the other.
        // The key's is unpinned first, so it is never found pinned when its request's is not.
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
            [None, Some(_)] => Ok(Marked::Other),
            // It is of a history that has been lost, and says nothing of this one.
            [None, None] if since > snapshot => Err(past_the_end(since, stored.replica)),
            [None, None] => Ok(Marked::No),
        }
    }

    /// Has the commit leave `marks`, unless another has used their key since the snapshot.
    pub(crate) fn mark(&mut self, marks: &Marks) {
        if let Some((reads, (tag, key))) = self.reads.as_mut().zip(marks.key.split_first()) {
            reads.add(*tag, key);
            self.marks = Some(Box::new(marks.clone()));
        }
    }
}
