//! From format 2 on, `tools.rdb` and `tools.backup` hold a cluster with a counter, appends, expiring keys, a
//! lease, a lock, a queue and a stored answer. The last commit was not indexed. Never change these commits.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use ordino_node::Node;
use ordino_node::common::{AddOptions, Database, Execute, Fence, Job, LeaseId, Scan};

use super::fixtures::{Freezable, fixtures, load_redis, save_redis};
use crate::command_line::succeeds;
use crate::support::{Server, Store, connect, eventually, indexed, on, open, ordino, with_lock};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// It has every kind of condition and write, so that a change to how a request is identified shows.
fn idempotent(lease: LeaseId) -> Execute {
    Execute::default()
        .if_version("count", 0)
        .count(Scan::all())
        .scan_keys(Scan::prefix("none").reverse().limit(3))
        .require(&Fence::new("lock", 2))
        .delete_range(Scan::prefix("none"))
        .put("lease", lease.to_string())
        .put_expiring("leased", "", lease)
        .put_expiring("long", "", YEAR)
        .add_with("count", 40, AddOptions::default().floor(0).ceiling(99).ttl(YEAR))
        .min("count", 50)
        .max("count", 30)
        .append("log/", "first")
        .push("jobs", "claimed")
        .push("jobs", "free")
        .idempotency_key("order 8")
}

async fn filled() -> Store {
    let redis = Store::redis();
    let (store, mut options) =
        (Arc::new(Freezable(open(&redis.url()).await, false.into())), with_lock());
    options.name = Some("maker".into());
    let node = Node::with_repository(store.clone(), options).await.unwrap();
    let lease = node.grant_lease(YEAR).await.unwrap();
    node.wait_for_lock("lock".into(), lease, YEAR).await.unwrap();
    Database::execute(&node, idempotent(lease)).await.unwrap();
    node.queue("jobs").claim_for(YEAR, lease).await.unwrap();
    indexed(&*store).await;
    store.1.store(true, SeqCst);
    let last = Execute::default().add("count", 2).append("log/", "second");
    Database::execute(&node, last.put_expiring("brief", "", Duration::from_secs(3))).await.unwrap();
    node.close().await;
    redis
}

async fn check(url: &str) {
    let node = [Server::start("serve", url, &[]).await];
    let db = connect(&node).await;
    let keys = async || db.begin().await.unwrap().scan_keys(Scan::all()).await.unwrap();
    eventually("the brief key expires", async || keys().await[0] != "brief").await;
    let log = ["log/00000000000000000003.00000", "log/00000000000000000005.00000"];
    assert_eq!(keys().await, ["count", "lease", "leased", log[0], log[1], "long"]);

    let mut txn = db.begin().await.unwrap();
    assert_eq!(txn.get_json("count").await.unwrap(), Some(42));
    let lease = LeaseId(txn.get_json("lease").await.unwrap().unwrap());
    let again = db.execute(idempotent(lease)).await.unwrap();
    assert!(again.repeated && again.point.version.0 == 3 && again.counts == [0]);

    assert_eq!(db.queue("jobs").claim(Duration::ZERO).await.unwrap().unwrap().value, "free");
    let claimed = Job::new("jobs", "00000000000000000003.00001@4".into(), "".into());
    db.execute(Execute::default().require(&Fence::new("lock", 2)).acknowledge(&claimed))
        .await
        .unwrap();
    db.revoke_lease(lease).await.unwrap();
    assert_eq!(keys().await, ["count", "lease", log[0], log[1], "long"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn redis() {
    let make = async |path: &Path| save_redis(&filled().await, path);
    for fixture in &fixtures("tools.rdb", make).await[1..] {
        let (redis, _folder) = load_redis(fixture);
        check(&redis.url()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn backup() {
    let make = async |path: &Path| {
        let store = filled().await;
        let node = Server::start("serve", &store.url(), &[]).await;
        succeeds(on(&node, &["backup", path.to_str().unwrap()]));
    };
    for fixture in &fixtures("tools.backup", make).await[1..] {
        let store = Store::file();
        succeeds(ordino(&["restore", fixture.to_str().unwrap(), "--repository", &store.url()]));
        check(&store.url()).await;
    }
}
