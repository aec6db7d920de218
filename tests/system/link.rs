//! The two defects of the `zeromq` crate, tried on a sequencer of our own.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Cluster, Store};

/// Connects, and goes through ZMTP's greeting and handshake as a socket of this kind.
fn connect(port: u16, kind: &str) -> TcpStream {
    let mut greeting = [0; 64];
    (greeting[0], greeting[9], greeting[10]) = (0xff, 0x7f, 3);
    greeting[12..16].copy_from_slice(b"NULL");
    let ready =
        [b"\x05READY\x0bSocket-Type\0\0\0", &[kind.len() as u8][..], kind.as_bytes()].concat();
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.write_all(&[&greeting[..], &[0b100, ready.len() as u8], &ready].concat()).unwrap();
    stream.read_exact(&mut [0; 66]).unwrap();
    stream
}

#[tokio::test]
async fn an_oversize_frame_closes_only_its_connection() {
    let mut cluster = Cluster::start(Store::redis(), 1, &[]).await;
    let port = cluster.sequencers[0].port;
    for (port, kind) in [(port, "PUSH"), (port + 1, "SUB")] {
        let mut stream = connect(port, kind);
        stream.write_all(&[&[0b010][..], &(1u64 << 50).to_be_bytes()].concat()).unwrap();
        let closed = format!("closed the connection to {}: ", stream.local_addr().unwrap());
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
    let mut stopped = connect(cluster.sequencers[0].port + 1, "SUB");
    stopped.write_all(&[0, 1, 1]).unwrap();

    // 200 MB are published in all.
    for _ in 0..800 {
        let puts = (0..250).map(|key| (key.to_string(), "v".repeat(1000)));
        cluster.client(0).begin().await.unwrap().commit_with(puts).await.unwrap();
    }
    let sequencer = &mut cluster.sequencers[0].process;
    sequencer.wait_for(&format!("closed the connection to {}", stopped.local_addr().unwrap()));
    assert!(sequencer.memory().1 < 120.0, "its peak was {} MiB", sequencer.memory().1);
}
