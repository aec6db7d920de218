//! What a node does when one of its background tasks panics or cannot go on.

use std::sync::Arc;
use std::time::Duration;

use ordino_sequencer::host::Tasks;
use ordino_sequencer::supervise::panics_with_cleanup;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::replica::Fault;
use crate::shared::Shared;

/// How long an alarm lasts. A task that keeps failing raises the next one before that.
const ALARM: Duration = Duration::from_secs(3);

/// Keeps a node from being ready for a while after a background task has failed.
#[derive(Default)]
pub(crate) struct Alarm(Mutex<Option<Instant>>);

impl Alarm {
    pub(crate) fn raise(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.0.lock().is_some_and(|raised| raised.elapsed() < ALARM)
    }
}

/// Runs the task that `start` makes, and makes it again after a panic. The task may have left the
/// replica half changed, so the node drops that and rejoins.
pub(crate) fn supervise<F: Future<Output = ()> + Send>(
    tasks: &Tasks,
    shared: &Arc<Shared>,
    name: &'static str,
    start: impl Fn(Arc<Shared>) -> F + Send + 'static,
) {
    let shared = Arc::clone(shared);
    tasks.spawn(async move {
        let clean_up = || {
            shared.alarm.raise();
            shared.replica.load().fail(Fault::Panicked);
            shared.follower.nudge();
        };
        loop {
            let task = start(Arc::clone(&shared));
            if !panics_with_cleanup(name, task, clean_up).await {
                return;
            }
        }
    });
}
