//! `get`, `scan`, `count` and `history`: one transaction each. The shell has them too.

use anyhow::{Context, Result};
use bytes::Bytes;
use clap::Args;
use ordino_client::common::Transaction;
use ordino_client::{Begin, Client, Entry};

use super::options::{At, Range};
use crate::cli::output::{self, Format};
use crate::text::escape::{escape, unescape};
use crate::text::jsonl;

/// How keys and values are printed.
#[derive(Clone, Copy)]
pub(super) struct Style {
    pub(super) format: Format,
    /// Formats a key or a value as text.
    pub(super) word: fn(&[u8]) -> String,
    pub(super) keys_only: bool,
    pub(super) versions: bool,
    /// Whether a single value is printed as it is stored.
    pub(super) raw: bool,
}

#[derive(Args, Clone, Copy)]
pub(crate) struct Columns {
    /// Leave the values out
    #[arg(long)]
    keys_only: bool,
    /// Also print the version that last wrote each key
    #[arg(long)]
    versions: bool,
}

impl Style {
    pub(super) fn plain(format: Format) -> Self {
        Self { format, word: escape, keys_only: false, versions: false, raw: false }
    }

    pub(super) fn with(self, Columns { keys_only, versions }: Columns) -> Self {
        Self { keys_only, versions, ..self }
    }

    /// As text, the line has the key only if `shows_key` is set.
    fn line(self, Entry { key, value, version, .. }: &Entry, shows_key: bool) -> String {
        let text = || {
            let key = shows_key.then(|| (self.word)(key));
            let value = (!self.keys_only).then(|| (self.word)(value));
            let columns = [key, value, self.versions.then(|| version.to_string())];
            Vec::from_iter(columns.into_iter().flatten()).join("\t")
        };
        self.format.line(text, || {
            let mut fields =
                if self.keys_only { jsonl::key(key) } else { jsonl::entry(key, Some(value)) };
            if self.versions {
                fields["version"] = (*version).into();
            }
            fields
        })
    }

    pub(super) fn print_value(self, entry: &Entry) -> Result<()> {
        if self.raw {
            return output::print_raw(&entry.value);
        }
        Ok(output::print(&self.line(entry, false))?)
    }

    pub(super) fn print_page(self, entries: &[Entry]) -> Result<()> {
        Ok(output::print(&entries.iter().map(|entry| self.line(entry, true)).collect::<String>())?)
    }
}

pub(super) async fn read(client: &Client, at: &At, key: &Bytes) -> Result<Option<Entry>> {
    let begin = at.apply(Begin::default().read_only(), client).await?;
    client.transact_with(begin, async |txn| Ok(txn.get_entry(key).await?)).await
}

pub(super) async fn get(client: &Client, at: &At, key: &Bytes, style: Style) -> Result<()> {
    let entry = read(client, at, key).await?;
    style.print_value(&entry.with_context(|| format!("no such key: {}", escape(key)))?)
}

pub(super) async fn count(client: &Client, at: &At, range: &Range, format: Format) -> Result<()> {
    let begin = at.apply(Begin::default().read_only(), client).await?;
    say_count(client.transact_with(begin, async |txn| txn.count(range.scan()).await).await?, format)
}

pub(super) fn say_count(count: u64, format: Format) -> Result<()> {
    Ok(format.say(|| count.to_string(), || serde_json::json!({ "count": count }))?)
}

/// Prints a range. If the node fails, or the output is read so slowly that the transaction expires, the scan
/// resumes from the same key at the same version.
pub(super) async fn scan(client: &Client, at: &At, range: &Range, style: Style) -> Result<()> {
    let (mut begin, mut rest) =
        (at.apply(Begin::default().read_only(), client).await?, range.scan());
    loop {
        let mut txn = client.begin_with(begin).await?;
        begin = begin.at(txn.snapshot().await?);
        let mut has_printed = false;
        let error = loop {
            match txn.next_entries(&mut rest, !style.keys_only).await {
                Ok(Some(page)) => style.print_page(&page)?,
                Ok(None) => return Ok(()),
                Err(error) => break error,
            }
            has_printed = true;
        };
        if !has_printed {
            return Err(error.into());
        }
    }
}

#[derive(Args)]
pub(crate) struct HistoryOf {
    /// The key
    #[arg(value_parser = unescape, allow_negative_numbers = true)]
    key: Bytes,
    /// At most this many values
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
}

pub(super) async fn history(client: &Client, of: &HistoryOf, style: Style) -> Result<()> {
    let (mut history, mut left) =
        (client.history(&of.key).await?, of.limit.map_or(u64::MAX, u64::from));
    while left > 0
        && let Some(revision) = history.next().await?
    {
        let time = revision.time.and_then(rfc3339);
        let text = || {
            let action = revision
                .value
                .as_ref()
                .map_or("delete".into(), |it| format!("put\t{}", (style.word)(it)));
            format!("{}\t{}\t{action}", revision.version, time.as_deref().unwrap_or("-"))
        };
        style.format.say(text, || {
            let mut fields = jsonl::entry(&of.key, revision.value.as_deref());
            (fields["version"], fields["time"]) = (revision.version.0.into(), time.clone().into());
            fields
        })?;
        left -= 1;
    }
    Ok(())
}

/// `None` past the year 9999.
pub(super) fn rfc3339(time: std::time::SystemTime) -> Option<String> {
    use std::fmt::Write;
    let mut text = String::new();
    write!(text, "{}", humantime::format_rfc3339_millis(time)).ok().map(|()| text)
}
