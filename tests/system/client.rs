//! The Rust client, against real nodes.

use futures::FutureExt;
use futures::future::try_join_all;
use ordino_client::{Begin, Bytes, Client, ErrorKind, Isolation, Outcome, Scan, Transaction};

use crate::support::{Cluster, Proxy, Server, Store, free_port};

async fn increment(txn: &mut Transaction) -> ordino_client::Result<usize> {
    let count = txn.get("counter").await?.map_or(0, |value| value.len()) + 1;
    txn.put("counter", "|".repeat(count)).and(Ok(count))
}

#[tokio::test(flavor = "multi_thread")]
async fn each_increment_takes_effect_once_through_cut_connections_and_a_killed_node() {
    let mut cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let proxies = [Proxy::to(cluster.nodes[0].port).await, Proxy::to(cluster.nodes[1].port).await];
    let client =
        Client::connect(proxies.iter().map(|it| format!("127.0.0.1:{}", it.port))).await.unwrap();
    let workers = try_join_all((0..4).map(|_| {
        let client = client.clone();
        tokio::spawn(async move {
            let mut counts = Vec::new();
            for _ in 0..100 {
                counts.push(client.transact(increment).await.unwrap());
            }
            counts
        })
    }));
    let faults = async {
        for round in 0.. {
            tokio::time::sleep(std::time::Duration::from_millis(rand::random_range(1..200))).await;
            proxies.iter().for_each(Proxy::cut_all);
            if round == 3 {
                cluster.nodes[0].process.kill();
            }
        }
    };
    let mut counts = tokio::select! {
        counts = workers => counts.unwrap().concat(),
        () = faults => unreachable!(),
    };
    counts.sort();
    assert_eq!(counts, Vec::from_iter(1..=400));
}

#[tokio::test]
async fn reads_see_the_snapshot_and_own_writes_over_any_number_of_pages() {
    let server = Server::start("serve", "memory:", &[]).await;
    let client = Client::connect([&server.address]).await.unwrap();
    let key = |number: usize| Bytes::from(format!("{number:04}"));
    let fill =
        async |txn: &mut Transaction| (0..2500).try_for_each(|n| txn.put(key(n), [n as u8; 3000]));
    client.transact(fill).await.unwrap();

    let mut txn = client.begin_with(Begin::default().isolation(Isolation::Snapshot)).await.unwrap();
    client.transact(async |txn| txn.delete(key(0))).await.unwrap();
    txn.delete(key(1)).unwrap();
    txn.put(key(2500), "new").unwrap();
    // This get is abandoned. Its response must not be mistaken for the response to the next call.
    assert!(txn.get(key(7)).now_or_never().is_none());
    let values = txn.get_many((0..2502).map(key)).await.unwrap();
    let expected: Vec<_> =
        (0..).map(key).zip(values).filter_map(|(key, value)| Some((key, value?))).collect();
    assert!(
        expected.iter().map(|(key, _)| key.clone()).eq((0..=2500).filter(|n| *n != 1).map(key))
    );
    assert_eq!((expected[0].1[0], expected[8].1[0], &expected[2499].1[..]), (0, 9, &b"new"[..]));

    assert!(txn.scan(Scan::all()).await.unwrap() == expected);
    let backwards = txn.scan(Scan::all().before("2000").reverse().limit(1500)).await.unwrap();
    assert!(backwards.iter().eq(expected[..1999].iter().rev().take(1500)));
    for nothing in [Scan::all().limit(0), Scan::all().before(""), Scan::prefix("1").from("2")] {
        assert_eq!(txn.scan(nothing).await.unwrap(), []);
    }
    txn.put(key(0), "mine").unwrap();
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
}

#[tokio::test]
async fn options_reach_the_node_and_transactions_leave_nothing_open() {
    let server = Server::start("serve", "memory:", &["--max-transactions=3"]).await;
    let client = Client::connect([&server.address]).await.unwrap();
    for _ in 0..20 {
        let mut txn =
            client.begin_with(Begin::default().isolation(Isolation::Snapshot)).await.unwrap();
        txn.get("counter").await.unwrap();
        client.transact(increment).await.unwrap();
        txn.put("other", "").unwrap();
        let (id, point) = (txn.id().await.unwrap(), txn.commit().await.unwrap());
        assert_eq!(client.resolve(&id).await.unwrap(), Outcome::Committed(point));

        let mut txn = client.begin_with(Begin::default().read_only().after(point)).await.unwrap();
        assert_eq!(txn.put("other", "").unwrap_err().kind(), ErrorKind::ReadOnly);
    }
}

#[tokio::test]
async fn bad_input_is_an_error_that_is_not_retried_and_applies_nothing() {
    let server = Server::start("serve", "memory:", &[]).await;
    let dead = format!("127.0.0.1:{}", free_port());
    for (addresses, kind) in [
        (vec![], ErrorKind::Invalid),
        (vec!["no port"], ErrorKind::Invalid),
        (vec![&dead], ErrorKind::Unavailable),
    ] {
        assert_eq!(Client::connect(addresses).await.unwrap_err().kind(), kind);
    }
    let client = Client::connect([&dead, &server.address]).await.unwrap();
    for (key, bytes) in [("", 1), ("large", 3 << 20), ("huge", 40 << 20)] {
        let write =
            async |txn: &mut Transaction| txn.put("fine", "").and(txn.put(key, vec![0; bytes]));
        assert_eq!(client.transact(write).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    assert_eq!(client.transact(async |txn| txn.scan(Scan::all()).await).await.unwrap(), []);
}
