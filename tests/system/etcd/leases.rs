//! Leases: when they end, and when they must not.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::{one_node, two_nodes};
use crate::support::etcd::*;
use crate::support::eventually;

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_lasts_while_any_node_renews_it_and_its_keys_end_in_one_revision() {
    let (_cluster, nodes) = two_nodes(&[]).await;
    let lease = nodes[0].grant(5).await.unwrap();
    for key in ["l/2", "l/1", "l/detached"] {
        nodes[1].put_on(lease, key, "").await.unwrap();
    }
    let (last, mut renewed_at) = (nodes[0].put("l/detached", "").await.unwrap(), Instant::now());
    let mut stream = nodes[1].watch(watch(list("l/"), 0)).await.unwrap();
    for round in 0..30 {
        renewed_at = Instant::now();
        assert_eq!(nodes[round % 2].keep_alive(lease).await.unwrap().ttl, 5);
        sleep(Duration::from_millis(200)).await;
    }
    assert_eq!(nodes[0].revision().await.unwrap(), last, "a renewal takes no revision");
    eventually("the time to live falls", async || {
        nodes[0].time_to_live(lease).await.unwrap().ttl < 4
    })
    .await;

    assert!(stream.next().await.created);
    let ended = stream.next().await;
    assert!(renewed_at.elapsed() >= Duration::from_secs(5), "the lease ended early");
    assert_eq!(
        Vec::from_iter(ended.events.iter().map(|it| &it.kv.as_ref().unwrap().key)),
        ["l/1", "l/2"]
    );
    assert_eq!(nodes[0].revision().await.unwrap(), revision(ended.header));
    assert_eq!(
        (
            nodes[0].keep_alive(lease).await.unwrap().ttl,
            nodes[0].time_to_live(lease).await.unwrap().ttl
        ),
        (0, -1)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_gets_its_whole_time_again_after_an_outage_of_the_sequencer() {
    let (mut cluster, [etcd, _]) = two_nodes(&[]).await;
    etcd.put_on(etcd.grant(4).await.unwrap(), "k", "").await.unwrap();
    cluster.sequencers[0].process.kill();
    sleep(Duration::from_secs(6)).await;
    let restarted_at = Instant::now();
    cluster.sequencers[0].process.restart();
    eventually("the lease ends", async || etcd.get("k").await.unwrap().is_none()).await;
    assert!(restarted_at.elapsed() >= Duration::from_secs(4), "its holder had no time to renew it");
}

#[tokio::test]
async fn etcds_clients_cannot_see_the_nodes_own_leases() {
    let (node, etcd) = one_node(&[]).await;
    let client = crate::support::connect(std::slice::from_ref(&node)).await;
    let native = client.lease(Duration::from_secs(600)).await.unwrap();
    let (id, own) = (native.id().0 as i64, etcd.grant(0).await.unwrap());
    assert!(etcd.leases().lease_revoke(LeaseRevokeRequest { id }).await.is_err());
    assert!(etcd.put_on(id, "k", "").await.is_err());
    let listed =
        etcd.leases().lease_leases(LeaseLeasesRequest {}).await.unwrap().into_inner().leases;
    assert!(listed.iter().all(|lease| lease.id == own));
}
