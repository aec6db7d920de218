//! Counting the rest of a list for each of its pages, without reading the rest again.
//!
//! Every page of a list reports how many keys there are from its first key to the end of the range. The first count
//! reads the whole range, and remembers a *milestone* every so many keys. A later count at the same revision reads
//! only from its start to the first milestone, and from the last milestone to its end. So it does not matter which
//! node served the page before.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::KeyRange;
use ordino_node::{Scan, Transaction};
use parking_lot::Mutex;

use crate::error::Result;

/// The keys from one milestone to the next, unless the milestones would then take too much memory.
const SPACING: u64 = 64;
/// The memory of one list's milestones.
const LIST_BYTES: usize = 4 << 20;
/// The most lists that are remembered, and their memory.
const LISTS: (usize, usize) = (256, 16 << 20);

/// The lists that were counted recently. The one that was used last comes last.
#[derive(Default)]
pub(crate) struct Counts(Mutex<VecDeque<Arc<Milestones>>>);

struct Milestones {
    revision: i64,
    range: KeyRange,
    spacing: u64,
    keys: Vec<Bytes>,
    bytes: usize,
}

impl Counts {
    /// The number of keys in `range`. `txn` must be a snapshot of `revision`.
    pub(super) async fn count(
        &self,
        txn: &mut Transaction,
        revision: i64,
        range: KeyRange,
    ) -> Result<u64> {
        let Some(known) = self.find(revision, &range) else {
            return self.count_and_remember(txn, revision, range).await;
        };
        let place = |bound| known.keys.partition_point(|key| key < bound);
        let inside = &known.keys[place(&range.start)..place(&range.end)];
        let [first, .., last] = inside else { return Ok(txn.count(Scan::internal(range)).await?) };
        let before = txn
            .count(Scan::internal(KeyRange { start: range.start.clone(), end: first.clone() }))
            .await?;
        let after = txn
            .count(Scan::internal(KeyRange { start: last.clone(), end: range.end.clone() }))
            .await?;
        Ok(before + (inside.len() as u64 - 1) * known.spacing + after)
    }

    fn find(&self, revision: i64, range: &KeyRange) -> Option<Arc<Milestones>> {
        let mut lists = self.0.lock();
        let place = lists.iter().rposition(|it| {
            it.revision == revision && it.range.start <= range.start && range.end <= it.range.end
        })?;
        lists.remove(place).inspect(|found| lists.push_back(Arc::clone(found)))
    }

    async fn count_and_remember(
        &self,
        txn: &mut Transaction,
        revision: i64,
        range: KeyRange,
    ) -> Result<u64> {
        let (mut scan, mut count) = (Scan::internal(range.clone()), 0);
        let mut list = Milestones { revision, range, spacing: SPACING, keys: Vec::new(), bytes: 0 };
        while let Some(page) = txn.next_entries(&mut scan, false).await? {
            for entry in page {
                if count % list.spacing == 0 {
                    list.add(&entry.key);
                }
                count += 1;
            }
        }
        if count > 2 * SPACING {
            let mut lists = self.0.lock();
            lists.push_back(Arc::new(list));
            while lists.len() > LISTS.0 || lists.iter().map(|it| it.bytes).sum::<usize>() > LISTS.1
            {
                lists.pop_front();
            }
        }
        Ok(count)
    }
}

impl Milestones {
    fn add(&mut self, key: &[u8]) {
        let memory = |key: &Bytes| 2 * size_of::<Bytes>() + key.len();
        // Copied, so that the key does not keep the store's whole answer alive.
        let key = Bytes::copy_from_slice(key);
        self.bytes += memory(&key);
        self.keys.push(key);
        if self.bytes > LIST_BYTES {
            self.keys = self.keys.iter().step_by(2).cloned().collect();
            (self.spacing, self.bytes) = (2 * self.spacing, self.keys.iter().map(memory).sum());
        }
    }
}
