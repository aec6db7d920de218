//! How to begin a transaction.

use crate::point::{Point, Stamp, Version};

/// Which commits by others abort a transaction that writes. One that only reads is never aborted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Those that wrote what it read or scanned.
    #[default]
    Serializable,
    /// Those that wrote what it writes, or what it read for update. This allows write skew.
    Snapshot,
}

/// How to begin a transaction. The default is strict and serializable, and may write.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Begin {
    #[doc(hidden)]
    pub read_only: bool,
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
    /// One with every commit that was acknowledged before the begin.
    #[default]
    Strict,
    /// The node's newest.
    Local,
    /// This version or a newer one. With a stamp, the version must be of that history.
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

    /// Marks it as one of the attempts at a transaction: pass the same random number with each. One
    /// that keeps losing then has its keys reserved. [`transact`](crate::Database::transact) does this.
    pub fn retry_key(self, key: u64) -> Self {
        Self { retry_key: Some(key), ..self }
    }

    /// Takes the node's newest version. It is consistent, but may lag other nodes.
    pub fn local(self) -> Self {
        self.fresh(Freshness::Local)
    }

    /// Takes this version or a newer one.
    pub fn min_version(self, version: Version) -> Self {
        self.fresh(Freshness::AtLeast(version, None))
    }

    /// Like [`min_version`](Self::min_version), and fails if the repository has lost that point.
    pub fn after(self, point: Point) -> Self {
        self.fresh(Freshness::AtLeast(point.version, Some(point.stamp)))
    }

    /// Reads the past: takes exactly this version, and refuses writes. The version must still be
    /// retained. Reads of it are not cached.
    pub fn at_version(self, version: Version) -> Self {
        self.read_only().fresh(Freshness::Exactly(version, None))
    }

    /// Like [`at_version`](Self::at_version), and fails if the repository has lost that point.
    pub fn at(self, point: Point) -> Self {
        self.read_only().fresh(Freshness::Exactly(point.version, Some(point.stamp)))
    }

    fn fresh(self, freshness: Freshness) -> Self {
        Self { freshness, ..self }
    }
}
