//! Keeping the replica level with the log.
//!
//! Published batches are applied as they come. Anything that does not fit, a gap or a strange stamp,
//! only prompts a *sync*, which reads the head and the missing batches from the repository. Only
//! what the repository says can fail a replica. One task does all syncs, and all rejoins.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use futures::FutureExt;
use ordino_repository::{Read, Repository};
use ordino_sequencer::format::{Batch, Cluster, Head, Index, Row};
use ordino_sequencer::host::{Complaint, Host, let_others_join};
use ordino_sequencer::link::Listener;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep};

use super::past::missing;
use super::{Fit, PAGE_BYTES, Window, past, past_read};
use crate::options::Tuning;
use crate::replica::{Fault, Replica};
use crate::shared::Shared;
use crate::{Error, ErrorKind, Options, Point, Result};

/// The least time from the start of a sync that fails to the next.
const RETRY: Duration = Duration::from_millis(20);

/// A sync asks for the head alone, since as a rule the link has brought the log already. If not, it
/// takes a second read, which costs about as much as asking for the log this many times in vain.
const SECOND_READ: u32 = 3;
/// So each sync that needs the log adds that much to the doubt, and each other takes one off. From this
/// much, a sync asks for the log with the head. The doubt stops at twice this.
const WARY: u32 = 8;

/// The state of the repository at some instant during a sync.
#[derive(Clone)]
pub(crate) struct Synced {
    /// It has applied the whole log as it was then.
    pub(crate) replica: Arc<Replica>,
    pub(crate) index: Index,
}

#[derive(Default)]
pub(crate) struct Follower {
    waiting: Mutex<Vec<oneshot::Sender<Result<Synced>>>>,
    wake: Notify,
    healthy: AtomicBool,
    /// That the link brings the log in time: see [`WARY`]. Only the one task changes it.
    doubt: AtomicU32,
}

impl Follower {
    /// Whether the last sync worked.
    pub(crate) fn is_healthy(&self) -> bool {
        self.healthy.load(Ordering::Relaxed)
    }

    fn is_wary(&self) -> bool {
        self.doubt.load(Ordering::Relaxed) >= WARY
    }

    fn note_need_of_log(&self, needed: bool) {
        let doubt = self.doubt.load(Ordering::Relaxed);
        let doubt = if needed { doubt + SECOND_READ } else { doubt.saturating_sub(1) };
        self.doubt.store(doubt.min(2 * WARY), Ordering::Relaxed);
    }

    /// Asks for a sync, without waiting for it.
    pub(crate) fn nudge(&self) {
        self.wake.notify_one();
    }
}

impl Shared {
    /// Waits for a sync that starts after this call: the barrier that makes a begin strict.
    pub(crate) async fn sync(&self) -> Result<Synced> {
        let (reply, synced) = oneshot::channel();
        self.follower.waiting.lock().push(reply);
        self.follower.nudge();
        synced.await.map_err(|_| Error::task_stopped())?
    }
}

impl Listener for Shared {
    fn batch(&self, batch: Batch) {
        if !matches!(self.replica.load().apply(&batch), Ok(Fit::Same | Fit::Behind)) {
            self.follower.nudge();
        }
    }

    fn end(&self, end: Point) {
        // An end short of ours is usually a late message, but may be a store that went back in time.
        if self.replica.load().end() != end {
            self.follower.nudge();
        }
    }
}

/// The task that serves [`Shared::sync`].
pub(crate) async fn follow(shared: Arc<Shared>) {
    let mut complaint = Complaint::new("follow the log");
    loop {
        shared.follower.wake.notified().await;
        let_others_join().await;
        // Whoever has asked up to now is answered by this read, and whoever comes later must not be.
        let _ = shared.follower.wake.notified().now_or_never();
        let waiting = mem::take(&mut *shared.follower.waiting.lock());
        let started = Instant::now();
        let synced = sync_or_rejoin(&shared).await;
        shared.follower.healthy.store(synced.is_ok(), Ordering::Relaxed);
        for waiter in waiting {
            let _ = waiter.send(synced.clone());
        }
        if complaint.note(synced).is_none() {
            sleep(RETRY.saturating_sub(started.elapsed())).await;
        }
    }
}

