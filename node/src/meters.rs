//! The metrics that a node reports to the process's `metrics` recorder, if a recorder is installed when the
//! node opens. `docs/operations.md` lists the metrics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, describe_counter, describe_gauge, describe_histogram};
use ordino_format::Index;
use tokio::time::Instant;

use crate::contended_keys::ContendedKeys;
use crate::error::{Error, ErrorKind};

const FAILURES: &str = "ordino_commit_failures_total";
const PAGES: &str = "ordino_scan_pages_total";
const ROWS: &str = "ordino_scan_rows_total";
const STEPS: &str = "ordino_step_seconds";

pub(crate) struct Meters {
    pub(crate) commits: Tally,
    /// The time that all the commits took together.
    pub(crate) commit_micros: AtomicU64,
    pub(crate) conflicts: Tally,
    pub(crate) contended: ContendedKeys,
    pub(crate) stale_runs: Counter,
    pub(crate) resends: Counter,
    pub(crate) rejoins: Counter,
    pub(crate) expired_keys: Counter,
    pub(crate) expired_leases: Counter,
    pub(crate) expiry_delay: Gauge,
    waiters: Gauge,
    pub(crate) reads: Tally,
    pub(crate) misses: Tally,
    pub(crate) cached_pages: PageMeter,
    pub(crate) stored_pages: PageMeter,
    pub(crate) steps: Steps,
    pub(crate) watchers: Gauge,
    failures: [Counter; 5],
    lag: (AtomicU64, Gauge),
    pub(crate) version: Gauge,
    pub(crate) checkpoint: Gauge,
    horizon: Gauge,
    pub(crate) backlog: Gauge,
    pub(crate) cache_bytes: Gauge,
    pub(crate) format: Gauge,
    pub(crate) ready: Gauge,
}

pub(crate) struct Steps {
    pub(crate) begin: Histogram,
    pub(crate) load: Histogram,
    pub(crate) scan: Histogram,
    pub(crate) validate: Histogram,
    pub(crate) persist: Histogram,
    pub(crate) sequence: Histogram,
    commit: Histogram,
    pub(crate) index: Histogram,
}

/// A counter that the node can read back, for its status.
pub(crate) struct Tally(AtomicU64, Counter);

impl Tally {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
        self.1.increment(count);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counts the pages that scans read from one source, and their rows.
pub(crate) struct PageMeter {
    pages: Counter,
    rows: Counter,
}

impl PageMeter {
    fn new(source: &'static str) -> Self {
        Self {
            pages: metrics::counter!(PAGES, "source" => source),
            rows: metrics::counter!(ROWS, "source" => source),
        }
    }

