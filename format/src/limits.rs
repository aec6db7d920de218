//! The limits on what a transaction may hold, and the bounds on records that follow from them.

/// Bytes in a user's key. With our framing it still fits a Postgres index entry.
pub const KEY_BYTES: usize = 2048;
/// Bytes in a value. Any one row then fits a gRPC reply of the default 4 MiB.
pub const VALUE_BYTES: usize = 2 << 20;
/// Keys that one transaction writes.
pub const WRITES: usize = 100_000;
/// The keys of a stored answer, which a request may write besides.
pub const ANSWER_KEYS: usize = 3;
/// Bytes of the keys and values that one transaction writes. They are persisted in one call.
pub const WRITE_BYTES: usize = 32 << 20;
/// Distinct keys that a transaction reads, if it also writes: 8 MB of fingerprints.
pub const READS: usize = 1_000_000;
/// The conditions and reads of one `Execute`.
pub const EXECUTE_READS: usize = 10_000;
/// Bytes of the values that one `Execute` reads. With their framing they fit a reply of 4 MiB.
pub const EXECUTE_READ_BYTES: usize = 3 << 20;
/// Bytes in an idempotency key.
pub const IDEMPOTENCY_KEY_BYTES: usize = 256;
/// Bytes in the name of a lock or a queue.
pub const NAME_BYTES: usize = 1024;
/// The longest time to live, in milliseconds: a hundred years.
pub const TTL_MS: u64 = 100 * 366 * 24 * 3600 * 1000;
/// Ranges in a conflict set. If a transaction scans more ranges, neighbouring ranges are merged.
pub const RANGES: usize = 1024;
/// Commit UUIDs in a benign list.
pub const BENIGN: usize = 256;
/// Bytes in a record: the keys, fingerprints and ranges above, with room for their framing.
pub const RECORD_BYTES: usize = 48 << 20;
/// A batch takes no further record once it has this many bytes.
pub const BATCH_BYTES: usize = 1 << 20;
/// Bytes in a message between a node and a sequencer: the largest batch, and its envelope.
pub const MESSAGE_BYTES: usize = RECORD_BYTES + 2 * BATCH_BYTES;
