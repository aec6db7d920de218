//! What a commit with an idempotency key leaves behind.

use bytes::Bytes;
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_128;

/// Two internal keys, which the commit *deletes*. Their tombstones hold the commit's version. They are
/// collected like any other tombstone when the horizon passes that version. Both keys sort before all
/// users' keys.
#[derive(Clone, Debug, PartialEq)]
pub struct Marks {
    /// Stands for the idempotency key. It sorts first.
    pub key: Bytes,
    /// Stands for the idempotency key together with the request.
    pub request: Bytes,
}

impl Marks {
    /// Two requests with the same encoding count as the same request. Each `owner` has separate idempotency
    /// keys.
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

    /// The hash of the request.
    pub fn digest(&self) -> Bytes {
        self.request.slice(1..=size_of::<u128>())
    }
}
