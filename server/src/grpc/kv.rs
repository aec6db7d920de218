//! The `Kv` service: from messages to a node's calls, and back.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use ordino_node::{Begin, Node, Point, Scan, Stamp, Transaction, Version};
use ordino_proto::v1::begin_request::Freshness;
use ordino_proto::v1::kv_server::Kv;
use ordino_proto::v1::*;
use tonic::{Request, Response, Status};

use super::open::{self, Open, OpenTransactions};
use super::status::{self, from_node};

type Reply<T> = Result<Response<T>, Status>;

pub(super) struct KvService {
    node: Node,
    open: Arc<OpenTransactions>,
}

impl KvService {
    pub(super) fn new(node: Node, open: Arc<OpenTransactions>) -> Self {
        Self { node, open }
    }
}

#[tonic::async_trait]
impl Kv for KvService {
    async fn begin(&self, request: Request<BeginRequest>) -> Reply<BeginResponse> {
        let begin = begin_options(request.get_ref())?;
        let seat = self.open.seat()?;
        let txn = self.node.begin_with(begin).await.map_err(from_node)?;
        let Point { version, stamp } = txn.snapshot();
        let response =
            BeginResponse { txn: txn.id().to_string(), version: version.0, stamp: stamp.0 };
        self.open.insert(txn, seat);
        Ok(response.into())
    }

    async fn get(&self, request: Request<GetRequest>) -> Reply<GetResponse> {
        let GetRequest { txn, key, mode } = request.into_inner();
        let mode = read_mode(mode)?;
        let get = async move |txn: &mut Transaction| match mode {
            ReadMode::Unspecified => txn.get(key).await,
            ReadMode::ForUpdate => txn.get_for_update(key).await,
            ReadMode::Peek => txn.peek(key).await,
        };
        let value = self.open.call(&txn, get).await?;
        Ok(GetResponse { value }.into())
    }

    type ScanStream = BoxStream<'static, Result<ScanResponse, Status>>;

    async fn scan(&self, request: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        let request = request.into_inner();
        let mut pages =
            Pages { open: Arc::clone(&self.open), scan: scan_options(&request)?, txn: request.txn };
        // Read before answering, so that a bad request fails the call itself.
        let first = pages.next().await?;
        let rest = stream::try_unfold(pages, |mut pages| async {
            Ok(pages.next().await?.map(|page| (page, pages)))
        });
        Ok(Response::new(match first {
            Some(first) => stream::iter([Ok(first)]).chain(rest).boxed(),
            None => stream::empty().boxed(),
        }))
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let PutRequest { txn, key, value } = request.into_inner();
        self.open.call(&txn, async move |txn| txn.put(key, value)).await?;
        Ok(PutResponse {}.into())
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let DeleteRequest { txn, key } = request.into_inner();
        self.open.call(&txn, async move |txn| txn.delete(key)).await?;
        Ok(DeleteResponse {}.into())
    }

    async fn release_reads(
        &self,
        request: Request<ReleaseReadsRequest>,
    ) -> Reply<ReleaseReadsResponse> {
        let release = async |txn: &mut Transaction| {
            txn.release_reads();
            Ok(ReleaseReadsResponse {}.into())
        };
        self.open.call(&request.get_ref().txn, release).await
    }

    async fn commit(&self, request: Request<CommitRequest>) -> Reply<CommitResponse> {
        let CommitRequest { txn, writes } = request.into_inner();
        // From here the transaction ends, whatever happens: a bad write rolls all of it back.
        let Open { mut txn, seat, .. } = self.open.take(&txn).await?.map_err(from_node)?;
        for Write { key, value } in writes {
            match value {
                Some(value) => txn.put(key, value),
                None => txn.delete(key),
            }
            .map_err(from_node)?;
        }
        // In a task of its own, because this future is dropped if the client goes away.
        let committed = tokio::spawn(async move { (txn.commit().await, seat).0 }).await;
        let Point { version, stamp } =
            committed.map_err(|_| status::unknown_outcome())?.map_err(from_node)?;
        Ok(CommitResponse { version: version.0, stamp: stamp.0 }.into())
    }

