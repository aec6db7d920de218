//! The background work on the repository: folding commits into *current*, expiring keys, and collecting garbage.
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
mod deadlines;
mod fold;
mod orphans;
mod pins;
mod step;

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use ordino_format::{FormatVersion, Index, Version};
use ordino_repository::Read;
use ordino_sequencer::host::FailureLog;
use tokio::time::{Instant, sleep};

use crate::context::Context;
use crate::error::{ErrorKind, Result};
use crate::maintenance::health::Health;
use crate::maintenance::indexer::clock::Timer;
use crate::maintenance::indexer::collect::Collector;
use crate::maintenance::indexer::deadlines::Deleter;
use crate::maintenance::indexer::orphans::WriteSetAges;
use crate::maintenance::indexer::step::{IndexWriter, Step};
use crate::replica::Replica;
use crate::replica::follower::Synced;

/// How often the index row is looked at while there are records past the checkpoint.
const BUSY: Duration = Duration::from_millis(100);
/// How often the index row is looked at when there is nothing to fold. This is also how an idle node
/// notices a store that is down.
const IDLE: Duration = Duration::from_secs(1);
/// How long the row may stand still before a node that does not own it tries the work.
const TAKEOVER: Duration = Duration::from_secs(2);
/// How long other nodes leave new records to the current indexer, even if the index row has not changed.
/// The clock loses a little time whenever another node takes over, so a quiet cluster must not keep
/// changing its indexer.
const HEAD_START: Duration = Duration::from_millis(500);
/// How often garbage is collected, as long as one step per interval keeps up. With a short history the
/// interval is a quarter of the history's length, or there would be more garbage than history.
const COLLECT: Duration = Duration::from_secs(1);
/// While small commits arrive, each step of a large commit is followed by a pause this many times as long.
const PAUSE_PER_STEP: u32 = 2;
/// The cap on the pause after a step. It is well under [`TAKEOVER`].
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How long the indexer pauses for an upgrade of the storage format. It is under [`TAKEOVER`].
const PAUSE_FOR_UPGRADE: Duration = Duration::from_millis(1500);

/// The indexer's task. Every node runs it, because every node must learn where the checkpoint is.
pub(crate) async fn keep_indexing(health: Arc<Health>) {
    let follower = &*health.committer.follower;
    let (id, now) = (follower.context.host.random() | 1, Instant::now());
    let mut indexer = Indexer {
        health: &health,
        context: &follower.context,
        id,
        watched: None,
        backlog_since: None,
        collector: Collector::default(),
        deleter: Deleter::default(),
        source: Weak::new(),
        ages: WriteSetAges::default(),
        last_small_commit: Version(0),
        pause_request: None,
        next_collection: now,
        next_sweep: now,
    };
    let mut failures = FailureLog::new("index");
    let (mut looked, mut timer) = (Instant::now(), Timer::default());
    loop {
        sleep(BUSY).await;
        if follower.replica.load().backlog() == 0 && looked.elapsed() < IDLE && !timer.is_due() {
            continue;
        }
        looked = Instant::now();
        // The follower reports its own failures.
        if let Ok(synced) = follower.sync().await {
            failures.note(indexer.work(synced, &mut timer).await);
        }
    }
}

struct Indexer<'a> {
    health: &'a Health,
    context: &'a Context,
    id: u64,
    /// The index row as last seen, and since when it has been unchanged.
    watched: Option<(Index, Instant)>,
    /// Since when there have been records to fold.
    backlog_since: Option<Instant>,
    collector: Collector,
    deleter: Deleter,
    /// The replica through which this node last did the work.
    source: Weak<Replica>,
    ages: WriteSetAges,
    /// The replica's last small commit, as of the previous round of steps.
    last_small_commit: Version,
    /// The row with which an upgrade asks for a pause, as last seen.
    pause_request: Option<Bytes>,
    next_collection: Instant,
    next_sweep: Instant,
}