async fn sync_or_rejoin(shared: &Shared) -> Result<Synced> {
    for _ in 0..3 {
        let mut replica = shared.replica.load_full();
        if replica.has_failed() {
            let joined = join(&*shared.repository, &*shared.host, &shared.options, &shared.tuning);
            replica = Arc::new(joined.await?);
            tracing::info!(version = replica.end().version.0, "rejoined with an empty cache");
            shared.replica.store(Arc::clone(&replica));
            shared.meters.rejoins.increment(1);
        }
        match catch_up(shared, &replica).await? {
            Ok(index) => return Ok(Synced { replica, index }),
            Err(fault) => replica.fail(fault),
        }
    }
    Err(ErrorKind::Unavailable
        .because("the repository keeps changing under the node as it rejoins"))
}

/// Applies the log up to its end as first read, and checks that it is the replica's own history.
async fn catch_up(shared: &Shared, replica: &Replica) -> Result<Result<Index, Fault>> {
    let (mut goal, mut with_log) = (None, shared.follower.is_wary());
    loop {
        // Noted before the read, so that the repository cannot rightly be short of either.
        let (from, checkpoint) = (replica.end(), replica.checkpoint());
        let mut read = Read::default().get(Head::key()).get(Index::key()).budget(PAGE_BYTES);
        if with_log {
            read = read.scan(Batch::scan_after(from.version, shared.tuning.page_rows));
        }
        let view = shared.repository.read(read).await?;
        if view.values == [None, None] {
            return Ok(Err(Fault::WentBack));
        }
        let head = Head::required(&Head::key(), view.values.first())?;
        let index = Index::required(&Index::key(), view.values.get(1))?;
        if head.end.version < from.version || index.checkpoint.version < checkpoint {
            return Ok(Err(Fault::WentBack));
        }
        if index.trimmed > from.version {
            return Ok(Err(Fault::FellBehind));
        }

        let lag = head.end.version.0.saturating_sub(replica.end().version.0);
        if goal.is_none() {
            shared.meters.synced(lag, &index);
            shared.follower.note_need_of_log(lag > 0);
        }
        let mut reached = from.version;
        for row in view.pages.iter().flat_map(|page| &page.rows) {
            let batch = Batch::from_row(row)?;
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

        // One that the repository has since lost would never be reached.
        let kept = goal.take().filter(|(end, _): &(Point, _)| end.version <= head.end.version);
        let (end, index) = kept.unwrap_or((head.end, index));
        match replica.fit(end) {
            Fit::Same => return Ok(Ok(index)),
            Fit::Different => return Ok(Err(Fault::WentBack)),
            Fit::Ahead => (goal, with_log) = (Some((end, index)), true),
            // The read took so long that the replica has moved on, and cannot tell. Read again.
            Fit::Behind => {}
        }
    }
}

/// Builds an empty replica at the checkpoint, with the window as it was there.
pub(crate) async fn join(
    repository: &dyn Repository,
    host: &dyn Host,
    options: &Options,
    tuning: &Tuning,
) -> Result<Replica> {
    for _ in 0..3 {
        let cluster = Cluster::open(repository, host, tuning.window_bytes).await?;
        if let Some(window) = rebuild_window(repository, &cluster, tuning.page_rows).await? {
            return Ok(Replica::new(cluster, window, options.cache_bytes));
        }
    }
    Err(ErrorKind::Unavailable.because("the log is being deleted faster than the node can join"))
}

/// `None` if the repository changed too much in the meantime.
async fn rebuild_window(
    repository: &dyn Repository,
    cluster: &Cluster,
    rows: u32,
) -> Result<Option<Window>> {
    let read = |read: Read| async move {
        let view = repository.read(read.get(Cluster::row_key()).get(Index::key())).await?;
        if Cluster::optional(&Cluster::row_key(), view.values.first())?.as_ref() != Some(cluster) {
            return Ok(None);
        }
        Result::<_>::Ok(Some((Index::required(&Index::key(), view.values.get(1))?, view)))
    };
    let Some((Index { checkpoint, window_start, .. }, _)) = read(Read::default()).await? else {
        return Ok(None);
    };

    let (mut window, mut reached) = (None, window_start);
    while reached < checkpoint.version {
        let Some((index, view)) = read(past_read(reached, rows)).await? else { return Ok(None) };
        if index.trimmed > reached || index.checkpoint.version < checkpoint.version {
            return Ok(None);
        }
        for old in past(reached, &index, &view)? {
            let window =
                window.get_or_insert_with(|| Window::new(old.before, cluster.window_bytes));
            if old.point.version <= checkpoint.version {
                if old.before != window.end() {
                    return Ok(None);
                }
                reached = old.point.version;
                window.push(old.point, old.batch, old.record, old.size, old.committed);
            }
        }
    }
    let window = window.unwrap_or_else(|| Window::new(checkpoint, cluster.window_bytes));
    Ok((window.end() == checkpoint).then_some(window))
}
