//! The writes that a transaction can make without waiting for a node, as values.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use crate::lease::LeaseId;

/// One write, or one requirement of a commit. Its encoding identifies an `Execute` that is repeated, and so is
/// part of the storage format.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs, reason = "each variant is the method of the same name")]
pub enum Operation {
    Put { key: Bytes, value: Bytes, lasting: Option<Lasting> },
    Delete { key: Bytes },
    Add { key: Bytes, amount: i64, options: AddOptions },
    Min { key: Bytes, limit: i64 },
    Max { key: Bytes, limit: i64 },
    Append { prefix: Bytes, value: Bytes },
    Push { queue: Bytes, value: Bytes },
    Acknowledge { queue: Bytes, job: String },
    RequireLock { name: Bytes, fence: u64 },
}

/// How long a key, or a claim on a job, lasts. Both a [`Duration`] and a lease convert to this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub enum Lasting {
    /// For this time to live, from the commit.
    For(Duration),
    /// Until this lease ends.
    Lease(LeaseId),
}

impl From<Duration> for Lasting {
    fn from(ttl: Duration) -> Self {
        Self::For(ttl)
    }
}

impl From<LeaseId> for Lasting {
    fn from(lease: LeaseId) -> Self {
        Self::Lease(lease)
    }
}

/// The bounds of an add, and the time to live of its key. The default has neither.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct AddOptions {
    #[doc(hidden)]
    pub floor: Option<i64>,
    #[doc(hidden)]
    pub ceiling: Option<i64>,
    #[doc(hidden)]
    pub ttl: Option<Duration>,
}

impl AddOptions {
    /// Fails the transaction if the sum is below `floor`.
    pub fn floor(self, floor: i64) -> Self {
        Self { floor: Some(floor), ..self }
    }

    /// Fails the transaction if the sum is above `ceiling`.
    pub fn ceiling(self, ceiling: i64) -> Self {
        Self { ceiling: Some(ceiling), ..self }
    }

    /// Gives the key this time to live, unless the key already expires.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }
}

/// The key of an append. The key is known once the transaction has committed.
#[derive(Clone, Debug)]
pub struct Appended {
    prefix: Bytes,
    number: u32,
    version: Arc<OnceLock<u64>>,
}

impl Appended {
    /// The key, or `None` if the transaction is not known to have committed.
    pub fn key(&self) -> Option<Bytes> {
        self.version.get().map(|version| self.key_at(*version))
    }

    /// The key, given the version of the commit. Use this if you had to resolve the transaction's outcome.
    pub fn key_at(&self, version: u64) -> Bytes {
        [&self.prefix, format!("{version:020}.{:05}", self.number).as_bytes()].concat().into()
    }
}

/// Numbers the appends of one transaction, and tells them the version of its commit.
#[derive(Clone, Debug, Default)]
pub struct Appends {
    count: u32,
    version: Option<Arc<OnceLock<u64>>>,
}

impl Appends {
    /// Numbers the next append.
    pub fn add(&mut self, prefix: Bytes) -> Appended {
        let (number, version) = (self.count, Arc::clone(self.version.get_or_insert_default()));
        self.count += 1;
        Appended { prefix, number, version }
    }

    /// The number of appends so far.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// Gives every append its key.
    pub fn committed(&self, version: u64) {
        self.version.iter().for_each(|cell| _ = cell.set(version));
    }
}

/// A copy of `bytes`.
pub fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// Defines the methods that buffer an [`Operation`] in a transaction. `Self` must have the methods `buffer` and
/// `buffer_append`, and `Result` must be in scope.
#[doc(hidden)]
#[macro_export]
macro_rules! transaction_operations {
    ($($visibility:ident)?) => {
        /// Sets `key` to `value`, and deletes the key when a time to live has passed or a lease has ended. A
        /// later `put` of the key makes it permanent again.
        $($visibility)? fn put_expiring(
            &mut self,
            key: impl AsRef<[u8]>,
            value: impl AsRef<[u8]>,
            lasting: impl Into<$crate::Lasting>,
        ) -> Result<()> {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Put { key: owned(key), value: owned(value), lasting: Some(lasting.into()) })
        }

        /// Adds `amount` to the integer that `key` holds in decimal text. An absent key counts as 0. The sum is
        /// worked out at the commit, so this conflicts with no other commit unless you also read the key. An
        /// overflow fails the whole transaction with the error kind `Bound`. The key keeps any expiry.
        $($visibility)? fn add(&mut self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
            self.add_with(key, amount, $crate::AddOptions::default())
        }

        /// Like [`add`](Self::add), with bounds. A sum outside them fails the whole transaction with the error
        /// kind `Bound`.
        $($visibility)? fn add_with(
            &mut self,
            key: impl AsRef<[u8]>,
            amount: i64,
            options: $crate::AddOptions,
        ) -> Result<()> {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Add { key: owned(key), amount, options })
        }

        /// Like [`add`](Self::add), but lowers the integer to `limit` if it is higher.
        $($visibility)? fn min(&mut self, key: impl AsRef<[u8]>, limit: i64) -> Result<()> {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Min { key: owned(key), limit })
        }

        /// Like [`add`](Self::add), but raises the integer to `limit` if it is lower.
        $($visibility)? fn max(&mut self, key: impl AsRef<[u8]>, limit: i64) -> Result<()> {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Max { key: owned(key), limit })
        }

        /// Stores `value` under a new key that starts with `prefix`. Such keys sort in the order of their commits,
        /// and appends never conflict with each other. This transaction's own reads do not see the key.
        $($visibility)? fn append(
            &mut self,
            prefix: impl AsRef<[u8]>,
            value: impl AsRef<[u8]>,
        ) -> Result<$crate::Appended> {
            use $crate::internals::owned;
            self.buffer_append(owned(prefix), owned(value))
        }

        /// Adds a job to a queue, which is given by its name or as a `Queue`.
        $($visibility)? fn push(&mut self, queue: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Push { queue: owned(queue), value: owned(value) })
        }

        /// Removes a claimed job from its queue. If the claim has run out, the commit fails with the error kind
        /// `Expired`. So the writes that go with a job are committed once.
        $($visibility)? fn acknowledge(&mut self, job: &$crate::Job) -> Result<()> {
            self.buffer(job.acknowledgement())
        }

        /// Makes the commit fail with the error kind `Expired`, unless the lock is still held with this fence.
        $($visibility)? fn require(&mut self, fence: &$crate::Fence) -> Result<()> {
            self.buffer(fence.requirement())
        }
    };
}
