//! The state of the whole cluster. Nodes know nothing of each other, so each reports to the repository.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use ordino_format::{
    ActivityReport, BackupPin, EtcdReport, Head, Index, NodeReport, OpenTransaction, Retention, Row,
};
use ordino_repository::{Condition, Key, Page, Read, Space, Write};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::contended_keys::most_contended;
use crate::context::Context;
use crate::error::Result;
use crate::maintenance::health::Health;

/// How often a node reports.
const REPORT: Duration = Duration::from_secs(2);
/// A node whose report is this old is shown as silent.
pub(super) const SILENT: Duration = Duration::from_secs(7);
/// A node whose report is this old is no longer shown.
const FORGOTTEN: Duration = Duration::from_secs(600);
/// How long a closing node waits for its report to be deleted.
const SIGN_OFF: Duration = Duration::from_secs(1);
/// The characters of a name that are kept.
const NAME: usize = 128;

/// A cluster, at one instant.
pub struct Status {
    /// The end of the log, and who leads.
    pub head: Head,
    /// The checkpoint and the horizon.
    pub index: Index,
    /// How long the past is kept.
    pub history: Duration,
    /// The nodes' reports, sorted by name.
    pub nodes: Vec<NodeView>,
    /// How many backups hold back the horizon.
    pub backups: usize,
}

impl Status {
    /// The keys that have caused the most conflicts lately, on all the nodes together.
    pub fn contended_keys(&self) -> Vec<(Bytes, u64)> {
        let counts = self.running().flat_map(|(_, activity)| &activity.contended);
        most_contended(counts.map(|(key, conflicts)| (key, conflicts)), ActivityReport::LISTED)
    }

    /// The oldest open transactions, each with its node's name.
    pub fn oldest_transactions(&self) -> Vec<(&str, OpenTransaction)> {
        let mut all = Vec::from_iter(self.running().flat_map(|(node, activity)| {
            activity.oldest.iter().map(|open| {
                let age_ms = open.age_ms.saturating_add(node.age.as_millis() as u64);
                (&*node.report.name, OpenTransaction { age_ms, ..open.clone() })
            })
        }));
        all.sort_by_key(|(_, open)| std::cmp::Reverse(open.age_ms));
        all.truncate(ActivityReport::LISTED);
        all
    }

    fn running(&self) -> impl Iterator<Item = (&NodeView, &ActivityReport)> {
        let running = self.nodes.iter().filter(|node| !node.is_silent);
        running.filter_map(|node| Some((node, node.activity.as_ref()?)))
    }
}

/// Lists the oldest transactions that a server's clients have open, up to a given number.
pub type OldestTransactions = Box<dyn Fn(usize) -> Vec<OpenTransaction> + Send + Sync>;

/// What a node last reported.
pub struct NodeView {
    /// The report. If the node is silent, `lag` is how far the log has moved past the node's reported
    /// version.
    pub report: NodeReport,
    /// The age of the report.
    pub age: Duration,
    /// Whether the node has stopped reporting.
    pub is_silent: bool,
    /// Where the node serves etcd's API, if it has said so.
    pub etcd_url: Option<String>,
    /// `None` if the node's release does not report its activity.
    pub activity: Option<ActivityReport>,
}

/// The nodes' rows as this node last saw them, by key. Ages are measured from these sightings, so that no
/// clocks are compared.
#[derive(Default)]
struct Roster(Mutex<BTreeMap<Bytes, Seen>>);

#[derive(Clone)]
struct Seen {
    row: Bytes,
    since: Instant,
    has_changed: bool,
}

impl Roster {
    fn observe(&self, page: &Page) -> BTreeMap<Bytes, Seen> {
        let mut known = self.0.lock();
        let seen = page.rows.iter().map(|(key, row)| match known.remove(key) {
            Some(same) if same.row == row => (key.clone(), same),
            old => (
                key.clone(),
                Seen { row: row.clone(), since: Instant::now(), has_changed: old.is_some() },
            ),
        });
        *known = seen.collect();
        known.clone()
    }
}

/// Keeps up this node's report, and reads the others'.
pub(crate) struct Reporter {
    context: Arc<Context>,
    health: Arc<Health>,
    /// What the cluster's status calls this node.
    name: String,
    roster: Roster,
    pub(crate) oldest_transactions: OnceLock<OldestTransactions>,
}

impl Reporter {
    pub(crate) fn new(health: Arc<Health>) -> Self {
        let context = Arc::clone(&health.committer.follower.context);
        let unnamed = || {
            format!("{}/{:08x}", gethostname::gethostname().display(), context.host.random() as u32)
        };
        let name =
            context.options.name.clone().unwrap_or_else(unnamed).chars().take(NAME).collect();
        Self {
            context,
            health,
            name,
            roster: Roster::default(),
            oldest_transactions: OnceLock::new(),
        }
    }

