//! Tests Redis with the settings that real deployments use.

use std::fs;
use std::process::Command;

use ordino_repository::{ErrorKind, Read, Space, Write};
use ordino_tests::{Process, Redis, free_port};
use redis::FromRedisValue;
use tempfile::TempDir;

use crate::support::{Certificates, Server, commits, eventually, open, refusal};

fn ask<T: FromRedisValue>(url: &str, words: &str) -> T {
    let mut command = redis::Cmd::new();
    command.arg(words.split(' ').collect::<Vec<_>>());
    command.query(&mut redis::Client::open(url).unwrap()).unwrap()
}

#[tokio::test]
async fn passwords_users_and_databases() {
    let redis = Redis::start_with(&["--requirepass", "hunter2@/"]);
    let url =
        |login: &str, database: &str| format!("redis://{login}127.0.0.1:{}{database}", redis.port);
    let admin = url(":hunter2%40%2F@", "/3");
    let () = ask(&admin, "SET mine untouched");
    commits(&admin).await;
    assert_eq!(ask::<String>(&admin, "GET mine"), "untouched");
    assert!(
        ask::<Vec<String>>(&admin, "KEYS *")
            .iter()
            .all(|key| key == "mine" || key.starts_with("{ordino}:"))
    );
    assert_eq!(ask::<usize>(&url(":hunter2%40%2F@", "/0"), "DBSIZE"), 0);

    // This is the rule that docs/stores.md gives, without `+info` and `+wait`.
    let rule = "~{ordino}:* +@hash +@sortedset +evalsha +script|load +select";
    let () = ask(&admin, &format!("ACL SETUSER app on >hunter2 {rule}"));
    commits(&url("app:hunter2@", "/3")).await;

    refusal(&url("", ""), "needs a password").await;
    refusal(&url("app:hunter22@", ""), "WRONGPASS").await;
    refusal(&url("app:hunter2@", "/three"), "database number").await;
    refusal(&url("app:hunter2@", "/99"), "out of range").await;
    refusal(&url("app:hunter2@", "?db=1"), "unknown option \"db\"").await;
}

#[tokio::test]
async fn a_write_that_redis_would_stop_half_way_is_refused_whole() {
    let redis = Redis::start();
    let (url, repository) = (redis.url(), open(&redis.url()).await);
    for (spoil, mend, kind) in [
        ("SET {ordino}:history:keys text", "DEL {ordino}:history:keys", ErrorKind::Misconfigured),
        ("ACL SETUSER default -zadd", "ACL SETUSER default +zadd", ErrorKind::Misconfigured),
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", ErrorKind::Unavailable),
    ] {
        let _: redis::Value = ask(&url, spoil);
        let mut write = Write::default();
        write.put(Space::Meta.key("k"), "").put(Space::History.key("k"), "");
        assert_eq!(repository.write(write).await.unwrap_err().kind(), kind, "{spoil}");
        assert_eq!(
            repository.read(Read::default().get(Space::Meta.key("k"))).await.unwrap().values,
            [None]
        );
        let _: redis::Value = ask(&url, mend);
    }
}

#[tokio::test]
async fn eviction_is_refused_and_lax_syncing_is_warned_of() {
    let evicting = ["--maxmemory-policy", "allkeys-lru"];
    refusal(&Redis::start_with(&evicting).url(), "maxmemory-policy is allkeys-lru").await;
    let no_config = ["--rename-command", "CONFIG", ""];
    refusal(&Redis::start_with(&[&evicting[..], &no_config].concat()).url(), "allkeys-lru").await;

    for (arguments, warning) in [
        (&["--appendfsync", "everysec"][..], Some("set `appendfsync always`")),
        (&["--appendonly", "no"], Some("set `appendonly yes`")),
        (&["--maxmemory-policy", "volatile-lru"], None),
        (&no_config, None),
    ] {
        let redis = Redis::start_with(arguments);
        let server = Server::start("serve", &redis.url(), &[]).await;
        let output = server.process.output();
        let warned = output.lines().find(|line| line.contains("not synced"));
        assert!(
            warning.map_or(warned.is_none(), |text| warned.unwrap().ends_with(text)),
            "{output}"
        );
    }
}

