//! Reads the stored log and verdicts before garbage collection deletes them, and lists every commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_repository::{Read, Repository, Space};
use ordino_sequencer::format::{Batch, Record, Row, Verdicts, Version};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

/// The version of each commit, by id; and the number of requests that were logged again after
/// they had committed.
type Findings = (BTreeMap<String, u64>, usize);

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
    let (mut commits, mut repeats, mut seen) = (BTreeMap::new(), 0, Version(0));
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
                let Some(id) = record.id().map(|id| id.to_string()) else { continue };
                repeats +=
                    usize::from(matches!(record, Record::Request(_)) && commits.contains_key(&id));
                assert!(
                    !committed || commits.insert(id.clone(), seen.0).is_none(),
                    "{id} committed twice"
                );
            }
            if last_round && seen == from {
                return (commits, repeats);
            }
        }
        tokio::time::sleep(Duration::from_millis(if seen == from { 500 } else { 100 })).await;
    }
}
