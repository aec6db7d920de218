//! One transactional memory: its commit queue, its open snapshots, and version GC.

use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::{mem, ptr};

use crossbeam_utils::CachePadded;

use super::cell::Reverted;
use super::registry::Registry;
use super::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::sync::{AtomicBool, AtomicPtr, AtomicU64, UnsafeCell, fence};
use super::write_set::Buckets;

/// Identifies a memory, and is never reused. A pin protects only the boxes of its own memory, so each
/// use of a box checks the id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct MemoryId(NonZeroU64);

impl MemoryId {
    fn unique() -> Self {
        static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        Self(NonZeroU64::MIN.saturating_add(NEXT.fetch_add(1, Relaxed)))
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
    /// A version that `last` has reached. A new pin announces this version until it knows its own.
    pub(super) floor: AtomicU64,
    /// Raised after each round of reverts. A pin that has seen an epoch sees those boxes compact.
    pub(super) epoch: AtomicU64,
    /// Each pin's version, and the epoch that it saw.
    pub(super) registry: Registry<AtomicU64>,
    /// Reverted bodies, each with the epoch that every pin must have seen before the body is freed.
    /// Only the collector uses this field.
    retired_bodies: UnsafeCell<VecDeque<(u64, Reverted)>>,
    /// The first record of the queue, whose writes are already dropped. Only the collector uses this
    /// field.
    oldest: AtomicPtr<Record>,
    collecting: AtomicBool,
}

// SAFETY: `retired_bodies` holds `Value`s, and only the thread that has set `collecting` touches it.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    pub(crate) fn new(version: u64) -> Self {
        assert!(version < super::registry::IDLE, "the version is out of range");
        let first = Box::into_raw(Record::new(version, Buckets::default()));
        Self {
            id: MemoryId::unique(),
            last: CachePadded::new(AtomicPtr::new(first)),
            floor: AtomicU64::new(version),
            epoch: AtomicU64::new(0),
            registry: Registry::new(),
            retired_bodies: UnsafeCell::new(VecDeque::new()),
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
        struct CollectorGuard<'a>(&'a AtomicBool);
        impl Drop for CollectorGuard<'_> {
            fn drop(&mut self) {
                self.0.store(false, Release);
            }
        }
        // Acquire and Release hand `oldest` and `retired_bodies` from one collector to the next.
        if self.collecting.swap(true, Acquire) {
            return None;
        }
        let _turn = CollectorGuard(&self.collecting);

        // SAFETY: only the collector frees records.
        let newest = unsafe { (*self.last.load(Acquire)).version };
        self.floor.store(newest, Release);
        // Pairs with the fence in `SnapshotPin::new`. Either we see a new pin's slot, or it sees `last` at
        // `newest` or later. That replaces the paper's second pass over the slots.
        fence(SeqCst);
        let horizon = self.registry.taken().map(|(version, _)| version).fold(newest, u64::min);
        let next_epoch = self.epoch.load(Relaxed) + 1;
        // SAFETY: we are the only collector, and every pin, now or later, is at `horizon` or past it.
        // Writes are collected in order. Each record's writes all leave the queue before users' code
        // runs.
        unsafe {
            while let Some(writes) = self.take_oldest(horizon) {
                for body in writes.into_writes().filter_map(|write| write.collect()) {
                    self.retired_bodies
                        .with_mut(|retired_bodies| (*retired_bodies).push_back((next_epoch, body)));
                }
            }
            self.retired_bodies.with_mut(|retired_bodies| self.free_reverted(&mut *retired_bodies));
        }
        Some(horizon)
    }

    fn free_reverted(&self, retired_bodies: &mut VecDeque<(u64, Reverted)>) {
        let Some(&(newest, _)) = retired_bodies.back() else { return };
        // Release: a pin that loads this sees the reverts.
        self.epoch.store(newest, Release);
        // Pairs with the fence in `SnapshotPin::new`. Either we see a new pin's slot, or it sees the reverts.
        fence(SeqCst);
        // Acquire: the slot's earlier owners have then finished. The slot may still hold an earlier
        // owner's epoch. That epoch is valid for the current owner too, since the current owner came
        // later.
        let seen =
            self.registry.taken().map(|(_, epoch)| epoch.load(Acquire)).fold(newest, u64::min);
        while retired_bodies.pop_front_if(|(epoch, _)| *epoch <= seen).is_some() {}
        retired_bodies.shrink_to(2 * retired_bodies.len());
    }

    /// Takes the writes of the oldest record that has any, unless it is past `horizon`.
    ///
    /// # Safety
    /// The caller is the only collector, and no pin is or will be older than `horizon`.
    unsafe fn take_oldest(&self, horizon: u64) -> Option<Buckets> {
        let oldest = self.oldest.load(Relaxed);
        // SAFETY: records from `oldest` on are alive. No pin touches the writes of a record at or below
        // the horizon. Nor does a pin touch any record that comes before such a record.
        unsafe {
            let next = (*oldest).next.load(Acquire);
            if next.is_null() || (*next).version > horizon {
                return None;
            }
            self.oldest.store(next, Relaxed);
            drop(Box::from_raw(oldest));
            Some((*next).writes.with_mut(|writes| mem::take(&mut *writes)))
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: pins borrow or own the memory, so there are none, and nobody else can collect.
        unsafe {
            while self.take_oldest(u64::MAX).is_some() {}
            drop(Box::from_raw(self.oldest.load(Relaxed)));
        }
    }
}
