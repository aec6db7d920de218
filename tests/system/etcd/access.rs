//! Tokens, grants, caps and TLS on the etcd port, and what it says of the cluster.

use ordino_client::{Identity, Options};
use tonic::Code;
use tonic::client::Grpc;
use tonic_prost::ProstCodec;

use super::{assert_fails, one_node, two_nodes};
use crate::command_line::fails;
use crate::support::etcd::auth_client::AuthClient;
use crate::support::etcd::cluster_client::ClusterClient;
use crate::support::etcd::maintenance_client::MaintenanceClient;
use crate::support::etcd::request_op::Request;
use crate::support::etcd::*;
use crate::support::{Certificates, Server, Tokens, WITH_ETCD, eventually, ordino};

const DENIED: &str = "etcdserver: permission denied";

async fn log_in(client: &EtcdClient, password: &str) -> Result<EtcdClient, tonic::Status> {
    let request = AuthenticateRequest { name: "anybody".into(), password: password.into() };
    let token = AuthClient::new(client.service()).authenticate(request).await?.into_inner().token;
    Ok(client.with("token", &token))
}

async fn members(client: &EtcdClient) -> Vec<Member> {
    ClusterClient::new(client.service())
        .member_list(MemberListRequest::default())
        .await
        .unwrap()
        .into_inner()
        .members
}

#[tokio::test]
async fn a_token_is_a_password_with_its_grants() {
    let tokens = Tokens::default();
    let [root, shop, viewer] =
        ["root --write=", "shop --write=shop/ --read=public/", "viewer --read=shop/"]
            .map(|it| tokens.add(it));
    let (node, anonymous) = one_node(&[&tokens.flag()]).await;
    assert_fails(
        anonymous.get("shop/1").await,
        Code::InvalidArgument,
        "etcdserver: user name is empty",
    );
    assert_fails(
        anonymous.with("token", "guess").get("shop/1").await,
        Code::Unauthenticated,
        "etcdserver: invalid auth token",
    );
    assert_fails(
        log_in(&anonymous, "guess").await.map(drop),
        Code::InvalidArgument,
        "etcdserver: authentication failed",
    );
    let (root, viewer) =
        (log_in(&anonymous, &root).await.unwrap(), log_in(&anonymous, &viewer).await.unwrap());
    let shop = log_in(&node.etcd(), &shop).await.unwrap();

    let newest = shop.put("shop/1", "").await.unwrap();
    assert_eq!(viewer.range(list("shop/")).await.unwrap().count, 1);
    assert_eq!(shop.get("public/1").await.unwrap(), None);
    let hidden = Request::RequestRange(get("secret"));
    for denied in [
        shop.put("public/1", "").await.map(drop),
        shop.range(RangeRequest { range_end: bytes("shop1"), ..get("shop/") }).await.map(drop),
        shop.kv()
            .delete_range(delete(RangeRequest { range_end: bytes([0]), ..get("shop/") }))
            .await
            .map(drop),
        shop.txn(TxnRequest { compare: vec![modified_at("secret", 0)], ..Default::default() })
            .await
            .map(drop),
        shop.txn(TxnRequest {
            failure: operations([Request::RequestTxn(all([hidden]))]),
            ..Default::default()
        })
        .await
        .map(drop),
        shop.compact(newest).await.map(drop),
        viewer.put("shop/1", "").await.map(drop),
        viewer.grant(10).await.map(drop),
    ] {
        assert_fails(denied, Code::PermissionDenied, DENIED);
    }
    let refused = shop.watch(watch(get("secret"), 0)).await.unwrap().next().await;
    assert!(refused.canceled && refused.cancel_reason.ends_with(DENIED), "{refused:?}");
    root.compact(newest).await.unwrap();

    let lease = root.grant(600).await.unwrap();
    root.put_on(lease, "secret", "").await.unwrap();
    assert_fails(
        shop.leases().lease_revoke(LeaseRevokeRequest { id: lease }).await,
        Code::NotFound,
        "lease not found",
    );
    assert_fails(shop.put_on(lease, "shop/2", "").await, Code::NotFound, "lease not found");
    assert_eq!(shop.time_to_live(lease).await.unwrap().ttl, -1);
    assert_eq!(
        shop.leases().lease_leases(LeaseLeasesRequest {}).await.unwrap().into_inner().leases,
        []
    );

    let mut stream = shop.watch(watch(list("shop/"), 0)).await.unwrap();
    assert!(stream.next().await.created);
    tokens.revoke("shop");
    assert!(stream.responses.message().await.is_err());
}

#[tokio::test]
async fn with_no_tokens_a_password_is_not_needed() {
    let (_node, etcd) = one_node(&[]).await;
    assert_fails(
        log_in(&etcd, "any").await.map(drop),
        Code::FailedPrecondition,
        "etcdserver: authentication is not enabled",
    );
}

