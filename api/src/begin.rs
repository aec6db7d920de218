//! How to begin a transaction.

use crate::point::{Point, Stamp, Version};

/// Which concurrent commits abort a transaction that writes. A transaction that only reads never conflicts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// A commit conflicts if it wrote a key that the transaction read, or a key in a range that the
    /// transaction scanned.
    #[default]
    Serializable,
    /// A commit conflicts if it wrote a key that the transaction writes or has read for update. This allows
    /// write skew.
    Snapshot,
}

/// How to begin a transaction. The default is strict and serializable, and may write.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Begin {
    #[doc(hidden)]
    pub read_only: bool,
    #[doc(hidden)]
    pub optimistic: bool,
    #[doc(hidden)]
    pub isolation: Option<Isolation>,
    #[doc(hidden)]
    pub retry_key: Option<u64>,
    #[doc(hidden)]
    pub freshness: Freshness,
}

/// Which snapshot a transaction reads.
#[derive(Clone, Copy, Debug, Default)]
pub enum Freshness {
    /// A snapshot with every commit that was acknowledged before the begin.
    #[default]
    Strict,
    /// The node's newest version.
    Local,
    /// This version or a newer one. If a stamp is given, the log must have that stamp at this version.
    AtLeast(Version, Option<Stamp>),
    /// This version.
    Exactly(Version, Option<Stamp>),
}

impl Begin {
    /// Refuses writes.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Sets the isolation level.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation: Some(isolation), ..self }
    }

    /// Marks the transaction as one of a series of attempts. Pass the same random number with each attempt.
    /// If the attempts keep losing, the node reserves their keys. [`transact`](crate::Database::transact)
    /// sets a retry key for you.
    pub fn retry_key(self, key: u64) -> Self {
        Self { retry_key: Some(key), ..self }
    }

    /// Skips the begin's read of the store, and stays strictly serializable. This suits a transaction that
    /// usually writes, because its commit validates its reads anyway.
    ///
    /// The transaction reads the node's newest snapshot, which may be slightly old. If `transact`'s closure then
    /// writes nothing or fails, the reads are checked against the store, and the closure is run again if they
    /// were stale. So the closure must not panic over data that is missing or old. Outside `transact`, trust the
    /// reads only once `commit` has succeeded.
    ///
    /// The option has no effect with `read_only`, with snapshot isolation, or with another choice of snapshot.
    pub fn optimistic(self) -> Self {
        Self { optimistic: true, ..self }
    }

    /// Uses the node's newest version. The snapshot is consistent, but may lag other nodes.
    pub fn local(self) -> Self {
        self.fresh(Freshness::Local)
    }

    /// Takes this version or a newer one.
    pub fn min_version(self, version: Version) -> Self {
        self.fresh(Freshness::AtLeast(version, None))
    }

    /// Like [`min_version`](Self::min_version), but fails if the repository has lost that point.
    pub fn after(self, point: Point) -> Self {
        self.fresh(Freshness::AtLeast(point.version, Some(point.stamp)))
    }

    /// Reads the past: takes exactly this version, and refuses writes. The version must still be
    /// retained. Reads of it are not cached.
    pub fn at_version(self, version: Version) -> Self {
        self.read_only().fresh(Freshness::Exactly(version, None))
    }

    /// Like [`at_version`](Self::at_version), but fails if the repository has lost that point.
    pub fn at(self, point: Point) -> Self {
        self.read_only().fresh(Freshness::Exactly(point.version, Some(point.stamp)))
    }

    fn fresh(self, freshness: Freshness) -> Self {
        Self { freshness, ..self }
    }
}
