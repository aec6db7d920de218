//! Makes 1,000 increments through each client, while every tenth commit response is lost and a node is killed.

use futures::future::join_all;
use ordino_client::{Client, Execute, Scan};

use crate::support::{Cluster, LossyProxy, Process, Store, eventually, python};

const KEY: &str = "counter";

/// `increments` takes the nodes' addresses, and returns the counter's value after each of its increments.
async fn check(increments: impl AsyncFnOnce(Vec<String>) -> Vec<u32>) {
    let mut cluster = Cluster::start(Store::redis(), 3, &[]).await;
    let proxies = join_all(cluster.nodes.iter().map(|node| LossyProxy::to(node.port))).await;
    let judge = cluster.client(2);
    let count = async || judge.get(KEY).await.unwrap().map_or(0, |it| it.parse::<u32>().unwrap());
    let kill = async {
        // Wait for 400 increments in steps, so that each step has its own time limit.
        for goal in (0..=400).step_by(50) {
            eventually("the increments go on", async || count().await >= goal).await;
        }
        cluster.nodes[0].process.kill();
        assert!(count().await < 1000, "the kill came too late to test anything");
    };
    let (mut counts, ()) =
        tokio::join!(increments(proxies.iter().map(|it| it.address.clone()).collect()), kill);

    counts.sort();
    assert_eq!((counts, count().await), (Vec::from_iter(1..=1000), 1000));
    // This count can be below 100, because a cut connection also loses other responses, which the
    // proxy does not count.
    let lost: usize = proxies.iter().map(LossyProxy::lost).sum();
    assert!(lost >= 80, "only {lost} answers were lost");
}

async fn in_rust(increment: impl AsyncFn(&Client) -> u32) {
    check(async |nodes| {
        let client = Client::connect(nodes).await.unwrap();
        let worker = async |_| {
            let mut counts = Vec::new();
            for _ in 0..250 {
                counts.push(increment(&client).await);
            }
            counts
        };
        join_all((0..4).map(worker)).await.concat()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn through_transact() {
    in_rust(async |client| {
        let increment = client.transact(async |txn| {
            let count = txn.get_json(KEY).await?.unwrap_or(0) + 1;
            txn.put_json(KEY, &count).and(Ok(count))
        });
        increment.await.unwrap()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn through_execute() {
    in_rust(async |client| {
        let mut guess = 0;
        loop {
            let swap = Execute::default().get(KEY).put(KEY, (guess + 1).to_string());
            let swap = if guess == 0 {
                swap.if_absent(KEY)
            } else {
                swap.if_equals(KEY, guess.to_string())
            };
            match client.execute(swap).await.unwrap() {
                done if done.applied => return guess + 1,
                done => guess = serde_json::from_slice(done.values[0].as_ref().unwrap()).unwrap(),
            }
        }
    })
    .await;
}

async fn in_python(kind: &str) {
    check(async |nodes| {
        let mut command = python("clients/python/tests/increments.py");
        command.args([kind, KEY]).args(nodes);
        let run = move || {
            let mut process = Process::spawn(command);
            process.wait_for_peak_memory();
            process.wait_for("counts: ")
        };
        let counts = tokio::task::spawn_blocking(run).await.unwrap();
        counts.split(' ').map(|count| count.parse().unwrap()).collect()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn through_python() {
    in_python("blocking").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn through_python_with_asyncio() {
    in_python("asyncio").await;
}

/// Such a transaction travels in one message, under an id that was given in advance.
#[tokio::test(flavor = "multi_thread")]
async fn through_a_transact_that_makes_no_reads() {
    check(async |nodes| {
        let client = Client::connect(&nodes).await.unwrap();
        let worker = async |_| {
            let mut keys = Vec::new();
            for _ in 0..250 {
                let appended =
                    client.transact(async |txn| txn.add(KEY, 1).and(txn.append("log/", "")));
                keys.push(appended.await.unwrap().key().unwrap());
            }
            keys
        };
        let keys = join_all((0..4).map(worker)).await.concat();
        let log =
            client.transact(async |txn| txn.scan_keys(Scan::prefix("log/")).await).await.unwrap();
        keys.iter().map(|key| 1 + log.binary_search(key).unwrap() as u32).collect()
    })
    .await;
}
