//! Locks that are held across transactions and processes.

use std::time::Duration;

use bytes::Bytes;

use crate::database::Database;
use crate::error::Result;
use crate::lease::Lease;
use crate::operation::{Operation, owned};

/// The proof that a lock was taken. A transaction can [require](crate::Transaction::require) it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fence {
    /// The lock's name.
    pub name: Bytes,
    /// The fencing version. It is higher for each later holder of the lock, so other systems can check it too.
    pub version: u64,
}

impl Fence {
    /// The fence of a lock that another process holds on your behalf.
    pub fn new(name: impl AsRef<[u8]>, version: u64) -> Self {
        Self { name: owned(name), version }
    }

    #[doc(hidden)]
    pub fn requirement(&self) -> Operation {
        Operation::RequireLock { name: self.name.clone(), fence: self.version }
    }
}

/// How to take a lock. The default waits for ever, with a time to live of 10 seconds.
#[derive(Clone, Copy, Debug)]
pub struct LockOptions {
    ttl: Duration,
    timeout: Duration,
}

impl Default for LockOptions {
    fn default() -> Self {
        Self { ttl: Duration::from_secs(10), timeout: Duration::MAX }
    }
}

impl LockOptions {
    /// Sets how long the lock outlasts a holder that has died.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Sets how long to wait for the lock. Zero takes the lock only if it is free.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

/// A lock that is held, on a lease of its own. Dropping this releases the lock in the background.
///
/// A holder that is paused or cut off loses the lock without knowing. So make each transaction that the lock
/// protects [require](crate::Transaction::require) its [`fence`](Self::fence).
#[derive(Debug)]
pub struct Lock {
    fence: Fence,
    lease: Lease,
}

impl Lock {
    pub(crate) async fn take(
        database: &impl Database,
        name: Bytes,
        LockOptions { ttl, timeout }: LockOptions,
    ) -> Result<Option<Self>> {
        let lease = Lease::start(database, ttl).await?;
        match database.wait_for_lock(name.clone(), lease.id(), timeout).await? {
            Some(version) => Ok(Some(Self { fence: Fence { name, version }, lease })),
            None => lease.revoke().await.map(|()| None),
        }
    }

    /// The proof that this holder took the lock.
    pub fn fence(&self) -> &Fence {
        &self.fence
    }

    /// The lease on which the lock is held. Keys that you put on this lease end together with the lock.
    pub fn lease(&self) -> &Lease {
        &self.lease
    }

    /// Releases the lock, and waits until that is committed.
    pub async fn release(self) -> Result<()> {
        self.lease.revoke().await
    }
}
