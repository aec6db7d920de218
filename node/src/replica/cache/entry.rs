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

/// One version of a key. A hit has no use for its last field.
#[derive(Clone)]
#[repr(C)]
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

/// A hit spends its time waiting for memory, so all that it needs is in one piece. Behind the counts
/// of an `Arc` and the first three fields, that fills the second to the fourth line.
#[repr(C)]
pub(crate) struct Entry {
    /// Tagged.
    pub(crate) key: Bytes,
    /// The last commit to the key, until it is indexed. Pinning and eviction race on this one word.
    pinned_by: AtomicU64,
    /// The bytes of value that the clock has counted for it.
    pub(super) charged: AtomicUsize,

    /// The start of the untagged key.
    short_key: [u8; SHORT_KEY],
    /// Of the untagged key, or `u8::MAX` if that is more.
    length: u8,
    tag: u8,
    /// Read since the eviction clock last came by.
    used: AtomicBool,
    vbox: InlineBox<Body>,

    /// Held while a body is loaded, so that concurrent misses share one load.
    pub(crate) loading: tokio::sync::Mutex<()>,
}

impl Entry {
    /// One whose base is still to be loaded.
    pub(super) fn new(key: Bytes, timeline: &Timeline) -> Self {
        let ((tag, untagged), mut short_key) = (untag(&key), [0; SHORT_KEY]);
        short_key.iter_mut().zip(untagged).for_each(|(to, from)| *to = *from);
        let length = u8::try_from(untagged.len()).unwrap_or(u8::MAX);
        let vbox = timeline.inline_box(Body::unloaded(Source::Current));
        let ((used, loading, charged), pinned_by) = (Default::default(), AtomicU64::new(UNPINNED));
        Self { tag, length, short_key, used, vbox, key, loading, pinned_by, charged }
    }

    #[inline(always)]
    pub(super) fn is_of(&self, tag: u8, untagged: &[u8]) -> bool {
        let own = self.short_key.get(..self.length.into()).unwrap_or_else(|| untag(&self.key).1);
        self.tag == tag && own == untagged
    }

    /// The version that `snapshot` finds.
    #[inline]
    pub(crate) fn body<'a>(&'a self, snapshot: &'a Snapshot) -> &'a Body {
        snapshot.read_inline(&self.vbox)
    }

    pub(super) fn is_overwritten(&self, snapshot: &Snapshot) -> bool {
        !snapshot.is_current_inline(&self.vbox)
    }

    pub(super) fn write(self: &Arc<Self>, writes: &mut Writes, body: Body) {
        writes.set_inline(self, |entry| &entry.vbox, body);
    }

    #[inline]
    pub(super) fn note_use(&self) {
        // Checked first, so that readers of a hot key share its line of memory.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }

    /// Whether it has been read since this was last asked.
    pub(super) fn take_use(&self) -> bool {
        self.used.swap(false, Relaxed)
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

/// A key's tag, and the rest of it.
#[inline]
pub(super) fn untag(tagged: &[u8]) -> (u8, &[u8]) {
    tagged.split_first().map_or((0, &[]), |(tag, rest)| (*tag, rest))
}
