//! A `Commit` that is sent again never invites running a committed transaction twice.

use futures::{StreamExt, stream};
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::{CommitRequest, PutRequest, TransactRequest};

use crate::support::{Cluster, Store, reason};

fn commit(id: &str) -> CommitRequest {
    CommitRequest { txn: id.into(), ..CommitRequest::default() }
}

#[tokio::test]
async fn any_node_gives_the_first_answer() {
    let cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let mut txn = cluster.client(0).begin().await.unwrap();
    txn.put("k", "1").await.unwrap();
    let first = txn.commit().await.unwrap();
    for client in [cluster.client(0), cluster.client(1)] {
        assert_eq!(client.kv().commit(commit(&txn.id)).await.unwrap().into_inner(), first);
        // The stream has just committed another transaction, and then a call on it has failed.
        let calls = [
            Call::Begin(Default::default()),
            Call::Put(PutRequest { key: "other".into(), ..PutRequest::default() }),
            Call::Commit(commit("")),
            Call::Commit(commit(&txn.id)),
            Call::Get(Default::default()),
            Call::Commit(commit(&txn.id)),
        ];
        let requests = stream::iter(calls.map(|call| TransactRequest { call: Some(call) }));
        let answers = client.kv().transact(requests).await.unwrap().into_inner();
        let is_first = answers.map(|it| it.unwrap().answer == Some(Answer::Commit(first)));
        assert_eq!(is_first.collect::<Vec<_>>().await, [false, false, false, true, false, true]);
    }
}

#[tokio::test]
async fn no_such_transaction_means_that_it_will_never_commit() {
    let cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let mut txn = cluster.client(0).begin().await.unwrap();
    txn.put("k", "1").await.unwrap();
    let elsewhere = cluster.client(1).kv().commit(commit(&txn.id)).await.unwrap_err();
    assert_eq!(reason(&elsewhere), "NO_SUCH_TRANSACTION");
    assert_eq!(reason(&txn.commit().await.unwrap_err()), "ABORTED");
    assert_eq!(cluster.client(0).get("k").await.unwrap(), None);
}

#[tokio::test]
async fn a_node_that_cannot_tell_says_that_the_outcome_is_unknown() {
    let mut cluster = Cluster::start(Store::redis(), 1, &["--timeout=1s"]).await;
    let mut txn = cluster.client(0).begin().await.unwrap();
    txn.put("k", "1").await.unwrap();
    txn.commit().await.unwrap();
    cluster.store.process().kill();
    assert_eq!(reason(&txn.commit().await.unwrap_err()), "OUTCOME_UNKNOWN");
}
