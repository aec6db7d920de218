//! A whole transaction as one value: conditions, reads and writes.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;

use crate::operation::{Appends, Operation, owned};
use crate::point::Point;
use crate::scan::Scan;

/// What to test, read and write.
///
/// ```
/// # use ordino_api::Execute;
/// let claim = Execute::default().if_absent("seat/12").put("seat/12", "ana").idempotency_key("order 7");
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Execute {
    #[doc(hidden)]
    pub conditions: Vec<(Bytes, Test)>,
    #[doc(hidden)]
    pub reads: Vec<Bytes>,
    #[doc(hidden)]
    pub counts: Vec<Scan>,
    #[doc(hidden)]
    pub key_scans: Vec<Scan>,
    /// The puts and deletes that come before all other actions. `None` is a delete.
    #[doc(hidden)]
    pub writes: BTreeMap<Bytes, Option<Bytes>>,
    /// In the order given.
    #[doc(hidden)]
    pub actions: Vec<Action>,
    #[doc(hidden)]
    pub idempotency_key: Bytes,
}

/// What must be true of a key. Its encoding identifies an `Execute` that is repeated, and so is part of the
/// storage format.
#[derive(Clone, Debug, Serialize)]
pub enum Test {
    /// It has no value.
    Absent,
    /// It has a value.
    Exists,
    /// It has this value.
    Equals(Bytes),
    /// This version last wrote it. 0 means that it has no value.
    Version(u64),
}

/// One of the things that an [`Execute`] does if its conditions hold. Its encoding is part of the storage format.
#[derive(Clone, Debug, Serialize)]
pub enum Action {
    /// A write that needs no read.
    Buffered(Operation),
    /// Deletes the keys that the scan finds.
    DeleteRange(Scan),
}

/// The answer to an [`Execute`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executed {
    /// Whether every condition held, so that the writes were made.
    pub applied: bool,
    /// The point of the commit, or of the snapshot if there was nothing to write.
    pub point: Point,
    /// The values of the reads, in order, as they were before the writes.
    pub values: Vec<Option<Bytes>>,
    /// For each read, the version that last wrote its key, or 0 if the key was absent.
    pub versions: Vec<u64>,
    /// The answers to the calls of [`Execute::count`], in order.
    pub counts: Vec<u64>,
    /// The answers to the calls of [`Execute::scan_keys`], in order.
    pub keys: Vec<Vec<Bytes>>,
    /// The keys that the calls of [`Execute::append`] made, in order.
    pub appended: Vec<Bytes>,
    /// The indexes of the conditions that did not hold, counted from 0.
    pub failed_conditions: Vec<usize>,
    /// Whether this is the answer to an earlier request with the same idempotency key. This call may have
    /// sent that request itself, if the first answer was lost.
    pub repeated: bool,
}

impl Executed {
    /// An answer to a call that read nothing and had no conditions.
    #[doc(hidden)]
    pub fn at(point: Point) -> Self {
        let (values, versions, counts, keys, appended, failed_conditions) = Default::default();
        Self {
            applied: true,
            point,
            values,
            versions,
            counts,
            keys,
            appended,
            failed_conditions,
            repeated: false,
        }
    }
}

impl Execute {
    fn request(&mut self) -> &mut Self {
        self
    }

    crate::execute_methods!(Scan);

    /// Whether the request does anything if its conditions hold.
    #[doc(hidden)]
    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty() || !self.actions.is_empty()
    }

    /// Adds an action, after all that were added before.
    #[doc(hidden)]
    pub fn add_action(&mut self, action: Action) {
        match action {
            Action::Buffered(Operation::Put { key, value, lasting: None })
                if self.actions.is_empty() =>
            {
                self.writes.insert(key, Some(value));
            }
            Action::Buffered(Operation::Delete { key }) if self.actions.is_empty() => {
                self.writes.insert(key, None);
            }
            action => self.actions.push(action),
        }
    }

    /// The keys that the appends make, if the request commits at `version`.
    #[doc(hidden)]
    pub fn appended_keys(&self, version: u64) -> Vec<Bytes> {
        let mut appends = Appends::default();
        let key = |action: &Action| match action {
            Action::Buffered(Operation::Append { prefix, .. }) => {
                Some(appends.add(owned(prefix)).key_at(version))
            }
            _ => None,
        };
        self.actions.iter().filter_map(key).collect()
    }
}

