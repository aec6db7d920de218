//! The background work on the repository: folding commits into *current*, and collecting garbage.
//!
//! # Invariants
//!
//! 1. Every step reads the index row, plans, and then makes one write that changes the row and is
//!    guarded on it. A plan made from a state that has since moved on does nothing.
//! 2. So any node may do any step at any time. Taking turns only saves work: the node that wrote
//!    the row last carries on, and the others step in if it stops changing.
//!
//! # A timeline
//!
//! A plans to fold records 11 to 20, and is paused. B sees the row stand still, folds 11 to 30, and
//! later collects their history. A wakes and writes: its guard fails, so the old values of 11 to 20
//! never overwrite newer ones. A reads the row, sees B's name in it, and leaves the work to B.

mod clock;
mod collect;
mod fold;
mod orphans;
mod pins;

use std::sync::Arc;
use std::time::Duration;

use ordino_repository::{Condition, Read, View, Write, Written};
use ordino_sequencer::format::{Index, Row};
use ordino_sequencer::host::Complaint;
use tokio::time::{Instant, sleep};

use self::collect::Collector;
use self::orphans::Census;
use self::pins::Pins;
use crate::log::Synced;
use crate::replica::Replica;
use crate::shared::Shared;
use crate::stored::Stored;
use crate::{ErrorKind, Result, Version};

/// How often the index row is looked at while there are records past the checkpoint.
const BUSY: Duration = Duration::from_millis(100);
/// How often otherwise. This is also how an idle node notices a store that is down.
const IDLE: Duration = Duration::from_secs(1);
/// How long the row may stand still before a node that does not own it tries the work.
const TAKEOVER: Duration = Duration::from_secs(2);
/// How long new records are left to the owner, even if the row has stood still. The clock loses a moment
/// each time that it changes hands, so a quiet cluster must not pass it around.
const HEAD_START: Duration = Duration::from_millis(500);
/// How often garbage is collected, while one step a time keeps up with it. With a short history it
/// is four times in the history's length, or there would be more garbage than history.
const COLLECT: Duration = Duration::from_secs(1);
/// While small commits arrive, each step of a large commit is followed by a pause this many times as long.
const PAUSE_PER_STEP: u32 = 2;
/// Well under [`TAKEOVER`].
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// The bytes of values read for one step. It is more than the largest piece of a write set, so a step
/// always gets to the row of *current* that follows one.
const READ_BYTES: u32 = 3 << 20;

/// The task. Every node runs it, because every node must learn where the checkpoint is.
pub(crate) async fn run(shared: Arc<Shared>) {
    let (id, now) = (shared.host.random() | 1, Instant::now());
    let mut indexer = Indexer {
        shared: &shared,
        id,
        watched: None,
        backlog_since: None,
        collector: Collector::default(),
        census: Census::default(),
        last_small_commit: Version(0),
        next_collection: now,
        next_sweep: now,
    };
    let mut complaint = Complaint::new("index");
    let mut looked = Instant::now();
    loop {
        sleep(BUSY).await;
        if shared.replica.load().backlog() == 0 && looked.elapsed() < IDLE {
            continue;
        }
        looked = Instant::now();
        // The follower reports its own failures.
        if let Ok(synced) = shared.sync().await {
            complaint.note(indexer.work(synced).await);
        }
    }
}

struct Indexer<'a> {
    shared: &'a Shared,
    id: u64,
    /// The row as last seen, and since when it has been so.
    watched: Option<(Index, Instant)>,
    /// Since when there have been records to fold.
    backlog_since: Option<Instant>,
    collector: Collector,
    census: Census,
    /// As it was after the previous round of steps.
    last_small_commit: Version,
    next_collection: Instant,
    next_sweep: Instant,
}

