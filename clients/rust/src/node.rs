//! One node: the connections to it, and whether it is healthy.

use std::sync::Arc;
use std::time::Duration;

use ordino_api::internals::after_ready_tasks;
use ordino_proto::v1::VersionAtRequest;
use ordino_proto::v1::kv_client::KvClient;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Status;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{self, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::cluster_name::{ClusterName, KnownCluster, cluster_in};
use crate::credentials::{self, Headers};
use crate::stream::Wire;
use crate::{Error, ErrorKind, Options, Result, error};

/// How long a node may take to accept a connection, or to show that it is still there.
pub(crate) const NODE_TIMEOUT: Duration = Duration::from_secs(3);
/// The least time from a node's failure to the next probe of it.
const PROBE_PAUSE: Duration = Duration::from_secs(1);

type Channel = InterceptedService<transport::Channel, Headers>;

/// Runs the tasks of a connection so that calls that are made together share one write to the socket.
struct BatchingExecutor;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for BatchingExecutor {
    fn execute(&self, task: F) {
        tokio::spawn(after_ready_tasks(task));
    }
}

/// How to reach the node at `address`, and to notice that it has hung. Not a public API.
#[doc(hidden)]
pub fn monitored_endpoint(address: &str, options: &Options) -> Result<Endpoint> {
    Ok(credentials::endpoint(address, options)?
        .executor(BatchingExecutor)
        .connect_timeout(NODE_TIMEOUT)
        .http2_keep_alive_interval(NODE_TIMEOUT)
        .keep_alive_timeout(NODE_TIMEOUT)
        // A connection counts as idle once its handle is dropped, though a stream still runs on it.
        .keep_alive_while_idle(true))
}

pub(crate) struct Node {
    pub(crate) address: String,
    pub(crate) endpoint: Endpoint,
    headers: Headers,
    /// The connection that transactions and short calls share.
    connection: transport::Channel,
    pub(crate) idle: Mutex<Vec<Wire>>,
    /// The cluster name that the node last reported.
    pub(crate) cluster: Mutex<Option<ClusterName>>,
    /// When the node last failed. `None` if it never has, or if a probe has since found it healthy.
    failed_at: Mutex<Option<Instant>>,
    /// Held by the probe that is under way.
    probing: Arc<tokio::sync::Mutex<()>>,
}

impl Node {
    /// Connects only when it is first used.
    pub(crate) fn new(address: &str, options: &Options, known: &KnownCluster) -> Result<Self> {
        let headers = Headers::new(options, known)?;
        let endpoint = monitored_endpoint(address, options)?;
        let (idle, cluster, failed_at, probing) = Default::default();
        let connection = endpoint.connect_lazy();
        Ok(Self {
            address: address.into(),
            connection,
            endpoint,
            headers,
            idle,
            cluster,
            failed_at,
            probing,
        })
    }

    pub(crate) fn channel(&self) -> Channel {
        Channel::new(self.connection.clone(), self.headers.clone())
    }

    pub(crate) fn kv(&self) -> KvClient<Channel> {
        KvClient::new(self.channel())
    }

    /// A separate connection, for one stream that the application may leave unread. On the shared
    /// connection, a few unread streams would use up the HTTP/2 flow-control window and block every
    /// transaction.
    pub(crate) fn own_channel(&self) -> Channel {
        Channel::new(self.endpoint.connect_lazy(), self.headers.clone())
    }

    /// The cluster that the client keeps to.
    pub(crate) fn known_cluster(&self) -> &KnownCluster {
        &self.headers.cluster
    }

    /// The error of a call to this node.
    pub(crate) fn error(&self, status: &Status) -> Error {
        self.note_failure(error::from_status(&self.address, status))
    }

    /// When the node last failed. Failed nodes are tried after all other nodes, and the most recent failure
    /// is tried last.
    pub(crate) fn failed_at(&self) -> Option<Instant> {
        *self.failed_at.lock()
    }

    /// Returns `error`. If the error is this node's fault, marks the node as failed, so that calls prefer
    /// other nodes.
    pub(crate) fn note_failure(&self, error: Error) -> Error {
        if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown)
            && !error.facts.is_wrong_cluster
        {
            *self.failed_at.lock() = Some(Instant::now());
            self.idle.lock().clear();
        }
        error
    }

    /// Has the node read its store, and returns the cluster that it found there.
    pub(crate) async fn ask_for_cluster(&self) -> Result<Option<ClusterName>> {
        let mut kv =
            KvClient::new(Channel::new(self.connection.clone(), self.headers.for_any_cluster()));
        let answer = kv.version_at(VersionAtRequest { time_ms: u64::MAX }).await;
        Ok(cluster_in(answer.map_err(|status| self.error(&status))?.metadata()))
    }

    /// If the node has failed, finds out in the background whether it is well again. No call of the
    /// application has to wait for that.
    pub(crate) fn probe_if_due(self: &Arc<Self>) {
        let Some(failed_at) = self.failed_at().filter(|at| at.elapsed() >= PROBE_PAUSE) else {
            return;
        };
        let Ok(probing) = Arc::clone(&self.probing).try_lock_owned() else { return };
        let node = Arc::clone(self);
        tokio::spawn(async move {
            let is_healthy = node.is_healthy().await;
            let mut latest = node.failed_at.lock();
            *latest = if is_healthy {
                latest.filter(|at| *at != failed_at)
            } else {
                Some(Instant::now())
            };
            drop(probing);
        });
    }

    /// Makes the node read its store, and then checks its health. The health check alone is not enough,
    /// because a node takes seconds to notice that its store has stopped answering.
    async fn is_healthy(&self) -> bool {
        let read = self.ask_for_cluster().await;
        if read.is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            return false;
        }
        match HealthClient::new(self.channel()).check(HealthCheckRequest::default()).await {
            Ok(health) => health.get_ref().status() == ServingStatus::Serving,
            // A proxy may pass on only Ordino's own calls.
            Err(status) => status.code() == tonic::Code::Unimplemented,
        }
    }
}
