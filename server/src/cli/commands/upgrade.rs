//! `upgrade`.

use anyhow::Result;
use ordino_client::Client;
use ordino_proto::v1::UpgradeResponse;
use serde_json::json;

use crate::cli::output::Format;

pub(super) async fn run(client: &Client, format: Format) -> Result<()> {
    let UpgradeResponse { from_format: from, to_format: to } = client.upgrade().await?;
    let text = || match from == to {
        true => format!("the cluster already has storage format {to}"),
        false => format!("upgraded the cluster from storage format {from} to {to}"),
    };
    Ok(format.say(text, || json!({ "from": from, "to": to }))?)
}
