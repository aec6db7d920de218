//! `status` and `health`.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use ordino_client::Client;
use serde_json::json;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::options::Target;
use crate::cli::output::Format;
use crate::text::status::{to_json, to_text};

/// How long a node may take to accept a connection, or to answer.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn run(client: &Client, format: Format) -> Result<()> {
    let status = client.status().await?;
    Ok(format.say(|| to_text(&status), || to_json(&status))?)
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
