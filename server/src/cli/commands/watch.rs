//! `watch`.

use anyhow::{Result, bail};
use bytes::Bytes;
use clap::Args;
use ordino_client::{Change, Client, Point, Stamp, Watch};

use super::options::{Moment, moment};
use crate::cli::output::{self, Format};
use crate::text::escape::{escape, unescape};
use crate::text::jsonl;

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
    /// Also print the value that each write replaced, in a last column. A key that was absent has none
    #[arg(long)]
    previous: bool,
}

fn stamp(text: &str) -> Result<Stamp, &'static str> {
    u64::from_str_radix(text, 16).map(Stamp).map_err(|_| "write 16 hexadecimal digits")
}

pub(super) async fn run(client: &Client, what: What, format: Format) -> Result<()> {
    let watch = Watch::prefix(what.prefix.unwrap_or_default());
    let watch = if what.previous { watch.with_previous() } else { watch };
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

fn text(Change { point, writes, previous, .. }: &Change) -> String {
    let line = |(place, (key, value)): (usize, &(Bytes, Option<Bytes>))| {
        let verb = if value.is_some() { "put" } else { "delete" };
        let words = [Some(key), value.as_ref(), previous.get(place).and_then(Option::as_ref)];
        let words = Vec::from_iter(words.into_iter().flatten().map(|word| escape(word)));
        format!("{}\t{verb}\t{}", point.version, words.join("\t"))
    };
    writes
        .iter()
        .enumerate()
        .map(line)
        .reduce(|all, line| all + "\n" + &line)
        .unwrap_or(point.version.to_string())
}

fn json(Change { point, writes, previous, .. }: &Change) -> serde_json::Value {
    let mut fields = output::point(*point);
    fields["writes"] =
        writes.iter().map(|(key, value)| jsonl::entry(key, value.as_deref())).collect();
    for (place, value) in previous.iter().enumerate() {
        let field = value.as_ref().map(|value| jsonl::field("previous", value));
        let (name, value) = field.map_or(("previous".into(), None), |(name, it)| (name, Some(it)));
        fields["writes"][place][name] = value.into();
    }
    fields
}
