//! Under contention, a transaction that must lose never reaches the log, and a long writer still finishes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use ordino_node::{ErrorKind, Node, Options, Transaction, Version};
use ordino_proto::v1::{BeginRequest, GetManyRequest};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::{Code, Status};

use crate::support::{Client, Cluster, Store, eventually};

const KEYS: usize = 1000;
const ATTEMPTS: usize = 20;

fn key(number: usize) -> String {
    format!("key/{number:04}")
}

/// Starts 16 clients that overwrite the keys until the `JoinSet` is dropped. Also returns a
/// counter of their commits.
fn overwrite(client: &Client) -> (JoinSet<()>, Arc<AtomicUsize>) {
    let (mut writers, commits) = (JoinSet::new(), Arc::new(AtomicUsize::new(0)));
    for _ in 0..16 {
        let (client, commits) = (client.clone(), Arc::clone(&commits));
        writers.spawn(async move {
            while client.put(&key(rand::random_range(0..KEYS)), "short").await.is_ok() {
                commits.fetch_add(1, SeqCst);
            }
        });
    }
    (writers, commits)
}

/// Runs `trial` repeatedly, each time after checking that the short writers are committing. `trial` gets its
/// number and the count of their commits, and returns how many attempts it took.
async fn among_short_writers(
    cluster: &Cluster,
    trials: usize,
    trial: impl AsyncFn(usize, &AtomicUsize) -> usize,
) {
    let (mut writers, commits) = overwrite(&cluster.client(0));
    let mut attempts = Vec::new();
    for number in 0..trials {
        let before = commits.load(SeqCst);
        while commits.load(SeqCst) < before + 64 {
            assert!(writers.try_join_next().is_none(), "a short writer failed");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        attempts.push(trial(number, &commits).await);
    }
    attempts.sort();
    println!("attempts: median {}, most {}", attempts[trials / 2], attempts[trials - 1]);
    assert!(attempts[trials - 1] <= ATTEMPTS, "{attempts:?}");
    assert!(attempts[trials / 2] > 1, "the short writers were not in the way: {attempts:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_writer_finishes_among_short_ones_on_another_node() {
    for ordering in [ordino_node::Ordering::Sequencer, ordino_node::Ordering::Lock] {
        let is_lock = ordering == ordino_node::Ordering::Lock;
        let cluster =
            Cluster::start(Store::redis(), 1, if is_lock { &["--ordering=lock"] } else { &[] })
                .await;
        let mut options = Options::default();
        options.ordering = ordering;
        let node = Node::open_with(&cluster.store.url(), options).await.unwrap();
        among_short_writers(&cluster, 100, async |number, commits| {
            let attempts = AtomicUsize::new(0);
            let long = async |txn: &mut Transaction| {
                // On a busy machine the reads could all fit between two batches of short writes. So the first
                // attempt waits until some short writer has begun a commit after its snapshot, and finished it.
                if attempts.fetch_add(1, SeqCst) == 0 {
                    let before = commits.load(SeqCst);
                    eventually("a short writer commits", async || {
                        commits.load(SeqCst) > before + 16
                    })
                    .await;
                }
                for number in 0..KEYS {
                    txn.get(key(number)).await?;
                }
                txn.put(key(number), "long")
            };
            node.transact(long).await.unwrap();
            attempts.into_inner()
        })
        .await;
    }
}

/// `TRIALS=100` runs as many trials as the embedded test above, which takes minutes.
#[tokio::test(flavor = "multi_thread")]
async fn a_long_writer_finishes_over_grpc_without_a_retry_key() {
    let cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let client = cluster.client(1);
    let attempt = async |number: usize| -> Result<_, Status> {
        let mut txn = client.begin_with(BeginRequest::default()).await?;
        // A transaction that writes first can be aborted partway through its reads.
        if number % 3 == 2 {
            txn.put(&key(number), "long").await?;
        }
        // Each call reads several keys, because reservations help only an attempt that takes
        // under a few seconds.
        for first in (0..KEYS).step_by(25) {
            let keys = (first..first + 25).map(|number| key(number).into()).collect();
            txn.kv.get_many(GetManyRequest { txn: txn.id.clone(), keys, mode: 0 }).await?;
        }
        txn.commit_with([(key(number), "long".into())]).await
    };
    let trials = std::env::var("TRIALS").map_or(3, |trials| trials.parse().unwrap());
    among_short_writers(&cluster, trials, async |number, _| {
        for attempts in 1..=ATTEMPTS {
            let started = Instant::now();
            let ended = attempt(number).await;
            println!("trial {number}, attempt {attempts}: {:.2?}", started.elapsed());
            match ended {
                Ok(_) => return attempts,
                Err(status) => assert_eq!(status.code(), Code::Aborted),
            }
        }
        usize::MAX
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_must_lose_to_one_in_flight_never_reaches_the_log() {
    let node = Node::open("memory:").await.unwrap();
    let mut rivals = Vec::new();
    for number in 0..20 {
        let mut txn = node.begin().await.unwrap();
        match number % 2 {
            0 => drop(txn.get("counter").await.unwrap()),
            _ => drop(txn.scan(ordino_node::Scan::prefix("c")).await.unwrap()),
        }
        txn.put("counter", "1").unwrap();
        rivals.push(txn.commit());
    }
    // Advance the paused clock, or the node would mistake each rival for a retry of the previous rival.
    tokio::time::sleep(Duration::from_millis(1)).await;
    let outcomes = join_all(rivals).await;
    let conflicts = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
    assert_eq!(conflicts.filter(|error| error.key() == Some(b"counter")).count(), 19);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(node.begin().await.unwrap().snapshot().version, Version(1));
}

/// This test runs on tokio's paused clock, so the times are exact.
#[tokio::test(start_paused = true)]
async fn a_reservation_holds_up_only_writes_to_its_keys_and_only_for_its_lease() {
    let node = Node::open("memory:").await.unwrap();
    let put = async |key: &'static str| {
        let started = Instant::now();
        node.transact(async |txn| txn.put(key, "")).await.unwrap();
        started.elapsed()
    };
    put("warm-up").await;
    for _ in 0..3 {
        let mut starving =
            node.begin_with(ordino_node::Begin::default().retry_key(7)).await.unwrap();
        starving.get("wanted").await.unwrap();
        assert_eq!(put("wanted").await, Duration::ZERO);
        starving.put("result", "").unwrap();
        assert_eq!(starving.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    }
    assert_eq!(put("other").await, Duration::ZERO);
    assert_eq!(put("wanted").await, Duration::from_millis(50));
    assert_eq!(put("wanted").await, Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_reservation_ends_with_its_transaction_or_when_that_is_past_helping() {
    let node = Node::open("memory:").await.unwrap();
    let begin =
        async |key| node.begin_with(ordino_node::Begin::default().retry_key(key)).await.unwrap();
    let overwrite = async || {
        let started = Instant::now();
        node.transact(async |txn| txn.put("wanted", "")).await.unwrap();
        started.elapsed()
    };
    // Makes a transaction lose a conflict, and returns how long the winner waited.
    let lose = async |key, work: Duration| {
        let mut starving = begin(key).await;
        starving.get("wanted").await.unwrap();
        let waited = overwrite().await;
        tokio::time::sleep(work).await;
        assert!(starving.commit_with([("result", Some(""))]).await.is_err());
        waited
    };
    overwrite().await;
    for _ in 0..3 {
        lose(1, Duration::ZERO).await;
    }
    drop(begin(1).await);
    assert_eq!(overwrite().await, Duration::ZERO);

    let mut waits = Vec::new();
    for _ in 0..7 {
        waits.push(lose(2, Duration::from_secs(2)).await.as_secs());
    }
    assert_eq!(waits, [0, 0, 0, 5, 5, 0, 0]);
}

#[tokio::test]
async fn commit_and_begin_starts_exactly_at_the_commit_with_no_reads() {
    let node = Node::open("memory:").await.unwrap();
    let mut txn = node.begin().await.unwrap();
    let start = txn.snapshot();
    txn.get("read").await.unwrap();
    node.transact(async |txn| txn.put("read", "changed")).await.unwrap();

    let mut txn = txn.commit_and_begin().await.unwrap();
    assert_eq!((txn.snapshot(), txn.peek("read").await.unwrap()), (start, None));
    txn.put("written", "yes").unwrap();
    let mut txn = txn.commit_and_begin().await.unwrap();
    assert_eq!(txn.snapshot().version, Version(2));
    assert_eq!(txn.get("written").await.unwrap().unwrap(), "yes");
}

/// If every loser retried at once, the runs would grow with the square of the number of clients.
#[tokio::test(flavor = "multi_thread")]
async fn remote_clients_that_lose_over_one_key_retry_one_at_a_time() {
    let cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let (client, runs) = (crate::support::connect(&cluster.nodes).await, AtomicUsize::new(0));
    let increment = async |txn: &mut ordino_client::Transaction| {
        runs.fetch_add(1, SeqCst);
        let count = txn.get_json::<u32>("count").await?.unwrap_or(0);
        txn.put_json("count", &(count + 1))
    };
    futures::future::try_join_all((0..200).map(|_| client.transact(increment))).await.unwrap();
    assert_eq!(cluster.client(0).get("count").await.unwrap().unwrap(), "200");
    let runs = runs.into_inner();
    println!("{runs} runs");
    assert!(runs <= 1000, "{runs} runs");
}

#[tokio::test(start_paused = true)]
async fn the_oldest_loser_goes_first_and_an_idle_loser_holds_the_queue_for_one_second() {
    let node = Node::open("memory:").await.unwrap();
    let begin =
        async |key| node.begin_with(ordino_node::Begin::default().retry_key(key)).await.unwrap();
    for key in 1..=3 {
        let mut loser = begin(key).await;
        loser.get("wanted").await.unwrap();
        node.transact(async |txn| txn.put("wanted", "")).await.unwrap();
        assert!(loser.commit_with([("wanted", Some(""))]).await.is_err());
    }
    let (_idle, started) = (begin(3).await, Instant::now());
    let retry = async |key| {
        let (_txn, waited) = (begin(key).await, started.elapsed());
        tokio::time::sleep(Duration::from_millis(10)).await;
        waited.as_millis()
    };
    assert_eq!(tokio::join!(retry(2), retry(1)), (1010, 1000));
}

#[tokio::test(start_paused = true)]
async fn transactions_that_only_read_a_changed_key_retry_side_by_side() {
    let (node, started) = (Node::open("memory:").await.unwrap(), Instant::now());
    let readers = (0..20).map(|number| {
        node.transact(async move |txn| {
            txn.get("settings").await?;
            tokio::time::sleep(Duration::from_millis(100)).await;
            txn.put(key(number), "")
        })
    });
    let change = async {
        tokio::time::sleep(Duration::from_millis(90)).await;
        node.transact(async |txn| txn.put("settings", "")).await.unwrap();
    };
    tokio::join!(futures::future::try_join_all(readers), change).0.unwrap();
    assert_eq!(started.elapsed(), Duration::from_millis(200));
}
