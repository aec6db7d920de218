//! etcd, as a cluster of one member. A transfer is two calls of `Txn`: the first reads the keys,
//! and the second writes them if neither has changed. The messages here have only the fields of
//! etcd's API that the benchmark needs.

use std::process::Command;

use anyhow::{Result, ensure};
use ordino_tests::{Process, free_port};
use tempfile::TempDir;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};

use super::{Key, Row, Session, System, added, key_bytes};

pub struct Etcd {
    process: Process,
    channel: Channel,
    _directory: TempDir,
}

impl Etcd {
    pub async fn start() -> Result<Self> {
        let is_installed = Command::new("etcd").arg("--version").output().is_ok();
        ensure!(
            is_installed,
            "etcd is not installed; scripts/bench installs it, and --no-peers does without"
        );
        let (port, directory) = (free_port(), TempDir::new()?);
        let [clients, peers] = [port, port + 1].map(|port| format!("http://127.0.0.1:{port}"));
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(directory.path().join("data")).arg("--max-txn-ops=10000");
        command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        command.arg(format!("--initial-cluster=default={peers}"));
        let mut process = Process::spawn(command);
        process.wait_for("ready to serve client requests");
        Ok(Self {
            process,
            channel: Endpoint::from_shared(clients)?.connect_lazy(),
            _directory: directory,
        })
    }
}

impl System for Etcd {
    type Session = EtcdSession;

    async fn session(&self, _: usize) -> Result<EtcdSession> {
        Ok(EtcdSession(Grpc::new(self.channel.clone())))
    }

    fn processor_time(&self) -> Vec<(&'static str, f64)> {
        vec![("etcd", self.process.processor_time())]
    }
}

pub struct EtcdSession(Grpc<Channel>);

impl EtcdSession {
    async fn txn(&mut self, compare: Vec<Compare>, success: Vec<Operation>) -> Result<TxnResponse> {
        self.0.ready().await?;
        let (request, path) =
            (tonic::Request::new(Txn { compare, success }), "/etcdserverpb.KV/Txn".parse()?);
        Ok(self.0.unary(request, path, tonic_prost::ProstCodec::default()).await?.into_inner())
    }

    async fn read(&mut self, keys: Vec<Key>) -> Result<Vec<Option<KeyValue>>> {
        let get = |&key: &Key| Operation { range: Some(Pair::new(key, Vec::new())), put: None };
        let answers = self.txn(Vec::new(), keys.iter().map(get).collect()).await?.responses;
        ensure!(answers.len() == keys.len(), "values are missing");
        Ok(answers.into_iter().map(|answer| answer.range?.found.pop()).collect())
    }
}

fn put(key: Key, value: Vec<u8>) -> Operation {
    Operation { range: None, put: Some(Pair::new(key, value)) }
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
        self.txn(Vec::new(), rows.iter().map(|(key, value)| put(*key, value.clone())).collect())
            .await?;
        Ok(0)
    }

    async fn add(&mut self, changes: &[(Key, i64)]) -> Result<u64> {
        const BY_MOD_REVISION: i32 = 2;
        let mut aborts = 0;
        loop {
            let found = self.read(changes.iter().map(|(key, _)| *key).collect()).await?;
            let (mut compare, mut puts) = (Vec::new(), Vec::new());
            for (&(key, change), found) in changes.iter().zip(found) {
                let KeyValue { mod_revision, value } = found.unwrap_or_default();
                compare.push(Compare {
                    target: BY_MOD_REVISION,
                    key: key_bytes(0, key).into(),
                    mod_revision,
                });
                puts.push(put(key, added(Some(&value), change)?));
            }
            if self.txn(compare, puts).await?.succeeded {
                return Ok(aborts);
            }
            aborts += 1;
        }
    }
}

#[derive(prost::Message)]
struct Txn {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    success: Vec<Operation>,
}

#[derive(prost::Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes, tag = "3")]
    key: Vec<u8>,
    #[prost(int64, tag = "6")]
    mod_revision: i64,
}

#[derive(prost::Message)]
struct Operation {
    #[prost(message, optional, tag = "1")]
    range: Option<Pair>,
    #[prost(message, optional, tag = "2")]
    put: Option<Pair>,
}

/// A put request. With no value, it is a range request for one key.
#[derive(prost::Message)]
struct Pair {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    value: Vec<u8>,
}

impl Pair {
    fn new(key: Key, value: Vec<u8>) -> Self {
        Self { key: key_bytes(0, key).into(), value }
    }
}

#[derive(prost::Message)]
struct TxnResponse {
    #[prost(bool, tag = "2")]
    succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    responses: Vec<Answer>,
}

#[derive(prost::Message)]
struct Answer {
    #[prost(message, optional, tag = "1")]
    range: Option<Range>,
}

#[derive(prost::Message)]
struct Range {
    #[prost(message, repeated, tag = "2")]
    found: Vec<KeyValue>,
}

#[derive(prost::Message)]
struct KeyValue {
    #[prost(int64, tag = "3")]
    mod_revision: i64,
    #[prost(bytes, tag = "5")]
    value: Vec<u8>,
}
