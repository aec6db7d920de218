//! Ordino, with its nodes in the benchmark's process. Every transaction is strictly serializable.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};
use ordino_node::internals::{Parts, Tuning};
use ordino_node::{Begin, Node, Options, Scan, Transaction};

use super::cluster::Cluster;
use super::{Key, Row, Scans, Session, System, added, key_bytes};

pub struct Embedded {
    pub cluster: Cluster,
    pub nodes: Vec<Node>,
    /// Whether to make all of a transaction's reads in one `get_many`.
    pub batched: bool,
    /// Whether transactions that write begin optimistically.
    pub optimistic: bool,
}

impl Embedded {
    pub async fn start(url: &str, nodes: usize, options: Options) -> Result<Self> {
        let mut embedded = Self {
            cluster: Cluster::start(url, options).await?,
            nodes: Vec::new(),
            batched: false,
            optimistic: false,
        };
        embedded.replace_nodes(nodes, Tuning::default()).await?;
        Ok(embedded)
    }

    /// Replaces the nodes with new nodes, which have empty caches and the cluster's current options.
    pub async fn replace_nodes(&mut self, count: usize, tuning: Tuning) -> Result<()> {
        futures::future::join_all(self.nodes.drain(..).map(Node::close)).await;
        let Cluster { url, options, .. } = &self.cluster;
        for _ in 0..count {
            let store = ordino_repository::open(&url.parse()?, &options.namespace).await?;
            let parts =
                Parts { tuning: tuning.clone(), ..Parts::new(store, false, options).await? };
            self.nodes.push(Node::assemble(parts, options.clone()).await?);
        }
        Ok(())
    }

    /// Scans every key through every node, so that the caches hold the whole range if they can.
    pub async fn scan_everything(&self) -> Result<()> {
        for node in &self.nodes {
            let (mut txn, mut rest) =
                (node.begin_with(Begin::default().read_only()).await?, Scan::all());
            while txn.scan_page(&mut rest).await?.is_some() {}
        }
        Ok(())
    }

    pub async fn remove(self) -> Result<()> {
        futures::future::join_all(self.nodes.into_iter().map(Node::close)).await;
        self.cluster.remove().await
    }
}

impl System for Embedded {
    type Session = EmbeddedSession;

    async fn session(&self, number: usize) -> Result<EmbeddedSession> {
        Ok(EmbeddedSession {
            node: self.nodes[number % self.nodes.len()].clone(),
            batched: self.batched,
            writing: if self.optimistic { Begin::default().optimistic() } else { Begin::default() },
            runs: Arc::default(),
        })
    }

    async fn start_measurement(&self) -> Result<impl Future<Output = Result<()>>> {
        self.cluster.start_measurement().await
    }

    fn processor_time(&self) -> Vec<(&'static str, f64)> {
        self.cluster.processor_time()
    }
}

pub struct EmbeddedSession {
    node: Node,
    batched: bool,
    /// How a transaction that writes begins.
    writing: Begin,
    runs: Arc<AtomicU64>,
}

impl Session for EmbeddedSession {
    async fn read_write(
        &mut self,
        keys: &[Key],
        mut see: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
        rows: &[Row],
    ) -> Result<u64> {
        // The transaction keeps a read set even if it has nothing to write, because an application would not
        // know that in advance. This loop does the work of `transact`, which cannot lend `see` to each attempt.
        let begin = if rows.is_empty() { Begin::default() } else { self.writing };
        let (begin, mut aborts) = (begin.retry_key(rand::random()), 0);
        loop {
            let mut txn = self.node.begin_with(begin).await?;
            if self.batched {
                let values =
                    txn.get_many(Vec::from_iter(keys.iter().map(|&key| key_bytes(0, key)))).await?;
                ensure!(values.len() == keys.len(), "values are missing");
                keys.iter()
                    .zip(&values)
                    .try_for_each(|(&key, value)| see(key, value.as_deref()))?;
            } else {
                for &key in keys {
                    see(key, txn.get(&key_bytes(0, key)[..]).await?.as_deref())?;
                }
            }
            let written =
                rows.iter().try_for_each(|(key, value)| txn.put(key_bytes(0, *key), value));
            match async { written.and(txn.commit().await) }.await {
                Err(error) if error.is_retryable() => aborts += 1,
                done => return done.map(|_| aborts).map_err(Into::into),
            }
        }
    }

    async fn add(&mut self, changes: &[(Key, i64)]) -> Result<u64> {
        let runs = &*self.runs;
        let body = async move |txn: &mut Transaction| {
            runs.fetch_add(1, Relaxed);
            for &(key, change) in changes {
                let value = txn.get(key_bytes(0, key)).await?;
                txn.put(key_bytes(0, key), added(value.as_deref(), change)?)?;
            }
            anyhow::Ok(())
        };
        self.node.transact_with(self.writing, body).await?;
        Ok(runs.swap(0, Relaxed) - 1)
    }
}

impl Scans for EmbeddedSession {
    async fn scan(&mut self, start: Key, limit: usize) -> Result<Vec<Vec<u8>>> {
        let mut txn = self.node.begin().await?;
        let rows = txn.scan(Scan::all().from(key_bytes(0, start)).limit(limit)).await?;
        Ok(rows.into_iter().map(|(_, value)| value.into()).collect())
    }
}
