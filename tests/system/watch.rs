//! `Watch`. The fault test and the simulation move watchers between nodes.

use std::collections::BTreeMap;

use futures::future::join_all;
use ordino_client::{Bytes, Change, ErrorKind, Point, Stamp, Version, Watch, Watcher};
use ordino_proto::v1::WatchRequest;

use crate::support::{
    Cluster, Server, Store, connect, eventually, for_each_store, indexed, open, put, reason, write,
};

macro_rules! tests {
    ($store:ident) => {
        crate::support::async_tests!($store: a_large_commit_is_whole_wherever_its_values_are);
    };
}
for_each_store!(tests);

async fn next_commit(watcher: &mut Watcher) -> Change {
    loop {
        match watcher.next().await.unwrap() {
            change if change.writes.is_empty() => {}
            change => return change,
        }
    }
}

async fn a_large_commit_is_whole_wherever_its_values_are(store: Store) {
    let mut cluster = Cluster::start(store, 2, &[]).await;
    let client = connect(&cluster.nodes).await;
    let mut live = client.watch(Watch::prefix("a/")).await.unwrap();
    let start = live.next().await.unwrap();
    assert_eq!(start.writes, []);

    let value = |n: usize| {
        (!n.is_multiple_of(11))
            .then(|| Bytes::from(vec![n as u8; if n % 700 == 1 { 2 << 20 } else { n }]))
    };
    let large: BTreeMap<_, _> =
        (0..3000).map(|n| (Bytes::from(format!("a/{n}")), value(n))).collect();
    let point = write(&client, large.clone().into_iter().chain([("b".into(), None)])).await;
    let is_it =
        |change: Change| change.point == point && change.writes == Vec::from_iter(large.clone());
    assert!(is_it(next_commit(&mut live).await));

    // These overwrites move half of the values to *history*. The node that restarts afterwards can find the
    // large commit only in the repository.
    let overwrites = large.keys().step_by(2).map(|key| (key, Some("new")));
    let later = write(&client, overwrites).await;
    for _ in 0..9 {
        write(&client, (0..7000).map(|n| (format!("filler/{n}"), Some("")))).await;
    }
    indexed(&*open(&cluster.store.url()).await).await;
    cluster.nodes[0].process.restart();
    cluster.serving().await;
    let resume = Watch::prefix("a/").after(start.point);
    let mut resumed = connect(&cluster.nodes[..1]).await.watch(resume).await.unwrap();
    assert!(is_it(next_commit(&mut resumed).await));
    for watcher in [&mut live, &mut resumed] {
        assert_eq!(next_commit(watcher).await.point, later);
    }
}

#[tokio::test]
async fn marks_move_the_cursor_over_other_keys_and_an_old_cursor_is_told_the_oldest() {
    let servers = [Server::start("serve", "memory:", &["--history", "200ms"]).await];
    let client = connect(&servers).await;
    let mut quiet = client.watch(Watch::prefix("quiet/")).await.unwrap();
    let (old, new) = (put(&client, "a", "1").await, put(&client, "a", "2").await);
    eventually("a mark reaches the end", async || {
        let mark = quiet.next().await.unwrap();
        assert_eq!(mark.writes, []);
        mark.point == new
    })
    .await;

    let watch = async |point| client.watch(Watch::all().after(point)).await;
    eventually("the cursor is too old", async || watch(old).await.is_err()).await;
    let error = watch(old).await.unwrap_err();
    assert_eq!((error.kind(), error.oldest_version()), (ErrorKind::OutOfRange, Some(new.version)));
    let mut resumed = client.watch(Watch::all().after_version(new.version)).await.unwrap();
    assert_eq!(put(&client, "a", "3").await, next_commit(&mut resumed).await.point);

    for wrong in [Point { stamp: Stamp(1), ..new }, Point { version: Version(99), ..new }] {
        assert_eq!(watch(wrong).await.unwrap_err().kind(), ErrorKind::OutOfRange);
    }
    let only_a_stamp = WatchRequest { stamp: Some(1), ..Default::default() };
    assert_eq!(
        reason(&servers[0].client().kv().watch(only_a_stamp).await.unwrap_err()),
        "INVALID_ARGUMENT"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn watchers_that_do_not_read_hold_no_backlog_and_miss_nothing() {
    let flags = ["--cache-size", "1MiB"];
    let mut cluster = Cluster::start(Store::redis(), 1, &flags).await;
    // Indexing these values takes about 50 MiB. So the writer's node becomes the indexer before the two
    // nodes that are compared have started.
    let (url, writer) = (cluster.store.url(), connect(&cluster.nodes).await);
    put(&writer, "key", "first").await;
    indexed(&*open(&url).await).await;
    for _ in 0..2 {
        cluster.nodes.insert(0, Server::start("node", &url, &flags).await);
    }
    let watching = connect(&cluster.nodes[..1]).await;
    let mut watchers = join_all((0..4).map(|_| watching.watch(Watch::all()))).await;
    let mut points = Vec::new();
    for number in 0..500 {
        points.push(put(&writer, "key", vec![number as u8; 200_000]).await);
        // The stalled watchers must not hold up other calls of their client either.
        points.push(put(&watching, "key", "small").await);
    }
    // Each watcher is 100 MB behind.
    let peaks = Vec::from_iter(cluster.nodes.iter_mut().map(|node| node.process.memory().1));
    assert!(peaks[0] < peaks[1] + 40.0, "{peaks:?} MiB");

    let watcher = watchers[3].as_mut().unwrap();
    for (place, point) in points.into_iter().enumerate() {
        let change = next_commit(watcher).await;
        let first_byte = if place % 2 == 0 { (place / 2) as u8 } else { b's' };
        assert_eq!((change.point, change.writes[0].1.as_ref().unwrap()[0]), (point, first_byte));
    }
}

#[tokio::test]
async fn a_node_that_is_stopped_or_cut_off_ends_its_watches() {
    let mut cluster = Cluster::start(Store::redis(), 2, &["--max-watchers=1"]).await;
    let mut streams = Vec::new();
    for node in &cluster.nodes {
        streams.push(node.client().kv().watch(WatchRequest::default()).await.unwrap().into_inner());
    }
    let one_too_many = cluster.client(0).kv().watch(WatchRequest::default()).await;
    assert_eq!(reason(&one_too_many.unwrap_err()), "OVERLOADED");
    assert!(cluster.nodes[0].process.terminate().success());
    cluster.store.process().kill();
    for mut stream in streams {
        let ended =
            async || stream.message().await.is_err_and(|status| reason(&status) == "UNAVAILABLE");
        eventually("the watch ends", ended).await;
    }
}
