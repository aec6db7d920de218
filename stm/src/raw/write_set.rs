//! A transaction's writes: first a private map, then buckets that helpers share out.

use std::mem;
use std::sync::Arc;

use foldhash::HashMap;

use super::cell::{Cell, Head, Write};
use super::sync::AtomicBool;
use super::sync::Ordering::{Acquire, Release};
use super::{BoxRef, InlineBox, Layout, MemoryId, Value};

/// Up to this many writes, a linear search beats hashing.
const LINEAR_SEARCH: usize = 8;
/// Writes in a bucket: enough to be worth a flag, few enough to share a large commit among helpers.
const BUCKET: usize = if cfg!(ordino_loom) { 1 } else { 64 };

/// At most one write for each box, all of one memory.
pub(crate) struct WriteSet {
    pub(super) memory: MemoryId,
    writes: Vec<Write>,
    /// From a box's address to its place in `writes`, past the first `LINEAR_SEARCH`.
    places: Option<HashMap<usize, usize>>,
}

impl WriteSet {
    #[inline]
    pub(crate) fn new(memory: MemoryId) -> Self {
        Self { memory, writes: Vec::new(), places: None }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub(crate) fn insert<T: Value>(&mut self, vbox: BoxRef<'_, T>, value: T) {
        self.replace(vbox, value);
    }

    pub(crate) fn insert_inline<O: Send + Sync + 'static, T: Value>(
        &mut self,
        owner: &Arc<O>,
        field: impl FnOnce(&O) -> &InlineBox<T>,
        value: T,
    ) {
        let InlineBox { memory, cell } = field(owner);
        self.memory.assert_is(*memory);
        // SAFETY: `field` must work for a borrow of any length, so the box stays in place until its
        // owner is dropped or borrowed mutably. Our clone of the `Arc` rules out both.
        self.add(unsafe { Write::to(cell, Arc::clone(owner) as _, Layout::Adaptive, value) });
    }

    /// Adds a write, and returns the one that it displaces.
    pub(super) fn replace<T: Value>(&mut self, vbox: BoxRef<'_, T>, value: T) -> Option<Write> {
        self.memory.assert_is(vbox.memory);
        self.add(Write::new(vbox, value))
    }

    #[inline]
    fn add(&mut self, write: Write) -> Option<Write> {
        if let Some(place) = self.place(write.target()) {
            return Some(mem::replace(&mut self.writes[place], write));
        }
        if self.writes.len() >= LINEAR_SEARCH {
            self.places.get_or_insert_default().insert(write.target().addr(), self.writes.len());
        }
        self.writes.push(write);
        None
    }

    #[inline]
    pub(super) fn get<T>(&self, cell: &Cell<T>) -> Option<*const T> {
        if self.is_empty() {
            return None;
        }
        self.place(cell.head()).map(|place| self.writes[place].value())
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = *const Head> {
        self.writes.iter().map(Write::target)
    }

    pub(super) fn place(&self, head: *const Head) -> Option<usize> {
        let first = self.writes.iter().take(LINEAR_SEARCH).position(|write| write.target() == head);
        first.or_else(|| self.places.as_ref()?.get(&head.addr()).copied())
    }

    pub(super) fn into_buckets(self) -> Buckets {
        let done = self.writes.chunks(BUCKET).map(|_| AtomicBool::new(false)).collect();
        Buckets { writes: self.writes, done }
    }
}

/// The writes of a record in the commit queue.
#[derive(Default)]
pub(super) struct Buckets {
    writes: Vec<Write>,
    done: Box<[AtomicBool]>,
}

impl Buckets {
    pub(super) fn targets(&self) -> impl Iterator<Item = *const Head> {
        self.writes.iter().map(Write::target)
    }

    pub(super) fn into_writes(self) -> impl Iterator<Item = Write> {
        self.writes.into_iter()
    }

    /// Returns once every write is in place. `helper` picks the first bucket, so that helpers spread
    /// out.
    ///
    /// A bucket is never claimed, only marked when done, so a stalled helper holds up nobody.
    ///
    /// # Safety
    /// These are the writes of record `version`, every earlier record is written back, and the
    /// caller holds a pin older than `version`.
    pub(super) unsafe fn write_back(&self, version: u64, helper: usize) {
        let count = self.done.len();
        for bucket in (0..count).map(|step| (helper % count + step) % count) {
            // Acquire and Release: whoever skips a bucket must still see its bodies in place.
            if !self.done[bucket].load(Acquire) {
                for write in self.writes[bucket * BUCKET..].iter().take(BUCKET) {
                    // SAFETY: a write set has one write for a box. The caller vouches for the rest.
                    unsafe { write.write_back(version) };
                }
                self.done[bucket].store(true, Release);
            }
        }
    }
}
