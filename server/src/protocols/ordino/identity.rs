//! The `ordino-cluster` header, which stops a client from calling a node of another cluster.
//!
//! A node names its cluster in its answers to `Transact` and `VersionAt`. A client sends that name with
//! every later call, and a node of another cluster refuses the call.

use ordino_node::Node;
use ordino_proto::CLUSTER_HEADER;
use tonic::service::Interceptor;
use tonic::{Request, Response, Status};

use crate::protocols::grpc::status;

fn name(node: &Node) -> String {
    format!("{:016x}", u128::from_be_bytes(node.cluster_id()) >> 64)
}

/// Adds the header to `response`.
pub(super) fn named<T>(node: &Node, mut response: Response<T>) -> Response<T> {
    if let Ok(name) = name(node).parse() {
        response.metadata_mut().insert(CLUSTER_HEADER, name);
    }
    response
}

/// Refuses the calls that are meant for another cluster.
#[derive(Clone)]
pub(super) struct SameCluster(pub(super) Node);

impl Interceptor for SameCluster {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let meant = request.metadata().get(CLUSTER_HEADER).map(|name| name.as_encoded_bytes());
        check_cluster(&self.0, meant).map(|()| request)
    }
}

/// `meant` is the request's header, if it has one.
pub(crate) fn check_cluster(node: &Node, meant: Option<&[u8]>) -> Result<(), Status> {
    match meant {
        Some(meant) if meant != name(node).as_bytes() => Err(status::wrong_cluster(&name(node))),
        _ => Ok(()),
    }
}
