//! The thesis's workload: each worker has keys of its own, and reads 1,000 of them at random in each
//! transaction. One transaction in a hundred also writes ten.
//!
//! A worker knows what its keys must hold, and checks every value that it reads.

use std::time::Duration;

use anyhow::{Result, ensure};
use ordino_node::Node;
use rand::prelude::*;
use redis::io::tcp::TcpSettings;
use redis::{Commands, Connection, IntoConnectionInfo};

use crate::cluster::Cluster;
use crate::measure::{Report, Worker, measure};

const WORKERS: usize = 16;
const NODES: usize = 2;
const KEYS: usize = 1000;
const READS: usize = 1000;
const WRITES: usize = 10;
const WRITERS: f64 = 0.01;
const VALUE_BYTES: usize = 100;

pub async fn run(url: &str, duration: Duration) -> Result<Vec<Report>> {
    ensure!(url.starts_with("redis"), "this workload compares with Redis; pass a redis:// URL");
    let run: u32 = rand::random();
    let mut reports = Vec::new();

    let cluster = Cluster::start(url, NODES).await?;
    let mut workers = Vec::new();
    for (worker, node) in cluster.nodes.iter().cycle().take(WORKERS).enumerate() {
        let data = Data::new(run, worker);
        node.transact(async |txn| {
            data.rows(0..KEYS).try_for_each(|(key, value)| txn.put(key, value))
        })
        .await?;
        workers.push(Embedded { node: node.clone(), data });
    }
    let report = measure("enterprise", "ordino", workers, duration).await;
    cluster.remove().await?;
    reports.push(report?);

    for (system, batched) in [("direct", false), ("batched", true)] {
        let mut workers = Vec::new();
        for worker in 0..WORKERS {
            let (mut redis, data) = (connect(url)?, Data::new(run, worker));
            let () = redis.mset(&data.rows(0..KEYS).collect::<Vec<_>>())?;
            workers.push(Direct { redis, data, batched });
        }
        let report = measure("enterprise", system, workers, duration).await;
        let keys: Vec<_> =
            (0..WORKERS).flat_map(|worker| Data::new(run, worker).keys).map(Vec::from).collect();
        let () = connect(url)?.del(keys)?;
        reports.push(report?);
    }
    Ok(reports)
}

fn connect(url: &str) -> Result<Connection> {
    let info =
        url.into_connection_info()?.set_tcp_settings(TcpSettings::default().set_nodelay(true));
    Ok(redis::Client::open(info)?.get_connection()?)
}

/// One worker's keys. Each value is one byte, repeated.
struct Data {
    keys: Vec<[u8; 16]>,
    bytes: Vec<u8>,
    rng: SmallRng,
}

impl Data {
    fn new(run: u32, worker: usize) -> Self {
        let key = |number| format!("{run:08x}/{worker:02}/{number:04}").into_bytes();
        let keys = (0..KEYS).map(key).map(|key| std::array::from_fn(|at| key[at])).collect();
        Self { keys, bytes: vec![0; KEYS], rng: SmallRng::seed_from_u64(worker as u64) }
    }

    fn pick(&mut self) -> usize {
        self.rng.random_range(0..KEYS)
    }

    fn check(&self, index: usize, value: Option<&[u8]>) -> Result<()> {
        let right =
            value.is_some_and(|value| value.len() == VALUE_BYTES && value[0] == self.bytes[index]);
        ensure!(right, "{} has the wrong value", self.keys[index].escape_ascii());
        Ok(())
    }

    /// Changes the keys that this transaction writes, if any.
    fn change(&mut self) -> Vec<usize> {
        let count = if self.rng.random_bool(WRITERS) { WRITES } else { 0 };
        let changed: Vec<_> = (0..count).map(|_| self.pick()).collect();
        changed.iter().for_each(|&index| self.bytes[index] = self.bytes[index].wrapping_add(1));
        changed
    }

    fn rows(
        &self,
        indexes: impl IntoIterator<Item = usize>,
    ) -> impl Iterator<Item = (&[u8], Vec<u8>)> {
        indexes
            .into_iter()
            .map(|index| (&self.keys[index][..], vec![self.bytes[index]; VALUE_BYTES]))
    }
}

/// Strict transactions that may write. Workers share no keys, so an abort is a failure.
struct Embedded {
    node: Node,
    data: Data,
}

impl Worker for Embedded {
    async fn transact(&mut self) -> Result<u64> {
        let (mut txn, data) = (self.node.begin().await?, &mut self.data);
        for _ in 0..READS {
            let index = data.pick();
            data.check(index, txn.get(data.keys[index]).await?.as_deref())?;
        }
        let changed = data.change();
        data.rows(changed).try_for_each(|(key, value)| txn.put(key, value))?;
        txn.commit().await?;
        Ok(0)
    }
}

/// The same reads and writes sent to Redis, with no `WATCH`: it is spared the cost of isolation.
struct Direct {
    redis: Connection,
    data: Data,
    /// One `MGET`, as an application could if it knew its keys in advance.
    batched: bool,
}

impl Worker for Direct {
    async fn transact(&mut self) -> Result<u64> {
        // A blocking connection on a thread of its own: faster than the client's async one.
        tokio::task::block_in_place(|| self.run()).map(|()| 0)
    }
}

impl Direct {
    fn run(&mut self) -> Result<()> {
        let data = &mut self.data;
        let indexes: Vec<_> = (0..READS).map(|_| data.pick()).collect();
        let keys = indexes.iter().map(|&index| &data.keys[index][..]);
        let values: Vec<Option<Vec<u8>>> = match self.batched {
            true => self.redis.mget(keys.collect::<Vec<_>>())?,
            false => keys.map(|key| self.redis.get(key)).collect::<Result<_, _>>()?,
        };
        ensure!(values.len() == READS, "values are missing");
        indexes
            .iter()
            .zip(&values)
            .try_for_each(|(&index, value)| data.check(index, value.as_deref()))?;
        let changed = data.change();
        if !changed.is_empty() {
            let () = self.redis.mset(&data.rows(changed).collect::<Vec<_>>())?;
        }
        Ok(())
    }
}
