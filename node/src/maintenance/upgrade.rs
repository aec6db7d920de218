//! Raising the cluster's storage format.
//!
//! The upgrade is one record of the log, and the write that appends the record also marks the repository. So
//! an upgrade has either happened or not, whenever a process dies.
//!
//! Safety does not depend on the check for older processes. An older process that the check misses can
//! neither commit nor read from the store after the upgrade. The check only keeps an operator from cutting off a
//! process that is in use.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ordino_api::internals::quoted;
use ordino_format::{FormatVersion, Head, NodeReport, Record, Row, SequencerReport};
use ordino_repository::{Condition, Read, Space, Write};
use tokio::time::{Instant, sleep};

use crate::commit::committer::Committer;
use crate::context::Context;
use crate::error::{ErrorKind, Result};
use crate::maintenance::status::SILENT;

/// The pause between looks at the cluster. The upgrade is requested again after each look.
const POLL: Duration = Duration::from_millis(250);
/// The most processes that a refusal names.
const NAMED: usize = 16;

/// The result of [`Node::upgrade`](crate::Node::upgrade).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Upgraded {
    /// The cluster's storage format when the call began.
    pub from: u32,
    /// The cluster's storage format now. It equals `from` if there was nothing to do.
    pub to: u32,
}

pub(crate) async fn upgrade(committer: &Committer) -> Result<Upgraded> {
    let (follower, link) = (&committer.follower, &committer.link);
    let context = &*follower.context;
    let format = async || {
        Result::<_>::Ok(
            context.with_timeout("reading the log", follower.sync()).await?.replica.format(),
        )
    };
    let (from, started) = (format().await?, Instant::now());
    let (mut now, mut older, mut has_asked) = (from, OlderProcesses::default(), false);
    while now < FormatVersion::NEWEST {
        if started.elapsed() >= SILENT.saturating_add(context.options.timeout) {
            let why = if link.is_up() { "it timed out".into() } else { link.down_reason() };
            return Err(ErrorKind::Unavailable.because(format_args!(
                "the upgrade has not reached the log ({why}); it may still take effect, and is safe to run again"
            )));
        }
        older.update(context.with_timeout("reading the repository", find_older(context)).await?);
        if older.have_all_stopped(has_asked)? && link.is_up() {
            if has_asked {
                context.with_timeout("pausing the indexer", pause_indexer(context, now)).await?;
            }
            link.try_push(Record::Upgrade(FormatVersion::NEWEST).encode());
            has_asked = true;
        }
        sleep(POLL).await;
        now = format().await?;
    }
    Ok(Upgraded { from: from.0, to: now.0 })
}

/// Asks the indexer to pause. An indexer that writes without a break could otherwise keep the sequencer from
/// ever rewriting the index row.
async fn pause_indexer(context: &Context, format: FormatVersion) -> Result<()> {
    let mut write = Write::default();
    write.guard(FormatVersion::key(), Condition::Equals(format.to_string().into()));
    write.put(FormatVersion::pause_key(), context.host.random().to_string());
    Ok(context.repository.write(write).await.map(drop)?)
}

/// The processes that the repository lists and that do not know the newest format. Each has a description, and
/// a row that it keeps changing while it runs.
async fn find_older(context: &Context) -> Result<BTreeMap<String, Bytes>> {
    let mut older = BTreeMap::new();
    if context.alone {
        return Ok(older);
    }
    let read = Head::search(Read::default().get(SequencerReport::key()));
    let view = context.repository.read(read.scan(NodeReport::scan())).await?;

    // The head was there at the last sync, so a missing head means an emptied store.
    let emptied =
        || ErrorKind::Unavailable.because("the repository was emptied during the upgrade");
    let head = Head::find(&view)?.ok_or_else(emptied)?;
    let report = SequencerReport::optional(&SequencerReport::key(), view.values.first())?;
    if let Some(leader) = head.leader.as_ref().filter(|leader| !leader.is_lock())
        && report.is_none_or(|it| it.id != leader.id || it.newest_format < FormatVersion::NEWEST)
    {
        let description = format!("the sequencer at {}", quoted(leader.address.as_bytes()));
        older.insert(description, head.to_row(&head.key()));
    }
    for (key, row) in view.pages.into_iter().skip(1).flat_map(|page| page.rows) {
        // A running node soon replaces a damaged report, and `status` skips such a report too.
        if let Ok(report) = NodeReport::from_row(&Space::Meta.key(key), &row)
            && report.release_and_format().1 < FormatVersion::NEWEST
        {
            older.insert(format!("the node {}", quoted(report.name.as_bytes())), row);
        }
    }
    Ok(older)
}

/// Tells the older processes that are running from those that died and left their rows behind. It watches
/// whether each row changes, so it compares no clocks.
#[derive(Default)]
struct OlderProcesses(BTreeMap<String, Watched>);

struct Watched {
    row: Bytes,
    since: Instant,
    has_changed: bool,
}

impl OlderProcesses {
    fn update(&mut self, found: BTreeMap<String, Bytes>) {
        self.0.retain(|description, _| found.contains_key(description));
        for (description, row) in found {
            let first = || Watched { row: row.clone(), since: Instant::now(), has_changed: false };
            let watched = self.0.entry(description).or_insert_with(first);
            watched.has_changed |= watched.row != row;
        }
    }

    /// Returns `false` while it is too early to tell for some process. After that, fails if any is running.
    /// `has_asked` says whether the upgrade has been requested already.
    fn have_all_stopped(&self, has_asked: bool) -> Result<bool> {
        if self.0.values().any(|it| !it.has_changed && it.since.elapsed() < SILENT) {
            return Ok(false);
        }
        let running = self.0.iter().filter(|(_, watched)| watched.has_changed);
        let mut names = Vec::from_iter(running.map(|(description, _)| description.clone()));
        if names.is_empty() {
            return Ok(true);
        }
        if let Some(others @ 1..) = names.len().checked_sub(NAMED) {
            names.splice(NAMED.., [format!("and {others} more")]);
        }
        let warning = if has_asked {
            ". The upgrade had been requested, and may still take effect"
        } else {
            ""
        };
        Err(ErrorKind::OlderReleaseRunning.because(format_args!(
            "these processes run a release that cannot read storage format {}: {}; restart them with this \
             release, and then upgrade{warning}",
            FormatVersion::NEWEST,
            names.join(", ")
        )))
    }
}
