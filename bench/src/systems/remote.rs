//! Ordino over gRPC: the Rust client, with each `ordino node` in its own process.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use ordino_client::{Begin, Client, Transaction};
use ordino_node::Options;
use ordino_tests::Process;

use super::cluster::Cluster;
use super::{Key, Row, Session, System, added, key_bytes};

pub struct Remote {
    pub cluster: Cluster,
    nodes: Vec<(Process, Client)>,
    /// Whether transfers begin optimistically.
    pub optimistic: bool,
}

impl Remote {
    pub async fn start(url: &str, nodes: usize, options: Options) -> Result<Self> {
        let history = format!("--history={}ms", options.history.as_millis());
        let is_lock = options.ordering == ordino_node::Ordering::Lock;
        let ordering = if is_lock { "--ordering=lock" } else { "--ordering=sequencer" };
        let mut remote = Self {
            cluster: Cluster::start(url, options).await?,
            nodes: Vec::new(),
            optimistic: false,
        };
        for _ in 0..nodes {
            let (process, address) = remote.cluster.spawn("node", &[&history, ordering]);
            remote.nodes.push((process, Client::connect([address]).await?));
        }
        Ok(remote)
    }

    pub async fn remove(self) -> Result<()> {
        drop(self.nodes);
        self.cluster.remove().await
    }
}

impl System for Remote {
    type Session = RemoteSession;

    async fn session(&self, number: usize) -> Result<RemoteSession> {
        let begin = if self.optimistic { Begin::default().optimistic() } else { Begin::default() };
        Ok(RemoteSession { client: self.nodes[number % self.nodes.len()].1.clone(), begin })
    }

    async fn start_measurement(&self) -> Result<impl Future<Output = Result<()>>> {
        self.cluster.start_measurement().await
    }

    fn processor_time(&self) -> Vec<(&'static str, f64)> {
        let nodes = self.nodes.iter().map(|(process, _)| process.processor_time()).sum();
        [self.cluster.processor_time(), vec![("nodes", nodes)]].concat()
    }
}

pub struct RemoteSession {
    pub client: Client,
    pub begin: Begin,
}

impl Session for RemoteSession {
    async fn read_write(
        &mut self,
        keys: &[Key],
        mut see: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
        rows: &[Row],
    ) -> Result<u64> {
        let mut txn = self.client.begin().await?;
        let wanted: Vec<_> = keys.iter().map(|&key| key_bytes(0, key)).collect();
        let values = txn.get_many(wanted).await?;
        keys.iter().zip(values).try_for_each(|(&key, value)| see(key, value.as_deref()))?;
        rows.iter().try_for_each(|(key, value)| txn.put(key_bytes(0, *key), value))?;
        txn.commit().await?;
        Ok(0)
    }

    async fn add(&mut self, changes: &[(Key, i64)]) -> Result<u64> {
        let runs = &AtomicU64::new(0);
        let body = async move |txn: &mut Transaction| {
            runs.fetch_add(1, Relaxed);
            let keys: Vec<_> = changes.iter().map(|(key, _)| key_bytes(0, *key)).collect();
            let values = txn.get_many(keys).await?;
            for (&(key, change), value) in changes.iter().zip(values) {
                txn.put(key_bytes(0, key), added(value.as_deref(), change)?)?;
            }
            anyhow::Ok(())
        };
        self.client.transact_with(self.begin, body).await?;
        Ok(runs.load(Relaxed) - 1)
    }
}
