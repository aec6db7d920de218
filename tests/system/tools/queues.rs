//! Queues of jobs.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::future::try_join_all;
use ordino_node::Node;
use ordino_node::common::{Database, ErrorKind, Execute, Job, Result, Scan, Transaction};
use ordino_repository::{Space, Write, async_trait};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::{HOUR, SECOND, assert_fails, on_nodes_and_clients, read};
use crate::support::{Hooked, Hooks, indexed, with_lock};

on_nodes_and_clients!(
    one_worker_gets_the_jobs_in_order,
    pushes_and_acknowledgements_commit_with_their_transactions,
    a_claim_wakes_up_for_a_push_on_another_node,
    a_dead_workers_job_comes_back_and_its_work_is_refused,
    racing_workers_do_each_job_once,
);

const NOW: Duration = Duration::ZERO;

async fn push_numbers(db: &impl Database, count: usize) -> Result<()> {
    db.transact(async |txn| (0..count).try_for_each(|n| txn.push("jobs", n.to_string()))).await
}

async fn one_worker_gets_the_jobs_in_order([db, other]: [impl Database; 2]) -> Result<()> {
    // There are more held claims than fit on one page of the claimer's scan.
    push_numbers(&other, 150).await?;
    other.execute(Execute::default().push("jobs", "150").push("jobs2", "elsewhere")).await?;
    for expected in 0..=150 {
        assert_eq!(db.queue("jobs").claim(NOW).await?.unwrap().value, expected.to_string());
    }
    assert_eq!(other.queue("jobs").claim(SECOND / 10).await?, None);
    assert_eq!(db.begin().await?.count(Scan::all()).await?, 0, "jobs are not among users' keys");
    Ok(())
}

async fn pushes_and_acknowledgements_commit_with_their_transactions(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let (queue, large) = (other.queue("jobs"), vec![7; 2 << 20]);
    let mut txn = db.begin().await?;
    txn.push(&queue, &large)?;
    txn.get("sends what is buffered").await?;
    assert_eq!(queue.claim(NOW).await?, None);
    txn.commit().await?;
    let job = queue.claim(NOW).await?.unwrap();
    assert!(job.value == large);

    let finish = Execute::default().acknowledge(&job).add("done", 1);
    assert!(!db.execute(finish.clone().if_exists("absent")).await?.applied);
    db.execute(finish.clone()).await?;
    assert_fails(db.execute(finish).await, ErrorKind::Expired, "already acknowledged");
    assert_eq!(read(&db, "done").await.unwrap(), "1");
    for id in ["", "@", "1@x", "é@1"] {
        let forged = Execute::default().acknowledge(&Job::new("jobs", id.into(), "".into()));
        assert_fails(db.execute(forged).await, ErrorKind::Invalid, "job");
    }
    Ok(())
}

async fn a_claim_wakes_up_for_a_push_on_another_node(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let queue = db.queue("jobs");
    let push_later = async {
        sleep(SECOND / 4).await;
        push_numbers(&other, 2).await
    };
    let (first, second, ()) = tokio::try_join!(queue.claim(HOUR), queue.claim(HOUR), push_later)?;
    let mut values = [first.unwrap().value, second.unwrap().value];
    values.sort();
    assert_eq!(values, ["0", "1"]);
    Ok(())
}

async fn a_dead_workers_job_comes_back_and_its_work_is_refused(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    push_numbers(&db, 1).await?;
    let timed = db.queue("jobs").claim_for(NOW, SECOND / 5).await?.unwrap();
    let lease = other.lease(HOUR).await?;
    let leased = other.queue("jobs").claim_for(HOUR, &lease).await?.unwrap();
    let mut paused = other.begin().await?;
    paused.snapshot().await?;
    paused.acknowledge(&leased)?;
    lease.revoke().await?;

    let last = db.queue("jobs").claim(NOW).await?.unwrap();
    assert_fails(paused.commit().await, ErrorKind::Conflict, "a queue");
    for old in [timed, leased] {
        assert_eq!(old.id.split('@').next(), last.id.split('@').next());
        let finish = Execute::default().acknowledge(&old).add("done", 1);
        assert_fails(db.execute(finish).await, ErrorKind::Expired, "has run out");
    }
    db.execute(Execute::default().acknowledge(&last).add("done", 1)).await?;
    assert_eq!(read(&other, "done").await.unwrap(), "1");
    Ok(())
}

async fn racing_workers_do_each_job_once<D: Database>(nodes: [D; 2]) -> Result<()> {
    push_numbers(&nodes[0], 400).await?;
    let work = async |db: &D| {
        while let Some(job) = db.queue("jobs").claim_for(NOW, HOUR).await? {
            let done = [b"done/", &job.value[..]].concat();
            db.execute(Execute::default().acknowledge(&job).add(done, 1)).await?;
        }
        Result::<()>::Ok(())
    };
    try_join_all(nodes.iter().cycle().take(16).map(work)).await?;
    let done = nodes[1].begin().await?.scan_json::<i64>(Scan::prefix("done/")).await?;
    assert_eq!(Vec::from_iter(done.into_iter().map(|(_, times)| times)), [1; 400]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_claimers_of_one_node_take_exactly_the_oldest_jobs() {
    let node = Node::open("memory:").await.unwrap();
    push_numbers(&node, 1000).await.unwrap();
    let claimers = (0..8).map(|_| node.queue("jobs")).map(|queue| {
        tokio::spawn(async move {
            for _ in 0..100 {
                queue.claim_for(HOUR, HOUR).await.unwrap().unwrap();
            }
        })
    });
    try_join_all(Vec::from_iter(claimers)).await.unwrap();
    assert_eq!(node.queue("jobs").claim(NOW).await.unwrap().unwrap().value, "800");
}

#[tokio::test(start_paused = true)]
async fn a_claim_lasts_thirty_seconds_and_the_job_keeps_its_place() {
    let (node, started) = (Node::open("memory:").await.unwrap(), Instant::now());
    let queue = node.queue("jobs");
    push_numbers(&node, 1).await.unwrap();
    queue.claim(NOW).await.unwrap().unwrap();
    queue.claim(HOUR).await.unwrap().unwrap();
    assert_eq!(started.elapsed().as_secs(), 30);
    Database::execute(&node, Execute::default().push("jobs", "newer")).await.unwrap();
    sleep(31 * SECOND).await;
    assert_eq!(queue.claim(NOW).await.unwrap().unwrap().value, "0");
}

/// Holds back every fold until it gets a permit, and notes the size of the largest fold.
struct LateFolds(Semaphore, AtomicUsize);

#[async_trait]
impl Hooks for LateFolds {
    async fn before_write(&self, write: &Write) {
        if write.changes.keys().any(|key| key.space == Space::Current) {
            drop(self.0.acquire().await);
            self.1.fetch_max(write.changes.values().flatten().map(|row| row.len()).sum(), SeqCst);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn large_jobs_are_folded_a_few_at_a_time() {
    let store = Hooked::new(LateFolds(Semaphore::new(0), 0.into())).await;
    let node = Node::with_repository(store.clone(), with_lock()).await.unwrap();
    let push = Execute::default().push("jobs", vec![1; 2 << 20]);
    try_join_all((0..15).map(|_| Database::execute(&node, push.clone()))).await.unwrap();
    store.hooks.0.add_permits(1);
    indexed(&*store).await;
    assert!((2 << 20..6 << 20).contains(&store.hooks.1.load(SeqCst)));
}
