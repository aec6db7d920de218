//! Edge cases of the gRPC API: bad input, freshness, expiry, health and reflection.

use std::fmt::Debug;

use ordino_proto::v1::begin_request::Freshness;
use ordino_proto::v1::{BeginRequest, ScanRequest};
use tonic::{Code, Status};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

use crate::support::{Cluster, Server, Store, eventually, reason};

#[track_caller]
fn refused(result: Result<impl Debug, Status>, code: Code, why: &str, message: &str) {
    let status = result.unwrap_err();
    assert_eq!((status.code(), reason(&status).as_str()), (code, why), "{status}");
    assert!(status.message().contains(message), "{status}");
}

#[track_caller]
fn invalid(result: Result<impl Debug, Status>, message: &str) {
    refused(result, Code::InvalidArgument, "INVALID_ARGUMENT", message);
}

#[track_caller]
fn not_open(result: Result<impl Debug, Status>) {
    refused(result, Code::FailedPrecondition, "NO_SUCH_TRANSACTION", "");
}

#[tokio::test]
async fn a_bad_key_or_value_is_refused_and_the_transaction_goes_on() {
    let server = Server::start("serve", "memory:", &[]).await;
    let mut txn = server.client().begin().await.unwrap();
    txn.put("kept", "1").await.unwrap();
    for (key, message) in
        [(String::new(), "at least 1 byte"), ("k".repeat(2049), "is 2048, and this has 2049")]
    {
        invalid(txn.get(&key).await, message);
        invalid(txn.put(&key, "").await, message);
        invalid(txn.delete(&key).await, message);
    }
    invalid(txn.put("kept", "v".repeat((2 << 20) + 1)).await, "is 2097152, and this has 2097153");
    invalid(txn.put("kept", "v".repeat(40 << 20)).await, "too large");
    invalid(txn.scan(&"k".repeat(3000)).await, "this has 3000");

    let (longest, largest) = ("k".repeat(2048), "v".repeat(2 << 20));
    txn.put(&longest, &largest).await.unwrap();
    txn.put("empty", "").await.unwrap();
    txn.commit().await.unwrap();
    let all = server.client().begin().await.unwrap().scan("").await.unwrap();
    assert!(all == [("empty".into(), "".into()), ("kept".into(), "1".into()), (longest, largest)]);
}

#[tokio::test]
async fn a_commit_with_a_bad_write_applies_nothing() {
    let server = Server::start("serve", "memory:", &[]).await;
    let mut txn = server.client().begin().await.unwrap();
    txn.put("a", "1").await.unwrap();
    invalid(
        txn.commit_with([("b".into(), "2".into()), ("".into(), "3".into())]).await,
        "at least 1 byte",
    );
    not_open(txn.commit().await);
    assert_eq!(server.client().begin().await.unwrap().scan("").await.unwrap(), []);
}

#[tokio::test]
async fn a_transaction_id_must_be_well_formed_and_open_on_this_node() {
    let cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let mut txn = cluster.client(0).begin().await.unwrap();
    let ended = txn.id.clone();
    txn.rollback().await.unwrap();
    let elsewhere = cluster.client(1).begin().await.unwrap().id;

    for id in [ended, elsewhere, String::new(), "nonsense".into()] {
        let well_formed = id.len() == 36;
        txn.id = id;
        let (get, scan) = (txn.get("k").await.map(drop), txn.scan("").await.map(drop));
        let (put, delete) = (txn.put("k", "").await, txn.delete("k").await);
        for result in [get, scan, put, delete, txn.commit().await.map(drop), txn.rollback().await] {
            if well_formed { not_open(result) } else { invalid(result, "not a transaction id") }
        }
    }
}

#[tokio::test]
async fn a_read_only_transaction_refuses_writes_and_commits_at_its_snapshot() {
    let server = Server::start("serve", "memory:", &[]).await;
    let client = server.client();
    let written = client.put("k", "1").await.unwrap();
    let mut txn =
        client.begin_with(BeginRequest { read_only: true, ..Default::default() }).await.unwrap();
    client.put("k", "2").await.unwrap();
    refused(txn.put("k", "3").await, Code::FailedPrecondition, "READ_ONLY", "");
    refused(txn.delete("k").await, Code::FailedPrecondition, "READ_ONLY", "");
    assert_eq!(txn.get("k").await.unwrap().as_deref(), Some("1"));
    assert_eq!((txn.version, txn.stamp), (written.version, written.stamp));
    assert_eq!(txn.commit().await.unwrap(), written);
}

