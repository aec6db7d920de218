//! The `Admin` service. The gate refuses a call to it if the token lacks the admin grant.

use futures::stream::BoxStream;
use ordino_node::ErrorKind;
use ordino_node::common::Scan;
use ordino_proto::v1::admin_server::Admin;
use ordino_proto::v1::*;
use tonic::{Request, Response, Status};

use super::feeds;
use super::kv::{KvService, Reply};
use super::status::describe_cluster;
use crate::gate::caller::Caller;
use crate::gate::quota::Cap;
#[cfg(feature = "etcd")]
use crate::protocols::etcd::admin as etcd;
use crate::protocols::grpc::status::{from_node, older_release_running};

#[tonic::async_trait]
impl Admin for KvService {
    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        Ok(Response::new(describe_cluster(&self.0.node).await.map_err(from_node)?))
    }

    type BackupStream = BoxStream<'static, Result<BackupResponse, Status>>;

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<Self::BackupStream> {
        let (caller, BackupRequest { full }) = Caller::split(request)?;
        let share = caller.count_one(Cap::Transactions)?;
        let backup = self.0.node.backup().await.map_err(from_node)?;
        Ok(feeds::serve(&self.0.stop, caller, share, feeds::backup(backup, full)))
    }

    async fn upgrade(&self, request: Request<UpgradeRequest>) -> Reply<UpgradeResponse> {
        let (caller, _) = Caller::split(request)?;
        let _share = caller.count_one(Cap::Transactions)?;
        let upgraded = self.0.node.upgrade().await.map_err(|error| match error.kind() {
            ErrorKind::OlderReleaseRunning => older_release_running(error.to_string()),
            _ => from_node(error),
        })?;
        Ok(Response::new(UpgradeResponse { from_format: upgraded.from, to_format: upgraded.to }))
    }

    async fn skip_etcd_revisions(
        &self,
        request: Request<SkipEtcdRevisionsRequest>,
    ) -> Reply<EtcdRevision> {
        let _share = Caller::split(request)?.0.count_one(Cap::Transactions)?;
        Ok(Response::new(EtcdRevision { revision: etcd::skip_revisions(&self.0.node).await? }))
    }

    async fn copy_etcd(&self, request: Request<CopyEtcdRequest>) -> Reply<EtcdRevision> {
        let (caller, step) = Caller::split(request)?;
        let _share = caller.count_one(Cap::Transactions)?;
        // The admin grant alone lets a token read everything, but write nothing.
        caller.may_write_all(&Scan::all())?;
        Ok(Response::new(EtcdRevision { revision: etcd::copy(&self.0.node, step).await? }))
    }
}

/// The answers of a build that has no etcd layer.
#[cfg(not(feature = "etcd"))]
mod etcd {
    use ordino_node::Node;
    use ordino_proto::v1::CopyEtcdRequest;
    use tonic::Status;

    pub(super) async fn skip_revisions(_: &Node) -> Result<i64, Status> {
        Err(Status::unimplemented("this node was built without the feature `etcd`"))
    }

    pub(super) async fn copy(node: &Node, _: CopyEtcdRequest) -> Result<i64, Status> {
        skip_revisions(node).await
    }
}
