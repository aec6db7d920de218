//! From format 2 on, `etcd.rdb` and `etcd.backup` hold keys and a lease of etcd's API, after a skip of the revisions.
//! Never change these requests.

use std::path::Path;

use super::fixtures::{fixtures, load_redis, save_redis};
use crate::command_line::succeeds;
use crate::support::etcd::request_op::Request;
use crate::support::etcd::*;
use crate::support::{Server, Store, WITH_ETCD, on, ordino};

const YEAR: i64 = 365 * 24 * 3600;
const LEASE: i64 = 77;

/// The key `last` has the revision of the transaction that comes before it.
async fn filled() -> (Store, Server) {
    let redis = Store::redis();
    let node = Server::start("serve", &redis.url(), &[WITH_ETCD]).await;
    let etcd = node.etcd();
    etcd.put("k/early", "before the skip").await.unwrap();
    etcd.put("k/twice", "first").await.unwrap();
    succeeds(on(&node, &["etcd", "skip-revisions"]));
    etcd.leases().lease_grant(LeaseGrantRequest { ttl: YEAR, id: LEASE }).await.unwrap();
    let writes = [put("k/twice", "second"), PutRequest { lease: LEASE, ..put("k/leased", "") }];
    let written = etcd.txn(all(writes.map(Request::RequestPut))).await.unwrap();
    etcd.put("last", revision(written.header).to_string()).await.unwrap();
    (redis, node)
}

async fn check(url: &str) {
    let node = Server::start("serve", url, &[WITH_ETCD]).await;
    let etcd = node.etcd();
    let last = etcd.get("last").await.unwrap().unwrap();
    let late: i64 = std::str::from_utf8(&last.value).unwrap().parse().unwrap();
    let found = etcd.range(list("k/")).await.unwrap().kvs;
    let describe = |it: &KeyValue| {
        (it.value.clone(), it.create_revision, it.mod_revision, it.version, it.lease)
    };
    assert_eq!(
        Vec::from_iter(found.iter().map(describe)),
        [
            (bytes("before the skip"), 2, 2, 1, 0),
            (bytes(""), late, late, 1, LEASE),
            (bytes("second"), 3, late, 2, 0)
        ]
    );
    assert!(etcd.put("new", "").await.unwrap() > last.mod_revision);
    assert_eq!(etcd.time_to_live(LEASE).await.unwrap().granted_ttl, YEAR);
    etcd.leases().lease_revoke(LeaseRevokeRequest { id: LEASE }).await.unwrap();
    assert_eq!(etcd.get("k/leased").await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn redis() {
    let make = async |path: &Path| save_redis(&filled().await.0, path);
    for fixture in &fixtures("etcd.rdb", make).await[1..] {
        let (redis, _folder) = load_redis(fixture);
        check(&redis.url()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn backup() {
    let make = async |path: &Path| {
        let (_redis, node) = filled().await;
        succeeds(on(&node, &["backup", path.to_str().unwrap()]));
    };
    for fixture in &fixtures("etcd.backup", make).await[1..] {
        let store = Store::file();
        succeeds(ordino(&["restore", fixture.to_str().unwrap(), "--repository", &store.url()]));
        check(&store.url()).await;
    }
}
