//! Runs a commit's [`Machine`]: waits for its turn, makes its calls, and sends its request again.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_format::{Fingerprint, FormatVersion, Point, Record};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::commit::committer::Committer;
use crate::commit::conflict_set::Conflicts;
use crate::commit::contention::flights::InFlight;
use crate::commit::contention::starvation::Attempt;
use crate::commit::machine::{Machine, Sending, Stopped, WITHHELD_TRIES};
use crate::commit::request::Storing;
use crate::commit::write_set::WriteSet;
use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::meters::Laps;
use crate::options::Ordering;
use crate::replica::origins::Ticket;
use crate::replica::{Replica, is_small};

/// How long a request may go unanswered before it is sent again. It doubles each time.
const FIRST_RESEND: Duration = Duration::from_millis(250);
/// A large request gets a further millisecond for each of this many bytes.
const BYTES_A_MILLISECOND: usize = 4096;
/// The longest pause between a request that was undecided and the next.
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// How long a transaction that lost waits to see its reservation in the log. Without that wait, the next
/// attempt would start too early to be protected.
const RESERVATION_WAIT: Duration = Duration::from_millis(250);

impl Committer {
    /// Commits a transaction that read `snapshot` of `replica`. `conflicts` is sealed, and `writes` is
    /// not empty.
    pub(crate) async fn commit(
        &self,
        replica: &Replica,
        attempt: Attempt,
        snapshot: Point,
        conflicts: Conflicts,
        writes: WriteSet,
    ) -> Result<Point> {
        let (context, started) = (&*self.follower.context, Instant::now());
        let keys: Arc<[_]> =
            writes.keys().map(|key| (key.clone(), Fingerprint::of(&key))).collect();
        let values = writes.plain.iter().filter_map(|it| Some((it.key.clone(), it.value.clone()?)));
        let mut driver = Driver {
            committer: self,
            context,
            replica,
            attempt,
            is_small: is_small(keys.len(), writes.bytes()),
            keys,
            ticket: replica.origins.register(attempt.id, values.collect()),
            machine: Machine::new(attempt.id, snapshot, conflicts, writes),
            waiting_for: Awaited::Indexer,
            flight: None,
            honours_reservations_until: started + context.options.timeout / 2,
        };
        let result = context.with_timeout("committing", driver.run()).await;
        driver.flight = None;
        match driver.ticket.committed().map_or(result, Ok) {
            Ok(point) => {
                self.starvation.committed(attempt);
                context.meters.committed(started.elapsed());
                Ok(point)
            }
            Err(error) => Err(driver.fail(error).await),
        }
    }
}

struct Driver<'a> {
    committer: &'a Committer,
    context: &'a Context,
    replica: &'a Replica,
    attempt: Attempt,
    /// The keys that this commit writes.
    keys: Arc<[(Bytes, Fingerprint)]>,
    is_small: bool,
    /// How the commit hears of its verdicts.
    ticket: Ticket<'a>,
    machine: Machine,
    waiting_for: Awaited,
    flight: Option<InFlight<'a>>,
    honours_reservations_until: Instant,
}

/// What a commit is waiting for, to explain a timeout.
#[derive(Clone, Copy)]
enum Awaited {
    Indexer,
    Repository,
    /// The commit waits for the sequencer, or for other commits that are waiting for the sequencer.
    Sequencer,
}

