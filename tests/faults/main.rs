//! Kills, pauses and disconnects real processes on real stores, while workloads check the results.
//!
//! `FAULT_SECONDS=600` sets how long the faults go on. The cluster starts in storage format 1,
//! and is upgraded halfway through. The workloads of tools and of the etcd port start then.

mod append;
mod audit;
mod blind;
mod clients;
mod etcd;
mod maintenance;
mod nemesis;
mod ranges;
mod tools;
mod watch;

use std::time::Duration;

use ordino_proto::v1::Isolation;
use ordino_repository::{Repository, Space, Write};
use ordino_sequencer::format::FormatVersion;
use ordino_tests::{Client, Store, create_cluster, eventually, indexed, open, progress, reason};
use tokio::time::{Instant, sleep, timeout};

use clients::Clients;
use maintenance::Maintenance;
use nemesis::{LOCK, Nemesis, SEQUENCER};

#[tokio::test(flavor = "multi_thread")]
async fn on_redis() {
    run("Redis", (Store::redis(), Maintenance::None), SEQUENCER).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_redis_with_sentinel() {
    run("Redis, Sentinel", Maintenance::sentinel(), SEQUENCER).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_redis_cluster() {
    run("Redis Cluster", Maintenance::redis_cluster(), SEQUENCER).await;
}

#[cfg(feature = "mongodb")]
#[tokio::test(flavor = "multi_thread")]
async fn on_mongodb() {
    run("MongoDB", Maintenance::mongodb(), SEQUENCER).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres() {
    run("Postgres", Maintenance::postgres().await, SEQUENCER).await;
}

#[cfg(feature = "rocksdb")]
#[tokio::test(flavor = "multi_thread")]
async fn on_rocksdb() {
    run("RocksDB", Maintenance::small_disk("rocksdb"), SEQUENCER).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_file() {
    run("file:", Maintenance::small_disk("file"), SEQUENCER).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_redis_with_the_lock() {
    run("Redis, lock", (Store::redis(), Maintenance::None), LOCK).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres_with_the_lock() {
    run("Postgres, lock", Maintenance::postgres().await, LOCK).await;
}

async fn run(name: &str, deployment: (Store, Maintenance), ordering: &str) {
    let seconds = std::env::var("FAULT_SECONDS").map_or(20, |seconds| seconds.parse().unwrap());
    let repository = open(&deployment.1.direct_url(&deployment.0)).await;
    wait_until_writable(&*repository).await;
    create_cluster(&*repository, FormatVersion::FIRST).await;
    let mut nemesis = Nemesis::start(deployment, ordering).await;
    let watcher = watch::MovingWatcher::start(nemesis.addresses()).await;
    let until = Instant::now() + Duration::from_secs(seconds);
    let clients = Clients::new(nemesis.clients());

    let (upgrade, addresses) =
        (upgrade_after(Duration::from_secs(seconds) / 2, nemesis.clients()), nemesis.addresses());
    let (etcd, store_url) = (nemesis.etcd_clients(), nemesis.store_url());
    let after_the_upgrade = async {
        upgrade.await;
        tokio::join!(
            tools::run(&clients, addresses, (&store_url, ordering)),
            etcd::run(&clients, etcd)
        )
    };
    let audit = audit::Audit::start(repository.clone());
    // The nemesis gets its own thread, because it blocks while a store restarts.
    let runtime = tokio::runtime::Handle::current();
    let faults = async {
        let run = move || (runtime.block_on(nemesis.run(until)), nemesis);
        let ended = tokio::task::spawn_blocking(run).await;
        clients.stop();
        ended.unwrap()
    };
    let ((faults, _nemesis), lists, relaxed, ranges, blind, (tools, on_etcd)) = tokio::join!(
        faults,
        append::run(&clients, Isolation::Serializable),
        append::run(&clients, Isolation::Snapshot),
        ranges::run(&clients),
        blind::run(&clients),
        after_the_upgrade
    );
    wait_until_writable(&*repository).await;
    indexed(&*repository).await;
    assert_eq!(progress(&*repository).await.1.checkpoint_format, FormatVersion::NEWEST);
    let audit::Findings { commits: logged, visible: versions, repeats } = audit.finish().await;

    let tally = clients.tally();
    assert_eq!(
        logged, tally.committed,
        "the log's commits are exactly those that clients learnt of"
    );
    let seen = watcher.finish(*versions.last().unwrap()).await;
    assert_eq!(seen.versions, versions, "the watcher saw each commit once, in order");
    let all =
        clients.final_scan("").await.into_iter().map(|(key, value)| (key.into(), value.into()));
    assert!(all.eq(seen.state), "the watcher's writes add up to the data");
    println!(
        "{name}, {seconds} s: {} commits; checked {lists} serializable and {relaxed} snapshot list transactions, \
         {ranges} seats and {blind} blind writes, {on_etcd} list transactions on the etcd port, {tools}; {} found \
         committed and {} aborted by Resolve; {repeats} repeated requests dropped; the watcher moved {} times; faults {faults:?}",
        logged.len(),
        tally.resolved_committed,
        tally.resolved_aborted,
        seen.moves,
    );
}

/// After a full disk, an embedded store goes on serving reads until it opens its files again, and fails them meanwhile.
/// Only a write shows that it has recovered. A new MongoDB cluster can also take seconds over its first write.
async fn wait_until_writable(repository: &dyn Repository) {
    let mut probe = Write::default();
    probe.delete(Space::Meta.key("probe"));
    eventually("the store takes writes", async || repository.write(probe.clone()).await.is_ok())
        .await;
}

/// Asks one node after another to upgrade the storage format, until a node succeeds.
async fn upgrade_after(delay: Duration, nodes: Vec<Client>) {
    sleep(delay).await;
    for node in nodes.iter().cycle().take(100) {
        match timeout(Duration::from_secs(3), node.upgrade()).await {
            Ok(Ok(_)) => return,
            Ok(Err(status)) => assert_ne!(reason(&status), "OLDER_RELEASE_RUNNING", "{status}"),
            Err(_) => {}
        }
        sleep(Duration::from_millis(500)).await;
    }
    panic!("the cluster was never upgraded");
}
