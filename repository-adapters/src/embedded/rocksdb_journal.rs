//! The layout of RocksDB's write-ahead log.
//!
//! The log is a series of 32 KiB blocks. A batch is one record, or is split into a record for each
//! block. A record is a masked CRC-32C of its type and payload, a `u16` length, a type, and the payload.

use bytes::Buf;

use super::journal::{Examination, Format};

const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
/// A batch with no changes is this long. RocksDB writes one when it recovers.
const EMPTY_BATCH_BYTES: usize = 12;
/// The types of a whole batch, and of the first part of a batch.
const WHOLE: u8 = 1;
const FIRST: u8 = 2;

pub(super) struct RocksDbJournal;

impl Format for RocksDbJournal {
    const EXTENSION: &str = "log";

    fn examine(journal: &[u8]) -> Examination {
        let (mut at, mut has_changes) = (0, false);
        loop {
            let left_in_block = BLOCK_BYTES - at % BLOCK_BYTES;
            let start = if left_in_block < HEADER_BYTES { at + left_in_block } else { at };
            let Some(length) = record_length(journal, start) else { break };
            has_changes |= length > EMPTY_BATCH_BYTES;
            at = start + HEADER_BYTES + length;
        }
        let starts_batch = |at: usize| {
            matches!(journal.get(at + HEADER_BYTES - 1), Some(&(WHOLE | FIRST)))
                && record_length(journal, at).is_some()
        };
        let has_later_batch = (at + 1..journal.len()).any(starts_batch);
        Examination { good_bytes: at, has_changes, has_later_batch }
    }
}

/// The length of the payload, if a good record starts at `at`.
fn record_length(journal: &[u8], at: usize) -> Option<usize> {
    let block_end = (at + 1).next_multiple_of(BLOCK_BYTES).min(journal.len());
    let mut record = journal.get(at..block_end)?;
    let (masked, length) =
        (record.try_get_u32_le().ok()?, usize::from(record.try_get_u16_le().ok()?));
    let checksum = crc32c::crc32c(record.get(..=length)?);
    (checksum.rotate_right(15).wrapping_add(0xa282_ead8) == masked).then_some(length)
}
