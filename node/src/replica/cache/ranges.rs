//! The ranges of keys that the cache holds completely, so that a scan of them needs no call of the store.
//!
//! The index is an ordered map of *slots*. A slot stands for one cached key, and for the gap that follows the
//! key. A range that does not start at a live key starts with a slot for an absent key. So every slot has an
//! entry in the cache, and the cache's eviction policy bounds the index.
//!
//! # Invariants
//!
//! 1. From a slot's version `since` on, no key in its gap has a value.
//! 2. Every commit to a slot's key is written into the slot's entry, or removes the slot first.
//!
//! Every node sees every commit, so it can keep both invariants: a put into a gap adds a slot. Evicting a live
//! key leaves a hole in its range. The slot of a deleted key joins the gap before it, so deleted keys cost a
//! scan nothing.
//!
//! # A timeline
//!
//! A scan of `q/` finds `q/1` in *current*, at checkpoint 4. The index gets a slot for `q/`, which is absent, and
//! a slot for `q/1`, whose gap ends at `q0`. Commit 5 puts `q/2`, which splits that gap. Commit 6 deletes `q/1`.
//! Once no snapshot is older than 6, the gap of `q/` grows to reach `q/2`, and holds from version 6 on.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{KeyRange, Version};
use ordino_stm::ordered::Snapshot;

use crate::keys::just_after;
use crate::replica::cache::entry::Entry;

/// The memory of a slot in a map whose nodes are half full, not counting the end of its gap.
const SLOT_BYTES: usize = 80;
/// The most slots of deleted keys that are kept for the sake of old snapshots.
const KEPT_DELETED: usize = 4096;
/// The most slots that one scan visits while it holds the lock.
const VISITS: usize = 2048;
pub(super) const FOREVER: Version = Version(u64::MAX);

#[derive(Default)]
pub(super) struct Ranges {
    slots: BTreeMap<ByKey, Slot>,
    /// The keys whose slots are waiting to be removed, each with the version that deleted it, oldest first.
    deleted: VecDeque<(Version, Bytes)>,
    bytes: usize,
}

struct Slot {
    /// The oldest snapshot that may use the slot.
    since: Version,
    /// Outside these versions the key has no value. Within them, the entry says what the key holds.
    live: Range<Version>,
    /// Where the gap ends. `None` means at the next slot's key.
    end: Option<Box<Bytes>>,
}

impl Slot {
    /// Whether the gap reaches `bound`, which must not be past the next slot's key.
    fn reaches(&self, bound: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| end[..] >= *bound)
    }

    fn bytes(&self) -> usize {
        SLOT_BYTES + self.end.as_ref().map_or(0, |end| size_of::<Bytes>() + end.len())
    }
}

/// The live keys at one end of a range, in the order of the scan.
pub(crate) struct CachedPage {
    /// The keys are tagged.
    pub(crate) entries: Vec<ordino_api::Entry>,
    /// The part of the range that has no other live keys. It is not empty.
    pub(crate) covered: KeyRange,
}

/// Collects the entries of a page, until the page is full.
pub(super) struct PageBuilder<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) entries: Vec<ordino_api::Entry>,
    pub(super) wants_values: bool,
    pub(super) keys_left: usize,
    pub(super) bytes_left: usize,
}

impl PageBuilder<'_> {
    fn may_use(&self, slot: &Slot) -> bool {
        slot.since.0 <= self.snapshot.version()
    }

    /// Adds the key if it is live. Returns false if its value is not in memory.
    fn add(&mut self, entry: &Entry, slot: &Slot) -> bool {
        let version = Version(self.snapshot.version());
        if !slot.live.contains(&version) {
            return true;
        }
        let Some((since, value)) = entry.body(self.snapshot).versioned_at(version) else {
            return false;
        };
        if let Some(value) = value {
            let value = if self.wants_values { value.clone().into() } else { Bytes::new() };
            self.keys_left -= 1;
            self.bytes_left = self.bytes_left.saturating_sub(entry.key.len() + value.len());
            self.entries.push(ordino_api::Entry::new(entry.key.clone(), value, since.0));
        }
        true
    }

    fn is_full(&self) -> bool {
        self.keys_left == 0 || self.bytes_left == 0
    }
}

