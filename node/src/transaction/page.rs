//! Reading one page of a scan. The page comes from the cache if the cache holds the start of the range.
//! Otherwise it merges *current* with the cache's *tail*, which is the keys written after the checkpoint. The
//! transaction's own writes go on top of either.
//!
//! A page captures the tail *before* it reads *current*. A key that leaves the tail in between is then found in
//! both. In the opposite order, the scan could miss the key.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use ordino_format::{KeyRange, Row, USER_TAG, Versioned};
use ordino_repository::{Read, Space};

use crate::error::Result;
use crate::keys::{just_after, tagged};
use crate::replica::cache::entry::{Entry, Source};
use crate::replica::cache::ranges::CachedPage;
use crate::store::check_retained;
use crate::store::history::Overwritten;
use crate::transaction::Transaction;
use crate::transaction::scan::Scan;

/// A page is full once it has this many bytes. Even with the largest entry, it stays under 4 MiB.
const PAGE_BYTES: usize = 1 << 20;

/// Where the value of a key of a page is.
enum Candidate {
    Known(Option<Bytes>),
    /// In the write set of a commit in the tail.
    Unloaded(Arc<Entry>),
    /// In *history*, because this row of *current* is newer than the snapshot.
    Replaced(Versioned),
}

/// Every key of `range` that may have a value, in the order of the scan.
struct Candidates {
    keys: VecDeque<(Bytes, Candidate)>,
    range: KeyRange,
    reverse: bool,
}

impl Candidates {
    fn from_sorted(sorted: BTreeMap<Bytes, Candidate>, range: KeyRange, reverse: bool) -> Self {
        let keys = sorted.into_iter().filter(|(key, _)| (&range.start..&range.end).contains(&key));
        let keys = if reverse { keys.rev().collect() } else { keys.collect() };
        Self { keys, range, reverse }
    }
}

/// Shortens `range` so that a scan of it ends with the key `last`.
fn end_with(range: &mut KeyRange, last: &Bytes, reverse: bool) {
    if reverse {
        range.start = last.max(&range.start).clone();
    } else if *last < range.end {
        range.end = just_after(last);
    }
}

impl Transaction {
    /// Returns a page of entries, and the part of the range that the page covers.
    pub(super) async fn read_page(&self, scan: &Scan) -> Result<(Vec<(Bytes, Bytes)>, KeyRange)> {
        let stored = match self.cached_page(scan) {
            Some(CachedPage { mut entries, covered }) if self.writes.is_empty() => {
                entries.iter_mut().for_each(|(key, _)| key.advance(1));
                return Ok((entries, covered));
            }
            Some(CachedPage { entries, covered }) => {
                let keys =
                    entries.into_iter().map(|(key, value)| (key, Candidate::Known(Some(value))));
                Candidates { keys: keys.collect(), range: covered, reverse: scan.reverse }
            }
            None => self.stored_candidates(scan).await?,
        };
        let Candidates { mut keys, mut range, reverse } = self.with_own_writes(stored);
        let (mut entries, mut bytes) = (Vec::with_capacity(keys.len().min(scan.limit)), 0);
        loop {
            if let Some((_, Candidate::Replaced(_))) = keys.front() {
                self.look_up_history(&mut keys).await?;
            }
            let Some((key, candidate)) = keys.pop_front() else { return Ok((entries, range)) };
            let value = match (candidate, &self.reader.snapshot) {
                (Candidate::Known(value), _) => value,
                (Candidate::Unloaded(entry), Some(snapshot)) => {
                    self.reader.fill(&entry, entry.body(snapshot)).await?.flatten().map(Bytes::from)
                }
                _ => self.reader.stored().at(&key, self.reader.point.version).await?.value,
            };
            let Some(value) = value else { continue };
            bytes += key.len() + value.len();
            let is_full = entries.len() + 1 >= scan.limit || bytes >= PAGE_BYTES;
            if is_full {
                end_with(&mut range, &key, reverse);
                keys.clear();
            }
            entries.push((key.slice(1..), value));
        }
    }

    fn page_rows(&self) -> usize {
        self.reader.follower.context.tuning.page_rows as usize
    }

    fn cached_page(&self, scan: &Scan) -> Option<CachedPage> {
        let (reader, limits) = (&self.reader, (scan.limit, PAGE_BYTES));
        let page = reader.replica.cache.scan(
            reader.snapshot.as_ref()?,
            (&scan.range, scan.reverse),
            limits,
        )?;
        reader.follower.context.meters.cached_pages.increment(1);
        Some(page)
    }

