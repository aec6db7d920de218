//! Folding decided commits into *current* and *history*.
//!
//! A step is bounded in writes and in bytes, even within one commit: deleting many large values
//! moves them all to *history*. A commit that is folded in part is harmless, because its keys stay
//! pinned in every cache until the checkpoint passes it.

use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{
    Batch, Clock, CommitId, Expiry, FormatVersion, Index, KeyWrite, Packer, PartialFold, Piece,
    Record, Request, Row, Verdicts, Version, Versioned, WrittenValue, corrupt,
};
use ordino_repository::{Condition, Key, Read, Write};
use tokio::time::Instant;

use crate::error::Result;
use crate::maintenance::indexer::step::{IndexWriter, READ_BYTES, Step};
use crate::replica::window::Logged;

impl IndexWriter<'_> {
    pub(super) async fn fold(&mut self) -> Result<Step> {
        let limit = self.context.tuning.fold_writes;
        let records = self.replica.some_records_after(self.index.checkpoint.version, limit);
        let Some(records) = records.filter(|records| !records.is_empty()) else {
            return Ok(Step::Done);
        };

        let (mut read, started) = (Read::default().budget(READ_BYTES), Instant::now());
        read.gets = inputs(&self.index, &records, limit);
        let mut writes = records.iter().flat_map(|it| unfolded(&self.index, it)).take(limit);
        let needs_clock = writes.any(|write| write.lifetime.needs_clock());
        if needs_clock {
            read.gets.insert(0, Clock::key());
        }
        let Some(view) = self.read(read.clone()).await? else { return Ok(Step::Lost) };
        let stored =
            needs_clock.then(|| Clock::optional(&Clock::key(), view.values.first())).transpose()?;
        let clock =
            stored.map(|stored| self.timer.advance(&stored.unwrap_or_default(), self.seen_at));
        let clock = clock.map(|(clock, instant)| (Clock { writer: self.owner, ..clock }, instant));
        let now_ms =
            clock.as_ref().map_or(0, |(clock, _)| clock.now.as_nanos().div_ceil(1_000_000) as u64);

        let rows = read.gets.into_iter().zip(view.values).collect();
        let Plan { next, mut write, earliest_ms } =
            plan(&self.index, &records, rows, limit, now_ms)?;
        clock.iter().for_each(|(clock, _)| clock.put(Clock::key(), &mut write));
        // Note the deadline first, because a write that fails may still have been applied.
        self.timer.earliest_ms = self.timer.earliest_ms.into_iter().chain(earliest_ms).min();
        let more = records.len() == limit
            || records.last().is_some_and(|last| last.point != next.checkpoint);
        let step = self.write(next, write, more).await?;
        if let Some((clock, instant)) = clock.filter(|_| step != Step::Lost) {
            self.timer.stored(clock, instant);
        }
        self.context.meters.steps.index.record(started.elapsed());
        Ok(step)
    }
}

/// The writes of `decided` that are still to be folded.
fn unfolded<'a>(index: &Index, decided: &'a Logged) -> &'a [KeyWrite] {
    let done = index
        .partial
        .filter(|partial| partial.commit == decided.point)
        .map_or(0, |partial| partial.writes);
    decided.commit().and_then(|request| request.writes.get(done as usize..)).unwrap_or_default()
}

/// The rows that the first `limit` writes need, in the order of need.
fn inputs(index: &Index, records: &[Arc<Logged>], mut limit: usize) -> Vec<Key> {
    let mut keys = Vec::new();
    for decided in records {
        let Some(id) = decided.record.id() else { continue };
        if let Record::Cancel(_) = decided.record {
            keys.push(Piece::key(id, 0));
        }
        for write in unfolded(index, decided).iter().take(limit) {
            if let WrittenValue::Stored { piece } = write.value {
                keys.push(Piece::key(id, piece));
            }
            keys.push(Versioned::current_key(&write.key));
            limit -= 1;
        }
    }
    let mut seen = foldhash::HashSet::default();
    keys.retain(|key| seen.insert(key.clone()));
    keys
}

struct Plan {
    /// The next index row.
    next: Index,
    /// Folds the records up to that row.
    write: Write,
    /// The earliest deadline that the write gives to a key.
    earliest_ms: Option<u64>,
}

