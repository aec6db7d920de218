//! The gRPC services for keys, watches, leases, locks and elections. Each passes its calls on to the layer.

use std::sync::Arc;
use std::task::Poll;

use futures::stream::{self, BoxStream, Stream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use hyper::HeaderMap;
use ordino_etcd::proto::election_server::Election;
use ordino_etcd::proto::kv_server::Kv;
use ordino_etcd::proto::lease_server::Lease;
use ordino_etcd::proto::lock_server::Lock;
use ordino_etcd::proto::watch_server::Watch;
use ordino_etcd::proto::*;
use ordino_etcd::{Error, Etcd, Result};
use prost::Message;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::errors::{capped, status_for};
use crate::gate::caller::Caller;
use crate::gate::policy::Gate;

/// The most renewals of one stream that share a commit.
const RENEWALS_AT_ONCE: usize = 256;

pub(super) type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub(super) struct Services {
    pub(super) etcd: Etcd,
    pub(super) gate: Arc<Gate>,
    pub(super) port: u16,
    pub(super) is_cut_off: watch::Receiver<bool>,
    pub(super) stop: CancellationToken,
}

/// An admitted call.
pub(super) struct Call {
    pub(super) caller: Caller,
    /// The client would rather fail than wait on a node that is cut off.
    needs_leader: bool,
}

/// etcd's default limit on a message. The limit on a write is lower.
pub(super) const REQUEST_BYTES: usize = 2 << 20;
/// The error for an answer that is over a cap. After a write, only a timeout is honest.
pub(super) const AFTER_A_READ: Error = Error::TooManyRequests;
pub(super) const AFTER_A_WRITE: Error = Error::TimedOut;
/// After this error, clients open the stream again.
const IN_A_STREAM: Error = Error::TimedOut;

impl Call {
    pub(super) fn reply<T: Message>(
        &self,
        result: Result<T>,
        if_capped: Error,
    ) -> Result<T, Status> {
        let message = result.map_err(|error| status_for(&self.caller, error))?;
        match self.caller.count_answer_bytes(message.encoded_len()).map_err(capped) {
            Ok(()) => Ok(message),
            Err(_) => Err(if_capped.into()),
        }
    }

    fn shared_caller(&self) -> Arc<Caller> {
        Arc::new(self.caller.clone())
    }
}

impl Services {
    pub(super) fn call(&self, caller: Caller, headers: &HeaderMap) -> Result<Call, Status> {
        let needs_leader = headers.get("hasleader").is_some_and(|it| it == "true");
        if needs_leader && *self.is_cut_off.borrow() {
            return Err(Error::NoLeader.into());
        }
        Ok(Call { caller, needs_leader })
    }

    fn split<T>(&self, mut request: Request<T>) -> Result<(Call, T), Status> {
        let headers = std::mem::take(request.metadata_mut()).into_headers();
        let (caller, message) = Caller::split(request)?;
        Ok((self.call(caller, &headers)?, message))
    }

    /// Completes when a call that waits, or a stream, must end.
    fn interruption(&self, call: &Call) -> impl Future<Output = Error> + use<> {
        let (stop, mut is_cut_off, needs_leader) =
            (self.stop.clone(), self.is_cut_off.clone(), call.needs_leader);
        async move {
            tokio::select! {
                biased;
                () = stop.cancelled() => Error::Stopped,
                _ = is_cut_off.wait_for(|it| *it), if needs_leader => Error::NoLeader,
            }
        }
    }

    async fn wait<T: Message>(
        &self,
        call: &Call,
        work: impl Future<Output = Result<T>>,
    ) -> Reply<T> {
        let result = tokio::select! {
            biased;
            result = work => result,
            error = self.interruption(call) => Err(error),
        };
        call.reply(result, AFTER_A_WRITE).map(Response::new)
    }

    fn replies<T: Message + 'static>(
        &self,
        call: Call,
        responses: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> Reply<Replies<T>> {
        let (mut interruption, mut responses) =
            (self.interruption(&call).boxed().fuse(), responses.boxed());
        let interrupted = stream::poll_fn(move |context| match interruption.poll_unpin(context) {
            Poll::Ready(error) => Poll::Ready(Some(Err(error))),
            Poll::Pending => responses.poll_next_unpin(context),
        });
        Ok(Response::new(interrupted.map(move |result| call.reply(result, IN_A_STREAM)).boxed()))
    }
}

/// Implements a service. Each line of the first list is a unary method, and the layer's call that answers it.
macro_rules! service {
    ($service:ident { $($method:ident($request:ty) -> $response:ty = $call:ident, $if_capped:ident;)* } $($others:tt)*) => {
        #[tonic::async_trait]
        impl $service for Services {
            $(async fn $method(&self, request: Request<$request>) -> Reply<$response> {
                let (call, request) = self.split(request)?;
                call.reply(self.etcd.$call(&call.caller, request).await, $if_capped).map(Response::new)
            })*
            $($others)*
        }
    };
}

service! {
    Kv {
        range(RangeRequest) -> RangeResponse = range, AFTER_A_READ;
        put(PutRequest) -> PutResponse = put, AFTER_A_WRITE;
        delete_range(DeleteRangeRequest) -> DeleteRangeResponse = delete_range, AFTER_A_WRITE;
        txn(TxnRequest) -> TxnResponse = txn, AFTER_A_WRITE;
        compact(CompactionRequest) -> CompactionResponse = compact, AFTER_A_WRITE;
    }
}

#[tonic::async_trait]
impl Watch for Services {
    type WatchStream = Replies<WatchResponse>;

    async fn watch(&self, request: Request<Streaming<WatchRequest>>) -> Reply<Self::WatchStream> {
        let (call, requests) = self.split(request)?;
        let responses = self.etcd.watch(call.shared_caller(), requests.map_err(Error::Stream));
        self.replies(call, responses)
    }
}

service! {
    Lease {
        lease_grant(LeaseGrantRequest) -> LeaseGrantResponse = grant_lease, AFTER_A_WRITE;
        lease_revoke(LeaseRevokeRequest) -> LeaseRevokeResponse = revoke_lease, AFTER_A_WRITE;
        lease_time_to_live(LeaseTimeToLiveRequest) -> LeaseTimeToLiveResponse = time_to_live, AFTER_A_READ;
        lease_leases(LeaseLeasesRequest) -> LeaseLeasesResponse = leases, AFTER_A_READ;
    }

    type LeaseKeepAliveStream = Replies<LeaseKeepAliveResponse>;

    async fn lease_keep_alive(&self, request: Request<Streaming<LeaseKeepAliveRequest>>) -> Reply<Self::LeaseKeepAliveStream> {
        let (call, requests) = self.split(request)?;
        let (etcd, caller) = (self.etcd.clone(), call.caller.clone());
        let batches = requests.map_ok(|request| request.id).ready_chunks(RENEWALS_AT_ONCE);
        let renewed = batches.then(move |ids| renew(etcd.clone(), caller.clone(), ids));
        self.replies(call, renewed.map_ok(|all| stream::iter(all).map(Ok)).try_flatten())
    }
}

async fn renew(
    etcd: Etcd,
    caller: Caller,
    ids: Vec<Result<i64, Status>>,
) -> Result<Vec<LeaseKeepAliveResponse>> {
    let ids: Vec<_> = ids.into_iter().collect::<Result<_, _>>().map_err(Error::Stream)?;
    etcd.keep_alive(&caller, &ids).await
}

service! {
    Lock {
        unlock(UnlockRequest) -> UnlockResponse = unlock, AFTER_A_WRITE;
    }

    async fn lock(&self, request: Request<LockRequest>) -> Reply<LockResponse> {
        let (call, request) = self.split(request)?;
        self.wait(&call, self.etcd.lock(call.shared_caller(), request)).await
    }
}

service! {
    Election {
        proclaim(ProclaimRequest) -> ProclaimResponse = proclaim, AFTER_A_WRITE;
        leader(LeaderRequest) -> LeaderResponse = leader, AFTER_A_READ;
        resign(ResignRequest) -> ResignResponse = resign, AFTER_A_WRITE;
    }

    async fn campaign(&self, request: Request<CampaignRequest>) -> Reply<CampaignResponse> {
        let (call, request) = self.split(request)?;
        self.wait(&call, self.etcd.campaign(call.shared_caller(), request)).await
    }

    type ObserveStream = Replies<LeaderResponse>;

    async fn observe(&self, request: Request<LeaderRequest>) -> Reply<Self::ObserveStream> {
        let (call, request) = self.split(request)?;
        let leaders = self.etcd.observe(call.shared_caller(), request);
        self.replies(call, leaders)
    }
}
