//! A hash table of shared entries, for finding a box by its key.
//!
//! A lookup spends its time waiting for one line of memory after another. The concurrent maps that
//! exist allocate each entry for themselves, so a box that outlives its entry is one wait further.
//! Here [a bucket](super::buckets) points straight into an `Arc`, which can hold the box.
//!
//! Lookups are wait-free. Inserts and removals take the lock of one shard.
//!
//! # The invariant
//!
//! **The current array of a shard owns one count of each entry in it.** That count, and an array that
//! has been replaced, are given up only when every lookup that was under way has ended.
//!
//! # A timeline
//!
//! R enters, and loads array A. W rebuilds the shard into B, and removes x from B alone. R finds x in
//! A. That is safe, because R entered before either was retired; and true, because x was in the
//! table when R began. Whoever has heard from W since loads B.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use seize::{Collector, Guard, LocalGuard, reclaim};

use super::buckets::{Array, Ledger};

/// A rebuild holds up the writers of its shard, so each has a small part of the entries.
const SHARDS: usize = 32;

#[inline]
fn shard_of(hash: u64) -> usize {
    (hash >> (u64::BITS - SHARDS.ilog2())) as usize
}

/// Entries, by hashes that the caller works out.
pub struct Table<E> {
    arrays: [AtomicPtr<Array<E>>; SHARDS],
    /// Apart from the arrays, so that writers leave those lines of memory to the readers.
    locks: Box<[Mutex<Ledger>; SHARDS]>,
    collector: Collector,
    owns: PhantomData<Arc<E>>,
}

impl<E: Send + Sync + 'static> Default for Table<E> {
    fn default() -> Self {
        let arrays = std::array::from_fn(|_| Box::new(Array::with_room(0)));
        Self {
            locks: Box::new(arrays.each_ref().map(|array| Mutex::new(Ledger::of(array)))),
            arrays: arrays.map(|array| AtomicPtr::new(Box::into_raw(array))),
            collector: Collector::new(),
            owns: PhantomData,
        }
    }
}

impl<E: Send + Sync + 'static> Table<E> {
    /// Starts some lookups. Nothing that is removed meanwhile is dropped until they end.
    #[inline]
    pub fn enter(&self) -> Lookups<'_, E> {
        Lookups { table: self, guard: self.collector.enter() }
    }

    /// The number of entries.
    pub fn count(&self) -> usize {
        (0..SHARDS).map(|shard| self.lock(shard).entries).sum()
    }

    /// Adds `entry`, unless the table has one that `is_it`. Then it returns that one.
    pub fn insert(&self, hash: u64, entry: &Arc<E>, is_it: impl Fn(&E) -> bool) -> Option<Arc<E>> {
        // Entered before the lock is taken, so that no entry is dropped while that is held.
        let (lookups, shard) = (self.enter(), shard_of(hash));
        let mut ledger = self.lock(shard);
        if let Some(found) = lookups.find(hash, is_it) {
            return Some(Arc::clone(&found));
        }
        if let Some(rebuilt) = lookups.array(shard).rebuilt_if_crowded(&mut ledger) {
            // SeqCst: it publishes the new array, and hides the old from those who enter later.
            let old = self.arrays[shard].swap(Box::into_raw(Box::new(rebuilt)), SeqCst);
            // SAFETY: it came from a box, and only the holder of the lock replaces it.
            unsafe { lookups.guard.defer_retire(old, reclaim::boxed) };
            // If this thread has retired fewer things than there are readers, it waits for some more.
            lookups.guard.flush();
        }
        lookups.array(shard).put(&mut ledger, hash, Arc::into_raw(Arc::clone(entry)).cast_mut());
        None
    }

    /// Takes out this very entry, if it is there.
    pub fn remove(&self, hash: u64, entry: &Arc<E>) {
        /// # Safety
        /// `entry` stands for a count that nobody else gives up.
        unsafe fn release<E>(entry: *mut E, _: &Collector) {
            // SAFETY: as required of the caller.
            drop(unsafe { Arc::from_raw(entry) });
        }
        let (lookups, shard) = (self.enter(), shard_of(hash));
        let mut ledger = self.lock(shard);
        let take = |slot: &AtomicPtr<E>| {
            let is_it = ptr::eq(slot.load(Relaxed), Arc::as_ptr(entry));
            is_it.then(|| slot.swap(ptr::null_mut(), SeqCst))
        };
        if let Some(taken) = lookups.array(shard).probe(hash, take) {
            ledger.entries -= 1;
            // SAFETY: the count is the table's. Those who enter from now on load this array or a
            // later one, and the swap has hidden the entry from them.
            unsafe { lookups.guard.defer_retire(taken, release) };
        }
    }

    fn lock(&self, shard: usize) -> MutexGuard<'_, Ledger> {
        // Only `is_it` can panic, and nothing has changed by then.
        self.locks[shard].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<E> Drop for Table<E> {
    fn drop(&mut self) {
        for array in &mut self.arrays {
            // SAFETY: lookups borrow the table, so there are none; and the counts are its own.
            unsafe {
                let array = Box::from_raw(*array.get_mut());
                array.pointers().filter(|it| !it.is_null()).for_each(|it| drop(Arc::from_raw(it)));
            }
        }
    }
}

/// Lookups on one thread. It is not `Send`, so no task keeps it while it waits.
pub struct Lookups<'a, E> {
    table: &'a Table<E>,
    guard: LocalGuard<'a>,
}

impl<E> Lookups<'_, E> {
    #[inline]
    fn array(&self, shard: usize) -> &Array<E> {
        // SAFETY: it is never null, and outlives the guard (the invariant).
        unsafe { &*self.guard.protect(&self.table.arrays[shard], Acquire) }
    }

    /// Has the processor fetch the bucket of `hash`.
    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        prefetch(self.array(shard_of(hash)).start_of(hash));
    }

    /// Reads that bucket, and has the processor fetch the entry that most likely has `hash`.
    #[inline(always)]
    pub fn prefetch_entry(&self, hash: u64) {
        self.find(hash, |_| true);
    }

    /// The entry with this hash that `is_it`.
    #[inline(always)]
    pub fn find(&self, hash: u64, is_it: impl Fn(&E) -> bool) -> Option<Found<'_, E>> {
        self.array(shard_of(hash)).probe(
            hash,
            #[inline(always)]
            |slot| {
                let entry = self.guard.protect(slot, Acquire);
                // The lines after its first, all at once, so that the waits for them overlap.
                for line in 1..size_of::<E>().div_ceil(64).min(4) {
                    prefetch(entry.wrapping_byte_add(64 * line).cast());
                }
                // SAFETY: the table's count of it outlives the guard (the invariant), which the result
                // borrows. The handle is never dropped, and so gives up no count.
                unsafe {
                    let is_it = is_it(entry.as_ref()?);
                    is_it.then(|| Found(ManuallyDrop::new(Arc::from_raw(entry)), PhantomData))
                }
            },
        )
    }
}

/// Has the processor fetch a line of memory, and does not wait for it.
#[inline(always)]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every such processor has the instruction, and it takes any address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
    }
    let _ = address;
}

/// An entry, borrowed from the table.
pub struct Found<'a, E>(ManuallyDrop<Arc<E>>, PhantomData<&'a E>);

impl<E> Deref for Found<'_, E> {
    type Target = Arc<E>;

    #[inline]
    fn deref(&self) -> &Arc<E> {
        &self.0
    }
}
