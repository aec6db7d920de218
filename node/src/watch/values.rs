//! The values that a commit wrote. Small ones are in its record. The others are in its write set until
//! it is indexed, then in *current*, and in *history* once they are overwritten.

use std::sync::Arc;

use bytes::Bytes;
use ordino_repository::Read;
use ordino_sequencer::format::{KeyWrite, Placed, Row, Versioned, corrupt};

use super::Due;
use crate::replica::Replica;
use crate::shared::Shared;
use crate::stored::{Stored, answered, check_retained, from_history};
use crate::{CommitId, Result, Version};

/// A part takes no further write once it has this many bytes. With the largest, it is under 4 MiB.
const PART_BYTES: usize = 1 << 20;
/// What a write adds to a message besides its key and value, at most.
const FRAMING_BYTES: usize = 16;
/// The values asked of the repository at a time.
const LOADS: usize = 256;
/// The memory of a cached value, besides its key and its bytes.
const ENTRY_BYTES: usize = 160;

/// The first of the writes that are due, untagged: one at least.
pub(super) async fn first(
    shared: &Arc<Shared>,
    replica: &Arc<Replica>,
    due: &Due,
) -> Result<Vec<(Bytes, Option<Bytes>)>> {
    let (mut part, mut bytes, version) = (Vec::new(), 0, due.point.version);
    for (place, write) in due.writes.iter().enumerate() {
        let value = match &write.value {
            Placed::Deleted => None,
            Placed::Inline(value) => Some(value.clone()),
            &Placed::Stored { piece } => {
                let read = || {
                    let is_stored = |it: &&KeyWrite| matches!(it.value, Placed::Stored { .. });
                    let wanted = due.writes.range(place..).filter(is_stored).take(LOADS);
                    let keys = wanted.map(|write| write.key.clone()).collect();
                    load(Arc::clone(shared), Arc::clone(replica), version, (due.id, piece), keys)
                };
                let entry = (version, write.key.clone());
                Some(
                    replica
                        .watch_reads
                        .values
                        .get(shared, |all| all.get(&entry).cloned(), read)
                        .await?,
                )
            }
        };
        bytes += FRAMING_BYTES + write.key.len() + value.as_ref().map_or(0, Bytes::len);
        part.push((write.key.slice(1..), value));
        if bytes >= PART_BYTES {
            break;
        }
    }
    Ok(part)
}

/// The value of the first of `keys`, which is in `piece`, and the others that come with it. Also returns
/// their memory.
async fn load(
    shared: Arc<Shared>,
    replica: Arc<Replica>,
    version: Version,
    (id, piece): (CommitId, u32),
    keys: Vec<Bytes>,
) -> Result<(Vec<((Version, Bytes), Bytes)>, usize)> {
    let stored = Stored::new(&shared, &replica);
    // As for a get: in neither place means damage, or a store that has gone back in time.
    for _ in 0..3 {
        let is_indexed = version <= replica.checkpoint();
        let piece = if is_indexed { None } else { stored.piece(id, piece).await? };
        let values: Vec<_> = match piece {
            // All of them, for the watchers of other keys.
            Some(piece) => {
                piece.writes.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
            }
            None => keys.iter().cloned().zip(indexed(stored, version, &keys).await?).collect(),
        };
        if values.iter().any(|(key, _)| *key == keys[0]) {
            let bytes =
                values.iter().map(|(key, value)| ENTRY_BYTES + key.len() + value.len()).sum();
            return Ok((
                values.into_iter().map(|(key, value)| ((version, key), value)).collect(),
                bytes,
            ));
        }
        stored.sync().await?;
    }
    let row = Versioned::current_key(&keys[0]);
    Err(corrupt(&row, &format!("lacks the value of version {version}")).into())
}

/// What the commit at `version` wrote to `keys`, as far as two reads tell.
async fn indexed(stored: Stored<'_>, version: Version, keys: &[Bytes]) -> Result<Vec<Bytes>> {
    let mut read = Read::default().budget(PART_BYTES as u32);
    read.gets.extend(keys.iter().map(Versioned::current_key));
    let (index, view) = stored.read(read.clone()).await?;
    check_retained(&index, version)?;
    let written = |row: Versioned| row.value.filter(|_| row.version == version);
    let mut values = Vec::new();
    for (key, row) in read.gets.iter().zip(&view.values) {
        values.push(Versioned::optional(key, Some(row))?.and_then(written));
    }

    let replaced = Vec::from_iter(values.iter_mut().zip(keys).filter(|(value, _)| value.is_none()));
    if !replaced.is_empty() {
        let mut read = Read::default().budget(PART_BYTES as u32);
        read.scans.extend(replaced.iter().map(|(_, key)| Versioned::scan_history(key, version)));
        let (index, view) = stored.read(read).await?;
        for ((value, _), page) in replaced.into_iter().zip(answered(&view)) {
            *value = written(from_history(&index, Some(page), version)?);
        }
    }
    Ok(values.into_iter().map_while(|value| value).collect())
}
