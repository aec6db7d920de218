//! A pin is a registered snapshot. Reading, validating, enqueueing and helping all need a pin.

use std::ops::Deref;
use std::ptr;
use std::sync::Arc;

use super::cell::Head;
use super::memory::Record;
use super::registry::{IDLE, thread_hint};
use super::sync::Ordering::{AcqRel, Acquire, Release, SeqCst};
use super::sync::{AtomicU64, fence};
use super::{BoxRef, InlineBox, Memory, MemoryId, Slot, WriteSet};

/// A pointer to a `Memory`. Moving the pointer does not move the `Memory`. The trait is sealed, because
/// this module is private.
pub(crate) trait Holder: Deref<Target = Memory> {}

impl Holder for &Memory {}
impl Holder for Arc<Memory> {}

/// Keeps one version readable, and every record from that version on alive.
pub(crate) struct SnapshotPin<M: Holder> {
    memory: M,
    slot: *const Slot<AtomicU64>,
    version: u64,
}

// SAFETY: the slot is atomics inside the memory that `M` keeps alive.
unsafe impl<M: Holder + Send> Send for SnapshotPin<M> {}
// SAFETY: as above, and shared access never writes the slot.
unsafe impl<M: Holder + Sync> Sync for SnapshotPin<M> {}

impl<M: Holder> SnapshotPin<M> {
    /// Pins the newest version that is written back. It never retries.
    pub(crate) fn new(memory: M) -> Self {
        // Acquire: the `last` that we load below is then at this floor or past it.
        let floor = memory.floor.load(Acquire);
        let slot = memory.registry.claim(floor);
        // Pairs with the collector's fences.
        fence(SeqCst);
        // Acquire and Release: pair with `Memory::free_reverted`.
        slot.store(memory.epoch.load(Acquire), Release);
        let slot = ptr::from_ref(slot);
        let mut pin = Self { memory, slot, version: floor };
        pin.move_to(pin.last().version);
        pin
    }

    /// Helps, and moves to the version reached. `&mut` ends every borrow of an older value.
    pub(crate) fn advance(&mut self) {
        self.move_to(self.help_all().version);
    }

    /// Helps, and moves to `version`, if that is ahead of the pin and the queue has reached it.
    pub(crate) fn advance_to(&mut self, version: u64) -> bool {
        let reached = self.version < version && version <= self.end_of_queue().version;
        if reached {
            self.help_through(version);
            self.move_to(version);
            // As in `new`. `&mut` has ended every borrow of a body that was reverted.
            self.slot().store(self.memory.epoch.load(Acquire), Release);
        }
        reached
    }

    fn move_to(&mut self, version: u64) {
        if version != self.version {
            self.version = version;
            self.slot().announce(version);
        }
    }

    fn slot(&self) -> &Slot<AtomicU64> {
        // SAFETY: the slot lives as long as the memory.
        unsafe { &*self.slot }
    }

    #[inline]
    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn memory(&self) -> MemoryId {
        self.memory.id()
    }

    /// The newest version that is written back.
    pub(super) fn newest(&self) -> u64 {
        self.last().version
    }

    /// Panics unless this pin protects `vbox`.
    #[inline]
    fn check<T>(&self, vbox: BoxRef<'_, T>) {
        self.memory.id().assert_is(vbox.memory);
    }

    #[inline]
    pub(crate) fn read<'a, T>(&'a self, vbox: BoxRef<'a, T>) -> &'a T {
        self.check(vbox);
        // SAFETY: the box is of our memory, and the result borrows the pin.
        unsafe { vbox.cell.value_at(self.version) }
    }

    pub(crate) fn is_current<T>(&self, vbox: BoxRef<'_, T>) -> bool {
        self.check(vbox);
        // SAFETY: the box is borrowed, and of our memory.
        !unsafe { self.any_newer(&[vbox.cell.head()], self.version) }
    }

    #[inline]
    pub(crate) fn read_inline<'a, T>(&'a self, vbox: &'a InlineBox<T>) -> &'a T {
        self.memory.id().assert_is(vbox.memory);
        // SAFETY: as in `read`.
        unsafe { vbox.cell.value_at(self.version) }
    }

    pub(crate) fn is_current_inline<T>(&self, vbox: &InlineBox<T>) -> bool {
        self.memory.id().assert_is(vbox.memory);
        // SAFETY: as in `is_current`.
        !unsafe { self.any_newer(&[vbox.cell.head()], self.version) }
    }

    /// Whether a commit after `version` has been written back to one of `boxes`.
    ///
    /// # Safety
    /// `boxes` are live boxes of this memory.
    pub(super) unsafe fn any_newer(&self, boxes: &[*const Head], version: u64) -> bool {
        // SAFETY: as required of the caller, and `self` is the pin that `newest_version` needs.
        boxes.iter().any(|head| unsafe { (**head).newest_version() } > version)
    }

