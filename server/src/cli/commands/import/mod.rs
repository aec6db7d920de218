//! `import`. It reads its source twice: first to check every entry, and then to write the entries.

mod csv;
mod duplicates;
mod file;
mod json;
mod postgres;
mod redis;
mod rows;
mod source;
mod template;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use indicatif::ProgressBar;
use ordino_client::Client;
use ordino_repository::Location;
use serde_json::json;
use tokio::runtime::Handle;

use self::duplicates::Duplicates;
use self::file::{FileOptions, FileSource};
use self::postgres::PostgresSource;
use self::redis::RedisSource;
use self::rows::RowOptions;
use self::source::{Entry, Source};
use super::files::{counting_bar, endless_bar};
use super::options::Target;
use crate::cli::output::Format;
use crate::text::escape::escape;
use crate::text::jsonl;

/// The limits on one transaction of an import, in entries and in bytes. A batch ends when it reaches either.
const BATCH: (usize, usize) = (10_000, 4 << 20);
/// How many entries a dry run prints.
const SAMPLES: usize = 3;

#[derive(Args)]
#[group(skip)]
pub(crate) struct Import {
    /// A file, - for standard input, or a postgres:// or redis:// URL
    #[arg(default_value = "-")]
    source: PathBuf,
    /// Check the source and print its first entries. Write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    rows: RowOptions,
    #[command(flatten)]
    file: FileOptions,
    /// The table or view to read from Postgres
    #[arg(long, value_name = "NAME", help_heading = "Databases", conflicts_with_all = ["query", "FileOptions"])]
    table: Option<String>,
    /// The SELECT to read from Postgres
    #[arg(long, value_name = "SQL", help_heading = "Databases", conflicts_with = "FileOptions")]
    query: Option<String>,
    /// The keys to read from Redis, as a pattern such as 'user:*'
    #[arg(long = "match", value_name = "PATTERN", help_heading = "Databases")]
    #[arg(conflicts_with_all = ["table", "query", "value", "types", "FileOptions"])]
    pattern: Option<String>,
}

impl Import {
    pub(super) async fn run(self, target: &Target, format: Format) -> Result<()> {
        let client = if self.dry_run { None } else { Some(target.connect().await?) };
        let mut source = self.open().await.context("nothing was imported")?;
        // The readers of files block, so all the sources do.
        tokio::task::spawn_blocking(move || import(&mut *source, client.as_ref(), format)).await?
    }

    async fn open(self) -> Result<Box<dyn Source>> {
        let url = self.source.to_str().filter(|text| text.contains("://") && !self.source.exists());
        let Some(url) = url else {
            let has_database_option = self.table.or(self.query).or(self.pattern).is_some();
            ensure!(!has_database_option, "--table, --query and --match need a database's URL");
            return Ok(Box::new(FileSource::open(&self.source, self.rows, self.file)?));
        };
        let location: Location = url.parse()?;
        if url.to_ascii_lowercase().starts_with("redis") {
            let pattern = self.pattern.context("say which keys to read, as in --match 'user:*'")?;
            return Ok(Box::new(RedisSource::open(&location, pattern, self.rows.key).await?));
        }
        let (table, query) = (self.table.as_deref(), self.query.as_deref());
        Ok(Box::new(PostgresSource::open(&location, table, query, self.rows.shape()?).await?))
    }
}

/// `client` is `None` in a dry run.
fn import(source: &mut dyn Source, client: Option<&Client>, format: Format) -> Result<()> {
    let (count, samples) = check(source, format).context("nothing was imported")?;
    if count == 0 {
        format.warn("the source has no entries");
    }
    let Some(client) = client else {
        for Entry { key, value, .. } in &samples {
            let text = || format!("{}\t{}", escape(key), escape(value));
            format.say(text, || jsonl::entry(key, Some(value)))?;
        }
        let text = || format!("would import {count} entries");
        return Ok(format.say(text, || json!({ "entries": count, "dry_run": true }))?);
    };
    let mut written = 0;
    write(source, client, count, &mut written).with_context(|| {
        format!("the import stopped after {written} entries; it is safe to run it again")
    })?;
    if written != count {
        format.warn(&format!("the source has changed: it had {count} entries when it was checked"));
    }
    Ok(format.say(|| format!("imported {written} entries"), || json!({ "entries": written }))?)
}

/// Returns the number of entries, and the first few.
fn check(source: &mut dyn Source, format: Format) -> Result<(u64, Vec<Entry>)> {
    let bar =
        if source.shows_progress() { ProgressBar::hidden() } else { endless_bar("checking")? };
    let places = source.unique_places();
    let mut duplicates = places.map(|_| Duplicates::new()).transpose()?;
    let (mut count, mut samples) = (0, Vec::new());
    let note = source.read("checking", &mut |entry| {
        count += 1;
        bar.inc((entry.key.len() + entry.value.len()) as u64);
        duplicates.iter_mut().try_for_each(|it| it.add(&entry.key, entry.place))?;
        samples.extend((samples.len() < SAMPLES).then_some(entry));
        Ok(())
    })?;
    drop(bar);
    note.iter().for_each(|note| format.warn(note));
    match duplicates.map(Duplicates::find).transpose()?.flatten().zip(places) {
        None => Ok((count, samples)),
        Some(((key, first, second), place)) => Err(anyhow!(
            "{place}s {first} and {second} both have the key {}; name more columns in --key",
            escape(&key)
        )),
    }
}

fn write(source: &mut dyn Source, client: &Client, count: u64, written: &mut u64) -> Result<()> {
    let bar = match source.shows_progress() {
        true => ProgressBar::hidden(),
        false => counting_bar("importing", count)?,
    };
    let mut commit = |batch: Vec<Entry>| {
        let put_all = client.transact(async |txn| {
            batch.iter().try_for_each(|Entry { key, value, ttl, .. }| match ttl {
                Some(ttl) => txn.put_expiring(key, value, *ttl),
                None => txn.put(key, value),
            })
        });
        Handle::current().block_on(put_all)?;
        *written += batch.len() as u64;
        bar.set_position(*written);
        anyhow::Ok(())
    };
    let (mut batch, mut bytes) = (Vec::new(), 0);
    source.read("importing", &mut |entry| {
        bytes += entry.key.len() + entry.value.len();
        batch.push(entry);
        if batch.len() >= BATCH.0 || bytes >= BATCH.1 {
            bytes = 0;
            commit(std::mem::take(&mut batch))?;
        }
        Ok(())
    })?;
    if batch.is_empty() { Ok(()) } else { commit(batch) }
}
