//! Packs: rows of *history* that each hold the values that many consecutive writes replaced.
//!
//! A store's cost is mostly per row, so in format 2 a fold does not give each small replaced value a row of its
//! own. It puts the values into packs, in the order of the commits that replaced them. The key's row of
//! *current* lists the versions whose values are in packs, so a reader knows which pack to ask for.
//!
//! When that list is full, or the replaced value is large or has an expiry, the whole row moves to *history*, as
//! every replaced row does in format 1. It takes its list along, and the new row of *current* starts with an empty list.
//!
//! # A timeline
//!
//! A key is written at versions 3, 5 and 9. Its row of *current* has version 9, and lists 3 and 5. A reader at
//! version 6 sees from the list that it needs the value of 5, which 9 replaced. So the reader asks for the first
//! pack that ends at or after (9, key).

use bytes::Bytes;
use ordino_repository::{Key, Scan, Space, Write};
use serde::{Deserialize, Serialize};

use crate::{Row, Version, Versioned};

/// The start of a pack's key. Other keys of *history* start with the length of a key, which is far smaller.
const PREFIX: [u8; 2] = [0xff; 2];
/// The most bytes in a pack. Postgres would move a larger row out of its table.
const PACK_BYTES: usize = 1800;
/// The most bytes that an entry adds to a pack, besides its key and value.
const FRAMING_BYTES: usize = 12;
/// The most bytes of key and value that are worth packing.
const ENTRY_BYTES: usize = 512;
/// The most versions that a row lists.
const LISTED: usize = 16;

/// A row of replaced values.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pack {
    /// Sorted by the commit that replaced them, and then by key. There is at least one.
    pub entries: Vec<PackedValue>,
}

/// What a key held before a commit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PackedValue {
    /// The commit.
    pub replaced_by: Version,
    /// The key, with its tag.
    pub key: Bytes,
    /// `None` is a tombstone.
    pub value: Option<Bytes>,
}

impl Row for Pack {}

impl Pack {
    /// The key of the pack whose last entry is the value of `key` before commit `replaced_by`.
    pub fn key(replaced_by: Version, key: &[u8]) -> Key {
        Space::History.key([&PREFIX[..], &replaced_by.to_key(), key].concat())
    }

    /// Whether `key` is the key of a pack.
    pub fn is_key(key: &Key) -> bool {
        key.space == Space::History && key.bytes.starts_with(&PREFIX)
    }

    /// Finds `limit` packs, starting with the pack that would hold the value of `key` before `replaced_by`.
    pub fn scan_from(replaced_by: Version, key: &[u8], limit: u32) -> Scan {
        Space::History.scan(limit).from(Self::key(replaced_by, key).bytes)
    }

    /// The entry for the value of `key` before commit `replaced_by`.
    pub fn entry(&self, replaced_by: Version, key: &[u8]) -> Option<&PackedValue> {
        let order = |it: &PackedValue| (it.replaced_by, &it.key[..]).cmp(&(replaced_by, key));
        self.entries.get(self.entries.binary_search_by(order).ok()?)
    }
}

/// A version of a key whose value is in a pack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packed {
    /// The commit that wrote the value.
    pub version: Version,
    /// The commit that replaced the value.
    pub replaced_by: Version,
}

impl Versioned {
    /// The versions that this row lists, newest first.
    pub fn packed(&self) -> impl Iterator<Item = Packed> {
        self.earlier.iter().scan(self.version, |newer, &version| {
            Some(Packed { version, replaced_by: std::mem::replace(newer, version) })
        })
    }

    /// The listed version that the key had at `version`, which must be older than this row.
    pub fn packed_at(&self, version: Version) -> Option<Packed> {
        self.packed().find(|packed| packed.version <= version)
    }
}

/// Builds the packs of one fold.
#[derive(Default)]
pub struct Packer {
    pack: Pack,
    bytes: usize,
}

impl Packer {
    /// Whether `old`, a row of `key`, can be packed. First drops from its list what `horizon` has passed.
    pub fn can_pack(key: &[u8], old: &mut Versioned, horizon: Version) -> bool {
        old.earlier.truncate(old.packed().take_while(|it| it.replaced_by > horizon).count());
        old.expiry.is_none() && old.earlier.len() < LISTED && entry_bytes(key, old) <= ENTRY_BYTES
    }

    /// Packs the value of `old`, and makes `new`, which replaces it, list it. Calls must come in the order of
    /// the new rows' versions, and then of the keys. A pack that is full is added to `write`.
    pub fn add(&mut self, key: &Bytes, old: Versioned, new: &mut Versioned, write: &mut Write) {
        let bytes = FRAMING_BYTES + entry_bytes(key, &old);
        if self.bytes + bytes > PACK_BYTES {
            std::mem::take(self).finish(write);
        }
        self.bytes += bytes;
        let Versioned { version, value, mut earlier, .. } = old;
        self.pack.entries.push(PackedValue { replaced_by: new.version, key: key.clone(), value });
        earlier.insert(0, version);
        new.earlier = earlier;
    }

    /// Adds the last pack to `write`.
    pub fn finish(self, write: &mut Write) {
        if let Some(last) = self.pack.entries.last() {
            self.pack.put(Pack::key(last.replaced_by, &last.key), write);
        }
    }
}

fn entry_bytes(key: &[u8], row: &Versioned) -> usize {
    key.len() + row.value.as_ref().map_or(0, Bytes::len)
}
