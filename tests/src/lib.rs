//! Starts real servers on loopback, for tests and benchmarks, and stops them when dropped.
//!
//! A server that is missing or does not come up is a panic, never a skipped test.

mod browser;
mod certificates;
mod client;
mod cluster;
pub mod decoders;
mod disk;
pub mod etcd;
mod history;
mod inspect;
mod lossy;
#[cfg(feature = "mongodb")]
mod mongodb;
mod postgres;
mod process;
mod proxy;
mod redis;
mod redis_cluster;
mod store;
mod tokens;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use tokio::time::{Instant, sleep};

pub use self::browser::Browser;
pub use self::certificates::Certificates;
pub use self::client::{Client, Txn, reason};
pub use self::cluster::{Cluster, Server, WITH_ETCD};
pub use self::disk::SmallDisk;
pub use self::history::{History, Operation};
pub use self::inspect::{apply, create_cluster, dump, indexed, open, open_in, progress, rows};
pub use self::lossy::LossyProxy;
#[cfg(feature = "mongodb")]
pub use self::mongodb::{MongoCluster, MongoServer};
pub use self::postgres::{PgBouncer, Postgres, postgres_program, psql, run_as_postgres_user};
pub use self::process::{Process, free_port, processor_time};
pub use self::proxy::{Cut, Proxy};
pub use self::redis::{Redis, Sentinel};
pub use self::redis_cluster::{Migration, RedisCluster};
pub use self::store::Store;
pub use self::tokens::Tokens;

/// The `ordino` command, with an empty environment.
///
/// In a test, whose binary cargo keeps in `deps`, the program is `ordino-under-test`. In the benchmark, the
/// program is the benchmark's own binary.
pub fn ordino(arguments: &[&str]) -> Command {
    let this = std::env::current_exe().unwrap();
    let tests = this.parent().filter(|folder| folder.ends_with("deps"));
    let mut command =
        Command::new(tests.map_or(this.clone(), |deps| deps.with_file_name("ordino-under-test")));
    command.args(arguments).env_clear();
    command
}

/// A path in cargo's target folder, where `scripts/test` has built or installed something.
pub fn built(path: &str) -> PathBuf {
    let path = std::env::current_exe().unwrap().ancestors().nth(3).unwrap().join(path);
    assert!(path.exists(), "there is no {}; run the tests with scripts/test", path.display());
    path
}

/// A command that runs `file`, a path in the checkout, with a Python that has the client installed.
pub fn python(file: impl AsRef<std::path::Path>) -> Command {
    let mut command = Command::new(built("venv/bin/python"));
    command.arg(checkout().join(file)).env_clear();
    command
}

pub fn checkout() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// Waits for `condition`. The time limit only ends a test that has failed: it is not a check of speed.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition().await {
        assert!(Instant::now() < deadline, "it never came true that {what}");
        sleep(Duration::from_millis(20)).await;
    }
}

/// Like [`eventually`], for code that blocks.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "it never came true that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
