//! The calls on a cluster.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::begin::Begin;
use crate::error::{Error, ErrorKind, Result};
use crate::execute::{Execute, Executed};
use crate::lease::{Lease, LeaseId};
use crate::lock::{Lock, LockOptions};
use crate::operation::{Lasting, owned};
use crate::past::{Change, Outcome, Revision, Watch};
use crate::point::Point;
use crate::queue::{Job, Queue};
use crate::transaction::{Sealed, Transaction};

/// An embedded node, or a client. Each method calls the method of the same name on the implementing type.
///
/// The futures of [`transact`](Self::transact) and [`transact_with`](Self::transact_with) are `Send` if the
/// closure's future is. But the compiler can prove that only where it knows the concrete type. So if a
/// generic function calls them, spawn it from code that names the node's or the client's type.
pub trait Database: Sealed + Clone + Send + Sync + 'static {
    /// An open transaction.
    type Transaction: Transaction;
    /// What [`watch`](Self::watch) returns.
    type Watcher: Watcher;
    /// What [`history`](Self::history) returns.
    type History: History;

    /// Begins a strictly serializable transaction. It is not run again after a conflict.
    fn begin(&self) -> impl Future<Output = Result<Self::Transaction>> + Send {
        self.begin_with(Begin::default())
    }

    /// Like [`begin`](Self::begin), with a choice of snapshot and isolation level.
    fn begin_with(&self, begin: Begin) -> impl Future<Output = Result<Self::Transaction>> + Send;

    /// Runs `body` in a strict transaction, and commits it. It takes effect at most once.
    ///
    /// After a conflict, `body` is run again. So `body` should have no side effects outside the transaction.
    /// An error from `body` rolls the transaction back.
    fn transact<T>(
        &self,
        body: impl AsyncFnOnce(&mut Self::Transaction) -> Result<T> + Clone,
    ) -> impl Future<Output = Result<T>> {
        self.transact_with(Begin::default(), body)
    }

    /// Like [`transact`](Self::transact), with a choice of snapshot and of error type.
    fn transact_with<T, E: From<Error>>(
        &self,
        begin: Begin,
        body: impl AsyncFnOnce(&mut Self::Transaction) -> Result<T, E> + Clone,
    ) -> impl Future<Output = Result<T, E>>;

    /// Runs `execute` as a strictly serializable transaction. It takes effect at most once.
    fn execute(&self, execute: Execute) -> impl Future<Output = Result<Executed>> + Send;

    /// Settles the outcome of the transaction with this [`id`](Transaction::id). If the transaction has not
    /// committed yet, it never will.
    fn resolve(&self, id: &str) -> impl Future<Output = Result<Outcome>> + Send;

    /// Follows the commits of the whole cluster.
    fn watch(&self, watch: Watch) -> impl Future<Output = Result<Self::Watcher>> + Send;

    /// The values of `key`, from its current value back to its oldest retained value.
    fn history(
        &self,
        key: impl AsRef<[u8]> + Send,
    ) -> impl Future<Output = Result<Self::History>> + Send;

    /// The point that was the newest at `time`, to pass to [`Begin::at`].
    fn version_at(&self, time: SystemTime) -> impl Future<Output = Result<Point>> + Send;

    /// Starts a lease that keeps itself alive. If this process dies, the lease ends `ttl` after its last renewal.
    fn lease(&self, ttl: Duration) -> impl Future<Output = Result<Lease>> + Send {
        Lease::start(self, ttl)
    }

    /// Starts a lease that you must renew yourself, within each `ttl`.
    fn grant_lease(&self, ttl: Duration) -> impl Future<Output = Result<LeaseId>> + Send;

    /// Makes a lease last for its time to live from now. Fails with [`ErrorKind::Expired`] if it has ended.
    fn renew_lease(&self, lease: LeaseId) -> impl Future<Output = Result<()>> + Send;

    /// Ends a lease, if it has not ended yet, and deletes its keys in one commit.
    fn revoke_lease(&self, lease: LeaseId) -> impl Future<Output = Result<()>> + Send;

    /// Waits for the lock that has this name. Callers get the lock in the order in which they asked.
    fn lock(&self, name: impl AsRef<[u8]>) -> impl Future<Output = Result<Lock>> + Send {
        let lock = Lock::take(self, owned(name), LockOptions::default());
        async {
            lock.await?.ok_or_else(|| ErrorKind::Aborted.because("the wait for the lock ended"))
        }
    }

    /// Like [`lock`](Self::lock), with options. Returns `None` if their timeout passes first.
    fn lock_with(
        &self,
        name: impl AsRef<[u8]>,
        options: LockOptions,
    ) -> impl Future<Output = Result<Option<Lock>>> + Send {
        Lock::take(self, owned(name), options)
    }

    /// The queue that has this name.
    fn queue(&self, name: impl AsRef<[u8]>) -> Queue<Self> {
        Queue { database: self.clone(), name: owned(name) }
    }

    /// Puts `lease` in the lock's line, if it is not there yet. Returns the fencing version once it is first.
    #[doc(hidden)]
    fn wait_for_lock(
        &self,
        name: Bytes,
        lease: LeaseId,
        timeout: Duration,
    ) -> impl Future<Output = Result<Option<u64>>> + Send;

    #[doc(hidden)]
    fn claim_job(
        &self,
        queue: Bytes,
        timeout: Duration,
        hold: Lasting,
    ) -> impl Future<Output = Result<Option<Job>>> + Send;
}

/// Defines the methods of [`Database`] that give leases, locks and queues, for code that does not import the trait.
#[doc(hidden)]
#[macro_export]
macro_rules! coordination_methods {
    () => {
        /// Starts a lease that keeps itself alive. If this process dies, the lease ends `ttl` after its last
        /// renewal. The trait `common::Database` also has calls for a lease that you renew yourself.
        pub async fn lease(&self, ttl: std::time::Duration) -> $crate::Result<$crate::Lease> {
            $crate::Database::lease(self, ttl).await
        }

        /// Waits for the lock that has this name. Callers get the lock in the order in which they asked.
        pub async fn lock(&self, name: impl AsRef<[u8]>) -> $crate::Result<$crate::Lock> {
            $crate::Database::lock(self, name).await
        }

        /// Like [`lock`](Self::lock), with options. Returns `None` if their timeout passes first.
        pub async fn lock_with(
            &self,
            name: impl AsRef<[u8]>,
            options: $crate::LockOptions,
        ) -> $crate::Result<Option<$crate::Lock>> {
            $crate::Database::lock_with(self, name, options).await
        }

        /// The queue that has this name.
        pub fn queue(&self, name: impl AsRef<[u8]>) -> $crate::Queue<Self> {
            $crate::Database::queue(self, name)
        }
    };
}

/// A stream of commits. It delivers them in order, and each exactly once.
pub trait Watcher: Sealed + Send + 'static {
    /// Waits for the next commit to the watched keys. The first call returns a progress mark instead, and so
    /// does a call that sees no such commit for a second. If the call fails, or its future is dropped, no
    /// commit is lost.
    fn next(&mut self) -> impl Future<Output = Result<Change>> + Send;
}

/// The retained values of one key, newest first.
pub trait History: Sealed + Send + 'static {
    /// The next older value, or `None` after the last.
    fn next(&mut self) -> impl Future<Output = Result<Option<Revision>>> + Send;
}
