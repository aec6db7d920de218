//! Everything that Ordino stores. `docs/storage-format.md` has the same as a table.
//!
//! This crate has no public API. The items that `ordino-node` re-exports are stable there, and the rest
//! may change in any release.
//!
//! A row is a `postcard` value and a checksum. `postcard` encodes by position, so the order of the fields
//! and variants in this crate is part of the format. Changing the order needs a new [`FormatVersion`].

mod ageing;
pub mod backup;
mod counter;
mod data;
mod deferred;
mod error;
pub mod etcd;
mod expiry;
mod head;
mod ids;
pub mod internal;
pub mod limits;
mod log;
mod marks;
mod meta;
mod open;
mod pack;
mod record;
mod reports;
#[cfg(test)]
mod tests;
pub mod verdict;
mod versions;

use bytes::Bytes;
use ordino_repository::{Key, Write};
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use self::ageing::{BackupPin, Clock, PartialExpiry, Reading, Retention};
pub use self::counter::{CountError, Counter, Step, integer};
pub use self::data::{Piece, USER_TAG, Verdicts, Versioned};
pub use self::deferred::{Append, Deferred};
pub use self::error::Error;
pub use self::expiry::{Expiry, Lifetime};
pub use self::head::{Head, Leader};
pub use self::ids::{CommitId, Fingerprint, InvalidCommitId, Point, Stamp, Version};
pub use self::log::Batch;
pub use self::marks::Marks;
pub use self::meta::{Cluster, Index, PartialFold, RESTORING};
pub use self::open::{NewCluster, Random};
pub use self::pack::{Pack, Packed, PackedValue, Packer};
pub use self::record::{
    ConflictSet, KeyRange, KeyWrite, Record, Request, Reservation, WrittenValue,
};
pub use self::reports::{ActivityReport, EtcdReport, NodeReport, OpenTransaction, SequencerReport};
pub use self::versions::FormatVersion;

/// A value that is stored as one row.
pub trait Row: Serialize + DeserializeOwned {
    /// The row without its checksum.
    fn encode_body(&self) -> Vec<u8> {
        encode(self, Vec::new())
    }

    /// The reverse of [`encode_body`](Self::encode_body).
    fn decode_body(key: &Key, body: &[u8]) -> Result<Self, Error> {
        decode(body).ok_or_else(|| corrupt(key, "cannot be decoded"))
    }

    /// The row to store under `key`. Its checksum covers the key, so a misplaced row is caught too.
    fn to_row(&self, key: &Key) -> Bytes {
        let mut row = self.encode_body();
        row.extend(checksum(key, &row));
        row.into()
    }

    /// Adds the row to `write`.
    fn put(&self, key: Key, write: &mut Write) {
        let row = self.to_row(&key);
        write.put(key, row);
    }

    /// Reads the row that was found under `key`.
    fn from_row(key: &Key, row: &[u8]) -> Result<Self, Error> {
        match row.split_last_chunk() {
            Some((body, sum)) if *sum == checksum(key, body) => Self::decode_body(key, body),
            _ => Err(corrupt(key, "fails its checksum")),
        }
    }

    /// Reads the answer to a get of a row that may be absent.
    fn optional(key: &Key, value: Option<&Option<Bytes>>) -> Result<Option<Self>, Error> {
        let value = value.ok_or_else(|| corrupt(key, "was left out of the store's answer"))?;
        value.as_ref().map(|row| Self::from_row(key, row)).transpose()
    }

    /// Reads the answer to a get of a row that must exist.
    fn required(key: &Key, value: Option<&Option<Bytes>>) -> Result<Self, Error> {
        Self::optional(key, value)?.ok_or_else(|| corrupt(key, "is missing"))
    }
}

/// The error for a corrupt row. `problem` completes the message, as in "is missing".
pub fn corrupt(key: &Key, problem: &str) -> Error {
    let name = match key.space {
        ordino_repository::Space::Log | ordino_repository::Space::Verdicts => {
            Version::from_prefix(&key.bytes).map(|version| version.to_string())
        }
        _ => None,
    };
    let name = name.unwrap_or_else(|| format!("\"{}\"", key.bytes.escape_ascii()));
    Error::Corrupt(format!("the repository's {} row {name} {problem}", key.space.name()))
}

fn checksum(key: &Key, body: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(body, xxh3_64_with_seed(&key.bytes, key.space.id().into())).to_le_bytes()
}

/// Appends the encoding of `value` to `prefix`.
#[allow(clippy::expect_used)]
pub fn encode(value: &impl Serialize, prefix: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, prefix).expect("plain data always encodes into a vector")
}

/// Decodes a value that takes up all of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::take_from_bytes(bytes).ok().and_then(|(value, rest)| rest.is_empty().then_some(value))
}
