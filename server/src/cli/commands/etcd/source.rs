//! Reads a running etcd at one revision, a page at a time.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use clap::Args;
use hyper::http::uri::PathAndQuery;
use ordino_client::{Identity, Options};
use ordino_etcd::proto::*;
use prost::Message;
use tonic::client::Grpc;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use crate::text::small_file::SmallFile;

const CONNECT_TIME: Duration = Duration::from_secs(5);
const CALL_TIME: Duration = Duration::from_secs(60);
/// The number of keys in a page follows their sizes, so that a page has about this many bytes.
const PAGE_BYTES: usize = 4 << 20;
/// The keys in the first page, and the most in any page.
const PAGE_KEYS: (i64, i64) = (16, 5000);
/// As the start of a range, this is the lowest key. As the end, it means no end.
const ZERO: Bytes = Bytes::from_static(&[0]);

/// How to reach the source. The variables are those of `etcdctl`.
#[derive(Args)]
pub(crate) struct Credentials {
    /// Use TLS to reach etcd, and trust the issuers in this PEM file
    #[arg(long, env = "ETCDCTL_CACERT", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// The client certificate to present to etcd, in PEM
    #[arg(long, env = "ETCDCTL_CERT", value_name = "FILE", requires = "etcd_key")]
    etcd_cert: Option<PathBuf>,
    /// The private key for --etcd-cert, in PEM
    #[arg(long, env = "ETCDCTL_KEY", value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// etcd's user and password. Other users can see a flag, so prefer the variable
    #[arg(long, env = "ETCDCTL_USER", value_name = "NAME:PASSWORD", hide_env_values = true)]
    etcd_user: Option<String>,
}

pub(super) struct Source {
    grpc: Grpc<Channel>,
    user: Option<AuthenticateRequest>,
    token: Option<AsciiMetadataValue>,
    /// The revision that is being read, and the number of keys that it has.
    pub(super) revision: i64,
    pub(super) keys: u64,
    /// The first key of the next page, and how many keys to ask for.
    next: Option<(Bytes, i64)>,
}

impl Source {
    pub(super) async fn open(address: &str, credentials: Credentials) -> Result<Self> {
        let (read, mut options) =
            (|path: &PathBuf| SmallFile::read(path).map(|file| file.bytes), Options::default());
        options.ca = credentials.etcd_ca.as_ref().map(read).transpose()?;
        if let Some((cert, key)) = credentials.etcd_cert.zip(credentials.etcd_key) {
            options.identity = Some(Identity::from_pem(read(&cert)?, read(&key)?));
        }
        let user = match credentials.etcd_user.as_ref().map(|it| it.split_once(':')) {
            Some(Some((name, password))) => {
                Some(AuthenticateRequest { name: name.into(), password: password.into() })
            }
            Some(None) => bail!("give the user as NAME:PASSWORD"),
            None => None,
        };
        let endpoint = ordino_client::endpoint(address, &options)?
            .connect_timeout(CONNECT_TIME)
            .timeout(CALL_TIME);
        let grpc = Grpc::new(endpoint.connect().await?).max_decoding_message_size(usize::MAX);
        let mut source =
            Self { grpc, user, token: None, revision: 0, keys: 0, next: Some((ZERO, PAGE_KEYS.0)) };
        source.log_in().await?;
        let all = source
            .range(RangeRequest { key: ZERO, count_only: true, ..Default::default() })
            .await?;
        (source.revision, source.keys) =
            (all.header.unwrap_or_default().revision, all.count.cast_unsigned());
        Ok(source)
    }

    pub(super) async fn next_page(&mut self) -> Result<Option<Vec<KeyValue>>> {
        let Some((key, limit)) = self.next.take() else { return Ok(None) };
        let page = self
            .range(RangeRequest { key, limit, revision: self.revision, ..Default::default() })
            .await?;
        let fitting = (PAGE_BYTES * page.kvs.len() / page.encoded_len().max(1)) as i64;
        let limit = fitting.clamp(1, PAGE_KEYS.1.min(2 * limit));
        self.next = page
            .kvs
            .last()
            .filter(|_| page.more)
            .map(|last| ([&last.key[..], &[0]].concat().into(), limit));
        Ok(Some(page.kvs))
    }

    pub(super) async fn newest_revision(&mut self) -> Result<i64> {
        let any = RangeRequest { key: ZERO, count_only: true, ..Default::default() };
        let found: RangeResponse = self.call("/etcdserverpb.KV/Range", any).await?;
        Ok(found.header.unwrap_or_default().revision)
    }

    pub(super) async fn leases(&mut self) -> Result<Vec<i64>> {
        let all: LeaseLeasesResponse =
            self.call("/etcdserverpb.Lease/LeaseLeases", LeaseLeasesRequest {}).await?;
        Ok(all.leases.into_iter().map(|lease| lease.id).collect())
    }

    /// It is 0 for a lease that has ended since the revision. The copy of that lease then ends at once.
    pub(super) async fn granted_ttl(&mut self, id: i64) -> Result<i64> {
        let request = LeaseTimeToLiveRequest { id, keys: false };
        let found: LeaseTimeToLiveResponse =
            self.call("/etcdserverpb.Lease/LeaseTimeToLive", request).await?;
        Ok(found.granted_ttl)
    }

    /// Reads from the request's key to the last key.
    async fn range(&mut self, request: RangeRequest) -> Result<RangeResponse> {
        self.call("/etcdserverpb.KV/Range", RangeRequest { range_end: ZERO, ..request }).await
    }

    async fn log_in(&mut self) -> Result<()> {
        let Some(user) = self.user.clone() else { return Ok(()) };
        self.token = None;
        let answer: AuthenticateResponse =
            self.call_once("/etcdserverpb.Auth/Authenticate", user).await.map_err(refusal)?;
        self.token = Some(answer.token.parse()?);
        Ok(())
    }

    async fn call<A: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl Message + Clone + 'static,
    ) -> Result<A> {
        match self.call_once(path, request.clone()).await {
            // etcd's tokens expire.
            Err(status) if status.code() == Code::Unauthenticated && self.user.is_some() => {
                self.log_in().await?;
                self.call_once(path, request).await.map_err(refusal)
            }
            answer => answer.map_err(refusal),
        }
    }

    async fn call_once<A: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        message: impl Message + 'static,
    ) -> Result<A, Status> {
        let mut request = Request::new(message);
        if let Some(token) = self.token.clone() {
            request.metadata_mut().insert("token", token);
        }
        self.grpc.ready().await.map_err(|why| Status::from_error(why.into()))?;
        Ok(self
            .grpc
            .unary(request, PathAndQuery::from_static(path), ProstCodec::default())
            .await?
            .into_inner())
    }
}

fn refusal(status: Status) -> anyhow::Error {
    match status.code() {
        Code::Unimplemented => anyhow!("the server does not speak etcd's v3 API"),
        _ => anyhow!("etcd answered: {}", status.message()),
    }
}
