//! One key in the cache.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use ordino_format::{CommitId, Version, Versioned};
use ordino_stm::internals::InlineBox;
use ordino_stm::ordered::{Snapshot, Timeline, Writes};

use crate::value::Value;

/// `pinned_by` of an entry that may be evicted. No commit has version 0.
const UNPINNED: u64 = 0;
/// `pinned_by` of an entry that has been chosen for eviction, and can never be pinned again.
const EVICTED: u64 = u64::MAX;
/// A key of up to this many bytes, such as a UUID in text, has a copy beside its box.
const SHORT_KEY: usize = 37;

/// One version of a key. A cache hit does not read the last field.
#[derive(Clone)]
#[repr(C)]
pub(crate) struct Body {
    /// The version from which the value holds, and the value. If the value did not come with its commit,
    /// the first reader that needs it loads it.
    loaded: OnceLock<(Version, Option<Value>)>,
    pub(crate) source: Source,
}

/// Where a body's value comes from.
#[derive(Clone)]
pub(crate) enum Source {
    /// The value came with its commit.
    Request,
    /// The key's row of *current*. This body is the box's base.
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
        self.versioned_at(version).map(|(_, value)| value)
    }

    /// Like [`value_at`](Self::value_at), with the version from which the value holds.
    #[inline]
    pub(crate) fn versioned_at(&self, version: Version) -> Option<&(Version, Option<Value>)> {
        self.loaded.get().filter(|(since, _)| *since <= version)
    }
}

/// A cache hit spends its time waiting for memory, so the fields that it needs are contiguous. They come
/// after the `Arc`'s counts and the first three fields, and fill the second to fourth CPU cache lines.
#[repr(C)]
pub(crate) struct Entry {
    /// The key, with its tag.
    pub(crate) key: Bytes,
    /// The version of the last commit to the key, until that commit is folded. Pinning and eviction race on
    /// this one word.
    pinned_by: AtomicU64,
    /// The bytes of value that the eviction clock has counted for this entry.
    pub(super) charged: AtomicUsize,

    /// The start of the untagged key.
    short_key: [u8; SHORT_KEY],
    /// The length of the untagged key, capped at `u8::MAX`.
    length: u8,
    tag: u8,
    /// Read since the eviction clock last came by.
    used: AtomicBool,
    vbox: InlineBox<Body>,

    /// Held while a body is loaded, so that concurrent misses share one load.
    pub(crate) loading: tokio::sync::Mutex<()>,
}

impl Entry {
    /// Creates an entry whose base is not loaded yet.
    pub(super) fn new(key: Bytes, timeline: &Timeline) -> Self {
        let ((tag, untagged), mut short_key) = (untag(&key), [0; SHORT_KEY]);
        short_key.iter_mut().zip(untagged).for_each(|(to, from)| *to = *from);
        let length = u8::try_from(untagged.len()).unwrap_or(u8::MAX);
        let vbox = timeline.inline_box(Body::unloaded(Source::Current));
        let ((used, loading, charged), pinned_by) = (Default::default(), AtomicU64::new(UNPINNED));
        Self { tag, length, short_key, used, vbox, key, loading, pinned_by, charged }
    }

    #[inline(always)]
    pub(super) fn has_key(&self, tag: u8, untagged: &[u8]) -> bool {
        let own = self.short_key.get(..self.length.into()).unwrap_or_else(|| untag(&self.key).1);
        self.tag == tag && own == untagged
    }

    /// The version that `snapshot` finds.
    #[inline]
    pub(crate) fn body<'a>(&'a self, snapshot: &'a Snapshot) -> &'a Body {
        snapshot.read_inline(&self.vbox)
    }

    pub(crate) fn is_overwritten(&self, snapshot: &Snapshot) -> bool {
        !snapshot.is_current_inline(&self.vbox)
    }

    pub(super) fn write(self: &Arc<Self>, writes: &mut Writes, body: Body) {
        writes.set_inline(self, |entry| &entry.vbox, body);
    }

    #[inline]
    pub(super) fn note_use(&self) {
        // Load before storing, so that readers of a hot key can share its CPU cache line.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }

    /// Whether the entry has been read since the last call.
    pub(super) fn take_use(&self) -> bool {
        self.used.swap(false, Relaxed)
    }

    /// Returns false if the entry has already been chosen for eviction.
    pub(super) fn pin(&self, version: Version) -> bool {
        self.pinned_by
            .fetch_update(SeqCst, SeqCst, |by| (by != EVICTED).then_some(version.0))
            .is_ok()
    }

    /// The version of the commit that pins this entry.
    pub(super) fn pinned_by(&self) -> Option<Version> {
        Some(self.pinned_by.load(SeqCst))
            .filter(|by| ![UNPINNED, EVICTED].contains(by))
            .map(Version)
    }

    pub(super) fn unpin(&self, version: Version) -> bool {
        self.pinned_by.compare_exchange(version.0, UNPINNED, SeqCst, SeqCst).is_ok()
    }

    /// Marks the entry for eviction, unless it is pinned.
    pub(super) fn mark_evicted(&self) -> bool {
        self.pinned_by.compare_exchange(UNPINNED, EVICTED, SeqCst, SeqCst).is_ok()
    }
}

/// A key's tag, and the rest of it.
#[inline]
pub(crate) fn untag(tagged: &[u8]) -> (u8, &[u8]) {
    tagged.split_first().map_or((0, &[]), |(tag, rest)| (*tag, rest))
}
