//! One key in the cache.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use bytes::Bytes;
use ordino_sequencer::format::Versioned;
use ordino_stm::VBox;
use tokio::sync::OnceCell;

use crate::{CommitId, Version};

/// `pinned_by` of an entry that may be evicted. No commit has version 0.
const UNPINNED: u64 = 0;
/// `pinned_by` of an entry that has been chosen for eviction, and can never be pinned again.
const EVICTED: u64 = u64::MAX;

/// One version of a key.
#[derive(Clone)]
pub(crate) enum Body {
    /// A commit whose value came with it.
    Known(Option<Bytes>),
    /// Loaded by the first reader that needs it. Concurrent readers share that load.
    Lazy(Source, OnceCell<Versioned>),
}

/// Where a value that is not in memory is.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    /// The box's base.
    Current,
    /// A commit whose value was too large to travel with it.
    WriteSet { id: CommitId, piece: u32, version: Version },
}

impl Body {
    pub(super) fn unloaded(source: Source) -> Self {
        Self::Lazy(source, OnceCell::new())
    }

    /// The value for a snapshot at `version` that finds this body, if it is in memory.
    #[inline]
    pub(crate) fn value_at(&self, version: Version) -> Option<&Option<Bytes>> {
        match self {
            Self::Known(value) => Some(value),
            Self::Lazy(_, cell) => {
                cell.get().filter(|row| row.version <= version).map(|row| &row.value)
            }
        }
    }
}

pub(crate) struct Entry {
    /// Tagged.
    pub(crate) key: Bytes,
    pub(crate) vbox: VBox<Body>,
    /// The last commit to the key, until it is indexed. Pinning and eviction race on this one word.
    pinned_by: AtomicU64,
    /// Read since the eviction clock last came by.
    used: AtomicBool,
    /// The bytes of value that the clock has counted for it.
    pub(super) charged: AtomicUsize,
}

impl Entry {
    pub(super) fn new(key: Bytes, vbox: VBox<Body>) -> Self {
        let pinned_by = AtomicU64::new(UNPINNED);
        Self { key, vbox, pinned_by, used: AtomicBool::new(false), charged: AtomicUsize::new(0) }
    }

    #[inline]
    pub(super) fn touch(&self) {
        // Checked first, so that readers of a hot key share its cache line.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }

    /// Returns whether it was pinned already, or `None` if it is too late.
    pub(super) fn pin(&self, version: Version) -> Option<bool> {
        let pin = |by| (by != EVICTED).then_some(version.0);
        self.pinned_by.fetch_update(SeqCst, SeqCst, pin).ok().map(|by| by != UNPINNED)
    }

    pub(super) fn unpin(&self, version: Version) -> bool {
        self.pinned_by.compare_exchange(version.0, UNPINNED, SeqCst, SeqCst).is_ok()
    }

    /// Returns whether it had been read, and forgets that.
    pub(super) fn take_use(&self) -> bool {
        self.used.swap(false, Relaxed)
    }

    /// Chooses it for eviction, unless it is pinned.
    pub(super) fn condemn(&self) -> bool {
        self.pinned_by.compare_exchange(UNPINNED, EVICTED, SeqCst, SeqCst).is_ok()
    }
}
