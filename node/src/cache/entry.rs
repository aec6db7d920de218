//! One key in the cache.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::Bytes;
use ordino_sequencer::format::Versioned;
use ordino_stm::VBox;

use crate::{CommitId, Value, Version};

/// `pinned_by` of an entry that may be evicted. No commit has version 0.
const UNPINNED: u64 = 0;
/// `pinned_by` of an entry that has been chosen for eviction, and can never be pinned again.
const EVICTED: u64 = u64::MAX;

/// One version of a key.
#[derive(Clone)]
pub(crate) struct Body {
    /// The value, and from which version it holds. If it did not come with its commit, the first
    /// reader that needs it loads it.
    loaded: OnceLock<(Version, Option<Value>)>,
    pub(crate) source: Source,
}

/// Where a body's value comes from.
#[derive(Clone)]
pub(crate) enum Source {
    /// Its commit.
    Request,
    /// *Current*: it is the box's base.
    Current,
    /// The write set of a commit, because it was too large to travel in the request.
    WriteSet(Box<Place>),
}

#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) id: CommitId,
    pub(crate) piece: u32,
    pub(crate) version: Version,
}

impl Body {
    pub(super) fn known(version: Version, value: Option<&Bytes>) -> Self {
        Self { loaded: (version, value.map(Value::of)).into(), source: Source::Request }
    }

    pub(super) fn unloaded(source: Source) -> Self {
        Self { loaded: OnceLock::new(), source }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.loaded.get().is_some()
    }

    pub(crate) fn fill(&self, row: Versioned) {
        let _ = self.loaded.set((row.version, row.value.map(Value::from)));
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.loaded.get().and_then(|(_, value)| value.as_ref()).map_or(0, Value::heap_bytes)
    }

    /// The value for a snapshot at `version` that finds this body, if it is in memory.
    #[inline]
    pub(crate) fn value_at(&self, version: Version) -> Option<&Option<Value>> {
        self.loaded.get().filter(|(since, _)| *since <= version).map(|(_, value)| value)
    }
}

pub(crate) struct Entry {
    /// Tagged.
    pub(crate) key: Bytes,
    pub(crate) vbox: VBox<Body>,
    /// Held while a body is loaded, so that concurrent misses share one load.
    pub(crate) loading: tokio::sync::Mutex<()>,
    /// The last commit to the key, until it is indexed. Pinning and eviction race on this one word.
    pinned_by: AtomicU64,
    /// The bytes of value that the clock has counted for it.
    pub(super) charged: AtomicUsize,
}

impl Entry {
    pub(super) fn new(key: Bytes, vbox: VBox<Body>) -> Self {
        let (loading, charged) = Default::default();
        Self { key, vbox, loading, pinned_by: AtomicU64::new(UNPINNED), charged }
    }

    /// Returns false if it is too late.
    pub(super) fn pin(&self, version: Version) -> bool {
        self.pinned_by
            .fetch_update(SeqCst, SeqCst, |by| (by != EVICTED).then_some(version.0))
            .is_ok()
    }

    /// The commit that has it pinned.
    pub(super) fn pinned_by(&self) -> Option<Version> {
        Some(self.pinned_by.load(SeqCst))
            .filter(|by| ![UNPINNED, EVICTED].contains(by))
            .map(Version)
    }

    pub(super) fn unpin(&self, version: Version) -> bool {
        self.pinned_by.compare_exchange(version.0, UNPINNED, SeqCst, SeqCst).is_ok()
    }

    /// Chooses it for eviction, unless it is pinned.
    pub(super) fn condemn(&self) -> bool {
        self.pinned_by.compare_exchange(UNPINNED, EVICTED, SeqCst, SeqCst).is_ok()
    }
}