impl Ranges {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Fills `page` from the start of `range`. Returns where the page ends.
    pub(super) fn scan_up(&self, range: &KeyRange, page: &mut PageBuilder) -> Bytes {
        let Some((first, _)) = self.last(Included(&range.start)) else {
            return range.start.clone();
        };
        let mut slots =
            self.slots.range::<[u8], _>((Included(&first.0.key[..]), Unbounded)).peekable();
        let mut visits = 0;
        while let Some((ByKey(entry), slot)) = slots.next() {
            entry.note_use();
            visits += 1;
            if entry.key >= range.end || visits > VISITS || !page.may_use(slot) {
                return entry.key.clone();
            }
            if entry.key >= range.start && !page.add(entry, slot) {
                return entry.key.clone();
            }
            if page.is_full() {
                return just_after(&entry.key);
            }
            if let Some(end) = &slot.end
                && slots.peek().is_none_or(|(next, _)| **end < next.0.key)
            {
                return Bytes::clone(end);
            }
        }
        range.start.clone()
    }

    /// Fills `page` from the end of `range`. Returns where the page starts.
    pub(super) fn scan_down(&self, range: &KeyRange, page: &mut PageBuilder) -> Bytes {
        let mut reached = &range.end;
        let slots = self.slots.range::<[u8], _>((Unbounded, Excluded(&range.end[..])));
        for (ByKey(entry), slot) in slots.rev().take(VISITS) {
            if page.is_full()
                || *reached <= range.start
                || !page.may_use(slot)
                || !slot.reaches(reached)
            {
                break;
            }
            entry.note_use();
            if entry.key >= range.start && !page.add(entry, slot) {
                return just_after(&entry.key);
            }
            reached = &entry.key;
        }
        reached.clone()
    }

    /// Records that `keys` are the only keys of `range` that have a value at `since` or later. Each key comes
    /// with the version that deleted it, or with `FOREVER`. `make_entry` gives the cache's entry for a key.
    pub(super) fn cover(
        &mut self,
        range: &KeyRange,
        since: Version,
        keys: Vec<(Arc<Entry>, Version)>,
        make_entry: impl FnOnce(&Bytes) -> Arc<Entry>,
    ) {
        // If a gap runs past the end of the range, the last new slot inherits the rest of that gap.
        let overhang = self.last(Excluded(&range.end)).filter(|(_, slot)| slot.reaches(&range.end));
        let (end, end_since) = match overhang {
            Some((_, slot)) => (slot.end.clone(), slot.since),
            None => (Some(Box::new(range.end.clone())), since),
        };
        let inside =
            self.slots.range::<[u8], _>((Included(&range.start[..]), Excluded(&range.end[..])));
        for key in Vec::from_iter(inside.map(|(old, _)| old.0.key.clone())) {
            self.take(&key);
        }

        let mut new = Vec::with_capacity(keys.len() + 1);
        if let Some((entry, before)) = self.take_touching(&range.start) {
            new.push((entry, Slot { since: before.since.max(since), end: None, ..before }));
        } else if keys.first().is_none_or(|(first, _)| first.key != range.start) {
            new.push((make_entry(&range.start), Slot { since, live: since..since, end: None }));
        }
        for (entry, deleted_at) in keys {
            self.deleted.extend((deleted_at != FOREVER).then(|| (deleted_at, entry.key.clone())));
            new.push((entry, Slot { since, live: Version(0)..deleted_at, end: None }));
        }
        if let Some((_, last)) = new.last_mut() {
            (last.end, last.since) = (end, last.since.max(end_since));
        }
        new.into_iter().for_each(|(entry, slot)| self.put(entry, slot));
    }

