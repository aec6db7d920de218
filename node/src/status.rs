//! The state of the whole cluster. Nodes know nothing of each other, so each reports to the repository.

use std::sync::Arc;
use std::time::Duration;

use ordino_repository::{Page, Read, Space, Write};
use ordino_sequencer::format::{Head, Index, Member, Pin, Row};
use ordino_sequencer::host::Host;
use tokio::time::{sleep, timeout};

use crate::shared::Shared;
use crate::{Node, Options, Result};

/// How often a node reports.
const REPORT: Duration = Duration::from_secs(2);
/// A node whose report is this old is shown as silent. It allows for clocks that differ a little.
const SILENT: Duration = Duration::from_secs(7);
/// And when it is this old, the node is no longer shown.
const FORGOTTEN: Duration = Duration::from_secs(600);
/// How long a node that closes waits to take back its report.
const SIGN_OFF: Duration = Duration::from_secs(1);
/// The characters of a name that are kept.
const NAME: usize = 128;

/// A cluster, at one instant.
pub struct Status {
    /// The end of the log, and who leads.
    pub head: Head,
    /// The checkpoint and the horizon.
    pub index: Index,
    /// By name.
    pub nodes: Vec<Report>,
    /// How many backups hold back the horizon.
    pub backups: usize,
}

/// What a node last reported.
pub struct Report {
    /// If it is silent, its lag is how far the log has gone on since.
    pub member: Member,
    /// How long ago that was.
    pub age: Duration,
    /// Whether it has stopped reporting.
    pub is_silent: bool,
}

impl Node {
    #[doc(hidden)]
    pub async fn status(&self) -> Result<Status> {
        let shared = &self.shared;
        let read = Read::default().get(Head::key()).get(Index::key());
        let read = shared.repository.read(read.scan(Member::scan()).scan(Pin::scan()));
        let view = shared.in_time("reading the repository", async { Ok(read.await?) }).await?;
        let head = Head::required(&Head::key(), view.values.first())?;

        let others = view.pages.first().into_iter().flat_map(members).filter_map(|(_, it)| it);
        let all = others.filter(|other| other.name != shared.name).chain([own_report(shared)]);
        let mut nodes = Vec::from_iter(all.map(|mut member| {
            let age = age(shared, &member);
            if age >= SILENT {
                member.lag = head.end.version.0.saturating_sub(member.version.0);
            }
            Report { member, age, is_silent: age >= SILENT }
        }));
        nodes.sort_by(|a, b| a.member.name.cmp(&b.member.name));
        let index = Index::required(&Index::key(), view.values.get(1))?;
        Ok(Status {
            head,
            index,
            nodes,
            backups: view.pages.get(1).map_or(0, |pins| pins.rows.len()),
        })
    }
}

pub(crate) fn name(options: &Options, host: &dyn Host) -> String {
    let unnamed =
        || format!("{}/{:08x}", gethostname::gethostname().display(), host.random() as u32);
    options.name.clone().unwrap_or_else(unnamed).chars().take(NAME).collect()
}

/// The task that keeps up this node's row.
pub(crate) async fn report(shared: Arc<Shared>) {
    if shared.alone {
        // Nobody else could read it.
        return;
    }
    loop {
        let (report, mut write) = (own_report(&shared), Write::default());
        report.put(Member::key(&shared.name), &mut write);
        // Other tasks say so if the repository is in trouble.
        let _ = shared.repository.write(write).await;
        // A node that has just started is about to be ready.
        let change = async {
            while shared.is_ready() == report.ready {
                sleep(REPORT / 20).await;
            }
        };
        let _ = timeout(REPORT, change).await;
    }
}

pub(crate) async fn sign_off(shared: &Shared) {
    if !shared.alone {
        let mut write = Write::default();
        write.delete(Member::key(&shared.name));
        let _ = timeout(SIGN_OFF, shared.repository.write(write)).await;
    }
}

/// Deletes the rows of nodes that are long gone. One that is not writes its own again.
pub(crate) async fn forget_the_dead(shared: &Shared) -> Result<()> {
    let view = shared.repository.read(Read::default().scan(Member::scan())).await?;
    let mut write = Write::default();
    for (key, member) in view.pages.iter().flat_map(members) {
        if member.is_none_or(|member| age(shared, &member) >= FORGOTTEN) {
            write.delete(key);
        }
    }
    if !write.changes.is_empty() {
        let _ = shared.repository.write(write).await?;
    }
    Ok(())
}

/// `None` for a row that is damaged.
fn members(page: &Page) -> impl Iterator<Item = (ordino_repository::Key, Option<Member>)> {
    page.rows.iter().map(|(key, row)| {
        let key = Space::Meta.key(key.clone());
        let member = Member::unseal(&key, row).ok();
        (key, member)
    })
}

fn age(shared: &Shared, member: &Member) -> Duration {
    Duration::from_millis(shared.host.now_ms().saturating_sub(member.time_ms))
}

fn own_report(shared: &Shared) -> Member {
    let replica = shared.replica.load();
    Member {
        name: shared.name.clone(),
        release: env!("CARGO_PKG_VERSION").into(),
        time_ms: shared.host.now_ms(),
        ready: shared.is_ready(),
        version: replica.end().version,
        lag: shared.meters.lag(),
        cache_bytes: replica.cache.bytes(),
        cache_reads: shared.meters.reads.get(),
        cache_misses: shared.meters.misses.get(),
    }
}
