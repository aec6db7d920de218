//! A node's gRPC services with no port, for a client in the same process. Python's embedded node is built on this,
//! so that it behaves exactly as a remote node does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_node::{Node, Value};
use ordino_proto::v1::kv_server::KvServer;
use ordino_proto::v1::{TransactRequest, TransactResponse};
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Status};

use super::calls::{Calls, REQUEST_BYTES};
use super::kv::KvService;
use super::transact;
use crate::gate::caller::Caller;

/// The services of one node. There are no tokens and no caps.
#[derive(Clone)]
pub struct InProcess {
    calls: Arc<Calls>,
    routes: Routes,
}

/// A `Transact` stream whose calls are made directly, with no HTTP/2 in between.
pub struct DirectStream(transact::Session);

impl InProcess {
    /// Rolls back idle transactions in a task of the current runtime, until `stop`.
    pub fn new(node: Node, idle_timeout: Duration, stop: CancellationToken) -> Self {
        let calls = Calls::new(node, idle_timeout, stop);
        let expiring = Arc::clone(&calls);
        tokio::spawn(async move {
            expiring.stop.run_until_cancelled(expiring.open.expire()).await;
        });
        let kv = KvServer::new(KvService(Arc::clone(&calls)));
        Self { calls, routes: Routes::new(kv.max_decoding_message_size(REQUEST_BYTES)) }
    }

    /// Whether the node can commit.
    pub fn is_ready(&self) -> bool {
        self.calls.node.is_ready()
    }

    /// Serves the requests that [`admit`](Self::admit) has prepared.
    pub fn routes(self) -> Routes {
        self.routes
    }

    /// Stops the node.
    pub async fn close(self) {
        self.calls.node.clone().close().await;
    }

    /// Lets `request` through to a service.
    pub fn admit<T>(request: &mut Request<T>) -> Result<(), Status> {
        request.extensions_mut().insert(Caller::without_limits()?);
        Ok(())
    }

    /// Opens a stream. Dropping the stream rolls back its transaction.
    pub fn transact(&self) -> Result<DirectStream, Status> {
        Ok(DirectStream(transact::Session::new(Arc::clone(&self.calls), Caller::without_limits()?)))
    }
}

impl DirectStream {
    /// Answers an encoded `TransactRequest`.
    pub async fn answer(&mut self, request: Bytes) -> Bytes {
        let call = TransactRequest::decode(request).ok().and_then(|request| request.call);
        TransactResponse { answer: Some(self.0.answer(call).await) }.encode_to_vec().into()
    }

    /// Makes a plain get in the open transaction, if the key is cached and the transaction has not written.
    pub fn cached(&self, key: &[u8]) -> Option<Option<Value>> {
        self.0.cached(key)
    }
}
