//! Tests the link's encryption, and its defences against two defects of the `zeromq` crate, on a
//! sequencer that the test starts.

use std::net::SocketAddr;

use ordino_sequencer::format::{self, CommitId, Record, Version};
use ordino_sequencer::host::System;
use ordino_sequencer::link::{Envelope, Key, Port, Pushed, Sealed};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

use crate::support::{Cluster, Store, eventually, open, progress};

type Connection = Sealed<OwnedReadHalf, OwnedWriteHalf>;

async fn row(cluster: &Cluster) -> format::Cluster {
    format::Cluster::open(&*open(&cluster.store.url()).await, &System, Default::default())
        .await
        .unwrap()
}

/// ZMTP's greeting and handshake, from a socket of this kind.
fn greeting(kind: &str) -> Vec<u8> {
    let mut greeting = [0; 64];
    (greeting[0], greeting[9], greeting[10]) = (0xff, 0x7f, 3);
    greeting[12..16].copy_from_slice(b"NULL");
    let ready =
        [b"\x05READY\x0bSocket-Type\0\0\0", &[kind.len() as u8][..], kind.as_bytes()].concat();
    [&greeting[..], &[0b100, ready.len() as u8], &ready].concat()
}

/// Connects as a node would. Also returns the connection's address as the sequencer sees it.
async fn connect(port: u16, key: &Key, kind: &str) -> std::io::Result<(Connection, SocketAddr)> {
    let stream = TcpStream::connect(("127.0.0.1", port)).await?;
    let (address, port) =
        (stream.local_addr()?, if kind == "SUB" { Port::Publications } else { Port::Requests });
    let (mut sealed, mut heard) = (Sealed::connect(stream.into_split(), key, port).await?, 0);
    sealed.to.write(&greeting(kind)).await?;
    while heard < 66 {
        heard += sealed.from.read().await?.unwrap().len();
    }
    Ok((sealed, address))
}

/// A frame that would add one record to the log of `cluster`.
fn cancel(cluster: &format::Cluster) -> Vec<u8> {
    let record = Record::Cancel(CommitId::new(Version(0), 1)).encode();
    let message = Envelope::new(cluster).encode(&Pushed::Records(vec![record]));
    [&[0, message.len() as u8][..], &message].concat()
}

/// Forwards one connection to `port`, and returns the bytes that the connecting side sent.
async fn record(listener: TcpListener, port: u16) -> Vec<u8> {
    let (mut from_node, mut to_node) = listener.accept().await.unwrap().0.into_split();
    let (mut from, mut to) = TcpStream::connect(("127.0.0.1", port)).await.unwrap().into_split();
    tokio::spawn(async move { tokio::io::copy(&mut from, &mut to_node).await });
    let mut recording = Vec::new();
    while let Ok(length @ 1..) = from_node.read_buf(&mut recording).await {
        to.write_all(&recording[recording.len() - length..]).await.unwrap();
    }
    recording
}

#[tokio::test]
async fn a_forged_replayed_or_foreign_message_changes_nothing() {
    let cluster = Cluster::start(Store::redis(), 1, &[]).await;
    let (ours, port) = (row(&cluster).await, cluster.sequencers[0].port);
    let store = open(&cluster.store.url()).await;
    let records = async || progress(&*store).await.0.end.version.0;

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (through, recorder) =
        (listener.local_addr().unwrap().port(), tokio::spawn(record(listener, port)));
    let (mut genuine, _) = connect(through, &ours.key, "PUSH").await.unwrap();
    genuine.to.write(&cancel(&ours)).await.unwrap();
    eventually("the genuine record is in the log", async || records().await == 1).await;
    drop(genuine);
    let recording = recorder.await.unwrap();
    assert!(
        !recording.windows(ours.id.len()).any(|bytes| bytes == ours.id),
        "it went in the clear"
    );

    for bytes in [recording, [greeting("PUSH"), cancel(&ours)].concat()] {
        let (mut stream, mut answer) =
            (TcpStream::connect(("127.0.0.1", port)).await.unwrap(), Vec::new());
        stream.write_all(&bytes).await.unwrap();
        let _ = stream.read_to_end(&mut answer).await;
        assert!(answer.len() <= 48, "it got past the handshake");
    }
    let foreign = format::Cluster { id: [1; 16], key: [2; 32], ..ours };
    for (port, kind) in [(port, "PUSH"), (port + 1, "SUB")] {
        assert!(connect(port, &foreign.key, kind).await.is_err());
    }

    // Another cluster's message is ignored even on a valid connection. Once the genuine record that follows it
    // is in the log, the sequencer must have handled both.
    let (mut stale, _) = connect(port, &ours.key, "PUSH").await.unwrap();
    stale.to.write(&[cancel(&foreign), cancel(&ours)].concat()).await.unwrap();
    eventually("the second genuine record is in the log", async || records().await >= 2).await;
    assert_eq!(cluster.client(0).put("k", "").await.unwrap().version, 3);
}

