//! The `Kv` service: from messages to a node's calls, and back.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use ordino_node::Point;
use ordino_proto::v1::kv_server::Kv;
use ordino_proto::v1::*;
use tonic::{Request, Response, Status, Streaming};

use super::calls::Calls;
use super::requests::watch_options;
use super::scans::Scans;
use super::{feeds, identity, transact};
use crate::gate::caller::Caller;
use crate::gate::quota::Cap;
use crate::session::ids;

pub(super) type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub(super) struct KvService(pub(super) Arc<Calls>);

#[tonic::async_trait]
impl Kv for KvService {
    async fn begin(&self, request: Request<BeginRequest>) -> Reply<BeginResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.begin(&caller, request, None).await.map(Response::new)
    }

    async fn get(&self, request: Request<GetRequest>) -> Reply<GetResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.get(&caller, request).await.map(Response::new)
    }

    async fn get_many(&self, request: Request<GetManyRequest>) -> Reply<GetManyResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.get_many(&caller, request).await.map(Response::new)
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.put(&caller, request).await.map(Response::new)
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.delete(&caller, request).await.map(Response::new)
    }

    async fn release_reads(
        &self,
        request: Request<ReleaseReadsRequest>,
    ) -> Reply<ReleaseReadsResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.release_reads(&caller, request).await.map(Response::new)
    }

    async fn commit(&self, request: Request<CommitRequest>) -> Reply<CommitResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.commit(&caller, request).await.map(Response::new)
    }

    async fn rollback(&self, request: Request<RollbackRequest>) -> Reply<RollbackResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.rollback(&caller, request).await.map(Response::new)
    }

    async fn count(&self, request: Request<ScanRequest>) -> Reply<CountResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.count(&caller, request).await.map(Response::new)
    }

    async fn apply(&self, request: Request<ApplyRequest>) -> Reply<ApplyResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.apply(&caller, request).await.map(Response::new)
    }

    async fn grant_lease(&self, request: Request<GrantLeaseRequest>) -> Reply<GrantLeaseResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.grant_lease(&caller, request).await.map(Response::new)
    }

    async fn renew_lease(&self, request: Request<RenewLeaseRequest>) -> Reply<RenewLeaseResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.renew_lease(&caller, request).await.map(Response::new)
    }

    async fn revoke_lease(
        &self,
        request: Request<RevokeLeaseRequest>,
    ) -> Reply<RevokeLeaseResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.revoke_lease(&caller, request).await.map(Response::new)
    }

    async fn lock(&self, request: Request<LockRequest>) -> Reply<LockResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.lock(&caller, request).await.map(Response::new)
    }

    async fn claim(&self, request: Request<ClaimRequest>) -> Reply<ClaimResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.claim(&caller, request).await.map(Response::new)
    }

    type ScanStream = BoxStream<'static, Result<ScanResponse, Status>>;

    async fn scan(&self, request: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        let (caller, request) = Caller::split(request)?;
        let (txn, scans) = (request.txn.clone(), Scans::new(request, &caller)?);
        let mut pages = Pages { calls: Arc::clone(&self.0), caller, txn, scans };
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

    type TransactStream = BoxStream<'static, Result<TransactResponse, Status>>;

    async fn transact(
        &self,
        request: Request<Streaming<TransactRequest>>,
    ) -> Reply<Self::TransactStream> {
        let (caller, requests) = Caller::split(request)?;
        let answers = transact::serve(Arc::clone(&self.0), caller, requests).boxed();
        Ok(identity::named(&self.0.node, Response::new(answers)))
    }

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<ResolveResponse> {
        let (caller, ResolveRequest { txn }) = Caller::split(request)?;
        let id = ids::verify(&txn, &caller, &self.0.node)?;
        let _share = caller.count_one(Cap::Transactions)?;
        let mut response = ResolveResponse::default();
        let outcome =
            match self.0.node.resolve(id).await.map_err(|error| caller.status_for(error))? {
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
        let (caller, request) = Caller::split(request)?;
        let (watch, share) = (watch_options(&request, &caller)?, caller.count_one(Cap::Watchers)?);
        let watcher = self.0.node.watch(watch).await.map_err(|error| caller.status_for(error))?;
        Ok(feeds::serve(&self.0.stop, caller, share, feeds::watch(watcher)))
    }

    async fn execute(&self, request: Request<ExecuteRequest>) -> Reply<ExecuteResponse> {
        let (caller, request) = Caller::split(request)?;
        self.0.execute(&caller, request).await.map(Response::new)
    }

    type HistoryStream = BoxStream<'static, Result<Revision, Status>>;

    async fn history(&self, request: Request<HistoryRequest>) -> Reply<Self::HistoryStream> {
        let (caller, HistoryRequest { key, limit }) = Caller::split(request)?;
        caller.may_read(&key)?;
        let share = caller.count_one(Cap::Transactions)?;
        let history = self.0.node.history(key).await.map_err(|error| caller.status_for(error))?;
        let limit = if limit == 0 { usize::MAX } else { limit as usize };
        Ok(feeds::serve(&self.0.stop, caller, share, feeds::history(history).take(limit)))
    }

    async fn version_at(&self, request: Request<VersionAtRequest>) -> Reply<VersionAtResponse> {
        let (caller, VersionAtRequest { time_ms }) = Caller::split(request)?;
        let _share = caller.count_one(Cap::Transactions)?;
        let time = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(time_ms));
        let found = self.0.node.version_at(time.unwrap_or_else(SystemTime::now)).await;
        let Point { version, stamp } = found.map_err(|error| caller.status_for(error))?;
        let answer = VersionAtResponse { version: version.0, stamp: stamp.0 };
        Ok(identity::named(&self.0.node, answer.into()))
    }
}

/// A scan under way. It holds its transaction only while it reads a page, so that a client may make
/// other calls as it goes through the results.
struct Pages {
    calls: Arc<Calls>,
    caller: Caller,
    txn: String,
    scans: Scans,
}

impl Pages {
    async fn next(&mut self) -> Result<Option<ScanResponse>, Status> {
        let ScanPage { entries, .. } =
            self.calls.page(&self.caller, &self.txn, &mut self.scans).await?;
        Ok((!entries.is_empty()).then_some(ScanResponse { entries }))
    }
}
