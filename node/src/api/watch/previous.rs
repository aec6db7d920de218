//! Finding the values that a commit replaced, for a watcher that asks for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{Version, Versioned};

use crate::api::watch::values::{ENTRY_BYTES, PART_BYTES};
use crate::error::Result;
use crate::replica::Replica;
use crate::replica::follower::Follower;
use crate::replica::unfolded::Written;
use crate::store::StoreReader;

/// A commit's version, and a tagged key that it wrote.
pub(super) type Replacement = (Version, Bytes);

/// What a key held before a commit. `upcoming` lists this write and the next ones, which are read together with it.
pub(super) async fn previous_value(
    follower: &Arc<Follower>,
    replica: &Arc<Replica>,
    write: Replacement,
    upcoming: impl Fn() -> Vec<Replacement>,
) -> Result<Versioned> {
    let find = |all: &BTreeMap<_, Versioned>| all.get(&write).cloned();
    let read = || load(Arc::clone(follower), Arc::clone(replica), upcoming());
    replica.watch_cache.previous.get(&follower.context, find, read).await
}

/// Returns the first of the wanted values, and as many of the others as fit in a part. Also returns their memory.
async fn load(
    follower: Arc<Follower>,
    replica: Arc<Replica>,
    wanted: Vec<Replacement>,
) -> Result<(Vec<(Replacement, Versioned)>, usize)> {
    let (stored, before) = (StoreReader::new(&follower, &replica), |it: Version| Version(it.0 - 1));
    let unfolded = replica.unfolded_until(wanted.last().map_or(Version(0), |(last, _)| *last));
    let (mut found, mut folded, mut bytes) = (Vec::new(), Vec::new(), 0);
    for (place, (version, key)) in wanted.into_iter().enumerate() {
        let row = match unfolded.last_write(&key, before(version)) {
            Some(Written::Known(row)) => Some(row),
            // Each of these takes a read of its own, so only the value that is needed now is read.
            Some(Written::InWriteSet(_)) if place > 0 => continue,
            Some(Written::InWriteSet(at)) => match stored.piece(at.id, at.piece).await? {
                Some(piece) => Some(Versioned::new(at.version, piece.value(&key))),
                None => stored.indexed(at.version).await.map(|()| None)?,
            },
            None => None,
        };
        match row {
            Some(row) => {
                bytes += row.value.as_ref().map_or(0, Bytes::len);
                found.push(((version, key), row));
            }
            None => folded.push((version, key)),
        }
        if bytes >= PART_BYTES {
            break;
        }
    }
    if !folded.is_empty() {
        let keys = Vec::from_iter(folded.iter().map(|(version, key)| (key, before(*version))));
        let rows = stored.first_at(&keys).await?;
        found.extend(folded.into_iter().zip(rows));
    }
    let memory = |((_, key), row): &(Replacement, Versioned)| {
        ENTRY_BYTES + key.len() + row.value.as_ref().map_or(0, Bytes::len)
    };
    let bytes = found.iter().map(memory).sum();
    Ok((found, bytes))
}