    async fn stored_candidates(&self, scan: &Scan) -> Result<Candidates> {
        let (reader, cache, version) =
            (&self.reader, &self.reader.replica.cache, self.reader.point.version);
        let count = scan.limit.max(scan.min_rows).min(self.page_rows());
        let tail = reader.snapshot.as_ref().map(|_| cache.tail(&scan.range, scan.reverse, count));
        let tail = tail.unwrap_or_default();

        let KeyRange { start, end } = scan.range.clone();
        let current =
            Space::Current.scan(count as u32).from(start).before(end).reverse(scan.reverse);
        let (index, mut view) =
            reader.stored().read(Read::default().scan(current).budget(PAGE_BYTES as u32)).await?;
        reader.follower.context.meters.stored_pages.increment(1);
        check_retained(&index, version)?;
        let current = view.pages.pop().unwrap_or_default();

        // If a source was cut short, it may have more keys past its last key. So the page must end there.
        let mut range = scan.range.clone();
        let last_row = current.rows.last().filter(|_| current.more).map(|(key, _)| key);
        for last in last_row.into_iter().chain(tail.get(count - 1).map(|entry| &entry.key)) {
            end_with(&mut range, last, scan.reverse);
        }
        let mut rows = BTreeMap::new();
        for (key, row) in
            current.rows.into_iter().filter(|(key, _)| (&range.start..&range.end).contains(&key))
        {
            let row = Versioned::from_row(&Versioned::current_key(&key), &row)?;
            rows.insert(key, row);
        }
        if let Some(snapshot) = &reader.snapshot
            && cache.admits(if scan.reverse { &range.end } else { &range.start }, &rows)
        {
            cache.cover(snapshot, &range, &index, &rows);
        }

        let from_row = |row: Versioned| {
            if row.version <= version {
                Candidate::Known(row.value)
            } else {
                Candidate::Replaced(row)
            }
        };
        let mut merged =
            BTreeMap::from_iter(rows.into_iter().map(|(key, row)| (key, from_row(row))));
        for (entry, snapshot) in tail.into_iter().zip(reader.snapshot.iter().cycle()) {
            let body = entry.body(snapshot);
            let candidate = match (&body.source, body.value_at(version)) {
                (Source::Request, Some(value)) => Candidate::Known(value.clone().map(Bytes::from)),
                (Source::WriteSet(place), _) if place.version > index.checkpoint.version => {
                    Candidate::Unloaded(Arc::clone(&entry))
                }
                _ => continue,
            };
            merged.insert(entry.key.clone(), candidate);
        }
        Ok(Candidates::from_sorted(merged, range, scan.reverse))
    }

    /// Lays the transaction's writes over `stored`. If there are many writes, the range is shortened.
    fn with_own_writes(&self, stored: Candidates) -> Candidates {
        let Candidates { keys, mut range, reverse } = stored;
        let end = range.end.strip_prefix(&[USER_TAG]).map_or(Bound::Unbounded, Bound::Excluded);
        let mut writes = self.writes.range::<[u8], _>((Bound::Included(&range.start[1..]), end));
        let next = || if reverse { writes.next_back() } else { writes.next() };
        let own = std::iter::from_fn(next).take(self.page_rows());
        let own =
            Vec::from_iter(own.map(|(key, value)| (tagged(key), Candidate::Known(value.clone()))));
        if own.is_empty() {
            return Candidates { keys, range, reverse };
        }
        if let Some((last, _)) = own.get(self.page_rows() - 1) {
            end_with(&mut range, last, reverse);
        }
        let mut merged = BTreeMap::from_iter(keys);
        merged.extend(own);
        Candidates::from_sorted(merged, range, reverse)
    }

    /// Finds the values of as many replaced keys as fit in two reads, starting with the first.
    async fn look_up_history(&self, keys: &mut VecDeque<(Bytes, Candidate)>) -> Result<()> {
        let wanted = self.reader.point.version;
        let replaced = keys.iter().filter_map(|(key, candidate)| match candidate {
            Candidate::Replaced(current) => Some(Overwritten { key, current, wanted }),
            _ => None,
        });
        let rows = self.reader.stored().overwritten(&Vec::from_iter(replaced)).await?;
        let replaced = keys.iter_mut().filter(|(_, found)| matches!(found, Candidate::Replaced(_)));
        for ((_, candidate), row) in replaced.zip(rows) {
            *candidate = Candidate::Known(row?.value);
        }
        Ok(())
    }
}
