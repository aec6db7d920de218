//! 64 clients each push a job, claim a job and acknowledge it, over and over, behind a standing backlog.
//!
//! Each job is a random number. At the end the queue is drained, and the jobs that were acknowledged must add up to
//! the jobs that were pushed.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio_postgres::Statement;

use super::{Peer, Run};
use crate::measure::Worker;
use crate::report::Report;
use crate::systems::System;
use crate::systems::remote::{Remote, RemoteSession};

const CLIENTS: usize = 64;
const BACKLOG: usize = 1000;
const QUEUE: &str = "jobs";

/// A job stays locked from its claim to its acknowledgement, so that it comes back if its worker dies.
const STATEMENTS: [&str; 4] = [
    "INSERT INTO {} (value) VALUES ($1)",
    "BEGIN",
    "DELETE FROM {} WHERE key = (SELECT key FROM {} ORDER BY key FOR UPDATE SKIP LOCKED LIMIT 1) RETURNING value",
    "COMMIT",
];

pub async fn run(run: &Run<'_>) -> Result<Vec<Report>> {
    let ordino = Remote::start(&run.url, run.nodes, run.options.clone()).await?;
    let mut reports = measure(run, &["ordino"], &ordino, on_ordino(&ordino).await?).await?;
    ordino.remove().await?;

    match run.peer().await? {
        Some(Peer::Postgres(postgres)) => {
            postgres.run("ALTER TABLE {} ALTER key ADD GENERATED ALWAYS AS IDENTITY").await?;
            for (name, clients) in [("direct", CLIENTS), ("direct-16", 16)] {
                let mut queues = Vec::new();
                for _ in 0..clients {
                    let (client, statements) = postgres.prepare(STATEMENTS).await?;
                    queues.push(Queue::Postgres(client, statements));
                }
                reports.extend(measure(run, &[name], &postgres, queues).await?);
                postgres.run("VACUUM {}").await?;
            }
            postgres.remove().await?;
        }
        Some(Peer::Redis(_)) => {
            bail!("the queue's peer is Postgres; pass --store postgres, or --no-peers")
        }
        None => {}
    }
    Ok(reports)
}

/// Runs one queue on Ordino for ten periods in a row, and reports each period.
pub async fn run_long(run: &Run<'_>) -> Result<Vec<Report>> {
    let ordino = Remote::start(&run.url, run.nodes, run.options.clone()).await?;
    let names = Vec::from_iter((1..=10).map(|period| format!("ordino, period {period}")));
    let reports = measure(run, &names, &ordino, on_ordino(&ordino).await?).await;
    ordino.remove().await.and(reports)
}

async fn on_ordino(ordino: &Remote) -> Result<Vec<Queue>> {
    Ok(ordino.sessions(CLIENTS).await?.into_iter().map(Queue::Ordino).collect())
}

/// Makes one measurement for each name.
async fn measure(
    run: &Run<'_>,
    names: &[impl AsRef<str>],
    system: &impl System,
    queues: Vec<Queue>,
) -> Result<Vec<Report>> {
    let mut clients = Vec::from_iter(queues.into_iter().map(|queue| Client { queue, balance: 0 }));
    for _ in 0..BACKLOG {
        clients[0].push().await?;
    }
    run.warm_up(&mut clients).await?;
    let mut reports = Vec::new();
    for name in names {
        reports.push(run.measure_warm(("queue", name.as_ref()), system, &mut clients).await?);
    }
    for _ in 0..BACKLOG {
        clients[0].work().await?;
    }
    let balance = clients.iter().fold(0, |sum: u64, client| sum.wrapping_add(client.balance));
    ensure!(balance == 0 && clients[0].work().await.is_err(), "a job was lost or done twice");
    Ok(reports)
}

#[allow(clippy::large_enum_variant, reason = "each client has one")]
enum Queue {
    Ordino(RemoteSession),
    Postgres(tokio_postgres::Client, [Statement; 4]),
}

struct Client {
    queue: Queue,
    /// The jobs that this client has pushed, less the jobs that it has acknowledged.
    balance: u64,
}

impl Client {
    async fn push(&mut self) -> Result<()> {
        let job: u64 = rand::random();
        let value = job.to_be_bytes();
        match &self.queue {
            Queue::Ordino(it) => it.client.transact(async |txn| txn.push(QUEUE, value)).await?,
            Queue::Postgres(client, [push, ..]) => _ = client.execute(push, &[&&value[..]]).await?,
        }
        self.balance = self.balance.wrapping_add(job);
        Ok(())
    }

    async fn work(&mut self) -> Result<()> {
        let value: Vec<u8> = match &self.queue {
            Queue::Ordino(it) => {
                let job = it
                    .client
                    .queue(QUEUE)
                    .claim(Duration::from_secs(1))
                    .await?
                    .context("no job")?;
                it.client.transact(async |txn| txn.acknowledge(&job)).await?;
                job.value.into()
            }
            Queue::Postgres(client, [_, begin, claim, commit]) => {
                let (_, job) =
                    tokio::try_join!(client.execute(begin, &[]), client.query_opt(claim, &[]))?;
                client.execute(commit, &[]).await?;
                job.context("no job")?.get(0)
            }
        };
        self.balance = self.balance.wrapping_sub(u64::from_be_bytes(value[..].try_into()?));
        Ok(())
    }
}

impl Worker for Client {
    fn blocks(&self) -> bool {
        false
    }

    async fn transact(&mut self) -> Result<u64> {
        self.push().await?;
        self.work().await.map(|()| 0)
    }
}
