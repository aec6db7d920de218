//! `lease`, `claim` and `lock`. The shell has them too.

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use clap::{Args, Subcommand};
use ordino_client::common::Database;
use ordino_client::{Client, LeaseId, Lock, LockOptions};
use serde_json::json;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::keys::Style;
use super::writes::HowLong;
use crate::cli::output::Format;
use crate::cli::process::stop_signal;
use crate::text::escape::{escape, unescape};
use crate::text::jsonl;
use crate::text::units::duration;

/// How often `lock` looks whether its command, or its lease, has ended.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// `T` holds the arguments that every command has.
#[derive(Subcommand)]
pub(crate) enum LeaseAction<T: Args> {
    /// Start a lease, and print its id
    Grant {
        /// How long the lease lasts after its start, and after each renewal
        #[arg(value_name = "DURATION", value_parser = duration)]
        ttl: Duration,
        #[command(flatten)]
        target: T,
    },
    /// Make a lease last for its time to live from now
    Renew(Named<T>),
    /// End a lease, and delete its keys
    Revoke(Named<T>),
}

#[derive(Args)]
pub(crate) struct Named<T: Args> {
    /// The id that `lease grant` printed
    id: u64,
    #[command(flatten)]
    target: T,
}

impl<T: Args> LeaseAction<T> {
    pub(super) fn target(&self) -> &T {
        match self {
            Self::Grant { target, .. }
            | Self::Renew(Named { target, .. })
            | Self::Revoke(Named { target, .. }) => target,
        }
    }

    pub(super) async fn run(&self, client: &Client, format: Format) -> Result<()> {
        let (id, text) = match *self {
            Self::Grant { ttl, .. } => {
                client.grant_lease(ttl).await.map(|id| (id.0, id.to_string()))?
            }
            Self::Renew(Named { id, .. }) => {
                client.renew_lease(LeaseId(id)).await.map(|()| (id, "renewed".into()))?
            }
            Self::Revoke(Named { id, .. }) => {
                client.revoke_lease(LeaseId(id)).await.map(|()| (id, "revoked".into()))?
            }
        };
        // The id is text in JSON, because many readers of JSON round a 64-bit number.
        Ok(format.say(|| text, || json!({ "lease": id.to_string() }))?)
    }
}

#[derive(Args)]
#[group(skip)]
pub(crate) struct Claim {
    /// The queue's name
    #[arg(value_parser = unescape)]
    queue: Bytes,
    /// How long to wait for a free job
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    hold: HowLong,
}

impl Claim {
    /// Prints the job. Returns false if no job was free.
    pub(super) async fn run(&self, client: &Client, style: Style) -> Result<bool> {
        let queue = client.queue(&self.queue);
        let job = match self.hold.get() {
            Some(hold) => queue.claim_for(self.timeout, hold).await?,
            None => queue.claim(self.timeout).await?,
        };
        let Some(job) = job else { return Ok(false) };
        let json = || {
            let (name, value) = jsonl::field("value", &job.value);
            json!({ "job": job.id, name: value })
        };
        style
            .format
            .say(|| format!("{}\t{}", escape(job.id.as_bytes()), (style.word)(&job.value)), json)?;
        Ok(true)
    }
}

#[derive(Args)]
pub(crate) struct Wanted {
    /// The lock's name
    #[arg(value_parser = unescape)]
    pub(super) name: Bytes,
    /// How long the lock outlasts a holder that has died
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration)]
    ttl: Duration,
    /// Fail if the lock is not free within this time [default: wait for ever]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    timeout: Option<Duration>,
}

impl Wanted {
    pub(super) async fn take(&self, client: &Client) -> Result<Lock> {
        let options =
            LockOptions::default().ttl(self.ttl).timeout(self.timeout.unwrap_or(Duration::MAX));
        let lock = client.lock_with(&self.name, options).await?;
        lock.with_context(|| format!("the lock {} was not free in time", escape(&self.name)))
    }
}

pub(super) fn say_locked(lock: &Lock, format: Format) -> Result<()> {
    let fence = lock.fence().version;
    Ok(format
        .say(|| format!("locked with fencing version {fence}"), || json!({ "fence": fence }))?)
}

/// Holds the lock while `command` runs. With no command, holds it until a stop signal.
pub(super) async fn hold(
    client: &Client,
    wanted: &Wanted,
    command: &[OsString],
    format: Format,
) -> Result<()> {
    let lock = wanted.take(client).await?;
    let held = while_held(&lock, command, stop_signal()?, format).await;
    let released = lock.release().await.context("the lock was not released, and will run out");
    held.and(released)
}

async fn while_held(
    lock: &Lock,
    command: &[OsString],
    stop: CancellationToken,
    format: Format,
) -> Result<()> {
    let Some((program, arguments)) = command.split_first() else {
        say_locked(lock, format)?;
        while stop.run_until_cancelled(sleep(LOOK_INTERVAL)).await.is_some() {
            ensure!(!lock.lease().has_ended(), "the lock was lost");
        }
        return Ok(());
    };
    let mut child = Command::new(program)
        .args(arguments)
        .env("ORDINO_FENCE", lock.fence().version.to_string())
        .spawn()
        .with_context(|| format!("cannot run {}", program.display()))?;
    loop {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "the command failed with {status}");
            return Ok(());
        }
        // The command must not go on without the lock.
        if stop.is_cancelled() || lock.lease().has_ended() {
            child.kill().and_then(|()| child.wait())?;
            bail!(
                "the command was killed, because {}",
                if stop.is_cancelled() { "of a signal" } else { "the lock was lost" }
            );
        }
        sleep(LOOK_INTERVAL).await;
    }
}
