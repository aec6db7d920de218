//! Many keys expire at one moment, while 16 clients make small commits.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ordino_client::{Begin, Client, Scan, Watch};
use ordino_repository::Space;
use ordino_tests::rows;
use tokio::time::{sleep, sleep_until};

use super::Run;
use crate::measure::{Worker, run_tasks};
use crate::report::{Report, Tally};
use crate::systems::System;
use crate::systems::remote::Remote;

const CLIENTS: usize = 16;
const KEYS_A_COMMIT: u32 = 5000;
/// The time that loading may take, for each key.
const LOAD_TIME: Duration = Duration::from_micros(60);
/// The history, so that garbage collection runs beside the expiry, and ends soon after it.
const HISTORY: Duration = Duration::from_secs(5);

pub async fn run(run: &Run<'_>, keys: u32) -> Result<Vec<Report>> {
    let mut options = run.options.clone();
    options.history = HISTORY;
    let ordino = Remote::start(&run.url, run.nodes, options).await?;
    let reports = measure(run, &ordino, keys).await;
    ordino.remove().await.and(reports)
}

async fn measure(run: &Run<'_>, ordino: &Remote, keys: u32) -> Result<Vec<Report>> {
    let sessions = ordino.sessions(CLIENTS).await?.into_iter().enumerate();
    let mut writers =
        Vec::from_iter(sessions.map(|(number, it)| Writer(it.client, format!("own/{number}"))));
    let usual = run.measure(("expiry", "ordino, before"), ordino, &mut writers).await?;
    let (client, rows_before) = (writers[0].0.clone(), settled_rows(ordino).await?);

    let due = Instant::now() + LOAD_TIME * keys + 2 * HISTORY;
    for first in (0..keys).step_by(KEYS_A_COMMIT as usize) {
        let load = client.transact(async |txn| {
            let ttl = due.saturating_duration_since(Instant::now());
            let mut numbers = first..keys.min(first + KEYS_A_COMMIT);
            numbers.try_for_each(|number| {
                txn.put_expiring(format!("ttl/{number:08}"), [b'v'; 100], ttl)
            })
        });
        load.await?;
    }
    ordino.cluster.settle().await?;
    ensure!(Instant::now() < due, "the keys were not loaded before they were due");

    let (mut watcher, mut expired) = (client.watch(Watch::prefix("ttl/")).await?, 0);
    let watching = tokio::spawn(async move {
        while expired < keys as usize {
            expired += watcher.next().await?.writes.len();
            ensure!(expired == 0 || Instant::now() >= due, "a key expired early");
        }
        anyhow::Ok(due.elapsed())
    });
    sleep_until(due.into()).await;
    let (mut tallies, mut slowest) = (Vec::<Tally>::new(), f64::MAX);
    while !watching.is_finished() {
        let (second, elapsed) = run_tasks(&mut writers, Duration::from_secs(1)).await?;
        slowest = slowest.min(Report::new("", "", &second, elapsed)?.per_second);
        tallies.extend(second);
    }
    let during = Report::new("expiry", "ordino, during", &tallies, due.elapsed())?;
    let during = during
        .with("expiry_seconds", watching.await??.as_secs_f64())
        .with("slowest_second", slowest);

    let count = client.transact_with(Begin::default().read_only(), async |txn| {
        txn.count(Scan::prefix("ttl/")).await
    });
    ensure!(count.await? == 0, "some keys did not expire");
    Ok(vec![usual.with("rows", rows_before), during.with("rows", settled_rows(ordino).await?)])
}

/// The rows of *current* and *history*, once the garbage has been collected.
async fn settled_rows(ordino: &Remote) -> Result<f64> {
    ordino.cluster.settle().await?;
    // The horizon reaches a large commit before all of its rows are gone.
    sleep(Duration::from_secs(1)).await;
    let store = &*ordino.cluster.store;
    Ok((rows(store, Space::Current).await + rows(store, Space::History).await) as f64)
}

/// Overwrites a key of its own.
struct Writer(Client, String);

impl Worker for Writer {
    fn blocks(&self) -> bool {
        false
    }

    async fn transact(&mut self) -> Result<u64> {
        Ok(self.0.transact(async |txn| txn.put(&self.1, "value")).await.map(|()| 0)?)
    }
}
