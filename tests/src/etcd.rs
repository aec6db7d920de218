//! A real etcd, and a thin client of etcd's API that works with either server.

use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use ordino_etcd::proto::compare::{CompareTarget, TargetUnion};
use ordino_etcd::proto::kv_client::KvClient;
use ordino_etcd::proto::lease_client::LeaseClient;
use ordino_etcd::proto::request_op::Request;
use ordino_etcd::proto::response_op::Response;
use ordino_etcd::proto::watch_client::WatchClient;
use ordino_etcd::proto::watch_request::RequestUnion;
pub use ordino_etcd::proto::*;
use tempfile::TempDir;
use tokio::sync::mpsc;
use tonic::codegen::tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Status, Streaming};

use crate::{Process, free_port};

/// etcd itself, as a cluster of one member.
pub struct RealEtcd {
    pub process: Process,
    pub address: String,
    _directory: TempDir,
}

impl RealEtcd {
    pub fn start(flags: &[&str]) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        let [clients, peers] = [port, port + 1].map(|port| format!("http://127.0.0.1:{port}"));
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(directory.path().join("data")).args(flags);
        command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        command.arg(format!("--initial-cluster=default={peers}"));
        let mut process = Process::spawn(command);
        process.wait_for("ready to serve client requests");
        Self { process, address: format!("127.0.0.1:{port}"), _directory: directory }
    }

    pub fn client(&self) -> EtcdClient {
        EtcdClient::new(&self.address)
    }
}

/// Each method makes one call, so no retry can hide a failure. Clones share a connection.
#[derive(Clone)]
pub struct EtcdClient {
    pub channel: Channel,
    pub metadata: Metadata,
}

