//! If a store has lost data, Ordino reports the loss. It never answers as if the data had not been written.

use ordino_repository::Space;
use tonic::Code;

use crate::command_line::fails;
use crate::support::{Redis, Server, Store, eventually, indexed, on, open, ordino, piped};

/// Deletes a whole space directly in the store. Redis has two keys for a space, and `suffixes`
/// picks which to delete.
fn lose(store: &Store, space: Space, suffixes: &[&str]) {
    match store {
        Store::Redis(redis) => {
            for suffix in suffixes {
                assert_eq!(redis.ask(&format!("DEL {{ordino}}:{}{suffix}", space.name())), "1");
            }
        }
        Store::Postgres(postgres) => {
            postgres.sql(&format!("DELETE FROM ordino.ordino_rows WHERE space = {}", space.id()));
        }
        _ => unreachable!("no test loses a space of such a store"),
    }
}

/// Writes "old" and then "new" to the key `k`. Returns the version at which `k` was "old".
async fn written(store: &Store) -> u64 {
    let mut server = Server::start("serve", &store.url(), &[]).await;
    let old = server.client().put("k", "old").await.unwrap().version;
    server.client().put("k", "new").await.unwrap();
    indexed(&*open(&store.url()).await).await;
    assert!(server.process.terminate().success());
    old
}

fn cases() -> [(Store, &'static [&'static str]); 3] {
    [(Store::redis(), &[""]), (Store::redis(), &["", ":keys"]), (Store::postgres(), &[])]
}

#[tokio::test(flavor = "multi_thread")]
async fn the_loss_of_all_current_values_is_data_loss_even_after_more_commits() {
    for (store, suffixes) in cases() {
        written(&store).await;
        let server = Server::start("serve", &store.url(), &[]).await;
        let client = server.client();
        lose(&store, Space::Current, suffixes);
        assert_eq!(client.get("k").await.unwrap_err().code(), Code::DataLoss);
        let _ = client.put("other", "1").await;
        eventually("health says so", async || !client.is_serving().await).await;
        assert_eq!(client.get("k").await.unwrap_err().code(), Code::DataLoss);
        let scanned = client.begin().await.unwrap().scan("").await;
        assert_eq!(scanned.unwrap_err().code(), Code::DataLoss);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_loss_of_the_order_of_keys_fails_scans() {
    let store = Store::redis();
    written(&store).await;
    let server = Server::start("serve", &store.url(), &[]).await;
    lose(&store, Space::Current, &[":keys"]);
    let scanned = server.client().begin().await.unwrap().scan("").await;
    assert_eq!(scanned.unwrap_err().code(), Code::DataLoss);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_loss_of_all_history_is_data_loss() {
    for (store, suffixes) in cases() {
        let old = written(&store).await;
        let server = Server::start("serve", &store.url(), &[]).await;
        lose(&store, Space::History, suffixes);
        let (succeeded, _, errors) =
            piped(on(&server, &["get", "k", "--at", &old.to_string()]), "");
        assert!(!succeeded && errors.contains("restore a backup"), "{errors}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_new_cluster_is_founded_over_data_that_has_lost_its_meta_rows() {
    for (store, suffixes) in cases() {
        written(&store).await;
        lose(&store, Space::Meta, suffixes);
        let command = ordino(&["serve", "--listen", "127.0.0.1:0", "--repository", &store.url()]);
        // The Redis adapter itself notices that only one of a space's two keys is left.
        let reason =
            if suffixes == [""] { "Redis has lost data" } else { "meta row \"format\" is missing" };
        fails(command, reason);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_is_checked_by_info_and_on_every_connection() {
    let redis = Redis::start_with(&["--appendonly", "no"]);
    let rule = "~{ordino}:* +@hash +@sortedset +evalsha +script|load +select";
    redis.ask(&format!("ACL SETUSER blind on >hunter2 {rule}"));
    redis.ask(&format!("ACL SETUSER app on >hunter2 {rule} +info"));
    let url = |user: &str| redis.url().replace("//", &format!("//{user}:hunter2@"));
    let blind = Server::start("serve", &url("blind"), &[]).await;
    let output = blind.process.output();
    assert!(output.lines().any(|it| it.contains("WARN") && it.contains("add +info")), "{output}");
    drop(blind);

    let mut server = Server::start("serve", &url("app"), &[]).await;
    assert!(server.process.output().contains("set `appendonly yes`"));
    redis.ask("CONFIG SET maxmemory-policy allkeys-lru");
    redis.ask("CLIENT KILL USER app");
    server.process.wait_for("maxmemory-policy is allkeys-lru");
    server.client().put("k", "1").await.unwrap_err();
    redis.ask("CONFIG SET maxmemory-policy noeviction");
    server.serving().await;
    assert_eq!(server.process.output().matches("not synced").count(), 1);
}
