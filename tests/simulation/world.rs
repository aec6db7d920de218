//! The state that everything in one run shares: the random generator, the fault rates, the model and the trace.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use rand::prelude::*;
use tokio::time::{Instant, sleep};

use crate::model::Model;

/// The probability of each kind of fault. All are zero once the run has healed.
#[derive(Clone, Copy, Debug, Default)]
pub struct FaultRates {
    /// The probability, for each of these faults, that a message is dropped, repeated, or delayed
    /// for a long time.
    pub link: f64,
    /// The probability, for each of these faults, that a call fails before it takes effect, fails after it
    /// takes effect, takes effect late, or is slow.
    pub store: f64,
    /// The probability that a task is skipped when its turn comes.
    pub skip_task: f64,
    /// The probability that a process is killed or paused just before one of its tasks takes a step.
    pub kill_or_pause: f64,
    /// The probability that a background task panics when it calls the store.
    pub panic: f64,
}

#[derive(Debug, PartialEq)]
pub struct Summary {
    /// A hash of every event and its time.
    pub trace: u64,
    pub counts: BTreeMap<&'static str, u64>,
}

pub struct World {
    pub seed: u64,
    pub fault_rates: Mutex<FaultRates>,
    pub model: Mutex<Model>,
    started: Instant,
    rng: Mutex<SmallRng>,
    trace: Mutex<DefaultHasher>,
    verbose: bool,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            fault_rates: Mutex::default(),
            model: Mutex::default(),
            started: Instant::now(),
            rng: Mutex::new(SmallRng::seed_from_u64(seed)),
            trace: Mutex::default(),
            verbose: std::env::var_os("TRACE").is_some(),
        }
    }

    pub fn fault_rates(&self) -> FaultRates {
        *self.fault_rates.lock()
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.rng.lock().random_bool(probability)
    }

    pub fn roll(&self, range: Range<u64>) -> u64 {
        self.rng.lock().random_range(range)
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices.choose(&mut *self.rng.lock()).unwrap().clone()
    }

    pub fn millis(&self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.roll(range))
    }

    /// Waits for a one-way network delay. The delay is usually tiny, but is long with probability `slow`.
    pub async fn network_delay(&self, slow: f64) {
        match self.millis(if self.chance(slow) { 10..700 } else { 0..3 }) {
            Duration::ZERO => tokio::task::yield_now().await,
            delay => sleep(delay).await,
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn event(&self, who: &str, what: impl Hash + Debug) {
        (self.elapsed(), who, &what).hash(&mut *self.trace.lock());
        if self.verbose {
            println!("{:9.3?} {who:12} {what:?}", self.elapsed());
        }
    }

    pub fn count(&self, what: &'static str) {
        self.model.lock().count(what);
    }

    pub fn summary(&self) -> Summary {
        Summary { trace: self.trace.lock().finish(), counts: self.model.lock().counts.clone() }
    }
}
