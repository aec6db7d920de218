//! A commit, at its origin: validate, persist, push, and wait for the verdict.
//!
//! # Invariants
//!
//! 1. The write set is durable before any request is pushed.
//! 2. A request's `valid_at` is a point up to which the origin has seen every record, and found no
//!    conflict, commit or cancel of this transaction. The verdict rule covers the rest, so any number
//!    of copies may be in flight and at most one commits.
//! 3. Once a request is pushed, the origin says "aborted" only when every copy must be undecided:
//!    after a true conflict, after a cancel, or when the window has passed them all. In any other
//!    trouble it says "unknown".
//!
//! # A timeline
//!
//! T read x at version 4, and withholds its read set. It validates records 5 and 6, persists, and
//! pushes with `valid_at` 6. Commit 7 lands first, so T's request, at 8, is undecided. T validates 7,
//! which wrote only y, and pushes again with `valid_at` 8. That is valid at 9, on every node.

mod pending;
mod persist;
mod request;
mod turn;
mod validate;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_sequencer::format::{ConflictSet, Fingerprint, Record, Request};
use tokio::time::{Instant, sleep};

pub(crate) use self::pending::Pending;
use self::pending::Ticket;
pub(crate) use self::persist::Persister;
use self::validate::{Progress, Validator};
use crate::contention::{Attempt, InFlight};
use crate::meters::Laps;
use crate::replica::Replica;
use crate::shared::Shared;
use crate::transaction::Conflicts;
use crate::{Error, ErrorKind, Point, Result};

/// A read set larger than this is withheld at first. Its fingerprints would be 128 KiB.
const LARGE_READ_SET: usize = 16_384;
/// A withheld request can starve, so after this many tries it is sent with fingerprints.
const WITHHELD_TRIES: u32 = 3;
/// How long a request may go unanswered before it is sent again. It doubles each time.
const FIRST_RESEND: Duration = Duration::from_millis(250);
/// A large request gets a further millisecond for each of this many bytes.
const BYTES_A_MILLISECOND: usize = 4096;
/// The longest pause between a request that was undecided and the next.
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Whether a commit of this many keys and bytes is one that large commits must make way for.
pub(crate) fn is_small(keys: usize, bytes: usize) -> bool {
    keys <= 128 && bytes <= 128 << 10
}

pub(crate) struct Commit<'a> {
    shared: &'a Shared,
    replica: &'a Replica,
    attempt: Attempt,
    /// Those that it writes.
    keys: Arc<[(Bytes, Fingerprint)]>,
    validator: Validator,
    stage: Stage,
    /// Its write set may be in the repository.
    persisted: bool,
    flight: Option<InFlight<'a>>,
    /// From then on it honours no reservation.
    patient_until: Instant,
}

/// How far a commit has got, which says what giving up would mean.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    WaitingForIndexer,
    Persisting,
    /// Or for its turn, behind others that are.
    WaitingForSequencer,
    Pushed,
    /// It will never commit.
    Refused,
}

impl<'a> Commit<'a> {
    /// `writes` are tagged, sorted, and not empty.
    pub(crate) async fn run(
        shared: &'a Shared,
        replica: &'a Replica,
        attempt: Attempt,
        snapshot: Point,
        conflicts: Conflicts,
        writes: Vec<(Bytes, Option<Bytes>)>,
    ) -> Result<Point> {
        let started = Instant::now();
        let mut commit = Self {
            shared,
            replica,
            attempt,
            keys: writes.iter().map(|(key, _)| (key.clone(), Fingerprint::of(key))).collect(),
            validator: Validator::new(attempt.id, snapshot, conflicts),
            stage: Stage::WaitingForIndexer,
            persisted: false,
            flight: None,
            patient_until: started + shared.options.timeout / 2,
        };
        let values = writes.iter().map(|(_, value)| value.clone()).collect();
        let ticket = replica.pending.register(attempt.id, values);
        let result = shared.in_time("committing", commit.steps(writes, &ticket)).await;
        commit.flight = None;
        let error = match ticket.committed().map_or(result, Ok) {
            Ok(point) => {
                shared.starvation.committed(attempt);
                shared.meters.commits.increment(1);
                shared.meters.steps.commit.record(started.elapsed());
                return Ok(point);
            }
            Err(error) => error,
        };
        if commit.persisted && commit.stage != Stage::Pushed {
            // Its fold deletes the write set. Deleting that here would not be safe: a store that goes
            // back in time can forget the conflict, and then commit a copy that is still on its way.
            shared.link.try_push(Record::Cancel(attempt.id).encode());
        }
        if error.kind() == ErrorKind::Conflict {
            commit.note_loss().await;
        }
        let error = commit.explain(error);
        shared.meters.commit_failed(error.kind());
        Err(error)
    }

