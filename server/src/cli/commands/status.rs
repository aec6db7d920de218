//! `status` and `health`.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use ordino_client::Client;
use ordino_node::internals::describe_period;
use ordino_proto::v1::{NodeState, NodeStatus, StatusResponse};
use serde_json::{Value, json};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::options::Target;
use crate::cli::output::Format;
use crate::text::escape::escape;

/// How long a node may take to accept a connection, or to answer.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn run(client: &Client, format: Format) -> Result<()> {
    let status = client.status().await?;
    Ok(format.say(|| text(&status), || json(&status))?)
}

fn text(status: &StatusResponse) -> String {
    let StatusResponse { version, checkpoint, horizon, epoch, backups, .. } = status;
    let leader = status
        .leader
        .as_ref()
        .map_or("none".into(), |it| format!("{}, epoch {epoch}", escape(it.as_bytes())));
    let held =
        if *backups == 0 { String::new() } else { format!(", held back by {backups} backup(s)") };

    let header = ["NODE", "STATE", "VERSION", "LAG", "CACHE", "HIT RATE"].map(String::from);
    let rows = Vec::from_iter([header].into_iter().chain(status.nodes.iter().map(row)));
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &[String; 6]| {
        let cells =
            row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}  ", width(column)));
        format!("\n{}", cells.collect::<String>().trim_end())
    };
    format!(
        "leader      {leader}\nversion     {version}\ncheckpoint  {checkpoint}\nhorizon     {horizon}{held}\nhistory     {}\nformat      {}\n{}",
        history(status).unwrap_or("unknown".into()),
        describe_format(status),
        rows.iter().map(line).collect::<String>()
    )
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

fn json(status: &StatusResponse) -> Value {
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
        })
    };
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

/// Every node that is named must be serving.
pub(super) async fn health(target: &Target, format: Format) -> Result<()> {
    for node in &target.node {
        let endpoint = ordino_client::endpoint(node.trim(), &target.options()?)?;
        let channel =
            endpoint.connect_timeout(HEALTH_TIMEOUT).timeout(HEALTH_TIMEOUT).connect().await;
        let channel = channel.map_err(|error| {
            anyhow!("cannot reach a node at {node}: {}", anyhow!(error).root_cause())
        })?;
        let health = HealthClient::new(channel).check(HealthCheckRequest::default()).await;
        let health = health.map_err(|status| {
            anyhow!(
                "{node}: {}: {}; if it has TLS, see --ca and --client-cert",
                status.code(),
                status.message()
            )
        })?;
        ensure!(
            health.get_ref().status() == ServingStatus::Serving,
            "{node} is not serving; its log says why"
        );
    }
    Ok(format.say(|| "serving".into(), || json!({ "serving": true }))?)
}
