//! One step of the indexer: a read that finds the index row unchanged, and a write that is guarded on it.

use std::sync::Arc;

use ordino_format::{Index, Row};
use ordino_repository::{Condition, Read, View, Write, Written};
use tokio::time::Instant;

use crate::context::Context;
use crate::error::Result;
use crate::maintenance::indexer::clock::Timer;
use crate::replica::Replica;
use crate::replica::follower::Follower;
use crate::store::StoreReader;

/// The bytes of values read for one step. This exceeds the largest piece of a write set, so a step can
/// always read a piece and also the row of *current* that it asks for next.
pub(super) const READ_BYTES: u32 = 3 << 20;

/// How much work is left after a step. When two results are combined, the greater decides what to do next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    /// Little or nothing.
    Done,
    /// The step reached its limit, so more work is likely to be left.
    More,
    /// Another node has changed the row.
    Lost,
}

/// A run of steps by this node.
pub(super) struct IndexWriter<'a> {
    pub(super) context: &'a Context,
    pub(super) follower: &'a Follower,
    pub(super) replica: &'a Arc<Replica>,
    /// The row as this node last read or wrote it.
    pub(super) index: Index,
    /// Since when this node has known that row. The clock row changes only together with it.
    pub(super) seen_at: Instant,
    /// This node's id in the row.
    pub(super) owner: u64,
    pub(super) timer: &'a mut Timer,
}

impl IndexWriter<'_> {
    /// Runs `read`. Returns `None` if the index row has changed.
    pub(super) async fn read(&self, read: Read) -> Result<Option<View>> {
        let (index, view) = StoreReader::new(self.follower, self.replica).read(read).await?;
        Ok((index == self.index).then_some(view))
    }

    /// Applies `write` and sets the index row to `next`, unless the row has changed since this node saw it.
    pub(super) async fn write(
        &mut self,
        next: Index,
        mut write: Write,
        more: bool,
    ) -> Result<Step> {
        let next = Index { owner: self.owner, counter: self.index.counter.wrapping_add(1), ..next };
        write.guard(Index::key(), Condition::Equals(self.index.to_row(&Index::key())));
        next.put(Index::key(), &mut write);
        if self.context.repository.write(write).await? != Written::Applied {
            return Ok(Step::Lost);
        }
        self.replica.checkpointed(&next);
        (self.index, self.seen_at) = (next, Instant::now());
        Ok(if more { Step::More } else { Step::Done })
    }
}
