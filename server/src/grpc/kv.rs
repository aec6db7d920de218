//! The `Kv` service: from messages to a node's calls, and back.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use ordino_node::{Node, Point, Scan, Transaction};
use ordino_proto::v1::kv_server::Kv;
use ordino_proto::v1::*;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::open::{self, Open, OpenTransactions};
use super::requests::{begin_options, execute_options, read_mode, scan_options, watch_options};
use super::status::{self, from_node};
use super::{feeds, transact};

/// An answer to `GetMany` takes no further value once it has this many bytes.
const ANSWER_BYTES: usize = 1 << 20;
/// What a value adds to an answer besides its own bytes, at most.
const FRAMING_BYTES: usize = 10;
/// The keys of a `GetMany` that are loaded side by side.
const LOADS: usize = 16;

pub(super) type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub(super) struct KvService {
    pub(super) node: Node,
    pub(super) open: Arc<OpenTransactions>,
    /// Room for watches, and how much there is in all.
    pub(super) watchers: (Arc<Semaphore>, u32),
    /// Cancelled when the server is told to stop.
    pub(super) stop: CancellationToken,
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
        let get = async move |txn: &mut Transaction| read(txn, &key, mode).await;
        Ok(self.open.call(&txn, get).await?.into())
    }

    async fn get_many(&self, request: Request<GetManyRequest>) -> Reply<GetManyResponse> {
        let GetManyRequest { txn, keys, mode } = request.into_inner();
        let mode = read_mode(mode)?;
        let get_many = async move |txn: &mut Transaction| {
            let (mut values, mut bytes) = (Vec::new(), 0);
            while values.len() < keys.len() && bytes < ANSWER_BYTES {
                let rest = &keys[values.len()..];
                if values.len() % LOADS == 0 {
                    txn.prefetch(&rest[..rest.len().min(LOADS)]).await?;
                }
                let found = read(txn, &rest[0], mode).await?;
                bytes += FRAMING_BYTES + found.value.as_ref().map_or(0, |value| value.len());
                values.push(found);
            }
            Ok(GetManyResponse { values })
        };
        Ok(self.open.call(&txn, get_many).await?.into())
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
        let Open { txn, seat, .. } = self.open.take(&txn).await?.map_err(from_node)?;
        let writes = writes.into_iter().map(|Write { key, value }| (key, value));
        // In a task of its own, because this future is dropped if the client goes away.
        let committed = tokio::spawn(async move { (txn.commit_with(writes).await, seat).0 }).await;
        let Point { version, stamp } =
            committed.map_err(|_| status::unknown_outcome())?.map_err(from_node)?;
        Ok(CommitResponse { version: version.0, stamp: stamp.0 }.into())
    }

    async fn rollback(&self, request: Request<RollbackRequest>) -> Reply<RollbackResponse> {
        drop(self.open.take(&request.get_ref().txn).await?);
        Ok(RollbackResponse {}.into())
    }

    type TransactStream = BoxStream<'static, Result<TransactResponse, Status>>;

    async fn transact(
        &self,
        request: Request<Streaming<TransactRequest>>,
    ) -> Reply<Self::TransactStream> {
        Ok(Response::new(transact::serve(self.clone(), request.into_inner()).boxed()))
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

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        let full = |_| status::overloaded(format!("the limit on watchers is {}", self.watchers.1));
        let seat = Arc::clone(&self.watchers.0).try_acquire_owned().map_err(full)?;
        let watcher =
            self.node.watch(watch_options(request.get_ref())?).await.map_err(from_node)?;
        Ok(feeds::until(&self.stop, feeds::watch(watcher, seat)))
    }

    async fn execute(&self, request: Request<ExecuteRequest>) -> Reply<ExecuteResponse> {
        let (execute, seat) = (execute_options(request.into_inner())?, self.open.seat()?);
        let node = self.node.clone();
        // In a task of its own, like a commit.
        let executed = tokio::spawn(async move { (node.execute(execute).await, seat).0 }).await;
        let executed = executed.map_err(|_| status::unknown_outcome())?.map_err(from_node)?;
        Ok(Response::new(ExecuteResponse {
            applied: executed.applied,
            version: executed.point.version.0,
            stamp: executed.point.stamp.0,
            values: executed.values.into_iter().map(|value| GetResponse { value }).collect(),
            failed_conditions: executed.failed_conditions.iter().map(|&it| it as u32).collect(),
            repeated: executed.repeated,
        }))
    }

    type HistoryStream = BoxStream<'static, Result<Revision, Status>>;

    async fn history(&self, request: Request<HistoryRequest>) -> Reply<Self::HistoryStream> {
        let (HistoryRequest { key, limit }, seat) = (request.into_inner(), self.open.seat()?);
        let history = self.node.history(key).await.map_err(from_node)?;
        let limit = if limit == 0 { usize::MAX } else { limit as usize };
        Ok(feeds::until(&self.stop, feeds::history(history, seat).take(limit)))
    }

    async fn version_at(&self, request: Request<VersionAtRequest>) -> Reply<VersionAtResponse> {
        let (since_1970, _seat) =
            (Duration::from_millis(request.get_ref().time_ms), self.open.seat()?);
        let time = SystemTime::UNIX_EPOCH.checked_add(since_1970).unwrap_or_else(SystemTime::now);
        let Point { version, stamp } = self.node.version_at(time).await.map_err(from_node)?;
        Ok(VersionAtResponse { version: version.0, stamp: stamp.0 }.into())
    }
}

async fn read(
    txn: &mut Transaction,
    key: &[u8],
    mode: ReadMode,
) -> ordino_node::Result<GetResponse> {
    let value = match mode {
        ReadMode::Unspecified => txn.get(key).await,
        ReadMode::ForUpdate => txn.get_for_update(key).await,
        ReadMode::Peek => txn.peek(key).await,
    };
    Ok(GetResponse { value: value?.map(Into::into) })
}

/// The next page of `scan`.
pub(super) async fn page(
    open: &OpenTransactions,
    txn: &str,
    scan: &mut Scan,
) -> Result<ScanPage, Status> {
    let rest = &mut *scan;
    let page = open.call(txn, async move |txn| txn.scan_page(rest).await).await?;
    let entries = page.into_iter().flatten().map(|(key, value)| Entry { key, value });
    Ok(ScanPage { entries: entries.collect(), more: !scan.is_finished() })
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
        let ScanPage { entries, .. } = page(&self.open, &self.txn, &mut self.scan).await?;
        Ok((!entries.is_empty()).then_some(ScanResponse { entries }))
    }
}
