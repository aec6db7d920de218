//! A read by key takes one of several paths: the key may be cached or not, read alone or with other keys, and
//! read before or after a write. Every path must give the same values and the same conflicts.

use std::collections::BTreeMap;
use std::sync::Arc;

use ordino_node::internals::ReadMode;
use ordino_node::{Begin, ErrorKind, Isolation, Node, Options, Ordering};
use ordino_repository::Repository;
use rand::prelude::*;

use crate::support::{indexed, open};

/// A node with an empty cache.
async fn new_node(store: &Arc<dyn Repository>, cache_bytes: usize) -> Node {
    let mut options = Options::default();
    (options.ordering, options.cache_bytes) = (Ordering::Lock, cache_bytes);
    Node::with_repository(Arc::clone(store), options).await.unwrap()
}

#[tokio::test]
async fn many_gets_match_a_map_whatever_is_cached() {
    let (store, mut rng) = (open("memory:").await, StdRng::seed_from_u64(0));
    let key = |rng: &mut StdRng| rng.random_range(0..3000).to_string().repeat(9);
    let value =
        |rng: &mut StdRng| vec![rng.random::<u8>(); *[0, 104, 105, 2000].choose(rng).unwrap()];
    let mut committed = BTreeMap::new();
    for cache_bytes in [0, 300_000, 100 << 20] {
        let node = new_node(&store, cache_bytes).await;
        for round in 0..8 {
            let (mut txn, mut twin) = (node.begin().await.unwrap(), committed.clone());
            let later = Vec::from_iter((0..300).map(|_| (key(&mut rng), value(&mut rng))));
            let write = async |txn: &mut ordino_node::Transaction| {
                later.iter().try_for_each(|(key, value)| txn.put(key, value))
            };
            node.transact(write).await.unwrap();
            committed.extend(later);

            // The reads below are peeks, so that the commit above does not abort this transaction.
            for (key, value) in (0..round % 2 * 50).map(|_| (key(&mut rng), value(&mut rng))) {
                txn.put(&key, &value).unwrap();
                twin.insert(key, value);
            }
            let keys = Vec::from_iter((0..rng.random_range(1..2500)).map(|_| key(&mut rng)));
            for wanted in [rng.random_range(1..=keys.len()), keys.len()] {
                let mut counts = 1..;
                let is_enough = |_: &_| counts.next() == Some(wanted);
                let found = txn.read_many(&keys, ReadMode::Peek, is_enough).await.unwrap();
                let expected = keys[..wanted].iter().map(|key| twin.get(key).map(|it| &it[..]));
                assert!(found.iter().map(Option::as_deref).eq(expected), "{cache_bytes}, {round}");
            }
        }
        indexed(&*store).await;
        node.close().await;
    }
}

#[tokio::test]
async fn every_path_of_a_read_has_the_same_conflicts() {
    use {Isolation::*, ReadMode::*};
    let node = new_node(&open("memory:").await, 100 << 20).await;
    let mut cases = 0..;
    for (isolation, mode, conflicts) in [
        (Serializable, Get, true),
        (Serializable, ForUpdate, true),
        (Serializable, Peek, false),
        (Snapshot, Get, false),
        (Snapshot, ForUpdate, true),
        (Snapshot, Peek, false),
    ] {
        for (path, case) in (0..8).zip(&mut cases) {
            let [is_cached, has_written, is_among_many] = [1, 2, 4].map(|bit| path & bit != 0);
            let keys = Vec::from_iter((0..40).map(|number| format!("{case}/{number}")));
            let mut txn = node.begin_with(Begin::default().isolation(isolation)).await.unwrap();
            txn.prefetch(&keys[..if is_cached { 40 } else { 20 }]).await.unwrap();
            if has_written {
                txn.put("own", "").unwrap();
            }
            match (is_among_many, mode) {
                (true, Get) => drop(txn.get_many(&keys).await.unwrap()),
                (true, _) => drop(txn.read_many(&keys, mode, |_| false).await.unwrap()),
                (false, Get) => drop(txn.get(&keys[20]).await.unwrap()),
                (false, ForUpdate) => drop(txn.get_for_update(&keys[20]).await.unwrap()),
                (false, Peek) => drop(txn.peek(&keys[20]).await.unwrap()),
            }
            node.transact(async |other| other.put(&keys[20], "")).await.unwrap();
            let lost = txn.commit_with([("own", Some(""))]).await.err().map(|error| error.kind());
            assert_eq!(
                lost,
                conflicts.then_some(ErrorKind::Conflict),
                "{isolation:?} {mode:?} {path}"
            );
        }
    }
}

#[tokio::test]
async fn many_gets_with_one_bad_key_read_nothing() {
    let node = Node::open("memory:").await.unwrap();
    let mut txn = node.begin().await.unwrap();
    txn.prefetch(&["good"]).await.unwrap();
    assert_eq!(txn.get_many(["good", ""]).await.unwrap_err().kind(), ErrorKind::Invalid);
    node.transact(async |other| other.put("good", "")).await.unwrap();
    txn.commit_with([("own", Some(""))]).await.unwrap();
}