#[test]
fn the_port_does_not_listen_openly_unless_told_to() {
    let serve = ordino(&[
        "serve",
        "--repository=memory:",
        "--listen=127.0.0.1:0",
        "--etcd-listen=0.0.0.0:0",
    ]);
    fails(serve, "anybody who reaches 0.0.0.0:0 could read and change all the data");
}

#[tokio::test]
async fn the_port_asks_for_a_client_certificate_as_the_nodes_own_does() {
    let files = Certificates::generate();
    let flags = [("cert", "cert"), ("key", "key"), ("client-ca", "ca")]
        .map(|(flag, file)| format!("--tls-{flag}={}", files.path(file)));
    let mut node = Server::spawn("serve", "memory:", &[WITH_ETCD, &flags[0], &flags[1], &flags[2]]);
    node.process.address();
    let client = |identity| {
        let mut options = Options::default();
        (options.ca, options.identity) = (Some(files.pem("ca").into()), identity);
        let channel = ordino_client::endpoint(&format!("localhost:{}", node.port + 1), &options)
            .unwrap()
            .connect_lazy();
        EtcdClient { channel, metadata: Metadata::default() }
    };
    assert!(node.etcd().put("k", "").await.is_err() && client(None).put("k", "").await.is_err());
    let certified = client(Some(Identity::from_pem(files.pem("cert"), files.pem("key"))));
    assert_eq!(certified.put("k", "").await.unwrap(), 2);
    assert_eq!(
        members(&certified).await[0].client_ur_ls,
        [format!("https://{}", node.etcd_address())]
    );
}

#[tokio::test]
async fn watchers_and_answers_count_against_the_caps() {
    let (_node, etcd) = one_node(&["--max-watchers=2", "--max-buffered=4MiB"]).await;
    let mut stream = etcd.watch(watch(get("k"), 0)).await.unwrap();
    (0..2).for_each(|_| stream.create(watch(get("k"), 0)));
    let answers = [stream.next().await, stream.next().await, stream.next().await];
    assert_eq!(answers.each_ref().map(|it| it.canceled), [false, false, true]);
    assert!(answers[2].cancel_reason.ends_with("etcdserver: too many requests"));
    drop(stream);
    eventually("the watchers are given back", async || {
        !etcd.watch(watch(get("k"), 0)).await.unwrap().next().await.canceled
    })
    .await;

    for number in 0..20 {
        etcd.put(&format!("big/{number}"), vec![0; 300_000]).await.unwrap();
    }
    assert_fails(
        etcd.range(list("big/")).await,
        Code::ResourceExhausted,
        "etcdserver: too many requests",
    );
    assert_eq!(
        etcd.range(RangeRequest { keys_only: true, ..list("big/") }).await.unwrap().kvs.len(),
        20
    );
    assert_eq!(etcd.range(RangeRequest { limit: 2, ..list("big/") }).await.unwrap().count, 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_node_is_a_member_while_it_runs() {
    let (mut cluster, nodes) = two_nodes(&[]).await;
    eventually("both nodes are listed", async || {
        members(&nodes[0]).await.len() == 2 && members(&nodes[1]).await.len() == 2
    })
    .await;
    let listed = members(&nodes[0]).await;
    assert_eq!(listed, members(&nodes[1]).await);
    for member in listed {
        let client = EtcdClient::new(member.client_ur_ls[0].strip_prefix("http://").unwrap());
        let mut maintenance = MaintenanceClient::new(client.service());
        let status = maintenance.status(StatusRequest {}).await.unwrap().into_inner();
        assert_eq!(
            (status.header.unwrap().member_id, status.leader, &*status.version),
            (member.id, member.id, "3.5.21")
        );
        assert_eq!(
            maintenance.alarm(AlarmRequest::default()).await.unwrap().into_inner().alarms,
            []
        );
    }
    cluster.nodes[1].process.terminate();
    assert_eq!(members(&nodes[0]).await.len(), 1);
}

#[tokio::test]
async fn a_call_that_is_not_served_names_what_to_use() {
    let (_node, etcd) = one_node(&[]).await;
    for (method, advice) in [
        ("Auth/UserAdd", "`ordino token new`"),
        ("Auth/RoleList", "`ordino token new`"),
        ("Maintenance/Snapshot", "`ordino backup`"),
        ("Cluster/MemberAdd", "`ordino node`"),
        ("KV/RangeStream", "docs/etcd.md"),
    ] {
        let (mut grpc, path) =
            (Grpc::new(etcd.channel.clone()), format!("/etcdserverpb.{method}").parse().unwrap());
        grpc.ready().await.unwrap();
        let answer =
            grpc.unary(tonic::Request::new(()), path, ProstCodec::<(), ()>::default()).await;
        assert_fails(answer, Code::Unimplemented, advice);
    }
}
