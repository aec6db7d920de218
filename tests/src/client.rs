//! A thin client. Each method makes its gRPC calls once, so no retry can hide a failure.

use bytes::Bytes;
use ordino_proto::v1::admin_client::AdminClient;
use ordino_proto::v1::kv_client::KvClient;
use ordino_proto::v1::*;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_types::StatusExt;

/// The stable reason that a node gives with every error.
pub fn reason(status: &Status) -> String {
    status.get_details_error_info().map(|info| info.reason).unwrap_or_default()
}

#[derive(Clone)]
pub struct Client {
    pub channel: Channel,
    pub token: Token,
}

#[derive(Clone)]
pub struct Token(pub Option<String>);

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            request
                .metadata_mut()
                .insert("authorization", format!("Bearer {token}").parse().unwrap());
        }
        Ok(request)
    }
}

type Kv = KvClient<InterceptedService<Channel, Token>>;

impl Client {
    /// Creates a client with its own connection, which it opens at the first call and again after a failure.
    pub fn new(address: &str) -> Self {
        let channel = Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy();
        Self { channel, token: Token(None) }
    }

    /// Returns a client that sends `token`, and shares this client's connection.
    pub fn with_token(&self, token: &str) -> Self {
        Self { channel: self.channel.clone(), token: Token(Some(token.into())) }
    }

    pub fn kv(&self) -> Kv {
        KvClient::with_interceptor(self.channel.clone(), self.token.clone())
    }

    pub async fn is_serving(&self) -> bool {
        let health =
            HealthClient::new(self.channel.clone()).check(HealthCheckRequest::default()).await;
        health.is_ok_and(|health| health.get_ref().status() == ServingStatus::Serving)
    }

    pub async fn begin(&self) -> Result<Txn, Status> {
        self.begin_with(BeginRequest::default()).await
    }

    pub async fn begin_at(&self, isolation: Isolation) -> Result<Txn, Status> {
        self.begin_with(BeginRequest { isolation: isolation.into(), ..Default::default() }).await
    }

    pub async fn begin_with(&self, request: BeginRequest) -> Result<Txn, Status> {
        let BeginResponse { txn, version, stamp, .. } =
            self.kv().begin(request).await?.into_inner();
        Ok(Txn { kv: self.kv(), id: txn, version, stamp })
    }

    pub async fn resolve(&self, id: &str) -> Result<ResolveResponse, Status> {
        Ok(self.kv().resolve(ResolveRequest { txn: id.into() }).await?.into_inner())
    }

    pub async fn upgrade(&self) -> Result<UpgradeResponse, Status> {
        let mut admin = AdminClient::with_interceptor(self.channel.clone(), self.token.clone());
        Ok(admin.upgrade(UpgradeRequest {}).await?.into_inner())
    }

    /// Reads one key in a new strict transaction.
    pub async fn get(&self, key: &str) -> Result<Option<String>, Status> {
        let mut txn = self.begin().await?;
        let value = txn.get(key).await?;
        txn.rollback().await.and(Ok(value))
    }

    /// Writes one key in a new transaction that reads nothing.
    pub async fn put(&self, key: &str, value: impl ToString) -> Result<CommitResponse, Status> {
        self.begin().await?.commit_with([(key.to_owned(), value.to_string())]).await
    }
}

pub struct Txn {
    pub kv: Kv,
    pub id: String,
    pub version: u64,
    pub stamp: u64,
}

fn text(bytes: Bytes) -> String {
    String::from_utf8(bytes.into()).unwrap()
}

impl Txn {
    pub async fn get(&mut self, key: &str) -> Result<Option<String>, Status> {
        self.get_with(key, ReadMode::Unspecified).await
    }

    pub async fn release_reads(&mut self) -> Result<(), Status> {
        self.kv.release_reads(ReleaseReadsRequest { txn: self.id.clone() }).await.map(drop)
    }

    pub async fn get_with(&mut self, key: &str, mode: ReadMode) -> Result<Option<String>, Status> {
        let request =
            GetRequest { txn: self.id.clone(), key: key.to_owned().into(), mode: mode.into() };
        Ok(self.kv.get(request).await?.into_inner().value.map(text))
    }

    pub async fn put(&mut self, key: &str, value: impl ToString) -> Result<(), Status> {
        let request = PutRequest {
            txn: self.id.clone(),
            key: key.to_owned().into(),
            value: value.to_string().into(),
        };
        self.kv.put(request).await.map(drop)
    }

    pub async fn delete(&mut self, key: &str) -> Result<(), Status> {
        self.kv
            .delete(DeleteRequest { txn: self.id.clone(), key: key.to_owned().into() })
            .await
            .map(drop)
    }

    pub async fn scan(&mut self, prefix: &str) -> Result<Vec<(String, String)>, Status> {
        self.scan_with(ScanRequest { prefix: prefix.to_owned().into(), ..Default::default() }).await
    }

    pub async fn scan_with(
        &mut self,
        request: ScanRequest,
    ) -> Result<Vec<(String, String)>, Status> {
        let mut pages =
            self.kv.scan(ScanRequest { txn: self.id.clone(), ..request }).await?.into_inner();
        let mut entries = Vec::new();
        while let Some(page) = pages.message().await? {
            entries
                .extend(page.entries.into_iter().map(|entry| (text(entry.key), text(entry.value))));
        }
        Ok(entries)
    }

    pub async fn commit(&mut self) -> Result<CommitResponse, Status> {
        self.commit_with([]).await
    }

    pub async fn commit_with(
        &mut self,
        puts: impl IntoIterator<Item = (String, String)>,
    ) -> Result<CommitResponse, Status> {
        let writes = puts
            .into_iter()
            .map(|(key, value)| Write { key: key.into(), value: Some(value.into()) });
        let request =
            CommitRequest { txn: self.id.clone(), writes: writes.collect(), ..Default::default() };
        Ok(self.kv.commit(request).await?.into_inner())
    }

    pub async fn rollback(&mut self) -> Result<(), Status> {
        self.kv
            .rollback(RollbackRequest { txn: self.id.clone(), ..Default::default() })
            .await
            .map(drop)
    }
}
