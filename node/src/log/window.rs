//! The recent records of the log, and the verdict on the next one. No I/O, no clock, no cache.
//!
//! # The rule
//!
//! A request at position p is **valid**, and so commits, if all of these hold:
//!
//! 1. its `valid_at` is in the window, with the stamp that the log has there;
//! 2. no commit or cancel of its UUID lies between `valid_at` and p;
//! 3. every commit between them is on its benign list, or wrote nothing in its conflict set.
//!
//! Otherwise it is **undecided**, and has no effect. The window is the newest records whose weights
//! add up to no more than the cluster's `window_bytes`, and at least `MIN_RECORDS` of them. The rule
//! and the weights are part of the storage format: every node must decide every request alike.
//!
//! # A timeline
//!
//! ```text
//! 5  request T, valid_at 4, writes x, conflicts {x}   valid
//! 6  request U, valid_at 4, writes y, conflicts {x}   undecided: T wrote x. U's origin aborts
//! 7  request V, valid_at 4, writes z, conflicts {y}   valid: U is no commit
//! 8  request V, valid_at 4, the same again            undecided: V committed at 7
//! ```

use std::collections::VecDeque;
use std::sync::Arc;

use ordino_sequencer::format::{ConflictSet, Fingerprint, Record, Request};

use crate::{Point, Version};

/// Without a minimum, two requests that each outweigh the window could push each other out for ever.
const MIN_RECORDS: u64 = 8;
/// A record weighs its encoded size, plus this...
const RECORD_WEIGHT: u64 = 256;
/// ...plus this for each key that it writes.
const WRITE_WEIGHT: u64 = 128;

/// A record with its verdict.
pub(crate) struct Decided {
    pub(crate) point: Point,
    /// Where its batch ends.
    pub(crate) batch: Point,
    /// Without its conflict set and benign list, which have served their purpose.
    pub(crate) record: Record,
    pub(crate) committed: bool,
    /// Where the window starts for the next record.
    pub(crate) window_start: Version,
    fingerprints: Box<[Fingerprint]>,
    totals: Totals,
}

impl Decided {
    /// The request, if it is a commit.
    pub(crate) fn commit(&self) -> Option<&Request> {
        match &self.record {
            Record::Request(request) if self.committed => Some(request),
            _ => None,
        }
    }

    /// Whether it settles the transaction that it names.
    pub(crate) fn is_final(&self) -> bool {
        self.committed || matches!(self.record, Record::Cancel(_))
    }

    /// The keys that it writes, or would have.
    pub(crate) fn keys(&self) -> impl Iterator<Item = (&[u8], Fingerprint)> {
        let writes = match &self.record {
            Record::Request(request) => &request.writes[..],
            Record::Cancel(_) | Record::Reserve(_) => &[],
        };
        writes.iter().map(|write| &write.key[..]).zip(self.fingerprints.iter().copied())
    }
}

/// Running sums over the records so far. Only their differences mean anything.
#[derive(Clone, Copy, Default)]
struct Totals {
    weight: u64,
    /// The bytes of committed values that are not inline.
    stored: u64,
}

impl Totals {
    /// The work that records are for the indexer, and the memory that they and their versions take.
    fn load(self) -> u64 {
        // Large values are in memory only where they were written or read, and fold fast.
        self.weight + self.stored / 2
    }
}

/// How a point relates to the records that are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    /// It is older than all of them.
    Behind,
    Same,
    /// It is of another history.
    Different,
    /// It is newer than all of them.
    Ahead,
}

/// The window, and as many records before it as its owner has not yet let go.
pub(crate) struct Window {
    /// The point just before the first record.
    base: (Point, Totals),
    records: VecDeque<Arc<Decided>>,
    /// The version and load of each record that is larger than all the records after it.
    peaks: VecDeque<(Version, u64)>,
    start: Version,
    window_bytes: u64,
}

impl Window {
    /// An empty window that starts at `start`.
    pub(crate) fn new(start: Point, window_bytes: u64) -> Self {
        let base = (start, Totals::default());
        Self {
            base,
            records: VecDeque::new(),
            peaks: VecDeque::new(),
            start: start.version,
            window_bytes,
        }
    }

    pub(crate) fn base(&self) -> Version {
        self.base.0.version
    }

    pub(crate) fn end(&self) -> Point {
        self.records.back().map_or(self.base.0, |last| last.point)
    }

    fn at(&self, version: Version) -> Option<(Point, Totals)> {
        match usize::try_from(version.0.checked_sub(self.base().0)?).ok()? {
            0 => Some(self.base),
            after => self.records.get(after - 1).map(|record| (record.point, record.totals)),
        }
    }

