//! How the Rust client and the command line handle nodes that hang, or that belong to different clusters.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ordino_client::{Client, ErrorKind, Watch, Watcher};
use tokio::time::{Instant, sleep, timeout};

use crate::support::{
    Cluster, Process, Proxy, Server, Store, connect, eventually, on, ordino, piped, put,
};

/// A time limit that is long enough for a call to notice a hung node. It ends a call that fails to notice.
const LIMIT: Duration = Duration::from_secs(30);

async fn next_key(watcher: &mut Watcher) -> ordino_client::Bytes {
    loop {
        if let Some((key, _)) = watcher.next().await.unwrap().writes.pop() {
            return key;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_leave_a_node_that_is_frozen() {
    let mut cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let addresses = format!("{},{}", cluster.nodes[0].address, cluster.nodes[1].address);
    let (open, opening) = (connect(&cluster.nodes).await, connect(&cluster.nodes).await);
    // A client uses its nodes in turn, so one watcher of each pair is on the node that freezes.
    let mut watchers =
        vec![open.watch(Watch::all()).await.unwrap(), open.watch(Watch::all()).await.unwrap()];
    cluster.nodes[1].process.pause();
    let mut command =
        Process::spawn(ordino(&["watch", "--json", "--after", "0", "--node", &addresses]));
    put(&connect(&cluster.nodes[..1]).await, "first", "").await;
    tokio::task::block_in_place(|| command.wait_for("first"));

    cluster.nodes[1].process.resume();
    cluster.nodes[0].process.pause();
    for _ in 0..2 {
        let from_start = opening.watch(Watch::all().after_version(ordino_client::Version(0)));
        watchers.push(timeout(LIMIT, from_start).await.unwrap().unwrap());
    }
    put(&connect(&cluster.nodes[1..]).await, "second", "").await;
    for watcher in &mut watchers {
        let both = async { [next_key(watcher).await, next_key(watcher).await] };
        assert_eq!(timeout(LIMIT, both).await.unwrap(), ["first", "second"]);
    }
    tokio::task::block_in_place(|| command.wait_for("second"));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_long_call_notices_a_frozen_node() {
    let mut server = Server::start("serve", "memory:", &[]).await;
    let client = connect(std::slice::from_ref(&server)).await;
    server.process.pause();
    let calls = async {
        let (history, watch, backup) =
            tokio::join!(client.history("k"), client.watch(Watch::all()), client.backup());
        [history.err(), watch.err(), backup.err()].map(|error| error.unwrap().kind())
    };
    assert_eq!(timeout(LIMIT, calls).await.unwrap(), [ErrorKind::Unavailable; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_that_is_polled_briefly_reconnects_and_delivers() {
    let server = Server::start("serve", "memory:", &[]).await;
    let proxy = Proxy::to(server.port).await;
    let client = Client::connect([format!("127.0.0.1:{}", proxy.port)]).await.unwrap();
    let mut watcher = client.watch(Watch::all()).await.unwrap();
    proxy.delay(Duration::from_millis(200));
    proxy.cut_all();
    server.client().put("k", "").await.unwrap();
    eventually("it delivers", async || {
        timeout(Duration::from_millis(20), next_key(&mut watcher)).await.is_ok()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_cut_off_from_the_store_stalls_a_client_once() {
    let mut cluster = Cluster::start(Store::redis(), 1, &[]).await;
    let proxy = Proxy::to(cluster.store.port()).await;
    let url = cluster.store.url_through(proxy.port);
    cluster.nodes.push(Server::start("node", &url, &["--timeout", "1s"]).await);
    let (client, runs) = (connect(&cluster.nodes).await, AtomicUsize::new(0));
    let read = async || {
        let body = async |txn: &mut ordino_client::Transaction| {
            runs.fetch_add(1, SeqCst);
            txn.get("k").await
        };
        client.transact(body).await.unwrap();
    };
    proxy.freeze(true);
    let (until, mut calls) = (Instant::now() + Duration::from_secs(10), 0);
    while Instant::now() < until {
        read().await;
        calls += 1;
        sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(runs.load(SeqCst), calls + 1);

    proxy.freeze(false);
    let reads_of_second = || {
        let status =
            crate::support::json_lines(&piped(on(&cluster.nodes[1], &["status", "--json"]), "").1);
        let nodes =
            status.first().and_then(|it| it["nodes"].as_array().cloned()).unwrap_or_default();
        let is_second = |node: &&serde_json::Value| {
            node["name"].as_str().unwrap().ends_with(&cluster.nodes[1].address)
        };
        nodes.iter().find(is_second).is_some_and(|node| !node["cache_hit_rate"].is_null())
    };
    eventually("the client uses the node again", async || {
        read().await;
        reads_of_second()
    })
    .await;
}

fn check_names_both(error: &ordino_client::Error, servers: &[Server]) {
    assert_eq!(error.kind(), ErrorKind::Misconfigured, "{error}");
    assert!(servers.iter().all(|server| error.to_string().contains(&server.address)), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_of_two_clusters_are_refused() {
    let mut servers = [
        Server::start("serve", "memory:", &[]).await,
        Server::start("serve", "memory:", &[]).await,
    ];
    let addresses = servers.each_ref().map(|server| server.address.clone());
    check_names_both(&Client::connect(&addresses).await.unwrap_err(), &servers);
    let (succeeded, _, errors) =
        piped(ordino(&["put", "k", "1", "--node", &addresses.join(",")]), "");
    assert!(!succeeded && errors.contains("different clusters"), "{errors}");

    // The other cluster's node starts later, and is then the only node that answers.
    servers[1].process.kill();
    let client = Client::connect(&addresses).await.unwrap();
    put(&client, "k", "1").await;
    servers[1].process.restart();
    servers[1].serving().await;
    servers[0].process.kill();
    let read = client.transact(async |txn| txn.get("k").await).await;
    check_names_both(&read.unwrap_err(), &servers);
    let executed = client.execute(ordino_client::Execute::default().put("k", "2")).await;
    executed.unwrap_err();
    assert_eq!(servers[1].client().get("k").await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_follows_its_nodes_when_their_store_is_emptied() {
    let cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let (client, Store::Redis(redis)) = (connect(&cluster.nodes).await, &cluster.store) else {
        unreachable!()
    };
    put(&client, "k", "1").await;
    redis.ask("FLUSHALL");
    for value in ["2", "3", "4"] {
        client.transact(async |txn| txn.put("k", value)).await.unwrap();
        assert_eq!(
            client.history("k").await.unwrap().next().await.unwrap().unwrap().value.unwrap(),
            value
        );
    }
}
