//! `import`. It checks every line before it writes any.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use ordino_client::Client;
use serde_json::json;

use super::files::Input;
use crate::cli::jsonl;
use crate::cli::output::Format;
use crate::text::lines::Lines;

/// The limits on one transaction of an import, in lines and in bytes. A batch ends when it reaches either.
const BATCH: (usize, usize) = (10_000, 4 << 20);

pub(super) async fn run(client: &Client, path: &Path, format: Format) -> Result<()> {
    let input = Input::open(path)?;
    let checked = entries(&input, "checking")?.try_for_each(|entry| entry.map(drop));
    checked.context("nothing was imported")?;

    let mut written = 0;
    write(client, &input, &mut written).await.with_context(|| {
        format!("the import stopped after {written} entries; it is safe to run it again")
    })?;
    Ok(format.say(|| format!("imported {written} entries"), || json!({ "entries": written }))?)
}

async fn write(client: &Client, input: &Input, written: &mut usize) -> Result<()> {
    let mut entries = entries(input, "importing")?;
    loop {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH.0
            && bytes < BATCH.1
            && let Some((key, value)) = entries.next().transpose()?
        {
            bytes += key.len() + value.len();
            batch.push((key, value));
        }
        if batch.is_empty() {
            return Ok(());
        }
        client
            .transact(async |txn| batch.iter().try_for_each(|(key, value)| txn.put(key, value)))
            .await?;
        *written += batch.len();
    }
}

fn entries(
    input: &Input,
    doing: &'static str,
) -> Result<impl Iterator<Item = Result<(Bytes, Bytes)>>> {
    let lines = Lines::new(input.bar(doing)?.wrap_read(input.rewound()?), jsonl::LINE_BYTES);
    let numbered =
        (1u64..).zip(lines).filter(|(_, line)| !line.as_ref().is_ok_and(|it| it.trim().is_empty()));
    Ok(numbered.map(|(number, line)| {
        let entry =
            line.map_err(|error| error.to_string()).and_then(|line| jsonl::parse(line.trim()));
        entry.map_err(|why| anyhow!("{}, line {number}: {why}", input.name))
    }))
}