/// Plans a fold that goes as far as `rows` and `limit` allow. `now_ms` is the cluster's clock.
fn plan(
    index: &Index,
    records: &[Arc<Logged>],
    rows: foldhash::HashMap<Key, Option<Bytes>>,
    mut limit: usize,
    now_ms: u64,
) -> Result<Plan> {
    let mut fold = Fold {
        rows,
        piece: None,
        current: foldhash::HashMap::default(),
        packer: (index.format >= FormatVersion::SECOND).then(Packer::default),
        horizon: index.horizon,
        now_ms,
        inline_bytes: 0,
        write: Write::default(),
    };
    let (mut next, mut verdicts, mut last_batch) = (index.clone(), Vec::new(), None);
    let mut counts = Vec::new();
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
            fold.delete_write_set(request.id, request.pieces);
            counts.extend(
                Some((decided.point.version, request.counts())).filter(|it| !it.1.is_empty()),
            );
        } else if let Record::Cancel(id) = decided.record {
            // Only now is it safe to delete the write set. Any commit of this UUID before the cancel has
            // been folded, and none can follow the cancel.
            let first = Piece::key(id, 0);
            let Some(row) = fold.rows.get(&first) else { break };
            fold.delete_write_set(
                id,
                Piece::optional(&first, Some(row))?.map_or(0, |piece| piece.of),
            );
        } else if let Record::Upgrade(format) = decided.record {
            next.checkpoint_format = format;
        }
        verdicts.push(decided.committed);
        (next.checkpoint, next.partial, next.window_start) =
            (decided.point, None, decided.window_start);
        last_batch = Some(decided.batch);
    }

    let Fold { current, packer, mut write, .. } = fold;
    packer.into_iter().for_each(|packer| packer.finish(&mut write));
    let mut earliest_ms = None;
    for (key, (row, stored_expiry)) in current {
        if row.expiry != stored_expiry {
            write.changes.extend(stored_expiry.map(|old| (old.index_key(&key), None)));
            row.expiry.iter().for_each(|new| new.put_index_row(&key, &mut write));
            if let Some(Expiry::Deadline(ms)) = row.expiry {
                earliest_ms = Some(ms.min(earliest_ms.unwrap_or(ms)));
            }
        }
        row.put(Versioned::current_key(&key), &mut write);
    }
    if !verdicts.is_empty() {
        let mut verdicts = Verdicts::new(index.checkpoint.version, &verdicts);
        verdicts.counts = counts;
        verdicts.put(verdicts.key(), &mut write);
    }
    if let Some(batch) = last_batch {
        // A store that has gone back in time may have the same index row, but different records after it.
        write.guard(Batch::key(batch), Condition::Exists);
    }
    Ok(Plan { next, write, earliest_ms })
}

struct Fold {
    /// What was read. A key that is not here did not fit in the read's budget.
    rows: foldhash::HashMap<Key, Option<Bytes>>,
    /// The last piece decoded. The writes of a piece are next to each other.
    piece: Option<(Key, Piece)>,
    /// The new rows of *current*, each with the expiry that the key has in the store.
    current: foldhash::HashMap<Bytes, (Versioned, Option<Expiry>)>,
    /// `None` in format 1, which has no packs.
    packer: Option<Packer>,
    horizon: Version,
    now_ms: u64,
    /// The bytes of the values that came from the log. The read's budget limits all other values.
    inline_bytes: usize,
    write: Write,
}

impl Fold {
    fn delete_write_set(&mut self, id: CommitId, pieces: u32) {
        self.write.changes.extend((0..pieces).map(|number| (Piece::key(id, number), None)));
    }

    /// Folds one write, unless a row that it needs was not read, or the step is full.
    fn add(&mut self, request: &Request, write: &KeyWrite, version: Version) -> Result<bool> {
        let current_key = Versioned::current_key(&write.key);
        let Some(stored) = self.rows.get(&current_key) else { return Ok(false) };
        let value = match write.value {
            WrittenValue::Deleted => None,
            WrittenValue::Inline(_) if self.inline_bytes >= READ_BYTES as usize => {
                return Ok(false);
            }
            WrittenValue::Inline(ref value) => {
                self.inline_bytes += value.len();
                Some(value.clone())
            }
            WrittenValue::Stored { piece } => {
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
        let (replaced, stored_expiry) = match self.current.remove(&write.key) {
            Some((in_this_step, stored_expiry)) => (Some(in_this_step), stored_expiry),
            None => {
                let stored = Versioned::optional(&current_key, Some(stored))?;
                let expiry = stored.as_ref().and_then(|row| row.expiry);
                (stored, expiry)
            }
        };
        let mut row = Versioned::new(version, value);
        row.expiry = write.lifetime.expiry(replaced.as_ref().and_then(|it| it.expiry), self.now_ms);
        if let Some(mut replaced) = replaced {
            if replaced.version >= version {
                return Err(corrupt(&current_key, "is newer than the index row says").into());
            }
            if let Some(packer) = &mut self.packer
                && Packer::can_pack(&write.key, &mut replaced, self.horizon)
            {
                packer.add(&write.key, replaced, &mut row, &mut self.write);
            } else {
                replaced.put(Versioned::history_key(&write.key, version), &mut self.write);
            }
        }
        self.current.insert(write.key.clone(), (row, stored_expiry));
        Ok(true)
    }
}
