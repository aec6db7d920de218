//! The transactions that clients have open on this node.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use ordino_node::{CommitId, Transaction};
use tokio::sync::{Mutex, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::status;

pub(super) struct OpenTransactions {
    /// `None` once a commit or rollback has taken it from under a call that was waiting its turn.
    by_id: DashMap<CommitId, Arc<Mutex<Option<Open>>>>,
    seats: Arc<Semaphore>,
    capacity: usize,
    idle_timeout: Duration,
}

pub(super) struct Open {
    pub(super) txn: Transaction,
    /// Held until the transaction has ended, its commit included.
    pub(super) seat: OwnedSemaphorePermit,
    last_used: Instant,
}

impl OpenTransactions {
    pub(super) fn new(capacity: usize, idle_timeout: Duration) -> Self {
        Self {
            by_id: DashMap::new(),
            seats: Arc::new(Semaphore::new(capacity)),
            capacity,
            idle_timeout,
        }
    }

    /// Room for one more.
    pub(super) fn seat(&self) -> Result<OwnedSemaphorePermit, Status> {
        let full =
            |_| status::overloaded(format!("the limit on open transactions is {}", self.capacity));
        Arc::clone(&self.seats).try_acquire_owned().map_err(full)
    }

    pub(super) fn insert(&self, txn: Transaction, seat: OwnedSemaphorePermit) {
        let (id, open) = (txn.id(), Open { txn, seat, last_used: Instant::now() });
        self.by_id.insert(id, Arc::new(Mutex::new(Some(open))));
    }

    /// The transaction, for one call. Calls on one transaction take turns.
    pub(super) async fn borrow(&self, id: &str) -> Result<Borrowed, Status> {
        let slot = self.by_id.get(&parse(id)?).map(|slot| Arc::clone(&slot));
        Ok(Borrowed(slot.ok_or_else(status::no_transaction)?.lock_owned().await))
    }

    /// The transaction, to end it.
    pub(super) async fn take(&self, id: &str) -> Result<Open, Status> {
        let (_, slot) = self.by_id.remove(&parse(id)?).ok_or_else(status::no_transaction)?;
        slot.lock().await.take().ok_or_else(status::no_transaction)
    }

    /// Rolls back the transactions that their clients have left, for ever.
    pub(super) async fn expire(&self) {
        loop {
            sleep((self.idle_timeout / 8).min(Duration::from_millis(500))).await;
            self.by_id.retain(|_, slot| {
                // One that is locked is in use.
                let Ok(mut slot) = slot.try_lock() else { return true };
                slot.take_if(|open| open.last_used.elapsed() >= self.idle_timeout);
                slot.as_mut().map(|open| open.txn.release_if_old()).is_some()
            });
        }
    }
}

pub(super) fn parse(id: &str) -> Result<CommitId, Status> {
    id.parse().map_err(status::from_node)
}

pub(super) struct Borrowed(OwnedMutexGuard<Option<Open>>);

impl Borrowed {
    pub(super) fn txn(&mut self) -> Result<&mut Transaction, Status> {
        self.0.as_mut().map(|open| &mut open.txn).ok_or_else(status::no_transaction)
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|open| open.last_used = Instant::now());
    }
}
