//! Keys to versioned boxes.
//!
//! # Invariants
//!
//! 1. While an entry is in the map, every commit to its key is written into its box.
//! 2. An entry is pinned in the map, and in the tail, while its last commit is past the
//!    replica's checkpoint. So a key with no entry has no commit that *current* lacks.
//! 3. A box starts with one body, its *base*, which stands for whatever the key held before the
//!    first commit in the box. A reader makes the entry first, and then loads the base from *current*.
//!
//! A load therefore cannot pass for newer than it is. It only ever fills the base, which commits
//! cover and never replace; and the row loaded says from which version it holds, so that an older
//! snapshot knows to go to *history*. If the entry was evicted meanwhile, it fills a box that later
//! readers will not find.
//!
//! The STM makes a box compact by cloning its newest body, once every snapshot in memory has reached
//! that. The clone of a base still says from which version it holds. A load that lands after the
//! clone fills a body that later readers will not find, and one of them loads it again.
//!
//! # A timeline
//!
//! R, at version 5, misses x and makes its entry. Its load is slow. Commit 6 writes x into the same
//! box. The load lands, with the value of version 3. R reads that; snapshots at 6 read the commit.
//! Had the indexer folded 6 first, the base would say "from 6", and R would ask *history*.

mod entry;
mod eviction;
mod slot;
mod tail;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use ordino_sequencer::format::{KeyRange, Placed, Request, USER_TAG};
use ordino_stm::ordered::{Snapshot, Timeline, Writes};
use parking_lot::Mutex;

pub(crate) use self::entry::{Body, Entry, Place, Source};
use self::eviction::Clock;
use self::slot::{Lookup, Slot};
use self::tail::Tail;
use crate::{Value, Version};

pub(crate) struct Cache {
    timeline: Arc<Timeline>,
    entries: papaya::HashMap<Slot, (), foldhash::fast::RandomState>,
    tail: Mutex<Tail>,
    clock: Clock,
}

impl Cache {
    pub(crate) fn new(timeline: Arc<Timeline>, budget: usize) -> Self {
        Self {
            timeline,
            entries: papaya::HashMap::default(),
            tail: Mutex::default(),
            clock: Clock::new(budget),
        }
    }

    /// The value of a user's key at `snapshot`, if it is in memory. No lock and no allocation.
    #[inline]
    pub(crate) fn get(&self, key: &[u8], snapshot: &Snapshot) -> Option<Option<Value>> {
        let entries = self.entries.pin();
        let (slot, ()) = entries.get_key_value(&Lookup { tag: USER_TAG, key })?;
        // Checked first, so that readers of a hot key share its cache line.
        if !slot.used.load(Relaxed) {
            slot.used.store(true, Relaxed);
        }
        snapshot.read(&slot.vbox).value_at(Version(snapshot.version())).cloned()
    }

    /// Whether the cache shows that a user's key has been written since `snapshot`.
    pub(crate) fn is_overwritten(&self, key: &[u8], snapshot: &Snapshot) -> bool {
        let entries = self.entries.pin();
        entries
            .get_key_value(&Lookup { tag: USER_TAG, key })
            .is_some_and(|(slot, ())| !snapshot.is_current(&slot.vbox))
    }

    /// The last commit to a tagged key, if *current* may lack it.
    pub(crate) fn unindexed_commit(&self, key: &[u8]) -> Option<Version> {
        self.entries.pin().get_key_value(&Lookup::of(key))?.0.entry.pinned_by()
    }

    /// The memory that it counts itself as taking.
    pub(crate) fn bytes(&self) -> u64 {
        self.clock.bytes()
    }

    /// The entry of a tagged key, made if there is none.
    pub(crate) fn entry(&self, key: &Bytes) -> Arc<Entry> {
        let entries = self.entries.pin();
        loop {
            if let Some((slot, ())) = entries.get_key_value(&Lookup::of(key)) {
                return Arc::clone(&slot.entry);
            }
            let vbox = self.timeline.vbox(Body::unloaded(Source::Current));
            let entry = Arc::new(Entry::new(key.clone(), vbox));
            if entries.try_insert(Slot::new(Arc::clone(&entry)), ()).is_ok() {
                self.clock.admit(Arc::clone(&entry));
                return entry;
            }
        }
    }

    /// Adds the writes of a commit to `writes`, and pins their keys. `own` has the values, in the
    /// same order, if this node is the origin. Commits come one at a time, in order.
    pub(crate) fn stage(
        &self,
        writes: &mut Writes,
        request: &Request,
        version: Version,
        own: Option<&[Option<Bytes>]>,
    ) {
        let mut tail = self.tail.lock();
        for (place, write) in request.writes.iter().enumerate() {
            let body = match (&write.value, own.and_then(|values| values.get(place))) {
                (Placed::Deleted, _) => Body::known(version, None),
                (Placed::Inline(value), _) => Body::known(version, Some(value)),
                (Placed::Stored { .. }, Some(value)) => Body::known(version, value.as_ref()),
                (&Placed::Stored { piece }, None) => {
                    Body::unloaded(Source::WriteSet(Box::new(Place {
                        id: request.id,
                        piece,
                        version,
                    })))
                }
            };
            let entry = self.pin(&write.key, version);
            self.clock.charge(&entry, |_| body.heap_bytes());
            writes.set(&entry.vbox, body);
            tail.push(version, entry);
        }
    }

    fn pin(&self, key: &Bytes, version: Version) -> Arc<Entry> {
        loop {
            let entry = self.entry(key);
            if entry.pin(version) {
                return entry;
            }
            // It is being evicted. Finish that, so that no reader finds it once this commit shows.
            self.remove(&entry);
        }
    }

    /// Unpins the keys that no commit after `checkpoint` has written.
    pub(crate) fn unpin(&self, checkpoint: Version) {
        self.tail.lock().unpin(checkpoint);
    }

    /// The first `limit` pinned entries of a range.
    pub(crate) fn tail(&self, range: &KeyRange, reverse: bool, limit: usize) -> Vec<Arc<Entry>> {
        self.tail.lock().range(range, reverse, limit)
    }

    /// Counts what was loaded into `body`, which is of `entry`, and makes room for it.
    pub(crate) fn loaded(&self, entry: &Entry, body: &Body) {
        self.clock.charge(entry, |held| held.max(body.heap_bytes()));
        self.evict();
    }

    /// Evicts down to the budget, giving up early if the entries in line are pinned.
    pub(crate) fn evict(&self) {
        self.evict_with(64);
    }

    /// Evicts down to the budget, or until all that is left is pinned.
    pub(crate) fn evict_thoroughly(&self) {
        self.evict_with(self.entries.len());
    }

    fn evict_with(&self, patience: usize) {
        let take_use = |entry: &Entry| {
            let entries = self.entries.pin();
            entries
                .get_key_value(&Lookup::of(&entry.key))
                .is_some_and(|(slot, ())| slot.used.swap(false, Relaxed))
        };
        self.clock.evict(patience, take_use, |entry| self.remove(entry));
    }

    fn remove(&self, entry: &Arc<Entry>) {
        let is_it = |found: &Slot, (): &()| Arc::ptr_eq(&found.entry, entry);
        let _ = self.entries.pin().remove_if(&Lookup::of(&entry.key), is_it);
    }
}
