//! Leases: a time to live that many keys share, and that their owner keeps renewing.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep_until, timeout};

use crate::database::Database;
use crate::error::{ErrorKind, Result};
use crate::operation::Lasting;

/// How many times a lease is renewed in each time to live.
const RENEWALS: u32 = 3;
/// A renewal that has no answer after this fraction of the time to live is sent again. A client then asks its next
/// node, so one node that hangs does not end the lease.
const PATIENCE: u32 = 9;
/// The most copies of one renewal.
const COPIES: usize = 6;

/// Names a lease, on any node of its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize)]
pub struct LeaseId(pub u64);

impl std::fmt::Display for LeaseId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// A lease that a background task keeps alive. When the lease ends, one commit deletes all its keys.
///
/// Dropping this revokes the lease in the background. If the process dies first, the lease runs out.
#[derive(Debug)]
pub struct Lease {
    id: LeaseId,
    /// Dropped to make the task revoke the lease.
    keep: oneshot::Sender<()>,
    task: JoinHandle<Result<()>>,
}

impl Lease {
    pub(crate) async fn start(database: &impl Database, ttl: Duration) -> Result<Self> {
        let (id, (keep, dropped)) = (database.grant_lease(ttl).await?, oneshot::channel());
        let database = database.clone();
        let task = tokio::spawn(async move {
            tokio::select! {
                () = keep_alive(&database, id, ttl) => Ok(()),
                _ = dropped => database.revoke_lease(id).await,
            }
        });
        Ok(Self { id, keep, task })
    }

    /// The lease's id.
    pub fn id(&self) -> LeaseId {
        self.id
    }

    /// Whether a renewal has found that the lease has ended. A lease can end before this says so.
    pub fn has_ended(&self) -> bool {
        self.task.is_finished()
    }

    /// Ends the lease, and waits until its keys are deleted.
    pub async fn revoke(self) -> Result<()> {
        drop(self.keep);
        let stopped = |_| ErrorKind::Unavailable.because("the runtime is shutting down");
        self.task.await.map_err(stopped)?
    }
}

impl From<&Lease> for Lasting {
    fn from(lease: &Lease) -> Self {
        Self::Lease(lease.id)
    }
}

/// Returns once the lease has ended.
async fn keep_alive(database: &impl Database, id: LeaseId, ttl: Duration) {
    let mut last = Instant::now();
    loop {
        sleep_until(last + ttl / RENEWALS).await;
        last = Instant::now();
        let mut copies = JoinSet::new();
        let answer = loop {
            if copies.len() < COPIES {
                let database = database.clone();
                copies.spawn(async move { database.renew_lease(id).await });
            }
            if let Ok(answer) = timeout(ttl / PATIENCE, copies.join_next()).await {
                break answer;
            }
        };
        if matches!(answer, Some(Ok(Err(error))) if error.kind() == ErrorKind::Expired) {
            return;
        }
    }
}
