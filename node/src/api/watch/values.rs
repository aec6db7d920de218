//! Finding the values that a commit wrote. Small values are in the commit's record. A larger value is in the
//! write set until the commit is folded. It is then in *current*, and moves to *history* when it is
//! overwritten.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{
    CommitId, KeyWrite, Piece, Point, Row, USER_TAG, Version, Versioned, WrittenValue, corrupt,
};
use ordino_repository::Read;

use crate::error::{Error, Result};
use crate::replica::Replica;
use crate::replica::follower::Follower;
use crate::replica::past::missing;
use crate::replica::watch_cache::Wanted;
use crate::store::history::Overwritten;
use crate::store::{StoreReader, check_retained};

/// A part is full once it has this many bytes. Even with the largest write, it stays under 4 MiB.
pub(super) const PART_BYTES: usize = 1 << 20;
/// The most bytes that a write adds to a message, besides its key and value.
const FRAMING_BYTES: usize = 16;
/// How many values to request from the repository at a time.
pub(super) const LOADS: usize = 256;
/// The memory of a cached value, besides its key and its bytes.
pub(super) const ENTRY_BYTES: usize = 160;

/// A record of the log, with the writes that the watcher has yet to deliver.
pub(super) struct PendingRecord {
    pub(super) point: Point,
    /// The transaction that the record is about. Every record with writes has one.
    pub(super) id: Option<CommitId>,
    pub(super) writes: VecDeque<KeyWrite>,
}

impl PendingRecord {
    /// The first `limit` values that are not inline, among the writes from `place` on. `None` if there is no such value.
    fn wanted(&self, place: usize, limit: usize) -> Option<Wanted> {
        let stored = self.writes.range(place..).filter_map(|write| match write.value {
            WrittenValue::Stored { piece } => Some((piece, write.key.clone())),
            _ => None,
        });
        let mut stored = stored.take(limit).peekable();
        let piece = Piece::key(self.id?, stored.peek()?.0);
        Some(Wanted { version: self.point.version, piece, keys: stored.map(|it| it.1).collect() })
    }
}

/// The values that the records after the page's first record will need, up to [`LOADS`] of them.
fn wanted_later(page: &VecDeque<PendingRecord>) -> Vec<Wanted> {
    let mut room = LOADS;
    let wanted = page
        .iter()
        .skip(1)
        .filter_map(|record| record.wanted(0, room).inspect(|wanted| room -= wanted.keys.len()));
    wanted.collect()
}

/// Returns the next part of the writes of `due`, which is the first record of `page`. Users' keys lose their tags.
/// A part has at least one write, unless `due` has none.
pub(super) async fn first_part(
    follower: &Arc<Follower>,
    replica: &Arc<Replica>,
    due: &PendingRecord,
    page: &VecDeque<PendingRecord>,
) -> Result<Vec<(Bytes, Option<Bytes>)>> {
    let (mut part, mut bytes, version) = (Vec::new(), 0, due.point.version);
    for (place, write) in due.writes.iter().enumerate() {
        let value = match &write.value {
            WrittenValue::Deleted => None,
            WrittenValue::Inline(value) => Some(value.clone()),
            WrittenValue::Stored { .. } => {
                let (entry, reads) = ((version, write.key.clone()), &replica.watch_cache);
                let find = |all: &BTreeMap<_, Bytes>| all.get(&entry).cloned();
                match reads.values.cached(find) {
                    Some(value) => Some(value),
                    None => {
                        let Some(own) = due.wanted(place, LOADS) else {
                            return Err(missing("write set", version));
                        };
                        let _waiting = reads.waiting.add(own.clone());
                        let read = || {
                            let (own, later) = (own.clone(), wanted_later(page));
                            load(Arc::clone(follower), Arc::clone(replica), own, later)
                        };
                        Some(reads.values.get(&follower.context, find, read).await?)
                    }
                }
            }
        };
        bytes += FRAMING_BYTES + write.key.len() + value.as_ref().map_or(0, Bytes::len);
        part.push((write.key.slice(usize::from(write.key.starts_with(&[USER_TAG]))..), value));
        if bytes >= PART_BYTES {
            break;
        }
    }
    Ok(part)
}

/// Values, each identified by its commit's version and its key.
type Found = Vec<((Version, Bytes), Bytes)>;

/// Reads the first value that `own` wants. Also reads as many as fit of the other values that this watcher
/// and other watchers are waiting for, and then of the values that this watcher will want `later`. Without those, a
/// watcher could follow only one commit for each round trip to the store. Returns the values and their memory.
async fn load(
    follower: Arc<Follower>,
    replica: Arc<Replica>,
    own: Wanted,
    later: Vec<Wanted>,
) -> Result<(Found, usize)> {
    let (stored, needed) =
        (StoreReader::new(&follower, &replica), (own.version, own.keys[0].clone()));
    let mut wanted = vec![own];
    wanted.extend(replica.watch_cache.waiting.oldest(LOADS));
    wanted.extend(later);
    let has_needed = |found: &Found| found.iter().any(|(entry, _)| *entry == needed);
    // As in a get, the value must be in its write set or already folded. Otherwise the store is damaged, or
    // has gone back in time.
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

/// Returns every value in the wanted pieces that fit in one read. A missing piece has been folded.
async fn in_write_sets(
    stored: StoreReader<'_>,
    wanted: impl Iterator<Item = &Wanted>,
) -> Result<Found> {
    let mut seen = BTreeSet::new();
    let wanted = Vec::from_iter(wanted.filter(|it| seen.insert(&it.piece)));
    let mut read = Read::default().budget(PART_BYTES as u32);
    read.gets.extend(wanted.iter().map(|it| it.piece.clone()));
    let (view, mut found) = (stored.follower.context.repository.read(read).await?, Found::new());
    for (place, (wanted, row)) in wanted.iter().zip(&view.values).enumerate() {
        let piece = ignore_error_unless_first(
            place,
            Piece::optional(&wanted.piece, Some(row)).map_err(Error::from),
        )?;
        let writes = piece.flatten().into_iter().flat_map(|piece| piece.writes);
        found.extend(writes.filter_map(|(key, value)| Some(((wanted.version, key), value?))));
    }
    Ok(found)
}

/// Returns the wanted values that are in *current* or *history*, as many as fit in one read of each kind of row.
async fn indexed(stored: StoreReader<'_>, wanted: &[Wanted]) -> Result<Found> {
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
        match ignore_error_unless_first(place, row)?.flatten() {
            Some(row) if row.version == entry.0 => {
                found.extend(row.value.map(|value| (entry, value)))
            }
            Some(row) if row.version > entry.0 => replaced.push((place, entry, row)),
            _ => {}
        }
    }
    if !replaced.is_empty() {
        let keys = replaced.iter().map(|(_, (wanted, key), current)| Overwritten {
            key,
            current,
            wanted: *wanted,
        });
        let rows = stored.overwritten(&Vec::from_iter(keys)).await?;
        for ((place, entry, _), row) in replaced.into_iter().zip(rows) {
            let row = ignore_error_unless_first(place, row)?;
            found.extend(
                row.filter(|row| row.version == entry.0).and_then(|row| Some((entry, row.value?))),
            );
        }
    }
    Ok(found)
}

/// Reports an error only for the first item of a read, which is the item that this watcher needs. An error
/// for a later item gives `None`. The watcher that needs that item will get the error from its own read.
fn ignore_error_unless_first<T>(place: usize, result: Result<T>) -> Result<Option<T>> {
    if place == 0 { result.map(Some) } else { Ok(result.ok()) }
}
