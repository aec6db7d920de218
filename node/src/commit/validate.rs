//! Exact validation of one transaction against the records since its snapshot.
//!
//! It goes by the keys in the log, never by cached boxes, which come and go.

use std::collections::BTreeSet;
use std::sync::Arc;

use ordino_sequencer::format::Record;
use ordino_sequencer::format::limits::BENIGN;

use crate::log::Decided;
use crate::transaction::Conflicts;
use crate::{CommitId, Error, Point};

pub(super) enum Progress {
    /// Nothing so far stands in its way.
    Valid,
    /// A commit wrote a key of its conflict set.
    Conflict(Error),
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

    pub(super) fn benign(&self, limit: usize) -> Vec<CommitId> {
        self.benign.iter().take(limit).copied().collect()
    }

    /// `records` are those that follow `valid_at`.
    pub(super) fn advance(&mut self, records: &[Arc<Decided>]) -> Progress {
        for decided in records {
            let id = decided.record.id();
            let clash = || decided.keys().find(|(key, print)| self.conflicts.holds(key, *print));
            match (id == self.id, decided.is_final()) {
                (true, true) => return Progress::Settled,
                (true, false) => {}
                (false, true) => match clash() {
                    Some((key, _)) => {
                        return Progress::Conflict(Error::conflict(decided.point.version, key));
                    }
                    None => drop(self.benign.remove(&id)),
                },
                (false, false)
                    if matches!(decided.record, Record::Request(_)) && clash().is_none() =>
                {
                    self.benign.insert(id);
                }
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
