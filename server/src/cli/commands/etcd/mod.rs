//! `etcd copy` and `etcd skip-revisions`.

mod source;

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use ordino_client::Client;
use ordino_etcd::proto::KeyValue;
use ordino_node::internals::quoted;
use ordino_node::limits;
use ordino_proto::v1::copy_etcd_request::Step;
use ordino_proto::v1::{CopyEtcdRequest, EtcdCopyEnd, EtcdKey, EtcdPage};
use serde_json::json;

use self::source::{Credentials, Source};
use super::files::counting_bar;
use super::options::Target;
use crate::cli::output::{self, Format};

/// A step of a copy takes no further key once it has this many bytes. With the largest value on top, the step is still
/// under the 4 MiB that a node's `Admin` service accepts.
const STEP_BYTES: usize = 1 << 20;
/// More than the revisions and the lease of a key take in a step.
const KEY_OVERHEAD: usize = 100;
/// The most leases with no keys in one step.
const STEP_LEASES: usize = 1000;

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "a process makes one")]
pub(crate) enum Action {
    /// Copy the keys and leases of a running etcd, with their revisions. The cluster must have none of its own
    Copy {
        /// The address of the etcd to copy, such as http://127.0.0.1:2379. It is only read
        #[arg(required_unless_present = "abandon")]
        source: Option<String>,
        /// Copy nothing, and delete what an unfinished copy has left
        #[arg(long, conflicts_with = "source")]
        abandon: bool,
        #[command(flatten)]
        credentials: Credentials,
        #[command(flatten)]
        target: Target,
    },
    /// Move the revision far ahead and compact the past, so that clients read everything again. Run it after the
    /// store has lost writes
    SkipRevisions(Target),
}

impl Action {
    pub(super) async fn run(self, format: Format) -> Result<()> {
        match self {
            Self::SkipRevisions(target) => {
                let revision = target.connect().await?.skip_etcd_revisions().await?;
                Ok(format.say(
                    || format!("the revision is now {revision}"),
                    || json!({ "revision": revision }),
                )?)
            }
            Self::Copy { source: None, target, .. } => {
                let revision = Copy::start(target.connect().await?)
                    .await?
                    .step(Step::Finish(EtcdCopyEnd::default()))
                    .await?;
                Ok(format.say(
                    || "the cluster has no keys of etcd's API".into(),
                    || json!({ "revision": revision }),
                )?)
            }
            Self::Copy { source: Some(address), credentials, target, .. } => {
                let source = Source::open(&address, credentials).await;
                let source =
                    source.with_context(|| format!("cannot read the etcd at {address}"))?;
                let copy = Copy::start(target.connect().await?).await?;
                copy.run(source, format).await.context(
                    "the copy did not finish, and the cluster refuses etcd's calls; run it again, or with --abandon",
                )
            }
        }
    }
}

struct Copy {
    client: Client,
    id: u64,
    /// The leases that have been sent.
    leases: BTreeSet<i64>,
}

impl Copy {
    async fn start(client: Client) -> Result<Self> {
        let copy = Self { client, id: rand::random(), leases: BTreeSet::new() };
        copy.step(Step::Start(true)).await.map(|_| copy)
    }

    async fn step(&self, step: Step) -> Result<i64> {
        Ok(self.client.copy_etcd(&CopyEtcdRequest { id: self.id, step: Some(step) }).await?)
    }

    async fn run(mut self, mut source: Source, format: Format) -> Result<()> {
        let (bar, mut keys) = (counting_bar("copying", source.keys)?, 0);
        while let Some(page) = source.next_page().await? {
            keys += page.len() as u64;
            let (mut page, mut step, mut bytes) = (page.into_iter().peekable(), Vec::new(), 0);
            while let Some(key) = page.next() {
                bytes += key.key.len() + key.value.len() + KEY_OVERHEAD;
                step.push(checked(key)?);
                if bytes >= STEP_BYTES || page.peek().is_none() {
                    let leases = Vec::from_iter(step.iter().map(|key| key.lease));
                    self.send(&mut source, std::mem::take(&mut step), &leases).await?;
                    bytes = 0;
                }
            }
            bar.set_position(keys);
        }
        ensure!(keys == source.keys, "etcd counted {} keys, but listed {keys}", source.keys);
        for leases in source.leases().await?.chunks(STEP_LEASES) {
            self.send(&mut source, Vec::new(), leases).await?;
        }
        let (from, newest) = (source.revision, source.newest_revision().await?);
        let revision = self.step(Step::Finish(EtcdCopyEnd { revision: newest, keys })).await?;
        bar.finish_and_clear();
        if newest > from {
            format.warn(&format!(
                "etcd took writes during the copy; its revisions after {from} were not copied"
            ));
        }
        let leases = self.leases.len();
        let text = || {
            format!(
                "copied {} and {leases} leases as of revision {from}; the revision is now {revision}",
                output::keys(keys)
            )
        };
        Ok(format.say(text, || json!({ "keys": keys, "leases": leases, "from_revision": from, "revision": revision }))?)
    }

    /// Sends `keys`, with those of `leases` that have not been sent yet.
    async fn send(
        &mut self,
        source: &mut Source,
        keys: Vec<EtcdKey>,
        leases: &[i64],
    ) -> Result<()> {
        let mut page = EtcdPage { keys, leases: HashMap::new() };
        for &lease in leases {
            if lease != 0 && self.leases.insert(lease) {
                page.leases.insert(lease, source.granted_ttl(lease).await?);
            }
        }
        self.step(Step::Page(page)).await.map(drop)
    }
}

fn checked(
    KeyValue { key, create_revision, mod_revision, version, value, lease }: KeyValue,
) -> Result<EtcdKey> {
    // The revisions are stored in front of the value.
    let longest_value = limits::VALUE_BYTES - 64;
    ensure!(
        key.len() <= limits::KEY_BYTES && value.len() <= longest_value,
        "the key {} has {} bytes and a value of {}, and the limits are {} and {longest_value}",
        quoted(&key),
        key.len(),
        value.len(),
        limits::KEY_BYTES,
    );
    Ok(EtcdKey { key, create_revision, mod_revision, version, value, lease })
}
