//! Versioned boxes whose commits are ordered, and validated, by someone else.
//!
//! A replicated log is the usual source: every replica appends the same commits under the same
//! versions. Snapshots, write-back by helping and version GC work as in the rest of the crate.
//!
//! ```
//! use ordino_stm::ordered::Timeline;
//!
//! let timeline = Timeline::new(0);
//! let price = timeline.vbox(10);
//! let before = timeline.snapshot();
//!
//! let mut writes = timeline.writes();
//! writes.set(&price, 12);
//! timeline.append([(7, writes)]);
//!
//! assert_eq!(*before.read(&price), 10);
//! assert_eq!(*timeline.snapshot().read(&price), 12);
//! ```

use std::sync::Arc;

use crate::raw::{InlineBox, Layout, Memory, SnapshotPin, VBox, Value, WriteSet};

/// A sequence of commits, and the boxes that they write.
///
/// Using a box with a timeline that did not make it is a bug, and panics.
pub struct Timeline(Arc<Memory>);

impl Timeline {
    /// Makes a timeline that starts at `version`.
    pub fn new(version: u64) -> Self {
        Self(Arc::new(Memory::new(version)))
    }

    /// Makes a box that holds `value` for every snapshot before its first write.
    pub fn vbox<T: Value>(&self, value: T) -> VBox<T> {
        VBox::within(self.0.id(), value, Layout::Adaptive)
    }

    /// Like [`vbox`](Self::vbox), for a field of something that an `Arc` will share.
    #[doc(hidden)]
    pub fn inline_box<T: Value>(&self, value: T) -> InlineBox<T> {
        InlineBox::within(self.0.id(), value)
    }

    /// Starts the write set of one commit.
    pub fn writes(&self) -> Writes {
        Writes(WriteSet::new(self.0.id()))
    }

    /// Puts commits in the commit queue. Every snapshot taken from now on holds them.
    ///
    /// # Panics
    /// If a version is not above the one before it, or is `u64::MAX`.
    pub fn append(&self, commits: impl IntoIterator<Item = (u64, Writes)>) {
        SnapshotPin::new(&*self.0)
            .append(commits.into_iter().map(|(version, writes)| (version, writes.0)));
    }

    /// Writes back whatever is in the commit queue, along with anyone else who is doing so.
    pub fn help(&self) {
        SnapshotPin::new(&*self.0).help();
    }

    /// Helps, then takes a snapshot of the newest version. It may move between threads.
    pub fn snapshot(&self) -> Snapshot {
        let mut pin = SnapshotPin::new(Arc::clone(&self.0));
        pin.advance();
        Snapshot(pin)
    }

    /// Drops the versions that no snapshot can read. The owner calls this from time to time.
    ///
    /// Returns a version that no snapshot is older than, or `None` if another thread is collecting.
    pub fn collect(&self) -> Option<u64> {
        self.0.collect()
    }
}

/// The writes of one commit.
pub struct Writes(WriteSet);

impl Writes {
    /// Adds a write. It replaces an earlier one to the same box.
    pub fn set<T: Value>(&mut self, vbox: &VBox<T>, value: T) {
        self.0.insert(vbox.into(), value);
    }

    /// Like [`set`](Self::set). The write keeps `owner` alive until it is collected.
    #[doc(hidden)]
    pub fn set_inline<O: Send + Sync + 'static, T: Value>(
        &mut self,
        owner: &Arc<O>,
        field: impl FnOnce(&O) -> &InlineBox<T>,
        value: T,
    ) {
        self.0.insert_inline(owner, field, value);
    }
}

/// A timeline's boxes at one version. The versions that it can read are kept until it is dropped.
pub struct Snapshot(SnapshotPin<Arc<Memory>>);

impl Snapshot {
    /// The version of the newest commit in the snapshot.
    #[inline]
    pub fn version(&self) -> u64 {
        self.0.version()
    }

    /// The value that `vbox` held at that version.
    #[inline]
    pub fn read<'a, T>(&'a self, vbox: &'a VBox<T>) -> &'a T {
        self.0.read(vbox.into())
    }

    /// Whether no commit after that version has been written back to `vbox`.
    pub fn is_current<T>(&self, vbox: &VBox<T>) -> bool {
        self.0.is_current(vbox.into())
    }

    /// Like [`read`](Self::read).
    #[doc(hidden)]
    #[inline]
    pub fn read_inline<'a, T>(&'a self, vbox: &'a InlineBox<T>) -> &'a T {
        self.0.read_inline(vbox)
    }

    /// Like [`is_current`](Self::is_current).
    #[doc(hidden)]
    pub fn is_current_inline<T>(&self, vbox: &InlineBox<T>) -> bool {
        self.0.is_current_inline(vbox)
    }

    /// Moves forward to `version`. Returns false without moving, unless `version` is newer than the
    /// snapshot and no newer than the last commit appended.
    pub fn advance_to(&mut self, version: u64) -> bool {
        self.0.advance_to(version)
    }
}
