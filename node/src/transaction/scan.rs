//! Range scans. A scan merges the transaction's own writes, the cache's tail, and *current*. The *tail* is
//! the keys written after the checkpoint.
//!
//! Each page captures the tail *before* it reads *current*. A key that leaves the tail in between is then
//! found in both. In the opposite order, the scan could miss the key.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{KeyRange, Row, USER_TAG, Versioned, limits};
use ordino_repository::{Read, Space};

use crate::error::{Result, check_limit};
use crate::keys::tagged;
use crate::replica::cache::entry::{Entry, Source};
use crate::store::{check_retained, from_history, pages_within_budget};
use crate::transaction::Transaction;

/// A page is full once it has this many bytes. Even with the largest entry, it stays under 4 MiB.
const PAGE_BYTES: usize = 1 << 20;
/// The fewest rows to request, however small the limit is, because some rows may be tombstones.
const MIN_ROWS: usize = 32;

/// Which keys to scan. The bounds narrow each other.
///
/// ```
/// # use ordino_node::Scan;
/// let newest_ten = Scan::prefix("order/").reverse().limit(10);
/// let first_half = Scan::all().from("a").before("n");
/// ```
#[derive(Clone, Debug)]
pub struct Scan {
    /// The range of tagged keys that is left to scan.
    range: KeyRange,
    limit: usize,
    reverse: bool,
    longest_bound: usize,
    /// Whether the range joins the conflict set. `None` lets the isolation level decide.
    conflicts: Option<bool>,
}

impl Scan {
    /// Every key, in ascending order of their bytes.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let start = tagged(prefix.as_ref());
        // The tag is below 0xff, so there is always a byte to raise.
        let raised = start.iter().rposition(|&byte| byte < 0xff).unwrap_or(0);
        let end = [&start[..raised], &[start[raised] + 1]].concat().into();
        let longest_bound = prefix.as_ref().len();
        Self {
            range: KeyRange { start, end },
            limit: usize::MAX,
            reverse: false,
            longest_bound,
            conflicts: None,
        }
    }

    /// Leaves out the keys below `start`.
    pub fn from(mut self, start: impl AsRef<[u8]>) -> Self {
        self.range.start = self.bound(start.as_ref()).max(self.range.start);
        self
    }

    /// Leaves out `end` and the keys above it.
    pub fn before(mut self, end: impl AsRef<[u8]>) -> Self {
        self.range.end = self.bound(end.as_ref()).min(self.range.end);
        self
    }

    /// Stops after this many keys. A write past the last key returned is then not a conflict.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Goes from the highest key down.
    pub fn reverse(self) -> Self {
        Self { reverse: true, ..self }
    }

    /// Makes another transaction's write to the range a conflict, at either isolation level.
    pub fn for_update(self) -> Self {
        Self { conflicts: Some(true), ..self }
    }

    /// Keeps the scan from causing a conflict, at either isolation level.
    pub fn peek(self) -> Self {
        Self { conflicts: Some(false), ..self }
    }

    /// Whether [`Transaction::scan_page`] has reached the end of the range, or the limit.
    pub fn is_finished(&self) -> bool {
        self.limit == 0 || self.range.start >= self.range.end
    }

    fn bound(&mut self, key: &[u8]) -> Bytes {
        self.longest_bound = self.longest_bound.max(key.len());
        tagged(key)
    }

    /// Removes the keys up to and including `last` from the remaining range, and returns the removed range.
    /// `None` removes all of it.
    fn advance(&mut self, last: Option<&Bytes>) -> KeyRange {
        let mut done = self.range.clone();
        match last {
            None => self.range.start = done.end.clone(),
            Some(last) if self.reverse => {
                (done.start, self.range.end) = (last.clone(), last.clone())
            }
            Some(last) => {
                done.end = [last, &[0][..]].concat().into();
                self.range.start = done.end.clone();
            }
        }
        done
    }
}

/// Where the value of a key of a page is.
enum Candidate {
    Known(Option<Bytes>),
    /// In the write set of a commit in the tail.
    Unloaded(Arc<Entry>),
    /// In *history*: *current* is newer than the snapshot.
    Replaced,
}

/// The candidates of a page, in scan order. Keys past `edge` may be missing.
struct Candidates {
    keys: VecDeque<(Bytes, Candidate)>,
    edge: Option<Bytes>,
}

impl Transaction {
    /// The keys and values of a range. In a serializable transaction that writes, another transaction's write
    /// to any part of the range is a conflict, even a write of a new key.
    pub async fn scan(&mut self, mut scan: Scan) -> Result<Vec<(Bytes, Bytes)>> {
        let mut entries = Vec::new();
        while let Some(page) = self.scan_page(&mut scan).await? {
            entries.extend(page);
        }
        Ok(entries)
    }

    /// The next page of a range, or `None` at the end of the range. A page holds about 1 MiB at most. The
    /// call advances `scan` past the page.
    pub async fn scan_page(&mut self, scan: &mut Scan) -> Result<Option<Vec<(Bytes, Bytes)>>> {
        // One byte more than a key, so that a scan can resume just after any key.
        check_limit("the bytes in a scan's bound", scan.longest_bound, limits::KEY_BYTES + 1)?;
        self.check()?;
        while !scan.is_finished() {
            let entries = self.scan_step(scan).await?;
            if !entries.is_empty() {
                return Ok(Some(entries));
            }
        }
        Ok(None)
    }

