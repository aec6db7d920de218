//! The commands that call a running node. `get`, `put`, `delete` and `scan` are one transaction each.

use std::io::{self, Write as _};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use clap::{Args, Subcommand};
use ordino_proto::v1::kv_client::KvClient;
use ordino_proto::v1::{
    BeginRequest, CommitRequest, GetRequest, RollbackRequest, ScanRequest, Write,
};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::escape::{escape, unescape};
use crate::settings::NODE_ADDRESS;

/// How long a node may take to accept a connection, or to show that it is still there.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Subcommand)]
pub(crate) enum ClientCommand {
    /// Print the value of a key. Fails if there is none
    Get {
        /// The key. In keys and values, \\, \n, \r, \t and \xNN are escapes
        #[arg(value_parser = unescape)]
        key: Bytes,
        #[command(flatten)]
        target: Target,
    },
    /// Set the value of a key
    Put {
        /// The key. In keys and values, \\, \n, \r, \t and \xNN are escapes
        #[arg(value_parser = unescape)]
        key: Bytes,
        /// The value
        #[arg(value_parser = unescape, allow_negative_numbers = true)]
        value: Bytes,
        #[command(flatten)]
        target: Target,
    },
    /// Delete a key, if it exists
    Delete {
        /// The key
        #[arg(value_parser = unescape)]
        key: Bytes,
        #[command(flatten)]
        target: Target,
    },
    /// Print keys and their values, in order, with a tab between
    Scan {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        target: Target,
    },
    /// Succeed if a node can commit, or an `ordino store` is up
    Health(Target),
}

#[derive(Args)]
pub(crate) struct Target {
    /// The node to ask
    #[arg(long, env = "ORDINO_NODE", value_name = "ADDR", default_value = NODE_ADDRESS)]
    node: String,
}

#[derive(Args)]
pub(crate) struct Range {
    /// Only the keys that start with this
    #[arg(value_parser = unescape)]
    prefix: Option<Bytes>,
    /// Only this key and those above it
    #[arg(long, value_name = "KEY", value_parser = unescape)]
    start: Option<Bytes>,
    /// Only the keys below this
    #[arg(long, value_name = "KEY", value_parser = unescape)]
    end: Option<Bytes>,
    /// At most this many keys
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
    /// From the highest key down
    #[arg(long)]
    reverse: bool,
}

pub(crate) async fn run(command: ClientCommand) -> Result<()> {
    match command {
        ClientCommand::Health(target) => health(&target).await,
        ClientCommand::Get { key, target } => Remote::begin(&target, true).await?.get(key).await,
        ClientCommand::Scan { range, target } => {
            Remote::begin(&target, true).await?.scan(range).await
        }
        ClientCommand::Put { key, value, target } => {
            Remote::begin(&target, false).await?.write(key, Some(value)).await
        }
        ClientCommand::Delete { key, target } => {
            Remote::begin(&target, false).await?.write(key, None).await
        }
    }
}

async fn health(target: &Target) -> Result<()> {
    let health =
        HealthClient::new(target.connect().await?).check(HealthCheckRequest::default()).await;
    let serving = health.map_err(plain)?.get_ref().status() == ServingStatus::Serving;
    ensure!(serving, "{} is not serving; its log says why", target.node);
    Ok(writeln!(io::stdout(), "serving")?)
}

impl Target {
    async fn connect(&self) -> Result<Channel> {
        let node = &self.node;
        let url = if node.contains("://") { node.clone() } else { format!("http://{node}") };
        let endpoint =
            Endpoint::from_shared(url).map_err(|_| anyhow!("{node:?} is not HOST:PORT"))?;
        let endpoint = endpoint
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(PATIENCE);
        endpoint.connect().await.map_err(|error| {
            let error = anyhow!(error);
            anyhow!(
                "cannot reach a node at {node}: {}; start one with `ordino serve`",
                error.root_cause()
            )
        })
    }
}

/// A transaction on a node.
struct Remote {
    kv: KvClient<Channel>,
    txn: String,
}

impl Remote {
    async fn begin(target: &Target, read_only: bool) -> Result<Self> {
        let mut kv = KvClient::new(target.connect().await?);
        let begun = kv.begin(BeginRequest { read_only, ..Default::default() }).await;
        // Whatever a node refuses, it refuses with details.
        let begun = begun.map_err(|status| match status.details() {
            [] => {
                anyhow!("{} does not answer as an Ordino node does: {}", target.node, plain(status))
            }
            _ => plain(status),
        })?;
        Ok(Self { kv, txn: begun.into_inner().txn })
    }

    async fn get(mut self, key: Bytes) -> Result<()> {
        let found = self
            .kv
            .get(GetRequest { txn: self.txn.clone(), key: key.clone(), ..Default::default() })
            .await;
        self.end().await;
        let value = found.map_err(plain)?.into_inner().value;
        let value = value.with_context(|| format!("no such key: {}", escape(&key)))?;
        Ok(writeln!(io::stdout(), "{}", escape(&value))?)
    }

    async fn scan(mut self, range: Range) -> Result<()> {
        let request = ScanRequest {
            txn: self.txn.clone(),
            prefix: range.prefix.unwrap_or_default(),
            start: range.start.unwrap_or_default(),
            end: range.end.unwrap_or_default(),
            limit: range.limit.unwrap_or(0),
            reverse: range.reverse,
            ..Default::default()
        };
        let printed = async {
            let mut pages = self.kv.scan(request).await.map_err(plain)?.into_inner();
            while let Some(page) = pages.message().await.map_err(plain)? {
                let lines = page
                    .entries
                    .iter()
                    .map(|entry| format!("{}\t{}\n", escape(&entry.key), escape(&entry.value)));
                io::stdout().write_all(lines.collect::<String>().as_bytes())?;
            }
            Ok(())
        };
        let printed = printed.await;
        self.end().await;
        printed
    }

    async fn write(mut self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        let request = CommitRequest { txn: self.txn, writes: vec![Write { key, value }] };
        let version = self.kv.commit(request).await.map_err(plain)?.into_inner().version;
        Ok(writeln!(io::stdout(), "committed at version {version}")?)
    }

    async fn end(mut self) {
        // If this fails, the transaction expires by itself.
        let _ = self.kv.rollback(RollbackRequest { txn: self.txn }).await;
    }
}

fn plain(status: Status) -> anyhow::Error {
    match status.message() {
        "" => anyhow!("{}", status.code()),
        message => anyhow!("{}", escape(message.as_bytes())),
    }
}
