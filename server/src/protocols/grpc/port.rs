//! Serving one gRPC port.

use std::sync::Arc;
use std::time::Duration;

use ordino_proto::v1::kv_server;
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::admission::Grpc;
use crate::gate::listener::{self, Protocol};
use crate::gate::policy::Gate;

/// How often the health service looks at the node.
const HEALTH_POLL: Duration = Duration::from_millis(20);
/// How long calls under way may take to finish once the server is told to stop.
const DRAIN: Duration = Duration::from_secs(3);

/// Serves `routes`, and a health service that reports `is_ready`. `request_bytes` is the limit on a
/// request that carries users' data. `extend` can add other protocols to the port.
pub(crate) async fn serve_routes<P: Protocol>(
    routes: Routes,
    request_bytes: usize,
    extend: impl FnOnce(Grpc) -> P,
    (listener, gate): (TcpListener, Arc<Gate>),
    is_ready: impl Fn() -> bool,
    stop: &CancellationToken,
) {
    let (reporter, health) = tonic_health::server::health_reporter();
    let protocol = extend(Grpc { routes: routes.add_service(health).prepare(), request_bytes });
    tokio::select! {
        biased;
        () = report_health(reporter, || is_ready() && !stop.is_cancelled()) => {}
        () = listener::serve(&gate, listener, protocol, stop) => {}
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
