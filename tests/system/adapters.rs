//! The conformance suite, on every adapter.

use std::sync::Arc;

use ordino_repository::{Namespace, Repository, conformance};
use ordino_tests::Redis;
use tempfile::TempDir;

async fn open(url: &str) -> Arc<dyn Repository> {
    ordino_repository::open(&url.parse().unwrap(), &Namespace::default()).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn memory_conforms() {
    conformance::run(open("memory:").await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn file_conforms() {
    let directory = TempDir::new().unwrap();
    conformance::run(open(&format!("file:{}", directory.path().display())).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_conforms() {
    let redis = Redis::start();
    conformance::run(open(&redis.url()).await).await;
}
