//! The versions of the storage format, and how the head and index rows name theirs.
//!
//! A later format only adds to an earlier one: it has new kinds of record and row, and every older row stays
//! valid. So an upgrade copies no data. It rewrites three rows, in the write that appends its record:
//!
//! - The format row, so that an older release refuses to join.
//! - The head and index rows, so that an older process that is already running can neither read nor change the
//!   data. Every append is guarded on the head row, every fold on the index row, and every read of data checks
//!   the index row. In format 2 the head row also has a new key.

use std::fmt;

use ordino_repository::{Key, Space, Write};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, corrupt, encode};

/// The number of a storage format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FormatVersion(pub u32);

impl FormatVersion {
    /// The first format.
    pub const FIRST: Self = Self(1);
    /// The format in which a request can hold its whole write set and deferred writes, keys can expire, and
    /// *history* has packs.
    pub const SECOND: Self = Self(2);
    /// The newest format that this release knows. A new cluster starts in it.
    pub const NEWEST: Self = Self::SECOND;

    /// The key of the format row. The row holds the number in decimal, so that any release can read it.
    pub fn key() -> Key {
        Space::Meta.key("format")
    }

    /// The key of a row that a node keeps changing while its upgrade keeps losing to the indexer. The indexer
    /// pauses when it sees a change. The upgrade deletes the row.
    pub fn pause_key() -> Key {
        Space::Meta.key("upgrade")
    }

    /// Adds the format row to `write`.
    pub fn put(self, write: &mut Write) {
        write.put(Self::key(), self.to_string());
    }

    /// Reads the format row. Fails unless it names a format that this release knows.
    pub fn from_row(row: &[u8]) -> Result<Self, Error> {
        match str::from_utf8(row).ok().and_then(|digits| digits.parse().ok()) {
            Some(number @ 1..) => Self(number).known(),
            _ if row.starts_with(crate::RESTORING.as_bytes()) => Err(Error::Restoring),
            _ => Err(corrupt(&Self::key(), "is not a format version")),
        }
    }

    fn known(self) -> Result<Self, Error> {
        if self <= Self::NEWEST { Ok(self) } else { Err(Error::NewerFormat(self)) }
    }

    /// Encodes the `fields` that format 1 has. From format 2 on, the format's number and the `added` fields
    /// follow them. A release that knows only format 1 cannot decode a row with those further bytes.
    pub(crate) fn encode_row(self, fields: &impl Serialize, added: &impl Serialize) -> Vec<u8> {
        let body = encode(fields, Vec::new());
        if self == Self::FIRST { body } else { encode(&(self, added), body) }
    }

    /// The reverse of [`encode_row`](Self::encode_row). In format 1, the added fields have their defaults.
    pub(crate) fn decode_row<F: DeserializeOwned, A: DeserializeOwned + Default>(
        key: &Key,
        body: &[u8],
    ) -> Result<(F, Self, A), Error> {
        let undecodable = || corrupt(key, "cannot be decoded");
        let (fields, rest) = postcard::take_from_bytes(body).map_err(|_| undecodable())?;
        if rest.is_empty() {
            return Ok((fields, Self::FIRST, A::default()));
        }
        match postcard::take_from_bytes::<Self>(rest) {
            Ok((format, added)) if format > Self::FIRST => {
                Ok((fields, format.known()?, crate::decode(added).ok_or_else(undecodable)?))
            }
            _ => Err(undecodable()),
        }
    }
}

/// A row that does not name a format is in the first format.
impl Default for FormatVersion {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for FormatVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
