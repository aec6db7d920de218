//! A hash table of shared entries, for finding a box by its key.
//!
//! A lookup spends its time waiting for one cache miss after another. Existing concurrent maps allocate
//! each entry themselves, so a box that outlives its entry costs one more cache miss. Here [a
//! bucket](super::buckets) points straight into an `Arc`, which can hold the box.
//!
//! Lookups are wait-free. Inserts and removals take the lock of one shard.
//!
//! # The invariant
//!
//! **The current array of a shard owns one reference count of each entry in it.** A removed entry's
//! count is released, and a replaced array is freed, only when every lookup that was under way has
//! ended.
//!
//! # A timeline
//!
//! Reader R enters, and loads array A. Writer W rebuilds the shard into array B, and removes entry x
//! from B alone. R finds x in A. This is safe, because R entered before A or x was retired. It is also
//! correct, because x was in the table when R began. Any thread that has since synchronized with W
//! loads B.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use seize::{Collector, Guard, LocalGuard, reclaim};

use super::buckets::{Array, WriterState};

/// A rebuild blocks the writers of its shard, so each shard holds only a small part of the entries.
const SHARDS: usize = 32;

#[inline]
fn shard_of(hash: u64) -> usize {
    (hash >> (u64::BITS - SHARDS.ilog2())) as usize
}

/// Entries, by hashes that the caller works out.
pub struct Table<E> {
    arrays: [AtomicPtr<Array<E>>; SHARDS],
    /// Allocated apart from `arrays`, so that taking a lock does not invalidate the readers' cache
    /// lines.
    locks: Box<[Mutex<WriterState>; SHARDS]>,
    collector: Collector,
    owns: PhantomData<Arc<E>>,
}

impl<E: Send + Sync + 'static> Default for Table<E> {
    fn default() -> Self {
        let arrays = std::array::from_fn(|_| Box::new(Array::with_room(0)));
        Self {
            locks: Box::new(arrays.each_ref().map(|array| Mutex::new(WriterState::of(array)))),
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

    /// Adds `entry`, unless an existing entry satisfies `matches`. In that case, returns the existing
    /// entry.
    pub fn insert(
        &self,
        hash: u64,
        entry: &Arc<E>,
        matches: impl Fn(&E) -> bool,
    ) -> Option<Arc<E>> {
        // Enter before taking the lock, so that no entry is dropped while the lock is held.
        let (lookups, shard) = (self.enter(), shard_of(hash));
        let mut writer_state = self.lock(shard);
        if let Some(found) = lookups.find(hash, matches) {
            return Some(Arc::clone(&found));
        }
        if let Some(rebuilt) = lookups.array(shard).rebuilt_if_crowded(&mut writer_state) {
            // SeqCst: the swap publishes the new array, and hides the old array from readers that enter
            // later.
            let old = self.arrays[shard].swap(Box::into_raw(Box::new(rebuilt)), SeqCst);
            // SAFETY: `old` came from a `Box`, and only the holder of the lock replaces the array.
            unsafe { lookups.guard.defer_retire(old, reclaim::boxed) };
            // If this thread has retired fewer objects than there are readers, the collector keeps them
            // until the thread retires more.
            lookups.guard.flush();
        }
        lookups.array(shard).put(
            &mut writer_state,
            hash,
            Arc::into_raw(Arc::clone(entry)).cast_mut(),
        );
        None
    }

    /// Removes `entry`, compared by address, if it is in the table.
    pub fn remove(&self, hash: u64, entry: &Arc<E>) {
        /// # Safety
        /// `entry` carries one reference count, which nobody else releases.
        unsafe fn release<E>(entry: *mut E, _: &Collector) {
            // SAFETY: as required of the caller.
            drop(unsafe { Arc::from_raw(entry) });
        }
        let (lookups, shard) = (self.enter(), shard_of(hash));
        let mut writer_state = self.lock(shard);
        let take = |slot: &AtomicPtr<E>| {
            let matches = ptr::eq(slot.load(Relaxed), Arc::as_ptr(entry));
            matches.then(|| slot.swap(ptr::null_mut(), SeqCst))
        };
        if let Some(taken) = lookups.array(shard).probe(hash, take) {
            writer_state.entries -= 1;
            // SAFETY: the table owns this reference count. Readers that enter from now on load this
            // array or a later array, and the swap has hidden the entry from them.
            unsafe { lookups.guard.defer_retire(taken, release) };
        }
    }

    fn lock(&self, shard: usize) -> MutexGuard<'_, WriterState> {
        // Only `matches` can panic, and nothing has changed by then.
        self.locks[shard].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<E> Drop for Table<E> {
    fn drop(&mut self) {
        for array in &mut self.arrays {
            // SAFETY: lookups borrow the table, so none is running. The table owns the reference
            // counts.
            unsafe {
                let array = Box::from_raw(*array.get_mut());
                array.pointers().filter(|it| !it.is_null()).for_each(|it| drop(Arc::from_raw(it)));
            }
        }
    }
}

/// Lookups on one thread. It is not `Send`, so no task holds it across an `await`.
pub struct Lookups<'a, E> {
    table: &'a Table<E>,
    guard: LocalGuard<'a>,
}

impl<E> Lookups<'_, E> {
    #[inline]
    fn array(&self, shard: usize) -> &Array<E> {
        // SAFETY: the pointer is never null, and the array outlives the guard (see the module's
        // invariant).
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

    /// The entry with this hash that satisfies `matches`.
    #[inline(always)]
    pub fn find(&self, hash: u64, matches: impl Fn(&E) -> bool) -> Option<Found<'_, E>> {
        self.array(shard_of(hash)).probe(
            hash,
            #[inline(always)]
            |slot| {
                let entry = self.guard.protect(slot, Acquire);
                // Prefetch the entry's later cache lines all at once, so that the cache misses overlap.
                for line in 1..size_of::<E>().div_ceil(64).min(4) {
                    prefetch(entry.wrapping_byte_add(64 * line).cast());
                }
                // SAFETY: the table's reference count of the entry outlives the guard (see the module's
                // invariant), and the result borrows the guard. The `Arc` is never dropped, so it
                // releases no count.
                unsafe {
                    let matches = matches(entry.as_ref()?);
                    matches.then(|| Found(ManuallyDrop::new(Arc::from_raw(entry)), PhantomData))
                }
            },
        )
    }
}

/// Has the processor fetch a cache line, and does not wait for it.
#[inline(always)]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 processor has the instruction, and the instruction accepts any address.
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
