//! Cleaning up *orphans*: write sets whose origin died or gave up before committing.
//!
//! No clocks are compared: a write set is old once this node has seen it for long enough. An old write set
//! is only *likely* to be an orphan, since its request may be on its way. So its transaction is cancelled
//! through the log, and folding the cancel deletes the write set.

use std::collections::BTreeMap;
use std::mem;

use ordino_format::{CommitId, Piece, Record, Row};
use ordino_repository::{Read, Space};
use ordino_sequencer::link::Link;
use tokio::time::Instant;

use crate::error::Result;
use crate::maintenance::indexer::step::IndexWriter;

/// The bytes of write sets in one page.
const PAGE_BYTES: u32 = 1 << 20;
/// The most pages in one sweep. Folding waits while a sweep runs.
const PAGES: usize = 16;

/// When this node first saw each write set. A pass over them all may take several sweeps.
#[derive(Default)]
pub(super) struct WriteSetAges {
    /// Found by the previous pass, and not yet by this one.
    earlier: BTreeMap<CommitId, Instant>,
    found: BTreeMap<CommitId, Instant>,
    /// The last write set that this pass has found.
    cursor: Option<CommitId>,
}

impl IndexWriter<'_> {
    /// Cancels old write sets. Returns whether the next sweep should come soon.
    pub(super) async fn cancel_orphans(
        &self,
        link: &Link,
        ages: &mut WriteSetAges,
    ) -> Result<bool> {
        let (context, orphans) = (self.context, self.find_orphans(ages).await?);
        if orphans.is_empty() || !link.is_up() {
            return Ok(ages.cursor.is_some());
        }
        let cancel_all = async {
            for id in orphans {
                link.push(Record::Cancel(id).encode()).await;
            }
            Ok(true)
        };
        context.with_timeout("cancelling orphans", cancel_all).await
    }

    async fn find_orphans(&self, ages: &mut WriteSetAges) -> Result<Vec<CommitId>> {
        let (context, mut orphans) = (self.context, Vec::new());
        for _ in 0..PAGES {
            // Start after all the pieces of the last write set.
            let start = ages.cursor.map(|last| Piece::key(last, u32::MAX).bytes);
            let scan =
                Space::WriteSets.scan(context.tuning.page_rows).from(start.unwrap_or_default());
            let (read, asked) = (Read::default().scan(scan).budget(PAGE_BYTES), Instant::now());
            let page = context.repository.read(read).await?.pages.pop().unwrap_or_default();
            let mut last = None;
            for (key, row) in &page.rows {
                // Fail on a corrupt piece, because cancelling its write set would block folding.
                Piece::from_row(&Space::WriteSets.key(key.clone()), row)?;
                let Some(id) = CommitId::from_prefix(key).filter(|id| last != Some(*id)) else {
                    continue;
                };
                let since = ages.earlier.remove(&id).unwrap_or_else(Instant::now);
                let since = *ages.found.entry(id).or_insert(since);
                if asked.saturating_duration_since(since) >= context.tuning.orphan_age {
                    orphans.push(id);
                }
                last = Some(id);
            }
            ages.cursor = last.filter(|_| page.more);
            if ages.cursor.is_none() {
                ages.earlier = mem::take(&mut ages.found);
                break;
            }
        }
        Ok(orphans)
    }
}
