//! Tests `ordering = "lock"`: the death of the lock's holder, and switching between the two orderings.

use ordino_repository::{Write, Written};
use ordino_sequencer::format::{Head, Leader, Row};
use tonic::Code;

use crate::command_line::fails;
use crate::support::{Cluster, Server, Store, eventually, open, ordino, progress};

const LOCK: &[&str] = &["--ordering=lock", "--timeout=5s"];

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_that_is_never_released_expires() {
    let cluster = Cluster::start(Store::redis(), 2, LOCK).await;
    cluster.client(0).put("key", "before").await.unwrap();
    let repository = open(&cluster.store.url()).await;
    let (head, _) = progress(&*repository).await;
    assert_eq!(head.leader, None);

    let leader = Some(Leader { id: 1, address: String::new(), lease_ms: 1200 });
    let mut write = Write::default();
    Head { leader, ..head }.put(head.key(), &mut write);
    assert_eq!(repository.write(write).await.unwrap(), Written::Applied);

    cluster.client(1).put("key", "after").await.unwrap();
    assert_eq!(cluster.client(0).get("key").await.unwrap().unwrap(), "after");
    assert_eq!(progress(&*repository).await.0.leader, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn data_moves_between_the_orderings_and_only_one_commits_at_a_time() {
    let mut cluster = Cluster::start(Store::redis(), 1, LOCK).await;
    let (url, locking) = (cluster.store.url(), cluster.client(0));
    locking.put("by the lock", 1).await.unwrap();

    let mut sequencer = Server::spawn("sequencer", &url, &[]);
    let sequenced = Server::start("node", &url, &["--timeout=2s"]).await;
    sequenced.client().put("by the sequencer", 2).await.unwrap();
    eventually("the node with the lock stands back", async || !locking.is_serving().await).await;
    let refusal = locking.put("refused", 3).await.unwrap_err();
    assert_eq!(refusal.code(), Code::Unavailable);
    assert!(refusal.message().contains("orders this cluster"), "{refusal}");

    sequencer.process.kill();
    cluster.serving().await;
    locking.put("by the lock again", 4).await.unwrap();
    for client in [locking, sequenced.client()] {
        let found = client.begin().await.unwrap().scan("").await.unwrap();
        assert_eq!(found.iter().map(|(_, value)| &**value).collect::<Vec<_>>(), ["1", "4", "2"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn serve_runs_with_the_lock_and_a_sequencer_refuses_to() {
    let server = Server::start("serve", "memory:", LOCK).await;
    server.client().put("key", "value").await.unwrap();
    assert_eq!(server.client().get("key").await.unwrap().unwrap(), "value");
    let store = Store::redis();
    fails(ordino(&["sequencer", "--repository", &store.url(), LOCK[0]]), "has no sequencer");
}
