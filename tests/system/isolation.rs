//! Uses `adya` to check each isolation level, on transactions that are forced to overlap.

use ordino_proto::v1::Isolation;
use rand::prelude::*;
use tonic::Code;

use crate::support::{Cluster, History, Operation, Store};

/// Runs rounds of three transactions, one on each node. All three begin before any of them commits.
async fn overlap(cluster: &Cluster, isolation: Isolation, history: &History) {
    let (mut rng, mut elements) = (StdRng::seed_from_u64(1), 0..);
    let clients = [0, 1, 2].map(|node| cluster.client(node));
    for round in 0..150 {
        let mut open = Vec::new();
        for (process, client) in clients.iter().enumerate() {
            let mut operation = |_| -> Operation {
                let list = round / 10 * 4 + rng.random_range(0..4);
                (list, rng.random_bool(0.4).then(|| elements.next().unwrap()))
            };
            let plan: Vec<_> = (0..3).map(&mut operation).collect();
            history.invoke(process, &plan);
            open.push((process, plan, client.begin_at(isolation).await.unwrap()));
        }
        open.shuffle(&mut rng);
        for (process, plan, mut txn) in open {
            let run = async {
                let (done, _) = history.perform(&mut txn, &plan).await?;
                txn.commit().await.map(|_| done)
            };
            let done = run.await.inspect_err(|status| assert_eq!(status.code(), Code::Aborted));
            history.finish(process, &plan, done.ok());
        }
    }
    history.close(60, clients[0].begin().await.unwrap().scan(history.prefix).await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn snapshot_isolation_allows_write_skew_and_nothing_weaker() {
    let cluster = Cluster::start(Store::redis(), 3, &[]).await;
    let (strict, relaxed) = (History::new("strict/"), History::new("relaxed/"));
    overlap(&cluster, Isolation::Serializable, &strict).await;
    overlap(&cluster, Isolation::Snapshot, &relaxed).await;

    assert_eq!(strict.check("strict-serializable"), Ok(()));
    assert_eq!(relaxed.check("strong-snapshot-isolation"), Ok(()));
    assert_eq!(relaxed.check("serializable").unwrap_err().0, ["G2-item"]);
}
