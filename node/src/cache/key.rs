//! The keys of the cache's map.

use std::hash::{Hash, Hasher};

use smallvec::SmallVec;

/// A tagged key. A short one is inside the map's own entry, which saves a hit one wait for memory.
#[derive(PartialEq, Eq)]
pub(super) struct MapKey(SmallVec<[u8; 32]>);

impl MapKey {
    pub(super) fn new(tagged: &[u8]) -> Self {
        Self(SmallVec::from_slice(tagged))
    }
}

impl Hash for MapKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Lookup::of(&self.0).hash(state);
    }
}

/// A key apart from its tag, so that a user's key is found without a copy.
#[derive(PartialEq)]
pub(super) struct Lookup<'a> {
    pub(super) tag: u8,
    pub(super) key: &'a [u8],
}

impl<'a> Lookup<'a> {
    #[inline]
    pub(super) fn of(tagged: &'a [u8]) -> Self {
        let (&tag, key) = tagged.split_first().unwrap_or((&0, &[]));
        Self { tag, key }
    }
}

impl Hash for Lookup<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.key);
    }
}

impl papaya::Equivalent<MapKey> for Lookup<'_> {
    #[inline]
    fn equivalent(&self, key: &MapKey) -> bool {
        *self == Lookup::of(&key.0)
    }
}
