//! Times to live, and leases. The tests of timing run on a paused clock.

use std::time::Duration;

use ordino_node::common::{
    AddOptions, Database, ErrorKind, Execute, LeaseId, Result, Scan, Transaction, Watch, Watcher,
};
use ordino_node::{Bytes, Node, Options};
use ordino_repository::Space;
use tokio::time::{Instant, sleep};

use super::{HOUR, SECOND, assert_fails, on_nodes_and_clients, put, read};
use crate::support::{eventually, open, rows, with_lock};

on_nodes_and_clients!(
    an_expiry_is_a_commit_that_watchers_see,
    the_keys_of_a_lease_end_in_one_commit,
    a_lease_that_has_ended_takes_no_keys,
    a_time_to_live_must_be_in_range,
);

async fn next_writes(watcher: &mut impl Watcher) -> Vec<(Bytes, Option<Bytes>)> {
    loop {
        let writes = watcher.next().await.unwrap().writes;
        if !writes.is_empty() {
            return writes;
        }
    }
}

fn deletes<const COUNT: usize>(keys: [&'static str; COUNT]) -> [(Bytes, Option<Bytes>); COUNT] {
    keys.map(|key| (key.into(), None))
}

async fn an_expiry_is_a_commit_that_watchers_see([db, other]: [impl Database; 2]) -> Result<()> {
    let (mut watcher, started) = (other.watch(Watch::all()).await?, Instant::now());
    db.transact(async |txn| txn.put_expiring("hold", "ana", SECOND / 2)).await?;
    assert_eq!(next_writes(&mut watcher).await, [("hold".into(), Some("ana".into()))]);
    assert_eq!(next_writes(&mut watcher).await, deletes(["hold"]));
    assert!(started.elapsed() >= SECOND / 2);
    assert_eq!(read(&db, "hold").await, None);
    Ok(())
}

async fn the_keys_of_a_lease_end_in_one_commit([db, other]: [impl Database; 2]) -> Result<()> {
    let (lease, second_lease) = (db.lease(HOUR).await?, db.lease(HOUR).await?);
    for key in ["a", "b", "moved", "permanent"] {
        other.execute(Execute::default().put_expiring(key, "", &lease)).await?;
    }
    db.execute(Execute::default().put_expiring("moved", "", &second_lease).put("permanent", ""))
        .await?;
    let mut watcher = other.watch(Watch::all()).await?;
    lease.revoke().await?;
    assert_eq!(next_writes(&mut watcher).await, deletes(["a", "b"]));
    drop(second_lease);
    assert_eq!(next_writes(&mut watcher).await, deletes(["moved"]));
    assert_eq!(db.begin().await?.scan_keys(Scan::all()).await?, ["permanent"]);
    Ok(())
}

async fn a_lease_that_has_ended_takes_no_keys([db, other]: [impl Database; 2]) -> Result<()> {
    let lease = db.grant_lease(HOUR).await?;
    let (mut racing, mut renewed) = (db.begin().await?, db.begin().await?);
    for txn in [&mut racing, &mut renewed] {
        txn.snapshot().await?;
        txn.put_expiring("key", "", lease)?;
    }
    other.renew_lease(lease).await?;
    renewed.commit().await?;
    other.revoke_lease(lease).await?;
    assert_fails(racing.commit().await, ErrorKind::Conflict, "a lease");

    for lease in [lease, LeaseId(7)] {
        let late = Execute::default().put("other", "").put_expiring("key", "", lease);
        assert_fails(db.execute(late).await, ErrorKind::Expired, "has ended");
        assert_fails(db.renew_lease(lease).await, ErrorKind::Expired, "has ended");
        db.revoke_lease(lease).await?;
    }
    assert_eq!(db.begin().await?.count(Scan::all()).await?, 0);
    Ok(())
}

async fn a_time_to_live_must_be_in_range([db, _]: [impl Database; 2]) -> Result<()> {
    for ttl in [Duration::ZERO, HOUR * 24 * 366 * 101, Duration::MAX] {
        let put = Execute::default().put_expiring("key", "", ttl);
        assert_fails(db.execute(put).await, ErrorKind::Invalid, "time to live");
        assert_fails(db.grant_lease(ttl).await, ErrorKind::Invalid, "time to live");
    }
    db.execute(Execute::default().put_expiring("key", "", Duration::from_nanos(1))).await?;
    eventually("the key expires", async || read(&db, "key").await.is_none()).await;
    Ok(())
}

/// Checks that `key` is there just before `deadline`, and is gone within a second of it.
async fn assert_expires_at(node: &Node, key: &str, deadline: Instant) {
    tokio::time::sleep_until(deadline - Duration::from_millis(1)).await;
    assert!(read(node, key).await.is_some(), "{key} expired early");
    sleep(SECOND).await;
    assert_eq!(read(node, key).await, None, "{key} expired late");
}

#[tokio::test(start_paused = true)]
async fn the_last_write_decides_when_a_key_expires() {
    let node = Node::open("memory:").await.unwrap();
    let within = |seconds| AddOptions::default().ttl(SECOND * seconds);
    let mut first = Execute::default().add_with("window", 1, within(10));
    for key in ["cleared", "counted", "extended", "shortened", "recreated"] {
        first = first.put_expiring(key, "0", SECOND * if key == "counted" { 14 } else { 12 });
    }
    let started = Instant::now();
    Database::execute(&node, first).await.unwrap();
    sleep(5 * SECOND).await;
    let second = Execute::default()
        .put("cleared", "")
        .add("counted", 1)
        .add_with("window", 1, within(10))
        .put_expiring("extended", "", HOUR)
        .put_expiring("shortened", "", SECOND)
        .delete("recreated");
    Database::execute(&node, second).await.unwrap();
    Database::execute(&node, Execute::default().add("recreated", 1)).await.unwrap();

    for (key, seconds) in [("shortened", 6), ("window", 10), ("counted", 14), ("extended", 3605)] {
        assert_expires_at(&node, key, started + SECOND * seconds).await;
    }
    let left = node.begin().await.unwrap().scan_keys(ordino_node::Scan::all()).await.unwrap();
    assert_eq!(left, ["cleared", "recreated"]);
}

#[tokio::test(start_paused = true)]
async fn a_lease_lasts_while_it_is_renewed() {
    let node = Node::open("memory:").await.unwrap();
    let kept = node.lease(3 * SECOND).await.unwrap();
    let renewed = node.grant_lease(10 * SECOND).await.unwrap();
    let keys =
        Execute::default().put_expiring("kept", "", &kept).put_expiring("renewed", "", renewed);
    Database::execute(&node, keys).await.unwrap();
    sleep(9 * SECOND).await;
    let renewed_at = Instant::now();
    node.renew_lease(renewed).await.unwrap();
    assert_expires_at(&node, "renewed", renewed_at + 10 * SECOND).await;
    sleep(100 * SECOND).await;
    assert!(read(&node, "kept").await.is_some() && !kept.has_ended());

    node.revoke_lease(kept.id()).await.unwrap();
    sleep(2 * SECOND).await;
    assert!(kept.has_ended());
}

#[tokio::test(start_paused = true)]
async fn time_in_which_no_node_runs_does_not_count() {
    let store = open("memory:").await;
    let start = async || Node::with_repository(store.clone(), with_lock()).await.unwrap();
    let node = start().await;
    Database::execute(&node, Execute::default().put_expiring("key", "", 60 * SECOND))
        .await
        .unwrap();
    sleep(40 * SECOND).await;
    node.close().await;
    sleep(HOUR).await;

    let node = start().await;
    sleep(19 * SECOND).await;
    assert!(read(&node, "key").await.is_some());
    sleep(5 * SECOND).await;
    assert_eq!(read(&node, "key").await, None);
}

#[tokio::test(start_paused = true)]
async fn what_has_expired_leaves_no_rows() {
    let (store, mut options) = (open("memory:").await, Options::default());
    (options.ordering, options.history) = (ordino_node::Ordering::Lock, SECOND);
    options.idempotency_retention = 20 * SECOND;
    let node = Node::with_repository(store.clone(), options).await.unwrap();
    put(&node, "permanent", "").await;
    let lease = node.grant_lease(5 * SECOND).await.unwrap();
    let fill = node.transact(async |txn| {
        (0..5000).try_for_each(|n| {
            txn.put_expiring(format!("timed/{n}"), "", 5 * SECOND)?;
            txn.put_expiring(format!("leased/{n}"), "", lease)
        })
    });
    fill.await.unwrap();
    node.wait_for_lock("lock".into(), lease, HOUR).await.unwrap().unwrap();
    Database::execute(&node, Execute::default().push("jobs", "").idempotency_key("push"))
        .await
        .unwrap();
    let job = node.queue("jobs").claim(HOUR).await.unwrap().unwrap();
    Database::execute(&node, Execute::default().acknowledge(&job)).await.unwrap();

    sleep(60 * SECOND).await;
    assert_eq!((rows(&*store, Space::Current).await, rows(&*store, Space::History).await), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_holds_what_one_commit_can_delete() {
    const CAPACITY: usize = 99_861;
    let node = Node::open("memory:").await.unwrap();
    let lease = node.lease(HOUR).await.unwrap();
    let attach = async |keys: std::ops::Range<usize>| {
        let request =
            keys.fold(Execute::default(), |it, n| it.put_expiring(n.to_string(), "", &lease));
        Database::execute(&node, request).await
    };
    attach(0..60_000).await.unwrap();
    attach(50_000..CAPACITY).await.unwrap();
    let why = "a lease holds at most what one commit can delete, which is 99861 keys";
    assert_fails(attach(CAPACITY..CAPACITY + 1).await, ErrorKind::Invalid, why);
    put(&node, "0", "no longer on the lease").await;
    attach(CAPACITY..CAPACITY + 1).await.unwrap();

    let mut watcher = Database::watch(&node, Watch::all()).await.unwrap();
    lease.revoke().await.unwrap();
    assert_eq!(next_writes(&mut watcher).await.len(), CAPACITY);
}
