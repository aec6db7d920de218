//! Watches: progress, future starts, fragments, slow clients, and nodes that fail.

use tonic::Code;

use super::{assert_fails, one_node, two_nodes};
use crate::support::etcd::request_op::Request;
use crate::support::etcd::*;
use crate::support::eventually;

fn revisions(events: &[Event]) -> Vec<i64> {
    events.iter().map(|event| event.kv.as_ref().unwrap().mod_revision).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn progress_never_overtakes_an_event() {
    let (_cluster, [writer, reader]) = two_nodes(&[]).await;
    let mut written = Vec::new();
    for _ in 0..300 {
        written.push(writer.put("a/1", "").await.unwrap());
    }
    let mut stream = reader.watch(watch(list("a/"), written[0])).await.unwrap();
    assert!(stream.next().await.created);
    let mut seen = Vec::new();
    for round in 0..100 {
        let newest = writer.put(if round % 2 == 0 { "a/2" } else { "b" }, "").await.unwrap();
        written.extend((round % 2 == 0).then_some(newest));
        stream.ask_for_progress();
        let progress = loop {
            match stream.next().await {
                response if response.events.is_empty() => break response,
                response => seen.extend(revisions(&response.events)),
            }
        };
        assert_eq!((progress.watch_id, revision(progress.header)), (-1, newest));
        assert_eq!(seen, written);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_requests_for_progress_holds_up_neither_events_nor_answers() {
    let (_cluster, [writer, reader]) = two_nodes(&[]).await;
    let mut stream = reader.watch(watch(get("k"), 0)).await.unwrap();
    assert!(stream.next().await.created);
    let (mut written, mut seen, mut reached) = (Vec::new(), Vec::new(), 0);
    for _ in 0..50 {
        written.push(writer.put("k", "").await.unwrap());
        (0..500).for_each(|_| stream.ask_for_progress());
    }
    while Some(&reached) < written.last() {
        match stream.next().await {
            response if response.events.is_empty() => {
                reached = revision(response.header);
                assert_eq!(seen, written[..written.partition_point(|it| *it <= reached)]);
            }
            response => seen.extend(revisions(&response.events)),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_that_is_far_behind_does_not_hold_up_a_later_one() {
    const WRITES: usize = 400;
    let (_node, etcd) = one_node(&[]).await;
    let first = etcd.put("large", vec![0; 100_000]).await.unwrap();
    for _ in 1..WRITES {
        etcd.put("large", vec![0; 100_000]).await.unwrap();
    }
    let last = etcd.put("small", "").await.unwrap();
    let mut stream = etcd.watch(watch(get("large"), first)).await.unwrap();
    assert!(stream.next().await.created);
    let mut received = stream.next().await.events.len();
    stream.create(watch(get("small"), last));
    loop {
        match stream.next().await {
            response if response.watch_id == 0 => received += response.events.len(),
            response if response.created => {}
            response => break assert_eq!(revisions(&response.events), [last]),
        }
        // A slow client.
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    assert!(received < WRITES, "the later watcher had to wait for the earlier one");
}

#[tokio::test]
async fn a_watch_from_the_revision_of_an_empty_store_gets_progress() {
    let (_node, etcd) = one_node(&[]).await;
    let mut stream = etcd.watch(watch(get("k"), 1)).await.unwrap();
    assert!(stream.next().await.created);
    stream.ask_for_progress();
    let progress = stream.next().await;
    assert_eq!((progress.watch_id, revision(progress.header)), (-1, 1));
}

#[tokio::test]
async fn a_future_start_gets_neither_events_nor_progress_before_it() {
    let (_node, etcd) = one_node(&[]).await;
    let start = etcd.put("k", "").await.unwrap() + 5;
    let mut stream = etcd.watch(watch(get("k"), start)).await.unwrap();
    assert!(stream.next().await.created);
    stream.ask_for_progress();
    while etcd.put("k", "").await.unwrap() < start {}
    assert_eq!(revisions(&stream.next().await.events), [start]);
    assert_eq!(revision(stream.next().await.header), start);
}

#[tokio::test]
async fn a_quiet_watcher_hears_of_progress_if_it_asks() {
    let (_node, etcd) = one_node(&[]).await;
    let mut stream = etcd.watch(watch(get("silent"), 0)).await.unwrap();
    stream.create(WatchCreateRequest { progress_notify: true, ..watch(get("quiet"), 0) });
    assert!(stream.next().await.created && stream.next().await.created);
    let newest = etcd.put("other", "").await.unwrap();
    eventually("progress reaches the write", async || {
        let progress = stream.next().await;
        assert_eq!((progress.watch_id, progress.events.len()), (1, 0));
        revision(progress.header) == newest
    })
    .await;
}

#[tokio::test]
async fn a_watch_at_the_compacted_revision_has_its_deletes() {
    let (_node, etcd) = one_node(&[]).await;
    etcd.put("k", "old").await.unwrap();
    let deleted =
        revision(etcd.kv().delete_range(delete(get("k"))).await.unwrap().into_inner().header);
    etcd.compact(deleted).await.unwrap();
    let mut stream =
        etcd.watch(WatchCreateRequest { prev_kv: true, ..watch(get("k"), deleted) }).await.unwrap();
    let event = stream.events(1).await.remove(0);
    assert_eq!((event.r#type, event.prev_kv.unwrap().value), (1, bytes("old")));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_revision_is_split_only_on_request() {
    let (_node, etcd) = one_node(&[]).await;
    // The previous values are more than the hub will hold.
    etcd.load((0..70).map(|number| format!("big/{number:02}")), &vec![7; 1_000_000]).await.unwrap();
    let request = WatchCreateRequest { prev_kv: true, ..watch(list("big/"), 0) };
    let (mut whole, mut split) = (
        etcd.watch(request.clone()).await.unwrap(),
        etcd.watch(WatchCreateRequest { fragment: true, ..request }).await.unwrap(),
    );
    assert!(whole.next().await.created && split.next().await.created);
    etcd.kv().delete_range(delete(list("big/"))).await.unwrap();

    let all = whole.next().await;
    assert_eq!((all.events.len(), all.fragment), (70, false));
    for (number, event) in all.events.into_iter().enumerate() {
        let part = split.next().await;
        assert!(part.events == [event] && part.fragment == (number < 69));
    }
    let next = etcd.put("big/new", "").await.unwrap();
    assert_eq!(revisions(&split.events(1).await), [next]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_stops_reading_loses_nothing_and_holds_up_nobody() {
    let (mut cluster, [writer, _]) = two_nodes(&["--cache-size=8MiB"]).await;
    let open = async || {
        cluster.nodes[1]
            .etcd()
            .watch(WatchCreateRequest { prev_kv: true, ..watch(get("k"), 0) })
            .await
            .unwrap()
    };
    let (mut stalled, mut reading) = (open().await, open().await);
    assert!(stalled.next().await.created && reading.next().await.created);
    let mut written = Vec::new();
    for number in 0..600 {
        written.push(writer.put("k", vec![number as u8; 250_000]).await.unwrap());
        assert_eq!(revisions(&reading.events(1).await), written[number..]);
    }
    let (_, peak) = cluster.nodes[1].process.memory();
    assert!(
        peak < 200.0,
        "the events and their previous values take 300 MB, and the node took {peak} MiB"
    );
    for (number, revision) in written.into_iter().enumerate() {
        let Event { kv, prev_kv, .. } = stalled.events(1).await.remove(0);
        assert_eq!(kv.map(|it| (it.mod_revision, it.value[0])), Some((revision, number as u8)));
        assert_eq!(prev_kv.map(|it| it.version), Some(number as i64).filter(|it| *it > 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_watchers_join_one_stream_while_writes_go_on() {
    let (_cluster, [writer, reader]) = two_nodes(&[]).await;
    let first = writer.put("a/0", "").await.unwrap();
    let mut stream = reader.watch(watch(list("a/"), first)).await.unwrap();
    let mut written = vec![first];
    for number in 1..200 {
        let puts = ["a/z", "a/b"].map(|key| Request::RequestPut(put(key, "")));
        written.extend([revision(writer.txn(all(puts)).await.unwrap().header); 2]);
        if number % 10 == 0 {
            stream.create(WatchCreateRequest {
                prev_kv: number % 20 == 0,
                ..watch(list("a/"), first)
            });
        }
    }
    let mut seen = vec![Vec::new(); 20];
    while seen.iter().any(|events| events.len() < written.len()) {
        let response = stream.next().await;
        seen[response.watch_id as usize].extend(response.events);
    }
    for (id, events) in seen.iter().enumerate() {
        assert_eq!(revisions(events), written);
        assert_eq!(
            events[3].kv.as_ref().unwrap().key,
            "a/z",
            "events follow the order of the operations"
        );
        assert_eq!(events[3].prev_kv.is_some(), id > 0 && id % 2 == 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_stream_that_needs_a_leader_ends_in_an_outage() {
    let (mut cluster, [etcd, other]) = two_nodes(&["--timeout=1s"]).await;
    let demanding = etcd.with("hasleader", "true");
    let (mut ending, mut waiting) = (
        demanding.watch(watch(get("k"), 0)).await.unwrap(),
        etcd.watch(watch(get("k"), 0)).await.unwrap(),
    );
    assert!(ending.next().await.created && waiting.next().await.created);
    let before = etcd.put("other", "kept").await.unwrap();
    cluster.store.process().kill();
    assert_fails(ending.responses.message().await, Code::Unavailable, "etcdserver: no leader");
    assert_fails(
        demanding.range(RangeRequest { serializable: true, ..get("other") }).await,
        Code::Unavailable,
        "etcdserver: no leader",
    );
    assert_fails(etcd.get("other").await, Code::Unavailable, "etcdserver: no leader");
    let stale = etcd.range(RangeRequest { serializable: true, ..get("other") }).await.unwrap();
    assert_eq!(stale.kvs[0].mod_revision, before);

    cluster.store.restart();
    cluster.serving().await;
    let written = other.put("k", "").await.unwrap();
    assert_eq!(revisions(&waiting.events(1).await), [written]);
    assert!(cluster.nodes[0].process.terminate().success());
    assert_fails(
        waiting.responses.message().await,
        Code::Unavailable,
        "etcdserver: server stopped",
    );
}
