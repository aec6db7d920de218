//! Measures what keys, reads, commits and nodes cost a store.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join_all;
use ordino_node::{Begin, Node, Options};
use ordino_tests::{Cluster, Store, indexed, open};
use tokio::time::sleep;

use crate::operations::{Figures, key, load, value};

const KEYS: usize = 200_000;
const VALUE_BYTES: usize = 100;
const CALLERS: usize = 64;
const IDLE_NODES: usize = 32;

pub async fn run(store: Store, period: Duration) -> Result<Figures> {
    let mut cluster = Cluster::start(store, 1, &[]).await;
    let (url, mut figures) = (cluster.store.url(), Figures::new());
    let (repository, empty) = (open(&url).await, stored_bytes(&cluster.store)?);
    let started = Instant::now();
    load(&cluster.client(0), 0..KEYS, VALUE_BYTES).await?;
    indexed(&*repository).await;
    figures.push(("keys loaded a second".into(), KEYS as f64 / started.elapsed().as_secs_f64()));
    figures.push(("bytes a key".into(), (stored_bytes(&cluster.store)? - empty) / KEYS as f64));
    cluster.nodes.drain(..).for_each(|mut node| _ = node.process.terminate());

    let mut options = Options::default();
    options.cache_bytes = 1 << 20;
    let join = async |count| {
        try_join_all((0..count).map(|_| Node::open_with(&url, options.clone()))).await
    };
    for (what, work, nodes, callers) in [
        ("strict begins, one caller", Work::Begin, 1, 1),
        ("gets that miss the cache", Work::Get, 1, CALLERS),
        ("commits, one caller", Work::Put, 1, 1),
        ("commits on 1 node", Work::Put, 1, CALLERS),
        ("commits on 8 nodes", Work::Put, 8, CALLERS),
    ] {
        let nodes = join(nodes).await?;
        // The new nodes wait for a while before one of them takes over the indexing.
        Work::Put.once(&nodes[0]).await?;
        indexed(&*repository).await;
        let (started, processor) = (Instant::now(), cluster.store.processor_time());
        let callers = nodes.iter().cycle().take(callers);
        let callers = callers.map(|node| tokio::spawn(work.repeat(node.clone(), started + period)));
        let done: f64 = try_join_all(callers).await?.into_iter().sum::<Result<_>>()?;
        indexed(&*repository).await;
        let micros = 1e6 * (cluster.store.processor_time() - processor);
        figures.push((format!("{what}: a second"), done / started.elapsed().as_secs_f64()));
        figures.push((format!("{what}: store CPU, µs each"), micros / done));
        futures::future::join_all(nodes.into_iter().map(Node::close)).await;
    }

    // An idle node needs only one connection at a time, and Postgres allows a hundred.
    let small_pool = if url.starts_with("postgres") { "?pool_size=1" } else { "" };
    let (url, mut nodes, mut shares) = (url + small_pool, Vec::new(), Vec::new());
    for count in [1, 1 + IDLE_NODES] {
        while nodes.len() < count {
            nodes.push(Node::open(&url).await?);
        }
        sleep(period).await;
        let processor = cluster.store.processor_time();
        sleep(period).await;
        shares.push((cluster.store.processor_time() - processor) / period.as_secs_f64());
    }
    let percent = 100.0 * (shares[1] - shares[0]) / IDLE_NODES as f64;
    figures.push(("an idle node: store CPU, % of a core".into(), percent));
    Ok(figures)
}

#[derive(Clone, Copy)]
enum Work {
    Begin,
    Get,
    Put,
}

impl Work {
    /// Returns how many times the work was done.
    async fn repeat(self, node: Node, until: Instant) -> Result<f64> {
        let mut done = 0.0;
        while Instant::now() < until {
            self.once(&node).await?;
            done += 1.0;
        }
        Ok(done)
    }

    async fn once(self, node: &Node) -> Result<()> {
        let number = rand::random_range(0..KEYS);
        match self {
            Self::Begin => drop(node.begin().await?),
            Self::Get => {
                let found =
                    node.begin_with(Begin::default().local()).await?.get(key(number)).await?;
                ensure!(found.is_some_and(|it| it == value(number, VALUE_BYTES)), "a wrong value");
            }
            Self::Put => {
                let mut txn = node.begin().await?;
                txn.put(key(number), value(number, VALUE_BYTES))?;
                txn.commit().await?;
            }
        }
        Ok(())
    }
}

/// Redis's memory, or the size of another store's files. A journal is left out, except in an embedded store.
fn stored_bytes(store: &Store) -> Result<f64> {
    let text = match store {
        Store::Redis(redis) => {
            let info = redis.ask("INFO memory");
            info.split_once("used_memory:").context("Redis does not say")?.1.to_owned()
        }
        Store::Postgres(postgres) => {
            postgres.sql("SELECT pg_total_relation_size('ordino.ordino_rows')")
        }
        Store::Shared(_, folder) => {
            let usage = Command::new("du").args(["-s", "-B1"]).arg(folder.path()).output()?;
            String::from_utf8(usage.stdout)?
        }
        #[cfg(feature = "mongodb")]
        Store::MongoDb(cluster) => cluster.stored_bytes().to_string(),
        _ => bail!("the size of this store cannot be measured"),
    };
    Ok(text.split_whitespace().next().unwrap_or_default().parse()?)
}
