//! `get`, `put`, `delete`, `scan` and `history`: one transaction each. The shell has them too.

use anyhow::{Context, Result};
use bytes::Bytes;
use clap::Args;
use ordino_client::{Begin, Client, Point, Transaction};

use super::options::{At, Range};
use crate::cli::jsonl;
use crate::cli::output::{self, Format};
use crate::text::escape::{escape, unescape};

/// How keys and values are printed.
#[derive(Clone, Copy)]
pub(super) struct Style {
    pub(super) format: Format,
    /// Formats a key or a value as text.
    pub(super) word: fn(&[u8]) -> String,
}

impl Style {
    pub(super) fn plain(format: Format) -> Self {
        Self { format, word: escape }
    }

    pub(super) fn print_page(self, entries: &[(Bytes, Bytes)]) -> Result<()> {
        let line = |(key, value): &(Bytes, Bytes)| {
            let text = || format!("{}\t{}", (self.word)(key), (self.word)(value));
            self.format.line(text, || jsonl::entry(key, Some(value)))
        };
        Ok(output::print(&entries.iter().map(line).collect::<String>())?)
    }
}

pub(super) async fn read(client: &Client, at: &At, key: &Bytes) -> Result<Option<Bytes>> {
    let begin = at.apply(Begin::default().read_only(), client).await?;
    client.transact_with(begin, async |txn| Ok(txn.get(key).await?)).await
}

pub(super) async fn get(client: &Client, at: &At, key: &Bytes, format: Format) -> Result<()> {
    let value = read(client, at, key).await?;
    let value = value.with_context(|| format!("no such key: {}", escape(key)))?;
    Ok(format.say(|| escape(&value), || jsonl::entry(key, Some(&value)))?)
}

/// Puts `value`, or deletes the key if `value` is `None`.
pub(super) fn change(txn: &mut Transaction, key: &Bytes, value: Option<&Bytes>) -> Result<()> {
    // Check the limits now. The node would report a bad write only at the commit.
    ordino_node::internals::check_write(key, value.map(|value| &value[..]))?;
    match value {
        Some(value) => Ok(txn.put(key, value)?),
        None => Ok(txn.delete(key)?),
    }
}

pub(super) async fn write(
    client: &Client,
    key: &Bytes,
    value: Option<&Bytes>,
    format: Format,
) -> Result<()> {
    let written = client.transact_to_point(Begin::default(), async |txn| change(txn, key, value));
    committed(written.await?.1, format)
}

pub(super) fn committed(point: Point, format: Format) -> Result<()> {
    Ok(format.say(|| format!("committed at version {}", point.version), || output::point(point))?)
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
            match txn.scan_page(&mut rest).await {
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
