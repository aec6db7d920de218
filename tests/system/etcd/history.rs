//! Revisions that are older than `history`.

use tonic::Code;

use super::{COMPACTED, assert_fails, two_nodes};
use crate::support::etcd::request_op::Request;
use crate::support::etcd::*;
use crate::support::{Cluster, eventually, open, progress};

/// Writes through Ordino's own API until the version of `revision` is no longer retained.
async fn pass_the_horizon(cluster: &Cluster, revision: i64) {
    let repository = open(&cluster.store.url()).await;
    eventually("the horizon is far past the revision", async || {
        cluster.client(0).put("native", "").await.unwrap();
        progress(&*repository).await.1.horizon.0 > revision as u64 + 20
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_revision_stays_readable_however_old_it_is() {
    let (cluster, [etcd, other]) = two_nodes(&["--history=3s"]).await;
    let (first, last) = (etcd.put("k", "1").await.unwrap(), etcd.put("k", "2").await.unwrap());
    pass_the_horizon(&cluster, last).await;
    assert_eq!(other.revision().await.unwrap(), last);

    // A client reads, another writes, and the first goes on from the revision that it has read.
    let newest = etcd.put("k", "3").await.unwrap();
    assert_eq!(
        other.range(RangeRequest { revision: last, ..get("k") }).await.unwrap().kvs[0].value,
        "2"
    );
    let mut resumed = other
        .watch(WatchCreateRequest { prev_kv: true, ..watch(get("k"), last + 1) })
        .await
        .unwrap();
    let event = resumed.events(1).await.remove(0);
    assert_eq!(
        (event.kv.unwrap().mod_revision, event.prev_kv.unwrap().mod_revision),
        (newest, last)
    );

    assert_fails(
        other.range(RangeRequest { revision: first, ..get("k") }).await,
        Code::OutOfRange,
        COMPACTED,
    );
    let mut too_old = other.watch(watch(get("k"), first)).await.unwrap();
    assert!(too_old.next().await.created);
    let cancelled = too_old.next().await;
    assert!(cancelled.canceled && cancelled.compact_revision == last, "{cancelled:?}");
}

/// Go's client resumes a quiet watch at the revision that was current when the watch was created.
#[tokio::test(flavor = "multi_thread")]
async fn a_watch_that_starts_at_an_old_current_revision_gets_all_its_events_or_is_cancelled() {
    let (cluster, [etcd, other]) = two_nodes(&["--history=1s"]).await;
    etcd.load(["a/1", "a/2", "a/3"].map(String::from).into_iter(), b"old").await.unwrap();
    let start = async |request| {
        let mut stream = other.watch(request).await.unwrap();
        assert!(stream.next().await.created);
        stream
    };
    let describe = |events: Vec<Event>| {
        let describe = |Event { r#type, kv, .. }| (r#type, kv.map(|it| (it.key, it.mod_revision)));
        Vec::from_iter(events.into_iter().map(describe))
    };

    let writes =
        [Request::RequestPut(put("a/2", "new")), Request::RequestDeleteRange(delete(get("a/1")))];
    let mixed = revision(etcd.txn(all(writes)).await.unwrap().header);
    pass_the_horizon(&cluster, mixed).await;
    assert_eq!(
        describe(start(watch(list("a/"), mixed)).await.events(2).await),
        [(0, Some((bytes("a/2"), mixed))), (1, Some((bytes("a/1"), mixed)))]
    );
    let with_previous = WatchCreateRequest { prev_kv: true, ..watch(list("a/"), mixed) };
    let cancelled = start(with_previous).await.next().await;
    assert_eq!((cancelled.canceled, cancelled.compact_revision), (true, mixed + 1));

    let cleared =
        revision(etcd.kv().delete_range(delete(list("a/"))).await.unwrap().into_inner().header);
    pass_the_horizon(&cluster, cleared).await;
    let cancelled = start(watch(list("a/"), cleared)).await.next().await;
    assert_eq!((cancelled.canceled, cancelled.compact_revision), (true, cleared + 1));
    let mut elsewhere = start(watch(get("b"), cleared)).await;
    let written = etcd.put("b", "").await.unwrap();
    assert_eq!(describe(elsewhere.events(1).await), [(0, Some((bytes("b"), written)))]);
}
