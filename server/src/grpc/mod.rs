//! A node's gRPC server: the `Kv` and `Admin` services, health and reflection.

mod admin;
mod feeds;
mod kv;
mod open;
mod requests;
mod status;
mod transact;

use std::sync::Arc;
use std::time::Duration;

use ordino_node::{Node, limits};
use ordino_proto::v1::admin_server::AdminServer;
use ordino_proto::v1::kv_server::{self, KvServer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tower::util::MapResponseLayer;

use self::kv::KvService;
use self::open::OpenTransactions;
use crate::settings::NodeSettings;

/// A commit may carry a whole transaction. The rest is room for its framing.
const REQUEST_BYTES: usize = limits::WRITE_BYTES + (4 << 20);
/// How often a quiet client is pinged, so that the streams of one that has vanished are closed.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// How often the health service looks at the node.
const HEALTH_POLL: Duration = Duration::from_millis(20);
/// How long calls under way may take to finish once the server is told to stop.
const DRAIN: Duration = Duration::from_secs(3);

/// Serves until `stop`, then lets the calls under way finish.
pub(crate) async fn serve(
    node: Node,
    listener: TcpListener,
    settings: &NodeSettings,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let open =
        Arc::new(OpenTransactions::new(settings.max_transactions as usize, settings.idle_timeout));
    let watchers =
        (Arc::new(Semaphore::new(settings.max_watchers as usize)), settings.max_watchers);
    let kv =
        KvService { node: node.clone(), open: Arc::clone(&open), watchers, stop: stop.clone() };
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(ordino_proto::v1::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(KvServer::new(kv.clone()).max_decoding_message_size(REQUEST_BYTES))
        .add_service(AdminServer::new(kv))
        .add_service(reflection().build_v1()?)
        // Many tools still know only this one.
        .add_service(reflection().build_v1alpha()?);
    tokio::select! {
        served = serve_routes(routes, listener, || node.is_ready(), &stop) => served,
        () = open.expire() => Ok(()),
    }
}

/// Serves `routes`, and a health service that reports `is_ready`.
pub(crate) async fn serve_routes(
    routes: Routes,
    listener: TcpListener,
    is_ready: impl Fn() -> bool,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let server = Server::builder()
        .http2_keepalive_interval(Some(KEEP_ALIVE))
        .layer(MapResponseLayer::new(status::restate_oversize_request))
        .add_routes(routes.add_service(health))
        .serve_with_incoming_shutdown(
            TcpIncoming::from(listener).with_nodelay(Some(true)),
            stop.cancelled(),
        );
    tokio::select! {
        biased;
        () = report_health(reporter, || is_ready() && !stop.is_cancelled()) => Ok(()),
        served = server => Ok(served?),
        () = async { stop.cancelled().await; sleep(DRAIN).await } => Ok(()),
    }
}

/// Never returns.
async fn report_health(reporter: HealthReporter, is_ready: impl Fn() -> bool) {
    let mut reported = None;
    loop {
        let ready = is_ready();
        if reported.replace(ready) != Some(ready) {
            let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
            reporter.set_service_status("", status).await;
            reporter.set_service_status(kv_server::SERVICE_NAME, status).await;
        }
        sleep(HEALTH_POLL).await;
    }
}
