//! Reads old versions on real stores. The simulation checks the same calls against its model.

use std::time::{Duration, SystemTime};

use ordino_client::{Begin, Bytes, ErrorKind, Point, Scan, Stamp, Version};
use tokio::time::sleep;

use crate::support::{Cluster, Server, Store, connect, eventually, for_each_store, put, write};

macro_rules! tests {
    ($store:ident) => {
        crate::support::async_tests!($store: every_version_is_found_by_number_by_time_and_by_key);
    };
}
for_each_store!(tests);

async fn every_version_is_found_by_number_by_time_and_by_key(store: Store) {
    let cluster = Cluster::start(store, 2, &[]).await;
    let (client, before) = (connect(&cluster.nodes).await, SystemTime::now());
    let mut past = Vec::new();
    for number in 0..70 {
        // Some writes are deletes. Some values are too large for the log, and some are too large
        // for two to share a page.
        let size = [0, 10, 5000, 700_000][number % 4];
        let value = (number % 7 != 3).then(|| Bytes::from(vec![number as u8; size]));
        sleep(Duration::from_millis(2)).await;
        let point = write(&client, [("key", value.clone()), ("key2", Some("other".into()))]).await;
        past.push((point, SystemTime::now(), value));
    }

    // Check the newest versions first, while they are not indexed yet.
    let mut history = client.history("key").await.unwrap();
    for (point, time, value) in past.iter().rev() {
        let mut txn = client.begin_with(Begin::default().at_version(point.version)).await.unwrap();
        assert_eq!(txn.snapshot().await.unwrap(), *point);
        assert!(txn.get("key").await.unwrap() == *value);
        let scanned = txn.scan(Scan::all().before("key2")).await.unwrap();
        assert!(scanned.into_iter().map(|(_, value)| value).eq(value.clone()));
        assert_eq!(txn.put("key", "").unwrap_err().kind(), ErrorKind::ReadOnly);

        assert_eq!(client.version_at(*time).await.unwrap(), *point);
        let revision = history.next().await.unwrap().unwrap();
        assert!(revision.version == point.version && revision.value == *value);
        assert_eq!(client.version_at(revision.time.unwrap()).await.unwrap(), *point);
    }
    assert_eq!(history.next().await.unwrap(), None);
    assert_eq!(client.version_at(before).await.unwrap().version, Version(0));

    let (last, ..) = past[69];
    for wrong in
        [Point { stamp: Stamp(1), ..past[3].0 }, Point { version: Version(u64::MAX), ..last }]
    {
        let error = client.begin_with(Begin::default().at(wrong)).await.unwrap_err();
        assert_eq!((error.kind(), error.oldest_version()), (ErrorKind::OutOfRange, None));
    }
}

#[tokio::test]
async fn the_past_ends_at_the_horizon() {
    let servers = [Server::start("serve", "memory:", &["--history", "200ms"]).await];
    let client = connect(&servers).await;
    let (old, then) = (put(&client, "key", "old").await, SystemTime::now());
    sleep(Duration::from_millis(2)).await;
    let (new, since) = (put(&client, "key", "new").await, SystemTime::now());
    let begin = async |point| client.begin_with(Begin::default().at(point)).await;
    eventually("it is collected", async || begin(old).await.is_err()).await;

    for error in [begin(old).await.unwrap_err(), client.version_at(then).await.unwrap_err()] {
        assert_eq!(
            (error.kind(), error.oldest_version()),
            (ErrorKind::OutOfRange, Some(new.version))
        );
    }
    assert_eq!(client.version_at(since).await.unwrap(), new);
    assert_eq!(begin(new).await.unwrap().get_string("key").await.unwrap().unwrap(), "new");
    let mut history = client.history("key").await.unwrap();
    assert_eq!(history.next().await.unwrap().unwrap().version, new.version);
    assert_eq!(history.next().await.unwrap(), None);
}
