//! Sends bytes that no real client would send to every port of a cluster that the test starts.

use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::support::{Certificates, Client, Cluster, Server, Store, Tokens, free_port, put};
use crate::{raw, tls};

/// The number of silent connections to open to each port. It is more than any port has room for.
const SILENT: usize = 1100;

fn kinds_of_noise() -> [Vec<u8>; 6] {
    let mut zmtp = [0; 64];
    (zmtp[0], zmtp[9], zmtp[10]) = (0xff, 0x7f, 3);
    [
        Vec::from_iter(std::iter::repeat_with(rand::random::<u8>).take(64 << 10)),
        b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".into(),
        // The rest declare a huge length, in HTTP/1, HTTP/2, TLS and ZeroMQ's protocol.
        b"POST /metrics HTTP/1.1\r\nContent-Length: 1000000000000\r\n\r\nabc".into(),
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\xff\xff\xff\x04\0\0\0\0\0".into(),
        b"\x16\x03\x01\x00\x04\x01\xff\xff\xff".into(),
        [&zmtp[..], &[0b110], &(1u64 << 50).to_be_bytes()].concat(),
    ]
}

/// Connects and sends `bytes`. The server may close the connection at any time.
async fn send(port: u16, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let _ = stream.write_all(bytes).await;
    stream
}

/// Starts a call that declares the largest possible length, and then many calls that declare a length within
/// the limit. No call sends the bytes that it declared.
async fn declare(client: Client, path: &'static str, calls: &mut JoinSet<()>) {
    let response = raw::start(&client, path, raw::header(u32::MAX as usize), false).await;
    let refusal = raw::answers(response, 1).await.unwrap_err();
    assert!(
        refusal.code() == Code::InvalidArgument && refusal.message().ends_with("has 4294967295")
    );
    for client in vec![client; 100] {
        calls.spawn(
            async move { drop(raw::start(&client, path, raw::header(32 << 20), false).await) },
        );
    }
}

#[tokio::test]
async fn a_stranger_whose_calls_keep_failing_is_closed() {
    let tokens = Tokens::default();
    tokens.add("somebody --admin");
    let mut node = Server::start("serve", "memory:", &[&tokens.flag(), "--log=debug"]).await;
    let mut health = HealthClient::new(node.client().channel);
    for _ in 0..70 {
        health.check(HealthCheckRequest { service: "no such".into() }).await.unwrap_err();
    }
    node.process.wait_for("the server had to close it");
}

#[tokio::test(flavor = "multi_thread")]
async fn noise_on_every_port_leaves_a_cluster_committing_with_flat_memory() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let (metrics, certificates) = (free_port(), Certificates::generate());
    let flag = format!("--metrics-listen=127.0.0.1:{metrics}");
    let mut cluster = Cluster::start(Store::file(), 1, &[&flag]).await;
    let url = cluster.store.url();
    cluster.nodes.push(tls::start("node", &url, &certificates, None, &[]));
    let ([plain, secure], sequencer) =
        ([0, 1].map(|it| cluster.nodes[it].port), cluster.sequencers[0].port);
    let ports = [plain, secure, metrics, sequencer, sequencer + 1, cluster.store.port()];
    cluster.nodes[0].process.restart_with_memory_cap(512);
    cluster.nodes[0].serving().await;

    let (mut after_rounds, mut last) = (Vec::new(), Vec::new());
    for round in 0..6 {
        let (mut open, mut calls) = (Vec::new(), JoinSet::new());
        for port in ports {
            for _ in 0..if round == 0 { SILENT } else { 20 } {
                open.push(send(port, &[]).await);
            }
            for noise in kinds_of_noise() {
                for _ in 0..20 {
                    open.push(send(port, &noise).await);
                }
            }
        }
        declare(cluster.client(0), "/ordino.v1.Kv/Commit", &mut calls).await;
        let store = Client::new(&format!("127.0.0.1:{}", cluster.store.port()));
        declare(store, "/ordino.store.v1.Store/Write", &mut calls).await;

        // While all those connections are still open, new clients must be served, and a new node must be able
        // to connect to the sequencer and the store.
        cluster.client(0).put("round", round).await.unwrap();
        put(&tls::connect(&cluster.nodes[1], &certificates, None).await.unwrap(), "k", "").await;
        Server::start("node", &url, &[]).await.client().put("k", "").await.unwrap();
        let servers =
            cluster.nodes.iter_mut().chain(&mut cluster.sequencers).map(|it| &mut it.process);
        after_rounds
            .push(Vec::from_iter(servers.chain([cluster.store.process()]).map(|it| it.memory().0)));
        last = open;
    }
    println!("MiB of two nodes, the sequencer and the store, after each round: {after_rounds:.0?}");
    for (first, last) in after_rounds[0].iter().zip(&after_rounds[5]) {
        assert!(*first < 150.0 && last - first < 16.0, "{after_rounds:.0?}");
    }

    for mut stream in last {
        let closed =
            tokio::time::timeout(Duration::from_secs(60), stream.read_to_end(&mut Vec::new()))
                .await
                .is_ok();
        assert!(closed, "{stream:?} was never closed");
    }
    cluster.client(0).put("still", "committing").await.unwrap();
}
