//! The calls behind `ordino etcd`. They come in on a node's own port, so they work while the etcd port is off.

use ordino_etcd::Error;
use ordino_node::Node;
use ordino_proto::v1::CopyEtcdRequest;
use tonic::Status;

use crate::protocols::grpc::status;

pub(crate) async fn skip_revisions(node: &Node) -> Result<i64, Status> {
    ordino_etcd::skip_revisions(node).await.map_err(in_ordinos_words)
}

pub(crate) async fn copy(node: &Node, step: CopyEtcdRequest) -> Result<i64, Status> {
    ordino_etcd::copy(node, step).await.map_err(in_ordinos_words)
}

fn in_ordinos_words(error: Error) -> Status {
    match error {
        Error::Node(error) => status::from_node(error),
        error => status::invalid(error.to_string()),
    }
}
