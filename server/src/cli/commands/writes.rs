//! The commands that write. The command line and the shell both have them.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::{Args, Subcommand};
use ordino_client::{
    AddOptions, Appended, Begin, Client, Job, Lasting, LeaseId, Point, Scan, Transaction,
};
use serde_json::json;

use super::content::Content;
use super::files::counting_bar;
use super::keys::Style;
use crate::cli::output::{self, Format};
use crate::text::escape::unescape;
use crate::text::jsonl;
use crate::text::units::duration;

/// How many keys each commit of `delete --prefix` deletes. With keys of the maximum length, that is 20 MiB.
const BATCH: usize = 10_000;

/// `T` holds the arguments that every command has.
#[derive(Subcommand)]
pub(crate) enum Write<T: Args> {
    /// Set the value of a key
    Put {
        /// The key. In keys and values, \\, \n, \r, \t and \xNN are escapes
        #[arg(value_parser = unescape, allow_negative_numbers = true)]
        key: Bytes,
        #[command(flatten)]
        value: Content,
        #[command(flatten)]
        lasting: HowLong,
        #[command(flatten)]
        target: T,
    },
    /// Delete a key if it exists, or a range of keys
    Delete {
        /// The key
        #[arg(value_parser = unescape, allow_negative_numbers = true)]
        #[arg(required_unless_present = "Doomed", conflicts_with = "Doomed")]
        key: Option<Bytes>,
        #[command(flatten)]
        range: Doomed,
        #[command(flatten)]
        target: T,
    },
    /// Add to the integer that a key holds. An absent key counts as 0
    Add {
        /// The key
        #[arg(value_parser = unescape, allow_negative_numbers = true)]
        key: Bytes,
        /// What to add. It may be negative
        #[arg(allow_negative_numbers = true)]
        amount: i64,
        /// Fail if the sum is below this
        #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
        floor: Option<i64>,
        /// Fail if the sum is above this
        #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
        ceiling: Option<i64>,
        /// Delete the key after this long, unless it already expires
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        ttl: Option<Duration>,
        #[command(flatten)]
        target: T,
    },
    /// Lower the integer that a key holds to a limit, if it is higher
    Min(Limit<T>),
    /// Raise the integer that a key holds to a limit, if it is lower
    Max(Limit<T>),
    /// Store a value under a new key that sorts in the order of commits, and print the key
    Append {
        /// The start of the key
        #[arg(value_parser = unescape, allow_negative_numbers = true)]
        prefix: Bytes,
        #[command(flatten)]
        value: Content,
        #[command(flatten)]
        target: T,
    },
    /// Add a job to a queue
    Push {
        /// The queue's name
        #[arg(value_parser = unescape)]
        queue: Bytes,
        #[command(flatten)]
        value: Content,
        #[command(flatten)]
        target: T,
    },
    /// Remove a claimed job from its queue
    #[command(alias = "ack")]
    Acknowledge {
        /// The queue's name
        #[arg(value_parser = unescape)]
        queue: Bytes,
        /// The id that `claim` printed
        job: String,
        #[command(flatten)]
        target: T,
    },
}

#[derive(Args)]
pub(crate) struct Limit<T: Args> {
    /// The key. An absent key counts as 0
    #[arg(value_parser = unescape, allow_negative_numbers = true)]
    key: Bytes,
    /// The limit
    #[arg(allow_negative_numbers = true)]
    limit: i64,
    #[command(flatten)]
    target: T,
}

#[derive(Args)]
#[group(multiple = false)]
pub(crate) struct HowLong {
    /// End it after this long, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    ttl: Option<Duration>,
    /// End it when this lease ends
    #[arg(long, value_name = "ID")]
    lease: Option<u64>,
}

impl HowLong {
    pub(super) fn get(&self) -> Option<Lasting> {
        self.ttl.map(Into::into).or(self.lease.map(|lease| LeaseId(lease).into()))
    }
}

#[derive(Args)]
pub(crate) struct Doomed {
    /// Delete the keys that start with this. Outside a transaction, any number of keys are deleted in batches
    #[arg(long, value_name = "PREFIX", value_parser = unescape)]
    prefix: Option<Bytes>,
    /// Delete from this key, inclusive
    #[arg(long, value_name = "KEY", value_parser = unescape)]
    start: Option<Bytes>,
    /// Delete up to this key, exclusive
    #[arg(long, value_name = "KEY", value_parser = unescape)]
    end: Option<Bytes>,
    /// Delete every key
    #[arg(long, conflicts_with_all = ["prefix", "start", "end"])]
    all: bool,
}

impl Doomed {
    fn scan(&self) -> Result<Scan> {
        // An empty bound is most likely a shell variable that was not set.
        let has_empty_bound =
            [&self.prefix, &self.start, &self.end].into_iter().flatten().any(Bytes::is_empty);
        ensure!(!has_empty_bound, "a prefix or a bound is empty; to delete every key, pass --all");
        let scan = Scan::prefix(self.prefix.clone().unwrap_or_default());
        Ok(self.end.iter().fold(self.start.iter().fold(scan, Scan::from), Scan::before))
    }
}

