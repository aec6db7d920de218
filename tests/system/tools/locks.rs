//! Locks and their fences.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::try_join_all;
use ordino_node::Node;
use ordino_node::common::{Database, ErrorKind, Execute, Fence, LockOptions, Result, Transaction};
use tokio::time::{Instant, sleep};

use super::{HOUR, SECOND, assert_fails, on_nodes_and_clients, read};
use crate::support::{CallCounts, Hooked, with_lock};

on_nodes_and_clients!(
    waiters_get_the_lock_in_the_order_in_which_they_asked,
    a_holder_that_has_lost_the_lock_cannot_commit,
    a_waiter_that_gives_up_leaves_the_line,
    holders_never_overlap,
);

fn at_once() -> LockOptions {
    LockOptions::default().timeout(Duration::ZERO)
}

async fn waiters_get_the_lock_in_the_order_in_which_they_asked(
    nodes: [impl Database; 2],
) -> Result<()> {
    let first = nodes[0].lock("name").await?;
    let mut waiters = Vec::new();
    for db in nodes.iter().cycle().take(5) {
        let lease = db.lease(HOUR).await?;
        assert_eq!(db.wait_for_lock("name".into(), lease.id(), Duration::ZERO).await?, None);
        waiters.push((db, lease));
    }
    // The waiter in the middle leaves. That must not let the waiter behind it through.
    waiters.remove(2).1.revoke().await?;
    let (held, mut last_fence) = (std::sync::Mutex::new(Vec::new()), first.fence().version);
    let waits = waiters.into_iter().enumerate().rev().map(async |(place, (db, lease))| {
        let fence = db.wait_for_lock("name".into(), lease.id(), HOUR).await?.unwrap();
        held.lock().unwrap().push((place, fence));
        lease.revoke().await
    });
    tokio::try_join!(try_join_all(waits), first.release())?;
    for (turn, (place, fence)) in held.into_inner().unwrap().into_iter().enumerate() {
        assert!(place == turn && fence > last_fence);
        last_fence = fence;
    }
    Ok(())
}

async fn a_holder_that_has_lost_the_lock_cannot_commit(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let write = |fence, value| Execute::default().require(fence).put("guarded", value);
    let old = db.lock("name").await?;
    let (mut in_time, mut paused) = (db.begin().await?, db.begin().await?);
    for txn in [&mut in_time, &mut paused] {
        txn.snapshot().await?;
        txn.require(old.fence())?;
        txn.put("guarded", "old")?;
    }
    // A new waiter does not disturb the holder.
    assert!(other.lock_with("name", at_once()).await?.is_none());
    in_time.commit().await?;

    other.revoke_lease(old.lease().id()).await?;
    let new = other.lock("name").await?;
    other.execute(write(new.fence(), "new")).await?;
    assert_fails(paused.commit().await, ErrorKind::Conflict, "a lock");
    let wrong = [old.fence().clone(), Fence::new("another name", new.fence().version)];
    for fence in &wrong {
        assert_fails(db.execute(write(fence, "old")).await, ErrorKind::Expired, "is not held");
        let writes_nothing = db.transact(async |txn| txn.require(fence));
        assert_fails(writes_nothing.await, ErrorKind::Expired, "is not held");
    }
    assert_eq!(read(&db, "guarded").await.unwrap(), "new");
    Ok(())
}

async fn a_waiter_that_gives_up_leaves_the_line([db, other]: [impl Database; 2]) -> Result<()> {
    let held = db.lock("name").await?;
    let patient = LockOptions::default().ttl(HOUR);
    assert!(other.lock_with("name", patient.timeout(SECOND / 10)).await?.is_none());
    assert!(tokio::time::timeout(SECOND, other.lock_with("name", patient)).await.is_err());
    assert!(other.lock_with("name/2", at_once()).await?.is_some());
    held.release().await?;
    db.lock("name").await?;
    assert_fails(db.lock("").await, ErrorKind::Invalid, "name");
    assert_fails(db.lock("x".repeat(1025)).await, ErrorKind::Invalid, "name");
    Ok(())
}

async fn holders_never_overlap<D: Database>(nodes: [D; 2]) -> Result<()> {
    let increment = async |db: &D| {
        for _ in 0..5 {
            let lock = db.lock("name").await?;
            // The read and the write are separate transactions, so only the lock protects the count.
            let count = read(db, "count").await.map_or(0, |it| it.parse().unwrap());
            db.execute(Execute::default().put("count", (count + 1).to_string())).await?;
            lock.release().await?;
        }
        Result::<()>::Ok(())
    };
    try_join_all(nodes.iter().cycle().take(8).map(increment)).await?;
    assert_eq!(read(&nodes[0], "count").await.unwrap(), "40");
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_dead_holders_lock_passes_on_when_its_lease_runs_out() {
    let (node, started) = (Node::open("memory:").await.unwrap(), Instant::now());
    let dead = node.grant_lease(30 * SECOND).await.unwrap();
    node.wait_for_lock("name".into(), dead, HOUR).await.unwrap().unwrap();
    node.lock("name").await.unwrap();
    assert_eq!(started.elapsed().as_secs(), 30);
}

#[tokio::test(start_paused = true)]
async fn waiters_and_claimers_do_not_poll() {
    let store = Hooked::new(CallCounts::default()).await;
    let node = Node::with_repository(store.clone(), with_lock()).await.unwrap();
    let options = LockOptions::default().ttl(HOUR);
    let _held = node.lock_with("name", options).await.unwrap();
    let calls_in_a_minute = async || {
        let calls = || store.hooks.reads.load(SeqCst) + store.hooks.writes.load(SeqCst);
        sleep(10 * SECOND).await;
        let before = calls();
        sleep(60 * SECOND).await;
        calls() - before
    };
    let idle = calls_in_a_minute().await;
    for _ in 0..50 {
        let node = node.clone();
        tokio::spawn(async move {
            let queue = node.queue("jobs");
            tokio::join!(node.lock_with("name", options), queue.claim(HOUR))
        });
    }
    let waiting = calls_in_a_minute().await;
    assert!(waiting < idle + 50, "{waiting} calls with waiters, and {idle} without");
}

#[tokio::test(start_paused = true)]
async fn a_lock_is_not_confirmed_or_denied_from_an_old_snapshot() {
    let node = Node::open("memory:").await.unwrap();
    let mut too_early = node.begin().await.unwrap();
    let lock = node.lock("name").await.unwrap();
    too_early.require(lock.fence()).unwrap();
    assert_fails(
        Transaction::commit(too_early).await,
        ErrorKind::Expired,
        "after this transaction began",
    );

    let mut stale = node.begin_with(ordino_node::Begin::default().local()).await.unwrap();
    stale.require(lock.fence()).unwrap();
    lock.release().await.unwrap();
    assert_eq!(Transaction::commit(stale).await.unwrap_err().kind(), ErrorKind::Aborted);
}