/// Defines the methods that build an `Execute`. `Self` must have a method `request` that gives this crate's
/// `Execute`. The argument is a type of scan that converts to this crate's `Scan`.
#[doc(hidden)]
#[macro_export]
macro_rules! execute_methods {
    ($scan:ty) => {
        /// Writes only if `key` has this value.
        pub fn if_equals(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
            self.test(key, $crate::internals::Test::Equals($crate::internals::owned(value)))
        }

        /// Writes only if `key` has a value.
        pub fn if_exists(self, key: impl AsRef<[u8]>) -> Self {
            self.test(key, $crate::internals::Test::Exists)
        }

        /// Writes only if `key` has no value.
        pub fn if_absent(self, key: impl AsRef<[u8]>) -> Self {
            self.test(key, $crate::internals::Test::Absent)
        }

        /// Writes only if the commit at `version` was the last to write `key`. 0 means that `key` has no value.
        pub fn if_version(self, key: impl AsRef<[u8]>, version: u64) -> Self {
            self.test(key, $crate::internals::Test::Version(version))
        }

        fn test(mut self, key: impl AsRef<[u8]>, test: $crate::internals::Test) -> Self {
            self.request().conditions.push(($crate::internals::owned(key), test));
            self
        }

        /// Reads `key`, whether or not the conditions hold.
        pub fn get(mut self, key: impl AsRef<[u8]>) -> Self {
            self.request().reads.push($crate::internals::owned(key));
            self
        }

        /// Counts the keys of a range, whether or not the conditions hold.
        pub fn count(mut self, scan: $scan) -> Self {
            self.request().counts.push($crate::Scan::without_cursor(scan.into()));
            self
        }

        /// Lists the keys of a range, whether or not the conditions hold.
        pub fn scan_keys(mut self, scan: $scan) -> Self {
            self.request().key_scans.push($crate::Scan::without_cursor(scan.into()));
            self
        }

        /// Sets `key` to `value`.
        pub fn put(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Put { key: owned(key), value: owned(value), lasting: None })
        }

        /// Sets `key` to `value`, and deletes the key when a time to live has passed or a lease has ended.
        pub fn put_expiring(
            self,
            key: impl AsRef<[u8]>,
            value: impl AsRef<[u8]>,
            lasting: impl Into<$crate::Lasting>,
        ) -> Self {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Put {
                key: owned(key),
                value: owned(value),
                lasting: Some(lasting.into()),
            })
        }

        /// Deletes `key`, if it exists.
        pub fn delete(self, key: impl AsRef<[u8]>) -> Self {
            self.buffer($crate::internals::Operation::Delete { key: $crate::internals::owned(key) })
        }

        /// Deletes every key that the scan finds.
        pub fn delete_range(mut self, scan: $scan) -> Self {
            let scan = $crate::Scan::without_cursor(scan.into());
            self.request().add_action($crate::internals::Action::DeleteRange(scan));
            self
        }

        /// Adds `amount` to the integer that `key` holds, as a transaction's `add` does.
        #[allow(
            clippy::should_implement_trait,
            reason = "the name is that of the transaction's method"
        )]
        pub fn add(self, key: impl AsRef<[u8]>, amount: i64) -> Self {
            self.add_with(key, amount, $crate::AddOptions::default())
        }

        /// Like [`add`](Self::add), with bounds. A sum outside them fails the call with the error kind `Bound`.
        pub fn add_with(
            self,
            key: impl AsRef<[u8]>,
            amount: i64,
            options: $crate::AddOptions,
        ) -> Self {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Add { key: owned(key), amount, options })
        }

        /// Lowers the integer that `key` holds to `limit`, if it is higher.
        pub fn min(self, key: impl AsRef<[u8]>, limit: i64) -> Self {
            self.buffer($crate::internals::Operation::Min {
                key: $crate::internals::owned(key),
                limit,
            })
        }

        /// Raises the integer that `key` holds to `limit`, if it is lower.
        pub fn max(self, key: impl AsRef<[u8]>, limit: i64) -> Self {
            self.buffer($crate::internals::Operation::Max {
                key: $crate::internals::owned(key),
                limit,
            })
        }

        /// Stores `value` under a new key that starts with `prefix`, and that sorts in the order of commits.
        pub fn append(self, prefix: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Append { prefix: owned(prefix), value: owned(value) })
        }

        /// Adds a job to a queue.
        pub fn push(self, queue: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
            use $crate::internals::{Operation, owned};
            self.buffer(Operation::Push { queue: owned(queue), value: owned(value) })
        }

        /// Removes a claimed job from its queue. If the claim has run out, the call fails with the error kind
        /// `Expired`.
        pub fn acknowledge(self, job: &$crate::Job) -> Self {
            self.buffer(job.acknowledgement())
        }

        /// Fails the call with the error kind `Expired`, unless the lock is still held with this fence.
        pub fn require(self, fence: &$crate::Fence) -> Self {
            self.buffer(fence.requirement())
        }

        fn buffer(mut self, operation: $crate::internals::Operation) -> Self {
            self.request().add_action($crate::internals::Action::Buffered(operation));
            self
        }

        /// Makes the call safe to repeat, for a day by default. The same call with the same key, on any node,
        /// writes nothing and gets the first call's answer. A different call with the same key fails with the error
        /// kind `Invalid`. If you set no key, a client chooses a random key for its own retries.
        pub fn idempotency_key(mut self, key: impl AsRef<[u8]>) -> Self {
            self.request().idempotency_key = $crate::internals::owned(key);
            self
        }
    };
}