#[tokio::test]
async fn min_version_reads_your_writes_on_another_node() {
    let cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let (writer, reader) = (cluster.client(0), cluster.client(1));
    let begin = async |version, stamp| {
        reader
            .begin_with(BeginRequest {
                freshness: Some(Freshness::MinVersion(version)),
                stamp,
                ..Default::default()
            })
            .await
    };
    for round in 0..200 {
        let commit = writer.put("k", round).await.unwrap();
        let mut txn =
            begin(commit.version, Some(commit.stamp).filter(|_| round % 2 == 0)).await.unwrap();
        assert_eq!(txn.get("k").await.unwrap(), Some(round.to_string()));
    }
    let last = writer.put("k", "").await.unwrap();
    for (version, stamp, message) in
        [(u64::MAX, None, "past the end"), (last.version, Some(!last.stamp), "another stamp")]
    {
        refused(
            begin(version, stamp).await.map(drop),
            Code::OutOfRange,
            "VERSION_OUT_OF_RANGE",
            message,
        );
    }
    invalid(
        reader.begin_with(BeginRequest { stamp: Some(1), ..Default::default() }).await.map(drop),
        "stamp",
    );
    invalid(
        reader.begin_with(BeginRequest { isolation: 9, ..Default::default() }).await.map(drop),
        "isolation",
    );
}

#[tokio::test]
async fn a_scan_keeps_its_bounds_and_is_sent_in_pages_that_fit() {
    let server = Server::start("serve", "memory:", &[]).await;
    let mut txn = server.client().begin().await.unwrap();
    let sizes = [
        ("a", 1),
        ("b1", (1 << 20) - 9),
        ("b2", 2 << 20),
        ("b3", 2 << 20),
        ("b4", 2 << 20),
        ("c", 1),
    ];
    txn.commit_with(sizes.map(|(key, size)| (key.into(), "v".repeat(size)))).await.unwrap();

    let mut txn = server.client().begin().await.unwrap();
    for (prefix, start, end, limit, reverse, expected) in [
        ("", "", "", 0, false, "a b1 b2 b3 b4 c"),
        ("b", "b2", "z", 0, true, "b4 b3 b2"),
        ("", "a", "b3", 2, true, "b2 b1"),
        ("b", "c", "a", 0, false, ""),
    ] {
        let (prefix, start, end) = (prefix.into(), start.into(), end.into());
        let found = txn
            .scan_with(ScanRequest { prefix, start, end, limit, reverse, ..Default::default() })
            .await;
        assert_eq!(
            found.unwrap().into_iter().map(|(key, _)| key).collect::<Vec<_>>().join(" "),
            expected
        );
    }
}

#[tokio::test]
async fn abandoned_transactions_expire_and_make_room() {
    let server =
        Server::start("serve", "memory:", &["--max-transactions", "2", "--idle-timeout", "3s"])
            .await;
    let client = server.client();
    let (mut abandoned, mut busy) = (client.begin().await.unwrap(), client.begin().await.unwrap());
    abandoned.put("k", "").await.unwrap();
    refused(client.begin().await.map(drop), Code::ResourceExhausted, "OVERLOADED", "is 2");

    eventually("there is room", async || {
        busy.get("k").await.unwrap().is_none() && client.begin().await.is_ok()
    })
    .await;
    not_open(abandoned.commit().await);
    busy.commit().await.unwrap();
}

#[tokio::test]
async fn with_no_sequencer_a_node_reads_but_says_that_it_cannot_commit() {
    let store = Store::redis();
    let mut node = Server::spawn("node", &store.url(), &["--timeout", "1s"]);
    node.process.address();
    assert_eq!(node.client().get("k").await.unwrap(), None);
    refused(
        node.client().put("k", "").await,
        Code::Unavailable,
        "UNAVAILABLE",
        "start `ordino sequencer`",
    );
    assert!(!node.client().is_serving().await);

    let _sequencer = Server::spawn("sequencer", &store.url(), &[]);
    node.serving().await;
    assert_eq!(node.client().get("k").await.unwrap(), None);
}

#[tokio::test]
async fn reflection_has_the_services_and_the_details_of_errors() {
    let server = Server::start("serve", "memory:", &[]).await;
    let ask = async |message| {
        let request =
            ServerReflectionRequest { message_request: Some(message), ..Default::default() };
        let mut reflection = ServerReflectionClient::new(server.client().channel);
        let replies = reflection.server_reflection_info(futures::stream::iter([request])).await;
        format!("{:?}", replies.unwrap().into_inner().message().await.unwrap())
    };
    let listed = ask(MessageRequest::ListServices("".into())).await;
    assert!(
        listed.contains("ordino.v1.Kv") && listed.contains("grpc.health.v1.Health"),
        "{listed}"
    );
    for message in [
        MessageRequest::FileContainingSymbol("google.rpc.ErrorInfo".into()),
        // The file of `ErrorInfo` imports this one.
        MessageRequest::FileByFilename("google/protobuf/duration.proto".into()),
    ] {
        assert!(ask(message).await.contains("FileDescriptorResponse"));
    }
}
