//! Keeping the replica up to date with the log.
//!
//! Published batches are applied as they arrive. A gap or an unexpected stamp only prompts a *sync*, which
//! reads the head and the missing batches from the repository. A published batch never fails a replica:
//! only what is read from the repository can. One task does all syncs, and all rejoins.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::FutureExt;
use ordino_format::{Batch, Head, Index, Point, Request, Row, Version};
use ordino_repository::Read;
use ordino_sequencer::host::{FailureLog, let_others_join};
use ordino_sequencer::link::Listener;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep};

use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::replica::join::join;
use crate::replica::past::{PAGE_BYTES, missing};
use crate::replica::window::Fit;
use crate::replica::{Fault, Replica};

/// The least time from the start of a sync that fails to the next.
const RETRY: Duration = Duration::from_millis(20);

/// A sync normally reads only the head, because the link has usually delivered the log already. Otherwise
/// the sync needs a second read. A second read costs about as much as this many needless reads of the log.
const COST_OF_SECOND_READ: u32 = 3;
/// The follower keeps a score. It rises by [`COST_OF_SECOND_READ`] with each sync that needs the log, and
/// falls by one with each other sync. At this score or above, a sync reads the log together with the head.
/// The score is capped at twice this value.
const SCORE_TO_ASK_FOR_LOG: u32 = 8;

/// The state of the repository at some instant during a sync.
#[derive(Clone)]
pub(crate) struct Synced {
    /// The replica, which has applied the whole log as of that instant.
    pub(crate) replica: Arc<Replica>,
    pub(crate) index: Index,
}

/// Holds the node's replica, and keeps it up to date with the log.
pub(crate) struct Follower {
    pub(crate) context: Arc<Context>,
    /// Replaced when the node rejoins. Transactions keep the one that they began on.
    pub(crate) replica: ArcSwap<Replica>,
    waiting: Mutex<Vec<oneshot::Sender<Result<Synced>>>>,
    wake: Notify,
    healthy: AtomicBool,
    /// See [`SCORE_TO_ASK_FOR_LOG`]. Only the follower's task changes it.
    score: AtomicU32,
}

impl Follower {
    /// Joins the cluster. The task [`follow`] must then run.
    pub(crate) async fn new(context: Arc<Context>) -> Result<Self> {
        let replica = ArcSwap::from_pointee(join(&context, 0).await?);
        let (waiting, wake, healthy, score) = Default::default();
        Ok(Self { context, replica, waiting, wake, healthy, score })
    }

    /// Whether the last sync worked.
    pub(crate) fn is_healthy(&self) -> bool {
        self.healthy.load(Ordering::Relaxed)
    }

    fn should_ask_for_log(&self) -> bool {
        self.score.load(Ordering::Relaxed) >= SCORE_TO_ASK_FOR_LOG
    }

    fn note_need_of_log(&self, needed: bool) {
        let score = self.score.load(Ordering::Relaxed);
        let score = if needed { score + COST_OF_SECOND_READ } else { score.saturating_sub(1) };
        self.score.store(score.min(2 * SCORE_TO_ASK_FOR_LOG), Ordering::Relaxed);
    }

    /// Asks for a sync, without waiting for it.
    pub(crate) fn nudge(&self) {
        self.wake.notify_one();
    }

    /// Decides the batches that are queued for `replica`. A batch that does not continue the log prompts a sync.
    pub(crate) fn help_to_decide(&self, replica: &Replica) {
        let _guard = FailOnPanic(replica);
        replica.inbox.drain(|batch| {
            if !matches!(replica.apply(batch), Ok(Fit::Same | Fit::Behind)) {
                self.nudge();
            }
        });
    }

    /// Waits for a sync that starts after this call: the barrier that makes a begin strict.
    pub(crate) async fn sync(&self) -> Result<Synced> {
        let (reply, synced) = oneshot::channel();
        self.waiting.lock().push(reply);
        self.nudge();
        synced.await.map_err(|_| Error::task_stopped())?
    }

    /// Waits, with no call of the store, for a commit after `seen` for which `is_wanted` is true. It also returns
    /// if the node may have missed such a commit.
    pub(crate) async fn wait_for_commit(
        &self,
        mut seen: Version,
        is_wanted: impl Fn(&Request) -> bool,
    ) -> Result<()> {
        let (replica, _waiting) = (self.replica.load_full(), self.context.meters.count_waiter());
        let wait = async {
            loop {
                let progress = replica.progress();
                let Some(records) = replica.records_after(seen).filter(|_| replica.is_in_service())
                else {
                    return;
                };
                if replica.end().version < seen
                    || records.iter().filter_map(|it| it.commit()).any(&is_wanted)
                {
                    return;
                }
                seen = records.last().map_or(seen, |last| last.point.version);
                drop(records);
                progress.await;
            }
        };
        self.context.closed.run_until_cancelled(wait).await.ok_or_else(Error::task_stopped)
    }
}

