//! `ordino status`, metrics and logs.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use ordino_client::ErrorKind;
use prost::Message;
use prost_types::FileDescriptorSet;
use serde_json::Value;
use tonic_types::StatusExt;

use crate::command_line::succeeds;
use crate::support::*;

fn status(node: &Server) -> Value {
    json_lines(&succeeds(on(node, &["status", "--json"]))).remove(0)
}

fn report(status: &Value, of: &Server) -> Value {
    let mut nodes = status["nodes"].as_array().unwrap().iter();
    nodes
        .find(|node| node["name"].as_str().unwrap().ends_with(&of.address))
        .cloned()
        .unwrap_or_default()
}

#[tokio::test]
async fn status_shows_the_whole_cluster_from_any_node() {
    let mut cluster = Cluster::start(Store::redis(), 3, &[]).await;
    let client = cluster.client(1);
    for _ in 0..4 {
        client.get("cold, and then cached").await.unwrap();
    }
    let seen =
        |cluster: &Cluster, node: usize| report(&status(&cluster.nodes[0]), &cluster.nodes[node]);
    eventually("it reports", async || seen(&cluster, 1)["cache_hit_rate"] == 0.75).await;
    assert_eq!([&seen(&cluster, 1)["state"], &seen(&cluster, 2)["state"]], ["ready"; 2]);

    cluster.nodes[2].process.pause();
    for _ in 0..5 {
        client.put("key", "value").await.unwrap();
    }
    eventually("it is missed", async || seen(&cluster, 2)["state"] == "silent").await;
    assert_eq!([&seen(&cluster, 1)["lag"], &seen(&cluster, 2)["lag"]], [0, 5]);
    let all = status(&cluster.nodes[0]);
    assert_eq!([&all["version"], &all["checkpoint"], &all["horizon"]], [5, 5, 0]);
    assert_eq!(all["leader"], cluster.sequencers[0].address);

    assert!(
        cluster.nodes[1].process.terminate().success()
            && cluster.sequencers[0].process.terminate().success()
    );
    eventually("it says so", async || seen(&cluster, 0)["state"] == "not_ready").await;
    assert!(seen(&cluster, 1).is_null() && status(&cluster.nodes[0])["leader"].is_null());
}

/// The address of a server's metrics port.
pub fn metrics_address(server: &mut Server) -> String {
    server.process.wait_for("metrics are at http://").trim_end_matches("/metrics").into()
}

/// Asks the metrics port for `path`, with these lines of headers. Returns the answer's head and its body.
pub fn fetch(server: &mut Server, path: &str, headers: &str) -> (String, String) {
    let mut stream = TcpStream::connect(metrics_address(server)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").map(|(head, body)| (head.into(), body.into())).unwrap()
}

pub const LOCAL: &str = "Host: localhost";
pub const METRICS: &str = "--metrics-listen=127.0.0.1:0";

/// Fetches a server's metrics. Each key is the name of a series, with its labels.
fn scrape(server: &mut Server) -> BTreeMap<String, f64> {
    let (head, body) = fetch(server, "/metrics", LOCAL);
    assert!(
        head.starts_with("HTTP/1.1 200") && head.contains("text/plain; version=0.0.4"),
        "{head}"
    );

    let manual = std::fs::read_to_string(checkout().join("docs/operations.md")).unwrap();
    for name in body.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(
            body.contains(&format!("# HELP {name} ")) && manual.contains(&format!("`{name}`")),
            "{name}"
        );
    }
    let series = body
        .lines()
        .filter(|line| line.starts_with("ordino_"))
        .filter_map(|line| line.rsplit_once(' '));
    series.map(|(name, value)| (name.into(), value.parse().unwrap())).collect()
}

