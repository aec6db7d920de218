//! The answer to `Status`, which the status page shows too.

use ordino_format::ActivityReport;
use ordino_node::internals::{NodeView, Status};
use ordino_node::{Node, Ordering};
use ordino_proto::v1::*;
use ordino_repository::Severity;

pub(crate) async fn describe_cluster(node: &Node) -> ordino_node::Result<StatusResponse> {
    let (status, findings) = tokio::join!(node.status(), node.check_store());
    let status = status?;
    let of_store = findings.into_iter().flatten().filter(|it| it.severity == Severity::Warning);
    let warnings = of_store.map(|it| it.text).chain(cluster_warnings(node, &status)).collect();
    let contended_keys =
        status.contended_keys().into_iter().map(|(key, conflicts)| ContendedKey { key, conflicts });
    let oldest = status.oldest_transactions().into_iter().map(|(node, open)| OldTransaction {
        node: node.into(),
        age_ms: open.age_ms,
        version: open.snapshot.0,
        token: open.token,
    });
    Ok(StatusResponse {
        warnings,
        contended_keys: contended_keys.collect(),
        oldest_transactions: oldest.collect(),
        version: status.head.end.version.0,
        checkpoint: status.index.checkpoint.version.0,
        horizon: status.index.horizon.0,
        leader: status.head.leader.filter(|it| !it.is_lock()).map(|leader| leader.address),
        epoch: status.head.epoch,
        nodes: status.nodes.into_iter().map(node_status).collect(),
        backups: status.backups as u32,
        history_ms: status.history.as_millis().try_into().unwrap_or(u64::MAX),
        storage_format: status.head.format.0,
    })
}

fn cluster_warnings(node: &Node, status: &Status) -> Vec<String> {
    let mut warnings = Vec::new();
    if node.options().ordering == Ordering::Sequencer && status.head.leader.is_none() {
        warnings.push("no sequencer leads, so nothing can commit; start `ordino sequencer`".into());
    }
    let count = |test: fn(&&NodeView) -> bool| status.nodes.iter().filter(test).count();
    if let silent @ 1.. = count(|node| node.is_silent) {
        warnings.push(format!("{silent} node(s) have stopped reporting"));
    }
    if let unready @ 1.. = count(|node| !node.is_silent && !node.report.ready) {
        warnings.push(format!("{unready} node(s) cannot commit; their logs say why"));
    }
    warnings
}

fn node_status(NodeView { report, age, is_silent, activity, .. }: NodeView) -> NodeStatus {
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
        activity: activity.map(
            |ActivityReport { time_ms, commits, commit_micros, conflicts, .. }| NodeActivity {
                time_ms,
                commits,
                commit_micros,
                conflicts,
            },
        ),
    }
}
