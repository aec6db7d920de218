//! Counting and timing the calls of any repository.

use std::sync::Arc;

use async_trait::async_trait;
use metrics::{Counter, Histogram, counter, describe_counter, describe_histogram, histogram};
use tokio::time::Instant;

use crate::{Error, Finding, Read, Repository, View, Write, Written};

/// `store`, reporting its calls to the process's `metrics` recorder.
pub fn metered(store: Arc<dyn Repository>) -> Arc<dyn Repository> {
    describe_counter!("ordino_repository_calls_total", "Calls of the store");
    describe_counter!("ordino_repository_errors_total", "Calls of the store that failed");
    describe_counter!("ordino_repository_bytes_total", "Bytes read from or written to the store");
    describe_counter!(
        "ordino_repository_reopens_total",
        "Attempts to open an embedded store again"
    );
    describe_histogram!("ordino_repository_seconds", "How long calls of the store took");
    Arc::new(Metered { store, reads: Meter::new("read"), writes: Meter::new("write") })
}

struct Metered {
    store: Arc<dyn Repository>,
    reads: Meter,
    writes: Meter,
}

struct Meter {
    calls: Counter,
    errors: Counter,
    bytes: Counter,
    seconds: Histogram,
}

impl Meter {
    fn new(call: &'static str) -> Self {
        Self {
            calls: counter!("ordino_repository_calls_total", "call" => call),
            errors: counter!("ordino_repository_errors_total", "call" => call),
            bytes: counter!("ordino_repository_bytes_total", "call" => call),
            seconds: histogram!("ordino_repository_seconds", "call" => call),
        }
    }

    async fn time<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let started = Instant::now();
        self.calls.increment(1);
        let result = call.await.inspect_err(|_| self.errors.increment(1));
        self.seconds.record(started.elapsed());
        result
    }
}

#[async_trait]
impl Repository for Metered {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let view = self.reads.time(self.store.read(read)).await?;
        let scanned = view.pages.iter().flat_map(|page| &page.rows).map(|(_, value)| value);
        let values = view.values.iter().flatten().chain(scanned);
        self.reads.bytes.increment(values.map(|value| value.len() as u64).sum());
        Ok(view)
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        self.writes.bytes.increment(write.bytes() as u64);
        self.writes.time(self.store.write(write)).await
    }

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        self.store.check_settings().await
    }
}
