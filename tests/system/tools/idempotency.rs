//! The answers that are stored for the idempotency keys that callers choose.

use std::sync::Arc;
use std::time::Duration;

use ordino_node::{ErrorKind, Execute, Executed, Node, Options};
use ordino_repository::Space;
use tokio::time::sleep;

use super::{HOUR, SECOND, put, read};
use crate::support::{Cluster, Store, connect, eventually, open, rows, with_lock};

fn short_history() -> Options {
    let mut options = with_lock();
    options.history = SECOND;
    options
}

fn pay() -> Execute {
    let reads = Execute::default().get("balance").get("large").count(ordino_node::Scan::all());
    reads.add("balance", -10).append("payments/", "").idempotency_key("payment 7")
}

#[track_caller]
fn assert_repeats(again: Executed, first: &Executed) {
    assert!(again.repeated && !first.repeated);
    assert!(again.values == first.values && again.versions == first.versions);
    assert_eq!(
        (again.point, &again.appended, &again.counts),
        (first.point, &first.appended, &first.counts)
    );
}

#[tokio::test(start_paused = true)]
async fn a_chosen_key_outlasts_history_and_ends_with_its_own_retention() {
    for large in [Vec::new(), vec![1; 2 << 20]] {
        let (store, mut options) = (open("memory:").await, short_history());
        options.idempotency_retention = 300 * SECOND;
        let node = Node::with_repository(Arc::clone(&store), options.clone()).await.unwrap();
        node.execute(Execute::default().put("balance", "100").put("large", large)).await.unwrap();
        let first = node.execute(pay()).await.unwrap();
        assert_eq!(first.values[0].as_deref(), Some(&b"100"[..]));
        put(&node, "large", "changed").await;
        sleep(290 * SECOND).await;
        assert!(node.status().await.unwrap().index.horizon > first.point.version);

        let other = Node::with_repository(store, options).await.unwrap();
        assert_repeats(other.execute(pay()).await.unwrap(), &first);
        let reused = other.execute(pay().put("another", "request")).await;
        assert_eq!(reused.unwrap_err().kind(), ErrorKind::Invalid);
        assert_eq!(read(&node, "balance").await.unwrap(), "90");

        sleep(20 * SECOND).await;
        assert!(!other.execute(pay()).await.unwrap().repeated);
        assert_eq!(read(&node, "balance").await.unwrap(), "80");
    }
}

#[test]
fn the_retention_is_a_day_by_default() {
    assert_eq!(Options::default().idempotency_retention, 24 * HOUR);
}

#[tokio::test(start_paused = true)]
async fn with_no_retention_a_key_lasts_for_history() {
    let (store, mut options) = (open("memory:").await, with_lock());
    options.idempotency_retention = Duration::ZERO;
    let node = Node::with_repository(store, options).await.unwrap();
    let first = node.execute(pay()).await.unwrap();
    sleep(60 * SECOND).await;
    assert_repeats(node.execute(pay()).await.unwrap(), &first);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_key_that_the_caller_chose_stores_an_answer() {
    let cluster = Cluster::start(Store::redis(), 1, &["--history=1s"]).await;
    let (client, store) = (connect(&cluster.nodes).await, open(&cluster.store.url()).await);
    let add = || ordino_client::Execute::default().add("n", 1);
    client.execute(add().idempotency_key("chosen")).await.unwrap();
    for _ in 0..10 {
        client.execute(add()).await.unwrap();
    }
    // The rows that stay are the counter, one answer, and the deadline of that answer.
    eventually("the marks are collected", async || rows(&*store, Space::Current).await == 3).await;
    assert!(client.execute(add().idempotency_key("chosen")).await.unwrap().repeated);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_the_final_answer_to_a_chosen_key() {
    let node = Node::open("memory:").await.unwrap();
    let buy = Execute::default().add_with("stock", -1, ordino_node::AddOptions::default().floor(0));
    let first = node.execute(buy.clone().idempotency_key("order 1")).await.unwrap_err();
    put(&node, "stock", "5").await;
    // This stands for a copy of the request that was held up on another node.
    let late = node.execute(buy.clone().idempotency_key("order 1")).await.unwrap_err();
    assert_eq!((late.kind(), late.to_string()), (ErrorKind::Bound, first.to_string()));
    node.execute(buy.idempotency_key("order 2")).await.unwrap();
    assert_eq!(read(&node, "stock").await.unwrap(), "4");
}
