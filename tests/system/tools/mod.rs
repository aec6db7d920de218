//! Counters, appends, expiry, leases, locks, queues, ranges, versions and tuples.

mod counters;
mod deployments;
mod expiry;
mod idempotency;
mod locks;
mod queues;
mod ranges;
mod slow_expiry;
mod terminal;
mod tuples;
mod versions;

use std::fmt::Debug;
use std::time::Duration;

use ordino_node::common::{Database, ErrorKind, Execute, Result, Transaction};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// Runs each listed function on two embedded nodes of one cluster, and on clients of two nodes over Redis.
macro_rules! on_nodes_and_clients {
    ($($test:ident),* $(,)?) => {
        mod embedded {$(
            #[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                super::$test(crate::tools::two_nodes().await).await.unwrap();
            }
        )*}

        mod remote {$(
            #[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                use crate::support::{Cluster, Store, connect};
                let cluster = Cluster::start(Store::redis(), 2, &[]).await;
                let (first, second) = cluster.nodes.split_at(1);
                super::$test([connect(first).await, connect(second).await]).await.unwrap();
            }
        )*}
    };
}
use on_nodes_and_clients;

async fn two_nodes() -> [ordino_node::Node; 2] {
    let store = crate::support::open("memory:").await;
    let mut options = ordino_node::Options::default();
    options.sequencer = "127.0.0.1:0".parse().ok();
    let open = async || ordino_node::Node::with_repository(store.clone(), options.clone()).await;
    [open().await.unwrap(), open().await.unwrap()]
}

/// The text of `key` now.
async fn read(db: &impl Database, key: &str) -> Option<String> {
    db.begin().await.unwrap().get_string(key).await.unwrap()
}

/// Commits one value, and returns the version of the commit.
async fn put(db: &impl Database, key: &str, value: impl AsRef<[u8]>) -> u64 {
    db.execute(Execute::default().put(key, value)).await.unwrap().point.version.0
}

/// Checks that a call failed with this kind of error, and that the message contains `why`.
#[track_caller]
fn assert_fails<T: Debug>(result: Result<T>, kind: ErrorKind, why: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(why), "{error:?}");
}
