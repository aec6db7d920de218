//! How to begin, and what to scan.

use bytes::Bytes;
use ordino_proto::v1::begin_request::Freshness;
use ordino_proto::v1::{self, BeginRequest, ReadMode, ScanRequest};

/// A position in the log. The versions of commits rise with gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u64);

impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// Tells apart two histories that use the same versions, as after a store has been restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp(pub u64);

/// A version, in one particular history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Point {
    /// How far along the log it is.
    pub version: Version,
    /// Which log.
    pub stamp: Stamp,
}

impl Point {
    pub(crate) fn new(version: u64, stamp: u64) -> Self {
        Self { version: Version(version), stamp: Stamp(stamp) }
    }
}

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
pub struct Begin(pub(crate) BeginRequest);

impl Begin {
    /// Refuses writes.
    pub fn read_only(self) -> Self {
        Self(BeginRequest { read_only: true, ..self.0 })
    }

    /// Sets the isolation level.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.0.set_isolation(match isolation {
            Isolation::Serializable => v1::Isolation::Serializable,
            Isolation::Snapshot => v1::Isolation::Snapshot,
        });
        self
    }

    /// Marks it as one of the attempts at a transaction: pass the same random number with each. One
    /// that keeps losing then has its keys reserved. [`transact`](crate::Client::transact) does this.
    pub fn retry_key(self, key: u64) -> Self {
        Self(BeginRequest { retry_key: Some(key), ..self.0 })
    }

    /// Takes the node's newest version. It is consistent, but may lag other nodes.
    pub fn local(self) -> Self {
        self.fresh(Freshness::Local(true), None)
    }

    /// Takes this version or a newer one.
    pub fn min_version(self, version: Version) -> Self {
        self.fresh(Freshness::MinVersion(version.0), None)
    }

    /// Like [`min_version`](Self::min_version), and fails if the repository has lost that point.
    pub fn after(self, point: Point) -> Self {
        self.fresh(Freshness::MinVersion(point.version.0), Some(point.stamp.0))
    }

    /// Reads the past: takes exactly this version, and refuses writes. The version must still be
    /// retained. Reads of it are not cached.
    pub fn at_version(self, version: Version) -> Self {
        self.read_only().fresh(Freshness::AtVersion(version.0), None)
    }

    /// Like [`at_version`](Self::at_version), and fails if the repository has lost that point.
    pub fn at(self, point: Point) -> Self {
        self.read_only().fresh(Freshness::AtVersion(point.version.0), Some(point.stamp.0))
    }

    fn fresh(self, freshness: Freshness, stamp: Option<u64>) -> Self {
        Self(BeginRequest { freshness: Some(freshness), stamp, ..self.0 })
    }
}

/// Which keys to scan. The bounds narrow each other.
#[derive(Clone, Debug)]
pub struct Scan {
    request: ScanRequest,
    limit: usize,
}

impl Scan {
    /// Every key, in ascending order of their bytes.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = Bytes::copy_from_slice(prefix.as_ref());
        Self { request: ScanRequest { prefix, ..Default::default() }, limit: usize::MAX }
    }

    /// Leaves out the keys below `start`.
    pub fn from(mut self, start: impl AsRef<[u8]>) -> Self {
        self.request.start = self.request.start.max(Bytes::copy_from_slice(start.as_ref()));
        self
    }

    /// Leaves out `end` and the keys above it.
    pub fn before(mut self, end: impl AsRef<[u8]>) -> Self {
        // In a request an empty end is no bound, and no key is below a zero byte.
        let end = Bytes::copy_from_slice(end.as_ref().max(&[0]));
        if self.request.end.is_empty() || end < self.request.end {
            self.request.end = end;
        }
        self
    }

    /// Stops after this many keys. Writes past the last one are then no conflict.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Goes from the highest key down.
    pub fn reverse(mut self) -> Self {
        self.request.reverse = true;
        self
    }

    /// Makes another's write to the range a conflict, at either isolation level.
    pub fn for_update(mut self) -> Self {
        self.request.set_mode(ReadMode::ForUpdate);
        self
    }

    /// Makes the scan no cause of conflict, at either isolation level.
    pub fn peek(mut self) -> Self {
        self.request.set_mode(ReadMode::Peek);
        self
    }

    /// The request for what is left, if anything is.
    pub(crate) fn request(&self) -> Option<ScanRequest> {
        let limit = u32::try_from(self.limit).unwrap_or(0);
        (self.limit > 0).then(|| ScanRequest { limit, ..self.request.clone() })
    }

    /// Takes a page out of what is left.
    pub(crate) fn advance(&mut self, page: &v1::ScanPage) {
        match page.entries.last().filter(|_| page.more) {
            Some(last) if self.request.reverse => self.request.end = last.key.clone(),
            Some(last) => self.request.start = [&last.key, &[0][..]].concat().into(),
            None => self.limit = 0,
        }
        self.limit = self.limit.saturating_sub(page.entries.len());
    }
}
