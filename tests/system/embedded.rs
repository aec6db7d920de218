//! Tests an embedded node, partly by comparing it with a plain map.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use ordino_node::internals::{Parts, Tuning};
use ordino_node::{
    Begin, ErrorKind, Node, Options, Point, Scan, Stamp, Transaction, Version, limits,
};
use ordino_sequencer::format::NewCluster;
use rand::prelude::*;
use tempfile::TempDir;

type Map = BTreeMap<Bytes, Bytes>;

/// A node whose limits are all only a few rows or bytes.
async fn tiny_node() -> Node {
    let mut options = Options::default();
    options.cache_bytes = 3000;
    let store = crate::support::open("memory:").await;
    let tuning = Tuning {
        new_cluster: NewCluster { window_bytes: 0, ..NewCluster::default() },
        validation_bytes: 20_000,
        inline_value_bytes: 2,
        piece_bytes: 8,
        fold_writes: 3,
        page_rows: 3,
        ..Tuning::default()
    };
    Node::assemble(Parts { tuning, ..Parts::new(store, true, &options).await.unwrap() }, options)
        .await
        .unwrap()
}

fn bytes(rng: &mut StdRng, lengths: std::ops::Range<usize>) -> Bytes {
    (0..rng.random_range(lengths)).map(|_| *[0, 1, b'v', 0xff].choose(rng).unwrap()).collect()
}

async fn check_scan(rng: &mut StdRng, txn: &mut Transaction, twin: &Map) {
    let (prefix, start, end) = (bytes(rng, 0..2), bytes(rng, 0..3), bytes(rng, 0..3));
    let (reverse, limit) = (rng.random(), *[1, 3, 1000].choose(rng).unwrap());
    let mut scan = Scan::prefix(&prefix).from(&start).limit(limit);
    scan = if end.is_empty() { scan } else { scan.before(&end) };
    scan = if reverse { scan.reverse() } else { scan };

    let within =
        |key: &Bytes| key.starts_with(&prefix) && *key >= start && (end.is_empty() || *key < end);
    let mut expected: Vec<_> = twin.clone().into_iter().filter(|(key, _)| within(key)).collect();
    if reverse {
        expected.reverse();
    }
    expected.truncate(limit);
    assert_eq!(txn.scan(scan.clone()).await.unwrap(), expected, "{scan:?}");
}

#[tokio::test(start_paused = true)]
async fn reads_and_scans_match_a_map_at_every_snapshot() {
    for seed in 0..40 {
        println!("seed {seed}");
        let (node, rng) = (tiny_node().await, &mut StdRng::seed_from_u64(seed));
        let (mut twin, mut old) = (Map::new(), Vec::new());
        for _ in 0..100 {
            let (mut txn, mut seen) = (node.begin().await.unwrap(), twin.clone());
            for _ in 0..rng.random_range(0..12) {
                let (key, value) = (bytes(rng, 1..4), bytes(rng, 0..6));
                match rng.random_range(0..6) {
                    0..3 => {
                        txn.put(&key, &value).unwrap();
                        seen.insert(key, value);
                    }
                    3 => {
                        txn.delete(&key).unwrap();
                        seen.remove(&key);
                    }
                    4 => assert_eq!(
                        txn.get(&key).await.unwrap().map(Bytes::from).as_ref(),
                        seen.get(&key)
                    ),
                    _ => check_scan(rng, &mut txn, &seen).await,
                }
            }
            if rng.random_bool(0.8) {
                txn.commit().await.unwrap();
                twin = seen;
            }
            if rng.random_bool(0.1) {
                old.push((node.begin().await.unwrap(), twin.clone()));
            }
            if let Some((txn, twin)) = old.choose_mut(rng) {
                let key = bytes(rng, 1..4);
                assert_eq!(txn.get(&key).await.unwrap().map(Bytes::from).as_ref(), twin.get(&key));
                check_scan(rng, txn, twin).await;
            }
            tokio::time::sleep(Duration::from_millis(rng.random_range(0..40))).await;
        }
    }
}

