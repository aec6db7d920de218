//! The transactions that clients have open on this node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use ordino_format::OpenTransaction;
use ordino_node::{CommitId, Error, ErrorKind, Transaction, Version};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::failure::Failure;
use super::ids;
use crate::gate::active_tokens::ActiveToken;
use crate::gate::caller::Caller;
use crate::gate::quota::{Cap, QuotaShare};

/// How many transactions are remembered after they have ended in a conflict.
const REMEMBERED: usize = 4096;
/// A transaction's memory is rounded down to a multiple of this size, so a small transaction touches no
/// shared counter.
const STEP_BYTES: usize = 4096;
/// The status lists a transaction once it is this old.
const LISTED_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct OpenTransactions {
    by_id: DashMap<CommitId, Arc<Slot>>,
    /// The latest transactions that ended in a conflict, oldest first. Their clients need not roll back, so
    /// they do not count against the cap on transactions. A further call gets the same conflict.
    conflicted: parking_lot::Mutex<VecDeque<CommitId>>,
    pub(crate) idle_timeout: Duration,
}

struct Slot {
    /// The token that began the transaction.
    owner: Option<Arc<ActiveToken>>,
    began: Instant,
    snapshot: Version,
    /// The transaction, or the conflict that ended it. A call that was waiting for the lock finds `None` if a
    /// commit, a rollback or expiry took the transaction first.
    state: Mutex<Option<Result<Open, Error>>>,
}

pub(crate) struct Open {
    pub(crate) txn: Transaction,
    /// `share` and `memory` are held until the transaction has ended, which includes its commit.
    pub(crate) share: QuotaShare,
    pub(crate) memory: QuotaShare,
    last_used: Instant,
}

impl OpenTransactions {
    pub(crate) fn new(idle_timeout: Duration) -> Self {
        Self { by_id: DashMap::new(), conflicted: Default::default(), idle_timeout }
    }

    pub(crate) fn insert(&self, caller: &Caller, txn: Transaction, share: QuotaShare) {
        let (id, memory) = (txn.id(), caller.share(Cap::Bytes));
        let (began, snapshot) = (Instant::now(), txn.snapshot().version);
        let state = Mutex::new(Some(Ok(Open { txn, share, memory, last_used: began })));
        self.by_id
            .insert(id, Arc::new(Slot { owner: caller.token().cloned(), began, snapshot, state }));
    }

    /// The `count` oldest transactions, without those that have only just begun.
    pub(crate) fn oldest(&self, count: usize) -> Vec<OpenTransaction> {
        // A locked transaction is in use.
        let is_open =
            |slot: &Slot| slot.state.try_lock().map_or(true, |it| matches!(*it, Some(Ok(_))));
        let old =
            self.by_id.iter().filter(|slot| slot.began.elapsed() >= LISTED_AFTER && is_open(slot));
        let mut old = Vec::from_iter(old.map(|slot| Arc::clone(&slot)));
        old.sort_by_key(|slot| slot.began);
        let describe = |slot: &Arc<Slot>| OpenTransaction {
            age_ms: slot.began.elapsed().as_millis() as u64,
            snapshot: slot.snapshot,
            token: slot.owner.as_ref().map(|token| token.name.clone()).unwrap_or_default(),
        };
        old.iter().take(count).map(describe).collect()
    }

    fn find(&self, caller: &Caller, name: &str) -> Result<(CommitId, Arc<Slot>), Failure> {
        let id = ids::parse(name)?;
        let slot = self.by_id.get(&id).map(|slot| Arc::clone(&slot));
        let slot = slot.ok_or(Failure::NoSuchTransaction)?;
        match (&slot.owner, caller.token()) {
            (None, None) => Ok((id, slot)),
            (Some(owner), _) if owner.is_revoked() => Err(Failure::NoSuchTransaction),
            (Some(owner), Some(token)) if Arc::ptr_eq(owner, token) => Ok((id, slot)),
            _ => Err(Failure::not_yours()),
        }
    }

    /// Makes one call on a transaction, if there is room for it to grow by `growth` bytes. Calls on one
    /// transaction take turns.
    pub(crate) async fn call<T>(
        &self,
        caller: &Caller,
        name: &str,
        growth: usize,
        call: impl AsyncFnOnce(&mut Transaction) -> Result<T, Error>,
    ) -> Result<T, Failure> {
        let (id, slot) = self.find(caller, name)?;
        let mut state = slot.state.lock().await;
        let open = state.as_mut().ok_or(Failure::NoSuchTransaction)?;
        let open = open.as_mut().map_err(|conflict| caller.redact(conflict.clone()))?;
        // Set this before the call as well as after, because the call may be dropped half-way.
        open.last_used = Instant::now();
        open.memory.grow_to(in_steps(open.txn.memory() + growth))?;
        let result = call(&mut open.txn).await;
        open.memory.set(in_steps(open.txn.memory()));
        open.last_used = Instant::now();
        if let Err(error) = &result
            && error.kind() == ErrorKind::Conflict
        {
            *state = Some(Err(error.clone()));
            self.remember_conflicted(id);
        }
        result.map_err(|error| caller.redact(error))
    }

    /// Makes a call that cannot wait or fail, unless the transaction is busy or has ended. It checks no token, and
    /// counts no memory.
    pub(crate) fn try_call<T>(
        &self,
        name: &str,
        call: impl FnOnce(&mut Transaction) -> Option<T>,
    ) -> Option<T> {
        let slot = self.by_id.get(&ids::parse(name).ok()?)?;
        let mut state = slot.state.try_lock().ok()?;
        let open = state.as_mut()?.as_mut().ok()?;
        open.last_used = Instant::now();
        call(&mut open.txn)
    }

    fn remember_conflicted(&self, id: CommitId) {
        let mut conflicted = self.conflicted.lock();
        conflicted.push_back(id);
        if conflicted.len() > REMEMBERED {
            conflicted.pop_front().and_then(|oldest| self.by_id.remove(&oldest));
        }
    }

    /// Removes the transaction and returns it, for a commit or a rollback.
    pub(crate) async fn take(
        &self,
        caller: &Caller,
        name: &str,
    ) -> Result<Result<Open, Error>, Failure> {
        let (id, slot) = self.find(caller, name)?;
        self.by_id.remove(&id).ok_or(Failure::NoSuchTransaction)?;
        slot.state.lock().await.take().ok_or(Failure::NoSuchTransaction)
    }

    /// Rolls back the transaction, if it is open.
    pub(crate) fn discard(&self, name: &str) {
        ids::parse(name).ok().and_then(|id| self.by_id.remove(&id));
    }

    /// Rolls back transactions that have been idle too long, or whose token was withdrawn. Never returns.
    pub(crate) async fn expire(&self) {
        loop {
            sleep((self.idle_timeout / 8).min(Duration::from_millis(500))).await;
            self.by_id.retain(|_, slot| {
                // A locked transaction is in use.
                let Ok(mut state) = slot.state.try_lock() else { return true };
                let Some(Ok(open)) = &mut *state else { return state.is_some() };
                open.txn.release_if_old();
                let expired = open.last_used.elapsed() >= self.idle_timeout
                    || slot.owner.as_ref().is_some_and(|owner| owner.is_revoked());
                state.take_if(|_| expired).is_none()
            });
        }
    }
}

fn in_steps(bytes: usize) -> usize {
    bytes - bytes % STEP_BYTES
}
