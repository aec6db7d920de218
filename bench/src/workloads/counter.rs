//! 64 clients add 1 to the same counter. At the end, the counter must equal the number of adds.

use anyhow::{Result, ensure};
use tokio_postgres::Statement;

use super::{Peer, Run};
use crate::measure::Worker;
use crate::report::Report;
use crate::systems::System;
use crate::systems::redis::RedisSession;
use crate::systems::remote::{Remote, RemoteSession};

const CLIENTS: usize = 64;

pub async fn run(run: &Run<'_>) -> Result<Vec<Report>> {
    let ordino = Remote::start(&run.url, run.nodes, run.options.clone()).await?;
    let counters = ordino.sessions(CLIENTS).await?.into_iter().map(Counter::Ordino).collect();
    let mut reports = vec![measure(run, "ordino", &ordino, counters).await?];
    ordino.remove().await?;

    match run.peer().await? {
        Some(Peer::Redis(redis)) => {
            let counters = redis.sessions(CLIENTS).await?.into_iter().map(Counter::Redis).collect();
            reports.push(measure(run, "direct", &redis, counters).await?);
            redis.remove(1).await?;
        }
        Some(Peer::Postgres(postgres)) => {
            postgres.run("ALTER TABLE {} ADD n bigint; INSERT INTO {} VALUES (0, NULL, 0)").await?;
            for (name, clients) in [("direct", CLIENTS), ("direct-16", 16)] {
                let mut counters = Vec::new();
                for _ in 0..clients {
                    let sql = ["UPDATE {} SET n = n + 1 WHERE key = 0", "SELECT n FROM {}"];
                    let (client, statements) = postgres.prepare(sql).await?;
                    counters.push(Counter::Postgres(client, statements));
                }
                reports.push(measure(run, name, &postgres, counters).await?);
            }
            postgres.remove().await?;
        }
        None => {}
    }
    Ok(reports)
}

async fn measure(
    run: &Run<'_>,
    name: &str,
    system: &impl System,
    counters: Vec<Counter>,
) -> Result<Report> {
    let mut clients =
        Vec::from_iter(counters.into_iter().map(|counter| Client { counter, adds: 0 }));
    let before = clients[0].counter.read().await?;
    let report = run.measure(("counter", name), system, &mut clients).await?;
    let adds: i64 = clients.iter().map(|client| client.adds).sum();
    ensure!(clients[0].counter.read().await? == before + adds, "{name} lost or doubled an add");
    Ok(report)
}

#[allow(clippy::large_enum_variant, reason = "each client has one")]
enum Counter {
    Ordino(RemoteSession),
    Redis(RedisSession),
    /// The statements that add, and that read.
    Postgres(tokio_postgres::Client, [Statement; 2]),
}

impl Counter {
    async fn read(&mut self) -> Result<i64> {
        Ok(match self {
            Self::Ordino(it) => {
                it.client.transact(async |txn| txn.get_json("n").await).await?.unwrap_or(0)
            }
            Self::Redis(session) => session.increment(0, 0).await?,
            Self::Postgres(client, [_, read]) => client.query_one(&*read, &[]).await?.get(0),
        })
    }
}

struct Client {
    counter: Counter,
    adds: i64,
}

impl Worker for Client {
    fn blocks(&self) -> bool {
        false
    }

    async fn transact(&mut self) -> Result<u64> {
        match &mut self.counter {
            Counter::Ordino(it) => it.client.transact(async |txn| txn.add("n", 1)).await?,
            Counter::Redis(session) => _ = session.increment(0, 1).await?,
            Counter::Postgres(client, [add, _]) => _ = client.execute(&*add, &[]).await?,
        }
        self.adds += 1;
        Ok(0)
    }
}