    async fn rollback(&self, request: Request<RollbackRequest>) -> Reply<RollbackResponse> {
        drop(self.open.take(&request.get_ref().txn).await?);
        Ok(RollbackResponse {}.into())
    }

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<ResolveResponse> {
        let id = open::parse(&request.get_ref().txn)?;
        let _seat = self.open.seat()?;
        let mut response = ResolveResponse::default();
        let outcome = match self.node.resolve(id).await.map_err(from_node)? {
            ordino_node::Outcome::Committed(Point { version, stamp }) => {
                (response.version, response.stamp) = (version.0, stamp.0);
                Outcome::Committed
            }
            ordino_node::Outcome::Aborted => Outcome::Aborted,
            _ => Outcome::Forgotten,
        };
        response.set_outcome(outcome);
        Ok(response.into())
    }

    type WatchStream = BoxStream<'static, Result<WatchResponse, Status>>;

    async fn watch(&self, _: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        Err(status::unsupported("Watch"))
    }
}

fn begin_options(request: &BeginRequest) -> Result<Begin, Status> {
    let mut begin = Begin::default().isolation(match Isolation::try_from(request.isolation) {
        Ok(Isolation::Unspecified | Isolation::Serializable) => {
            ordino_node::Isolation::Serializable
        }
        Ok(Isolation::Snapshot) => ordino_node::Isolation::Snapshot,
        Err(_) => {
            return Err(status::invalid(format!(
                "there is no isolation level {}",
                request.isolation
            )));
        }
    });
    if request.read_only {
        begin = begin.read_only();
    }
    if let Some(key) = request.retry_key {
        begin = begin.retry_key(key);
    }
    match (request.freshness, request.stamp) {
        (Some(Freshness::AtVersion(_)), _) => Err(status::unsupported("at_version")),
        (Some(Freshness::MinVersion(version)), None) => Ok(begin.min_version(Version(version))),
        (Some(Freshness::MinVersion(version)), Some(stamp)) => {
            Ok(begin.after(Point { version: Version(version), stamp: Stamp(stamp) }))
        }
        (_, Some(_)) => Err(status::invalid("a stamp goes with min_version or at_version")),
        (Some(Freshness::Local(true)), None) => Ok(begin.local()),
        (Some(Freshness::Local(false)) | None, None) => Ok(begin),
    }
}

fn read_mode(mode: i32) -> Result<ReadMode, Status> {
    ReadMode::try_from(mode).map_err(|_| status::invalid(format!("there is no read mode {mode}")))
}

fn scan_options(request: &ScanRequest) -> Result<Scan, Status> {
    let mut scan = Scan::prefix(&request.prefix).from(&request.start);
    if !request.end.is_empty() {
        scan = scan.before(&request.end);
    }
    if request.limit > 0 {
        scan = scan.limit(request.limit as usize);
    }
    scan = match read_mode(request.mode)? {
        ReadMode::Unspecified => scan,
        ReadMode::ForUpdate => scan.for_update(),
        ReadMode::Peek => scan.peek(),
    };
    Ok(if request.reverse { scan.reverse() } else { scan })
}

/// A scan under way. It holds its transaction only while it reads a page, so that a client may make
/// other calls as it goes through the results.
struct Pages {
    open: Arc<OpenTransactions>,
    txn: String,
    scan: Scan,
}

impl Pages {
    async fn next(&mut self) -> Result<Option<ScanResponse>, Status> {
        let scan = &mut self.scan;
        let page = self.open.call(&self.txn, async move |txn| txn.scan_page(scan).await).await?;
        let entries =
            |page: Vec<_>| page.into_iter().map(|(key, value)| Entry { key, value }).collect();
        Ok(page.map(|page| ScanResponse { entries: entries(page) }))
    }
}
