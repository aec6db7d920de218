//! The layout of fjall's journal. All numbers are little-endian.
//!
//! | Entry | Bytes |
//! |---|---|
//! | The start of a batch | 1, a `u32` count of entries, a `u64` sequence number |
//! | A change | 2, a type, a compression, a `u64` keyspace, a `u16` key length, a `u32` value length, a `u32` stored length, the key, the stored value |
//! | Clearing a keyspace | 4, a `u64` keyspace |
//! | The end of a batch | 3, the `u64` XXH3 of the entries between start and end, `FJL\3` |

use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use super::journal::{Examination, Format};

pub(super) struct FjallJournal;

impl Format for FjallJournal {
    const EXTENSION: &str = "jnl";

    fn examine(journal: &[u8]) -> Examination {
        let (mut rest, mut last_number) = (journal, None);
        while let Some((number, after)) = read_batch(rest) {
            (rest, last_number) = (after, Some(number));
        }
        // A batch with an older number would be part of a copy of a journal, stored in a value of the
        // torn write.
        let is_later_batch =
            |at| read_batch(&rest[at..]).is_some_and(|(it, _)| Some(it) > last_number);
        Examination {
            good_bytes: journal.len() - rest.len(),
            has_changes: last_number.is_some(),
            has_later_batch: (1..rest.len()).any(is_later_batch),
        }
    }
}

/// The sequence number of the good batch that `bytes` starts with, and the bytes after the batch.
fn read_batch(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let mut rest = bytes.strip_prefix(&[1])?;
    let (count, number) = (rest.try_get_u32_le().ok()?, rest.try_get_u64_le().ok()?);
    let entries = rest;
    for _ in 0..count {
        rest = match rest.try_get_u8().ok()? {
            2 => {
                let mut lengths = rest.get(10..)?;
                let key = usize::from(lengths.try_get_u16_le().ok()?);
                let (_, stored) = (lengths.try_get_u32_le().ok()?, lengths.try_get_u32_le().ok()?);
                lengths.get(key..)?.get(stored as usize..)?
            }
            4 => rest.get(8..)?,
            _ => return None,
        };
    }
    let entries = &entries[..entries.len() - rest.len()];
    let mut end = rest.strip_prefix(&[3])?;
    let checksum = end.try_get_u64_le().ok()?;
    let after = end.strip_prefix(b"FJL\x03")?;
    (xxh3_64(entries) == checksum).then_some((number, after))
}
