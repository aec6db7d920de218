//! Folding decided commits into *current* and *history*.
//!
//! A step is bounded in writes and in bytes, even within one commit: deleting many large values
//! moves them all to *history*. A commit that is folded in part is harmless, because its keys stay
//! pinned in every cache until the checkpoint passes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ordino_repository::{Condition, Key, Read, Write};
use ordino_sequencer::format::{
    Batch, Index, KeyWrite, PartialFold, Piece, Placed, Request, Row, Verdicts, Versioned, corrupt,
};

use super::{Step, Turn};
use crate::log::Decided;
use crate::{Result, Version};

/// The bytes of old and new values read for one step. More than any one write needs.
const READ_BYTES: u32 = 8 << 20;

impl Turn<'_> {
    pub(super) async fn fold(&mut self) -> Result<Step> {
        let limit = self.shared.tuning.fold_writes;
        let records = self.replica.some_records_after(self.index.checkpoint.version, limit);
        let Some(records) = records.filter(|records| !records.is_empty()) else {
            return Ok(Step::Done);
        };

        let mut read = Read::default().budget(READ_BYTES);
        read.gets = inputs(&self.index, &records, limit);
        let (index, view) = self.stored().read(read.clone()).await?;
        if index != self.index {
            return Ok(Step::Lost);
        }
        let rows = read.gets.into_iter().zip(view.values).collect();
        let (next, write) = plan(&index, &records, rows, limit)?;
        let more = records.len() == limit
            || records.last().is_some_and(|last| last.point != next.checkpoint);
        self.write(next, write, more).await
    }
}

/// The writes of `decided` that are still to be folded.
fn unfolded<'a>(index: &Index, decided: &'a Decided) -> &'a [KeyWrite] {
    let done = index
        .partial
        .filter(|partial| partial.commit == decided.point)
        .map_or(0, |partial| partial.writes);
    decided.commit().and_then(|request| request.writes.get(done as usize..)).unwrap_or_default()
}

/// The rows that the first `limit` writes need, in the order of need.
fn inputs(index: &Index, records: &[Arc<Decided>], limit: usize) -> Vec<Key> {
    let writes = records
        .iter()
        .flat_map(|decided| unfolded(index, decided).iter().map(|w| (decided.record.id(), w)));
    let keys = writes.take(limit).flat_map(|(id, write)| {
        let piece = match write.value {
            Placed::Stored { piece } => Some(Piece::key(id, piece)),
            _ => None,
        };
        piece.into_iter().chain([Versioned::current_key(&write.key)])
    });
    let mut seen = foldhash::HashSet::default();
    keys.filter(|key| seen.insert(key.clone())).collect()
}

/// The next index row and the write that earns it, going as far as `rows` and `limit` allow.
fn plan(
    index: &Index,
    records: &[Arc<Decided>],
    rows: foldhash::HashMap<Key, Option<Bytes>>,
    mut limit: usize,
) -> Result<(Index, Write)> {
    let mut fold = Fold { rows, piece: None, current: BTreeMap::new(), write: Write::default() };
    let (mut next, mut verdicts, mut last_batch) = (index.clone(), Vec::new(), None);
    for decided in records {
        if let Some(request) = decided.commit() {
            let mut left = unfolded(index, decided);
            while let [write, rest @ ..] = left
                && limit > 0
                && fold.add(request, write, decided.point.version)?
            {
                (left, limit) = (rest, limit - 1);
                let writes = (request.writes.len() - left.len()) as u32;
                (next.partial, last_batch) =
                    (Some(PartialFold { commit: decided.point, writes }), Some(decided.batch));
            }
            if !left.is_empty() {
                break;
            }
            fold.write
                .changes
                .extend((0..request.pieces).map(|number| (Piece::key(request.id, number), None)));
        }
        verdicts.push(decided.committed);
        (next.checkpoint, next.partial, next.window_start) =
            (decided.point, None, decided.window_start);
        last_batch = Some(decided.batch);
    }

    let Fold { current, mut write, .. } = fold;
    for (key, row) in current {
        row.put(Versioned::current_key(&key), &mut write);
    }
    if !verdicts.is_empty() {
        let verdicts = Verdicts::new(index.checkpoint.version, &verdicts);
        verdicts.put(verdicts.key(), &mut write);
    }
    if let Some(batch) = last_batch {
        // A store that has gone back in time may have this index row, and another log after it.
        write.guard(Batch::key(batch), Condition::Exists);
    }
    Ok((next, write))
}

struct Fold {
    /// What was read. A key that is not here did not fit in the read's budget.
    rows: foldhash::HashMap<Key, Option<Bytes>>,
    /// The last piece decoded. The writes of a piece are next to each other.
    piece: Option<(Key, Piece)>,
    current: BTreeMap<Bytes, Versioned>,
    write: Write,
}

impl Fold {
    /// Folds one write, unless a row that it needs was not read.
    fn add(&mut self, request: &Request, write: &KeyWrite, version: Version) -> Result<bool> {
        let current_key = Versioned::current_key(&write.key);
        let Some(stored) = self.rows.get(&current_key) else { return Ok(false) };
        let value = match write.value {
            Placed::Deleted => None,
            Placed::Inline(ref value) => Some(value.clone()),
            Placed::Stored { piece } => {
                let key = Piece::key(request.id, piece);
                let Some(row) = self.rows.get(&key) else { return Ok(false) };
                let (_, piece) = match self.piece.take().filter(|(decoded, _)| *decoded == key) {
                    Some(same) => self.piece.insert(same),
                    None => self.piece.insert((key.clone(), Piece::required(&key, Some(row))?)),
                };
                Some(
                    piece
                        .value(&write.key)
                        .ok_or_else(|| corrupt(&key, "lacks a value that its commit wrote"))?,
                )
            }
        };
        let replaced = match self.current.insert(write.key.clone(), Versioned { version, value }) {
            Some(in_this_step) => Some(in_this_step),
            None => Versioned::optional(&current_key, Some(stored))?,
        };
        if let Some(replaced) = replaced {
            replaced.put(Versioned::history_key(&write.key, version), &mut self.write);
        }
        Ok(true)
    }
}
