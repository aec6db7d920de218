//! The names of versions, histories, commits and keys.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A position in the log. Not every record is a commit, so the versions of commits have gaps.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Version(pub u64);

impl Version {
    #[doc(hidden)]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// Encodes the version as bytes that sort in version order.
    #[doc(hidden)]
    pub fn to_key(self) -> Vec<u8> {
        self.0.to_be_bytes().to_vec()
    }

    #[doc(hidden)]
    pub fn from_prefix(key: &[u8]) -> Option<Self> {
        key.first_chunk().map(|bytes| Self(u64::from_be_bytes(*bytes)))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A hash of every record up to a version. It distinguishes two logs that use the same version numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp(#[serde(with = "postcard::fixint::le")] pub u64);

/// A version together with its stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Point {
    /// The position in the log.
    pub version: Version,
    /// The hash of all the records up to that position.
    pub stamp: Stamp,
}

impl Point {
    /// Where the log is once `record` is appended here.
    #[doc(hidden)]
    pub fn after(self, record: &[u8]) -> Self {
        Self { version: self.version.next(), stamp: Stamp(xxh3_64_with_seed(record, self.stamp.0)) }
    }
}

/// A hash of a key. A collision can cause a resend, but never a wrong verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint(#[serde(with = "postcard::fixint::le")] u64);

impl Fingerprint {
    /// The fingerprint of a tagged key.
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    /// One of `count` buckets.
    pub fn bucket(self, count: usize) -> usize {
        (self.0 % count as u64) as usize
    }
}

/// Names a transaction, and its commit. It prints and parses as a UUID.
//
// This is a version 8 UUID. It holds 60 bits of the snapshot's version, and then 62 random bits. The
// snapshot's version says where in the log to look for the commit, and makes ids sort by age.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CommitId([u8; 16]);

impl CommitId {
    #[doc(hidden)]
    pub fn new(snapshot: Version, random: u64) -> Self {
        let high = (snapshot.0 >> 12) << 16 | snapshot.0 & 0xfff;
        let bits = u128::from(high) << 64 | u128::from(random);
        Self(uuid::Builder::from_custom_bytes(bits.to_be_bytes()).into_uuid().into_bytes())
    }

    #[doc(hidden)]
    pub fn snapshot(self) -> Version {
        let high = (u128::from_be_bytes(self.0) >> 64) as u64;
        Version((high >> 16) << 12 | high & 0xfff)
    }

    #[doc(hidden)]
    pub fn from_prefix(key: &[u8]) -> Option<Self> {
        key.first_chunk().copied().map(Self)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for CommitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Uuid::from_bytes(self.0).fmt(f)
    }
}

impl fmt::Debug for CommitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Text that is not a [`CommitId`].
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("not a transaction id; pass the one that begin returned")]
#[non_exhaustive]
pub struct InvalidCommitId;

impl FromStr for CommitId {
    type Err = InvalidCommitId;

    fn from_str(text: &str) -> Result<Self, InvalidCommitId> {
        Uuid::try_parse(text).map(|uuid| Self(uuid.into_bytes())).map_err(|_| InvalidCommitId)
    }
}
