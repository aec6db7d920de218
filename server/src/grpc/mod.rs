//! A node's gRPC server: the `Kv` and `Admin` services, health and reflection.

mod admin;
mod calls;
mod feeds;
mod identity;
mod kv;
mod names;
mod open;
mod requests;
mod scans;
pub(crate) mod status;
mod transact;

use std::sync::Arc;
use std::time::Duration;

use ordino_node::{Node, limits};
use ordino_proto::v1::admin_server::AdminServer;
use ordino_proto::v1::kv_server::{self, KvServer};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use self::calls::Calls;
use self::identity::SameCluster;
use self::kv::KvService;
use self::open::OpenTransactions;
use crate::gate::{self, Gate};

/// A commit may carry a whole transaction. The rest is room for its framing.
pub(crate) const REQUEST_BYTES: usize = limits::WRITE_BYTES + (4 << 20);
/// How often the health service looks at the node.
const HEALTH_POLL: Duration = Duration::from_millis(20);
/// How long calls under way may take to finish once the server is told to stop.
const DRAIN: Duration = Duration::from_secs(3);

/// Serves until `stop`, then lets the calls under way finish.
pub(crate) async fn serve(
    node: Node,
    port: (TcpListener, Gate),
    idle_timeout: Duration,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let calls = Arc::new(Calls { node, open: OpenTransactions::new(idle_timeout), stop });
    let kv = KvService(Arc::clone(&calls));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(ordino_proto::v1::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let same_cluster = SameCluster(calls.node.clone());
    let kv_server = KvServer::new(kv.clone()).max_decoding_message_size(REQUEST_BYTES);
    let routes = Routes::new(InterceptedService::new(kv_server, same_cluster.clone()))
        .add_service(AdminServer::with_interceptor(kv, same_cluster))
        .add_service(reflection().build_v1()?)
        // Many tools still know only this one.
        .add_service(reflection().build_v1alpha()?);
    tokio::select! {
        () = serve_routes(routes, port, || calls.node.is_ready(), &calls.stop) => {}
        () = calls.open.expire() => {}
    }
    Ok(())
}

/// Serves `routes`, and a health service that reports `is_ready`.
pub(crate) async fn serve_routes(
    routes: Routes,
    (listener, gate): (TcpListener, Gate),
    is_ready: impl Fn() -> bool,
    stop: &CancellationToken,
) {
    let ((reporter, health), gate) = (tonic_health::server::health_reporter(), Arc::new(gate));
    tokio::select! {
        biased;
        () = report_health(reporter, || is_ready() && !stop.is_cancelled()) => {}
        () = gate.keep_up() => {}
        () = gate::serve(&gate, listener, routes.add_service(health), stop) => {}
        () = async { stop.cancelled().await; sleep(DRAIN).await } => {}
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