    /// Scans one page of the repository, and advances `scan`, which must not be finished. The result may be
    /// empty.
    pub(crate) async fn scan_step(&mut self, scan: &mut Scan) -> Result<Vec<(Bytes, Bytes)>> {
        let conflicts = scan.conflicts.unwrap_or(self.is_serializable());
        if !conflicts {
            self.note_unlisted_read();
        }
        let page = self
            .reader
            .follower
            .context
            .with_timeout("scanning the repository", self.read_page(scan));
        let (entries, last) = Box::pin(page).await?;
        scan.limit -= entries.len();
        let done = scan.advance(last.as_ref());
        if let Some(reads) = self.reads.as_mut().filter(|_| conflicts) {
            reads.add_range(done);
            self.after_scan();
        }
        Ok(entries)
    }

    /// Returns a page of entries, and the last key that the page covers. The key is `None` if the page covers
    /// the whole range.
    async fn read_page(&self, scan: &Scan) -> Result<(Vec<(Bytes, Bytes)>, Option<Bytes>)> {
        let Candidates { mut keys, edge } = self.candidates(scan).await?;
        let (mut entries, mut bytes) = (Vec::new(), 0);
        loop {
            if let Some((_, Candidate::Replaced)) = keys.front() {
                self.look_up_history(&mut keys).await?;
            }
            let Some((key, candidate)) = keys.pop_front() else { return Ok((entries, edge)) };
            let value = match (candidate, &self.reader.snapshot) {
                (Candidate::Known(value), _) => value,
                (Candidate::Unloaded(entry), Some(snapshot)) => {
                    self.reader.fill(&entry, entry.body(snapshot)).await?.flatten().map(Bytes::from)
                }
                _ => self.reader.stored().at(&key, self.reader.point.version).await?.value,
            };
            if let Some(value) = value {
                bytes += key.len() + value.len();
                entries.push((key.slice(1..), value));
            }
            if entries.len() >= scan.limit || bytes >= PAGE_BYTES {
                return Ok((entries, Some(key)));
            }
        }
    }

    async fn candidates(&self, scan: &Scan) -> Result<Candidates> {
        let (reader, version) = (&self.reader, self.reader.point.version);
        let rows = scan.limit.max(MIN_ROWS).min(reader.follower.context.tuning.page_rows as usize);
        let tail = reader
            .snapshot
            .as_ref()
            .map(|_| reader.replica.cache.tail(&scan.range, scan.reverse, rows));
        let tail = tail.unwrap_or_default();

        let KeyRange { start, end } = scan.range.clone();
        let current =
            Space::Current.scan(rows as u32).from(start).before(end).reverse(scan.reverse);
        let (index, mut view) =
            reader.stored().read(Read::default().scan(current).budget(PAGE_BYTES as u32)).await?;
        check_retained(&index, version)?;
        let current = view.pages.pop().unwrap_or_default();
        let own = self.own_writes(scan, rows);

        // If a source was cut short, it may have more keys past its last key. So the page must end there.
        let edges = [
            current.rows.last().filter(|_| current.more).map(|(key, _)| key),
            tail.get(rows - 1).map(|entry| &entry.key),
            own.get(rows - 1).map(|(key, _)| key),
        ];
        let edges = edges.into_iter().flatten();
        let edge = if scan.reverse { edges.max() } else { edges.min() }.cloned();

        // Later sources replace earlier ones.
        let mut merged = BTreeMap::new();
        for (key, row) in current.rows {
            let row = Versioned::from_row(&Versioned::current_key(&key), &row)?;
            merged.insert(
                key,
                if row.version <= version {
                    Candidate::Known(row.value)
                } else {
                    Candidate::Replaced
                },
            );
        }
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
        merged.extend(own.into_iter().map(|(key, value)| (key, Candidate::Known(value))));

        let within = |key: &Bytes| {
            edge.as_ref().is_none_or(|edge| if scan.reverse { key >= edge } else { key <= edge })
        };
        let keys = merged.into_iter().filter(|(key, _)| within(key));
        let keys = if scan.reverse { keys.rev().collect() } else { keys.collect() };
        Ok(Candidates { keys, edge })
    }

    /// The first `rows` of the transaction's writes in the range, tagged.
    fn own_writes(&self, scan: &Scan, rows: usize) -> Vec<(Bytes, Option<Bytes>)> {
        let end =
            scan.range.end.strip_prefix(&[USER_TAG]).map_or(Bound::Unbounded, Bound::Excluded);
        let mut writes =
            self.writes.range::<[u8], _>((Bound::Included(&scan.range.start[1..]), end));
        let next = || if scan.reverse { writes.next_back() } else { writes.next() };
        std::iter::from_fn(next)
            .take(rows)
            .map(|(key, value)| (tagged(key), value.clone()))
            .collect()
    }

    /// Finds the values of as many replaced keys as fit in one read, starting with the first.
    async fn look_up_history(&self, keys: &mut VecDeque<(Bytes, Candidate)>) -> Result<()> {
        let version = self.reader.point.version;
        let replaced: Vec<_> =
            keys.iter_mut().filter(|(_, found)| matches!(found, Candidate::Replaced)).collect();
        let mut read = Read::default().budget(PAGE_BYTES as u32);
        read.scans.extend(replaced.iter().map(|(key, _)| Versioned::scan_history(key, version)));
        let (index, view) = self.reader.stored().read(read).await?;
        for ((_, candidate), page) in replaced.into_iter().zip(pages_within_budget(&view)) {
            *candidate = Candidate::Known(from_history(&index, Some(page), version)?.value);
        }
        Ok(())
    }
}
