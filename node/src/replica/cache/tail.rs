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
    writes: VecDeque<(Version, Arc<Entry>)>,
    /// How many of `writes`, from the front, have had their entries put in `by_key`.
    sorted: usize,
    by_key: BTreeMap<Bytes, Arc<Entry>>,
}

impl Tail {
    /// Adds a write to `entry`, which `version` has just pinned.
    pub(super) fn push(&mut self, version: Version, entry: Arc<Entry>) {
        self.writes.push_back((version, entry));
    }

    /// Unpins the entries that no commit after `checkpoint` has written.
    pub(super) fn unpin(&mut self, checkpoint: Version) {
        while let Some((version, entry)) = self.writes.pop_front_if(|(at, _)| *at <= checkpoint) {
            self.sorted = self.sorted.saturating_sub(1);
            if entry.unpin(version) {
                self.by_key.remove(&entry.key);
            }
        }
    }

    /// The first `limit` entries of a range.
    pub(super) fn range(
        &mut self,
        range: &KeyRange,
        reverse: bool,
        limit: usize,
    ) -> Vec<Arc<Entry>> {
        let unsorted = self.writes.range(self.sorted..);
        self.by_key.extend(unsorted.map(|(_, entry)| (entry.key.clone(), Arc::clone(entry))));
        self.sorted = self.writes.len();

        let (start, end) = (&range.start, (&range.end).max(&range.start));
        let mut within =
            self.by_key.range::<Bytes, _>(start..end).map(|(_, entry)| Arc::clone(entry));
        let next = || if reverse { within.next_back() } else { within.next() };
        std::iter::from_fn(next).take(limit).collect()
    }
}
