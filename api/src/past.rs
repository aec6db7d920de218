//! Types for reading the past: the commits to some keys, the values of one key, and a transaction's outcome.

use std::time::SystemTime;

use bytes::Bytes;

use crate::point::{Point, Stamp, Version};

/// Which keys to watch, and from when. The default is from now.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Watch {
    #[doc(hidden)]
    pub prefix: Bytes,
    #[doc(hidden)]
    pub after: Option<(Version, Option<Stamp>)>,
    #[doc(hidden)]
    pub wants_previous: bool,
}

impl Watch {
    /// Every key.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self { prefix: Bytes::copy_from_slice(prefix.as_ref()), after: None, wants_previous: false }
    }

    /// Also delivers the value that each write replaced, in [`Change::previous`].
    pub fn with_previous(self) -> Self {
        Self { wants_previous: true, ..self }
    }

    /// Starts with the first commit after `point`. Pass the point of the last [`Change`] that you saw, or of
    /// a snapshot.
    pub fn after(self, point: Point) -> Self {
        Self { after: Some((point.version, Some(point.stamp))), ..self }
    }

    /// Like [`after`](Self::after), but does not detect that the repository was restored since that version.
    pub fn after_version(self, version: Version) -> Self {
        Self { after: Some((version, None)), ..self }
    }
}

/// What one transaction wrote to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The point to resume from, once you have handled this change.
    pub point: Point,
    /// The writes, in key order. `None` is a delete. A change with no writes is a progress mark.
    pub writes: Vec<(Bytes, Option<Bytes>)>,
    /// For each write, what its key held before the commit. Empty without [`Watch::with_previous`].
    pub previous: Vec<Option<Bytes>>,
}

impl Change {
    #[doc(hidden)]
    pub fn new(
        point: Point,
        writes: Vec<(Bytes, Option<Bytes>)>,
        previous: Vec<Option<Bytes>>,
    ) -> Self {
        Self { point, writes, previous }
    }
}

/// What one commit did to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// The commit's version.
    pub version: Version,
    /// The time of the commit, by the sequencer's clock. `None` if the log no longer goes back that far.
    pub time: Option<SystemTime>,
    /// The value that the commit wrote. `None` if the commit deleted the key.
    pub value: Option<Bytes>,
}

impl Revision {
    #[doc(hidden)]
    pub fn new(version: Version, time: Option<SystemTime>, value: Option<Bytes>) -> Self {
        Self { version, time, value }
    }
}

/// What became of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The transaction committed at this point.
    Committed(Point),
    /// None of the transaction's writes was applied, or ever will be.
    Aborted,
    /// The transaction cannot commit from now on. It began too long ago to tell whether it has already
    /// committed.
    Forgotten,
}
