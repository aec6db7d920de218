//! A cluster's status, as text and as JSON.

use std::time::Duration;

use bytesize::ByteSize;
use ordino_node::internals::describe_period;
use ordino_proto::v1::{NodeState, NodeStatus, StatusResponse};
use serde_json::{Value, json};

use super::escape::escape;
use super::table::table;

pub(crate) fn to_text(status: &StatusResponse) -> String {
    let StatusResponse { version, checkpoint, horizon, epoch, backups, .. } = status;
    let leader = status
        .leader
        .as_ref()
        .map_or("none".into(), |it| format!("{}, epoch {epoch}", escape(it.as_bytes())));
    let held =
        if *backups == 0 { String::new() } else { format!(", held back by {backups} backup(s)") };

    let mut sections = vec![
        format!(
            "leader      {leader}\nversion     {version}\ncheckpoint  {checkpoint}\nhorizon     {horizon}{held}\nhistory     {}\nformat      {}",
            history(status).unwrap_or("unknown".into()),
            describe_format(status),
        ),
        table(
            ["NODE", "STATE", "VERSION", "LAG", "CACHE", "HIT RATE"],
            status.nodes.iter().map(row),
        ),
    ];
    if !status.contended_keys.is_empty() {
        let rows =
            status.contended_keys.iter().map(|it| [it.conflicts.to_string(), escape(&it.key)]);
        sections.push(table(["CONFLICTS", "KEY"], rows));
    }
    if !status.oldest_transactions.is_empty() {
        let rows = status.oldest_transactions.iter().map(|open| {
            let [node, token] = [&open.node, &open.token].map(|text| escape(text.as_bytes()));
            [format!("{}s", open.age_ms / 1000), open.version.to_string(), node, token]
        });
        sections.push(table(["OPEN FOR", "SNAPSHOT", "NODE", "TOKEN"], rows));
    }
    if !status.warnings.is_empty() {
        let lines = status.warnings.iter().map(|it| format!("warning: {}", escape(it.as_bytes())));
        sections.push(Vec::from_iter(lines).join("\n"));
    }
    sections.join("\n\n")
}

/// Returns `None` if the node's release does not report the length of the history.
fn history(status: &StatusResponse) -> Option<String> {
    match status.history_ms {
        0 => None,
        u64::MAX => Some(describe_period(Duration::MAX)),
        milliseconds => Some(describe_period(Duration::from_millis(milliseconds))),
    }
}

/// A node that does not report a storage format knows only format 1.
fn format_number(reported: u32) -> u32 {
    reported.max(1)
}

/// The cluster's storage format, and whether it can be raised.
fn describe_format(status: &StatusResponse) -> String {
    let running = status.nodes.iter().filter(|node| node.state() != NodeState::Silent);
    let known_to_all = running.map(|node| node.newest_storage_format).min().unwrap_or(0);
    match format_number(status.storage_format) {
        current if current < known_to_all => {
            format!("{current} (`ordino upgrade` raises it to {known_to_all})")
        }
        current => current.to_string(),
    }
}

fn row(node: &NodeStatus) -> [String; 6] {
    let state = match node.state() {
        NodeState::Silent => format!("silent for {}s", node.reported_ms_ago / 1000),
        other => state(other).replace('_', " "),
    };
    [
        escape(node.name.as_bytes()),
        state,
        node.version.to_string(),
        node.lag.to_string(),
        ByteSize(node.cache_bytes).to_string(),
        hit_rate(node).map_or("-".into(), |rate| format!("{:.1}%", 100.0 * rate)),
    ]
}

/// A key is written with the escapes of the command line.
pub(crate) fn to_json(status: &StatusResponse) -> Value {
    let node = |node: &NodeStatus| {
        json!({
            "name": node.name,
            "release": node.release,
            "newest_format": format_number(node.newest_storage_format),
            "state": state(node.state()),
            "version": node.version,
            "lag": node.lag,
            "reported_ms_ago": node.reported_ms_ago,
            "cache_bytes": node.cache_bytes,
            "cache_hit_rate": hit_rate(node),
            "totals": node.activity.map(|activity| json!({
                "time_ms": activity.time_ms,
                "commits": activity.commits,
                "commit_micros": activity.commit_micros,
                "conflicts": activity.conflicts,
                "cache_reads": node.cache_reads,
                "cache_misses": node.cache_misses,
            })),
        })
    };
    let contended = status.contended_keys.iter();
    let contended =
        contended.map(|it| json!({ "key": escape(&it.key), "conflicts": it.conflicts }));
    let oldest = status.oldest_transactions.iter().map(|open| {
        json!({ "node": open.node, "age_ms": open.age_ms, "version": open.version, "token": open.token })
    });
    json!({
        "leader": status.leader,
        "epoch": status.epoch,
        "version": status.version,
        "checkpoint": status.checkpoint,
        "horizon": status.horizon,
        "history": history(status),
        "format": format_number(status.storage_format),
        "backups": status.backups,
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
        "warnings": status.warnings,
        "contended_keys": contended.collect::<Value>(),
        "oldest_transactions": oldest.collect::<Value>(),
    })
}

fn state(state: NodeState) -> &'static str {
    match state {
        NodeState::Ready => "ready",
        NodeState::NotReady => "not_ready",
        NodeState::Silent => "silent",
        NodeState::Unspecified => "unknown",
    }
}

fn hit_rate(node: &NodeStatus) -> Option<f64> {
    let hits = node.cache_reads.saturating_sub(node.cache_misses);
    (node.cache_reads > 0).then(|| hits as f64 / node.cache_reads as f64)
}
