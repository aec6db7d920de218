//! Reads the stored log and verdicts before garbage collection deletes them, and lists every commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_repository::{Read, Repository, Space};
use ordino_sequencer::format::{Batch, Record, Row, Verdicts, Version};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub struct Findings {
    /// The version of each commit, by id, apart from the commits of the workload of tools.
    pub commits: BTreeMap<String, u64>,
    /// The versions of all the commits that wrote a user's key, in order.
    pub visible: Vec<u64>,
    /// The number of requests that were logged again after they had committed.
    pub repeats: usize,
}

pub struct Audit {
    task: JoinHandle<Findings>,
    finishing: CancellationToken,
}

impl Audit {
    pub fn start(repository: Arc<dyn Repository>) -> Self {
        let finishing = CancellationToken::new();
        Self { task: tokio::spawn(follow(repository, finishing.clone())), finishing }
    }

    pub async fn finish(self) -> Findings {
        self.finishing.cancel();
        self.task.await.unwrap()
    }
}

async fn follow(repository: Arc<dyn Repository>, finishing: CancellationToken) -> Findings {
    let (mut findings, mut ids, mut seen) = (Findings::default(), BTreeSet::new(), Version(0));
    loop {
        let (last_round, from) = (finishing.is_cancelled(), seen);
        let read = Read::default()
            .scan(Verdicts::scan_after(seen, 2000))
            .scan(Batch::scan_after(seen, 2000));
        if let Ok(view) = repository.read(read).await {
            let decode = |(key, row): &(Bytes, Bytes)| {
                Verdicts::from_row(&Space::Verdicts.key(key.clone()), row).unwrap()
            };
            let verdicts: Vec<_> = view.pages[0].rows.iter().map(decode).collect();
            let records = view.pages[1]
                .rows
                .iter()
                .flat_map(|row| Batch::from_scanned(row).unwrap().decode().unwrap());
            for (point, record, _) in records.filter(|(point, ..)| point.version > from) {
                let Some(committed) = verdicts.iter().find_map(|row| row.committed(point.version))
                else {
                    break;
                };
                assert_eq!(point.version, seen.next(), "GC overtook the audit");
                seen = point.version;
                let Record::Request(request) = record else { continue };
                findings.repeats += usize::from(ids.contains(&request.id));
                if !committed {
                    continue;
                }
                assert!(ids.insert(request.id), "{} committed twice", request.id);
                let appended = request.deferred.appends.iter().map(|append| &append.prefix);
                let keys = request.writes.iter().map(|write| &write.key).chain(appended);
                let users = Vec::from_iter(keys.filter_map(|key| key.strip_prefix(b"u")));
                findings.visible.extend((!users.is_empty()).then_some(seen.0));
                if users.iter().any(|key| !key.starts_with(crate::tools::PREFIX.as_bytes())) {
                    findings.commits.insert(request.id.to_string(), seen.0);
                }
            }
            if last_round && seen == from {
                return findings;
            }
        }
        tokio::time::sleep(Duration::from_millis(if seen == from { 500 } else { 100 })).await;
    }
}
