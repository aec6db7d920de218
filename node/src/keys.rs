//! The limits on users' keys and values, and the tag that sets users' keys apart from Ordino's own.

use bytes::Bytes;
use ordino_format::{KeyRange, USER_TAG, limits};

use crate::error::{ErrorKind, Result, check_limit};

#[inline]
pub(crate) fn check_key(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(ErrorKind::Invalid.because("a key must have at least 1 byte, and this has 0"));
    }
    check_limit("the bytes in a key", key.len(), limits::KEY_BYTES)
}

/// Checks one write against the limits. `None` is a delete.
pub(crate) fn check_write(key: &[u8], value: Option<&[u8]>) -> Result<()> {
    check_key(key)?;
    check_value(value.unwrap_or_default())
}

pub(crate) fn check_value(value: &[u8]) -> Result<()> {
    check_limit("the bytes in a value", value.len(), limits::VALUE_BYTES)
}

/// Checks the name of a lock or a queue.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() {
        return Err(ErrorKind::Invalid.because("a lock or a queue needs a name"));
    }
    check_limit("the bytes in the name of a lock or a queue", name.len(), limits::NAME_BYTES)
}

/// `bytes` is the total size of the keys and the values.
pub(crate) fn check_writes(keys: usize, bytes: usize) -> Result<()> {
    check_limit("the keys that a transaction writes", keys, limits::WRITES)?;
    check_limit("the bytes that a transaction writes", bytes, limits::WRITE_BYTES)
}

/// A user's key as it is logged and stored.
pub(crate) fn tagged(key: &[u8]) -> Bytes {
    [&[USER_TAG], key].concat().into()
}

/// The tagged keys of the users' keys that start with `prefix`.
pub(crate) fn tagged_range(prefix: &[u8]) -> KeyRange {
    let start = tagged(prefix);
    // The tag is below 0xff, so there is always a byte to raise.
    let raised = start.iter().rposition(|&byte| byte < 0xff).unwrap_or(0);
    KeyRange { end: [&start[..raised], &[start[raised] + 1]].concat().into(), start }
}

/// The lowest key that is above `key`.
pub(crate) fn just_after(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}
