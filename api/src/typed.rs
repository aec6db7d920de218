//! Values as text and as JSON. An error here is the message for an `Invalid` error.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The value of `key`, as text.
pub fn from_utf8(key: &[u8], value: &[u8]) -> Result<String, String> {
    str::from_utf8(value).map(str::to_owned).map_err(|why| cannot_convert(key, why))
}

/// The value of `key`, as a `T`.
pub fn from_json<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T, String> {
    serde_json::from_slice(value).map_err(|why| cannot_convert(key, why))
}

/// The bytes to store under `key`.
pub fn to_json(key: &[u8], value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, String> {
    serde_json::to_vec(value).map_err(|why| cannot_convert(key, why))
}

fn cannot_convert(key: &[u8], why: impl std::fmt::Display) -> String {
    format!("cannot convert the value of {}: {why}", quoted(key))
}

/// Quotes a user's key for a message. A long key is truncated, because the message may travel in a gRPC
/// header, which is limited to a few KiB.
pub fn quoted(key: &[u8]) -> String {
    const SHOWN: usize = 128;
    let (shown, more) = key.split_at_checked(SHOWN).unwrap_or((key, &[]));
    format!("\"{}\"{}", shown.escape_ascii(), if more.is_empty() { "" } else { "..." })
}