impl Indexer<'_> {
    async fn work(&mut self, Synced { replica, index }: Synced) -> Result<()> {
        replica.checkpointed(&index);
        self.backlog_since =
            (replica.backlog() > 0).then(|| self.backlog_since.unwrap_or_else(Instant::now));
        if !self.is_our_turn(&index) {
            return Ok(());
        }
        let mut turn = Turn { shared: self.shared, replica: &replica, index, owner: self.id };
        // Round and round, so that under any load no kind of work starves another.
        let mut step = Step::More;
        while step == Step::More {
            let started = Instant::now();
            step = turn.fold().await.inspect_err(|error| {
                // No commit will be indexed until the store is mended.
                if error.kind() == ErrorKind::Corrupt {
                    self.shared.alarm.raise();
                }
            })?;
            if step != Step::Lost && Instant::now() >= self.next_collection {
                step = step.max(self.collect(&mut turn).await?);
            }
            if Instant::now() >= self.next_sweep {
                self.next_sweep = Instant::now() + self.shared.tuning.orphan_age / 4;
                if turn.cancel_orphans(&mut self.census).await? {
                    self.next_sweep = Instant::now() + IDLE;
                }
            }
            if step == Step::More && self.should_make_way(&turn) {
                sleep(LONGEST_PAUSE.min(PAUSE_PER_STEP * started.elapsed())).await;
            }
        }
        Ok(())
    }

    /// Whether the indexer is working through a large commit, while small commits need the store too.
    /// It does not wait for them once they are themselves about to wait for it.
    fn should_make_way(&mut self, turn: &Turn) -> bool {
        let earlier =
            std::mem::replace(&mut self.last_small_commit, turn.replica.last_small_commit());
        (turn.index.partial.is_some() || self.collector.is_inside_commit)
            && earlier != self.last_small_commit
            && turn.replica.backlog_of_others() < self.shared.tuning.backlog_bytes / 2
    }

    async fn collect(&mut self, turn: &mut Turn<'_>) -> Result<Step> {
        let period = self.collector.period.unwrap_or(self.shared.options.history);
        self.next_collection = Instant::now() + COLLECT.min(period / 4);
        let step = match turn.expire(&mut self.collector).await? {
            Step::Lost => Step::Lost,
            step => step.max(turn.trim().await?),
        };
        if step == Step::More {
            self.next_collection = Instant::now();
        }
        Ok(step)
    }

    fn is_our_turn(&mut self, index: &Index) -> bool {
        let (_, since) = match self.watched.take() {
            Some(watched) if watched.0 == *index => self.watched.insert(watched),
            _ => self.watched.insert((index.clone(), Instant::now())),
        };
        index.owner == self.id
            || index.owner == 0
            || self.shared.alone
            || (since.elapsed() >= TAKEOVER
                && self.backlog_since.is_none_or(|it| it.elapsed() >= HEAD_START))
    }
}

/// What is left after a step. Of two, the greater decides what to do next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    /// Little or nothing.
    Done,
    /// The step was a full one.
    More,
    /// Another node has changed the row.
    Lost,
}

/// A run of steps by this node.
struct Turn<'a> {
    shared: &'a Shared,
    replica: &'a Arc<Replica>,
    /// The row as this node last read or wrote it.
    index: Index,
    owner: u64,
}

impl Turn<'_> {
    /// Makes `read`, unless the row has changed.
    async fn read(&self, read: Read) -> Result<Option<View>> {
        let (index, view) = Stored::new(self.shared, self.replica).read(read).await?;
        Ok((index == self.index).then_some(view))
    }

    /// Applies `write` and changes the row to `next`, unless it has changed already.
    async fn write(&mut self, next: Index, mut write: Write, more: bool) -> Result<Step> {
        let next = Index { owner: self.owner, counter: self.index.counter.wrapping_add(1), ..next };
        write.guard(Index::key(), Condition::Equals(self.index.seal(&Index::key())));
        next.put(Index::key(), &mut write);
        if self.shared.repository.write(write).await? != Written::Applied {
            return Ok(Step::Lost);
        }
        self.replica.checkpointed(&next);
        self.index = next;
        Ok(if more { Step::More } else { Step::Done })
    }
}
