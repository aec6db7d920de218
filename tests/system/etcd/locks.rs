//! The `Lock` and `Election` services.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::future::join_all;
use tonic::{Code, Status};

use super::{assert_fails, two_nodes};
use crate::support::etcd::election_client::ElectionClient;
use crate::support::etcd::lock_client::LockClient;
use crate::support::etcd::*;
use crate::support::eventually;

async fn lock(client: EtcdClient, lease: i64) -> Result<LockResponse, Status> {
    Ok(LockClient::new(client.service())
        .lock(LockRequest { name: bytes("lock"), lease })
        .await?
        .into_inner())
}

async fn until_in_line(client: &EtcdClient, prefix: &str, count: i64) {
    eventually("the line has its length", async || {
        client.range(list(prefix)).await.unwrap().count == count
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_has_one_holder_at_a_time() {
    let ((_cluster, nodes), is_held) = (two_nodes(&[]).await, AtomicBool::new(false));
    let contend = async |number: usize| {
        let client = &nodes[number % 2];
        let lease = client.grant(600).await.unwrap();
        for _ in 0..10 {
            let key = lock(client.clone(), lease).await.unwrap().key;
            assert_eq!(key, format!("lock/{lease:x}"));
            assert!(!is_held.swap(true, SeqCst));
            client.put("work", "").await.unwrap();
            is_held.store(false, SeqCst);
            LockClient::new(client.service()).unlock(UnlockRequest { key }).await.unwrap();
        }
    };
    join_all((0..8).map(contend)).await;
    assert_eq!(nodes[0].get("work").await.unwrap().unwrap().version, 80);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiter_leaves_the_line_with_its_call_or_its_lease() {
    let (_cluster, [first, second]) = two_nodes(&[]).await;
    let leases = join_all([600; 4].map(|ttl| first.grant(ttl))).await;
    let [holder, quitter, revoked, patient] =
        [0, 1, 2, 3].map(|index| *leases[index].as_ref().unwrap());
    let held = lock(first.clone(), holder).await.unwrap();
    assert_eq!(lock(second.clone(), holder).await.unwrap().key, held.key);
    let mut waiters = Vec::new();
    for (ahead, lease) in (1..).zip([quitter, revoked, patient]) {
        waiters.push(tokio::spawn(lock(second.clone(), lease)));
        until_in_line(&first, "lock/", ahead + 1).await;
    }
    waiters.remove(0).abort();
    until_in_line(&first, "lock/", 3).await;
    for id in [revoked, holder] {
        assert!(!waiters[1].is_finished());
        first.leases().lease_revoke(LeaseRevokeRequest { id }).await.unwrap();
    }
    assert_fails(waiters.remove(0).await.unwrap(), Code::Unknown, "session is expired");
    assert_eq!(waiters.remove(0).await.unwrap().unwrap().key, format!("lock/{patient:x}"));
    assert_fails(lock(first, 12345).await, Code::NotFound, "etcdserver: requested lease not found");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_observer_sees_each_leader_and_each_value() {
    let (_cluster, nodes) = two_nodes(&[]).await;
    let [mut first, mut second] = nodes.each_ref().map(|it| ElectionClient::new(it.service()));
    let name = LeaderRequest { name: bytes("vote") };
    assert_fails(first.leader(name.clone()).await, Code::Unknown, "election: no leader");
    let campaign = |value| CampaignRequest { name: bytes("vote"), lease: 0, value: bytes(value) };
    let ana = first.campaign(campaign("ana")).await.unwrap().into_inner().leader;
    let mut observed = second.observe(name.clone()).await.unwrap().into_inner();
    let mut next = async || observed.message().await.unwrap().unwrap().kv.unwrap().value;
    assert_eq!(next().await, "ana");

    let waiting = tokio::spawn(async move { second.campaign(campaign("bo")).await });
    until_in_line(&nodes[0], "vote/", 2).await;
    let proclaim = |value| ProclaimRequest { leader: ana.clone(), value: bytes(value) };
    first.proclaim(proclaim("ana again")).await.unwrap();
    assert!(!waiting.is_finished());
    first.resign(ResignRequest { leader: ana.clone() }).await.unwrap();
    let bo = waiting.await.unwrap().unwrap().into_inner().leader.unwrap();
    assert_eq!([next().await, next().await], ["ana again", "bo"]);
    assert_eq!(first.leader(name).await.unwrap().into_inner().kv.unwrap().key, bo.key);
    assert_fails(first.proclaim(proclaim("late")).await, Code::Unknown, "election: not leader");
}
