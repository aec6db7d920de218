//! `restore`, which checks the whole file before it opens the target store, and `backup --verify`, which only checks.

use std::io::BufReader;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use ordino_format::backup::{Entry, Header, Reader};
use ordino_node::internals::Restore;
use serde_json::json;

use super::files::Input;
use super::keys::rfc3339;
use crate::cli::output::{self, Format};
use crate::cli::settings::Destination;

pub(super) async fn run(path: &Path, to: &Destination, format: Format) -> Result<()> {
    let location = to.location()?;
    ensure!(
        location.to_string() != "memory:",
        "cannot restore into memory:, which is lost when this command ends"
    );
    let input = Input::open(path)?;
    let (header, keys) = check(&input).with_context(|| format!("cannot restore {}", input.name))?;

    let repository = ordino_repository::open_to_load(&location, &to.namespace).await?;
    let restore = Restore::start(repository, header.point.version).await;
    let restore = restore.with_context(|| format!("cannot restore into {location}"))?;
    load(&input, header, restore).await.context("the restore did not finish; run it again")?;
    summarize("restored", header, keys, format)
}

pub(super) fn verify(path: &Path, format: Format) -> Result<()> {
    let input = Input::open(path)?;
    let (header, keys) = check(&input).with_context(|| format!("cannot restore {}", input.name))?;
    summarize("the backup is whole, and holds", header, keys, format)
}

fn summarize(opening: &str, header: Header, keys: u64, format: Format) -> Result<()> {
    let version = header.point.version;
    let time =
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(header.time_ms)).and_then(rfc3339);
    let text = || {
        let when = time.as_deref().unwrap_or("an unknown time");
        format!("{opening} {} at version {version}, from {when}", output::keys(keys))
    };
    Ok(format.say(text, || json!({ "keys": keys, "version": version.0, "time": time }))?)
}

fn check(input: &Input) -> Result<(Header, u64)> {
    let (mut reader, bar) =
        (Reader::new(BufReader::new(input.rewound()?))?, input.bar("checking")?);
    let mut keys = 0;
    while let Some(entries) = reader.next_entries()? {
        keys += entries.iter().filter_map(Entry::user_key).count() as u64;
        bar.set_position(reader.offset());
    }
    Ok((reader.header, keys))
}

async fn load(input: &Input, checked: Header, mut restore: Restore) -> Result<()> {
    let (mut reader, bar) =
        (Reader::new(BufReader::new(input.rewound()?))?, input.bar("restoring")?);
    ensure!(reader.header == checked, "the file has changed");
    while let Some(entries) = reader.next_entries()? {
        restore.load(entries).await?;
        bar.set_position(reader.offset());
    }
    Ok(restore.finish().await?)
}
