//! Measures the repository calls of a transfer, by purpose: their number, bytes and time.
//!
//! The sequencer runs inside the first node, so that the benchmark sees every call. The nodes still reach the
//! sequencer over ZeroMQ.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use ordino_node::Node;
use ordino_repository::{Error, Read, Repository, Space, View, Write, Written, async_trait};
use ordino_sequencer::format::Head;
use parking_lot::Mutex;

use super::Run;
use super::transfer::Transfer;
use crate::report::Report;
use crate::systems::System;
use crate::systems::cluster::Cluster;
use crate::systems::embedded::Embedded;

/// The calls, bytes and microseconds for each purpose.
type Totals = Arc<Mutex<BTreeMap<&'static str, [f64; 3]>>>;

pub async fn run(run: &Run<'_>, transfer: Transfer) -> Result<Vec<Report>> {
    let (mut options, totals) = (run.options.clone(), Totals::default());
    options.sequencer = Some(([127, 0, 0, 1], 0).into());
    let mut ordino = Embedded {
        cluster: Cluster::start(&run.url, options).await?,
        nodes: Vec::new(),
        batched: false,
        optimistic: false,
    };
    let mut options = ordino.cluster.options.clone();
    for _ in 0..run.nodes {
        let store = ordino_repository::open(&run.url.parse()?, &options.namespace).await?;
        let metered = Arc::new(Metered { store, totals: Arc::clone(&totals) });
        ordino.nodes.push(Node::with_repository(metered, options.clone()).await?);
        options.sequencer = None;
    }
    transfer.load(&ordino).await?;
    ordino.cluster.settle().await?;

    let window = MeasuredPeriod { ordino: &ordino, totals: &totals, kept: Totals::default() };
    let mut report = transfer.measure(run, "ordino", &window).await?;
    let commits = report.more["measured"];
    for (purpose, [calls, bytes, us]) in window.kept.lock().iter() {
        for (what, value) in
            [("calls", calls / commits), ("bytes", bytes / commits), ("call_us", us / calls)]
        {
            report = report.with(&format!("{purpose}_{what}"), value);
        }
    }
    ordino.remove().await?;
    Ok(vec![report])
}

/// Wraps Ordino, and keeps the totals of only the measured period.
struct MeasuredPeriod<'a> {
    ordino: &'a Embedded,
    totals: &'a Totals,
    kept: Totals,
}

impl System for MeasuredPeriod<'_> {
    type Session = <Embedded as System>::Session;

    async fn session(&self, number: usize) -> Result<Self::Session> {
        self.ordino.session(number).await
    }

    async fn start_measurement(&self) -> Result<impl Future<Output = Result<()>>> {
        let catch_up = self.ordino.start_measurement().await?;
        self.totals.lock().clear();
        Ok(async { catch_up.await.map(|()| self.kept.lock().clone_from(&self.totals.lock())) })
    }
}

struct Metered {
    store: Arc<dyn Repository>,
    totals: Totals,
}

impl Metered {
    fn note(&self, purpose: &'static str, bytes: usize, started: Instant) {
        let call = [1.0, bytes as f64, started.elapsed().as_secs_f64() * 1e6];
        self.totals
            .lock()
            .entry(purpose)
            .or_default()
            .iter_mut()
            .zip(call)
            .for_each(|(total, more)| *total += more);
    }
}

#[async_trait]
impl Repository for Metered {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let is_begin = read.gets.iter().any(Head::is_key);
        let (keys, started) =
            (read.gets.iter().map(|key| key.bytes.len()).sum::<usize>(), Instant::now());
        let view = self.store.read(read).await?;
        let rows = view
            .pages
            .iter()
            .flat_map(|page| &page.rows)
            .map(|(key, value)| key.len() + value.len());
        let bytes =
            view.values.iter().flatten().map(|value| value.len()).chain(rows).sum::<usize>();
        self.note(if is_begin { "begin" } else { "index" }, keys + bytes, started);
        Ok(view)
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        let purpose = match write.changes.keys().all(|key| key.space == Space::WriteSets) {
            true => "persist",
            false if write.changes.keys().any(Head::is_key) => "append",
            false => "index",
        };
        let guards: usize = write.guards.iter().map(|guard| guard.key.bytes.len()).sum();
        let (bytes, started) = (guards + write.bytes(), Instant::now());
        self.store.write(write).await.inspect(|_| self.note(purpose, bytes, started))
    }
}
