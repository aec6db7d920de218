//! Settling a transaction whose outcome is unknown.
//!
//! The first commit or cancel of a UUID after its snapshot is final, because the verdict rule makes any later
//! request undecided. So `resolve` looks for a commit or cancel, and appends a cancel if it finds neither.

use std::sync::Arc;
use std::time::Duration;

use ordino_format::{CommitId, Point, Record, Version};
use ordino_sequencer::link::Link;
use tokio::time::{Instant, timeout_at};

use crate::api::node::Node;
use crate::commit::committer::Committer;
use crate::error::Result;
use crate::replica::Replica;
use crate::replica::follower::Follower;
use crate::replica::past::{FoldedRecord, decode_past, past_read};
use crate::store::StoreReader;

/// How long to wait for a cancel to appear in the log before sending it again.
const RESEND: Duration = Duration::from_millis(250);

/// What became of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The transaction committed at this point.
    Committed(Point),
    /// None of the transaction's writes was applied, or ever will be.
    Aborted,
    /// The transaction cannot commit from now on. It began too long ago to tell whether it has already
    /// committed.
    Forgotten,
}

impl Node {
    /// Settles the outcome of a transaction from any node. If the transaction has not committed yet, it never
    /// will.
    pub async fn resolve(&self, id: CommitId) -> Result<Outcome> {
        self.0.follower.context.with_timeout("resolving", resolve(&self.0.committer, id)).await
    }
}

async fn resolve(committer: &Committer, id: CommitId) -> Result<Outcome> {
    let (follower, link) = (&*committer.follower, &committer.link);
    loop {
        let replica = follower.sync().await?.replica;
        // A snapshot past the end of the log belongs to a history that the repository has lost.
        let seen = id.snapshot().min(replica.end().version);
        let mut search = Search { follower, link, replica, id, seen, skipped: false };
        match search.settle().await {
            Err(_) if search.replica.has_failed() => {}
            settled => return settled,
        }
    }
}

struct Search<'a> {
    follower: &'a Follower,
    link: &'a Link,
    replica: Arc<Replica>,
    id: CommitId,
    /// The search has reached this version. No record that it has read settles the transaction.
    seen: Version,
    /// Whether the search skipped records because they had been trimmed from the log.
    skipped: bool,
}

impl Search<'_> {
    async fn settle(&mut self) -> Result<Outcome> {
        let replica = Arc::clone(&self.replica);
        let mut resend_at = Instant::now();
        loop {
            let progress = replica.progress();
            replica.check()?;
            if let Some(outcome) = self.search_to_end().await? {
                return Ok(outcome);
            }
            if Instant::now() >= resend_at {
                self.link.wait_until_up().await;
                self.link.push(Record::Cancel(self.id).encode()).await;
                resend_at = Instant::now() + RESEND;
            }
            let _ = timeout_at(resend_at, progress).await;
        }
    }

    /// Reads to the end of the log. Older records come from the repository, and the rest from the node's
    /// memory.
    async fn search_to_end(&mut self) -> Result<Option<Outcome>> {
        loop {
            if let Some(recent) = self.replica.records_after(self.seen) {
                return Ok(recent.iter().find_map(|r| self.see(r.point, &r.record, r.committed)));
            }
            let read = past_read(self.seen, self.follower.context.tuning.page_rows);
            let (index, view) = StoreReader::new(self.follower, &self.replica).read(read).await?;
            if index.trimmed > self.seen {
                (self.seen, self.skipped) = (index.trimmed, true);
                continue;
            }
            for FoldedRecord { point, record, committed, .. } in
                decode_past(self.seen, &index, &view)?
            {
                if let Some(outcome) = self.see(point, &record, committed) {
                    return Ok(Some(outcome));
                }
            }
        }
    }

    fn see(&mut self, point: Point, record: &Record, committed: bool) -> Option<Outcome> {
        self.seen = point.version;
        match record {
            _ if record.id() != Some(self.id) => None,
            Record::Request(_) => committed.then_some(Outcome::Committed(point)),
            Record::Reserve(_) | Record::Upgrade(_) => None,
            Record::Cancel(_) if self.skipped => Some(Outcome::Forgotten),
            Record::Cancel(_) => Some(Outcome::Aborted),
        }
    }
}
