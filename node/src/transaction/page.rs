//! Reading one page of a scan. The page comes from the cache if the cache holds the start of the range.
//! Otherwise it merges *current* with the cache's *tail*, which is the keys written after the checkpoint. The
//! transaction's own writes go on top of either.
//!
//! A page captures the tail *before* it reads *current*. A key that leaves the tail in between is then found in
//! both. In the opposite order, the scan could miss the key. A reader of the past has no snapshot in the cache, so
//! it takes the tail from the log's unfolded records.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use ordino_api::Entry;
use ordino_format::{KeyRange, Row, Step, USER_TAG, Version, Versioned};
use ordino_repository::{Read, Space};

use crate::error::Result;
use crate::keys::{just_after, tagged};
use crate::meters::Laps;
use crate::replica::cache::entry::{self, Place, Source};
use crate::replica::cache::ranges::CachedPage;
use crate::replica::unfolded::Written;
use crate::store::check_retained;
use crate::store::history::Overwritten;
use crate::transaction::Transaction;
use crate::transaction::buffer::Buffered;
use crate::transaction::scan::Scan;
use crate::transaction::write::count;

/// A page is full once it has this many bytes. Even with the largest entry, it stays under 4 MiB.
const PAGE_BYTES: usize = 1 << 20;

/// Where the value of a key of a page is.
enum Candidate {
    /// With the version that wrote it, which is 0 for the transaction's own write.
    Known(Version, Option<Bytes>),
    /// In the write set of a commit in the tail. If the cache has an entry for the key, the value is loaded into it.
    Unloaded(Place, Option<Arc<entry::Entry>>),
    /// It is what the transaction's own steps make of the snapshot's value.
    Counted(Vec<Step>),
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
    /// Returns a page of entries, and the part of the range that the page covers. Users' keys lose their tags.
    pub(super) async fn read_page(
        &self,
        scan: &Scan,
        wants_values: bool,
    ) -> Result<(Vec<Entry>, KeyRange)> {
        let tag_bytes = usize::from(scan.range.start.starts_with(&[USER_TAG]));
        let has_own_writes = tag_bytes > 0 && !self.writes.keys.is_empty();
        let stored = match self.cached_page(scan, wants_values) {
            Some(CachedPage { mut entries, covered }) if !has_own_writes => {
                entries.iter_mut().for_each(|entry| entry.key.advance(tag_bytes));
                return Ok((entries, covered));
            }
            Some(CachedPage { entries, covered }) => {
                let known =
                    |it: Entry| (it.key, Candidate::Known(Version(it.version), Some(it.value)));
                Candidates {
                    keys: entries.into_iter().map(known).collect(),
                    range: covered,
                    reverse: scan.reverse,
                }
            }
            None => self.stored_candidates(scan).await?,
        };
        let Candidates { mut keys, mut range, reverse } =
            if has_own_writes { self.with_own_writes(stored) } else { stored };
        let (mut entries, mut bytes) = (Vec::with_capacity(keys.len().min(scan.limit)), 0);
        loop {
            if let Some((_, Candidate::Replaced(_))) = keys.front() {
                self.look_up_history(&mut keys).await?;
            }
            let Some((key, candidate)) = keys.pop_front() else { return Ok((entries, range)) };
            let (version, value) = match candidate {
                Candidate::Known(version, value) => (version, value),
                Candidate::Unloaded(place, _) if !wants_values => {
                    (place.version, Some(Bytes::new()))
                }
                candidate => self.load_candidate(&key, candidate).await?,
            };
            let Some(value) = value.map(|value| if wants_values { value } else { Bytes::new() })
            else {
                continue;
            };
            bytes += key.len() + value.len();
            let is_full = entries.len() + 1 >= scan.limit || bytes >= PAGE_BYTES;
            if is_full {
                end_with(&mut range, &key, reverse);
                keys.clear();
            }
            entries.push(Entry::new(key.slice(tag_bytes..), value, version.0));
        }
    }

    async fn load_candidate(
        &self,
        key: &Bytes,
        candidate: Candidate,
    ) -> Result<(Version, Option<Bytes>)> {
        let reader = &self.reader;
        let (version, value) = match (candidate, &reader.snapshot) {
            (Candidate::Counted(steps), _) => {
                let (_, value) = reader.read(key).await?;
                return Ok((Version(0), Some(count(&key[1..], value.as_deref(), &steps)?)));
            }
            (Candidate::Unloaded(_, Some(entry)), Some(snapshot)) => {
                reader.fill(&entry, entry.body(snapshot)).await?.unwrap_or_default()
            }
            (Candidate::Unloaded(place, _), _) => {
                return Ok((place.version, reader.fetch_written(key, place).await?.value));
            }
            _ => reader.read(key).await?,
        };
        Ok((version, value.map(Bytes::from)))
    }

    fn page_rows(&self) -> usize {
        self.reader.follower.context.tuning.page_rows as usize
    }

