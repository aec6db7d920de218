//! What all the commits of one node share.

use std::sync::Arc;

use ordino_format::{CommitId, Record};
use ordino_sequencer::link::{Link, Network, Queue};
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::commit::conflict_set::Conflicts;
use crate::commit::contention::claimers::AllClaimers;
use crate::commit::contention::flights::Flights;
use crate::commit::contention::queues::{Queues, Turn};
use crate::commit::contention::starvation::{Attempt, Starvation};
use crate::commit::persist::Persister;
use crate::context::Context;
use crate::options::Ordering;
use crate::replica::follower::Follower;

pub(crate) struct Committer {
    pub(crate) follower: Arc<Follower>,
    pub(crate) link: Link,
    /// The other end of the link's queue. The task that runs the link holds the lock.
    unsent: Mutex<Queue>,
    pub(crate) persister: Persister,
    pub(crate) flights: Flights,
    pub(crate) starvation: Starvation,
    pub(crate) queues: Queues,
    pub(crate) claimers: AllClaimers,
}

impl Committer {
    /// The tasks [`run_link`](Self::run_link) and [`run_persister`](Self::run_persister) must then run.
    pub(crate) fn new(follower: Arc<Follower>) -> Self {
        let ((link, unsent), (flights, starvation, queues)) = (Link::new(), Default::default());
        Self {
            claimers: AllClaimers::new(Arc::clone(&follower.context.host)),
            follower,
            link,
            unsent: Mutex::new(unsent),
            persister: Persister::new(),
            flights,
            starvation,
            queues,
        }
    }

    /// Whether the link is up, and the latest reads and writes of the store have worked.
    pub(crate) fn is_healthy(&self) -> bool {
        self.link.is_up() && self.follower.is_healthy() && self.persister.is_healthy()
    }

    /// Carries requests to the sequencer, or appends them under the lock.
    pub(crate) async fn run_link(self: Arc<Self>, network: Arc<dyn Network>) {
        let (link, follower, unsent) =
            (&self.link, &*self.follower, &mut *self.unsent.lock().await);
        let Context { repository, host, options, alone, lease, .. } = &*follower.context;
        let cluster = || follower.replica.load().cluster.clone();
        // After a panic, the link may still count as up.
        link.mark_down("still connecting");
        match options.ordering {
            Ordering::Sequencer => {
                link.run(unsent, &**repository, &*network, &**host, cluster, follower).await
            }
            Ordering::Lock => {
                let on_failure = || self.persister.note_failure();
                link.run_with_lock(
                    unsent,
                    &**repository,
                    &**host,
                    (*alone, *lease),
                    follower,
                    &on_failure,
                )
                .await
            }
        }
    }

    pub(crate) async fn run_persister(self: Arc<Self>) {
        self.persister.run(&*self.follower.context.repository).await;
    }

    /// If the last attempt with this retry key had a conflict, waits for a turn at the conflict's key.
    pub(crate) async fn wait_for_turn(&self, retry_key: u64) -> Option<Turn> {
        let (key, since) = self.starvation.contended_key(retry_key)?;
        let kept = self.queues.take_kept(retry_key, key);
        // A transaction that has reserved its keys does not wait, because other writers are waiting for it.
        if kept.is_some() || self.starvation.is_reserving(retry_key) {
            return kept;
        }
        let limit = self.follower.context.options.timeout / 2;
        let turn = Box::pin(timeout(limit, self.queues.wait(key, since))).await.ok();
        self.starvation.note_wait(retry_key);
        turn
    }

    /// Keeps the turn of an attempt that has had a conflict, if it had a turn.
    pub(crate) fn keep_turn(&self, attempt: Attempt, turn: Option<Turn>) {
        if let Some((retry_key, turn)) = attempt.holder.zip(turn) {
            self.queues.keep(retry_key, attempt.id, turn, &*self.follower.context.host);
        }
    }

    /// Asks every node to hold back writes that would conflict with the next attempt of a transaction that
    /// keeps losing. Returns the reservation's holder.
    pub(crate) fn reserve(&self, attempt: Attempt, conflicts: &Conflicts) -> Option<u64> {
        let reservation = self.starvation.reservation(attempt, conflicts)?;
        self.link.try_push(Record::Reserve(reservation).encode());
        attempt.holder
    }
}

/// An attempt's hold on its transaction's reservation. If the attempt ends with neither a commit of
/// writes nor a conflict, there will be no further attempt, and dropping this ends the reservation.
pub(crate) struct ReservationGuard {
    committer: Arc<Committer>,
    id: CommitId,
    holder: Option<u64>,
}

impl ReservationGuard {
    /// `None` if `holder` has no reservation.
    pub(crate) fn new(committer: &Arc<Committer>, holder: u64, id: CommitId) -> Option<Self> {
        let claim = || Self { committer: Arc::clone(committer), id, holder: Some(holder) };
        committer.starvation.is_reserving(holder).then(claim)
    }

    /// Leaves the reservation to the next attempt.
    pub(crate) fn pass_on(&mut self) {
        self.holder = None;
    }
}

impl Drop for ReservationGuard {
    fn drop(&mut self) {
        if let Some(nothing) =
            self.holder.and_then(|it| self.committer.starvation.abandon(it, self.id))
        {
            self.committer.link.try_push(Record::Reserve(nothing).encode());
        }
    }
}
