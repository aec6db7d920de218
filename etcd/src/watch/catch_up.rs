//! A stream's own reads of the log, for its watchers that are behind.
//!
//! Watchers that fall behind at about the same time share one read, which is called a round. A later watcher gets a
//! round of its own, so it never waits for a watcher that cannot keep up.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep_until};

use super::cursor::{Change, Cursor};
use super::task::in_a_task;
use super::watcher::Watcher;
use crate::Etcd;
use crate::caller::{Caller, Memory};
use crate::error::{Error, Result};
use crate::store::RETRY_PAUSE;

/// While a round is under way, the next one starts this long after it at the earliest.
const GATHERING: Duration = Duration::from_millis(100);

/// A watcher, and the first revision that it has not been given.
pub(super) struct Behind {
    pub(super) watcher: Arc<Watcher>,
    pub(super) next: i64,
}

/// How far a round has come.
pub(super) struct Step {
    pub(super) cursor: Cursor,
    pub(super) change: Option<Arc<Change>>,
    /// The current revision when the round began. The watchers join the hub only once they are past it, or a change
    /// that the hub cannot read would be passed back and forth for ever.
    pub(super) goal: i64,
}

pub(super) struct CatchUp {
    etcd: Etcd,
    caller: Arc<dyn Caller>,
    waiting: Vec<Behind>,
    rounds: FuturesUnordered<BoxFuture<'static, (Vec<Behind>, Result<Step>)>>,
    last_start: Instant,
    paused_until: Instant,
}

impl CatchUp {
    pub(super) fn new(etcd: Etcd, caller: Arc<dyn Caller>) -> Self {
        let (now, rounds) = (Instant::now(), FuturesUnordered::new());
        Self { etcd, caller, waiting: Vec::new(), rounds, last_start: now, paused_until: now }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.rounds.is_empty()
    }

    pub(super) fn add(&mut self, watchers: impl IntoIterator<Item = Behind>) {
        self.waiting.extend(watchers);
    }

    pub(super) fn add_after_a_failure(&mut self, watchers: Vec<Behind>) {
        self.paused_until = Instant::now() + RETRY_PAUSE;
        self.add(watchers);
    }

    /// Forgets a watcher that is waiting for a round. A round drops its own watchers at its next step.
    pub(super) fn forget(&mut self, watcher: &Watcher) {
        self.waiting.retain(|it| it.watcher.serial != watcher.serial);
    }

    /// The next step of any round, with the round's watchers. Nothing is lost if the future is dropped.
    pub(super) async fn next(&mut self) -> (Vec<Behind>, Result<Step>) {
        loop {
            let gathered_at =
                if self.rounds.is_empty() { self.last_start } else { self.last_start + GATHERING };
            let start_at = gathered_at.max(self.paused_until);
            if !self.waiting.is_empty() && start_at <= Instant::now() {
                self.start_a_round();
            }
            tokio::select! {
                biased;
                Some(step) = self.rounds.next() => return step,
                () = sleep_until(start_at), if !self.waiting.is_empty() => {}
                else => std::future::pending().await,
            }
        }
    }

    fn start_a_round(&mut self) {
        let (watchers, etcd, memory) =
            (std::mem::take(&mut self.waiting), self.etcd.clone(), Memory::of(&*self.caller));
        let first = watchers.iter().map(|it| it.next).min().unwrap_or(i64::MAX);
        let ranges = watchers.iter().map(|it| it.watcher.keys.clone()).collect();
        let wants_previous = watchers.iter().any(|it| it.watcher.request.prev_kv);
        self.last_start = Instant::now();
        self.run(watchers, async move {
            let revisions = etcd.0.store.newest_revisions().await?;
            if first < revisions.compacted {
                return Err(Error::Compacted(revisions.compacted));
            }
            let mut cursor =
                Cursor::open(etcd.node(), (revisions, first.saturating_sub(1)), ranges, memory)
                    .await?;
            cursor.wants_previous = wants_previous;
            Ok(Step { cursor, change: None, goal: revisions.current })
        });
    }

    /// Goes on with a round.
    pub(super) fn resume(&mut self, watchers: Vec<Behind>, Step { mut cursor, goal, .. }: Step) {
        self.run(watchers, async move {
            let change = cursor.next().await?.map(Arc::new);
            Ok(Step { cursor, change, goal })
        });
    }

    fn run(
        &mut self,
        watchers: Vec<Behind>,
        step: impl Future<Output = Result<Step>> + Send + 'static,
    ) {
        self.rounds.push(in_a_task(self.etcd.node(), step).map(|step| (watchers, step)).boxed());
    }
}
