//! Write sets whose origin died, or gave up, before its commit.
//!
//! An old one is only *likely* to be an orphan: its request may be on its way. So it is cancelled
//! through the log like any transaction, and the fold of that cancel deletes it.

use ordino_repository::{Read, Space};
use ordino_sequencer::format::{Piece, Record, Row};

use super::Turn;
use crate::{CommitId, Result};

/// The bytes of write sets looked at in one sweep. Their keys sort by age, so orphans come first.
const SWEEP_BYTES: u32 = 1 << 20;

impl Turn<'_> {
    /// Cancels the oldest write sets. Returns whether there were any.
    pub(super) async fn cancel_orphans(&self) -> Result<bool> {
        let shared = self.shared;
        let read = Read::default()
            .scan(Space::WriteSets.scan(shared.tuning.page_rows))
            .budget(SWEEP_BYTES);
        let view = shared.repository.read(read).await?;
        let mut orphans = Vec::new();
        for (key, row) in view.pages.iter().flat_map(|page| &page.rows) {
            let piece = Piece::unseal(&Space::WriteSets.key(key.clone()), row)?;
            if u128::from(shared.host.now_ms().saturating_sub(piece.time_ms))
                >= shared.tuning.orphan_age.as_millis()
            {
                orphans.extend(CommitId::from_prefix(key));
            }
        }
        orphans.dedup();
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
}