    async fn steps(
        &mut self,
        writes: Vec<(Bytes, Option<Bytes>)>,
        ticket: &Ticket<'_>,
    ) -> Result<Point> {
        let Shared { host, tuning, persister, meters, .. } = self.shared;
        let mut laps = Laps::start();
        let size = |(key, value): &(Bytes, Option<Bytes>)| {
            key.len() + value.as_ref().map_or(0, Bytes::len)
        };
        self.wait_for_room(is_small(writes.len(), writes.iter().map(size).sum())).await?;
        self.stage = Stage::WaitingForSequencer;
        // This validates, so that a transaction that has already lost costs no I/O.
        self.take_turn(ticket).await?;
        laps.record(&meters.steps.validate);

        let (id, valid_at) = (self.attempt.id, self.validator.valid_at());
        let (mut request, write_set) = request::build(id, valid_at, writes, host.now_ms(), tuning);
        (self.stage, self.persisted) = (Stage::Persisting, true);
        persister.persist(write_set).await?;
        laps.record(&meters.steps.persist);

        self.stage = Stage::WaitingForSequencer;
        // Again, for the reservations that came meanwhile.
        self.take_turn(ticket).await?;
        request.releases = self.attempt.holder.filter(|&holder| {
            self.shared.starvation.has_reserved(holder)
                || self.replica.reservations.held_by(holder).is_some()
        });
        let decided = self.push_until_decided(request, ticket).await;
        laps.record(&meters.steps.sequence);
        decided
    }

    /// Returns the commit, if the log holds it by now.
    fn validate(&mut self, ticket: &Ticket) -> Result<Option<Point>> {
        let records = self.replica.records_after(self.validator.valid_at().version);
        self.replica.check()?;
        // Read after the records: if they are gone, the ticket has heard every one of them.
        if let Some(point) = ticket.committed() {
            return Ok(Some(point));
        }
        let refusal = match records.map(|records| self.validator.advance(&records)) {
            Some(Progress::Valid) => return Ok(None),
            Some(Progress::Conflict(error)) => error,
            Some(Progress::Settled) => {
                ErrorKind::Aborted.because("the transaction was cancelled by a resolve")
            }
            None => ErrorKind::Aborted
                .because("too much was committed during the transaction to validate it"),
        };
        self.stage = Stage::Refused;
        Err(refusal)
    }

    async fn wait_for_room(&self, is_small: bool) -> Result<()> {
        loop {
            let progress = self.replica.progress();
            self.replica.check()?;
            let backlog =
                if is_small { self.replica.backlog_of_others() } else { self.replica.backlog() };
            if backlog <= self.shared.tuning.backlog_bytes {
                return Ok(());
            }
            progress.await;
        }
    }

    async fn push_until_decided(&mut self, request: Request, ticket: &Ticket<'_>) -> Result<Point> {
        let (link, mut record) = (&self.shared.link, Record::Request(request));
        let (mut undecided, mut patience) = (0, FIRST_RESEND);
        loop {
            if let Some(point) = self.validate(ticket)? {
                return Ok(point);
            }
            if let Record::Request(request) = &mut record {
                self.update(request, undecided);
            }
            let (bytes, reconnected) = (record.encode(), link.reconnected());
            let transit = Duration::from_millis((bytes.len() / BYTES_A_MILLISECOND) as u64);
            if link.is_up() {
                self.shared.meters.resends.increment((self.stage == Stage::Pushed).into());
                self.stage = Stage::Pushed;
                link.push(bytes).await;
            }
            tokio::select! {
                biased;
                () = ticket.heard() => undecided += 1,
                () = reconnected => {}
                () = sleep(patience + transit) => patience *= 2,
            }
            // Only chance keeps undeciding a request with fingerprints. Break the rhythm.
            if undecided > WITHHELD_TRIES && ticket.committed().is_none() {
                let pause = Duration::from_millis(1 << (undecided - WITHHELD_TRIES).min(16));
                sleep(self.shared.host.jitter(pause.min(LONGEST_PAUSE) + transit)).await;
            }
        }
    }

    fn update(&self, request: &mut Request, tries: u32) {
        let size = self.validator.conflicts().size();
        let prefers_withholding =
            size > LARGE_READ_SET || (size > 0 && self.shared.options.withhold_reads);
        request.valid_at = self.validator.valid_at();
        (request.conflicts, request.benign) = match prefers_withholding && tries < WITHHELD_TRIES {
            true => (ConflictSet::Withheld, self.validator.benign(self.shared.tuning.benign)),
            false => (self.validator.conflicts().listed(), Vec::new()),
        };
    }

    fn explain(&self, error: Error) -> Error {
        let gave_up = error.kind() == ErrorKind::Unavailable && self.shared.follower.is_healthy();
        let gave_up = gave_up && !self.shared.closed.is_cancelled();
        match self.stage {
            Stage::Pushed => ErrorKind::OutcomeUnknown.because(format_args!(
                "the outcome of transaction {} is unknown until it is resolved: {}",
                self.attempt.id,
                if self.replica.has_failed() {
                    "the node had to rejoin".into()
                } else {
                    error.to_string()
                }
            )),
            Stage::WaitingForIndexer if gave_up => {
                ErrorKind::Overloaded.because("the indexer is too far behind to take more commits")
            }
            Stage::WaitingForSequencer if gave_up && !self.shared.link.is_up() => {
                let what = match self.shared.options.ordering {
                    crate::Ordering::Sequencer => "reach a sequencer",
                    crate::Ordering::Lock => "take the lock",
                };
                let why = self.shared.link.trouble();
                ErrorKind::Unavailable.because(format_args!("cannot {what}: {why}"))
            }
            _ => error,
        }
    }
}