/// What a client sends with each call.
#[derive(Clone, Default)]
pub struct Metadata(Vec<(&'static str, String)>);

impl Interceptor for Metadata {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, Status> {
        for (name, value) in &self.0 {
            request.metadata_mut().insert(*name, value.parse().unwrap());
        }
        Ok(request)
    }
}

pub type Service = InterceptedService<Channel, Metadata>;

impl EtcdClient {
    pub fn new(address: &str) -> Self {
        let channel = Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy();
        Self { channel, metadata: Metadata::default() }
    }

    /// A client that also sends this metadata.
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client.metadata.0.push((name, value.into()));
        client
    }

    pub fn service(&self) -> Service {
        Service::new(self.channel.clone(), self.metadata.clone())
    }

    pub fn kv(&self) -> KvClient<Service> {
        KvClient::new(self.service()).max_decoding_message_size(usize::MAX)
    }

    pub fn leases(&self) -> LeaseClient<Service> {
        LeaseClient::new(self.service())
    }

    pub async fn range(&self, request: RangeRequest) -> Result<RangeResponse, Status> {
        Ok(self.kv().range(request).await?.into_inner())
    }

    pub async fn get(&self, key: &str) -> Result<Option<KeyValue>, Status> {
        Ok(self.range(get(key)).await?.kvs.pop())
    }

    pub async fn revision(&self) -> Result<i64, Status> {
        Ok(revision(self.range(get("any")).await?.header))
    }

    /// Returns the revision.
    pub async fn put(&self, key: &str, value: impl AsRef<[u8]>) -> Result<i64, Status> {
        self.put_on(0, key, value).await
    }

    pub async fn put_on(
        &self,
        lease: i64,
        key: &str,
        value: impl AsRef<[u8]>,
    ) -> Result<i64, Status> {
        Ok(revision(
            self.kv().put(PutRequest { lease, ..put(key, value) }).await?.into_inner().header,
        ))
    }

    pub async fn txn(&self, request: TxnRequest) -> Result<TxnResponse, Status> {
        Ok(self.kv().txn(request).await?.into_inner())
    }

    /// Puts many keys, in few commits.
    pub async fn load(
        &self,
        keys: impl IntoIterator<Item = String>,
        value: &[u8],
    ) -> Result<(), Status> {
        let puts =
            Vec::from_iter(keys.into_iter().map(|key| Request::RequestPut(put(&key, value))));
        for some in puts.chunks(((1 << 20) / (100 + value.len())).clamp(1, 128)) {
            self.txn(all(some.to_vec())).await?;
        }
        Ok(())
    }

    pub async fn compact(&self, revision: i64) -> Result<CompactionResponse, Status> {
        Ok(self.kv().compact(CompactionRequest { revision, physical: false }).await?.into_inner())
    }

    /// Returns the lease's id.
    pub async fn grant(&self, ttl: i64) -> Result<i64, Status> {
        Ok(self.leases().lease_grant(LeaseGrantRequest { ttl, id: 0 }).await?.into_inner().id)
    }

    pub async fn keep_alive(&self, id: i64) -> Result<LeaseKeepAliveResponse, Status> {
        let (requests, sent) = mpsc::unbounded_channel();
        requests.send(LeaseKeepAliveRequest { id }).unwrap();
        let mut responses =
            self.leases().lease_keep_alive(UnboundedReceiverStream::new(sent)).await?.into_inner();
        Ok(responses.message().await?.unwrap())
    }

    pub async fn time_to_live(&self, id: i64) -> Result<LeaseTimeToLiveResponse, Status> {
        Ok(self
            .leases()
            .lease_time_to_live(LeaseTimeToLiveRequest { id, keys: true })
            .await?
            .into_inner())
    }

    /// Opens a stream whose first request creates a watcher. The response to that request is still to be read.
    pub async fn watch(&self, first: WatchCreateRequest) -> Result<WatchStream, Status> {
        let (requests, sent) = mpsc::unbounded_channel();
        requests
            .send(WatchRequest { request_union: Some(RequestUnion::CreateRequest(first)) })
            .unwrap();
        let mut client = WatchClient::new(self.service()).max_decoding_message_size(usize::MAX);
        Ok(WatchStream {
            requests,
            responses: client.watch(UnboundedReceiverStream::new(sent)).await?.into_inner(),
        })
    }
}

pub struct WatchStream {
    requests: mpsc::UnboundedSender<WatchRequest>,
    pub responses: Streaming<WatchResponse>,
}

impl WatchStream {
    fn send(&self, request: RequestUnion) {
        self.requests.send(WatchRequest { request_union: Some(request) }).unwrap();
    }

    pub fn create(&self, request: WatchCreateRequest) {
        self.send(RequestUnion::CreateRequest(request));
    }

    pub fn cancel(&self, watch_id: i64) {
        self.send(RequestUnion::CancelRequest(WatchCancelRequest { watch_id }));
    }

    pub fn ask_for_progress(&self) {
        self.send(RequestUnion::ProgressRequest(WatchProgressRequest {}));
    }

    /// The time limit only ends a test that has failed.
    pub async fn next(&mut self) -> WatchResponse {
        let next = tokio::time::timeout(Duration::from_secs(60), self.responses.message());
        next.await.expect("no response came").unwrap().unwrap()
    }

    /// The events of the next responses, until there are at least `count`.
    pub async fn events(&mut self, count: usize) -> Vec<Event> {
        let mut events = Vec::new();
        while events.len() < count {
            let response = self.next().await;
            assert!(!response.canceled, "{response:?}");
            events.extend(response.events);
        }
        events
    }
}

pub fn revision(header: Option<ResponseHeader>) -> i64 {
    header.unwrap().revision
}

pub fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

pub fn get(key: &str) -> RangeRequest {
    RangeRequest { key: bytes(key), ..Default::default() }
}

/// The keys under `prefix`, which must end in `/`.
pub fn list(prefix: &str) -> RangeRequest {
    RangeRequest {
        range_end: format!("{}0", prefix.strip_suffix('/').unwrap()).into(),
        ..get(prefix)
    }
}

pub fn put(key: &str, value: impl AsRef<[u8]>) -> PutRequest {
    PutRequest { key: bytes(key), value: bytes(value), ..Default::default() }
}

pub fn delete(RangeRequest { key, range_end, .. }: RangeRequest) -> DeleteRangeRequest {
    DeleteRangeRequest { key, range_end, prev_kv: false }
}

/// Watches the keys that a range reads.
pub fn watch(
    RangeRequest { key, range_end, .. }: RangeRequest,
    start_revision: i64,
) -> WatchCreateRequest {
    WatchCreateRequest { key, range_end, start_revision, ..Default::default() }
}

pub fn operations(requests: impl IntoIterator<Item = Request>) -> Vec<RequestOp> {
    requests.into_iter().map(|request| RequestOp { request: Some(request) }).collect()
}

/// A transaction with no compares.
pub fn all(requests: impl IntoIterator<Item = Request>) -> TxnRequest {
    TxnRequest { success: operations(requests), ..Default::default() }
}

/// Holds if `key` was last written at `revision`, or is absent and that is 0.
pub fn modified_at(key: impl AsRef<[u8]>, revision: i64) -> Compare {
    let (target, target_union) =
        (CompareTarget::Mod.into(), Some(TargetUnion::ModRevision(revision)));
    Compare { key: bytes(key), target, target_union, ..Default::default() }
}

/// What each of a transaction's reads has found.
pub fn reads(response: TxnResponse) -> Vec<Vec<KeyValue>> {
    let found = |it: ResponseOp| match it.response {
        Some(Response::ResponseRange(range)) => Some(range.kvs),
        _ => None,
    };
    response.responses.into_iter().filter_map(found).collect()
}
