//! A commit that waits for its verdict does not depend on the task that receives the batch.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use ordino_node::internals::Parts;
use ordino_node::{Execute, Node, Options};
use ordino_sequencer::host::{Host, System};
use tokio::time::{Instant, sleep};

use crate::support::{CallCounts, Hooked};

/// A host on which the link queues each batch, but never decides it.
struct AlwaysPreempted;

impl Host for AlwaysPreempted {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        System.spawn(task);
    }

    fn random(&self) -> u64 {
        System.random()
    }

    fn now_ms(&self) -> u64 {
        System.now_ms()
    }

    fn is_preempted(&self) -> bool {
        true
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_commits_decide_the_batches_that_the_link_has_only_queued() {
    let (store, options) = (Hooked::new(CallCounts::default()).await, Options::default());
    let parts = Parts::new(store.clone(), true, &options).await.unwrap();
    let parts = Parts { host: Arc::new(AlwaysPreempted), ..parts };
    let node = Node::assemble(parts, options).await.unwrap();
    let put = |key: u8| node.execute(Execute::default().put([key], ""));
    put(0).await.unwrap();
    sleep(Duration::from_millis(1010)).await;

    // The clock stands still, so no timer can prompt a read of the log.
    let started = Instant::now();
    store.hooks.reads.store(0, SeqCst);
    for executed in join_all((0..20).map(put)).await {
        assert!(executed.unwrap().applied);
    }
    assert_eq!((started.elapsed(), store.hooks.reads.load(SeqCst)), (Duration::ZERO, 0));
}
