//! `Execute`, and its idempotency keys.

use futures::future::join_all;
use ordino_client::{Bytes, ErrorKind, Execute, Scan};
use ordino_node::limits;
use ordino_proto::v1::{Condition, ExecuteRequest, Write};
use ordino_repository::Space;

use crate::support::{
    Cluster, Server, Store, connect, eventually, indexed, open, progress, put, reason, rows,
};

#[tokio::test(flavor = "multi_thread")]
async fn copies_on_any_node_at_any_time_apply_once_and_get_one_answer() {
    let mut cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let client = connect(&cluster.nodes).await;
    let mut firsts = Vec::new();
    let take = |round: u32| {
        let take = Execute::default().if_exists("stock").get("stock").get("absent").delete("stock");
        take.put("sold", round.to_string()).idempotency_key(format!("order {round}"))
    };
    for round in 0..20 {
        put(&client, "stock", round.to_string()).await;
        let answers = join_all((0..8).map(|_| client.execute(take(round)))).await;
        let (first, repeats): (Vec<_>, Vec<_>) =
            answers.into_iter().flatten().partition(|it| !it.repeated);
        assert_eq!((first.len(), repeats.len()), (1, 7));
        for answer in first.iter().chain(&repeats) {
            assert!(answer.applied && answer.point == first[0].point);
            assert_eq!(answer.values, [Some(round.to_string().into()), None]);
        }
        firsts.push(first[0].point);
    }

    indexed(&*open(&cluster.store.url()).await).await;
    cluster.kill();
    cluster.restart().await;
    put(&client, "stock", "new").await;
    for (round, point) in (0..).zip(firsts) {
        let again = client.execute(take(round)).await.unwrap();
        assert_eq!((again.repeated, again.point), (true, point));
    }
    let all = client.transact(async |txn| txn.scan(Scan::all()).await).await.unwrap();
    assert_eq!(
        all,
        [("sold", "19"), ("stock", "new")].map(|(k, v)| (Bytes::from(k), Bytes::from(v)))
    );
}

#[tokio::test]
async fn a_refusal_is_as_final_as_a_success() {
    let servers = [Server::start("serve", "memory:", &[]).await];
    let client = connect(&servers).await;
    let claim = Execute::default()
        .if_absent("a")
        .if_equals("door", "open")
        .put("in", "")
        .idempotency_key("k");
    let first = client.execute(claim.clone()).await.unwrap();
    put(&client, "door", "open").await;
    let late = client.execute(claim.clone()).await.unwrap();
    assert_eq!(
        (late.applied, &late.failed_conditions[..], late.point),
        (false, &[1][..], first.point)
    );

    let other = client.execute(claim.clone().put("in", "too")).await.unwrap_err();
    assert!(other.kind() == ErrorKind::Invalid && other.to_string().contains("different request"));
    assert!(client.execute(claim.idempotency_key("another")).await.unwrap().applied);
}

#[tokio::test]
async fn a_generated_key_is_collected_with_the_history_and_a_repeat_that_late_is_not_applied() {
    let cluster = Cluster::start(Store::redis(), 1, &["--history", "500ms"]).await;
    let (repository, mut kv) = (open(&cluster.store.url()).await, cluster.client(0).kv());
    let writes = vec![Write { key: "a".into(), value: Some("1".into()) }];
    let request = ExecuteRequest {
        writes,
        idempotency_key: "k".into(),
        is_key_generated: true,
        ..Default::default()
    };
    assert!(kv.execute(request.clone()).await.unwrap().into_inner().applied);
    indexed(&*repository).await;
    eventually("the marks are gone", async || rows(&*repository, Space::Current).await == 1).await;

    for known_version in [Some(0), Some(u64::MAX)] {
        let late = ExecuteRequest { known_version, ..request.clone() };
        assert_eq!(reason(&kv.execute(late).await.unwrap_err()), "VERSION_OUT_OF_RANGE");
    }
    assert!(!kv.execute(request).await.unwrap().into_inner().repeated);

    // A client that has been idle for longer than the history finds a newer `known_version` by itself.
    let client = connect(&cluster.nodes).await;
    client.execute(Execute::default().delete("a")).await.unwrap();
    let later = put(&client, "a", "2").await.version.0;
    eventually("the horizon moves on", async || progress(&*repository).await.1.horizon.0 == later)
        .await;
    assert!(client.execute(Execute::default().delete("a")).await.unwrap().applied);
}

#[tokio::test]
async fn a_bad_request_applies_nothing_even_if_its_conditions_fail() {
    let servers = [Server::start("serve", "memory:", &[]).await];
    let client = connect(&servers).await;
    put(&client, "large", vec![0; limits::VALUE_BYTES]).await;
    let fine = Execute::default().put("fine", "");
    for (bad, why) in [
        (fine.clone().if_exists("absent").put("", ""), "at least 1 byte"),
        (fine.clone().if_absent(""), "at least 1 byte"),
        (fine.clone().get("large").get("large"), "the bytes that an execute reads"),
        (fine.clone().idempotency_key([0; 257]), "is 256, and this has 257"),
        ((0..10_001).fold(fine.clone(), |it, _| it.get("a")), "is 10000, and this has 10001"),
    ] {
        let error = client.execute(bad).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(why), "{error}");
    }
    let untested = ExecuteRequest { conditions: vec![Condition::default()], ..Default::default() };
    assert_eq!(
        reason(&servers[0].client().kv().execute(untested).await.unwrap_err()),
        "INVALID_ARGUMENT"
    );
    assert_eq!(client.execute(Execute::default().get("fine")).await.unwrap().values, [None]);
}
