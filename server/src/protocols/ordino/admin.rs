//! The `Admin` service. The gate refuses a call to it if the token lacks the admin grant.

use futures::stream::BoxStream;
use ordino_node::ErrorKind;
use ordino_node::internals::NodeView;
use ordino_proto::v1::admin_server::Admin;
use ordino_proto::v1::*;
use tonic::{Request, Response, Status};

use super::feeds;
use super::kv::{KvService, Reply};
use crate::gate::caller::Caller;
use crate::gate::quota::Cap;
use crate::protocols::grpc::status::{from_node, older_release_running};

#[tonic::async_trait]
impl Admin for KvService {
    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        let status = self.0.node.status().await.map_err(from_node)?;
        Ok(Response::new(StatusResponse {
            version: status.head.end.version.0,
            checkpoint: status.index.checkpoint.version.0,
            horizon: status.index.horizon.0,
            leader: status.head.leader.filter(|it| !it.is_lock()).map(|leader| leader.address),
            epoch: status.head.epoch,
            nodes: status.nodes.into_iter().map(node_status).collect(),
            backups: status.backups as u32,
            history_ms: status.history.as_millis().try_into().unwrap_or(u64::MAX),
            storage_format: status.head.format.0,
        }))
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
}

fn node_status(NodeView { report, age, is_silent }: NodeView) -> NodeStatus {
    let state = match (is_silent, report.ready) {
        (true, _) => NodeState::Silent,
        (false, true) => NodeState::Ready,
        (false, false) => NodeState::NotReady,
    };
    let (release, newest_format) = report.release_and_format();
    NodeStatus {
        release: release.into(),
        newest_storage_format: newest_format.0,
        name: report.name,
        state: state.into(),
        version: report.version.0,
        lag: report.lag,
        reported_ms_ago: age.as_millis() as u64,
        cache_bytes: report.cache_bytes,
        cache_reads: report.cache_reads,
        cache_misses: report.cache_misses,
    }
}
