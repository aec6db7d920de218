//! One transactional memory: its commit queue, its open snapshots, and version GC.

use std::{mem, ptr};

use crossbeam_utils::CachePadded;

use super::registry::Registry;
use super::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::sync::{AtomicBool, AtomicPtr, AtomicU64, UnsafeCell, fence};
use super::write_set::Buckets;

/// Names a memory, for good. A pin protects only the boxes of its own memory, so each use checks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct MemoryId(u64);

impl MemoryId {
    fn unique() -> Self {
        static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed))
    }

    #[inline]
    pub(super) fn assert_is(self, other: Self) {
        assert!(self == other, "a box was used outside the timeline that made it");
    }
}

/// A valid commit. Its place in the queue is its place in the serial order.
pub(super) struct Record {
    pub(super) version: u64,
    /// Shared by helpers, then emptied by the collector once no pin may touch it.
    pub(super) writes: UnsafeCell<Buckets>,
    pub(super) next: AtomicPtr<Record>,
}

impl Record {
    pub(super) fn new(version: u64, writes: Buckets) -> Box<Self> {
        let next = AtomicPtr::new(ptr::null_mut());
        Box::new(Self { version, writes: UnsafeCell::new(writes), next })
    }
}

pub(crate) struct Memory {
    id: MemoryId,
    /// The newest record that is written back. Moving it on is a commit's linearization point.
    pub(super) last: CachePadded<AtomicPtr<Record>>,
    /// A version that `last` has reached: what a new pin announces before it knows its own.
    pub(super) floor: AtomicU64,
    pub(super) registry: Registry,
    /// The first record of the queue, whose writes are already dropped. The collector's alone.
    oldest: AtomicPtr<Record>,
    collecting: AtomicBool,
}

impl Memory {
    pub(crate) fn new(version: u64) -> Self {
        assert!(version < super::registry::IDLE, "the version is out of range");
        let first = Box::into_raw(Record::new(version, Buckets::default()));
        Self {
            id: MemoryId::unique(),
            last: CachePadded::new(AtomicPtr::new(first)),
            floor: AtomicU64::new(version),
            registry: Registry::new(),
            oldest: AtomicPtr::new(first),
            collecting: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(crate) fn id(&self) -> MemoryId {
        self.id
    }

    /// Frees what no pin can reach. Returns a version that every pin is at or past, or `None` if
    /// another thread is collecting. Transactions never wait for this.
    pub(crate) fn collect(&self) -> Option<u64> {
        struct Turn<'a>(&'a AtomicBool);
        impl Drop for Turn<'_> {
            fn drop(&mut self) {
                self.0.store(false, Release);
            }
        }
        // Acquire and Release hand `oldest` from one collector to the next.
        if self.collecting.swap(true, Acquire) {
            return None;
        }
        let _turn = Turn(&self.collecting);

        // SAFETY: only the collector frees records.
        let newest = unsafe { (*self.last.load(Acquire)).version };
        self.floor.store(newest, Release);
        // Pairs with the fence in `Pin::new`. Either we see a new pin's slot, or it sees `last` at
        // `newest` or later. That replaces the paper's second pass over the slots.
        fence(SeqCst);
        let horizon = newest.min(self.registry.oldest());
        // SAFETY: it is our turn, and every pin, now or later, is at `horizon` or past it.
        unsafe { self.drop_through(horizon) };
        Some(horizon)
    }

    /// # Safety
    /// The caller is the only collector, and no pin is or will be older than `horizon`.
    unsafe fn drop_through(&self, horizon: u64) {
        loop {
            let oldest = self.oldest.load(Relaxed);
            // SAFETY: records from `oldest` on are alive. No pin touches the writes of a record at
            // or below the horizon, nor any record before that one.
            let writes = unsafe {
                let next = (*oldest).next.load(Acquire);
                if next.is_null() || (*next).version > horizon {
                    return;
                }
                self.oldest.store(next, Relaxed);
                drop(Box::from_raw(oldest));
                (*next).writes.with_mut(|writes| mem::take(&mut *writes))
            };
            // Last, because it runs users' destructors: the queue is whole if one of them panics.
            drop(writes);
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: pins borrow or own the memory, so there are none, and nobody else can collect.
        unsafe {
            self.drop_through(u64::MAX);
            drop(Box::from_raw(self.oldest.load(Relaxed)));
        }
    }
}
