//! Failovers of Redis that lose nothing.

use std::time::Duration;

use ordino_proto::v1::Outcome;
use tokio::time::{Instant, sleep};

use crate::support::{Proxy, Redis, Sentinel, Server, eventually, refusal};

#[tokio::test(flavor = "multi_thread")]
async fn a_planned_failover_loses_no_acknowledged_commit() {
    let master = Redis::start();
    let replica = master.start_replica();
    let sentinel = Sentinel::start(&master);
    let server = Server::start("serve", &sentinel.url(), &[]).await;
    let client = server.client();
    let (stop, mut stopped) = tokio::sync::oneshot::channel();
    let writer = tokio::spawn(async move {
        let mut acknowledged = Vec::new();
        for key in
            (0..).map(|number| format!("{number:06}")).take_while(|_| stopped.try_recv().is_err())
        {
            acknowledged.extend(client.put(&key, "").await.is_ok().then_some(key));
            sleep(Duration::from_millis(5)).await;
        }
        acknowledged
    });
    sleep(Duration::from_millis(500)).await;
    tokio::task::block_in_place(|| sentinel.fail_over_to(&replica));
    // Until the sentinel demotes the old master, that server accepts writes that it will later drop.
    tokio::task::block_in_place(|| master.wait_until_following());
    stop.send(()).unwrap();
    let acknowledged = writer.await.unwrap();

    let client = server.client();
    eventually("commits work", async || client.put("last", "").await.is_ok()).await;
    let stored = client.begin().await.unwrap().scan("").await.unwrap();
    let is_lost = |key: &&String| stored.binary_search_by(|(stored, _)| stored.cmp(key)).is_err();
    assert!(acknowledged.len() > 10);
    assert_eq!(acknowledged.iter().filter(is_lost).count(), 0, "of {}", acknowledged.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sentinel_that_missed_the_failover_is_not_believed() {
    let (old, new) = (Redis::start(), Redis::start());
    let _replica = old.start_replica();
    let stale = Sentinel::start(&old);
    let promoted = new.start_replica();
    let current = Sentinel::start(&new);
    tokio::task::block_in_place(|| current.fail_over_to(&promoted));

    let url = stale.url().replace("/main", &format!(",127.0.0.1:{}/main", current.port));
    Server::start("serve", &url, &[]).await.client().put("k", "1").await.unwrap();
    assert_eq!((old.ask("DBSIZE"), promoted.ask("EXISTS {ordino}:log")), ("0".into(), "1".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_min_replicas_nobody_learns_of_a_commit_that_no_replica_has() {
    let master = Redis::start_with(&["--repl-diskless-sync-delay", "0"]);
    let replication = Proxy::to(master.port).await;
    let replica = Redis::start_with(&["--replicaof", "127.0.0.1", &replication.port.to_string()]);
    tokio::task::block_in_place(|| replica.wait_until_following());
    refusal(&format!("{}?min_replicas=all", master.url()), "min_replicas must be a number").await;
    refusal(&format!("{}?min_replicas=2", master.url()), "only 1 replicas").await;

    // `hasty` does not wait for replicas, so its commit is in the master's log, where `careful` can find it.
    let hasty = Server::start("serve", &master.url(), &[]).await;
    let url = format!("{}?min_replicas=1", master.url());
    let mut careful = Server::start("node", &url, &["--timeout", "2s"]).await;
    let client = careful.client();
    client.put("k", "replicated").await.unwrap();
    let mut own = client.begin().await.unwrap();

    replication.freeze(true);
    let mut txn = hasty.client().begin().await.unwrap();
    txn.commit_with([("k".into(), "not replicated".into())]).await.unwrap();
    let until = Instant::now() + Duration::from_secs(3);
    while Instant::now() < until {
        let (read, resolved) = tokio::join!(client.get("k"), client.resolve(&txn.id));
        assert!(read.is_err() && resolved.is_err(), "{read:?} {resolved:?}");
    }
    own.commit_with([("own".into(), "".into())]).await.unwrap_err();

    replication.freeze(false);
    careful.serving().await;
    assert_eq!(client.resolve(&txn.id).await.unwrap().outcome(), Outcome::Committed);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_min_replicas_the_death_of_the_master_loses_nothing() {
    let mut master = Redis::start_with(&["--repl-diskless-sync-delay", "0"]);
    let replication = Proxy::to(master.port).await;
    let replica = Redis::start_with(&["--replicaof", "127.0.0.1", &replication.port.to_string()]);
    tokio::task::block_in_place(|| replica.wait_until_following());
    let url = format!("{}?min_replicas=1", master.url());
    let server = Server::start("serve", &url, &["--timeout", "3s"]).await;
    let client = server.client();
    replication.delay(Duration::from_millis(100));
    for value in 0..5 {
        client.put("k", value).await.unwrap();
    }
    replication.freeze(true);
    master.process.kill();
    replica.ask("REPLICAOF NO ONE");
    let survivor = Server::start("serve", &replica.url(), &[]).await;
    assert_eq!(survivor.client().get("k").await.unwrap().as_deref(), Some("4"));
}
