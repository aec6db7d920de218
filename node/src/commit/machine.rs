//! The commit protocol, as a state machine. It does no I/O, and has no timer and no randomness.
//!
//! An origin validates its transaction against the log, persists the write set if the request cannot hold it, and
//! sends a request until the log settles the transaction.
//!
//! # Invariants
//!
//! 1. The write set is durable no later than the request. Either its rows are stored before any request is sent,
//!    or the request holds it.
//! 2. A request's `valid_at` is a point up to which the origin has seen every record, and found no
//!    conflict, commit or cancel of this transaction. The verdict rule covers the rest, so any number
//!    of copies may be in flight and at most one commits.
//! 3. Once a request has been sent, the origin says "aborted" only when every copy must be undecided: after
//!    a true conflict, after a cancel, or when the `valid_at` of every copy has left the window. After any
//!    other failure the outcome is unknown.
//! 4. A counter that cannot take its steps is reported only from a state that the log has had since the commit
//!    began. If a request has been sent, the origin first cancels it, because a late copy could find room.
//!
//! # A timeline
//!
//! T read x at version 4, and withholds its read set. It validates records 5 and 6, persists, and
//! sends a request with `valid_at` 6. Commit 7 lands first, so T's request, at 8, is undecided. T
//! validates 7, which wrote only y, and sends again with `valid_at` 8. That is valid at 9, on every node.

use std::collections::BTreeSet;

use bytes::Bytes;
use ordino_format::limits::BENIGN;
use ordino_format::verdict::Decided;
use ordino_format::{CommitId, ConflictSet, Deferred, Point, Record, Request};
use ordino_repository::Write;

use crate::commit::conflict_set::Conflicts;
use crate::commit::request::{Storing, build_request};
use crate::commit::write_set::{PlainWrite, WriteSet};
use crate::error::{Error, ErrorKind, Result};

/// A conflict set larger than this is withheld at first. Its fingerprints would be 128 KiB.
const LARGE_CONFLICT_SET: usize = 16_384;
/// A withheld request can starve, so after this many undecided copies it is sent with fingerprints.
pub(super) const WITHHELD_TRIES: u32 = 3;

/// One commit, at its origin.
#[cfg_attr(test, derive(Clone))]
pub(super) struct Machine {
    id: CommitId,
    conflicts: Conflicts,
    /// The origin has seen every record up to here, and none stands in the commit's way.
    valid_at: Point,
    /// Other transactions that had an undecided request, and so may send it again. None of them writes a
    /// key in the conflict set.
    benign: BTreeSet<CommitId>,
    /// How many copies of the request the log has left undecided.
    undecided: u32,
    /// The counters' bases are as of `valid_at`.
    deferred: Deferred,
    /// Whether `valid_at` is known to have been the end of the log at some time since the commit began.
    is_fresh: bool,
    /// Why a counter cannot take its steps. Once this is set, the origin sends cancels instead of requests.
    refusal: Option<Error>,
    state: State,
}

#[cfg_attr(test, derive(Clone))]
enum State {
    /// Nothing has left this node.
    New(Vec<PlainWrite>),
    /// The write set may be in the repository.
    Persisting(Request),
    /// The write set is durable, or the request holds it.
    Ready(Request),
    /// A copy of the request may be in the log, or on its way there.
    Sent(Request),
    /// The log holds the commit.
    Committed,
    /// The transaction will never commit. The flag says whether its write set may be in the repository.
    Aborted { has_write_set: bool },
}

/// What it means to stop a commit that has not committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Stopped {
    /// It will never commit, and has left nothing behind.
    Cleanly,
    /// It will never commit. Send a cancel, because folding the cancel deletes the write set. Deleting the
    /// write set directly would not be safe: a store that goes back in time can forget a conflict, and then
    /// commit a copy of the request that is still on its way.
    WithWriteSet,
    /// It may still commit.
    InDoubt,
}

impl Machine {
    /// `conflicts` is sealed, and `writes` is not empty.
    pub(super) fn new(
        id: CommitId,
        snapshot: Point,
        conflicts: Conflicts,
        writes: WriteSet,
    ) -> Self {
        Self {
            id,
            conflicts,
            valid_at: snapshot,
            benign: BTreeSet::new(),
            undecided: 0,
            deferred: writes.deferred,
            is_fresh: false,
            refusal: None,
            state: State::New(writes.plain),
        }
    }

    pub(super) fn valid_at(&self) -> Point {
        self.valid_at
    }

    pub(super) fn conflicts(&self) -> &Conflicts {
        &self.conflicts
    }

    pub(super) fn undecided_copies(&self) -> u32 {
        self.undecided
    }

    /// Why a counter cannot take its steps at `valid_at`, if one cannot.
    pub(super) fn failing_counter(&self) -> Option<Error> {
        let mut counters = self.deferred.counters.iter();
        counters.find_map(|it| Some(Error::cannot_count(&it.key, it.result().err()?)))
    }

    /// Says that the next call of [`validate`](Self::validate) gets the log up to a head that has just been read.
    pub(super) fn note_head_read(&mut self) {
        self.is_fresh = true;
    }

