//! How to begin a transaction.

use ordino_format::{Point, Stamp, Version};

/// How to begin a transaction. The default is strict and serializable, and may write.
///
/// A strict snapshot holds every commit that any node acknowledged before the begin. A strict begin costs one
/// read of the repository, which concurrent begins share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Begin {
    pub(crate) read_only: bool,
    pub(crate) optimistic: bool,
    pub(crate) isolation: Isolation,
    pub(crate) retry_key: Option<u64>,
    pub(crate) freshness: Freshness,
}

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

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Freshness {
    #[default]
    Strict,
    Local,
    AtLeast(Version, Option<Stamp>),
    Exactly(Version, Option<Stamp>),
}

impl Begin {
    /// Whether the begin may skip its read of the store. That saves nothing unless a commit validates the reads.
    pub(crate) fn is_optimistic(self) -> bool {
        self.optimistic
            && !self.read_only
            && self.isolation == Isolation::Serializable
            && matches!(self.freshness, Freshness::Strict)
    }

    /// Refuses writes, and so keeps no read set.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Sets the isolation level.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation, ..self }
    }

    /// Marks the transaction as one of a series of attempts. Pass the same random number with each attempt.
    /// If the attempts keep losing, the node reserves their keys. [`Node::transact`](crate::Node::transact)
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

    /// Uses this node's newest version, with no I/O. The snapshot is consistent, but may lag other nodes.
    pub fn local(self) -> Self {
        Self { freshness: Freshness::Local, ..self }
    }

    /// Takes this version or a newer one, with no I/O if the node has reached it.
    pub fn min_version(self, version: Version) -> Self {
        Self { freshness: Freshness::AtLeast(version, None), ..self }
    }

    /// Like [`min_version`](Self::min_version), but fails if the repository has lost that point, or no longer
    /// retains enough to check. Pass the point of a commit to read your own writes on any node.
    pub fn after(self, point: Point) -> Self {
        Self { freshness: Freshness::AtLeast(point.version, Some(point.stamp)), ..self }
    }

    /// Reads the past: takes exactly this version, and refuses writes. The version must still be
    /// retained ([`Options::history`](crate::Options::history)). Reads of it are not cached.
    pub fn at_version(self, version: Version) -> Self {
        Self { freshness: Freshness::Exactly(version, None), ..self.read_only() }
    }

    /// Like [`at_version`](Self::at_version), but fails if the repository has lost that point.
    pub fn at(self, point: Point) -> Self {
        Self { freshness: Freshness::Exactly(point.version, Some(point.stamp)), ..self.read_only() }
    }
}
