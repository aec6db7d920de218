//! Scanning the cache, and teaching it the ranges that a scan has read from the store.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{Index, KeyRange, Version, Versioned};
use ordino_stm::ordered::Snapshot;

use crate::replica::cache::Cache;
use crate::replica::cache::entry::{Entry, Source};
use crate::replica::cache::ranges::{CachedPage, FOREVER, PageBuilder, Ranges};

/// A page with at most this many live keys is always cached. It takes little memory, and may save reading many
/// tombstones.
const FEW_KEYS: usize = 4;

impl Cache {
    /// Whether to cache the page that has these rows, and whose scan started at `start`. A full cache takes a page
    /// only when the page is read a second time, so that a scan of cold data does not evict what is in use.
    pub(crate) fn admits(&self, start: &[u8], rows: &BTreeMap<Bytes, Versioned>) -> bool {
        !self.clock.is_nearly_full()
            || rows.values().filter(|row| row.value.is_some()).count() <= FEW_KEYS
            || self.recent_pages.note(start)
    }

    /// The first `keys` live keys of `range`, or fewer if they reach `bytes` or a part of the range that the cache
    /// lacks. `None` if the cache lacks the very first part.
    pub(crate) fn scan(
        &self,
        snapshot: &Snapshot,
        (range, reverse): (&KeyRange, bool),
        (keys, bytes): (usize, usize),
        wants_values: bool,
    ) -> Option<CachedPage> {
        let entries = Vec::with_capacity(keys.min(128));
        let mut page =
            PageBuilder { snapshot, entries, wants_values, keys_left: keys, bytes_left: bytes };
        let mut covered = range.clone();
        if reverse {
            covered.start = self.ranges.read().scan_down(range, &mut page).max(covered.start);
        } else {
            covered.end = self.ranges.read().scan_up(range, &mut page).min(covered.end);
        }
        (covered.start < covered.end).then_some(CachedPage { entries: page.entries, covered })
    }

    /// Caches a whole range. `rows` is every row that *current* had in the range when the index row was `index`.
    pub(crate) fn cover(
        &self,
        snapshot: &Snapshot,
        range: &KeyRange,
        index: &Index,
        rows: &BTreeMap<Bytes, Versioned>,
    ) {
        let (mut tail, checkpoint) = (self.tail.lock(), index.checkpoint.version);
        // The tail must have every commit that the rows lack. Holding its lock keeps new commits out meanwhile.
        if tail.unpinned() > checkpoint {
            return;
        }
        // The copies keep the cache from holding on to the store's whole answer.
        let copy = |key: &Bytes| Bytes::copy_from_slice(key);
        let range = KeyRange { start: copy(&range.start), end: copy(&range.end) };
        // Find the entries under the lock. If an entry is being evicted, its eviction then removes its new slot.
        self.change_ranges(|ranges| {
            let live = rows.iter().filter(|(_, row)| row.value.is_some());
            let mut keys =
                BTreeMap::from_iter(live.map(|(key, _)| (key, (self.entry(&copy(key)), FOREVER))));
            for (key, pinned) in tail.within(&range) {
                keys.insert(key, (Arc::clone(&pinned.entry), pinned.deleted_at.unwrap_or(FOREVER)));
            }
            let absent = Versioned::new(index.horizon, None);
            for (key, (entry, _)) in &keys {
                self.fill_from(entry, snapshot, rows.get(*key).unwrap_or(&absent));
            }
            ranges.cover(&range, checkpoint, keys.into_values().collect(), |key| self.entry(key));
        });
        drop(tail);
        self.evict();
    }

    /// Loads the body that `snapshot` finds in `entry`, if the key's row of *current* has that body's value.
    fn fill_from(&self, entry: &Entry, snapshot: &Snapshot, row: &Versioned) {
        let body = entry.body(snapshot);
        let has_value = match &body.source {
            Source::Current => true,
            Source::WriteSet(place) => place.version == row.version && row.value.is_some(),
            Source::Request => false,
        };
        if has_value && !body.is_loaded() {
            body.fill(row.clone());
            self.clock.charge(entry, |held| held.max(body.heap_bytes()));
        }
    }

    /// Takes deleted keys out of the cached ranges, once no snapshot is old enough to see them.
    pub(crate) fn forget_deleted(&self, oldest_snapshot: Version) {
        while self.change_ranges(|ranges| ranges.remove_deleted(oldest_snapshot)) {}
    }

    /// Changes the cached ranges, and counts their memory against the budget.
    pub(super) fn change_ranges<T>(&self, change: impl FnOnce(&mut Ranges) -> T) -> T {
        let mut ranges = self.ranges.write();
        let (before, result) = (ranges.bytes(), change(&mut ranges));
        self.clock.adjust(ranges.bytes() as isize - before as isize);
        result
    }
}