/// A panic may leave a batch half decided, and a helper can be an application's task, which nothing supervises.
struct FailOnPanic<'a>(&'a Replica);

impl Drop for FailOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.fail(Fault::Panicked);
        }
    }
}

impl Listener for Follower {
    fn batch(&self, batch: Batch) {
        let replica = self.replica.load();
        replica.inbox.push(batch);
        if !self.context.host.is_preempted() {
            self.help_to_decide(&replica);
        }
    }

    fn end(&self, end: Point) {
        // An end that is behind the replica's is usually a late message, but the store may have gone back
        // in time.
        if self.replica.load().end() != end {
            self.nudge();
        }
    }
}

/// The task that serves [`Follower::sync`].
pub(crate) async fn follow(follower: Arc<Follower>) {
    let mut failures = FailureLog::new("follow the log");
    loop {
        follower.wake.notified().await;
        let_others_join().await;
        // This read answers every caller that has asked so far. It must not answer a caller that asks
        // later.
        let _ = follower.wake.notified().now_or_never();
        let waiting = mem::take(&mut *follower.waiting.lock());
        let started = Instant::now();
        let synced = sync_or_rejoin(&follower).await;
        follower.healthy.store(synced.is_ok(), Ordering::Relaxed);
        for waiter in waiting {
            let _ = waiter.send(synced.clone());
        }
        if failures.note(synced).is_none() {
            sleep(RETRY.saturating_sub(started.elapsed())).await;
        }
    }
}

async fn sync_or_rejoin(follower: &Follower) -> Result<Synced> {
    for _ in 0..3 {
        let mut replica = follower.replica.load_full();
        if replica.has_failed() {
            replica = Arc::new(join(&follower.context, replica.rollbacks()).await?);
            tracing::info!(version = replica.end().version.0, "rejoined with an empty cache");
            follower.replica.store(Arc::clone(&replica));
            follower.context.meters.rejoins.increment(1);
        }
        match catch_up(follower, &replica).await? {
            Ok(index) => {
                replica.has_caught_up.store(true, Ordering::SeqCst);
                return Ok(Synced { replica, index });
            }
            Err(fault) => replica.fail(fault),
        }
    }
    Err(ErrorKind::Unavailable
        .because("the node cannot catch up with the log, because the repository keeps changing"))
}

/// Applies the log up to its end as first read, and checks that it is the replica's own history.
async fn catch_up(follower: &Follower, replica: &Replica) -> Result<Result<Index, Fault>> {
    let (mut goal, mut with_log) = (None, follower.should_ask_for_log());
    loop {
        // Take both before the read. The repository is then behind them only if it has lost writes.
        let (from, checkpoint) = (replica.end(), replica.checkpoint());
        let mut read = Head::search(Read::default().get(Index::key())).budget(PAGE_BYTES);
        if with_log {
            read = read.scan(Batch::scan_after(from.version, follower.context.tuning.page_rows));
        }
        let view = follower.context.repository.read(read).await?;
        if view.values.first() == Some(&None) && Head::found_row(&view).is_none() {
            return Ok(Err(Fault::WentBack));
        }
        let head = Head::from_view(&view)?;
        let index = Index::required(&Index::key(), view.values.first())?;
        if head.end.version < from.version || index.checkpoint.version < checkpoint {
            return Ok(Err(Fault::WentBack));
        }
        if index.trimmed > from.version {
            return Ok(Err(Fault::FellBehind));
        }

        let lag = head.end.version.0.saturating_sub(replica.end().version.0);
        if goal.is_none() {
            follower.context.meters.synced(lag, &index);
            follower.note_need_of_log(lag > 0);
        }
        let mut reached = from.version;
        for row in view.pages.iter().skip(1).flat_map(|page| &page.rows) {
            let batch = Batch::from_scanned(row)?;
            if batch.after.version > reached {
                break;
            }
            if replica.apply(&batch)? == Fit::Different {
                return Ok(Err(Fault::WentBack));
            }
            reached = batch.end.version;
        }
        if with_log && reached == from.version && head.end.version > reached {
            return Err(missing("log row", reached.next()));
        }

        // Drop a goal that the repository has since lost, because it would never be reached.
        let kept = goal.take().filter(|(end, _): &(Point, _)| end.version <= head.end.version);
        let (end, index) = kept.unwrap_or((head.end, index));
        match replica.fit(end) {
            Fit::Same => return Ok(Ok(index)),
            Fit::Different => return Ok(Err(Fault::WentBack)),
            Fit::Ahead => (goal, with_log) = (Some((end, index)), true),
            // The read took so long that the replica no longer keeps `end`, and cannot check it. Read
            // again.
            Fit::Behind => {}
        }
    }
}