#[tokio::test]
async fn a_replica_is_never_read() {
    let master = Redis::start();
    commits(&master.url()).await;
    let replica = Redis::start_with(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
    let error = open(&replica.url()).await.read(Read::default()).await.unwrap_err();
    assert!(error.to_string().contains("replica"), "{error}");
    replica.ask("CONFIG SET replica-read-only no");
    refusal(&replica.url(), "writable replica").await;
}

#[tokio::test]
async fn tls_checks_both_ends() {
    let (ours, other, port) =
        (Certificates::generate(), Certificates::generate(), free_port().to_string());
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| ours.path(name));
    let _redis = Redis::start_with(&[
        "--tls-port",
        &port,
        "--tls-ca-cert-file",
        &ca,
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
    ]);
    let url =
        |host: &str, ca: &str| format!("rediss://{host}:{port}?cacert={ca}&cert={cert}&key={key}");
    commits(&url("localhost", &ca)).await;
    refusal(&url("127.0.0.1", &ca), "not valid for name").await;
    refusal(&url("localhost", &other.path("ca")), "invalid peer certificate").await;
    refusal(&format!("rediss://localhost:{port}?cacert={ca}"), "cannot open").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sentinel_leads_to_the_new_master() {
    let mut master = Redis::start_with(&["--repl-diskless-sync-delay", "0"]);
    let mut replica = Redis::start_with(&["--replicaof", "127.0.0.1", &master.port.to_string()]);
    replica.process.wait_for("MASTER <-> REPLICA sync: Finished");
    let (directory, port) = (TempDir::new().unwrap(), free_port());
    let config = directory.path().join("sentinel.conf");
    let watch = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000",
        master.port
    );
    fs::write(&config, format!("bind 127.0.0.1\nport {port}\nrequirepass hunter2\n{watch}\n"))
        .unwrap();
    let mut command = Command::new("redis-server");
    command.arg(config).arg("--sentinel");
    let mut sentinel = Process::spawn(command);
    sentinel.wait_for("+slave");

    let url = |name| {
        format!(
            "redis+sentinel://127.0.0.1:{},127.0.0.1:{port}/{name}/2?sentinel_password=hunter2",
            free_port()
        )
    };
    refusal(&url("other"), "knows no master \"other\"").await;
    let server = Server::start("serve", &url("main"), &[]).await;
    let client = server.client();
    client.put("before", "1").await.unwrap();
    // Replication is asynchronous. Ordino would notice a lost commit, but this test is about a
    // failover that loses nothing.
    let head = |redis: &Redis| ask::<usize>(&format!("{}/2", redis.url()), "HLEN {ordino}:log");
    eventually("the replica has the commit", async || head(&replica) > 0).await;
    master.process.kill();

    eventually("commits resume", async || client.put("after", "2").await.is_ok()).await;
    assert_eq!(client.get("before").await.unwrap().as_deref(), Some("1"));
    assert!(!server.process.output().contains("hunter2"));
}

#[tokio::test]
async fn at_maxmemory_reads_go_on_and_health_says_that_commits_do_not() {
    let redis = Redis::start();
    let mut server = Server::start("serve", &redis.url(), &[]).await;
    let client = server.client();
    client.put("k", "1").await.unwrap();
    let () = ask(&redis.url(), "CONFIG SET maxmemory 1");
    eventually("health says so", async || !client.is_serving().await).await;
    assert!(client.put("k", "2").await.unwrap_err().message().contains("OOM"));
    assert_eq!(client.get("k").await.unwrap().as_deref(), Some("1"));

    let () = ask(&redis.url(), "CONFIG SET maxmemory 0");
    server.serving().await;
    client.put("k", "3").await.unwrap();
}

#[tokio::test]
async fn with_the_lock_at_most_one_commit_is_in_doubt_when_redis_starts_to_refuse_writes() {
    let redis = Redis::start();
    let mut server =
        Server::start("node", &redis.url(), &["--ordering=lock", "--timeout=1s"]).await;
    let client = server.client();
    let () = ask(&redis.url(), "CONFIG SET maxmemory 1");
    client.put("k", "in doubt").await.unwrap_err();
    for _ in 0..20 {
        let refusal = client.put("k", "refused").await.unwrap_err();
        assert!(
            crate::support::reason(&refusal) == "UNAVAILABLE" && refusal.message().contains("OOM"),
            "{refusal}"
        );
    }
    assert!(!client.is_serving().await);

    let () = ask(&redis.url(), "CONFIG SET maxmemory 0");
    server.serving().await;
    client.put("k", "stored").await.unwrap();
}