/// The closure borrows local variables, as closures in applications do. A task that runs it must
/// still be spawnable.
async fn increment(node: &Node) {
    let (key, mark) = (&String::from("count"), "1");
    let increment = node.transact(async |txn| {
        let count = txn.get(key).await?.map_or(0, |count| count.len());
        txn.put(key, mark.repeat(count + 1))
    });
    increment.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn transact_retries_conflicts_until_each_takes_effect_once() {
    let node = Node::open("memory:").await.unwrap();
    let clients = (0..16).map(|_| {
        let node = node.clone();
        tokio::spawn(async move {
            for _ in 0..50 {
                increment(&node).await;
            }
        })
    });
    try_join_all(clients).await.unwrap();
    assert_eq!(node.begin().await.unwrap().get("count").await.unwrap().unwrap().len(), 800);
}

#[tokio::test]
async fn an_error_from_the_closure_rolls_back() {
    let node = Node::open("memory:").await.unwrap();
    let refused = node.transact_with(Begin::default(), async |txn| {
        txn.put("key", "value")?;
        Err::<(), Box<dyn std::error::Error>>("no funds".into())
    });
    assert_eq!(refused.await.unwrap_err().to_string(), "no funds");
    assert_eq!(node.begin().await.unwrap().get("key").await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn a_writer_older_than_the_kept_records_aborts_and_still_reads_its_snapshot() {
    let node = tiny_node().await;
    increment(&node).await;
    let mut old = node.begin().await.unwrap();
    for _ in 0..100 {
        increment(&node).await;
    }
    tokio::time::sleep(Duration::from_secs(1)).await;

    assert_eq!(old.get("count").await.unwrap().unwrap(), "1");
    old.put("other", "").unwrap();
    assert_eq!(old.commit().await.unwrap_err().kind(), ErrorKind::Aborted);
}

#[tokio::test(start_paused = true)]
async fn a_stamp_is_checked_in_memory_and_in_the_log() {
    let node = tiny_node().await;
    let mut points = Vec::new();
    for _ in 0..30 {
        points.push(node.begin().await.unwrap().snapshot());
        increment(&node).await;
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    for point in points {
        assert!(node.begin_with(Begin::default().after(point)).await.is_ok());
        let other = Point { stamp: Stamp(!point.stamp.0), ..point };
        let error = node.begin_with(Begin::default().after(other)).await.unwrap_err();
        assert!(error.to_string().contains("another stamp"), "{error}");
    }
    let future = node.begin_with(Begin::default().min_version(Version(31))).await;
    assert_eq!(future.unwrap_err().kind(), ErrorKind::OutOfRange);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_transactions_commit_and_are_there_after_reopening() {
    let directory = TempDir::new().unwrap();
    let url = format!("file:{}", directory.path().display());
    let node = Node::open(&url).await.unwrap();

    let mut many = node.begin().await.unwrap();
    (0..limits::WRITES).for_each(|number| many.put(format!("many/{number}"), "x").unwrap());
    let error = many.put("one more", "").unwrap_err();
    assert!(error.to_string().ends_with("is 100000, and this has 100001"), "{error}");
    many.commit().await.unwrap();

    let value: Arc<[u8]> = (0..limits::VALUE_BYTES - 7).map(|_| rand::random()).collect();
    for _ in 0..2 {
        let mut large = node.begin().await.unwrap();
        (0..16).for_each(|number| large.put(format!("large/{number:x}"), &value).unwrap());
        assert_eq!(large.put("k", "").unwrap_err().kind(), ErrorKind::Invalid);
        large.commit().await.unwrap();
    }
    node.close().await;

    let node = Node::open(&url).await.unwrap();
    let mut txn = node.begin().await.unwrap();
    assert_eq!(txn.scan(Scan::prefix("many/")).await.unwrap().len(), limits::WRITES);
    let large = txn.scan(Scan::prefix("large/")).await.unwrap();
    assert_eq!(large.iter().filter(|(_, found)| found[..] == value[..]).count(), 16);
}

#[tokio::test(start_paused = true)]
async fn one_sweep_cancels_many_pages_of_orphans() {
    use ordino_repository::{Space, Write, Written};
    use ordino_sequencer::format::{CommitId, Piece, Row};

    let (store, options) = (crate::support::open("memory:").await, Options::default());
    let tuning = Tuning { page_rows: 2, orphan_age: Duration::from_secs(4), ..Tuning::default() };
    let parts = Parts { tuning, ..Parts::new(Arc::clone(&store), true, &options).await.unwrap() };
    let _node = Node::assemble(parts, options).await.unwrap();
    let mut write = Write::default();
    for (id, number) in (0..100).flat_map(|id| [0, 1, 2].map(|number| (id, number))) {
        let key = Piece::key(CommitId::new(Version(0), id), number);
        Piece { time_ms: 0, of: 3, writes: Vec::new() }.put(key, &mut write);
    }
    assert_eq!(store.write(write).await.unwrap(), Written::Applied);

    // This sleep is on the paused clock. A sweep runs about once a second, and there are 100 pages to clear.
    tokio::time::sleep(Duration::from_secs(30)).await;
    assert_eq!(crate::support::rows(&*store, Space::WriteSets).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_was_read_and_written_stays_a_conflict_when_a_huge_read_set_is_released() {
    let mut options = Options::default();
    options.cache_bytes = 1 << 20;
    let node = Node::open_with("memory:", options).await.unwrap();
    let mut txn = node.begin().await.unwrap();
    txn.get("k").await.unwrap();
    for number in 0..1_100_000u32 {
        txn.get(number.to_be_bytes()).await.unwrap();
    }
    txn.put("k", "mine").unwrap();
    txn.release_reads();
    node.transact(async |rival| rival.put("k", "theirs")).await.unwrap();
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
}
