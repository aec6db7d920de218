//! A node's port: the `Kv` and `Admin` services, health, reflection, and JSON over HTTP.

mod admin;
pub(crate) mod calls;
mod coordination;
mod feeds;
pub(crate) mod identity;
pub(crate) mod in_process;
mod kv;
mod operations;
mod requests;
pub(crate) mod scans;
pub(crate) mod status;
mod transact;

use std::sync::Arc;
use std::time::Duration;

use ordino_node::Node;
use ordino_proto::v1::admin_server::AdminServer;
use ordino_proto::v1::kv_server::KvServer;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;

use self::calls::{Calls, REQUEST_BYTES};
use self::identity::SameCluster;
use self::kv::KvService;
use crate::gate::policy::Gate;
use crate::protocols::grpc::port::serve_routes;
use crate::protocols::http::JsonOrGrpc;

/// Serves until `stop`, then lets the calls under way finish.
pub(crate) async fn serve(
    node: Node,
    (listener, gate): (TcpListener, Arc<Gate>),
    idle_timeout: Duration,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let calls = Calls::new(node, idle_timeout, stop);
    let kv = KvService(Arc::clone(&calls));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(ordino_proto::v1::FILE_DESCRIPTOR_SET)
            // Tools such as `grpcurl` need these to print the details of an error.
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let same_cluster = SameCluster(calls.node.clone());
    let kv_server = KvServer::new(kv.clone()).max_decoding_message_size(REQUEST_BYTES);
    let routes = Routes::new(InterceptedService::new(kv_server, same_cluster.clone()))
        .add_service(AdminServer::with_interceptor(kv, same_cluster))
        .add_service(reflection().build_v1()?)
        // Many tools still know only the v1alpha version of reflection.
        .add_service(reflection().build_v1alpha()?);
    let with_json = |grpc| JsonOrGrpc { calls: Arc::clone(&calls), grpc };
    let (port, is_ready) = ((listener, Arc::clone(&gate)), || calls.node.is_ready());
    tokio::select! {
        () = serve_routes(routes, REQUEST_BYTES, with_json, port, is_ready, &calls.stop) => {}
        () = calls.open.expire() => {}
        () = gate.reload_and_report() => {}
    }
    Ok(())
}
