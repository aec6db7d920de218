//! Keeping the cache within its budget, with the CLOCK eviction policy. A hit only has to set one flag.

use std::sync::Arc;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::SegQueue;

use crate::replica::cache::entry::Entry;

/// The memory of an entry, not counting its key and a long value. This covers the `Entry` itself, and its
/// slots in the hash table and in the clock's queue.
const ENTRY_BYTES: usize = 416;
/// `charged` of an entry that has left the cache. A late load must not count it again.
const GONE: usize = usize::MAX;

/// An entry's memory, less its value.
fn weight(entry: &Entry) -> usize {
    ENTRY_BYTES + entry.key.len()
}

pub(super) struct Evictor {
    /// Every entry of the cache, in the order in which the hand reaches them.
    line: SegQueue<Arc<Entry>>,
    /// Signed, because an eviction may subtract a charge just before it is added.
    bytes: AtomicIsize,
    budget: isize,
}

impl Evictor {
    pub(super) fn new(budget: usize) -> Self {
        let budget = isize::try_from(budget).unwrap_or(isize::MAX);
        Self { line: SegQueue::new(), bytes: AtomicIsize::new(0), budget }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed).max(0) as u64
    }

    /// Whether less than a sixteenth of the budget is free.
    pub(super) fn is_nearly_full(&self) -> bool {
        self.bytes.load(Relaxed) > self.budget - self.budget / 16
    }

    pub(super) fn admit(&self, entry: Arc<Entry>) {
        self.bytes.fetch_add(weight(&entry) as isize, Relaxed);
        self.line.push(entry);
    }

    /// Counts a change in memory that belongs to no single entry.
    pub(super) fn adjust(&self, bytes: isize) {
        if bytes != 0 {
            self.bytes.fetch_add(bytes, Relaxed);
        }
    }

    /// Changes how many bytes of value are counted for `entry`.
    pub(super) fn charge(&self, entry: &Entry, change: impl Fn(usize) -> usize) {
        if let Ok(old) =
            entry.charged.fetch_update(Relaxed, Relaxed, |old| (old != GONE).then(|| change(old)))
        {
            self.bytes.fetch_add(change(old) as isize - old as isize, Relaxed);
        }
    }

    /// Calls `remove` on victims until the cache fits its budget, or `patience` pinned entries have been
    /// skipped.
    pub(super) fn evict(&self, mut patience: usize, remove: impl Fn(&Arc<Entry>)) {
        let over = || self.bytes.load(Relaxed) > self.budget;
        // Go round twice, because the first pass may only clear the `used` flags.
        let mut steps = if over() { 2 * self.line.len() } else { 0 };
        while steps > 0
            && over()
            && let Some(entry) = self.line.pop()
        {
            steps -= 1;
            if entry.take_use() {
                self.line.push(entry);
            } else if entry.mark_evicted() {
                remove(&entry);
                let value = entry.charged.swap(GONE, Relaxed);
                self.bytes.fetch_sub((weight(&entry) + value) as isize, Relaxed);
            } else {
                self.line.push(entry);
                let Some(left) = patience.checked_sub(1) else { return };
                patience = left;
            }
        }
    }
}
