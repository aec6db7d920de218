//! Converting between etcd's keys and ranges, and the tagged keys that the node stores.

use bytes::Bytes;
use ordino_format::etcd::{KEY_TAG, KeyHeader, Modified};
use ordino_format::{KeyRange, limits};

use crate::error::{Error, Result};
use crate::proto::KeyValue;

/// The first tagged key past all of etcd's keys.
const END: Bytes = Bytes::from_static(&[KEY_TAG + 1]);
/// The memory of a decoded key, besides its bytes and its value's.
const KEY_OVERHEAD: usize = 128;

pub(crate) fn tagged(key: &[u8]) -> Bytes {
    [&[KEY_TAG], key].concat().into()
}

pub(crate) fn all() -> KeyRange {
    KeyRange { start: tagged(b""), end: END }
}

/// The tagged keys that a request names. The range may be empty, but its end is never below its start.
pub(crate) fn range(key: &[u8], range_end: &[u8]) -> KeyRange {
    let start = bound(key);
    let end = match range_end {
        [] => bound(&[key, &[0]].concat()),
        [0] => END,
        end => bound(end).max(start.clone()),
    };
    KeyRange { start, end }
}

/// Shortens a bound that is longer than any key, without changing which keys are below it.
fn bound(key: &[u8]) -> Bytes {
    match key.split_at_checked(limits::KEY_BYTES) {
        Some((longest, [_, ..])) => [&[KEY_TAG], longest, &[0]].concat().into(),
        _ => tagged(key),
    }
}

/// Whether the range can hold only its first key.
pub(crate) fn is_single(keys: &KeyRange) -> bool {
    keys.end.strip_prefix(&keys.start[..]) == Some(&[0])
}

/// The bounds without their tags. The end is empty if the range goes on to the last key.
pub(crate) fn untagged_bounds(keys: &KeyRange) -> (&[u8], &[u8]) {
    (&keys.start[1..], &keys.end[1..])
}

/// Decodes what the commit at `version` stored under the tagged `key`.
pub(crate) fn decode(key: &Bytes, stored: &Bytes, version: u64) -> Result<KeyValue> {
    let (header, value) = KeyHeader::split(stored).ok_or_else(|| Error::undecodable(key))?;
    let mod_revision = match header.modified {
        Modified::Offset(offset) => offset.saturating_add_unsigned(version),
        Modified::Copied(revision) => revision,
    };
    Ok(KeyValue {
        key: key.slice(1..),
        create_revision: header.created.unwrap_or(mod_revision),
        mod_revision,
        version: header.puts,
        value,
        lease: header.lease,
    })
}

pub(crate) fn memory(found: &KeyValue) -> usize {
    KEY_OVERHEAD + found.key.len() + found.value.len()
}

/// A key's lease as the node names it, if the key has one.
pub(crate) fn lease_of(lease: i64) -> Option<u64> {
    (lease != 0).then_some(lease.cast_unsigned())
}