#[tokio::test]
async fn metrics_count_what_happened() {
    let flags = ["--metrics-listen", "127.0.0.1:0"];
    let mut store = Server::start("store", "memory:", &flags).await;
    let url = format!("store://{}", store.address);
    let mut sequencer = Server::spawn("sequencer", &url, &flags);
    let mut node = Server::start("node", &url, &flags).await;
    let client = node.client();

    let mut loser = client.begin().await.unwrap();
    loser.get("key").await.unwrap();
    client.put("key", "1").await.unwrap();
    assert!(loser.commit_with([("key".into(), "2".into())]).await.is_err());
    client.get("key").await.unwrap();
    // A request that gets no answer is sent again.
    sequencer.process.pause();
    let commit = tokio::spawn(async move { client.put("key", "3").await });
    eventually("it resends", async || scrape(&mut node)["ordino_resends_total"] > 0.0).await;
    sequencer.process.resume();
    commit.await.unwrap().unwrap();
    eventually("it is indexed", async || scrape(&mut node)["ordino_checkpoint_version"] >= 2.0)
        .await;

    let metrics = scrape(&mut node);
    for (name, expected) in [
        ("ordino_commits_total", 2),
        ("ordino_conflicts_total", 1),
        ("ordino_cache_reads_total", 2),
        ("ordino_cache_misses_total", 1),
        (r#"ordino_step_seconds_count{step="begin"}"#, 4),
        (r#"ordino_step_seconds_count{step="persist"}"#, 0),
        (r#"ordino_step_seconds_bucket{step="commit",le="+Inf"}"#, 2),
        (r#"ordino_repository_errors_total{call="write"}"#, 0),
        (r#"ordino_rpc_seconds_count{service="ordino.v1.Kv",method="Commit"}"#, 3),
        (r#"ordino_rpc_errors_total{service="ordino.v1.Kv",method="Commit",code="Aborted"}"#, 1),
        ("ordino_horizon_version", 0),
        ("ordino_storage_format", 2),
    ] {
        assert_eq!(metrics[name], f64::from(expected), "{name}");
    }
    assert!(
        metrics[r#"ordino_step_seconds_sum{step="sequence"}"#] >= 0.25
            && metrics["ordino_cache_bytes"] > 0.0
    );
    assert!(scrape(&mut sequencer)["ordino_sequencer_records_total"] >= 2.0);
    for server in [&mut node, &mut sequencer, &mut store] {
        assert!(scrape(server)[r#"ordino_repository_calls_total{call="write"}"#] >= 2.0);
    }
}

#[tokio::test]
async fn every_method_has_metrics_and_a_made_up_method_has_none() {
    let mut node = Server::start("serve", "memory:", &[METRICS]).await;
    let files = FileDescriptorSet::decode(ordino_proto::v1::FILE_DESCRIPTOR_SET).unwrap().file;
    let own = files.iter().filter(|file| file.package() == "ordino.v1");
    let methods = own.flat_map(|file| &file.service).flat_map(|service| {
        service.method.iter().map(|method| (format!("ordino.v1.{}", service.name()), method.name()))
    });
    for (service, method) in methods.chain([("ordino.v1.Kv".into(), "MadeUp")]) {
        let mut curl = Command::new("curl");
        curl.args([
            "-s",
            "--http2-prior-knowledge",
            "-H",
            "content-type: application/grpc",
            "-d",
            "",
        ]);
        curl.arg(format!("http://{}/{service}/{method}", node.address)).output().unwrap();
        let series =
            format!(r#"ordino_rpc_seconds_count{{service="{service}",method="{method}"}}"#);
        assert_eq!(
            scrape(&mut node).get(&series),
            (method != "MadeUp").then_some(&1.0),
            "{method}"
        );
    }
}

#[tokio::test]
async fn the_dashboard_and_the_alerts_name_only_metrics_that_exist() {
    let redis = Redis::start();
    let mut servers = [Server::start("serve", &redis.url(), &[METRICS]).await];
    let client = connect(&servers).await;
    put(&client, "key", "value").await;
    client.begin().await.unwrap().get("").await.unwrap_err();
    let series = Vec::from_iter(scrape(&mut servers[0]).into_keys());

    let read = |file| std::fs::read_to_string(checkout().join("deploy/monitoring").join(file));
    let (dashboard, alerts) = (read("dashboard.json").unwrap(), read("alerts.yaml").unwrap());
    assert!(serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].is_array());
    for text in [dashboard, alerts] {
        let words = text.split(|char: char| !char.is_ascii_alphanumeric() && char != '_');
        let names = Vec::from_iter(words.filter(|word| word.starts_with("ordino_")));
        assert!(names.len() >= 10);
        for name in names {
            assert!(series.iter().any(|it| it.split('{').next() == Some(name)), "{name}");
        }
    }
}

#[tokio::test]
async fn every_role_is_healthy_while_it_runs_and_ready_while_its_store_answers() {
    let codes = |server: &mut Server| {
        ["/healthz", "/readyz"].map(|path| fetch(server, path, LOCAL).0[9..12].to_owned())
    };
    let mut store = Server::start("store", "memory:", &[METRICS]).await;
    assert_eq!(codes(&mut store), ["200", "200"]);

    let mut redis = Redis::start();
    redis.process.kill();
    let flags = [METRICS, "--startup-wait=5m"];
    let mut servers =
        ["node", "sequencer", "sequencer"].map(|role| Server::spawn(role, &redis.url(), &flags));
    for is_up in [false, true, false, true] {
        if is_up {
            redis.restart()
        } else {
            redis.process.kill()
        }
        for server in &mut servers {
            let expected = ["200", if is_up { "200" } else { "503" }];
            eventually("the probes follow the store", async || codes(server) == expected).await;
        }
    }
}

#[tokio::test]
async fn a_server_can_print_only_json() {
    let redis = Redis::start();
    for flag in ["--json", "--log-format=json"] {
        let mut server = Server::start("serve", &redis.url(), &[flag]).await;
        assert!(server.process.terminate().success());
        let lines = json_lines(&server.process.output());
        assert!(lines.iter().any(|line| line["listen"] == server.address));
        let leading = lines.iter().find(|line| line["message"] == "leading").unwrap();
        assert!(
            leading["level"] == "INFO"
                && leading["epoch"].is_u64()
                && leading["timestamp"].is_string()
        );
    }
}

#[tokio::test]
async fn a_conflict_names_its_key_however_long_and_binary() {
    let servers = [Server::start("serve", "memory:", &[]).await];
    let (client, key) = (connect(&servers).await, [0xff; 2048]);
    let (mut streamed, mut unary) =
        (client.begin().await.unwrap(), servers[0].client().begin().await.unwrap());
    streamed.get(key).await.and(streamed.put("other", "")).unwrap();
    unary.scan("").await.and(unary.put("other", "").await).unwrap();
    write(&client, [(key, Some(""))]).await;

    let conflict = streamed.commit().await.unwrap_err();
    assert_eq!((conflict.kind(), conflict.key()), (ErrorKind::Conflict, Some(&key[..])));
    let status = unary.commit().await.unwrap_err();
    assert_eq!(
        status.get_details_error_info().unwrap().metadata["key_base64"],
        "/".repeat(2730) + "8="
    );
    // The default limit of gRPC's C core on all headers is 8 KiB.
    let headers = status.into_http::<()>().headers().clone();
    assert!(
        headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 32).sum::<usize>()
            < 8192
    );
}