    /// Validates against the records that follow [`valid_at`](Self::valid_at). It uses the keys in the log,
    /// never the cache. Returns this commit's point if the commit is among the records. An error means that
    /// the transaction has aborted.
    pub(super) fn validate<'a>(
        &mut self,
        records: impl IntoIterator<Item = &'a Decided>,
    ) -> Result<Option<Point>> {
        for decided in records {
            let conflict = || decided.first_write_to(&self.conflicts);
            match decided.record {
                Record::Request(Request { id, .. }) if id == self.id && decided.committed => {
                    self.state = State::Committed;
                    return Ok(Some(decided.point));
                }
                Record::Request(Request { id, .. }) if id == self.id => {
                    (self.undecided, self.is_fresh) = (self.undecided + 1, true);
                }
                Record::Cancel(id) if id == self.id => {
                    let resolved =
                        || ErrorKind::Aborted.because("the transaction was cancelled by a resolve");
                    return Err(self.abort(self.refusal.clone().unwrap_or_else(resolved)));
                }
                Record::Request(Request { id, ref deferred, .. }) if !decided.committed => {
                    let is_benign = deferred.is_empty() && conflict().is_none();
                    if is_benign && self.benign.insert(id) && self.benign.len() > BENIGN {
                        // Ids sort by age, and the oldest is the likeliest to have given up.
                        self.benign.pop_first();
                    }
                }
                Record::Request(Request { id, .. }) | Record::Cancel(id) => match conflict() {
                    Some(key) => {
                        return Err(self.abort(Error::conflict(decided.point.version, key)));
                    }
                    None => drop(self.benign.remove(&id)),
                },
                // Before the upgrade, a commit may have written an integer that is not in its request.
                Record::Upgrade(_) if !self.deferred.counters.is_empty() => {
                    let why = "the storage format changed during the transaction; run it again";
                    return Err(self.abort(ErrorKind::Aborted.because(why)));
                }
                Record::Reserve(_) | Record::Upgrade(_) => {}
            }
            decided.commit().into_iter().for_each(|commit| self.deferred.follow(commit));
            self.valid_at = decided.point;
        }
        if self.is_fresh
            && self.refusal.is_none()
            && let Some(refusal) = self.failing_counter()
        {
            if !self.has_sent() {
                return Err(self.abort(refusal));
            }
            self.refusal = Some(refusal);
        }
        Ok(None)
    }

    /// Aborts because the records after `valid_at` are gone from memory, and none of them was this commit.
    /// They have left the window too, so no copy of the request can be valid any more.
    pub(super) fn abort_as_too_old(&mut self) -> Error {
        self.abort(
            ErrorKind::Aborted
                .because("the transaction is too old to check for conflicts; run it again"),
        )
    }

    fn abort(&mut self, reason: Error) -> Error {
        let has_write_set = match &self.state {
            State::Sent(request) => request.pieces > 0,
            _ => self.outcome_if_stopped() != Stopped::Cleanly,
        };
        self.state = State::Aborted { has_write_set };
        reason
    }

    /// Builds the request, if that has not been done. Returns the rows that must be made durable before the
    /// request is sent, if there are any.
    pub(super) fn prepare(&mut self, storing: Storing) -> Option<Write> {
        let State::New(writes) = &mut self.state else { return None };
        let (request, rows) =
            build_request(self.id, self.valid_at, std::mem::take(writes), storing);
        self.state =
            if rows.is_some() { State::Persisting(request) } else { State::Ready(request) };
        rows
    }

    /// Records that the write set is durable.
    pub(super) fn persisted(&mut self) {
        self.state = match std::mem::replace(&mut self.state, State::Committed) {
            State::Persisting(request) => State::Ready(request),
            other => other,
        };
    }

    /// The next copy of the request, encoded, which now counts as sent. `None` while the write set is not
    /// durable, and once the commit is settled. After a counter has failed, this is a cancel instead.
    pub(super) fn send(&mut self, sending: Sending) -> Option<Bytes> {
        if self.refusal.is_some() && self.has_sent() {
            return Some(Record::Cancel(self.id).encode());
        }
        let mut request = match std::mem::replace(&mut self.state, State::Committed) {
            State::Ready(request) | State::Sent(request) => request,
            other => {
                self.state = other;
                return None;
            }
        };
        let size = self.conflicts.size();
        let prefers_withholding = size > LARGE_CONFLICT_SET || (size > 0 && sending.withhold_reads);
        (request.valid_at, request.releases) = (self.valid_at, sending.releases);
        request.deferred.clone_from(&self.deferred);
        (request.conflicts, request.benign) = if prefers_withholding
            && self.undecided < WITHHELD_TRIES
        {
            (ConflictSet::Withheld, self.benign.iter().take(sending.most_benign).copied().collect())
        } else {
            (self.conflicts.listed(), Vec::new())
        };
        let bytes = request.encode();
        self.state = State::Sent(request);
        Some(bytes)
    }

    pub(super) fn has_sent(&self) -> bool {
        matches!(self.state, State::Sent(_))
    }

    /// What stopping now would mean.
    pub(super) fn outcome_if_stopped(&self) -> Stopped {
        match self.state {
            State::New(_)
            | State::Ready(Request { pieces: 0, .. })
            | State::Aborted { has_write_set: false } => Stopped::Cleanly,
            State::Persisting(_) | State::Ready(_) | State::Aborted { .. } => Stopped::WithWriteSet,
            State::Sent(_) | State::Committed => Stopped::InDoubt,
        }
    }
}

/// The choices that the driver makes about a request.
#[derive(Clone, Copy)]
pub(super) struct Sending {
    pub(super) withhold_reads: bool,
    /// The longest benign list.
    pub(super) most_benign: usize,
    /// The holder of the reservation that ends if the request commits.
    pub(super) releases: Option<u64>,
}

#[cfg(test)]
#[path = "machine_tests.rs"]
mod tests;
