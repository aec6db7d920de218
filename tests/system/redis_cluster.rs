//! Redis Cluster: redirections, each stage of a migration, and a failover.

use std::time::Duration;

use ordino_repository::{ErrorKind, Read, Repository, Space, Write, Written};

use crate::support::*;

async fn set(repository: &dyn Repository, value: &str) -> Result<(), ErrorKind> {
    let mut write = Write::default();
    write.put(Space::Current.key("k"), value.to_owned()).delete(Space::Log.key("absent"));
    let written = repository.write(write).await.map_err(|error| error.kind())?;
    assert_eq!(written, Written::Applied);
    Ok(())
}

async fn get(repository: &dyn Repository) -> String {
    let view = repository.read(Read::default().get(Space::Current.key("k"))).await.unwrap();
    String::from_utf8(view.values[0].clone().unwrap().into()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn any_member_leads_to_the_slot() {
    let cluster = RedisCluster::start();
    for master in &cluster.masters {
        commits(&master.url()).await;
    }
    commits(&cluster.url().replace("://", &format!("://127.0.0.1:{},", free_port()))).await;
    // This is what `redis-cli --cluster del-node` leaves running.
    let outsider = RedisCluster::start_member();
    commits(&cluster.url().replace("://", &format!("://127.0.0.1:{},", outsider.port))).await;
    refusal(&format!("{}/1", cluster.url()), "only the database 0").await;

    // The owner is the slowest of all to answer.
    let (owner, slow) =
        (&cluster.masters[cluster.owner], Proxy::to(cluster.masters[cluster.owner].port).await);
    slow.delay(Duration::from_millis(400));
    owner.ask(&format!("CONFIG SET cluster-announce-port {}", slow.port));
    let other = &cluster.masters[(cluster.owner + 1) % 3];
    eventually("it is announced", async || {
        other.ask("HLEN {ordino}").ends_with(&slow.port.to_string())
    })
    .await;
    set(&*open(&other.url()).await, "").await.unwrap();

    // Different namespaces can be on different masters.
    for namespace in ["a", "b", "c"] {
        set(&*open_in(&cluster.url(), namespace).await, "").await.unwrap();
    }
    assert!(cluster.masters.iter().all(|master| master.ask("DBSIZE") != "0"));
}

#[tokio::test]
async fn calls_fail_during_a_migration_only_while_the_keys_are_on_two_masters() {
    let cluster = RedisCluster::start();
    let repository = &*open(&cluster.url()).await;
    set(repository, "before").await.unwrap();

    let migration = cluster.begin_migration();
    set(repository, "begun").await.unwrap();
    migration.move_keys(3);
    assert_eq!(set(repository, "split").await, Err(ErrorKind::Unavailable));
    migration.move_keys(100);
    assert_eq!(get(repository).await, "begun");
    set(repository, "moved").await.unwrap();
    migration.finish();
    assert_eq!(get(repository).await, "moved");
}

#[tokio::test(flavor = "multi_thread")]
async fn no_commit_is_lost_when_a_replica_replaces_the_only_master_in_the_url() {
    let mut cluster = RedisCluster::start();
    let replica = cluster.start_replica();
    let url = format!("{}?min_replicas=1", cluster.masters[cluster.owner].url());
    let node = Server::start("serve", &url, &[]).await;
    let last = node.client().put("before", "the failover").await.unwrap();

    cluster.masters[cluster.owner].process.kill();
    assert_eq!(replica.ask("CLUSTER FAILOVER FORCE"), "OK");
    wait_until("the replica is promoted", || replica.ask("ROLE").starts_with("master"));
    // `min_replicas` holds commits back until the new master has a replica.
    cluster.masters[cluster.owner] = replica;
    let _new_replica = cluster.start_replica();
    eventually("commits resume", async || node.client().put("after", "").await.is_ok()).await;
    assert_eq!(node.client().get("before").await.unwrap().as_deref(), Some("the failover"));
    assert!(node.client().put("again", "").await.unwrap().version > last.version);
    assert!(!node.process.output().contains("BACK IN TIME"));
}
