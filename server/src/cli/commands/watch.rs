//! `watch`.

use anyhow::{Result, bail};
use bytes::Bytes;
use clap::Args;
use ordino_client::{Change, Client, Point, Stamp, Watch};

use super::options::{Moment, moment};
use crate::cli::jsonl;
use crate::cli::output::{self, Format};
use crate::text::escape::{escape, unescape};

#[derive(Args)]
pub(crate) struct What {
    /// Only the keys that start with this
    #[arg(value_parser = unescape)]
    prefix: Option<Bytes>,
    /// Start after this version, or time, or this long ago [default: now]
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    after: Option<Moment>,
    /// The stamp that --json printed with the --after version. The watch fails if the store has been restored
    /// since then
    #[arg(long, value_name = "HEX", requires = "after", value_parser = stamp)]
    stamp: Option<Stamp>,
    /// Stop after this many commits
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Also print a version with no writes each second, to resume from
    #[arg(long)]
    progress: bool,
}

fn stamp(text: &str) -> Result<Stamp, &'static str> {
    u64::from_str_radix(text, 16).map(Stamp).map_err(|_| "write 16 hexadecimal digits")
}

pub(super) async fn run(client: &Client, what: What, format: Format) -> Result<()> {
    let watch = Watch::prefix(what.prefix.unwrap_or_default());
    let watch = match (what.after, what.stamp) {
        (None, _) => watch,
        (Some(Moment::Version(version)), None) => watch.after_version(version),
        (Some(Moment::Version(version)), Some(stamp)) => watch.after(Point { version, stamp }),
        (Some(Moment::Time(time)), None) => watch.after(client.version_at(time).await?),
        (Some(Moment::Time(_)), Some(_)) => bail!("a stamp goes with a version, not with a time"),
    };
    let (mut watcher, mut left) = (client.watch(watch).await?, what.limit.unwrap_or(u64::MAX));
    while left > 0 {
        let change = watcher.next().await?;
        if what.progress || !change.writes.is_empty() {
            format.say(|| text(&change), || json(&change))?;
        }
        left -= u64::from(!change.writes.is_empty());
    }
    Ok(())
}

fn text(Change { point, writes, .. }: &Change) -> String {
    let line = |(key, value): &(Bytes, Option<Bytes>)| match value {
        Some(value) => format!("{}\tput\t{}\t{}", point.version, escape(key), escape(value)),
        None => format!("{}\tdelete\t{}", point.version, escape(key)),
    };
    writes
        .iter()
        .map(line)
        .reduce(|all, line| all + "\n" + &line)
        .unwrap_or(point.version.to_string())
}

fn json(Change { point, writes, .. }: &Change) -> serde_json::Value {
    let mut fields = output::point(*point);
    fields["writes"] =
        writes.iter().map(|(key, value)| jsonl::entry(key, value.as_deref())).collect();
    fields
}