    /// The point at `version`, if that is kept.
    pub(crate) fn point(&self, version: Version) -> Option<Point> {
        self.at(version).map(|(point, _)| point)
    }

    pub(crate) fn fit(&self, point: Point) -> Fit {
        match self.at(point.version) {
            Some((ours, _)) if ours == point => Fit::Same,
            Some(_) => Fit::Different,
            None if point.version < self.base() => Fit::Behind,
            None => Fit::Ahead,
        }
    }

    /// The records after `version`, unless some of them are no longer kept.
    pub(crate) fn after(&self, version: Version) -> Option<impl Iterator<Item = &Arc<Decided>>> {
        let skip = usize::try_from(version.0.checked_sub(self.base().0)?).ok()?;
        Some(self.records.range(skip.min(self.records.len())..))
    }

    fn load(&self, version: Version) -> u64 {
        self.at(version).map_or(0, |(_, totals)| totals.load())
    }

    /// The load of the records after `version`.
    pub(crate) fn backlog(&self, version: Version) -> u64 {
        self.load(self.end().version) - self.load(version)
    }

    /// The load of the largest record after `version`.
    pub(crate) fn largest_after(&self, version: Version) -> u64 {
        let first = self.peaks.partition_point(|(peak, _)| *peak <= version);
        self.peaks.get(first).map_or(0, |(_, load)| *load)
    }

    /// The oldest version that is kept and whose backlog is within `budget`.
    pub(crate) fn oldest_within(&self, budget: u64) -> Version {
        let least = self.load(self.end().version).saturating_sub(budget);
        let too_old = self.records.partition_point(|record| record.totals.load() < least) as u64;
        Version(self.base().0 + too_old + u64::from(self.base.1.load() < least))
    }

    /// The rule.
    pub(crate) fn is_valid(&self, request: &Request) -> bool {
        let objects = |earlier: &Arc<Decided>| {
            let id = earlier.record.id();
            if id == request.id {
                return earlier.is_final();
            }
            earlier.committed
                && request.benign.binary_search(&id).is_err()
                && earlier
                    .keys()
                    .any(|(key, fingerprint)| request.conflicts.matches(key, fingerprint))
        };
        request.valid_at.version >= self.start
            && self.fit(request.valid_at) == Fit::Same
            && self.after(request.valid_at.version).is_some_and(|mut since| !since.any(objects))
    }

    /// Adds the next record, which is `size` bytes when encoded, with its verdict.
    pub(crate) fn push(
        &mut self,
        point: Point,
        batch: Point,
        mut record: Record,
        size: usize,
        committed: bool,
    ) -> Arc<Decided> {
        let mut totals = self.records.back().map_or(self.base.1, |last| last.totals);
        let load_before = totals.load();
        totals.weight += size as u64 + RECORD_WEIGHT;
        let mut fingerprints = Box::default();
        if let Record::Request(request) = &mut record {
            totals.weight += request.writes.len() as u64 * WRITE_WEIGHT;
            totals.stored += if committed { request.stored_bytes.into() } else { 0 };
            fingerprints = request.writes.iter().map(|write| Fingerprint::of(&write.key)).collect();
            (request.conflicts, request.benign) = (ConflictSet::Withheld, Vec::new());
        }
        if let Record::Reserve(reservation) = &mut record {
            reservation.keys = ConflictSet::Withheld;
        }
        while point.version.0 - self.start.0 > MIN_RECORDS
            && self
                .at(self.start)
                .is_some_and(|(_, at)| totals.weight - at.weight > self.window_bytes)
        {
            self.start = self.start.next();
        }
        let load = totals.load() - load_before;
        while self.peaks.pop_back_if(|(_, peak)| *peak <= load).is_some() {}
        self.peaks.push_back((point.version, load));
        let window_start = self.start;
        let decided = Arc::new(Decided {
            point,
            batch,
            record,
            committed,
            window_start,
            fingerprints,
            totals,
        });
        self.records.push_back(Arc::clone(&decided));
        decided
    }

    /// Lets go of the records up to `version` that are before the window. Returns them, to be
    /// dropped outside any lock.
    pub(crate) fn trim(&mut self, version: Version) -> Vec<Arc<Decided>> {
        let mut gone = Vec::new();
        while self.base() < version.min(self.start)
            && let Some(first) = self.records.pop_front()
        {
            self.base = (first.point, first.totals);
            self.peaks.pop_front_if(|(peak, _)| *peak == first.point.version);
            gone.push(first);
        }
        gone
    }
}

#[cfg(test)]
#[path = "window_tests.rs"]
mod tests;
