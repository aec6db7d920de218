//! What these tests share, besides the harness.

use ordino_node::{Node, Options};
pub use ordino_tests::*;

/// Calls the macro `$tests` once for each store, with the name of its constructor.
macro_rules! for_each_store {
    ($tests:ident) => {
        $tests!(redis);
        $tests!(postgres);
        $tests!(file);
        #[cfg(feature = "rocksdb")]
        $tests!(rocksdb);
    };
}
pub(crate) use for_each_store;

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
