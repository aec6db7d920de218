//! Deleting the keys whose time to live has passed, and ending the leases that were not renewed.
//!
//! The indexer finds the keys in the index of deadlines, and deletes them with ordinary commits. Those commits
//! conflict with a write that gives a key a new lifetime. They run in a task of their own, because a commit may
//! have to wait for the indexer.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use ordino_format::internal::LeaseKeys;
use ordino_format::{Clock, Expiry, Row, Version};
use ordino_repository::{Read, Scan};
use ordino_sequencer::host::FailureLog;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::commit::committer::Committer;
use crate::error::Result;
use crate::keys::just_after;
use crate::maintenance::indexer::step::{IndexWriter, Step};
use crate::replica::Replica;
use crate::store::expiry::drop_rewritten;
use crate::transaction::Transaction;
use crate::transaction::options::Begin;
use crate::transaction::reader::Reader;

/// How long the indexer waits for the commits of one batch, before it goes on with its other work.
const WAIT: Duration = Duration::from_millis(100);
/// How many times a commit is tried. That is enough for it to reserve a key that is written all the time.
const ATTEMPTS: usize = 8;
/// How many commits of one batch run side by side. Each lease needs a commit of its own.
const COMMITS: usize = 64;

pub(super) struct Deleter {
    /// The task that is deleting a batch of keys. It reports whether it deleted any.
    task: Option<oneshot::Receiver<Result<bool>>>,
    /// Where the next batch starts, if the last batch was full. A key stays in the index until its delete is
    /// folded, so starting at the front again would find the same keys.
    cursor: Option<Bytes>,
    failures: FailureLog,
}

impl Default for Deleter {
    fn default() -> Self {
        Self { task: None, cursor: None, failures: FailureLog::new("delete expired keys") }
    }
}

impl Deleter {
    /// Whether more keys are probably due.
    pub(super) fn has_backlog(&self) -> bool {
        self.cursor.is_some()
    }
}

/// Tagged keys whose deadlines have passed, and that no commit up to a version has given a new lifetime.
struct Due {
    keys: BTreeSet<Bytes>,
    as_of: Version,
}

impl IndexWriter<'_> {
    /// Deletes one batch of the keys that are due, if the last batch is done. A failure is only logged, so that it
    /// does not stop the indexer's other work.
    pub(super) async fn delete_due_keys(
        &mut self,
        committer: &Arc<Committer>,
        deleter: &mut Deleter,
    ) -> Step {
        if deleter.task.is_none() && self.timer.is_due() {
            match self.find_due_keys(&mut deleter.cursor).await {
                Ok(None) => return Step::Lost,
                Ok(Some(due)) if due.keys.is_empty() => {}
                Ok(Some(due)) => {
                    let (report, done) = oneshot::channel();
                    let (committer, replica) = (Arc::clone(committer), Arc::clone(self.replica));
                    self.context.host.spawn(Box::pin(async move {
                        let _ = report.send(delete(&committer, &replica, due).await);
                    }));
                    deleter.task = Some(done);
                }
                Err(error) => _ = deleter.failures.note::<()>(Err(error)),
            }
        }
        let Some(done) = &mut deleter.task else { return Step::Done };
        let Ok(report) = timeout(WAIT, done).await else { return Step::Done };
        deleter.task = None;
        match report.ok().and_then(|result| deleter.failures.note(result)) {
            Some(true) => Step::More,
            _ => Step::Done,
        }
    }

    /// The next batch of keys that are due. `None` if the index row has changed.
    async fn find_due_keys(&mut self, cursor: &mut Option<Bytes>) -> Result<Option<Due>> {
        let limit = self.context.tuning.page_rows.min(self.context.tuning.fold_writes as u32);
        let (scan, start) = (
            Expiry::scan_deadlines(self.timer.earliest_ms.unwrap_or_default(), limit),
            cursor.take(),
        );
        let scan = start.iter().cloned().fold(scan, Scan::from);
        let Some(mut view) = self.read(Read::default().get(Clock::key()).scan(scan)).await? else {
            return Ok(None);
        };
        let stored = Clock::optional(&Clock::key(), view.values.first())?.unwrap_or_default();
        let now_ms = self.timer.advance(&stored, self.seen_at).0.now.as_millis();
        let page = view.pages.pop().unwrap_or_default();
        let rows = page.rows.iter().map(Expiry::from_scanned).collect::<Result<Vec<_>, _>>()?;
        let first_ms = rows.first().map(|(deadline, _)| *deadline);
        if start.is_none() {
            self.timer.earliest_ms = first_ms;
        }
        let overdue = first_ms.map_or(0, |first| now_ms.saturating_sub(first.into()));
        self.context.meters.expiry_delay.set(overdue as f64 / 1000.0);

        let due = rows.into_iter().take_while(|(deadline, _)| u128::from(*deadline) <= now_ms);
        let mut keys = BTreeSet::from_iter(due.map(|(_, key)| key));
        if keys.len() == limit as usize {
            *cursor = page.rows.last().map(|(last, _)| just_after(last));
        }
        let as_of = self.replica.end().version;
        drop_rewritten(self.replica, self.index.checkpoint.version, &mut keys)?;
        Ok(Some(Due { keys, as_of }))
    }
}

/// Returns whether any key was deleted. The indexer finds the others again.
async fn delete(committer: &Arc<Committer>, replica: &Arc<Replica>, due: Due) -> Result<bool> {
    let (leases, keys): (Vec<_>, _) =
        due.keys.into_iter().partition(|key| LeaseKeys::of_heartbeat(key).is_some());
    let meters = &committer.follower.context.meters;
    let leases = leases.into_iter().map(|heartbeat| (vec![heartbeat], &meters.expired_leases));
    let commits =
        [(keys, &meters.expired_keys)].into_iter().chain(leases).map(|(keys, meter)| async move {
            let count = commit(committer, replica, due.as_of, &keys).await;
            count.inspect(|count| meter.increment(*count as u64))
        });
    let counts = futures::stream::iter(Vec::from_iter(commits)).buffer_unordered(COMMITS);
    let counts: Vec<_> = counts.collect().await;
    match counts.iter().flatten().sum() {
        0usize => counts.into_iter().find_map(Result::err).map_or(Ok(false), Err),
        _ => Ok(true),
    }
}

async fn commit(
    committer: &Arc<Committer>,
    replica: &Arc<Replica>,
    as_of: Version,
    keys: &[Bytes],
) -> Result<usize> {
    let begin = Begin::default().retry_key(committer.follower.context.host.random());
    let attempt = async || {
        let reader = Reader::new(Arc::clone(&committer.follower), Arc::clone(replica));
        let mut txn = Transaction::new(reader, Some(committer), begin);
        let count = txn.delete_expired(keys, as_of, committer.link.uptime()).await?;
        txn.commit().await.map(|_| count)
    };
    let mut result: Result<_> = attempt().await;
    for _ in 1..ATTEMPTS {
        if result.as_ref().is_err_and(|error| error.key().is_some()) {
            result = attempt().await;
        }
    }
    result
}
