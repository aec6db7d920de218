//! Looking keys up in the cache, with no lock and no allocation.
//!
//! A hit waits for memory twice: for its bucket, and then for its entry. A lookup of many keys prefetches
//! both a few keys ahead, so that they arrive before they are needed.

use std::ops::ControlFlow;

use ordino_format::{USER_TAG, Version};
use ordino_stm::internals::{Found, Lookups};
use ordino_stm::ordered::Snapshot;

use crate::replica::cache::Cache;
use crate::replica::cache::entry::Entry;
use crate::value::Value;

/// Entries are fetched this many keys ahead, and buckets twice as many.
const AHEAD: usize = 8;

/// A run of lookups. Entries that are evicted meanwhile are freed at its end.
pub(crate) struct Hits<'a> {
    cache: &'a Cache,
    lookups: Lookups<'a, Entry>,
}

impl Cache {
    /// Starts a run of lookups. They take no lock and allocate nothing.
    #[inline]
    pub(crate) fn hits(&self) -> Hits<'_> {
        Hits { cache: self, lookups: self.entries.enter() }
    }
}

impl Hits<'_> {
    #[inline]
    pub(super) fn find(&self, (tag, untagged): (u8, &[u8])) -> Option<Found<'_, Entry>> {
        self.lookups.find(self.cache.hash(untagged), |entry| entry.has_key(tag, untagged))
    }

    /// The value of any key at `snapshot`, and the version that wrote it, if the value is in memory.
    pub(crate) fn versioned(
        &self,
        key: (u8, &[u8]),
        snapshot: &Snapshot,
    ) -> Option<(Version, Option<Value>)> {
        let entry = self.find(key)?;
        entry.note_use();
        entry.body(snapshot).versioned_at(Version(snapshot.version())).cloned()
    }

    /// Calls `see` with the value of a user's key at `snapshot`, if the value is in memory.
    #[inline(always)]
    pub(crate) fn with<R>(
        &self,
        key: &[u8],
        snapshot: &Snapshot,
        see: impl FnOnce(&Option<Value>) -> R,
    ) -> Option<R> {
        self.with_hashed(self.cache.hash(key), key, snapshot, see)
    }

    /// Calls `see` with the value of each of `keys` in turn, until `see` breaks. Stops and returns false at
    /// the first value that is not in memory.
    #[inline(always)]
    pub(crate) fn with_each(
        &self,
        keys: &[impl AsRef<[u8]>],
        snapshot: &Snapshot,
        mut see: impl FnMut(&[u8], &Option<Value>) -> ControlFlow<()>,
    ) -> bool {
        const KEPT: usize = 4 * AHEAD;
        let mut hashes = [0; KEPT];
        for lead in 0..keys.len() + 2 * AHEAD {
            let behind = |steps| {
                let place = lead.checked_sub(steps)?;
                Some((place % KEPT, keys.get(place)?.as_ref()))
            };
            if let Some((place, key)) = behind(0) {
                hashes[place] = self.cache.hash(key);
                self.lookups.prefetch_bucket(hashes[place]);
            }
            if let Some((place, _)) = behind(AHEAD) {
                self.lookups.prefetch_entry(hashes[place]);
            }
            if let Some((place, key)) = behind(2 * AHEAD) {
                match self.with_hashed(hashes[place], key, snapshot, |value| see(key, value)) {
                    Some(ControlFlow::Continue(())) => {}
                    ended => return ended.is_some(),
                }
            }
        }
        true
    }

    #[inline(always)]
    fn with_hashed<R>(
        &self,
        hash: u64,
        key: &[u8],
        snapshot: &Snapshot,
        see: impl FnOnce(&Option<Value>) -> R,
    ) -> Option<R> {
        let entry = self.lookups.find(hash, |entry| entry.has_key(USER_TAG, key))?;
        entry.note_use();
        entry.body(snapshot).value_at(Version(snapshot.version())).map(see)
    }
}