#[tokio::test]
async fn a_holder_of_the_old_key_hears_nothing_of_a_new_cluster_in_the_same_store() {
    let mut cluster = Cluster::start(Store::redis(), 1, &[]).await;
    let (port, old) = (cluster.sequencers[0].port + 1, row(&cluster).await);
    let (mut subscriber, _) = connect(port, &old.key, "SUB").await.unwrap();
    subscriber.to.write(&[0, 1, 1]).await.unwrap();
    let mut redis = redis::Client::open(cluster.store.url()).unwrap().get_connection().unwrap();
    redis::cmd("FLUSHALL").exec(&mut redis).unwrap();
    eventually("a new cluster commits", async || cluster.client(0).put("k", "").await.is_ok())
        .await;

    let new = row(&cluster).await;
    while let Ok(Some(heard)) = subscriber.from.read().await {
        assert!(!heard.windows(new.id.len()).any(|bytes| bytes == new.id));
    }
    assert!(
        cluster.sequencers[0].process.is_running() && connect(port, &old.key, "SUB").await.is_err()
    );
}

#[tokio::test]
async fn an_oversize_frame_closes_only_its_connection() {
    let mut cluster = Cluster::start(Store::redis(), 1, &[]).await;
    let (port, key) = (cluster.sequencers[0].port, row(&cluster).await.key);
    for (port, kind) in [(port, "PUSH"), (port + 1, "SUB")] {
        let (mut sealed, address) = connect(port, &key, kind).await.unwrap();
        sealed.to.write(&[&[0b010][..], &(1u64 << 50).to_be_bytes()].concat()).await.unwrap();
        let closed = format!("closed the connection to {address}: ");
        assert_eq!(
            cluster.sequencers[0].process.wait_for(&closed),
            "it declared a frame past the size limit"
        );
        cluster.client(0).put("still", "committing").await.unwrap();
    }
    let node = cluster.nodes[0].process.output();
    assert_eq!(
        node.matches("following the sequencer").count(),
        1,
        "the node's own connections stayed up"
    );
}

#[tokio::test]
async fn a_subscriber_that_stops_reading_does_not_grow_the_sequencer() {
    let mut cluster = Cluster::start(Store::redis(), 1, &["--history", "1s"]).await;
    let (port, key) = (cluster.sequencers[0].port + 1, row(&cluster).await.key);
    let (mut stopped, address) = connect(port, &key, "SUB").await.unwrap();
    stopped.to.write(&[0, 1, 1]).await.unwrap();

    // 200 MB are published in all.
    for _ in 0..800 {
        let puts = (0..250).map(|key| (key.to_string(), "v".repeat(1000)));
        cluster.client(0).begin().await.unwrap().commit_with(puts).await.unwrap();
    }
    let sequencer = &mut cluster.sequencers[0].process;
    sequencer.wait_for(&format!("closed the connection to {address}"));
    assert!(sequencer.memory().1 < 120.0, "its peak was {} MiB", sequencer.memory().1);
}
