//! Where open snapshots announce their versions to the collector.
//!
//! Each snapshot's slot has its own cache line, so there is no shared counter. A slot belongs to a
//! snapshot, not to a thread: a task may carry it from one thread to another.

use std::cell::Cell;
use std::ops::Deref;
use std::{iter, ptr};

use crossbeam_utils::CachePadded;

use super::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::sync::{AtomicPtr, AtomicU64};

/// The content of a free slot. It is above every version, so it never holds the collector back.
pub(super) const IDLE: u64 = u64::MAX;
/// Slots in the first segment. Each further one is twice the size of the last.
const FIRST_SEGMENT: usize = if cfg!(ordino_loom) { 2 } else { 32 };
/// Slots tried in one segment before the next, which keeps a claim logarithmic in open snapshots.
const PROBES: usize = if cfg!(ordino_loom) { 2 } else { 8 };
/// An odd multiplier that maps consecutive numbers far apart.
const SCATTER: usize = 0x9E37_79B9;

thread_local! {
    /// Where this thread last found a free slot. Threads start at different slots. If they all tried
    /// the same slots first, every few threads would add a segment.
    static HINT: Cell<usize> = {
        static THREADS: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        Cell::new(THREADS.fetch_add(1, Relaxed).wrapping_mul(SCATTER))
    };
}

/// A number that tends to differ between threads that run at the same time.
#[inline]
pub(super) fn thread_hint() -> usize {
    // `loom` runs all its threads on one, and needs each execution to start alike.
    if cfg!(ordino_loom) { 0 } else { HINT.get() }
}

/// A version, or `IDLE`, and any other data that the slot's owner publishes.
pub(crate) struct Slot<T> {
    version: AtomicU64,
    rest: T,
}

impl<T> Slot<T> {
    pub(super) fn announce(&self, version: u64) {
        // Release: the owner has finished with everything that the collector frees on seeing this
        // version.
        self.version.store(version, Release);
    }

    pub(crate) fn release(&self) {
        self.announce(IDLE);
    }
}

impl<T> Deref for Slot<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.rest
    }
}

/// A list of segments that only grows.
pub(crate) struct Registry<T> {
    slots: Box<[CachePadded<Slot<T>>]>,
    next: AtomicPtr<Self>,
}

impl<T: Default> Registry<T> {
    pub(crate) fn new() -> Self {
        Self::with_slots(FIRST_SEGMENT)
    }

    fn with_slots(count: usize) -> Self {
        let slot = |_| CachePadded::new(Slot { version: AtomicU64::new(IDLE), rest: T::default() });
        Self { slots: (0..count).map(slot).collect(), next: AtomicPtr::new(ptr::null_mut()) }
    }

    /// Takes a free slot and puts `version` in it.
    pub(crate) fn claim(&self, version: u64) -> &Slot<T> {
        let (mut segment, mut hint) = (self, thread_hint());
        loop {
            for _ in 0..PROBES {
                let slot = &segment.slots[hint & (segment.slots.len() - 1)];
                // AcqRel: a collector that reads the new version must also see the reads of the
                // slot's last owner as finished.
                if slot.version.load(Relaxed) == IDLE
                    && slot.version.compare_exchange(IDLE, version, AcqRel, Relaxed).is_ok()
                {
                    HINT.set(hint);
                    return slot;
                }
                hint = hint.wrapping_add(1);
            }
            // Jump, so that a run of taken slots in the next segment is left behind.
            hint = hint.wrapping_mul(SCATTER).rotate_right(7);
            segment = segment.next().unwrap_or_else(|| segment.grow());
        }
    }

    /// The slots that are in use, with their versions.
    pub(crate) fn taken(&self) -> impl Iterator<Item = (u64, &Slot<T>)> {
        let segments = iter::successors(Some(self), |segment| segment.next());
        // Acquire: pairs with the release of a slot, so that frees come after its owner's reads.
        let slots =
            segments.flat_map(|s| &s.slots).map(|slot| (slot.version.load(Acquire), &**slot));
        slots.filter(|(version, _)| *version != IDLE)
    }

    fn next(&self) -> Option<&Self> {
        // SAFETY: a published segment is initialised (Acquire) and lives as long as this one.
        unsafe { self.next.load(Acquire).as_ref() }
    }

    fn grow(&self) -> &Self {
        let ours = Box::into_raw(Box::new(Self::with_slots(self.slots.len() * 2)));
        let published = self.next.compare_exchange(ptr::null_mut(), ours, AcqRel, Acquire);
        // SAFETY: the winner's segment lives as long as `self`. The loser's segment was never shared.
        unsafe {
            match published {
                Ok(_) => &*ours,
                Err(theirs) => {
                    drop(Box::from_raw(ours));
                    &*theirs
                }
            }
        }
    }
}

impl<T> Drop for Registry<T> {
    fn drop(&mut self) {
        let next = self.next.load(Relaxed);
        if !next.is_null() {
            // SAFETY: `grow` made it from a box, and nothing borrows from the registry any more.
            drop(unsafe { Box::from_raw(next) });
        }
    }
}

#[cfg(all(test, not(ordino_loom)))]
mod tests {
    use super::*;

    #[test]
    fn it_grows_in_step_with_open_snapshots_whichever_threads_took_them() {
        for (threads, each) in [(1, 20_000), (2000, 1), (100, 50)] {
            let registry = Registry::<()>::new();
            for thread in 1..=threads {
                let claim = || {
                    (0..each).for_each(|_| assert_eq!(registry.claim(0).version.load(Relaxed), 0))
                };
                std::thread::scope(|scope| scope.spawn(claim).join().unwrap());
                let segments = iter::successors(Some(&registry), |segment| segment.next());
                let slots: usize = segments.map(|segment| segment.slots.len()).sum();
                assert!(slots <= 1024 + 16 * thread * each, "{slots} slots");
            }
        }
    }
}
