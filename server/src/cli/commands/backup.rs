//! `backup`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use futures::TryStreamExt;
use ordino_client::Client;
use ordino_format::backup::{Entry, Header, Writer};
use ordino_format::{Expiry, FormatVersion};
use ordino_node::{Point, Stamp, Version};
use ordino_proto::v1::{FullEntry, lasting};
use ordino_sequencer::host::{Host, System};
use serde_json::json;

use super::files::{Output, endless_bar, is_standard};
use crate::cli::output::{self, Format};
use crate::cli::process::stop_signal;

pub(super) async fn run(client: &Client, path: &Path, replace: bool, format: Format) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    let mut output = Output::create(path, replace).with_context(cannot_write)?;
    let copied = match output {
        // Catch stop signals, so that an interrupted backup deletes its partial file.
        Output::Staged { .. } => {
            stop_signal()?.run_until_cancelled(copy(client, output.file())).await
        }
        Output::Direct(_) => Some(copy(client, output.file()).await),
    };
    let (version, keys) = copied.context("interrupted").flatten().context("no backup was made")?;
    output.finish().with_context(cannot_write)?;

    let text = || format!("backed up {} at version {version}", output::keys(keys as u64));
    let summary = format.line(text, || json!({ "keys": keys, "version": version.0 }));
    match is_standard(path) {
        true => Ok(io::stderr().write_all(summary.as_bytes())?),
        false => Ok(output::print(&summary)?),
    }
}

/// Returns the version, and the number of keys.
async fn copy(client: &Client, out: impl Write) -> Result<(Version, usize)> {
    let (bar, time_ms) = (endless_bar("backing up")?, System.now_ms());
    let mut pages = client.backup().await?;
    let mut next = async || match pages.try_next().await? {
        Some(page) => Ok(page),
        None => bail!("the node ended the stream early"),
    };
    let mut page = next().await?;
    let point = Point { version: Version(page.version), stamp: Stamp(page.stamp) };
    let (out, storage) = (BufWriter::new(bar.wrap_write(out)), FormatVersion(page.storage_format));
    let mut writer = Writer::new(out, Header { point, time_ms }, storage)?;
    let mut keys = 0;
    loop {
        // A node of an older release sends only plain entries.
        let plain =
            page.entries.into_iter().map(|it| Entry::plain(&it.key, it.value, point.version));
        let entries = Vec::from_iter(plain.chain(page.full_entries.into_iter().map(from_full)));
        keys += entries.iter().filter_map(Entry::user_key).count();
        writer.add(entries)?;
        bar.set_message(format!("{keys} keys"));
        if page.last {
            return Ok(writer.finish().map(|()| (point.version, keys))?);
        }
        page = next().await?;
    }
}

fn from_full(FullEntry { entry, lasting }: FullEntry) -> Entry {
    let expiry = lasting.and_then(|it| it.kind).map(|kind| match kind {
        lasting::Kind::TtlMs(ms) => Expiry::Deadline(ms),
        lasting::Kind::Lease(lease) => Expiry::Lease(lease),
    });
    let entry = entry.unwrap_or_default();
    Entry { key: entry.key, value: entry.value, version: Version(entry.version), expiry }
}