    pub(crate) fn add(&self, rows: usize) {
        self.pages.increment(1);
        self.rows.increment(rows as u64);
    }
}

/// Times steps that follow one another.
pub(crate) struct Laps(Instant);

impl Laps {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn record(&mut self, step: &Histogram) {
        let started = std::mem::replace(&mut self.0, Instant::now());
        step.record(self.0 - started);
    }
}

fn counter(name: &'static str, help: &'static str) -> Counter {
    describe_counter!(name, help);
    metrics::counter!(name)
}

fn gauge(name: &'static str, help: &'static str) -> Gauge {
    describe_gauge!(name, help);
    metrics::gauge!(name)
}

impl Meters {
    pub(crate) fn new() -> Self {
        describe_counter!(FAILURES, "Commits that failed, other than by a conflict");
        describe_counter!(PAGES, "Pages of scans, by where they were read");
        describe_counter!(ROWS, "Rows in those pages");
        describe_histogram!(STEPS, "How long each step of a transaction took");
        let step = |name: &'static str| metrics::histogram!(STEPS, "step" => name);
        let tally = |name, help| Tally(AtomicU64::new(0), counter(name, help));
        Self {
            commit_micros: AtomicU64::new(0),
            contended: ContendedKeys::new(),
            commits: tally(
                "ordino_commits_total",
                "Transactions of this node that committed writes",
            ),
            conflicts: tally("ordino_conflicts_total", "Transactions that aborted with a conflict"),
            stale_runs: counter(
                "ordino_stale_runs_total",
                "Optimistic transactions that aborted because their reads may have been stale",
            ),
            resends: counter("ordino_resends_total", "Commit requests that were sent again"),
            rejoins: counter(
                "ordino_rejoins_total",
                "Times that the node dropped its cache and rejoined",
            ),
            expired_keys: counter(
                "ordino_expired_keys_total",
                "Keys that this node deleted when their time to live had passed",
            ),
            expired_leases: counter(
                "ordino_expired_leases_total",
                "Leases that this node ended because they were not renewed",
            ),
            expiry_delay: gauge(
                "ordino_expiry_delay_seconds",
                "How overdue the earliest deadline was, when the indexer last looked",
            ),
            waiters: gauge(
                "ordino_waiters",
                "Calls that are waiting for a lock, and queues whose claimers are waiting for a job",
            ),
            reads: tally("ordino_cache_reads_total", "Gets made by transactions that have ended"),
            misses: tally("ordino_cache_misses_total", "Gets that were not answered from memory"),
            cached_pages: PageMeter::new("cache"),
            stored_pages: PageMeter::new("store"),
            steps: Steps {
                begin: step("begin"),
                load: step("load"),
                scan: step("scan"),
                validate: step("validate"),
                persist: step("persist"),
                sequence: step("sequence"),
                commit: step("commit"),
                index: step("index"),
            },
            watchers: gauge("ordino_watchers", "Watches that are open"),
            failures: ["aborted", "overloaded", "unknown", "unavailable", "counter"]
                .map(|reason| metrics::counter!(FAILURES, "reason" => reason)),
            lag: (
                AtomicU64::new(0),
                gauge(
                    "ordino_lag_versions",
                    "Versions that the node lacked at its last look at the log",
                ),
            ),
            version: gauge("ordino_version", "The newest version that the node has"),
            checkpoint: gauge("ordino_checkpoint_version", "The newest version that is indexed"),
            horizon: gauge("ordino_horizon_version", "The oldest version that can be read"),
            backlog: gauge(
                "ordino_index_backlog_bytes",
                "The weight of the commits not yet indexed",
            ),
            cache_bytes: gauge("ordino_cache_bytes", "The memory of the cache"),
            format: gauge("ordino_storage_format", "The cluster's storage format"),
            ready: gauge("ordino_ready", "1 while the node can commit"),
        }
    }

    pub(crate) fn committed(&self, took: Duration) {
        self.commits.add(1);
        self.commit_micros.fetch_add(took.as_micros() as u64, Relaxed);
        self.steps.commit.record(took);
    }

    pub(crate) fn commit_failed(&self, error: &Error) {
        let [aborted, overloaded, unknown, unavailable, counter] = &self.failures;
        let counter = match error.kind() {
            ErrorKind::Conflict => {
                error.key().inspect(|key| self.contended.note_conflict(key));
                return self.conflicts.add(1);
            }
            ErrorKind::Aborted => aborted,
            ErrorKind::Overloaded => overloaded,
            ErrorKind::OutcomeUnknown => unknown,
            ErrorKind::Bound | ErrorKind::Invalid => counter,
            _ => unavailable,
        };
        counter.increment(1);
    }

    /// Counts one waiter, until the result is dropped.
    pub(crate) fn count_waiter(&self) -> impl Drop {
        struct Waiter<'a>(&'a Gauge);
        impl Drop for Waiter<'_> {
            fn drop(&mut self) {
                self.0.decrement(1);
            }
        }
        self.waiters.increment(1);
        Waiter(&self.waiters)
    }

    /// Notes what a read of the head found.
    pub(crate) fn synced(&self, lag: u64, index: &Index) {
        self.lag.0.store(lag, Relaxed);
        self.lag.1.set(lag as f64);
        self.horizon.set(index.horizon.0 as f64);
    }

    pub(crate) fn lag(&self) -> u64 {
        self.lag.0.load(Relaxed)
    }
}
