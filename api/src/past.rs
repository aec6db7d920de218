//! What the log tells: the commits to some keys, the values of one key, and what became of a transaction.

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
}

impl Watch {
    /// Every key.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self { prefix: Bytes::copy_from_slice(prefix.as_ref()), after: None }
    }

    /// Starts with the first commit after `point`: that of the last [`Change`] seen, or of a snapshot.
    pub fn after(self, point: Point) -> Self {
        Self { after: Some((point.version, Some(point.stamp))), ..self }
    }

    /// Like [`after`](Self::after), with no check that the repository has not been restored since.
    pub fn after_version(self, version: Version) -> Self {
        Self { after: Some((version, None)), ..self }
    }
}

/// What one transaction wrote to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// Where to resume from, once this has been dealt with.
    pub point: Point,
    /// In order of their keys. `None` is a delete. With no writes, this is a progress mark.
    pub writes: Vec<(Bytes, Option<Bytes>)>,
}

impl Change {
    #[doc(hidden)]
    pub fn new(point: Point, writes: Vec<(Bytes, Option<Bytes>)>) -> Self {
        Self { point, writes }
    }
}

/// What one commit did to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// The commit.
    pub version: Version,
    /// When it was, by the sequencer's clock, if the log still goes back that far.
    pub time: Option<SystemTime>,
    /// `None` if it deleted the key.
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
    /// Its writes were applied, here.
    Committed(Point),
    /// No write of it was or will be applied.
    Aborted,
    /// It will not commit from now on, but it began too long ago to tell whether it had.
    Forgotten,
}
