//! The optimistic begin. Nodes that use the lock hear of each other's commits up to 100 ms late, so these tests
//! use the lock to get stale snapshots.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ordino_node::internals::Parts;
use ordino_node::{Begin, ErrorKind, Execute, Node, Options, Scan, Transaction};
use tokio::time::sleep;

use crate::support::{CallCounts, Cluster, Hooked, Store, connect, open, with_lock};

/// Two nodes on one store. The second node has `key` in its cache.
async fn writer_and_reader() -> (Node, Node) {
    let store = open("memory:").await;
    let writer = Node::with_repository(Arc::clone(&store), with_lock()).await.unwrap();
    let reader = Node::with_repository(store, with_lock()).await.unwrap();
    reader.transact(async |txn| txn.put("key", "0")).await.unwrap();
    sleep(Duration::from_millis(1010)).await;
    (writer, reader)
}

#[tokio::test(start_paused = true)]
async fn a_small_optimistic_commit_makes_one_write_and_no_read() {
    let (store, options) = (Hooked::new(CallCounts::default()).await, Options::default());
    let parts = Parts { alone: false, ..Parts::new(store.clone(), true, &options).await.unwrap() };
    let node = Node::assemble(parts, options).await.unwrap();
    node.transact(async |txn| txn.put("key", "")).await.unwrap();
    sleep(Duration::from_millis(1010)).await;

    // The clock stands still during a commit, so no background task makes a call meanwhile.
    let calls = async |begin: Begin, bytes: usize| {
        let body = async |txn: &mut Transaction| {
            txn.get("key").await?;
            txn.put("key", vec![0; bytes])
        };
        let counts =
            || [&store.hooks.reads, &store.hooks.writes].map(|count| count.swap(0, SeqCst));
        counts();
        node.transact_with(begin, body).await.unwrap();
        counts()
    };
    assert_eq!(calls(Begin::default().optimistic(), 1024).await, [0, 1]);
    assert_eq!(calls(Begin::default(), 1024).await, [1, 1]);
    assert_eq!(calls(Begin::default().optimistic(), 1025).await, [0, 2]);
}

#[tokio::test(start_paused = true)]
async fn every_way_of_reading_and_ending_gives_a_fresh_result() {
    let (writer, reader) = writer_and_reader().await;
    let ways = ["get", "peek", "scan", "peeking scan", "release"];
    let cases = ways.into_iter().flat_map(|way| ["return", "write", "fail"].map(|end| (way, end)));
    for (number, (way, end)) in (1..).zip(cases) {
        writer.transact(async |txn| txn.put("key", number.to_string())).await.unwrap();
        let runs = AtomicUsize::new(0);
        let body = async |txn: &mut Transaction| {
            runs.fetch_add(1, SeqCst);
            let value = match way {
                "peek" => txn.peek("key").await?.unwrap().into(),
                "scan" => txn.scan(Scan::prefix("k")).await?.remove(0).1,
                "peeking scan" => txn.scan(Scan::prefix("k").peek()).await?.remove(0).1,
                _ => txn.get("key").await?.unwrap().into(),
            };
            if way == "release" {
                txn.release_reads();
            }
            let value = String::from_utf8(value.into())?;
            match end {
                "write" => txn.put("other", &value)?,
                "fail" => anyhow::bail!(value),
                _ => {}
            }
            Ok(value)
        };
        let result = reader.transact_with(Begin::default().optimistic(), body).await;
        let seen = result.unwrap_or_else(|error| error.to_string());
        assert_eq!((seen, runs.into_inner()), (number.to_string(), 2), "{way}, {end}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_snapshot_is_good_enough_if_what_was_read_has_not_changed() {
    let (writer, reader) = writer_and_reader().await;
    for (written, outcome) in [("other", None), ("key", Some(ErrorKind::Aborted))] {
        writer.transact(async |txn| txn.put(written, "1")).await.unwrap();
        let mut txn = reader.begin_with(Begin::default().optimistic()).await.unwrap();
        assert_eq!(txn.get("key").await.unwrap().unwrap(), "0");
        assert_eq!(txn.commit().await.err().map(|error| error.kind()), outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn execute_never_decides_from_old_values() {
    let (writer, reader) = writer_and_reader().await;
    for number in 1..5 {
        writer.transact(async |txn| txn.put("key", number.to_string())).await.unwrap();
        let expected = if number % 2 == 0 { number } else { number - 1 };
        let request =
            Execute::default().if_equals("key", expected.to_string()).get("key").put("other", "");
        let request =
            if number > 2 { request.idempotency_key(number.to_string()) } else { request };
        let executed = reader.execute(request).await.unwrap();
        assert_eq!(
            (executed.applied, executed.values),
            (expected == number, vec![Some(number.to_string().into())])
        );
    }

    let unrelated = writer.execute(Execute::default().put("unrelated", "")).await.unwrap();
    let refused = reader.execute(Execute::default().if_absent("key").put("key", "")).await.unwrap();
    assert_eq!((refused.applied, refused.point), (false, unrelated.point));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_gives_a_fresh_result_however_its_closure_ends() {
    let cluster = Cluster::start(Store::redis(), 2, &["--ordering=lock"]).await;
    let (writer, reader) = (connect(&cluster.nodes[..1]).await, connect(&cluster.nodes[1..]).await);
    let runs = AtomicUsize::new(0);
    for (number, end) in
        (0..40).zip(["return", "write", "fail", "bad read", "bad write"].into_iter().cycle())
    {
        crate::support::put(&writer, "key", number.to_string()).await;
        let body = async |txn: &mut ordino_client::Transaction| {
            runs.fetch_add(1, SeqCst);
            let value = txn.get_json::<u32>("key").await?;
            match end {
                "write" => txn.put("other", "")?,
                "fail" => anyhow::bail!("{value:?}"),
                "bad read" if value != Some(number) => drop(txn.get("").await?),
                "bad write" if value != Some(number) => txn.put("", "")?,
                _ => {}
            }
            Ok(format!("{value:?}"))
        };
        let result = reader.transact_with(ordino_client::Begin::default().optimistic(), body).await;
        assert_eq!(
            result.unwrap_or_else(|error| error.to_string()),
            format!("Some({number})"),
            "{end}"
        );
    }
    assert!(runs.into_inner() > 40, "no snapshot was stale");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_a_clients_closure_makes_before_its_first_read_is_no_conflict() {
    let cluster = Cluster::start(Store::redis(), 2, &["--ordering=lock"]).await;
    let client = connect(&cluster.nodes).await;
    for number in 0..10 {
        let body = async |txn: &mut ordino_client::Transaction| {
            client
                .execute(ordino_client::Execute::default().put("key", number.to_string()))
                .await?;
            let value = txn.get("key").await?.unwrap();
            txn.put("copy", value)
        };
        client.transact_with(ordino_client::Begin::default().optimistic(), body).await.unwrap();
    }
    assert_eq!(cluster.client(0).get("copy").await.unwrap().unwrap(), "9");
}
