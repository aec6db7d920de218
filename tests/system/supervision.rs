//! When a background task panics, its node becomes unready, and the task is then started again.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use ordino_node::internals::Parts;
use ordino_node::{Execute, Node, Options};
use ordino_repository::{Read, Space, View, Write, async_trait};
use ordino_sequencer::format::{Head, Index};
use tokio::time::sleep;

use crate::support::{Hooked, Hooks, eventually, indexed, with_lock};

/// Store hooks that, once armed, panic in the next call that only `task` makes.
struct PanicOnce {
    task: &'static str,
    is_armed: AtomicBool,
}

impl PanicOnce {
    fn panic_if_armed(&self, task: &str) {
        if task == self.task && self.is_armed.swap(false, SeqCst) {
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new("a bug in the adapter"));
        }
    }
}

#[async_trait]
impl Hooks for PanicOnce {
    async fn after_read(&self, read: &Read, _: &View) {
        match &read.gets[..] {
            [index, head] if *index == Index::key() && Head::is_key(head) => {
                self.panic_if_armed("follower")
            }
            [key, _] if key.bytes == "retention" => self.panic_if_armed("retention"),
            _ => {}
        }
    }

    async fn before_write(&self, write: &Write) {
        self.panic_if_armed(match write.changes.keys().next() {
            _ if write.changes.contains_key(&Index::key()) => "indexer",
            _ if write.changes.keys().any(Head::is_key) => "appender",
            Some(key) if key.space == Space::WriteSets => "persister",
            _ => "status",
        });
    }
}

#[tokio::test(start_paused = true)]
async fn every_task_of_a_node_is_supervised() {
    for task in ["indexer", "follower", "persister", "appender", "status", "retention"] {
        let store = Hooked::new(PanicOnce { task, is_armed: false.into() }).await;
        let node = Node::with_repository(store.clone(), with_lock()).await.unwrap();
        node.execute(Execute::default().put("before", "1")).await.unwrap();

        store.hooks.is_armed.store(true, SeqCst);
        let during = tokio::spawn({
            let node = node.clone();
            async move { node.execute(Execute::default().put("during", "large ".repeat(1000))).await }
        });
        eventually("the task panics", async || !store.hooks.is_armed.load(SeqCst)).await;
        assert!(!node.is_ready(), "after a panic of the {task}");
        let was_acknowledged = during.await.unwrap().is_ok();

        eventually("the node is ready", async || node.is_ready()).await;
        node.execute(Execute::default().put("after", "1")).await.unwrap();
        indexed(&*store).await;
        let mut txn = node.begin().await.unwrap();
        assert!(txn.get("before").await.unwrap().is_some());
        assert!(txn.get("during").await.unwrap().is_some() || !was_acknowledged);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sequencer_that_panics_starts_again() {
    let store = Hooked::new(PanicOnce { task: "appender", is_armed: false.into() }).await;
    let parts = Parts::new(store.clone(), true, &Options::default()).await.unwrap();
    let node = Node::assemble(parts, Options::default()).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    store.hooks.is_armed.store(true, SeqCst);
    node.execute(Execute::default().put("k", "1")).await.unwrap();
    assert!(!store.hooks.is_armed.load(SeqCst));
}

/// Makes every read take 10 ms, and panics in the next write of the indexer once it is armed.
struct SlowReads(PanicOnce);

#[async_trait]
impl Hooks for SlowReads {
    async fn after_read(&self, _: &Read, _: &View) {
        sleep(Duration::from_millis(10)).await;
    }

    async fn before_write(&self, write: &Write) {
        self.0.before_write(write).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_with_a_store_of_its_own_shows_every_commit_while_it_rejoins() {
    let store = Hooked::new(SlowReads(PanicOnce { task: "indexer", is_armed: false.into() })).await;
    let parts = Parts::new(store.clone(), true, &Options::default()).await.unwrap();
    let node = Node::assemble(parts, Options::default()).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    store.hooks.0.is_armed.store(true, SeqCst);
    let commit = node.execute(Execute::default().put("k", "1")).await.unwrap().point;

    // The begins run side by side, so that some start in the middle of the rejoin.
    let begins = (0..400).map(async |delay| {
        sleep(Duration::from_millis(delay)).await;
        assert_eq!(node.begin().await.unwrap().snapshot(), commit);
    });
    futures::future::join_all(begins).await;
    assert!(!store.hooks.0.is_armed.load(SeqCst));
}
