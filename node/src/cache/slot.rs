//! What the cache's map holds, and how a key finds it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ordino_stm::VBox;
use smallvec::SmallVec;

use super::{Body, Entry};

/// All that a hit needs of an entry. A hit spends its time waiting for one line of memory after
/// another, so with a short key this is exactly one.
#[repr(align(64))]
pub(super) struct Slot {
    /// Tagged.
    key: SmallVec<[u8; 32]>,
    /// Read since the eviction clock last came by.
    pub(super) used: AtomicBool,
    pub(super) vbox: VBox<Body>,
    pub(super) entry: Arc<Entry>,
}

impl Slot {
    pub(super) fn new(entry: Arc<Entry>) -> Self {
        let (key, vbox) = (SmallVec::from_slice(&entry.key), entry.vbox.clone());
        Self { key, used: AtomicBool::new(false), vbox, entry }
    }
}

impl PartialEq for Slot {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Slot {}

impl Hash for Slot {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Lookup::of(&self.key).hash(state);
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

impl papaya::Equivalent<Slot> for Lookup<'_> {
    #[inline]
    fn equivalent(&self, slot: &Slot) -> bool {
        *self == Lookup::of(&slot.key)
    }
}