impl Driver<'_> {
    async fn run(&mut self) -> Result<Point> {
        let (Context { host, tuning, meters, .. }, mut laps) = (self.context, Laps::start());
        self.wait_for_indexer().await?;
        // This validates, so that a transaction that has already lost costs no I/O.
        self.wait_for_rivals().await?;
        // A counter that fails here will probably fail in the log too. A read of the head costs less than a record.
        if self.machine.failing_counter().is_some() {
            if !self.context.alone {
                self.waiting_for = Awaited::Repository;
                self.committer.follower.sync().await?;
            }
            self.machine.note_head_read();
            self.validate()?;
        }
        laps.record(&meters.steps.validate);

        // If the store may be refusing writes, store the rows anyway. That write fails with the store's reason,
        // and before the outcome can be in doubt.
        let persister = &self.committer.persister;
        let may_skip_rows =
            self.replica.format() >= FormatVersion::SECOND && self.committer.is_healthy();
        if let Some(rows) =
            self.machine.prepare(Storing { may_skip_rows, time_ms: host.now_ms(), tuning })
        {
            self.waiting_for = Awaited::Repository;
            persister.persist(rows).await?;
            self.machine.persisted();
            laps.record(&meters.steps.persist);
            // Wait again, because reservations may have arrived meanwhile.
            self.wait_for_rivals().await?;
        }
        let decided = self.send_until_decided().await;
        laps.record(&meters.steps.sequence);
        decided
    }

    /// Shows the machine the new records. Returns the commit, if the log holds it by now.
    fn validate(&mut self) -> Result<Option<Point>> {
        let records = self.replica.records_after(self.machine.valid_at().version);
        self.replica.check()?;
        // Check the ticket after fetching the records. If they have left memory, the ticket has already
        // been told of any commit among them.
        match (self.ticket.committed(), records) {
            (Some(point), _) => Ok(Some(point)),
            (None, Some(records)) => self.machine.validate(records.iter().map(|logged| &***logged)),
            (None, None) => Err(self.machine.abort_as_too_old()),
        }
    }

    async fn wait_for_indexer(&self) -> Result<()> {
        loop {
            let progress = self.replica.progress();
            self.replica.check()?;
            let backlog = if self.is_small {
                self.replica.backlog_without_largest()
            } else {
                self.replica.backlog()
            };
            if backlog <= self.context.tuning.backlog_bytes {
                return Ok(());
            }
            progress.await;
        }
    }

    /// Waits while this commit would lose to a commit in flight, or would write a key that another
    /// transaction has reserved. On success, this commit is registered as in flight.
    async fn wait_for_rivals(&mut self) -> Result<()> {
        let (replica, until) = (self.replica, self.honours_reservations_until);
        self.waiting_for = Awaited::Sequencer;
        loop {
            let progress = replica.progress();
            let reserved = replica.reservations.blocked_until(&self.keys, self.attempt.holder);
            if let Some(lease_end) = reserved.filter(|_| Instant::now() < until) {
                // Stop being in flight, or the reservation's holder would wait for this commit.
                self.flight = None;
                let _ = timeout_at(lease_end.min(until), progress).await;
            } else if self.flight.is_some() {
                return Ok(());
            } else {
                match self.committer.flights.enter(&self.keys, self.machine.conflicts()) {
                    Ok(flight) => self.flight = Some(flight),
                    Err(ahead) => ahead.cancelled().await,
                }
            }
            // Validate even after `enter` succeeds: a conflicting commit may have ended just before.
            self.validate()?;
        }
    }

    async fn send_until_decided(&mut self) -> Result<Point> {
        let (Committer { link, starvation, .. }, context) = (self.committer, self.context);
        let is_reserved = |holder: &u64| {
            starvation.is_reserving(*holder) || self.replica.reservations.held_by(*holder).is_some()
        };
        let sending = Sending {
            withhold_reads: context.options.withhold_reads,
            most_benign: context.tuning.benign,
            releases: self.attempt.holder.filter(is_reserved),
        };
        let (mut resend_after, mut transit) = (FIRST_RESEND, Duration::ZERO);
        loop {
            if let Some(point) = self.validate()? {
                return Ok(point);
            }
            let (reconnected, is_resend) = (link.reconnected(), self.machine.has_sent());
            if link.is_up()
                && let Some(request) = self.machine.send(sending)
            {
                context.meters.resends.increment(is_resend.into());
                transit = Duration::from_millis((request.len() / BYTES_A_MILLISECOND) as u64);
                link.push(request).await;
            }
            tokio::select! {
                biased;
                () = self.ticket.heard() => {}
                () = reconnected => {}
                () = sleep(resend_after + transit) => resend_after *= 2,
                never = self.help_with_verdicts() => match never {},
            }
            // Only chance keeps a request with fingerprints undecided. A random pause breaks the rhythm.
            if self.validate()?.is_none()
                && let Some(extra @ 1..) =
                    self.machine.undecided_copies().checked_sub(WITHHELD_TRIES)
            {
                let pause = Duration::from_millis(1 << extra.min(16)).min(LONGEST_PAUSE);
                sleep(context.host.jitter(pause + transit)).await;
            }
        }
    }

    /// Decides the batches that arrive while this commit waits, whichever commits they hold.
    async fn help_with_verdicts(&self) -> Infallible {
        loop {
            self.replica.inbox.arrived().await;
            self.committer.follower.help_to_decide(self.replica);
        }
    }

    /// Cleans up after `error`, and returns the error for the application.
    async fn fail(&self, error: Error) -> Error {
        if self.machine.outcome_if_stopped() == Stopped::WithWriteSet {
            self.committer.link.try_push(Record::Cancel(self.attempt.id).encode());
        }
        if let Some(key) = error.key() {
            self.reserve_if_starving(key).await;
        }
        let error = self.explain(error);
        self.context.meters.commit_failed(&error);
        error
    }

    async fn reserve_if_starving(&self, key: &[u8]) {
        let (committer, replica, attempt) = (self.committer, self.replica, self.attempt);
        let has_written = self.keys.iter().any(|(written, _)| written.get(1..) == Some(key));
        if committer.starvation.lost(attempt, key, has_written)
            && committer.link.is_up()
            && let Some(holder) = committer.reserve(attempt, self.machine.conflicts())
        {
            let is_in_log = async {
                while let progress = replica.progress()
                    && replica.reservations.held_by(holder) != Some(attempt.id)
                {
                    progress.await;
                }
            };
            let _ = timeout(RESERVATION_WAIT, is_in_log).await;
        }
    }

    fn explain(&self, error: Error) -> Error {
        if self.machine.outcome_if_stopped() == Stopped::InDoubt {
            let why = if self.replica.has_failed() {
                "the node lost its place in the log".into()
            } else if self.committer.link.is_up() {
                error.to_string()
            } else {
                format!(
                    "{error}; the link to the log is down: {}",
                    self.committer.link.down_reason()
                )
            };
            return ErrorKind::OutcomeUnknown.because(format_args!(
                "the outcome of transaction {} is unknown until it is resolved: {why}",
                self.attempt.id
            ));
        }
        let has_timed_out = error.kind() == ErrorKind::Unavailable
            && self.committer.follower.is_healthy()
            && !self.context.closed.is_cancelled();
        match self.waiting_for {
            Awaited::Indexer if has_timed_out => {
                ErrorKind::Overloaded.because("the indexer is too far behind to take more commits")
            }
            Awaited::Sequencer if has_timed_out && !self.committer.link.is_up() => {
                let what = match self.context.options.ordering {
                    Ordering::Sequencer => "reach a sequencer",
                    Ordering::Lock => "take the lock",
                };
                let why = self.committer.link.down_reason();
                ErrorKind::Unavailable.because(format_args!("cannot {what}: {why}"))
            }
            _ => error,
        }
    }
}
