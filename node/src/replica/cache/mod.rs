//! The cache, which maps keys to versioned boxes.
//!
//! # Invariants
//!
//! 1. While an entry is in the table, every commit to its key is written into its box.
//! 2. An entry is pinned in the table, and in the tail, while its last commit is past the
//!    replica's checkpoint. So a key with no entry has no commit that *current* lacks.
//! 3. A box starts with one body, its *base*, which stands for whatever the key held before the
//!    first commit in the box. A reader makes the entry first, and then loads the base from *current*.
//!
//! So a loaded value is never mistaken for a newer value. A load only fills the base. Commits add bodies on
//! top of the base, and never replace it. The loaded row says from which version it holds, so an older
//! snapshot knows to read *history*. If the entry was evicted during the load, the load fills a box that
//! later readers will not find.
//!
//! The STM compacts a box by cloning its newest body, once every snapshot in memory has reached that body.
//! The clone of a base still says from which version it holds. A load that finishes after the cloning fills
//! a body that later readers will not find, so a later reader loads the value again.
//!
//! A scan loads bases in the other order: it reads *current* first, and then makes the entries. That is safe only
//! if no commit after the rows' checkpoint has been unpinned meanwhile, which `cover` checks.
//!
//! # A timeline
//!
//! R, at version 5, misses x and makes its entry. Its load is slow. Commit 6 writes x into the same
//! box. The load lands, with the value of version 3. R reads that; snapshots at 6 read the commit.
//! Had the indexer folded 6 first, the base would say "from 6", and R would ask *history*.

pub(crate) mod entry;
mod eviction;
mod hits;
pub(crate) mod ranges;
mod recent_pages;
mod scans;
mod tail;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{KeyRange, Request, USER_TAG, Version, WrittenValue};
use ordino_stm::internals::Table;
use ordino_stm::ordered::{Snapshot, Timeline, Writes};
use parking_lot::{Mutex, RwLock};

use crate::replica::cache::entry::{Body, Entry, Place, Source, untag};
use crate::replica::cache::eviction::Evictor;
use crate::replica::cache::ranges::Ranges;
use crate::replica::cache::recent_pages::RecentPages;
use crate::replica::cache::tail::Tail;

pub(crate) struct Cache {
    timeline: Arc<Timeline>,
    entries: Table<Entry>,
    hasher: foldhash::fast::RandomState,
    tail: Mutex<Tail>,
    /// To take both locks, take the lock of `tail` first.
    ranges: RwLock<Ranges>,
    recent_pages: RecentPages,
    clock: Evictor,
}

impl Cache {
    pub(crate) fn new(timeline: Arc<Timeline>, budget: usize) -> Self {
        Self {
            timeline,
            entries: Table::default(),
            hasher: Default::default(),
            tail: Mutex::default(),
            ranges: RwLock::default(),
            recent_pages: RecentPages::default(),
            clock: Evictor::new(budget),
        }
    }

    /// Whether the cache shows that a user's key has been written since `snapshot`.
    pub(crate) fn is_overwritten(&self, key: &[u8], snapshot: &Snapshot) -> bool {
        self.hits().find((USER_TAG, key)).is_some_and(|entry| entry.is_overwritten(snapshot))
    }

    /// The last commit to a tagged key, if *current* may lack it.
    pub(crate) fn unindexed_commit(&self, key: &[u8]) -> Option<Version> {
        self.hits().find(untag(key))?.pinned_by()
    }

    /// The hash leaves out the tag, so that a user's key can be looked up without being copied.
    #[inline]
    fn hash(&self, untagged: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(untagged);
        hasher.finish()
    }

    /// The cache's estimate of its own memory.
    pub(crate) fn bytes(&self) -> u64 {
        self.clock.bytes()
    }

    /// The entry of a tagged key, made if there is none.
    pub(crate) fn entry(&self, key: &Bytes) -> Arc<Entry> {
        let (tag, untagged) = untag(key);
        if let Some(entry) = self.hits().find((tag, untagged)) {
            return Arc::clone(&entry);
        }
        let entry = Arc::new(Entry::new(key.clone(), &self.timeline));
        let other =
            self.entries.insert(self.hash(untagged), &entry, |it| it.has_key(tag, untagged));
        other.unwrap_or_else(|| {
            self.clock.admit(Arc::clone(&entry));
            entry
        })
    }

    /// Adds the writes of a commit to `writes`, and pins their keys. `own_value` gives a key's value
    /// if this node is the origin. Commits come one at a time, in order.
    pub(crate) fn stage<'a>(
        &self,
        writes: &mut Writes,
        request: &Request,
        version: Version,
        own_value: impl Fn(&[u8]) -> Option<&'a Bytes>,
    ) {
        let mut tail = self.tail.lock();
        for write in &request.writes {
            let body = match &write.value {
                WrittenValue::Deleted => Body::known(version, None),
                WrittenValue::Inline(value) => Body::known(version, Some(value)),
                &WrittenValue::Stored { piece } => match own_value(&write.key) {
                    Some(value) => Body::known(version, Some(value)),
                    None => Body::unloaded(Source::WriteSet(Box::new(Place {
                        id: request.id,
                        piece,
                        version,
                    }))),
                },
            };
            let entry = self.pin(&write.key, version);
            self.clock.charge(&entry, |_| body.heap_bytes());
            entry.write(writes, body);
            let is_delete = write.value == WrittenValue::Deleted;
            self.change_ranges(|ranges| ranges.follow(&entry, version, is_delete));
            tail.push(version, entry, is_delete);
        }
    }

    fn pin(&self, key: &Bytes, version: Version) -> Arc<Entry> {
        loop {
            let entry = self.entry(key);
            if entry.pin(version) {
                return entry;
            }
            // The entry is being evicted. Finish the eviction, so that no reader finds the entry once this
            // commit is visible.
            self.remove(&entry);
        }
    }

    /// Unpins the keys that no commit after `checkpoint` has written.
    pub(crate) fn unpin(&self, checkpoint: Version) {
        self.tail.lock().unpin(checkpoint);
    }

    /// The first `limit` pinned entries of a range.
    pub(crate) fn tail(&self, range: &KeyRange, reverse: bool, limit: usize) -> Vec<Arc<Entry>> {
        let mut tail = self.tail.lock();
        let mut within = tail.within(range).map(|(_, pinned)| Arc::clone(&pinned.entry));
        let next = || if reverse { within.next_back() } else { within.next() };
        std::iter::from_fn(next).take(limit).collect()
    }

    /// Counts the memory of the value that was loaded into `body`, and evicts to make room for it. `body`
    /// belongs to `entry`.
    pub(crate) fn loaded(&self, entry: &Entry, body: &Body) {
        self.clock.charge(entry, |held| held.max(body.heap_bytes()));
        self.evict();
    }

    /// Evicts down to the budget, but gives up early if many of the next candidates are pinned.
    pub(crate) fn evict(&self) {
        self.evict_with(64);
    }

    /// Evicts down to the budget, or until all that is left is pinned.
    pub(crate) fn evict_thoroughly(&self) {
        self.evict_with(self.entries.count());
    }

    fn evict_with(&self, patience: usize) {
        self.clock.evict(patience, |entry| {
            self.remove(entry);
            self.change_ranges(|ranges| ranges.forget(entry));
        });
    }

    fn remove(&self, entry: &Arc<Entry>) {
        self.entries.remove(self.hash(untag(&entry.key).1), entry);
    }
}
