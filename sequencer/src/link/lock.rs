//! The link for a cluster with no sequencer, as in the thesis's TMM. A node takes the lease as a lock,
//! appends its own records, and frees the lease in the same write. Other nodes learn of the records by
//! reading the log.
//!
//! # Invariants
//!
//! 1. The lock is the lease in the head, and every write is guarded on the whole head. So a node that was
//!    paused past its lease appends nothing. Nor does a node append while a sequencer leads.
//! 2. The records, their guards and their verdicts are the same as with a sequencer.
//!
//! # A timeline
//!
//! Node A takes the lock in epoch 7, and dies. Node B wants to commit, and sees the same head for a whole
//! lease. B takes the lock in epoch 8, and appends. A's request is lost, and A's client calls `Resolve` to
//! learn the outcome.

use std::time::Duration;

use ordino_format::{Error, Head, Leader};
use ordino_repository::Repository;
use tokio::time::{sleep, timeout};

use super::queue::Queue;
use super::{Link, Listener};
use crate::append::{Appended, PendingRecords, swap_head};
use crate::host::{FailureLog, Host};
use crate::lease::{LeaseLength, LeaseWatch, WriteTimes};

/// How often an idle node looks at the head, and the pause after a failure.
const POLL: Duration = Duration::from_millis(100);
/// The pause between tries for a lock that is held. It grows to `MAX_LOCK_RETRY_PAUSE` if the holder stalls.
const LOCK_RETRY_PAUSE: Duration = Duration::from_millis(1);
const MAX_LOCK_RETRY_PAUSE: Duration = Duration::from_millis(20);
/// A node pauses after it has taken the lock this many times in a row, so that waiting nodes can take it.
const MAX_CONSECUTIVE_LOCKS: u32 = 16;

impl Link {
    /// Appends what is pushed, for ever. `alone` says that no other process can reach the repository.
    /// `on_failed_write` is called whenever the repository fails a write.
    pub async fn run_with_lock(
        &self,
        queue: &mut Queue,
        repository: &dyn Repository,
        host: &dyn Host,
        (alone, lease): (bool, LeaseLength),
        listener: &dyn Listener,
        on_failed_write: &(dyn Fn() + Sync),
    ) {
        let (id, watch) = (host.random(), LeaseWatch::default());
        let mut locker = Locker {
            link: self,
            queue,
            repository,
            host,
            listener,
            on_failed_write,
            alone,
            id,
            watch,
            write_times: WriteTimes::new(lease),
            turns: (0, 0),
        };
        let mut failures = FailureLog::new("take the lock");
        loop {
            if failures.note(locker.turn().await.inspect_err(|why| self.mark_down(why))).is_none() {
                // Origins send again once the link is back.
                while locker.queue.try_recv().is_some() {}
                sleep(POLL).await;
            }
        }
    }
}

struct Locker<'a> {
    link: &'a Link,
    queue: &'a mut Queue,
    repository: &'a dyn Repository,
    host: &'a dyn Host,
    listener: &'a dyn Listener,
    on_failed_write: &'a (dyn Fn() + Sync),
    alone: bool,
    id: u64,
    watch: LeaseWatch,
    write_times: WriteTimes,
    /// The epoch in which this node last held the lock, and how many times in a row it has held the lock.
    turns: (u64, u32),
}

impl Locker<'_> {
    /// Makes one append, or only reads the head if no record is waiting. An error says why the link is
    /// down.
    async fn turn(&mut self) -> Result<(), String> {
        let mut waiting = PendingRecords::default();
        if self.link.is_up()
            && let Ok(Some(record)) = timeout(POLL, self.queue.recv()).await
        {
            waiting.push(record);
        }
        let (mut pause, mut beat) = (LOCK_RETRY_PAUSE, None);
        let locked = loop {
            let (head, is_free) = self.look().await?;
            if waiting.is_empty() {
                return Ok(());
            }
            if is_free {
                let next = Head { epoch: head.epoch.saturating_add(1), ..head.clone() };
                if let Some(locked) = self.lock(&head, next, &mut waiting).await? {
                    break locked;
                }
            }
            let has_stalled = beat.replace(head.beat) == Some(head.beat);
            pause = if has_stalled {
                (pause + pause / 8).min(MAX_LOCK_RETRY_PAUSE)
            } else {
                LOCK_RETRY_PAUSE
            };
            sleep(self.host.jitter(pause)).await;
        };
        self.append(&locked, waiting).await?;

        let in_a_row = if locked.epoch == self.turns.0.wrapping_add(1) { self.turns.1 } else { 0 };
        self.turns = (locked.epoch, (in_a_row + 1) % MAX_CONSECUTIVE_LOCKS);
        if self.turns.1 == 0 && !self.alone {
            sleep(2 * LOCK_RETRY_PAUSE).await;
        }
        Ok(())
    }

    fn write_failed(&self, error: Error) -> String {
        (self.on_failed_write)();
        error.to_string()
    }

    /// Reads the head, and says whether this node may take the lock.
    async fn look(&mut self) -> Result<(Head, bool), String> {
        let sighting = self.watch.read(self.repository).await.map_err(|e| e.to_string())?;
        let (is_free, head) = (sighting.is_free(), sighting.head);
        self.listener.end(head.end);
        let rival = head.leader.as_ref().filter(|it| !is_free && !self.alone && it.id != self.id);
        if let Some(sequencer) = rival.filter(|rival| !rival.is_lock()) {
            return Err(format!(
                "the sequencer at {} orders this cluster; stop it, or set ordering = \"sequencer\"",
                sequencer.address
            ));
        }
        self.link.mark_up();
        let is_free = rival.is_none();
        Ok((head, is_free))
    }

    /// Takes the lock, for long enough to append `waiting` and whatever arrives meanwhile.
    async fn lock(
        &mut self,
        old: &Head,
        next: Head,
        waiting: &mut PendingRecords,
    ) -> Result<Option<Head>, String> {
        let mut old = old.clone();
        loop {
            let extra = waiting.extra_lease();
            let lease_ms = (self.write_times.lease() + extra).as_millis() as u64;
            let leader = Some(Leader { id: self.id, address: String::new(), lease_ms });
            let new = Head { leader, beat: old.beat.wrapping_add(1), ..next };
            let locked = self.write_times.time(swap_head(self.repository, &old, new)).await;
            let locked = locked.map_err(|error| self.write_failed(error))?;
            while !waiting.is_full()
                && let Some(record) = self.queue.try_recv()
            {
                waiting.push(record);
            }
            match locked {
                Some(locked) if waiting.extra_lease() > extra => old = locked,
                locked => return Ok(locked),
            }
        }
    }

    async fn append(&mut self, locked: &Head, waiting: PendingRecords) -> Result<(), String> {
        let free = Head { leader: None, beat: locked.beat.wrapping_add(1), ..*locked };
        let appended = waiting.append(self.repository, locked, free.clone(), self.host.now_ms());
        match self.write_times.time(appended).await.map_err(|error| self.write_failed(error))? {
            Appended::Batch(batch, _) => self.listener.batch(batch),
            Appended::Nothing => {
                swap_head(self.repository, locked, free)
                    .await
                    .map_err(|error| self.write_failed(error))?;
            }
            Appended::Fenced => return Err("it expired before this node had appended".into()),
        }
        Ok(())
    }
}
