//! `ordino doctor`, on stores that are set up well and badly.

use std::collections::BTreeMap;
use std::time::Duration;

use ordino_repository::Space;

use crate::support::*;

/// Returns whether the command succeeded, and each check's result and detail.
pub fn doctor(url: &str) -> (bool, BTreeMap<String, String>) {
    let (succeeded, output, errors) = piped(ordino(&["doctor", "--json", "--repository", url]), "");
    assert!(!(output.clone() + &errors).contains("hunter2"), "{output}{errors}");
    let checks = json_lines(&output).into_iter().map(|line| {
        let field = |name: &str| line[name].as_str().unwrap().to_owned();
        (field("check"), format!("{}: {}", field("result"), field("detail")))
    });
    (succeeded, checks.collect())
}

#[track_caller]
pub fn expect(url: &str, check: &str, result: &str, advice: &str) {
    let (succeeded, checks) = doctor(url);
    let is_expected = |found: &String| found.starts_with(result) && found.contains(advice);
    assert!(checks.get(check).is_some_and(is_expected), "{checks:?}");
    assert_eq!(succeeded, result != "problem", "{checks:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_good_store_passes_and_is_left_with_no_rows() {
    for store in [Store::redis(), Store::postgres(), Store::file()] {
        let (succeeded, checks) = doctor(&store.url());
        assert!(succeeded && checks["calls"].starts_with("ok"), "{checks:?}");
        assert!(checks.contains_key("round trip") && checks.contains_key("sync time"));
        for &space in Space::ALL {
            assert_eq!(rows(&*open(&store.url()).await, space).await, 0);
        }
        commits(&store.url()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_flaw_of_a_redis_is_named_with_its_cure() {
    let redis = Redis::start();
    let url = &redis.url();
    expect(url, "standby", "note", "add a replica");
    let _replica = redis.start_replica();
    expect(url, "standby", "note", "?min_replicas=1");
    expect(&format!("{url}?min_replicas=1"), "standby", "ok", "every replica");

    let proxy = Proxy::to(redis.port).await;
    proxy.delay(Duration::from_millis(30));
    expect(&format!("redis://127.0.0.1:{}", proxy.port), "round trip", "note", "nearer");

    redis.ask("ACL SETUSER reader on >hunter2 ~* +@all -hset");
    expect(&url.replace("://", "://reader:hunter2@"), "calls", "problem", "needs HSET");
    redis.ask("CONFIG SET appendfsync everysec");
    expect(url, "durability", "problem", "`appendfsync always`");
    redis.ask("CONFIG SET maxmemory 1");
    expect(url, "eviction", "problem", "raise it");
    redis.ask("CONFIG SET maxmemory 0 maxmemory-policy allkeys-lru");
    expect(url, "connection", "problem", "set it to noeviction");
}

#[test]
fn each_flaw_of_a_postgres_is_named_with_its_cure() {
    let postgres = Postgres::start();
    expect(&postgres.url(), "standby", "note", "add a synchronous standby");
    let _standby = postgres.start_standby();
    wait_until("it streams", || postgres.sql("SELECT count(*) FROM pg_stat_replication") == "1");
    expect(&postgres.url(), "standby", "note", "synchronous_standby_names");
    postgres.sql("CREATE ROLE guest LOGIN PASSWORD 'hunter2'");
    expect(
        &postgres.url().replace("ordino:", "guest:"),
        "connection",
        "problem",
        "permission denied",
    );

    let careless = Postgres::start_with(&["fsync=off"], &[]);
    expect(&careless.url(), "durability", "problem", "`fsync = on`");
}

#[test]
fn a_store_that_is_down_or_keeps_nothing_fails() {
    expect(&format!("redis://127.0.0.1:{}", free_port()), "connection", "problem", "refused");
    expect("memory:", "durability", "problem", "use file:PATH");
}
