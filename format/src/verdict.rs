//! The verdict rule, which decides whether a commit request commits. It is a function of the log alone.
//!
//! A request at position p is **valid**, and so commits, if all of these hold:
//!
//! 1. Its `valid_at` is in the window, with the stamp that the log has there.
//! 2. No commit or cancel of its UUID lies between `valid_at` and p.
//! 3. Every commit between them is on its benign list, or wrote nothing in its conflict set.
//! 4. No upgrade of the storage format lies between them. So the origin of a commit has seen every earlier
//!    upgrade, and a node of an older release cannot commit after an upgrade.
//! 5. Its deferred writes can be settled at p. So each of its counters holds an integer, and stays within bounds.
//!
//! Otherwise the request is **undecided**, and has no effect. The **window** is the newest records whose
//! weights add up to no more than the cluster's `window_bytes`, and at least [`MIN_WINDOW_RECORDS`] of
//! them. The rule and the weights are part of the storage format: every node must decide every request alike.
//!
//! # A timeline
//!
//! ```text
//! 5  request T, valid_at 4, writes x, conflicts {x}   valid
//! 6  request U, valid_at 4, writes y, conflicts {x}   undecided: T wrote x. U's origin aborts
//! 7  request V, valid_at 4, writes z, conflicts {y}   valid: U is no commit
//! 8  request V, valid_at 4, the same again            undecided: V committed at 7
//! ```

use crate::{ConflictSet, Counter, Fingerprint, Point, Record, Request};

/// Without a minimum, two requests that each outweigh the window could push each other out for ever.
pub const MIN_WINDOW_RECORDS: u64 = 8;
/// A record weighs its encoded size, plus this...
const RECORD_WEIGHT: u64 = 256;
/// ...plus this for each key that it writes.
const WRITE_WEIGHT: u64 = 128;

/// The weight of a record that is `size` bytes when encoded. It is about the record's memory in a node.
pub fn weight(record: &Record, size: usize) -> u64 {
    let writes = if let Record::Request(request) = record { request.write_count() } else { 0 };
    size as u64 + RECORD_WEIGHT + writes as u64 * WRITE_WEIGHT
}

/// Keys that a transaction depends on. If another transaction writes any of them, that is a conflict.
pub trait KeySet {
    /// Whether the set holds the tagged `key`. Its fingerprint is given to save working it out again.
    fn holds(&self, key: &[u8], fingerprint: Fingerprint) -> bool;
}

impl KeySet for ConflictSet {
    fn holds(&self, key: &[u8], fingerprint: Fingerprint) -> bool {
        self.matches(key, fingerprint)
    }
}

/// A record of the log, with its verdict.
#[derive(Clone, Debug)]
pub struct Decided {
    /// Where it is in the log.
    pub point: Point,
    /// The record, without its conflict set, its benign list and its counters' steps. They are not needed after the
    /// verdict.
    pub record: Record,
    /// Whether it is a request that was valid.
    pub committed: bool,
    /// The fingerprints of the keys that the record writes, in the same order as the keys.
    fingerprints: Box<[Fingerprint]>,
}

impl Decided {
    /// Attaches a verdict to `record`.
    pub fn new(point: Point, mut record: Record, committed: bool) -> Self {
        let mut fingerprints = Box::default();
        match &mut record {
            Record::Request(request) => {
                fingerprints =
                    request.writes.iter().map(|write| Fingerprint::of(&write.key)).collect();
                (request.conflicts, request.benign) = (ConflictSet::Withheld, Vec::new());
                // The steps of an undecided request take far more memory than the record's weight allows for.
                request.deferred.counters.iter_mut().for_each(|it| it.steps = Vec::new());
            }
            Record::Reserve(reservation) => reservation.keys = ConflictSet::Withheld,
            Record::Cancel(_) | Record::Upgrade(_) => {}
        }
        Self { point, record, committed, fingerprints }
    }

    /// The request, if it is a commit.
    pub fn commit(&self) -> Option<&Request> {
        match &self.record {
            Record::Request(request) if self.committed => Some(request),
            _ => None,
        }
    }

    /// Whether it settles the transaction that it names.
    pub fn is_final(&self) -> bool {
        self.committed || matches!(self.record, Record::Cancel(_))
    }

    /// The first of `keys` that this record writes, or would write if it were a commit, apart from any writes that
    /// are still deferred. This is the only test for a conflict: a commit's origin and the verdict rule both use it.
    pub fn first_write_to(&self, keys: &impl KeySet) -> Option<&[u8]> {
        let Record::Request(request) = &self.record else { return None };
        let mut written = request.writes.iter().zip(&self.fingerprints);
        written
            .find(|(write, fingerprint)| keys.holds(&write.key, **fingerprint))
            .map(|(write, _)| &write.key[..])
    }
}

/// The rule, for a request at `point`. `since` is the records after the request's `valid_at`. Returns whether the
/// request is valid, and settles its deferred writes if so.
pub fn decide<'a>(
    request: &mut Request,
    point: Point,
    since: impl Iterator<Item = &'a Decided> + Clone,
) -> bool {
    if has_obstacle(request, since.clone()) {
        return false;
    }
    if request.deferred.is_empty() {
        return true;
    }
    since.filter_map(Decided::commit).for_each(|commit| request.deferred.follow(commit));
    let counts: Result<Vec<_>, _> = request.deferred.counters.iter().map(Counter::result).collect();
    counts.is_ok_and(|counts| request.settle(point, &counts))
}

fn has_obstacle<'a>(request: &Request, mut since: impl Iterator<Item = &'a Decided>) -> bool {
    let stands_in_the_way = |earlier: &Decided| match earlier.record.id() {
        // Only an upgrade has no transaction.
        None => true,
        Some(id) if id == request.id => earlier.is_final(),
        Some(id) => {
            earlier.committed
                && request.benign.binary_search(&id).is_err()
                && earlier.first_write_to(&request.conflicts).is_some()
        }
    };
    since.any(stands_in_the_way)
}