    fn last(&self) -> &Record {
        // SAFETY: `last` only moves forward, so its record is at our version or later, and the pin
        // keeps that record alive. Acquire: pairs with `help_through`, so that we see the record's
        // bodies in place.
        unsafe { &*self.memory.last.load(Acquire) }
    }

    fn after<'a>(&'a self, record: &'a Record) -> Option<&'a Record> {
        // SAFETY: records reached from `last` are kept alive. Acquire: pairs with `link`.
        unsafe { record.next.load(Acquire).as_ref() }
    }

    fn end_of_queue(&self) -> &Record {
        let mut end = self.last();
        while let Some(next) = self.after(end) {
            end = next;
        }
        end
    }

    pub(crate) fn help(&self) {
        self.help_all();
    }

    /// Writes back every record that is in the queue now, and returns the last of them.
    fn help_all(&self) -> &Record {
        let end = self.end_of_queue();
        self.help_through(end.version);
        end
    }

    /// Returns once record `version` is written back, after a number of steps fixed by the queue.
    pub(super) fn help_through(&self, version: u64) {
        // Raw pointers, not references: the collector frees records through the pointer that the
        // exchange below stores, so it must be the pointer that was allocated.
        let mut done = self.memory.last.load(Acquire);
        // SAFETY: as in `last` and `after`. `next` is newer than this pin, so its writes have not been
        // dropped. We reach `next` only when `done` and all earlier records are written back.
        unsafe {
            while (*done).version < version {
                let next = (*done).next.load(Acquire);
                let Some(record) = next.as_ref() else { return };
                record.writes.with(|writes| (*writes).write_back(record.version, thread_hint()));
                // The paper uses a plain store. With compare-and-swap, a late helper cannot move `last`
                // back.
                let _ = self.memory.last.compare_exchange(done, next, AcqRel, Acquire);
                done = next;
            }
        }
    }

    /// Tries to put `record` straight after `end`. On failure, returns `record` and the record that
    /// won.
    fn link<'a>(
        &'a self,
        end: &'a Record,
        record: Box<Record>,
    ) -> Result<&'a Record, (Box<Record>, &'a Record)> {
        assert!(end.version < record.version && record.version < IDLE, "versions must rise");
        let ours = Box::into_raw(record);
        // AcqRel: publishes our record, or lets us read the winner's.
        let linked = end.next.compare_exchange(ptr::null_mut(), ours, AcqRel, Acquire);
        // SAFETY: the pin keeps a record in the queue alive. A record that lost the race was never
        // shared.
        unsafe { linked.map(|_| &*ours).map_err(|winner| (Box::from_raw(ours), &*winner)) }
    }

    /// Enqueues commits that were validated and given their versions elsewhere.
    pub(crate) fn append(&self, commits: impl Iterator<Item = (u64, WriteSet)>) {
        let mut end = self.end_of_queue();
        for (version, writes) in commits {
            self.memory.id().assert_is(writes.memory);
            let mut record = Record::new(version, writes.into_buckets());
            end = loop {
                match self.link(end, record) {
                    Ok(linked) => break linked,
                    Err(lost) => (record, end) = lost,
                }
            };
        }
    }

    /// Validates `reads` as of `snapshot`, by the paper's mixed validation, and then enqueues the
    /// commit. Returns the commit's version, or on a conflict the record with the writes. Once
    /// enqueued, the commit is certain, whatever happens to this thread.
    ///
    /// # Safety
    /// `reads` are boxes of this memory that stay alive at least as long as `writes`.
    pub(super) unsafe fn validate_and_enqueue(
        &self,
        reads: &mut [*const Head],
        snapshot: u64,
        writes: WriteSet,
    ) -> Result<u64, Box<Record>> {
        self.memory.id().assert_is(writes.memory);
        let mut record = Record::new(0, writes.into_buckets());
        // Snapshot validation covers every record through `valid`, in time linear in the read set.
        let mut valid = self.help_all();
        // SAFETY: the boxes are alive and of this pin's memory.
        if valid.version > snapshot && unsafe { self.any_newer(reads, snapshot) } {
            return Err(record);
        }

        // Delta validation covers the records that get into the queue ahead of ours from here on.
        let mut sorted = false;
        loop {
            record.version = valid.version + 1;
            match self.link(valid, record) {
                Ok(linked) => return Ok(linked.version),
                Err(lost) => (record, valid) = lost,
            }
            if !std::mem::replace(&mut sorted, true) {
                reads.sort_unstable();
            }
            let was_read = |head| reads.binary_search(&head).is_ok();
            // SAFETY: the winner is newer than this pin, so its writes are still there.
            if valid.writes.with(|writes| unsafe { (*writes).targets().any(was_read) }) {
                return Err(record);
            }
        }
    }
}

impl<M: Holder> Drop for SnapshotPin<M> {
    fn drop(&mut self) {
        self.slot().release();
    }
}
