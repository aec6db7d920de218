//! The recent records of the log, with their verdicts. It does no I/O, and has no clock and no cache.
//!
//! The verdict rule is in [`ordino_format::verdict`]. This module keeps the records that the rule needs.

use std::collections::VecDeque;
use std::sync::Arc;

use ordino_format::verdict::{self, Decided, MIN_WINDOW_RECORDS};
use ordino_format::{Point, Record, Version};

/// A record with its verdict, and what the indexer needs to know of its place in the log.
pub(crate) struct Logged {
    decided: Decided,
    /// Where its batch ends.
    pub(crate) batch: Point,
    /// Where the window starts for the next record.
    pub(crate) window_start: Version,
    totals: Totals,
}

impl std::ops::Deref for Logged {
    type Target = Decided;

    fn deref(&self) -> &Decided {
        &self.decided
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
    /// The *load* of records: an estimate of the work of folding them, and of the memory that they and
    /// their versions take.
    fn load(self) -> u64 {
        // Large values count half. They fold fast, and are in memory only on nodes that wrote or read them.
        self.weight + self.stored / 2
    }
}

/// How a point relates to the records that are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    /// The point is older than all kept records.
    Behind,
    Same,
    /// The point's version is kept, but its stamp differs. So it belongs to another history of the log.
    Different,
    /// The point is newer than all kept records.
    Ahead,
}

/// The window, and any older records that have not been trimmed yet.
pub(crate) struct Window {
    /// The point just before the first record.
    base: (Point, Totals),
    records: VecDeque<Arc<Logged>>,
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
    pub(crate) fn after(
        &self,
        version: Version,
    ) -> Option<impl Iterator<Item = &Arc<Logged>> + Clone> {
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

    /// Whether `record` commits, if it is the next record and so is at `point`. A commit's deferred writes are settled.
    pub(crate) fn decide(&self, record: &mut Record, point: Point) -> bool {
        let Record::Request(request) = record else { return false };
        let is_inside =
            request.valid_at.version >= self.start && self.fit(request.valid_at) == Fit::Same;
        let since = self.after(request.valid_at.version).filter(|_| is_inside);
        since.is_some_and(|since| {
            verdict::decide(request, point, since.map(|logged| &logged.decided))
        })
    }

    /// Adds the next record, which is `size` bytes when encoded, with its verdict.
    pub(crate) fn push(
        &mut self,
        point: Point,
        batch: Point,
        record: Record,
        size: usize,
        committed: bool,
    ) -> Arc<Logged> {
        let mut totals = self.records.back().map_or(self.base.1, |last| last.totals);
        let load_before = totals.load();
        totals.weight += verdict::weight(&record, size);
        let decided = Decided::new(point, record, committed);
        totals.stored += decided.commit().map_or(0, |request| request.stored_bytes.into());
        while point.version.0 - self.start.0 > MIN_WINDOW_RECORDS
            && self
                .at(self.start)
                .is_some_and(|(_, at)| totals.weight - at.weight > self.window_bytes)
        {
            self.start = self.start.next();
        }
        let load = totals.load() - load_before;
        while self.peaks.pop_back_if(|(_, peak)| *peak <= load).is_some() {}
        self.peaks.push_back((point.version, load));
        let logged = Arc::new(Logged { decided, batch, window_start: self.start, totals });
        self.records.push_back(Arc::clone(&logged));
        logged
    }

    /// Removes the records up to `version` that are before the window. Returns them, so that the caller can
    /// drop them outside any lock.
    pub(crate) fn trim(&mut self, version: Version) -> Vec<Arc<Logged>> {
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
