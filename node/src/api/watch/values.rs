//! The values that a commit wrote. Small ones are in its record. The others are in its write set until
//! it is indexed, then in *current*, and in *history* once they are overwritten.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{CommitId, KeyWrite, Piece, Placed, Point, Row, Version, Versioned, corrupt};
use ordino_repository::Read;

use crate::error::{Error, Result};
use crate::replica::Replica;
use crate::replica::follower::Follower;
use crate::replica::watch_cache::Wanted;
use crate::store::{Stored, answered, check_retained, from_history};

/// A part takes no further write once it has this many bytes. With the largest, it is under 4 MiB.
const PART_BYTES: usize = 1 << 20;
/// What a write adds to a message besides its key and value, at most.
const FRAMING_BYTES: usize = 16;
/// The values asked of the repository at a time.
const LOADS: usize = 256;
/// The memory of a cached value, besides its key and its bytes.
const ENTRY_BYTES: usize = 160;

/// A record of the log, with those of its writes that are still to be given out.
pub(super) struct Due {
    pub(super) point: Point,
    pub(super) id: CommitId,
    pub(super) writes: VecDeque<KeyWrite>,
}

/// The first of the writes that are due, untagged: one at least.
pub(super) async fn first_part(
    follower: &Arc<Follower>,
    replica: &Arc<Replica>,
    due: &Due,
) -> Result<Vec<(Bytes, Option<Bytes>)>> {
    let (mut part, mut bytes, version) = (Vec::new(), 0, due.point.version);
    for (place, write) in due.writes.iter().enumerate() {
        let value = match &write.value {
            Placed::Deleted => None,
            Placed::Inline(value) => Some(value.clone()),
            &Placed::Stored { piece } => {
                let (entry, reads) = ((version, write.key.clone()), &replica.watch_cache);
                let find = |all: &BTreeMap<_, Bytes>| all.get(&entry).cloned();
                match reads.values.cached(find) {
                    Some(value) => Some(value),
                    None => {
                        let is_stored = |it: &&KeyWrite| matches!(it.value, Placed::Stored { .. });
                        let keys = due.writes.range(place..).filter(is_stored).take(LOADS);
                        let keys = keys.map(|write| write.key.clone()).collect();
                        let own = Wanted { version, piece: Piece::key(due.id, piece), keys };
                        let _waiting = reads.waiting.add(own.clone());
                        let read = || load(Arc::clone(follower), Arc::clone(replica), own.clone());
                        Some(reads.values.get(&follower.context, find, read).await?)
                    }
                }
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

/// Values by their commit and their key.
type Found = Vec<((Version, Bytes), Bytes)>;

/// Reads the first value that `own` wants, and with it as many as fit of those that it and other
/// watchers are waiting for. Also returns their memory.
async fn load(
    follower: Arc<Follower>,
    replica: Arc<Replica>,
    own: Wanted,
) -> Result<(Found, usize)> {
    let (stored, needed) = (Stored::new(&follower, &replica), (own.version, own.keys[0].clone()));
    let mut wanted = vec![own];
    wanted.extend(replica.watch_cache.waiting.oldest(LOADS));
    let has_needed = |found: &Found| found.iter().any(|(entry, _)| *entry == needed);
    // As for a get: in neither place means damage, or a store that has gone back in time.
    for _ in 0..3 {
        let (mut found, checkpoint) = (Found::new(), replica.checkpoint());
        if needed.0 > checkpoint {
            found =
                in_write_sets(stored, wanted.iter().filter(|it| it.version > checkpoint)).await?;
        }
        if !has_needed(&found) {
            found.extend(indexed(stored, &wanted).await?);
        }
        if has_needed(&found) {
            let bytes =
                found.iter().map(|((_, key), value)| ENTRY_BYTES + key.len() + value.len()).sum();
            return Ok((found, bytes));
        }
        stored.sync().await?;
    }
    let row = Versioned::current_key(&needed.1);
    Err(corrupt(&row, &format!("lacks the value of version {}", needed.0)).into())
}

/// Every value in the wanted pieces, as far as one read tells. A piece that is gone has been indexed.
async fn in_write_sets(stored: Stored<'_>, wanted: impl Iterator<Item = &Wanted>) -> Result<Found> {
    let mut seen = BTreeSet::new();
    let wanted = Vec::from_iter(wanted.filter(|it| seen.insert(&it.piece)));
    let mut read = Read::default().budget(PART_BYTES as u32);
    read.gets.extend(wanted.iter().map(|it| it.piece.clone()));
    let (view, mut found) = (stored.follower.context.repository.read(read).await?, Found::new());
    for (place, (wanted, row)) in wanted.iter().zip(&view.values).enumerate() {
        let piece = unless_of_another(
            place,
            Piece::optional(&wanted.piece, Some(row)).map_err(Error::from),
        )?;
        let writes = piece.flatten().into_iter().flat_map(|piece| piece.writes);
        found.extend(writes.filter_map(|(key, value)| Some(((wanted.version, key), value?))));
    }
    Ok(found)
}

/// The wanted values that are in *current* or *history*, as far as two reads tell.
async fn indexed(stored: Stored<'_>, wanted: &[Wanted]) -> Result<Found> {
    let mut seen = BTreeSet::new();
    let entries = wanted.iter().flat_map(|it| it.keys.iter().map(|key| (it.version, key.clone())));
    let mut entries =
        Vec::from_iter(entries.filter(|entry| seen.insert(entry.clone())).take(2 * LOADS));
    let mut read = Read::default().budget(PART_BYTES as u32);
    read.gets.extend(entries.iter().map(|(_, key)| Versioned::current_key(key)));
    let (index, view) = stored.read(read.clone()).await?;
    check_retained(&index, wanted[0].version)?;

    let (mut found, mut replaced) = (Found::new(), Vec::new());
    for (place, (entry, row)) in entries.drain(..).zip(&view.values).enumerate() {
        let row = Versioned::optional(&read.gets[place], Some(row)).map_err(Error::from);
        match unless_of_another(place, row)?.flatten() {
            Some(row) if row.version == entry.0 => {
                found.extend(row.value.map(|value| (entry, value)))
            }
            Some(row) if row.version > entry.0 => replaced.push((place, entry)),
            _ => {}
        }
    }
    if !replaced.is_empty() {
        let mut read = Read::default().budget(PART_BYTES as u32);
        read.scans.extend(
            replaced.iter().map(|(_, (version, key))| Versioned::scan_history(key, *version)),
        );
        let (index, view) = stored.read(read).await?;
        for ((place, entry), page) in replaced.into_iter().zip(answered(&view)) {
            let row = unless_of_another(place, from_history(&index, Some(page), entry.0))?;
            found.extend(
                row.filter(|row| row.version == entry.0).and_then(|row| Some((entry, row.value?))),
            );
        }
    }
    Ok(found)
}

/// Only an error about the first thing in a read is the reader's own. Any other is left for the watcher
/// that needs it to meet.
fn unless_of_another<T>(place: usize, result: Result<T>) -> Result<Option<T>> {
    if place == 0 { result.map(Some) } else { Ok(result.ok()) }
}
