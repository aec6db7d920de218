//! The core guarantees, tested on clusters of real processes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::future::try_join_all;
use ordino_proto::v1::BeginRequest;
use ordino_proto::v1::begin_request::Freshness;
use tempfile::TempDir;
use tokio::task::JoinHandle;
use tonic::{Code, Status};

use crate::anomalies::no_anomaly_occurs;
use crate::calls::reads_make_few_repository_calls;
use crate::support::{Client, Cluster, Server, Store, eventually, for_each_store};

macro_rules! tests {
    ($store:ident) => {
        crate::support::async_tests!($store: money_is_conserved, strict_begins_see_other_nodes_commits,
            acknowledged_commits_survive_kill_9, no_anomaly_occurs, reads_make_few_repository_calls);
    };
}
for_each_store!(tests);
tests!(redis_cluster);
#[cfg(feature = "mongodb")]
crate::support::async_tests!(mongodb:
    money_is_conserved,
    acknowledged_commits_survive_kill_9,
    #[ignore = "slow; run it with --include-ignored"] strict_begins_see_other_nodes_commits,
    #[ignore = "slow; run it with --include-ignored"] no_anomaly_occurs,
    #[ignore = "slow; run it with --include-ignored"] reads_make_few_repository_calls
);

async fn money_is_conserved(store: Store) {
    move_money(store, &[], 1000).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn money_is_conserved_with_withheld_reads_and_a_tiny_cache() {
    move_money(Store::redis(), &["--withhold-reads", "--cache-size", "16KiB"], 100).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn money_is_conserved_with_the_lock() {
    move_money(Store::redis(), &["--ordering=lock"], 100).await;
}

const OPENING_BALANCE: i64 = 100;

fn account(number: usize) -> String {
    format!("account/{number:04}")
}

async fn transfer(client: &Client, from: usize, to: usize, amount: i64) -> Result<(), Status> {
    let mut txn = client.begin().await?;
    for (number, change) in [(from, -amount), (to, amount)] {
        let balance: i64 = txn.get(&account(number)).await?.unwrap().parse().unwrap();
        txn.put(&account(number), balance + change).await?;
    }
    txn.commit().await.map(drop)
}

async fn balances(client: &Client, local: bool) -> Vec<i64> {
    let request = BeginRequest {
        read_only: true,
        freshness: Some(Freshness::Local(local)),
        ..Default::default()
    };
    let mut txn = client.begin_with(request).await.unwrap();
    let entries = txn.scan("account/").await.unwrap();
    txn.commit().await.unwrap();
    entries.iter().map(|(_, balance)| balance.parse().unwrap()).collect()
}

async fn move_money(store: Store, flags: &[&str], accounts: usize) {
    const CLIENTS: usize = 32;
    const TRANSFERS: usize = 100;
    let cluster = Cluster::start(store, 3, flags).await;
    let opening = (0..accounts).map(|number| (account(number), OPENING_BALANCE.to_string()));
    cluster.client(0).begin().await.unwrap().commit_with(opening).await.unwrap();

    let working = Arc::new(AtomicUsize::new(CLIENTS));
    let writers = (0..CLIENTS).map(|index| {
        let (client, working) = (cluster.client(index), Arc::clone(&working));
        tokio::spawn(async move {
            let mut made = Vec::new();
            while made.len() < TRANSFERS {
                let [from, to, amount] =
                    [accounts, accounts, 50].map(|bound| rand::random_range(0..bound));
                match transfer(&client, from, to, amount as i64).await {
                    Ok(()) => made.push((from, to, amount as i64)),
                    Err(status) => assert_eq!(status.code(), Code::Aborted, "{status}"),
                }
            }
            working.fetch_sub(1, SeqCst);
            made
        })
    });
    let writers = try_join_all(writers);
    let readers = (0..3).map(|index| {
        let (client, working) = (cluster.client(index), Arc::clone(&working));
        tokio::spawn(async move {
            let mut scans = 0;
            while working.load(SeqCst) > 0 {
                let seen = balances(&client, scans % 2 == 1).await;
                assert_eq!(
                    (seen.len(), seen.iter().sum()),
                    (accounts, accounts as i64 * OPENING_BALANCE)
                );
                scans += 1;
            }
            assert!(scans >= 2, "the reader must overlap the writers");
        })
    });
    let (made, _) = tokio::try_join!(writers, try_join_all(readers)).unwrap();

    // Check every balance, because the total would not reveal a whole transfer that was lost or applied twice.
    let mut expected = vec![OPENING_BALANCE; accounts];
    for (from, to, amount) in made.into_iter().flatten() {
        expected[from] -= amount;
        expected[to] += amount;
    }
    for index in 0..3 {
        assert_eq!(balances(&cluster.client(index), false).await, expected);
    }
}

async fn strict_begins_see_other_nodes_commits(store: Store) {
    const PAIRS: usize = 8;
    let cluster = Cluster::start(store, 3, &[]).await;
    let pairs = (0..PAIRS).map(|pair| {
        let (writer, reader) = (cluster.client(pair), cluster.client(pair + 1));
        tokio::spawn(async move {
            let key = format!("key/{pair}");
            for round in 0..10_000 / PAIRS {
                writer.put(&key, round).await.unwrap();
                assert_eq!(reader.get(&key).await.unwrap(), Some(round.to_string()));
            }
        })
    });
    try_join_all(pairs).await.unwrap();
}

/// Clients that each commit pairs of keys until their node dies.
struct Writers {
    tasks: Vec<JoinHandle<usize>>,
    round: usize,
}

impl Writers {
    /// Starts the writers, and returns once 300 commits have been acknowledged.
    async fn start(round: usize, client: impl Fn(usize) -> Client) -> Self {
        let acknowledged = Arc::new(AtomicUsize::new(0));
        let writer = |index| {
            let (client, acknowledged) = (client(index), Arc::clone(&acknowledged));
            tokio::spawn(async move {
                for number in 0..100_000 {
                    let commit = async {
                        client.begin().await?.commit_with(Self::pair(round, index, number)).await
                    };
                    if commit.await.is_err() {
                        return number;
                    }
                    acknowledged.fetch_add(1, SeqCst);
                }
                panic!("the node was never killed");
            })
        };
        let tasks = (0..8).map(writer).collect();
        eventually("300 commits are acknowledged", async || acknowledged.load(SeqCst) >= 300).await;
        Self { tasks, round }
    }

    /// The first value is small enough to be stored inline in the log. The second is stored only
    /// in the write set.
    fn pair(round: usize, writer: usize, number: usize) -> [(String, String); 2] {
        [1, 2000].map(|copies| {
            (format!("{round}/{writer}/{number}/{copies}"), number.to_string().repeat(copies))
        })
    }

    /// Checks that every acknowledged pair is stored. A pair that was in flight at the crash must be stored
    /// whole or not at all.
    async fn check(self, clients: &[Client]) {
        let counts = try_join_all(self.tasks).await.unwrap();
        for client in clients {
            let found =
                client.begin().await.unwrap().scan(&format!("{}/", self.round)).await.unwrap();
            let (found, mut expected) = (BTreeMap::from_iter(found), BTreeMap::new());
            for (writer, &count) in counts.iter().enumerate() {
                let in_flight = found.contains_key(&Self::pair(self.round, writer, count)[0].0);
                expected.extend(
                    (0..count + usize::from(in_flight))
                        .flat_map(|n| Self::pair(self.round, writer, n)),
                );
            }
            assert!(
                found == expected,
                "{} keys were found, and {} expected",
                found.len(),
                expected.len()
            );
        }
    }

    async fn stopped(&self) {
        eventually("the writers stop", async || self.tasks.iter().all(JoinHandle::is_finished))
            .await;
    }
}

async fn acknowledged_commits_survive_kill_9(store: Store) {
    let mut cluster = Cluster::start(store, 3, &[]).await;
    let mut rounds = Vec::new();
    for round in 0..3 {
        let writers = Writers::start(round, |index| cluster.client(index)).await;
        cluster.kill();
        writers.stopped().await;
        cluster.restart().await;
        rounds.push(writers);
    }
    // This commit is ordered after any request that a crash left in flight.
    cluster.client(0).put("last", "").await.unwrap();
    let late = Server::start("node", &cluster.store.url(), &[]).await;
    for writers in rounds {
        writers.check(&[cluster.client(0), cluster.client(1), late.client()]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn acknowledged_commits_survive_kill_9_of_serve_on_a_file() {
    let directory = TempDir::new().unwrap();
    let mut server =
        Server::start("serve", &format!("file:{}", directory.path().display()), &[]).await;
    let mut rounds = Vec::new();
    for round in 0..3 {
        let writers = Writers::start(round, |_| server.client()).await;
        server.process.kill();
        writers.stopped().await;
        server.process.restart();
        server.serving().await;
        rounds.push(writers);
    }
    for writers in rounds {
        writers.check(&[server.client()]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_joins_a_cluster_whose_sequencer_is_in_serve() {
    let store = Store::redis();
    let serve = Server::start("serve", &store.url(), &[]).await;
    let node = Server::start("node", &store.url(), &[]).await;
    node.client().put("from", "node").await.unwrap();
    assert_eq!(serve.client().get("from").await.unwrap().as_deref(), Some("node"));
}
