//! A server of etcd's API: etcd itself, as a cluster of one member, or one `ordino serve`. A transfer is two calls of
//! `Txn`: the first reads the keys, and the second writes them if neither has changed.

use std::process::Command;

use anyhow::{Result, ensure};
use futures::future::OptionFuture;
use ordino_node::Options;
use ordino_tests::Process;
use ordino_tests::etcd::request_op::Request;
use ordino_tests::etcd::*;

use super::cluster::Cluster;
use super::{Key, Row, Session, System, added, key_bytes};

pub struct Etcd {
    server: Server,
    pub address: String,
    client: EtcdClient,
}

enum Server {
    Etcd(RealEtcd),
    Ordino(Process, Box<Cluster>),
}

impl Etcd {
    pub fn start() -> Result<Self> {
        let is_installed = Command::new("etcd").arg("--version").output().is_ok();
        ensure!(
            is_installed,
            "etcd is not installed; scripts/bench installs it, and --no-peers does without"
        );
        let etcd = RealEtcd::start(&["--max-txn-ops=10000"]);
        Ok(Self {
            address: etcd.address.clone(),
            client: etcd.client(),
            server: Server::Etcd(etcd),
        })
    }

    pub async fn start_ordino(url: &str, mut options: Options) -> Result<Self> {
        // The node has the sequencer, so the cluster is to start none.
        options.sequencer = "127.0.0.1:0".parse().ok();
        let (history, cluster) = (
            format!("--history={}ms", options.history.as_millis()),
            Cluster::start(url, options).await?,
        );
        let (mut process, _) = cluster.spawn("serve", &["--etcd-listen=127.0.0.1:0", &history]);
        let address = process.wait_for("etcd's API is at http://");
        Ok(Self {
            client: EtcdClient::new(&address),
            address,
            server: Server::Ordino(process, cluster.into()),
        })
    }

    /// Waits for the background work that earlier writes have left.
    pub async fn settle(&self) -> Result<()> {
        match &self.server {
            Server::Etcd(_) => Ok(()),
            Server::Ordino(_, cluster) => cluster.settle().await,
        }
    }

    pub async fn remove(self) -> Result<()> {
        let Server::Ordino(process, cluster) = self.server else { return Ok(()) };
        drop(process);
        cluster.remove().await
    }
}

impl System for Etcd {
    type Session = EtcdSession;

    async fn session(&self, _: usize) -> Result<EtcdSession> {
        Ok(EtcdSession(self.client.clone()))
    }

    async fn start_measurement(&self) -> Result<impl Future<Output = Result<()>>> {
        let catch_up = match &self.server {
            Server::Etcd(_) => None,
            Server::Ordino(_, cluster) => Some(cluster.start_measurement().await?),
        };
        Ok(async { OptionFuture::from(catch_up).await.unwrap_or(Ok(())) })
    }

    fn processor_time(&self) -> Vec<(&'static str, f64)> {
        match &self.server {
            Server::Etcd(etcd) => vec![("etcd", etcd.process.processor_time())],
            Server::Ordino(process, _) => vec![("nodes", process.processor_time())],
        }
    }
}

pub struct EtcdSession(EtcdClient);

impl EtcdSession {
    async fn read(&mut self, keys: Vec<Key>) -> Result<Vec<Option<KeyValue>>> {
        let get = |&key: &Key| {
            Request::RequestRange(RangeRequest {
                key: bytes(key_bytes(0, key)),
                ..Default::default()
            })
        };
        let answers = reads(self.0.txn(all(Vec::from_iter(keys.iter().map(get)))).await?);
        ensure!(answers.len() == keys.len(), "values are missing");
        Ok(answers.into_iter().map(|mut found| found.pop()).collect())
    }
}

fn put(key: Key, value: Vec<u8>) -> Request {
    Request::RequestPut(PutRequest {
        key: bytes(key_bytes(0, key)),
        value: value.into(),
        ..Default::default()
    })
}

impl Session for EtcdSession {
    async fn read_write(
        &mut self,
        keys: &[Key],
        mut see: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
        rows: &[Row],
    ) -> Result<u64> {
        for (&key, found) in keys.iter().zip(self.read(keys.into()).await?) {
            see(key, found.as_ref().map(|found| &found.value[..]))?;
        }
        let puts = all(rows.iter().map(|(key, value)| put(*key, value.clone())));
        self.0.txn(puts).await?;
        Ok(0)
    }

    async fn add(&mut self, changes: &[(Key, i64)]) -> Result<u64> {
        let mut aborts = 0;
        loop {
            let found = self.read(changes.iter().map(|(key, _)| *key).collect()).await?;
            let (mut compare, mut puts) = (Vec::new(), Vec::new());
            for (&(key, change), found) in changes.iter().zip(found) {
                let KeyValue { mod_revision, value, .. } = found.unwrap_or_default();
                compare.push(modified_at(key_bytes(0, key), mod_revision));
                puts.push(put(key, added(Some(&value), change)?));
            }
            if self.0.txn(TxnRequest { compare, ..all(puts) }).await?.succeeded {
                return Ok(aborts);
            }
            aborts += 1;
        }
    }
}
