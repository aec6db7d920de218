//! Exact validation of one transaction against the records since its snapshot.
//!
//! It goes by the keys in the log, never by cached boxes, which come and go.

use std::collections::BTreeSet;
use std::sync::Arc;

use ordino_sequencer::format::limits::BENIGN;

use crate::log::Decided;
use crate::transaction::Conflicts;
use crate::{CommitId, Point, Version};

pub(super) enum Progress {
    /// Nothing so far stands in its way.
    Valid,
    /// This commit wrote what it read.
    Conflict(Version),
    /// The log holds its commit or its cancel.
    Settled,
}

pub(super) struct Validator {
    id: CommitId,
    conflicts: Conflicts,
    valid_at: Point,
    /// Requests that were undecided, and so may come again, and would do no harm if they commit.
    benign: BTreeSet<CommitId>,
}

impl Validator {
    pub(super) fn new(id: CommitId, snapshot: Point, conflicts: Conflicts) -> Self {
        Self { id, conflicts, valid_at: snapshot, benign: BTreeSet::new() }
    }

    pub(super) fn valid_at(&self) -> Point {
        self.valid_at
    }

    pub(super) fn conflicts(&self) -> &Conflicts {
        &self.conflicts
    }

    pub(super) fn benign(&self) -> Vec<CommitId> {
        self.benign.iter().copied().collect()
    }

    /// `records` are those that follow `valid_at`.
    pub(super) fn advance(&mut self, records: &[Arc<Decided>]) -> Progress {
        for decided in records {
            let id = decided.record.id();
            let harmless =
                || !decided.keys().any(|(key, fingerprint)| self.conflicts.holds(key, fingerprint));
            match (id == self.id, decided.is_final()) {
                (true, true) => return Progress::Settled,
                (true, false) => {}
                (false, true) if !harmless() => return Progress::Conflict(decided.point.version),
                (false, true) => drop(self.benign.remove(&id)),
                (false, false) if harmless() => drop(self.benign.insert(id)),
                (false, false) => {}
            }
            if self.benign.len() > BENIGN {
                // Ids sort by age, and the oldest is the likeliest to have given up.
                self.benign.pop_first();
            }
            self.valid_at = decided.point;
        }
        Progress::Valid
    }
}
