//! One shard of a [table](super::table): pointers by hash, for many readers and one writer. This module
//! never dereferences the pointers. A bucket is one cache line. It has seven slots, each with a pointer
//! and a *tag*, which is one byte of the entry's hash.
//!
//! # Invariants
//!
//! 1. **A full bucket stays full.** A probe goes on to the next bucket only from a full bucket. A
//!    removal nulls the pointer and leaves the tag, so no probe is ever cut short. Another entry can
//!    reuse the slot. A rebuild copies the live entries into a new array, which clears away the slots
//!    that were not reused.
//! 2. **Some bucket is not full**, so every probe ends.
//! 3. **A slot gets its tag before its pointer.** So once a probe has found an entry, every later probe
//!    finds it. This holds even if a probe began with the tag of the slot's previous entry.

use std::{mem, ptr};

use super::sync::Ordering::{Acquire, Relaxed, Release};
use super::sync::{AtomicPtr, AtomicU64};

/// The entries in a bucket.
const SLOTS: usize = 7;
/// The lowest bit of each slot's tag.
const ONES: u64 = 0x0001_0101_0101_0101;

/// The bits above the 32 that choose the bucket. Never 0, which is the tag of a slot not yet used.
#[inline]
fn tag_of(hash: u64) -> u64 {
    (hash >> 32 & 0xff).max(1)
}

/// A bucket's slots get their first entries in order, so the bucket is full when its last slot has a
/// tag.
#[repr(align(64))]
struct Bucket<E> {
    /// A byte for each slot, from the lowest up.
    tags: AtomicU64,
    entries: [AtomicPtr<E>; SLOTS],
}

pub(super) struct Array<E>(Box<[Bucket<E>]>);

impl<E> Array<E> {
    /// An array that is at most half full when it holds `entries` entries.
    pub(super) fn with_room(entries: usize) -> Self {
        let null = |_| AtomicPtr::new(ptr::null_mut());
        let empty = |_| Bucket { tags: AtomicU64::new(0), entries: std::array::from_fn(null) };
        Self((0..=2 * entries / SLOTS).map(empty).collect())
    }

    fn slots(&self) -> usize {
        SLOTS * self.0.len()
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        ((u64::from(hash as u32) * self.0.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.0.len() { 0 } else { bucket + 1 }
    }

    /// The address of the bucket at which a probe starts.
    #[inline]
    #[cfg_attr(ordino_loom, expect(dead_code))]
    pub(super) fn start_of(&self, hash: u64) -> *const u8 {
        self.0.as_ptr().wrapping_add(self.home(hash)).cast()
    }

    /// Calls `attempt` on each slot whose tag may match `hash`, until a call gives a result.
    #[inline(always)]
    pub(super) fn probe<R>(
        &self,
        hash: u64,
        mut attempt: impl FnMut(&AtomicPtr<E>) -> Option<R>,
    ) -> Option<R> {
        let mut place = self.home(hash);
        loop {
            let bucket = &self.0[place];
            // Acquire: pairs with `put`.
            let tags = bucket.tags.load(Acquire);
            // `alike` has the top bit set in each byte that equals the tag. A byte above such a byte is
            // sometimes a false positive.
            let differences = tags ^ (ONES * tag_of(hash));
            let mut alike = differences.wrapping_sub(ONES) & !differences & ONES << 7;
            while alike != 0 {
                if let Some(result) = attempt(&bucket.entries[alike.trailing_zeros() as usize / 8])
                {
                    return Some(result);
                }
                alike &= alike - 1;
            }
            if tags >> (8 * (SLOTS - 1)) == 0 {
                return None;
            }
            place = self.after(place);
        }
    }

    /// A new array to replace `self`, or `None` if `self` has room for one more entry.
    pub(super) fn rebuilt_if_crowded(&self, writer_state: &mut WriterState) -> Option<Self> {
        if 4 * (writer_state.used + 1) <= 3 * self.slots() {
            return None;
        }
        let rebuilt = Self::with_room(writer_state.entries + 1);
        let hashes = mem::replace(writer_state, WriterState::of(&rebuilt)).hashes;
        for (entry, hash) in self.pointers().zip(hashes).filter(|(entry, _)| !entry.is_null()) {
            rebuilt.put(writer_state, hash, entry);
        }
        Some(rebuilt)
    }

    /// `writer_state` must belong to this array. Its `&mut` proves that no other thread writes. The array
    /// must have room.
    pub(super) fn put(&self, writer_state: &mut WriterState, hash: u64, entry: *mut E) {
        let mut place = self.home(hash);
        let slot = loop {
            match self.0[place].entries.iter().position(|it| it.load(Relaxed).is_null()) {
                Some(slot) => break slot,
                None => place = self.after(place),
            }
        };
        let (bucket, shift) = (&self.0[place], 8 * slot);
        let tags = bucket.tags.load(Relaxed);
        bucket.tags.store(tags & !(0xff << shift) | tag_of(hash) << shift, Release);
        // Release: publishes the entry, and its tag.
        bucket.entries[slot].store(entry, Release);
        writer_state.hashes[SLOTS * place + slot] = hash;
        writer_state.used += usize::from(tags >> shift == 0);
        writer_state.entries += 1;
    }

    /// The pointer of each slot, for the only thread that may write.
    pub(super) fn pointers(&self) -> impl Iterator<Item = *mut E> {
        self.0.iter().flat_map(|bucket| &bucket.entries).map(|slot| slot.load(Relaxed))
    }
}

/// What only the writers of an array need.
pub(super) struct WriterState {
    /// The full hash of each slot's entry.
    hashes: Vec<u64>,
    pub(super) entries: usize,
    /// Slots that have a tag.
    used: usize,
}

impl WriterState {
    pub(super) fn of<E>(empty: &Array<E>) -> Self {
        Self { hashes: vec![0; empty.slots()], entries: 0, used: 0 }
    }
}
