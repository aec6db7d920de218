//! MongoDB: what is refused, where the rows go, and transactions that a dead process leaves open.

use mongodb::bson::doc;
use ordino_repository::{Condition, ErrorKind, Read, Space, Write, Written, conformance};
use tempfile::TempDir;

use crate::command_line::succeeds;
use crate::support::*;

#[tokio::test]
async fn a_standalone_server_is_refused_by_name() {
    let server = MongoServer::start(&[]);
    refusal(&server.url(), "this is a standalone MongoDB server").await;
    refusal(&server.url().replace("://", "://nobody:hunter2@"), "Authentication failed").await;
    refusal(&format!("{}?nonsense=1", server.url()), "nonsense").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow; run it with --include-ignored"]
async fn a_replica_set_conforms() {
    let server = MongoServer::replica_set();
    conformance::run(open(&server.url()).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_from_postgres_spreads_over_the_shards_and_the_log_does_not() {
    const KEYS: i32 = 3000;
    let (postgres, folder) = (Postgres::start(), TempDir::new().unwrap());
    let source = Server::start("serve", &postgres.url(), &[]).await;
    let entries = (0..KEYS).map(|number| (format!("user/{number:04}"), number.to_string()));
    source.client().begin().await.unwrap().commit_with(entries.clone()).await.unwrap();
    let file = folder.path().join("backup").display().to_string();
    succeeds(on(&source, &["backup", &file]));

    let cluster = MongoCluster::start(1);
    let url = cluster.router().url();
    succeeds(ordino(&["restore", &file, "--repository", &url]));
    let node = Server::start("serve", &url, &[]).await;
    let mut txn = node.client().begin().await.unwrap();
    assert!(txn.scan("").await.unwrap().into_iter().eq(entries.clone()));
    txn.commit_with(entries.map(|(key, value)| (key, value.repeat(600)))).await.unwrap();
    node.client()
        .begin()
        .await
        .unwrap()
        .commit_with((0..KEYS).map(|number| (format!("user/{number:04}"), String::new())))
        .await
        .unwrap();
    indexed(&*open(&url).await).await;

    for space in [Space::Current, Space::History] {
        let filter = doc! { "_id": { "$regex": format!("^{}", space.id()) } };
        let counts = cluster.documents_by_shard("ordino.data", filter);
        let total: i32 = counts.iter().sum();
        assert!(total >= KEYS && counts.iter().all(|count| 3 * count >= total), "{counts:?}");
    }
    assert_eq!(cluster.documents_by_shard("ordino.control", doc! {})[1], 0);

    drop(node);
    crate::doctor::expect(&url, "sharding", "ok", "spread over the shards");
    a_write_gets_past_an_abandoned_transaction(&url).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_replica_set_a_write_gets_past_an_abandoned_transaction() {
    let server = MongoServer::replica_set();
    a_write_gets_past_an_abandoned_transaction(&server.url()).await;
}

/// MongoDB would end the transaction only after a minute, which is far beyond the time limit of a write.
async fn a_write_gets_past_an_abandoned_transaction(url: &str) {
    let repository = open(url).await;
    let client = mongodb::Client::with_uri_str(format!("{url}?appName=ordino/ordino/ordino"));
    let client = client.await.unwrap();
    let mut session = client.start_session().await.unwrap();
    session.start_transaction().await.unwrap();
    let control = client.database("ordino").collection("ordino.control");
    control.insert_one(doc! { "_id": "0held" }).session(&mut session).await.unwrap();

    let mut write = Write::default();
    write.guard(Space::Meta.key("held"), Condition::Absent).put(Space::Meta.key("held"), "now");
    assert_eq!(repository.write(write).await.unwrap(), Written::Applied);
    session.commit_transaction().await.unwrap_err();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_value_leaves_no_part_behind_and_a_missing_part_is_reported() {
    let server = MongoServer::replica_set();
    let (repository, key) = (open(&server.url()).await, Space::Log.key("large"));
    let count = || {
        server
            .ask(
                "ordino",
                doc! { "count": "ordino.control", "query": { "value": { "$exists": true } } },
            )
            .unwrap()
            .get_i32("n")
            .unwrap()
    };
    for (mebibytes, documents) in [(Some(9), 3), (Some(5), 2), (None, 0), (Some(9), 3)] {
        let value = mebibytes.map(|size| vec![size; usize::from(size) << 20].into());
        apply(&*repository, [(key.clone(), value.clone())]).await;
        let found = repository.read(Read::default().get(key.clone())).await.unwrap().values;
        assert!(found == [value.clone()] && count() == documents);
        let mut write = Write::default();
        write.guard(key.clone(), value.map_or(Condition::Absent, Condition::Equals));
        write.guard(key.clone(), Condition::Equals(vec![9; 4 << 20].into()));
        assert_eq!(repository.write(write).await.unwrap(), Written::Refused(vec![1]));
    }
    let delete = doc! { "q": { "_id": "part/2/2large" }, "limit": 1 };
    server.ask("ordino", doc! { "delete": "ordino.control", "deletes": [delete] }).unwrap();
    let error = repository.read(Read::default().get(key)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt);
}
