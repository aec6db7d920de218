//! Revisions never repeat after a restore or a rollback, and backups keep everything of etcd's.

use tempfile::TempDir;
use tonic::Code;

use super::{COMPACTED, assert_fails, one_node, two_nodes};
use crate::command_line::succeeds;
use crate::support::etcd::*;
use crate::support::{Server, WITH_ETCD, apply, dump, eventually, indexed, on, open, ordino};

const FAR: i64 = 1_000_000_000;

async fn restored(backup: &str) -> (Server, TempDir) {
    let folder = TempDir::new().unwrap();
    let url = format!("file:{}", folder.path().display());
    succeeds(ordino(&["restore", backup, "--repository", &url]));
    (Server::start("serve", &url, &[WITH_ETCD]).await, folder)
}

/// Checks that `seen`, a revision from before, is far behind and compacted. Returns the current revision.
async fn assert_skipped(etcd: &EtcdClient, seen: i64) -> i64 {
    let current = etcd.revision().await.unwrap();
    assert!(current > seen + FAR / 2, "{current} after {seen}");
    assert_fails(
        etcd.range(RangeRequest { revision: seen, ..get("k") }).await,
        Code::OutOfRange,
        COMPACTED,
    );
    let mut resumed = etcd.watch(watch(get("k"), seen + 1)).await.unwrap();
    assert!(resumed.next().await.created && resumed.next().await.compact_revision >= current);
    current
}

#[tokio::test]
async fn a_restore_keeps_keys_and_leases_and_skips_the_revisions() {
    let ((node, etcd), folder) = (one_node(&[]).await, TempDir::new().unwrap());
    let [empty, full] = ["empty", "full"].map(|name| format!("{}/{name}", folder.path().display()));
    succeeds(on(&node, &["backup", &empty]));
    let lease = etcd.grant(600).await.unwrap();
    for (lease, key) in [(0, "k/1"), (0, "k/1"), (lease, "k/2")] {
        etcd.put_on(lease, key, "value").await.unwrap();
    }
    let saved = etcd.range(list("k/")).await.unwrap().kvs;
    succeeds(on(&node, &["backup", &full]));
    let mut lost = etcd.put("k/lost", "").await.unwrap();

    assert_skipped(&restored(&empty).await.0.etcd(), lost).await;
    for _ in 0..2 {
        let (node, _folder) = restored(&full).await;
        let etcd = node.etcd();
        let current = assert_skipped(&etcd, saved[1].mod_revision).await;
        assert!(current > lost, "two restores of one backup have given the same revisions");
        assert_eq!(etcd.range(list("k/")).await.unwrap().kvs, saved);
        assert_eq!(etcd.time_to_live(lease).await.unwrap().keys, ["k/2"]);

        let mut stream = etcd
            .watch(WatchCreateRequest { prev_kv: true, ..watch(list("k/"), current) })
            .await
            .unwrap();
        let written = etcd.put("k/1", "new").await.unwrap();
        lost = revision(
            etcd.leases()
                .lease_revoke(LeaseRevokeRequest { id: lease })
                .await
                .unwrap()
                .into_inner()
                .header,
        );
        let events = stream.events(2).await;
        assert!(events.iter().map(|it| it.prev_kv.as_ref().unwrap()).eq(&saved));
        let new =
            KeyValue { mod_revision: written, version: 3, value: bytes("new"), ..saved[0].clone() };
        assert_eq!(events[0].kv, Some(new));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_of_the_store_skips_the_revisions_and_cancels_the_watchers() {
    let (cluster, [etcd, other]) = two_nodes(&[]).await;
    let (kept, repository) =
        (etcd.put("k", "kept").await.unwrap(), open(&cluster.store.url()).await);
    indexed(&*repository).await;
    let (rows, mut stream) =
        (dump(&*repository).await, other.watch(watch(get("k"), kept + 1)).await.unwrap());
    let lost = etcd.put("k", "lost").await.unwrap();
    assert_eq!(stream.events(1).await.len(), 1);

    let everything = dump(&*repository).await.into_iter().map(|(key, _)| (key, None));
    apply(&*repository, everything.chain(rows)).await;
    assert!(stream.next().await.compact_revision > lost + FAR / 2);
    for node in [etcd, other] {
        eventually("the node serves again", async || node.revision().await.is_ok()).await;
        assert_skipped(&node, lost).await;
        assert_eq!(
            node.get("k").await.unwrap().map(|it| (it.value, it.mod_revision)),
            Some((bytes("kept"), kept))
        );
    }
}

#[tokio::test]
async fn an_operator_can_skip_the_revisions() {
    let (node, etcd) = one_node(&[]).await;
    let written = etcd.put("k", "").await.unwrap();
    let mut seen = written;
    for _ in 0..2 {
        let mut stream = etcd.watch(watch(get("k"), 0)).await.unwrap();
        assert!(stream.next().await.created);
        let printed = succeeds(on(&node, &["etcd", "skip-revisions"]));
        seen = assert_skipped(&etcd, seen).await;
        assert_eq!(
            (printed, stream.next().await.compact_revision),
            (format!("the revision is now {seen}\n"), seen)
        );
    }
    assert_eq!(etcd.get("k").await.unwrap().unwrap().mod_revision, written);
}
