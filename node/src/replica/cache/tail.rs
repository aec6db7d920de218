//! The entries whose last commit is past the checkpoint.
//!
//! A commit only appends its writes to a queue. The keys are sorted only if a scan comes before they are
//! folded, so a cluster that makes no scans never pays for sorting.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{KeyRange, Version};

use crate::replica::cache::entry::Entry;

#[derive(Default)]
pub(super) struct Tail {
    /// One for each write, oldest first.
    writes: VecDeque<(Version, Pinned)>,
    /// How many of `writes`, from the front, have had their entries put in `by_key`.
    sorted: usize,
    by_key: BTreeMap<Bytes, Pinned>,
    unpinned: Version,
}

/// The entry that a write has pinned.
#[derive(Clone)]
pub(super) struct Pinned {
    pub(super) entry: Arc<Entry>,
    /// The write's version, if the write is a delete.
    pub(super) deleted_at: Option<Version>,
}

impl Tail {
    /// Adds a write to `entry`, which `version` has just pinned.
    pub(super) fn push(&mut self, version: Version, entry: Arc<Entry>, is_delete: bool) {
        self.writes
            .push_back((version, Pinned { entry, deleted_at: is_delete.then_some(version) }));
    }

    /// Unpins the entries that no commit after `checkpoint` has written.
    pub(super) fn unpin(&mut self, checkpoint: Version) {
        while let Some((version, Pinned { entry, .. })) =
            self.writes.pop_front_if(|(at, _)| *at <= checkpoint)
        {
            (self.sorted, self.unpinned) = (self.sorted.saturating_sub(1), version);
            if entry.unpin(version) {
                self.by_key.remove(&entry.key);
            }
        }
    }

    /// The last commit that has left the tail.
    pub(super) fn unpinned(&self) -> Version {
        self.unpinned
    }

    /// The keys of a range, in order, each with its last write.
    pub(super) fn within(
        &mut self,
        range: &KeyRange,
    ) -> impl DoubleEndedIterator<Item = (&Bytes, &Pinned)> {
        let unsorted = self.writes.range(self.sorted..);
        self.by_key.extend(unsorted.map(|(_, write)| (write.entry.key.clone(), write.clone())));
        self.sorted = self.writes.len();
        self.by_key.range::<Bytes, _>(&range.start..(&range.end).max(&range.start))
    }
}