impl<T: Args> Write<T> {
    pub(super) fn target(&self) -> &T {
        match self {
            Self::Put { target, .. }
            | Self::Delete { target, .. }
            | Self::Add { target, .. }
            | Self::Min(Limit { target, .. })
            | Self::Max(Limit { target, .. })
            | Self::Append { target, .. }
            | Self::Push { target, .. }
            | Self::Acknowledge { target, .. } => target,
        }
    }

    /// The value, if the command has one. It must be loaded before the command runs.
    pub(super) fn content(&mut self) -> Option<&mut Content> {
        match self {
            Self::Put { value, .. } | Self::Append { value, .. } | Self::Push { value, .. } => {
                Some(value)
            }
            _ => None,
        }
    }

    /// Makes the write in `txn`.
    pub(super) async fn add_to(
        &self,
        txn: &mut Transaction,
        format: Format,
    ) -> Result<Option<Appended>> {
        // Check the limits on a put or a delete now. The node would report a bad write only at the commit.
        let check = ordino_node::internals::check_write;
        match self {
            Self::Put { key, value: Content { bytes: value, .. }, lasting, .. } => {
                check(key, Some(value))?;
                match lasting.get() {
                    Some(lasting) => txn.put_expiring(key, value, lasting)?,
                    None => txn.put(key, value)?,
                }
            }
            Self::Delete { key: Some(key), .. } => {
                check(key, None)?;
                txn.delete(key)?;
            }
            Self::Delete { range, .. } => {
                say_deleted(txn.delete_range(range.scan()?).await?, format)?
            }
            Self::Add { key, amount, floor, ceiling, ttl, .. } => {
                let mut options = AddOptions::default();
                (options.floor, options.ceiling, options.ttl) = (*floor, *ceiling, *ttl);
                txn.add_with(key, *amount, options)?;
            }
            Self::Min(Limit { key, limit, .. }) => txn.min(key, *limit)?,
            Self::Max(Limit { key, limit, .. }) => txn.max(key, *limit)?,
            Self::Append { prefix, value, .. } => {
                return Ok(Some(txn.append(prefix, &value.bytes)?));
            }
            Self::Push { queue, value, .. } => txn.push(queue, &value.bytes)?,
            Self::Acknowledge { queue, job, .. } => {
                txn.acknowledge(&Job::new(queue, job.clone(), Bytes::new()))?
            }
        }
        Ok(None)
    }

    /// Makes the write in a transaction of its own.
    pub(super) async fn run(&self, client: &Client, style: Style) -> Result<()> {
        if let Self::Delete { key: None, range, .. } = self {
            return say_deleted(delete_in_batches(client, range.scan()?).await?, style.format);
        }
        let written = client
            .transact_to_point(Begin::default(), async |txn| self.add_to(txn, style.format).await);
        let (appended, point) = written.await?;
        committed(point, appended.as_slice(), style)
    }
}

/// Reports a commit, and the keys that it appended.
pub(super) fn committed(point: Point, appended: &[Appended], style: Style) -> Result<()> {
    let keys = Vec::from_iter(appended.iter().filter_map(Appended::key));
    let text = || {
        let lines = keys.iter().map(|key| format!("\nappended {}", (style.word)(key)));
        format!("committed at version {}{}", point.version, lines.collect::<String>())
    };
    let json = || {
        let mut fields = output::point(point);
        if !keys.is_empty() {
            fields["appended"] = keys.iter().map(|key| jsonl::key(key)).collect();
        }
        fields
    };
    Ok(style.format.say(text, json)?)
}

fn say_deleted(count: u64, format: Format) -> Result<()> {
    Ok(format.say(|| format!("deleted {}", output::keys(count)), || json!({ "deleted": count }))?)
}

async fn delete_in_batches(client: &Client, range: Scan) -> Result<u64> {
    let count = client
        .transact_with(Begin::default().read_only(), async |txn| txn.count(range.clone()).await);
    let (bar, mut cursor, mut deleted) = (counting_bar("deleting", count.await?)?, None, 0);
    loop {
        let batch = range.clone().after(cursor).limit(BATCH).peek();
        let keys = client.transact(async |txn| {
            let keys = txn.scan_keys(batch).await?;
            keys.iter().try_for_each(|key| txn.delete(key)).map(|()| keys)
        });
        let stopped = || format!("stopped after deleting {}; run it again", output::keys(deleted));
        let mut keys = anyhow::Context::with_context(keys.await, stopped)?;
        deleted += keys.len() as u64;
        bar.set_position(deleted);
        if keys.len() < BATCH {
            return Ok(deleted);
        }
        cursor = keys.pop();
    }
}
