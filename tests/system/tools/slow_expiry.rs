//! Expiry when the store is slow, is damaged, or is out of a node's reach. These tests run on a paused clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ordino_node::common::{Database, Execute};
use ordino_node::{Node, Scan};
use ordino_repository::{Read, Space, View, Write, async_trait};
use ordino_sequencer::format::Expiry;
use tokio::sync::RwLock;
use tokio::time::sleep;

use super::{HOUR, SECOND, put, read};
use crate::support::{Hooked, Hooks, indexed, open, progress, with_lock};

fn is_fold(write: &Write) -> bool {
    write.changes.keys().any(|key| key.space == Space::Current)
}

async fn count(node: &Node, prefix: &str) -> u64 {
    node.begin().await.unwrap().count(Scan::prefix(prefix)).await.unwrap()
}

struct SlowFolds;

#[async_trait]
impl Hooks for SlowFolds {
    async fn before_write(&self, write: &Write) {
        if is_fold(write) {
            sleep(SECOND / 10).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn expiry_does_not_wait_for_its_own_deletes_to_be_folded() {
    let store = Hooked::new(SlowFolds).await;
    let node = Node::with_repository(store.clone(), with_lock()).await.unwrap();
    node.transact(async |txn| {
        (0..3000).try_for_each(|n| txn.put_expiring(format!("timed/{n}"), "", SECOND))
    })
    .await
    .unwrap();
    indexed(&*store).await;
    // The deletes come after this commit in the log, and it takes 44 folds.
    node.transact(async |txn| (0..90_000).try_for_each(|n| txn.put(n.to_string(), "")))
        .await
        .unwrap();
    sleep(4 * SECOND).await;
    assert!(progress(&*store).await.1.partial.is_some());
    assert_eq!(count(&node, "timed/").await, 0);
}

/// Holds back every call while the test holds the write lock.
#[derive(Default)]
struct Partition(RwLock<()>);

#[async_trait]
impl Hooks for Partition {
    async fn after_read(&self, _: &Read, _: &View) {
        drop(self.0.read().await);
    }

    async fn before_write(&self, _: &Write) {
        drop(self.0.read().await);
    }
}

#[tokio::test(start_paused = true)]
async fn an_indexer_that_comes_back_finds_the_deadlines_that_another_node_folded() {
    let store = open("memory:").await;
    let distant = Arc::new(Hooked { store: store.clone(), hooks: Partition::default() });
    let first = Node::with_repository(distant.clone(), with_lock()).await.unwrap();
    put(&first, "permanent", "").await;
    sleep(5 * SECOND).await;

    let partition = distant.hooks.0.write().await;
    let second = Node::with_repository(store.clone(), with_lock()).await.unwrap();
    Database::execute(&second, Execute::default().put_expiring("key", "", 30 * SECOND))
        .await
        .unwrap();
    indexed(&*store).await;
    second.close().await;
    drop(partition);

    sleep(20 * SECOND).await;
    assert!(read(&first, "key").await.is_some());
    sleep(20 * SECOND).await;
    assert_eq!(read(&first, "key").await, None);
}

/// Holds back the folds until the index of a lease's keys has been read, and then holds back that read's answer.
#[derive(Default)]
struct FoldsDuringListing(AtomicBool);

#[async_trait]
impl Hooks for FoldsDuringListing {
    async fn after_read(&self, read: &Read, _: &View) {
        let lease_tag = Expiry::Lease(0).index_key(&[]).bytes.slice(..1);
        if read.scans.iter().any(|scan| scan.start.starts_with(&lease_tag)) {
            self.0.store(true, SeqCst);
            sleep(2 * SECOND).await;
        }
    }

    async fn before_write(&self, write: &Write) {
        while is_fold(write) && !self.0.load(SeqCst) {
            sleep(SECOND / 100).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_ends_with_the_keys_that_are_folded_while_it_lists_them() {
    let store = Hooked::new(FoldsDuringListing::default()).await;
    let node = Node::with_repository(store.clone(), with_lock()).await.unwrap();
    let lease = node.grant_lease(HOUR).await.unwrap();
    Database::execute(&node, Execute::default().put_expiring("leased", "", lease)).await.unwrap();
    node.revoke_lease(lease).await.unwrap();
    assert!(store.hooks.0.load(SeqCst));
    assert_eq!(count(&node, "").await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_deadline_does_not_stop_garbage_collection() {
    let (store, mut options) = (open("memory:").await, with_lock());
    options.history = SECOND;
    Node::with_repository(store.clone(), options.clone()).await.unwrap().close().await;
    let mut damage = Write::default();
    Expiry::Deadline(0).put_index_row(&[], &mut damage);
    let _ = store.write(damage).await.unwrap();

    let node = Node::with_repository(store.clone(), options).await.unwrap();
    let version = put(&node, "key", "").await;
    sleep(10 * SECOND).await;
    assert_eq!(progress(&*store).await.1.horizon.0, version);
}
