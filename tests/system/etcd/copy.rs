//! `ordino etcd copy`.

use ordino_proto::v1::copy_etcd_request::Step;
use ordino_proto::v1::{CopyEtcdRequest, EtcdCopyEnd, EtcdKey, EtcdPage};
use tonic::Code;

use super::{COMPACTED, assert_fails, one_node};
use crate::command_line::{fails, succeeds};
use crate::support::etcd::*;
use crate::support::{Tokens, connect, eventually, free_port, on};

fn everything() -> RangeRequest {
    RangeRequest { range_end: bytes([0]), ..get("\0") }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_etcd_is_copied_with_its_revisions_and_leases() {
    let (server, (node, ordino)) = (RealEtcd::start(&[]), one_node(&[]).await);
    let etcd = server.client();
    etcd.load((0..3000).map(|number| format!("small/{number}")), b"1").await.unwrap();
    etcd.load((0..12).map(|number| format!("large/{number}")), &vec![2; 1_000_000]).await.unwrap();
    let (long, unused) = (etcd.grant(600).await.unwrap(), etcd.grant(700).await.unwrap());
    etcd.put_on(long, "small/7", "again").await.unwrap();
    let last = etcd.put_on(etcd.grant(20).await.unwrap(), "short", "").await.unwrap();
    let original = etcd.range(everything()).await.unwrap().kvs;

    let printed = succeeds(on(&node, &["etcd", "copy", &server.address]));
    assert!(
        printed.starts_with(&format!("copied 3013 keys and 3 leases as of revision {last};")),
        "{printed}"
    );
    assert!(ordino.range(everything()).await.unwrap().kvs == original);
    assert_eq!(etcd.revision().await.unwrap(), last, "the source has changed");
    assert_eq!(
        (
            ordino.time_to_live(long).await.unwrap().keys,
            ordino.keep_alive(unused).await.unwrap().ttl
        ),
        (vec![bytes("small/7")], 700)
    );
    assert_fails(
        ordino.range(RangeRequest { revision: last, ..get("k") }).await,
        Code::OutOfRange,
        COMPACTED,
    );
    assert!(ordino.put("small/7", "").await.unwrap() > last);
    assert_eq!(ordino.get("small/7").await.unwrap().unwrap().version, 3);

    fails(on(&node, &["etcd", "copy", &server.address]), "already holds keys");
    fails(on(&node, &["etcd", "copy", "--abandon"]), "already holds keys");
    eventually("the short lease ends", async || ordino.get("short").await.unwrap().is_none()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn half_a_copy_is_never_served() {
    let (server, (node, ordino)) = (RealEtcd::start(&[]), one_node(&[]).await);
    let (etcd, too_long) = (server.client(), "z".repeat(3000));
    fails(
        on(&node, &["etcd", "copy", &format!("127.0.0.1:{}", free_port())]),
        "cannot read the etcd at",
    );
    fails(on(&node, &["etcd", "copy", &node.address]), "does not speak etcd's v3 API");
    assert_eq!(ordino.revision().await.unwrap(), 1);

    etcd.load((0..100).map(|number| format!("a/{number}")).chain([too_long.clone()]), b"")
        .await
        .unwrap();
    for mend in ["--abandon", &server.address] {
        fails(on(&node, &["etcd", "copy", &server.address]), "has 3000 bytes");
        assert_fails(
            ordino.get("a/1").await,
            Code::FailedPrecondition,
            "a copy from another etcd has not finished",
        );
        if mend != "--abandon" {
            for key in ["a/1", &too_long] {
                etcd.kv().delete_range(delete(get(key))).await.unwrap();
            }
        }
        succeeds(on(&node, &["etcd", "copy", mend]));
        assert_eq!(
            ordino.range(everything()).await.unwrap().count,
            if mend == "--abandon" { 0 } else { 99 }
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_that_has_lost_a_page_cannot_finish() {
    let (node, ordino) = one_node(&[]).await;
    let client = connect(std::slice::from_ref(&node)).await;
    let send = async |step| client.copy_etcd(&CopyEtcdRequest { id: 7, step: Some(step) }).await;
    let finish = Step::Finish(EtcdCopyEnd { revision: 5, keys: 1 });
    send(Step::Start(true)).await.unwrap();
    let refusal = send(finish.clone()).await.unwrap_err().to_string();
    assert!(refusal.contains("some keys are missing"), "{refusal}");
    assert_fails(ordino.get("k").await, Code::FailedPrecondition, "has not finished");

    let key = EtcdKey {
        key: bytes("k"),
        create_revision: 5,
        mod_revision: 5,
        version: 1,
        ..Default::default()
    };
    send(Step::Page(EtcdPage { keys: vec![key], ..Default::default() })).await.unwrap();
    let revision = send(finish.clone()).await.unwrap();
    assert_eq!(send(finish).await.unwrap(), revision, "a repeat changes nothing");
    assert_eq!(ordino.get("k").await.unwrap().unwrap().mod_revision, 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_logs_in_to_its_source_and_needs_every_grant_on_its_target() {
    let tokens = Tokens::default();
    let [reader, admin, root] =
        ["reader --read=", "admin --admin", "root --admin --write="].map(|it| tokens.add(it));
    let ((source, etcd), (target, ordino)) =
        (one_node(&[&tokens.flag()]).await, one_node(&[&tokens.flag()]).await);
    etcd.with("token", &root).put("k", "1").await.unwrap();
    let copy = |user: &str, token: &str| {
        on(
            &target,
            &["etcd", "copy", &source.etcd_address(), "--etcd-user", user, "--token", token],
        )
    };
    fails(copy("me:wrong", &root), "authentication failed");
    fails(copy(&format!("me:{reader}"), &admin), "no grant to write");
    succeeds(copy(&format!("me:{reader}"), &root));
    assert_eq!(ordino.with("token", &reader).get("k").await.unwrap().unwrap().mod_revision, 2);
}