    fn cached_page(&self, scan: &Scan, wants_values: bool) -> Option<CachedPage> {
        let (reader, limits) = (&self.reader, (scan.limit, PAGE_BYTES));
        let page = reader.replica.cache.scan(
            reader.snapshot.as_ref()?,
            (&scan.range, scan.reverse),
            limits,
            wants_values,
        )?;
        reader.follower.context.meters.cached_pages.add(page.entries.len());
        Some(page)
    }

    /// The first `count` keys of the scan's range that *current* may lack, if the reader has no snapshot.
    fn unfolded_candidates(&self, scan: &Scan, count: usize) -> BTreeMap<Bytes, Candidate> {
        if self.reader.snapshot.is_some() {
            return BTreeMap::new();
        }
        let unfolded = self.reader.replica.unfolded_until(self.reader.point.version);
        let candidate = |(key, written)| match written {
            Written::Known(row) => (key, Candidate::Known(row.version, row.value)),
            Written::InWriteSet(place) => (key, Candidate::Unloaded(place, None)),
        };
        unfolded.within(&scan.range, scan.reverse, count).into_iter().map(candidate).collect()
    }

    async fn stored_candidates(&self, scan: &Scan) -> Result<Candidates> {
        let (reader, cache, version) =
            (&self.reader, &self.reader.replica.cache, self.reader.point.version);
        let count = scan.limit.max(scan.min_rows).min(self.page_rows());
        let tail = reader.snapshot.as_ref().map(|_| cache.tail(&scan.range, scan.reverse, count));
        let (tail, unfolded) = (tail.unwrap_or_default(), self.unfolded_candidates(scan, count));

        let KeyRange { start, end } = scan.range.clone();
        let current =
            Space::Current.scan(count as u32).from(start).before(end).reverse(scan.reverse);
        let (meters, mut laps) = (&reader.follower.context.meters, Laps::start());
        let (index, mut view) =
            reader.stored().read(Read::default().scan(current).budget(PAGE_BYTES as u32)).await?;
        let current = view.pages.pop().unwrap_or_default();
        laps.record(&meters.steps.scan);
        meters.stored_pages.add(current.rows.len());
        check_retained(&index, version)?;

        // If a source was cut short, it may have more keys past its last key. So the page must end there.
        let mut range = scan.range.clone();
        let last_row = current.rows.last().filter(|_| current.more).map(|(key, _)| key);
        let last_unfolded = if scan.reverse {
            unfolded.keys().nth_back(count - 1)
        } else {
            unfolded.keys().nth(count - 1)
        };
        for last in [last_row, tail.get(count - 1).map(|entry| &entry.key), last_unfolded]
            .into_iter()
            .flatten()
        {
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
                Candidate::Known(row.version, row.value)
            } else {
                Candidate::Replaced(row)
            }
        };
        let mut merged =
            BTreeMap::from_iter(rows.into_iter().map(|(key, row)| (key, from_row(row))));
        for (entry, snapshot) in tail.into_iter().zip(reader.snapshot.iter().cycle()) {
            let body = entry.body(snapshot);
            let candidate = match (&body.source, body.versioned_at(version)) {
                (Source::Request, Some((since, value))) => {
                    Candidate::Known(*since, value.clone().map(Bytes::from))
                }
                (Source::WriteSet(place), _) if place.version > index.checkpoint.version => {
                    Candidate::Unloaded(**place, Some(Arc::clone(&entry)))
                }
                _ => continue,
            };
            merged.insert(entry.key.clone(), candidate);
        }
        let is_folded = |it: &Candidate| matches!(it, Candidate::Unloaded(place, _) if place.version <= index.checkpoint.version);
        merged.extend(unfolded.into_iter().filter(|(_, candidate)| !is_folded(candidate)));
        Ok(Candidates::from_sorted(merged, range, scan.reverse))
    }

    /// Lays the transaction's writes over `stored`. If there are many writes, the range is shortened.
    fn with_own_writes(&self, stored: Candidates) -> Candidates {
        let Candidates { keys, mut range, reverse } = stored;
        let end = range.end.strip_prefix(&[USER_TAG]).map_or(Bound::Unbounded, Bound::Excluded);
        let mut writes =
            self.writes.keys.range::<[u8], _>((Bound::Included(&range.start[1..]), end));
        let next = || if reverse { writes.next_back() } else { writes.next() };
        let own = std::iter::from_fn(next).take(self.page_rows());
        let own = Vec::from_iter(own.map(|(key, write)| match write {
            Buffered::Value(value, _) => (tagged(key), Candidate::Known(Version(0), value.clone())),
            Buffered::Steps(steps, _) => (tagged(key), Candidate::Counted(steps.clone())),
        }));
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
            let row = row?;
            *candidate = Candidate::Known(row.version, row.value);
        }
        Ok(())
    }
}