impl Indexer<'_> {
    async fn work(&mut self, Synced { replica, index }: Synced, timer: &mut Timer) -> Result<()> {
        replica.checkpointed(&index);
        self.backlog_since =
            (replica.backlog() > 0).then(|| self.backlog_since.unwrap_or_else(Instant::now));
        let seen_at = self.watch(&index);
        if !self.is_our_turn(&index, seen_at) {
            (timer.earliest_ms, self.source) = (None, Weak::new());
            return Ok(());
        }
        // This node knows the deadlines only if it has made every fold since it last looked at them.
        let source = std::mem::replace(&mut self.source, Arc::downgrade(&replica));
        if index.owner != self.id || source.as_ptr() != Arc::as_ptr(&replica) {
            timer.earliest_ms = (index.format >= FormatVersion::SECOND).then_some(0);
        }
        let mut writer = IndexWriter {
            context: self.context,
            follower: &self.health.committer.follower,
            replica: &replica,
            index,
            seen_at,
            owner: self.id,
            timer,
        };
        // The kinds of work take turns, so that under any load no kind starves another.
        let mut step = Step::More;
        while step == Step::More {
            if writer.index.format < FormatVersion::NEWEST {
                self.pause_if_asked().await?;
            }
            let started = Instant::now();
            step = writer.fold().await.inspect_err(|error| {
                // No commit will be indexed until the store is mended.
                if error.kind() == ErrorKind::Corrupt {
                    self.health.note_failure();
                }
            })?;
            if step != Step::Lost {
                step = step
                    .max(writer.delete_due_keys(&self.health.committer, &mut self.deleter).await);
            }
            if step != Step::Lost && Instant::now() >= self.next_collection {
                step = step.max(self.collect(&mut writer).await?);
            }
            if Instant::now() >= self.next_sweep {
                self.next_sweep = Instant::now() + self.context.tuning.orphan_age / 4;
                if writer.cancel_orphans(&self.health.committer.link, &mut self.ages).await? {
                    self.next_sweep = Instant::now() + IDLE;
                }
            }
            if step == Step::More && self.should_make_way(&writer) {
                sleep(LONGEST_PAUSE.min(PAUSE_PER_STEP * started.elapsed())).await;
            }
        }
        Ok(())
    }

    async fn pause_if_asked(&mut self) -> Result<()> {
        let read = Read::default().get(FormatVersion::pause_key());
        let request = self.context.repository.read(read).await?.values.pop().flatten();
        if request.is_some() && request != self.pause_request {
            self.pause_request = request;
            sleep(PAUSE_FOR_UPGRADE).await;
        }
        Ok(())
    }

    /// Whether the indexer should pause, because it is working through a large commit or many due keys while
    /// small commits need the store too. It does not pause once the backlog is close to blocking the small commits.
    fn should_make_way(&mut self, writer: &IndexWriter) -> bool {
        let earlier =
            std::mem::replace(&mut self.last_small_commit, writer.replica.last_small_commit());
        (writer.index.partial.is_some()
            || self.collector.is_inside_commit
            || self.deleter.has_backlog())
            && earlier != self.last_small_commit
            && writer.replica.backlog_without_largest() < self.context.tuning.backlog_bytes / 2
    }

    async fn collect(&mut self, writer: &mut IndexWriter<'_>) -> Result<Step> {
        let period = self.collector.period.unwrap_or(self.context.options.history);
        self.next_collection = Instant::now() + COLLECT.min(period / 4);
        let step = match writer.expire(&mut self.collector).await? {
            Step::Lost => Step::Lost,
            step => step.max(writer.trim().await?),
        };
        if step == Step::More {
            self.next_collection = Instant::now();
        }
        Ok(step)
    }

    /// Returns since when this node has seen the row unchanged.
    fn watch(&mut self, index: &Index) -> Instant {
        self.watched.take_if(|(watched, _)| watched != index);
        self.watched.get_or_insert_with(|| (index.clone(), Instant::now())).1
    }

    fn is_our_turn(&self, index: &Index, since: Instant) -> bool {
        index.owner == self.id
            || index.owner == 0
            || self.context.alone
            || (since.elapsed() >= TAKEOVER
                && self.backlog_since.is_none_or(|it| it.elapsed() >= HEAD_START))
    }
}
