//! What a commit with an idempotency key leaves behind.

use bytes::Bytes;
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_128;

/// Two keys of our own, which the commit *deletes*. Their tombstones say at which version it was, and
/// are collected like any others when the horizon passes that. Both sort before every user's key.
#[derive(Clone, Debug, PartialEq)]
pub struct Marks {
    /// Stands for the idempotency key. It sorts first.
    pub key: Bytes,
    /// Stands for the idempotency key together with the request.
    pub request: Bytes,
}

impl Marks {
    /// Requests that encode alike are the same request. Each `owner` has keys of its own.
    pub fn new(owner: Option<&str>, key: &[u8], request: &impl Serialize) -> Self {
        let digest = xxh3_128(&crate::encode(request, Vec::new())).to_be_bytes();
        let (tags, key) = match owner {
            None => (*b"ij", key.to_vec()),
            // A token's name has no zero byte.
            Some(owner) => (*b"kl", [owner.as_bytes(), &[0], key].concat()),
        };
        let request = [&tags[1..], &digest[..], &key].concat().into();
        Self { key: [&tags[..1], &key[..]].concat().into(), request }
    }
}