    /// Follows a write that the commit at `version` makes to `entry`.
    pub(super) fn follow(&mut self, entry: &Arc<Entry>, version: Version, is_delete: bool) {
        let mut up_to_key = self.slots.range_mut::<[u8], _>((Unbounded, Included(&entry.key[..])));
        let Some((ByKey(found), slot)) = up_to_key.next_back() else { return };
        if Arc::ptr_eq(found, entry) {
            if !is_delete {
                slot.live = if slot.live.is_empty() { version } else { slot.live.start }..FOREVER;
            } else if slot.live.end == FOREVER {
                slot.live.end = version;
                self.deleted.push_back((version, entry.key.clone()));
            }
        } else if found.key == entry.key {
            // The slot's entry is being evicted, so the write goes into a new entry.
            self.remove(&entry.key);
            self.follow(entry, version, is_delete);
        } else if !is_delete && slot.end.as_ref().is_none_or(|end| **end > entry.key) {
            let (since, end) = (slot.since, slot.end.take());
            self.slots
                .insert(ByKey(Arc::clone(entry)), Slot { since, live: version..FOREVER, end });
            self.bytes += SLOT_BYTES;
        }
    }

    /// Removes the slot of an entry that has left the cache.
    pub(super) fn forget(&mut self, entry: &Arc<Entry>) {
        if self
            .slots
            .get_key_value(&entry.key[..])
            .is_some_and(|(found, _)| Arc::ptr_eq(&found.0, entry))
        {
            self.remove(&entry.key);
        }
    }

    /// Removes the slots of keys that were deleted by `oldest_snapshot`, and of later keys if there are too many.
    /// Returns whether there may be more to remove.
    pub(super) fn remove_deleted(&mut self, oldest_snapshot: Version) -> bool {
        for _ in 0..VISITS {
            let has_too_many = self.deleted.len() > KEPT_DELETED;
            let Some((version, key)) =
                self.deleted.pop_front_if(|(at, _)| has_too_many || *at <= oldest_snapshot)
            else {
                return false;
            };
            // The first slot of a range stays, because it holds the range's first gap.
            let is_inside =
                self.last(Excluded(&key)).is_some_and(|(_, before)| before.reaches(&key));
            if is_inside && self.slots.get(&key[..]).is_some_and(|slot| slot.live.end == version) {
                self.remove(&key);
            }
        }
        true
    }

    /// Removes a slot. If its key is absent, the gap before it takes over the key and its gap.
    fn remove(&mut self, key: &Bytes) {
        let Some((_, slot)) = self.take(key) else { return };
        let Some((entry, mut before)) = self.take_touching(key) else { return };
        if slot.live.end == FOREVER {
            before.end = Some(Box::new(key.clone()));
        } else {
            (before.end, before.since) =
                (slot.end, before.since.max(slot.since).max(slot.live.end));
        }
        self.put(entry, before);
    }

    fn last(&self, bound: Bound<&[u8]>) -> Option<(&ByKey, &Slot)> {
        self.slots.range::<[u8], _>((Unbounded, bound)).next_back()
    }

    /// Takes out the last slot below `key`, if its gap reaches `key`.
    fn take_touching(&mut self, key: &[u8]) -> Option<(Arc<Entry>, Slot)> {
        let (before, _) = self.last(Excluded(key)).filter(|(_, slot)| slot.reaches(key))?;
        self.take(&before.0.key.clone())
    }

    fn take(&mut self, key: &[u8]) -> Option<(Arc<Entry>, Slot)> {
        let (ByKey(entry), slot) = self.slots.remove_entry(key)?;
        self.bytes -= slot.bytes();
        Some((entry, slot))
    }

    fn put(&mut self, entry: Arc<Entry>, slot: Slot) {
        self.bytes += slot.bytes();
        self.slots.insert(ByKey(entry), slot);
    }
}

/// Orders entries by their keys, so that the map needs no second copy of each key.
struct ByKey(Arc<Entry>);

impl Borrow<[u8]> for ByKey {
    fn borrow(&self) -> &[u8] {
        &self.0.key
    }
}

impl Ord for ByKey {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.key.cmp(&other.0.key)
    }
}

impl PartialOrd for ByKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ByKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.key == other.0.key
    }
}

impl Eq for ByKey {}
