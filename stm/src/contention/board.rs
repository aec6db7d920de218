//! Where transactions with a manager show each other what they have read.
//!
//! The notices are only hints, so every access is relaxed, and a notice may change owners while it is
//! read.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{hint, ptr, thread};

use super::{Contender, ContentionManager, Decision, MAX_WAITS};
use crate::raw::{Registry, Slot};

/// 16,384 bits, two for each box: 1% of lookups are false positives at some 900 boxes.
const FILTER_WORDS: usize = 256;

static BOARD: LazyLock<Registry<Notice>> = LazyLock::new(Registry::new);

/// What one transaction shows the others. Only the owner writes the fields, except for `suspected`.
struct Notice {
    priority: AtomicU64,
    reads: AtomicU64,
    writes: AtomicU64,
    /// The karma of earlier runs.
    karma: AtomicU64,
    /// Another transaction has probably written a box in the filter. While this is set, no committer
    /// waits for the notice's owner.
    suspected: AtomicBool,
    filter: [AtomicU64; FILTER_WORDS],
}

impl Default for Notice {
    fn default() -> Self {
        let (priority, reads, writes, karma, suspected) = Default::default();
        let filter = [const { AtomicU64::new(0) }; FILTER_WORDS];
        Self { priority, reads, writes, karma, suspected, filter }
    }
}

impl Notice {
    /// The word and the bits that stand for the box at `address`.
    fn place(&self, address: usize) -> (&AtomicU64, u64) {
        let product = u128::from(address as u64) * 0x9E37_79B9_7F4A_7C15;
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        let bits = 1 << (hash >> 44 & 63) | 1 << (hash >> 50 & 63);
        (&self.filter[(hash >> 56) as usize % FILTER_WORDS], bits)
    }

    fn may_hold(&self, address: usize) -> bool {
        let (word, bits) = self.place(address);
        word.load(Relaxed) & bits == bits
    }

    fn contender(&self) -> Contender {
        let [priority, reads, writes, karma] =
            [&self.priority, &self.reads, &self.writes, &self.karma].map(|n| n.load(Relaxed));
        Contender { priority, reads, writes, karma: karma + reads + writes, waits: 0 }
    }
}

/// What a transaction keeps from its runs that failed.
#[derive(Default)]
pub(crate) struct FailedRuns {
    runs: u64,
    karma: u64,
}

impl FailedRuns {
    pub(crate) fn add(&mut self, run: &NoticeGuard) {
        (self.runs, self.karma) = (self.runs + 1, run.0.contender().karma);
    }
}

/// The notice of one run, on the board until this is dropped.
pub(crate) struct NoticeGuard(&'static Slot<Notice>);

impl NoticeGuard {
    pub(crate) fn new(past: &FailedRuns) -> Self {
        let posted = Self(BOARD.claim(0));
        posted.0.priority.store(past.runs + 1, Relaxed);
        posted.0.karma.store(past.karma, Relaxed);
        posted.0.reads.store(0, Relaxed);
        posted.0.writes.store(0, Relaxed);
        posted.restart([].into_iter());
        posted
    }

    /// Makes the filter hold only these boxes.
    pub(crate) fn restart(&self, boxes: impl Iterator<Item = usize>) {
        // Each word is loaded before it is cleared, so that empty cache lines stay shared between
        // cores.
        let used = self.0.filter.iter().filter(|word| word.load(Relaxed) != 0);
        used.for_each(|word| word.store(0, Relaxed));
        self.clear_suspicion();
        boxes.for_each(|address| self.publish(address));
    }

    pub(crate) fn publish(&self, address: usize) {
        let (word, bits) = self.0.place(address);
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    pub(crate) fn count_read(&self) {
        self.0.reads.store(self.0.reads.load(Relaxed) + 1, Relaxed);
    }

    pub(crate) fn count_write(&self) {
        self.0.writes.store(self.0.writes.load(Relaxed) + 1, Relaxed);
    }

    pub(crate) fn is_suspected(&self) -> bool {
        self.0.suspected.load(Relaxed)
    }

    pub(crate) fn suspect(&self) {
        self.0.suspected.store(true, Relaxed);
    }

    pub(crate) fn clear_suspicion(&self) {
        self.0.suspected.store(false, Relaxed);
    }

    fn victims(&self, written: &[usize]) -> impl Iterator<Item = &'static Slot<Notice>> {
        BOARD.taken().map(|(_, notice)| notice).filter(|notice| {
            !ptr::eq(*notice, self.0)
                && !notice.suspected.load(Relaxed)
                && written.iter().any(|&address| notice.may_hold(address))
        })
    }

    /// Waits for as long as `manager` says, at most `MAX_WAITS` times. Returns false if the transaction
    /// finds meanwhile that it has a conflict.
    pub(crate) fn wait_for_turn(
        &self,
        manager: &dyn ContentionManager,
        written: &[usize],
        is_stale: impl Fn() -> bool,
    ) -> bool {
        for waits in 0..MAX_WAITS {
            if self.is_suspected() {
                if is_stale() {
                    return false;
                }
                self.clear_suspicion();
            }
            let victims: Vec<_> = self.victims(written).map(|notice| notice.contender()).collect();
            let committer = Contender { waits: waits.into(), ..self.0.contender() };
            if victims.is_empty() || manager.decide(&committer, &victims) == Decision::Commit {
                break;
            }
            match waits {
                0..8 => (0..16).for_each(|_| hint::spin_loop()),
                8..64 => thread::yield_now(),
                _ => thread::sleep(Duration::from_micros(100)),
            }
        }
        true
    }

    /// Marks the victims as suspected, after a commit has been written back.
    pub(crate) fn doom(&self, written: &[usize]) {
        self.victims(written).for_each(|notice| notice.suspected.store(true, Relaxed));
    }
}

impl Drop for NoticeGuard {
    fn drop(&mut self) {
        self.0.release();
    }
}
