//! The transactions that clients have open on this node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use ordino_node::{CommitId, Error, ErrorKind, Transaction};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::status;

/// How many transactions that a conflict has ended are remembered.
const REMEMBERED: usize = 4096;

/// A transaction, or the conflict that ended it. `None` once a commit or rollback has taken it from
/// under a call that was waiting its turn.
type Slot = Option<Result<Open, Error>>;

pub(super) struct OpenTransactions {
    by_id: DashMap<CommitId, Arc<Mutex<Slot>>>,
    /// The latest that a conflict has ended, oldest first. Their clients need not roll back, so they
    /// hold no seat, but a further call gets the same answer.
    doomed: parking_lot::Mutex<VecDeque<CommitId>>,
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
            doomed: Default::default(),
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
        self.by_id.insert(id, Arc::new(Mutex::new(Some(Ok(open)))));
    }

    /// Makes one call on a transaction. Calls on one transaction take turns.
    pub(super) async fn call<T>(
        &self,
        id: &str,
        call: impl AsyncFnOnce(&mut Transaction) -> Result<T, Error>,
    ) -> Result<T, Status> {
        let id = parse(id)?;
        let slot = self.by_id.get(&id).map(|slot| Arc::clone(&slot));
        let mut slot = slot.ok_or_else(status::no_transaction)?.lock_owned().await;
        let open = slot.as_mut().ok_or_else(status::no_transaction)?;
        let open = open.as_mut().map_err(|conflict| status::from_node(conflict.clone()))?;
        // Before too, since the call may be dropped half-way.
        open.last_used = Instant::now();
        let result = call(&mut open.txn).await;
        open.last_used = Instant::now();
        if let Err(error) = &result
            && error.kind() == ErrorKind::Conflict
        {
            *slot = Some(Err(error.clone()));
            self.remember_doomed(id);
        }
        result.map_err(status::from_node)
    }

    fn remember_doomed(&self, id: CommitId) {
        let mut doomed = self.doomed.lock();
        doomed.push_back(id);
        if doomed.len() > REMEMBERED {
            doomed.pop_front().and_then(|oldest| self.by_id.remove(&oldest));
        }
    }

    /// The transaction, to end it.
    pub(super) async fn take(&self, id: &str) -> Result<Result<Open, Error>, Status> {
        let (_, slot) = self.by_id.remove(&parse(id)?).ok_or_else(status::no_transaction)?;
        slot.lock().await.take().ok_or_else(status::no_transaction)
    }

    /// Rolls back the transaction, if it is open.
    pub(super) fn discard(&self, id: &str) {
        id.parse().ok().and_then(|id| self.by_id.remove(&id));
    }

    /// Rolls back the transactions that their clients have left, for ever.
    pub(super) async fn expire(&self) {
        metrics::describe_gauge!("ordino_open_transactions", "Transactions open or committing");
        let gauge = metrics::gauge!("ordino_open_transactions");
        loop {
            gauge.set((self.capacity - self.seats.available_permits()) as f64);
            sleep((self.idle_timeout / 8).min(Duration::from_millis(500))).await;
            self.by_id.retain(|_, slot| {
                // One that is locked is in use.
                let Ok(mut slot) = slot.try_lock() else { return true };
                let Some(Ok(open)) = &mut *slot else { return slot.is_some() };
                open.txn.release_if_old();
                let expired = open.last_used.elapsed() >= self.idle_timeout;
                slot.take_if(|_| expired).is_none()
            });
        }
    }
}

pub(super) fn parse(id: &str) -> Result<CommitId, Status> {
    id.parse().map_err(status::from_node)
}
