//! A watcher that moves to another node at regular intervals, as well as when its node fails.

use std::collections::BTreeMap;
use std::time::Duration;

use ordino_client::{Bytes, Client, ErrorKind, Watch};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::Instant;

#[derive(Default)]
pub struct Seen {
    /// The version of each commit, in the order of arrival.
    pub versions: Vec<u64>,
    /// The data that results from applying those commits' writes.
    pub state: BTreeMap<Bytes, Bytes>,
    pub moves: u32,
}

pub struct MovingWatcher {
    task: JoinHandle<Seen>,
    last: oneshot::Sender<u64>,
}

impl MovingWatcher {
    pub async fn start(nodes: Vec<String>) -> Self {
        let (client, (last, mut told)) =
            (Client::connect(nodes).await.unwrap(), oneshot::channel());
        let mut watcher = client.watch(Watch::all()).await.unwrap();
        let task = tokio::spawn(async move {
            let (mut seen, mut moves_at, mut last) = (Seen::default(), Instant::now(), u64::MAX);
            loop {
                let change = watcher.next().await.unwrap();
                seen.versions.extend((!change.writes.is_empty()).then_some(change.point.version.0));
                for (key, value) in change.writes {
                    match value {
                        Some(value) => seen.state.insert(key, value),
                        None => seen.state.remove(&key),
                    };
                }
                last = told.try_recv().unwrap_or(last);
                if change.point.version.0 >= last {
                    return seen;
                }
                if Instant::now() >= moves_at {
                    // The client uses its nodes in turn, so the new watch is on another node.
                    match client.watch(Watch::all().after(change.point)).await {
                        Ok(moved) => (watcher, seen.moves) = (moved, seen.moves + 1),
                        Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}"),
                    }
                    moves_at = Instant::now() + Duration::from_millis(500);
                }
            }
        });
        Self { task, last }
    }

    /// Waits until the watcher has reached `version`.
    pub async fn finish(self, version: u64) -> Seen {
        let _ = self.last.send(version);
        self.task.await.unwrap()
    }
}
