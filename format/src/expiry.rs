//! How long keys last.
//!
//! A write has a [`Lifetime`]. The indexer turns that into an [`Expiry`] when it folds the write, and stores the
//! expiry in the key's row. It also keeps an index with one row for each key that has an expiry. The index's rows
//! are in *current*, under tags of their own, and no commit writes them.

use bytes::Bytes;
use ordino_repository::{Key, Scan, Space, Write};
use serde::{Deserialize, Serialize};

use crate::internal::{DEADLINE_INDEX_TAG, LEASE_INDEX_TAG};
use crate::{Error, corrupt};

/// How long a write makes its key last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Lifetime {
    /// Until the key is written again. This clears an earlier expiry.
    #[default]
    Unlimited,
    /// For this many milliseconds, from when the write is folded.
    Milliseconds(u64),
    /// Until this lease ends.
    Lease(u64),
    /// The key keeps its expiry. Only a counter's write has this lifetime.
    Kept {
        /// The milliseconds that the key lasts if it has no expiry.
        or_ms: Option<u64>,
    },
}

impl Lifetime {
    /// Whether the write leaves an expiry as it was.
    pub fn is_kept(self) -> bool {
        matches!(self, Self::Kept { .. })
    }

    /// Whether [`expiry`](Self::expiry) may use the time.
    pub fn needs_clock(self) -> bool {
        matches!(self, Self::Milliseconds(_) | Self::Kept { or_ms: Some(_) })
    }

    /// The key's expiry after the write. `old` is its expiry before, and `now_ms` is the cluster's clock.
    pub fn expiry(self, old: Option<Expiry>, now_ms: u64) -> Option<Expiry> {
        let after = |ms| Expiry::Deadline(now_ms.saturating_add(ms));
        match self {
            Self::Unlimited => None,
            Self::Milliseconds(ms) => Some(after(ms)),
            Self::Lease(lease) => Some(Expiry::Lease(lease)),
            Self::Kept { or_ms } => old.or(or_ms.map(after)),
        }
    }
}

/// When a stored key is to be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Expiry {
    /// When the cluster's [`Clock`](crate::Clock) reaches this many milliseconds.
    Deadline(u64),
    /// When this lease ends.
    Lease(u64),
}

impl Expiry {
    /// The key of the index's row for the tagged `key`.
    pub fn index_key(self, key: &[u8]) -> Key {
        let (tag, number) = match self {
            Self::Deadline(ms) => (DEADLINE_INDEX_TAG, ms),
            Self::Lease(lease) => (LEASE_INDEX_TAG, lease),
        };
        Space::Current.key([&[tag], &number.to_be_bytes()[..], key].concat())
    }

    /// Adds the index's row for the tagged `key` to `write`. The row is empty.
    pub fn put_index_row(self, key: &[u8], write: &mut Write) {
        write.put(self.index_key(key), Bytes::new());
    }

    /// Whether `key` is the key of a row of the index.
    pub fn is_index_key(key: &Key) -> bool {
        key.space == Space::Current
            && matches!(key.bytes.first(), Some(&(DEADLINE_INDEX_TAG | LEASE_INDEX_TAG)))
    }

    /// Finds the keys whose deadlines are `from_ms` or later, earliest first.
    pub fn scan_deadlines(from_ms: u64, limit: u32) -> Scan {
        let start = Self::Deadline(from_ms).index_key(&[]).bytes;
        Space::Current.scan(limit).from(start).before(vec![DEADLINE_INDEX_TAG + 1])
    }

    /// Finds the keys of a lease.
    pub fn scan_lease(lease: u64, limit: u32) -> Scan {
        // No key has the tag 0xff.
        let bound = |key: &[u8]| Self::Lease(lease).index_key(key).bytes;
        Space::Current.scan(limit).from(bound(&[])).before(bound(&[0xff]))
    }

    /// The deadline or the lease, and the tagged key, of a row that either scan found.
    pub fn from_scanned((row_key, _): &(Bytes, Bytes)) -> Result<(u64, Bytes), Error> {
        match row_key.get(1..).and_then(<[u8]>::split_first_chunk) {
            Some((number, key)) if key.len() >= 2 => {
                Ok((u64::from_be_bytes(*number), Bytes::copy_from_slice(key)))
            }
            _ => Err(corrupt(&Space::Current.key(row_key.clone()), "names no key that expires")),
        }
    }
}
