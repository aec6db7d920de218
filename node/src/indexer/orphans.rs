//! Write sets whose origin died, or gave up, before its commit.
//!
//! An old one is only *likely* to be an orphan: its request may be on its way. So it is cancelled
//! through the log like any transaction, and the fold of that cancel deletes it.

use ordino_repository::{Read, Space};
use ordino_sequencer::format::{Piece, Record, Row};

use super::Turn;
use crate::{CommitId, Result};

/// The bytes of write sets in one page. Their keys sort by age, so orphans come first.
const PAGE_BYTES: u32 = 1 << 20;
/// The pages in one sweep, which holds up the folds.
const PAGES: usize = 16;

impl Turn<'_> {
    /// Cancels the oldest write sets. Returns whether there were any.
    pub(super) async fn cancel_orphans(&self) -> Result<bool> {
        let (shared, orphans) = (self.shared, self.find_orphans().await?);
        if orphans.is_empty() || !shared.link.is_up() {
            return Ok(false);
        }
        let cancel_all = async {
            for id in orphans {
                shared.link.push(Record::Cancel(id).encode()).await;
            }
            Ok(true)
        };
        shared.in_time("cancelling orphans", cancel_all).await
    }

    /// Reads on for as long as each page has some.
    async fn find_orphans(&self) -> Result<Vec<CommitId>> {
        let (shared, mut orphans) = (self.shared, Vec::new());
        let mut scan = Space::WriteSets.scan(shared.tuning.page_rows);
        for _ in 0..PAGES {
            let read = Read::default().scan(scan.clone()).budget(PAGE_BYTES);
            let page = shared.repository.read(read).await?.pages.pop().unwrap_or_default();
            let before = orphans.len();
            for (key, row) in &page.rows {
                let piece = Piece::unseal(&Space::WriteSets.key(key.clone()), row)?;
                let age = shared.host.now_ms().saturating_sub(piece.time_ms);
                if u128::from(age) >= shared.tuning.orphan_age.as_millis() {
                    orphans.extend(CommitId::from_prefix(key));
                }
            }
            match orphans[before..].last().filter(|_| page.more) {
                // Past its other pieces too.
                Some(&last) => scan = scan.from(Piece::key(last, u32::MAX).bytes),
                None => break,
            }
        }
        orphans.dedup();
        Ok(orphans)
    }
}
