//! What the tests share: clusters of real processes, and a small gRPC client.

mod certificates;
mod client;
mod cluster;
mod proxy;
mod store;

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

pub use certificates::Certificates;
pub use client::{Client, Txn, reason};
pub use cluster::{Cluster, Server};
use ordino_node::{Node, Options};
use ordino_repository::Repository;
pub use proxy::{Cut, Proxy};
pub use store::Store;
pub(crate) use store::for_each_store;
use tokio::time::{Instant, sleep};

/// A module named after a store, with one test for each of these functions of a [`Store`].
macro_rules! async_tests {
    ($store:ident: $($test:ident),*) => {
        mod $store {$(
            #[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                super::$test(crate::support::Store::$store()).await;
            }
        )*}
    };
}
pub(crate) use async_tests;

pub async fn open(url: &str) -> Arc<dyn Repository> {
    open_in(url, "ordino").await
}

pub async fn open_in(url: &str, namespace: &str) -> Arc<dyn Repository> {
    ordino_repository::open(&url.parse().unwrap(), &namespace.parse().unwrap()).await.unwrap()
}

/// Checks that a node with a sequencer of its own can commit to `url`.
pub async fn commits(url: &str) {
    let mut options = Options::default();
    options.sequencer = "127.0.0.1:0".parse().ok();
    let node = Node::open_with(url, options).await.unwrap();
    node.transact(async |txn| txn.put("url", url)).await.unwrap();
    assert_eq!(node.begin().await.unwrap().get("url").await.unwrap().unwrap(), url);
    node.close().await;
}

/// Checks that a node cannot open `url`, says why, and keeps the password to itself.
pub async fn refusal(url: &str, why: &str) {
    let error = Node::open(url).await.unwrap_err().to_string();
    assert!(error.contains(why) && !error.contains("hunter2"), "{error}");
}

/// The `ordino` command, with none of the caller's settings.
pub fn ordino(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ordino-under-test"));
    command.args(arguments).env_clear();
    command
}

/// Waits for `condition`. The limit is there to end a test that has failed, not to time one.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition().await {
        assert!(Instant::now() < deadline, "it never came true that {what}");
        sleep(Duration::from_millis(20)).await;
    }
}
