//! What scans cost in calls of the store. The simulation checks their results under every kind of fault.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use ordino_node::{Begin, Node, Options, Scan};
use rand::prelude::*;
use tokio::time::sleep;

use crate::support::{CallCounts, Hooked, open, with_lock};

/// A node that only reads, and a node that only writes. Only the reader's calls are counted.
struct Pair {
    store: Arc<Hooked<CallCounts>>,
    writer: Node,
}

impl Pair {
    async fn new() -> Self {
        let store = Arc::new(Hooked { store: open("memory:").await, hooks: CallCounts::default() });
        let writer = Node::with_repository(Arc::clone(&store.store), with_lock()).await.unwrap();
        Self { store, writer }
    }

    async fn reader(&self, options: Options) -> Node {
        Node::with_repository(self.store.clone(), options).await.unwrap()
    }

    /// Commits the writes, and waits until they have been folded and every node has tidied up.
    async fn write(&self, writes: impl IntoIterator<Item = (String, Option<String>)>) {
        self.writer.begin().await.unwrap().commit_with(writes).await.unwrap();
        sleep(Duration::from_millis(500)).await;
    }

    /// Returns the entries, and the number of calls that the scan made.
    async fn scan(&self, reader: &Node, scan: Scan) -> (Vec<(Bytes, Bytes)>, usize) {
        let before = self.store.hooks.reads.load(SeqCst);
        let mut txn = reader.begin_with(Begin::default().local()).await.unwrap();
        let entries = txn.scan(scan).await.unwrap();
        (entries, self.store.hooks.reads.load(SeqCst) - before)
    }
}

fn job(number: u32) -> String {
    format!("job/{number:06}")
}

#[tokio::test(start_paused = true)]
async fn a_cached_range_follows_commits_with_no_call_of_the_store() {
    let pair = Pair::new().await;
    let mut model =
        BTreeMap::from_iter((0..3000).step_by(2).map(|number| (job(number), "first".to_owned())));
    pair.write(model.clone().into_iter().map(|(key, value)| (key, Some(value)))).await;
    let reader = pair.reader(with_lock()).await;
    assert_eq!(pair.scan(&reader, Scan::prefix("job/")).await.1, 2);

    let mut rng = SmallRng::seed_from_u64(1);
    for round in 0..50 {
        let write =
            |_| (job(rng.random_range(0..3100)), rng.random_bool(0.5).then(|| round.to_string()));
        let writes = BTreeMap::from_iter((0..100).map(write));
        pair.write(writes.clone()).await;
        for (key, value) in writes {
            model.remove(&key);
            model.extend(value.map(|value| (key, value)));
        }
        let (start, limit) = (job(rng.random_range(0..3100)), rng.random_range(1..2000));
        let bytes = |(key, value): (&String, &String)| (key.clone().into(), value.clone().into());
        let above = model.range(start.clone()..).take(limit).map(bytes).collect();
        let below = model.range(..start.clone()).rev().take(limit).map(bytes).collect();
        let scan = Scan::prefix("job/").limit(limit);
        assert_eq!(pair.scan(&reader, scan.clone().from(&start)).await, (above, 0));
        assert_eq!(pair.scan(&reader, scan.before(&start).reverse()).await, (below, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn deleted_keys_cost_few_calls_once_and_none_afterwards() {
    let pair = Pair::new().await;
    pair.write((1..=100_000).map(|number| (job(number), Some("done".into())))).await;
    pair.write((1..=100_000).map(|number| (job(number), None))).await;
    pair.write([0, 100_001].map(|number| (job(number), Some("next".into())))).await;

    let first = (Scan::prefix("job/").from(job(1)), 100_001);
    let last = (Scan::prefix("job/").before(job(100_001)).reverse(), 0);
    for (scan, number) in [first, last] {
        let (reader, expected) =
            (pair.reader(with_lock()).await, vec![(job(number).into(), "next".into())]);
        let (cold, calls) = pair.scan(&reader, scan.clone().limit(1)).await;
        assert!(cold == expected && (1..150).contains(&calls), "{cold:?} in {calls} calls");
        assert_eq!(pair.scan(&reader, scan.limit(1)).await, (expected, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn scans_keep_the_cache_within_its_budget() {
    let (pair, mut options) = (Pair::new().await, with_lock());
    pair.write((0..5000).map(|number| (job(number), Some("x".repeat(200))))).await;
    (options.cache_bytes, options.name) = (100_000, Some("reader".into()));
    let reader = pair.reader(options).await;
    for round in 0..3 {
        let (all, calls) = pair.scan(&reader, Scan::all()).await;
        assert!(all.len() == 5000 && calls > 0);
        // Empty ranges with long bounds take memory too.
        for number in 0..1000 {
            let start = format!("empty/{round}/{number}/");
            assert_eq!(
                pair.scan(&reader, Scan::all().from(&start).before(start + &"x".repeat(2000)))
                    .await
                    .0,
                []
            );
        }
        let nodes = reader.status().await.unwrap().nodes;
        let bytes =
            nodes.iter().find(|node| node.report.name == "reader").unwrap().report.cache_bytes;
        assert!((50_000..=100_000).contains(&bytes), "{bytes}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_cache_takes_a_range_only_when_it_is_scanned_again() {
    let (pair, mut options) = (Pair::new().await, with_lock());
    pair.write((0..5000).map(|number| (job(number), Some("value".into())))).await;
    options.cache_bytes = 100_000;
    let reader = pair.reader(options).await;
    pair.scan(&reader, Scan::all()).await;

    let mut calls = Vec::new();
    for _ in 0..3 {
        calls.push(pair.scan(&reader, Scan::prefix("job/00200")).await.1);
    }
    assert_eq!(calls, [1, 1, 0]);
}
