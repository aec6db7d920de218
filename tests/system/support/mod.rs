//! What the tests share: clusters of real processes, and a small gRPC client.

mod client;
mod cluster;

use std::process::Command;
use std::time::Duration;

pub use client::{Client, Txn, reason};
pub use cluster::{Cluster, Server, Store};
use tokio::time::{Instant, sleep};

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
