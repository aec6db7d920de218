//! Whether a node can commit, and what it does when one of its background tasks fails.

use std::sync::Arc;
use std::time::Duration;

use ordino_sequencer::supervise::panics_with_cleanup;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::commit::committer::Committer;
use crate::context::Context;
use crate::replica::Fault;

/// How long a node is not ready after a task has failed. A task that keeps failing fails again within this
/// time.
const UNREADY_AFTER_FAILURE: Duration = Duration::from_secs(3);

pub(crate) struct Health {
    pub(crate) committer: Arc<Committer>,
    last_failure: Mutex<Option<Instant>>,
}

impl Health {
    pub(crate) fn new(committer: Arc<Committer>) -> Self {
        Self { committer, last_failure: Mutex::default() }
    }

    pub(crate) fn is_ready(&self) -> bool {
        let follower = &self.committer.follower;
        let Context { options, tuning, closed, .. } = &*follower.context;
        self.committer.is_healthy()
            && !follower.replica.load().is_stuck(tuning.backlog_bytes, options.timeout)
            && self.last_failure.lock().is_none_or(|at| at.elapsed() >= UNREADY_AFTER_FAILURE)
            && !closed.is_cancelled()
    }

    /// Takes note that a background task cannot do its work.
    pub(crate) fn note_failure(&self) {
        *self.last_failure.lock() = Some(Instant::now());
    }

    /// Runs the task that `start` makes, and makes it again after a panic. The task may have left the
    /// replica half changed, so the node drops that replica and rejoins.
    pub(crate) async fn supervise<F: Future<Output = ()>>(
        self: Arc<Self>,
        name: &'static str,
        mut start: impl FnMut() -> F,
    ) {
        let clean_up = || {
            self.note_failure();
            self.committer.follower.replica.load().fail(Fault::Panicked);
            self.committer.follower.nudge();
        };
        while panics_with_cleanup(name, start(), clean_up).await {}
    }
}
