//! The etcd port.

mod access;
mod copy;
mod differential;
mod gateway;
mod history;
mod kv;
mod leases;
mod locks;
mod random;
mod ranks;
mod restore;
mod watch;

use tonic::{Code, Status};

use crate::support::etcd::EtcdClient;
use crate::support::{Cluster, Server, Store, WITH_ETCD};

async fn one_node(flags: &[&str]) -> (Server, EtcdClient) {
    let node = Server::start("serve", "memory:", &[&[WITH_ETCD], flags].concat()).await;
    let client = node.etcd();
    (node, client)
}

async fn two_nodes(flags: &[&str]) -> (Cluster, [EtcdClient; 2]) {
    let cluster = Cluster::start(Store::redis(), 2, &[&[WITH_ETCD], flags].concat()).await;
    let clients = [0, 1].map(|index| cluster.nodes[index].etcd());
    (cluster, clients)
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T, Status>, code: Code, message: &str) {
    let status = result.unwrap_err();
    assert!(status.code() == code && status.message().contains(message), "{status:?}");
}

const COMPACTED: &str = "etcdserver: mvcc: required revision has been compacted";
