//! What the differential test cannot show of the `KV` service: concurrency, limits, paging, and history by age.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::future::join_all;
use ordino_etcd::{Etcd, Unrestricted};
use ordino_node::Node;
use ordino_repository::{Read, Space, View, async_trait};
use ordino_sequencer::format::FormatVersion;
use tonic::Code;

use super::{assert_fails, one_node, two_nodes};
use crate::support::etcd::request_op::Request;
use crate::support::etcd::*;
use crate::support::{
    Cluster, Hooked, Hooks, Store, WITH_ETCD, create_cluster, indexed, open, with_lock,
};

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_puts_of_one_key_never_fail_and_each_applies_once() {
    let (_cluster, nodes) = two_nodes(&[]).await;
    let puts = (0..200).map(|number| nodes[number % 2].put("hot", number.to_string()));
    let mut revisions: Vec<_> = join_all(puts).await.into_iter().map(Result::unwrap).collect();
    revisions.sort();
    revisions.dedup();
    let last = nodes[0].get("hot").await.unwrap().unwrap();
    assert_eq!((revisions.len(), last.version), (200, 200));
    assert_eq!((last.create_revision, last.mod_revision), (revisions[0], revisions[199]));
}

#[tokio::test(flavor = "multi_thread")]
async fn exactly_one_of_many_creations_succeeds() {
    let (_cluster, nodes) = two_nodes(&[]).await;
    let create = |number: usize| {
        let compare = vec![Compare { range_end: bytes("seat0"), ..modified_at("seat/", 0) }];
        nodes[number % 2].txn(TxnRequest {
            compare,
            ..all([Request::RequestPut(put(&format!("seat/{number}"), ""))])
        })
    };
    let answers = join_all((0..50).map(create)).await;
    assert_eq!(answers.into_iter().filter(|it| it.as_ref().unwrap().succeeded).count(), 1);
    assert_eq!(nodes[1].range(list("seat/")).await.unwrap().count, 1);
}

#[tokio::test]
async fn etcds_keys_are_apart_from_the_nodes_own() {
    let (node, etcd) = one_node(&[]).await;
    node.client().put("key", "native").await.unwrap();
    assert_eq!((etcd.revision().await.unwrap(), etcd.get("key").await.unwrap()), (1, None));
    etcd.put("key", "etcd").await.unwrap();
    assert_eq!(
        node.client().begin().await.unwrap().scan("").await.unwrap(),
        [("key".into(), "native".into())]
    );
}

#[tokio::test]
async fn requests_past_a_limit_are_refused_whole() {
    let (_node, etcd) = one_node(&[]).await;
    let (longest, too_long) = ("k".repeat(2048), "k".repeat(2049));
    etcd.put(&longest, vec![0; 1_500_000]).await.unwrap();
    assert_fails(etcd.put(&too_long, "").await, Code::InvalidArgument, "bytes in a key is 2048");
    for size in [1_600_000, 3_000_000] {
        assert_fails(
            etcd.put("k", vec![0; size]).await,
            Code::InvalidArgument,
            "etcdserver: request is too large",
        );
    }
    let count = async |key: &str, end: &str| {
        etcd.range(RangeRequest { range_end: bytes(end), ..get(key) }).await.unwrap().count
    };
    let counts = [
        count(&too_long, "").await,
        count(&too_long, "l").await,
        count("k", &too_long).await,
        count(&longest, "").await,
    ];
    assert_eq!(counts, [0, 0, 1, 1]);

    let from_a =
        Request::RequestDeleteRange(delete(RangeRequest { range_end: bytes([0]), ..get("a") }));
    let both = all([from_a, Request::RequestPut(put("b", ""))]);
    assert_fails(
        etcd.txn(both).await,
        Code::InvalidArgument,
        "etcdserver: duplicate key given in txn request",
    );
    assert_fails(
        etcd.range(RangeRequest { sort_order: 9, ..get("a") }).await,
        Code::InvalidArgument,
        "invalid sort option",
    );
    let deep = (0..200).fold(TxnRequest::default(), |inner, _| all([Request::RequestTxn(inner)]));
    assert!(etcd.txn(deep).await.is_err());
    for revision in [i64::MAX, i64::MIN] {
        assert_eq!(
            etcd.range(RangeRequest { revision, limit: i64::MAX, ..list("k/") }).await.is_ok(),
            revision < 0
        );
        assert!(etcd.compact(revision).await.is_err());
    }
    assert_eq!(etcd.revision().await.unwrap(), 2);
}

#[tokio::test]
async fn a_cluster_in_format_1_says_how_to_upgrade() {
    let store = Store::redis();
    create_cluster(&*open(&store.url()).await, FormatVersion::FIRST).await;
    let cluster = Cluster::start(store, 1, &[WITH_ETCD]).await;
    let etcd = cluster.nodes[0].etcd();
    assert_fails(etcd.put("k", "").await, Code::FailedPrecondition, "run `ordino upgrade`");
    cluster.client(0).upgrade().await.unwrap();
    etcd.put("k", "").await.unwrap();
}

/// Counts the rows that scans of *current* return.
#[derive(Default)]
struct ScannedRows(AtomicUsize);

#[async_trait]
impl Hooks for ScannedRows {
    async fn after_read(&self, read: &Read, view: &View) {
        let pages =
            read.scans.iter().zip(&view.pages).filter(|(scan, _)| scan.space == Space::Current);
        self.0.fetch_add(pages.map(|(_, page)| page.rows.len()).sum(), SeqCst);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paged_list_reads_each_key_a_few_times_and_counts_exactly() {
    const KEYS: i64 = 20_000;
    let store = Hooked::new(ScannedRows::default()).await;
    let open = async || {
        Etcd::new(Node::with_repository(Arc::clone(&store) as _, with_lock()).await.unwrap())
    };
    let nodes = [open().await, open().await];
    for first in (0..KEYS).step_by(100) {
        let puts = (first..first + 100)
            .map(|number| Request::RequestPut(put(&format!("pod/{number:05}"), "")));
        nodes[0].txn(&Unrestricted, all(puts)).await.unwrap();
    }
    let listed = revision(nodes[0].range(&Unrestricted, get("any")).await.unwrap().header);
    nodes[0].delete_range(&Unrestricted, delete(get("pod/19000"))).await.unwrap();
    indexed(&*store.store).await;

    for is_descending in [false, true] {
        store.hooks.0.store(0, SeqCst);
        let mut request = RangeRequest {
            limit: 250,
            revision: listed,
            sort_order: 2 * i32::from(is_descending),
            ..list("pod/")
        };
        for number in 0..KEYS / 250 {
            let page =
                nodes[number as usize % 2].range(&Unrestricted, request.clone()).await.unwrap();
            let left = KEYS - 250 * number;
            assert_eq!((page.count, page.kvs.len(), page.more), (left, 250, left > 250));
            match page.kvs[249].key.clone() {
                last if is_descending => request.range_end = last,
                last => request.key = [&last[..], &[0]].concat().into(),
            }
        }
        // Counting the rest for each page would read each key 40 times.
        let rows = store.hooks.0.load(SeqCst) as i64;
        assert!((KEYS..4 * KEYS).contains(&rows), "{rows} rows");
    }
}
