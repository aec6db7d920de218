//! What the etcd layer stores. Its keys are apart from users' keys, under two tags of their own.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{decode, encode};

/// The tag of [`LAST_CHANGE`] and of [`Numbering::KEY`].
pub const CONTROL_TAG: u8 = b's';
/// The tag of the keys that etcd's clients write.
pub const KEY_TAG: u8 = b't';

/// Every commit that writes one of etcd's keys writes this key too. So this key's version gives the current
/// revision. The value is a [`Summary`].
pub const LAST_CHANGE: Bytes = Bytes::from_static(&[CONTROL_TAG, b'c']);

/// The start of the owner of a lease that etcd's API has granted. No token's name has a zero byte.
pub const LEASE_OWNER: &str = "etcd\0";

/// How versions of the log become revisions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Numbering {
    /// The cluster that wrote this value. A restore founds a new cluster, which then finds another id here.
    pub cluster: [u8; 16],
    /// A commit's revision is its version plus this.
    pub offset: i64,
    /// The oldest revision that may be read. `None` means the revision of the commit that wrote this value.
    pub compacted: Option<i64>,
    /// The last copy from another etcd, if there has been one.
    pub copy: Option<CopyState>,
}

/// A copy from another etcd.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CopyState {
    /// A random number.
    pub id: u64,
    /// Until this is set, etcd's clients are refused.
    pub has_finished: bool,
}

impl Numbering {
    /// The tagged key that holds the value.
    pub const KEY: Bytes = Bytes::from_static(&[CONTROL_TAG, b'n']);
}

/// What is stored in front of a key's value.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyHeader {
    /// The revision of this write.
    pub modified: Modified,
    /// The revision that created the key. `None` means that this write did.
    pub created: Option<i64>,
    /// How many times the key has been put since it was created. etcd calls this the key's version.
    pub puts: i64,
    /// The key's lease, or 0.
    pub lease: i64,
}

/// The revision of a write.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Modified {
    /// The version of the commit, plus this offset. A writer cannot know the version in advance.
    Offset(i64),
    /// The revision that the key had in the etcd that it was copied from.
    Copied(i64),
}

impl KeyHeader {
    /// The header, and then `value`.
    pub fn join(&self, value: &[u8]) -> Bytes {
        let mut stored = encode(self, Vec::with_capacity(value.len() + 32));
        stored.extend_from_slice(value);
        stored.into()
    }

    /// The reverse of [`join`](Self::join).
    pub fn split(stored: &Bytes) -> Option<(Self, Bytes)> {
        let (header, value) = postcard::take_from_bytes(stored).ok()?;
        Some((header, stored.slice(stored.len() - value.len()..)))
    }
}

/// What a watcher needs to know of a commit, besides its writes.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The log sorts a commit's writes by key, whereas etcd reports them in the order of the request's operations.
    /// Each element here is a tagged key and the number of the operation that wrote it. The keys that follow it, up
    /// to the next element, were written by the same operation. The list is empty if the two orders agree.
    runs: Vec<(Bytes, u32)>,
    /// The lowest tagged key that the commit deleted, and the highest if it deleted several. This outlasts the
    /// commit's record and its tombstones.
    pub deleted: Option<(Bytes, Option<Bytes>)>,
}

impl Summary {
    /// `writes` is sorted by key. Each has the number of its operation, and says whether it is a delete.
    pub fn new<'a>(writes: impl Iterator<Item = (&'a Bytes, u32, bool)> + Clone) -> Self {
        let mut deletes = writes.clone().filter(|(.., is_delete)| *is_delete).map(|(key, ..)| key);
        let deleted = deletes.next().map(|first| (first.clone(), deletes.last().cloned()));
        if writes.clone().is_sorted_by_key(|(_, operation, _)| operation) {
            return Self { runs: Vec::new(), deleted };
        }
        let mut runs = Vec::from_iter(writes.map(|(key, operation, _)| (key.clone(), operation)));
        runs.dedup_by_key(|(_, operation)| *operation);
        Self { runs, deleted }
    }

    /// The summary of a commit that only deletes these sorted keys.
    pub fn of_deletes<'a>(keys: impl Iterator<Item = &'a Bytes> + Clone) -> Self {
        Self::new(keys.map(|key| (key, 0, true)))
    }

    /// A stable sort of the writes by this number puts them in the order of their operations.
    pub fn rank(&self, key: &[u8]) -> u32 {
        let runs = &self.runs[..self.runs.partition_point(|(first, _)| first <= key)];
        runs.last().map_or(0, |(_, operation)| *operation)
    }

    /// The usual summary, of puts in the order of their keys, takes no bytes.
    pub fn encode(&self) -> Bytes {
        if *self == Self::default() { Bytes::new() } else { encode(self, Vec::new()).into() }
    }

    /// The reverse of [`encode`](Self::encode).
    pub fn decode(value: &[u8]) -> Option<Self> {
        if value.is_empty() { Some(Self::default()) } else { decode(value) }
    }
}
