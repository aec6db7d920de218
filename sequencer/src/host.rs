//! The source of tasks, randomness and the time of day, which a simulation can replace. It does not cover
//! I/O.
//!
//! Durations come from `tokio::time`, which a simulation pauses. To keep a run repeatable, code
//! that runs on a host uses `select!` only with `biased`, never iterates over a hash map, and avoids
//! `tokio::sync::watch`, which wakes its receivers in random order.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use ordino_format::Random;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// A source of tasks, randomness and the time of day.
pub trait Host: Send + Sync + 'static {
    /// Runs `task` in the background.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Random bits, fit for keys.
    fn random(&self) -> u64;

    /// Milliseconds since 1970. They are for people to read, and decide nothing.
    fn now_ms(&self) -> u64;

    /// Whether the caller should act as if its thread had been paused here, and leave its next step to other
    /// tasks. A simulation has one thread, so its tasks would otherwise never get to help.
    fn is_preempted(&self) -> bool {
        false
    }

    /// A random duration from half of `limit` up to `limit`.
    fn jitter(&self, limit: Duration) -> Duration {
        limit.mul_f64(0.5 + f64::from(self.random() as u32) / f64::from(u32::MAX) / 2.0)
    }
}

/// The real host, as opposed to a simulation.
pub struct System;

impl Host for System {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn now_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
    }
}

impl Random for dyn Host + '_ {
    fn bits(&self) -> u64 {
        self.random()
    }
}

impl Random for System {
    fn bits(&self) -> u64 {
        self.random()
    }
}

/// Lets the tasks that are ready run first. It waits for no timer and no I/O.
///
/// One batch in the log wakes many transactions at once. The task that makes a shared call for the first
/// transaction yields here first. Otherwise the other transactions would just miss that call, and would
/// have to wait for the next call.
pub async fn let_others_join() {
    tokio::task::yield_now().await;
}

/// Background tasks that end when this is dropped.
pub struct Tasks {
    host: Arc<dyn Host>,
    stop: CancellationToken,
    running: TaskTracker,
}

impl Tasks {
    /// No tasks yet.
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, stop: CancellationToken::new(), running: TaskTracker::new() }
    }

    /// Runs `task` until it ends or the tasks are stopped.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = self.running.track_future(self.stop.clone().run_until_cancelled_owned(task));
        self.host.spawn(Box::pin(async {
            task.await;
        }));
    }

    /// Stops the tasks, and waits until they have dropped all that they hold.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.running.close();
        self.running.wait().await;
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

/// Logs a failure when it starts, changes or ends, instead of on every try of a loop.
pub struct FailureLog {
    activity: &'static str,
    last: Option<String>,
}

impl FailureLog {
    /// `activity` completes "cannot ...".
    pub fn new(activity: &'static str) -> Self {
        Self { activity, last: None }
    }

    /// Notes how one try went.
    pub fn note<T>(&mut self, result: Result<T, impl ToString>) -> Option<T> {
        let error = result.as_ref().err().map(ToString::to_string);
        if error != self.last {
            match &error {
                Some(error) => tracing::warn!("cannot {}: {error}", self.activity),
                None => tracing::info!("can {} again", self.activity),
            }
            self.last = error;
        }
        result.ok()
    }
}