    pub(crate) async fn status(&self) -> Result<Status> {
        let read = Head::search(Read::default().get(Index::key()).get(Retention::key()));
        let read = read.scan(NodeReport::scan()).scan(BackupPin::scan()).scan(EtcdReport::scan());
        let read = self.context.repository.read(read.scan(ActivityReport::scan()));
        let view =
            self.context.with_timeout("reading the repository", async { Ok(read.await?) }).await?;
        let head = Head::from_view(&view)?;

        let rows = view.pages.get(1).map(|page| self.roster.observe(page)).unwrap_or_default();
        let others = rows.iter().filter_map(|(key, seen)| {
            let report = NodeReport::from_row(&Space::Meta.key(key.clone()), &seen.row).ok()?;
            // Until a row has been seen to change, only the timestamp in the row can say how old it is.
            let by_clock =
                Duration::from_millis(self.context.host.now_ms().saturating_sub(report.time_ms));
            let age =
                seen.since.elapsed().max(if seen.has_changed { Duration::ZERO } else { by_clock });
            (report.name != self.name).then_some((report, age))
        });
        let all = others.chain([(self.own_report(), Duration::ZERO)]);
        let mut nodes = Vec::from_iter(all.map(|(mut report, age)| {
            if age >= SILENT {
                report.lag = head.end.version.0.saturating_sub(report.version.0);
            }
            let (etcd_url, activity) = match report.name == self.name {
                true => (self.context.options.etcd_url.clone(), Some(self.own_activity(&report))),
                false => {
                    let (key, time_ms) = (NodeReport::key(&report.name), report.time_ms);
                    let etcd = row_in::<EtcdReport>(view.pages.get(3), EtcdReport::key(&key));
                    let activity =
                        row_in::<ActivityReport>(view.pages.get(4), ActivityReport::key(&key));
                    (
                        etcd.filter(|it| it.time_ms == time_ms).map(|it| it.url),
                        activity.filter(|it| it.time_ms == time_ms),
                    )
                }
            };
            NodeView { report, age, is_silent: age >= SILENT, etcd_url, activity }
        }));
        nodes.sort_by(|a, b| a.report.name.cmp(&b.report.name));
        let index = Index::required(&Index::key(), view.values.first())?;
        let retention = Retention::optional(&Retention::key(), view.values.get(1))?;
        Ok(Status {
            history: retention.map_or(self.context.options.history, |retention| retention.period),
            head,
            index,
            nodes,
            backups: view.pages.get(2).map_or(0, |pins| pins.rows.len()),
        })
    }

    /// The task that keeps up this node's row.
    pub(crate) async fn keep_reporting(self: Arc<Self>) {
        if self.context.alone {
            // Nobody else could read it.
            return;
        }
        loop {
            let (report, mut write) = (self.own_report(), Write::default());
            let key = NodeReport::key(&self.name);
            if let Some(url) = self.context.options.etcd_url.clone() {
                EtcdReport { time_ms: report.time_ms, url }.put(EtcdReport::key(&key), &mut write);
            }
            self.own_activity(&report).put(ActivityReport::key(&key), &mut write);
            report.put(key, &mut write);
            // Other tasks say so if the repository is in trouble.
            let _ = self.context.repository.write(write).await;
            let _ = self.delete_stale_reports().await;
            // Report early if readiness changes. A node that has just started is about to be ready.
            let change = async {
                while self.health.is_ready() == report.ready {
                    sleep(REPORT / 20).await;
                }
            };
            let _ = timeout(REPORT, change).await;
        }
    }

    pub(crate) async fn sign_off(&self) {
        if !self.context.alone {
            let (key, mut write) = (NodeReport::key(&self.name), Write::default());
            delete_report(key, &mut write);
            let _ = timeout(SIGN_OFF, self.context.repository.write(write)).await;
        }
    }

    /// Deletes the rows of nodes that are long gone. A node that is in fact alive writes its row again.
    async fn delete_stale_reports(&self) -> Result<()> {
        let view = self.context.repository.read(Read::default().scan(NodeReport::scan())).await?;
        let mut write = Write::default();
        for (key, seen) in view.pages.iter().flat_map(|page| self.roster.observe(page)) {
            if seen.since.elapsed() >= FORGOTTEN {
                let key = Space::Meta.key(key);
                write.guard(key.clone(), Condition::Equals(seen.row));
                delete_report(key, &mut write);
            }
        }
        if !write.changes.is_empty() {
            let _ = self.context.repository.write(write).await?;
        }
        Ok(())
    }

    fn own_report(&self) -> NodeReport {
        let replica = self.health.committer.follower.replica.load();
        NodeReport {
            name: self.name.clone(),
            release: NodeReport::this_release(),
            time_ms: self.context.host.now_ms(),
            ready: self.health.is_ready(),
            version: replica.end().version,
            lag: self.context.meters.lag(),
            cache_bytes: replica.cache.bytes(),
            cache_reads: self.context.meters.reads.get(),
            cache_misses: self.context.meters.misses.get(),
        }
    }

    fn own_activity(&self, report: &NodeReport) -> ActivityReport {
        let (meters, listed) = (&self.context.meters, ActivityReport::LISTED);
        ActivityReport {
            time_ms: report.time_ms,
            commits: meters.commits.get(),
            commit_micros: meters.commit_micros.load(Relaxed),
            conflicts: meters.conflicts.get(),
            contended: meters.contended.top(listed),
            oldest: self.oldest_transactions.get().map_or_else(Vec::new, |list| list(listed)),
        }
    }
}

/// Deletes the report under `key`, and the rows that go with it.
fn delete_report(key: Key, write: &mut Write) {
    write.delete(ActivityReport::key(&key)).delete(EtcdReport::key(&key)).delete(key);
}

fn row_in<R: Row>(page: Option<&Page>, key: Key) -> Option<R> {
    let (_, row) = page?.rows.iter().find(|(found, _)| *found == key.bytes)?;
    R::from_row(&key, row).ok()
}
