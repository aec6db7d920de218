//! MongoDB: what is refused, logins and TLS, where the rows go, and transactions that a dead process leaves open.

use std::time::Duration;

use mongodb::bson::{Document, doc};
use ordino_repository::{Condition, ErrorKind, Read, Space, Write, Written, conformance};
use tempfile::TempDir;
use tokio::time::sleep;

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
}

/// Creates a user that may read and write the database `ordino`, and returns the URL that logs in as that user.
fn add_user(server: &MongoServer) -> String {
    let user = doc! { "createUser": "shop", "pwd": "hunter2", "roles": ["readWrite"] };
    server.ask("ordino", user).unwrap();
    server.url().replace("://", "://shop:hunter2@")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_set_needs_only_the_right_to_read_and_write_and_works_over_tls() {
    let (key, files) = (MongoServer::key_file(), Certificates::generate());
    std::fs::write(files.path("both"), files.pem("cert") + &files.pem("key")).unwrap();
    let mut server = MongoServer::replica_set_with(&[
        &format!("--keyFile={}", key.path().display()),
        &format!("--tlsCertificateKeyFile={}", files.path("both")),
        &format!("--tlsCAFile={}", files.path("ca")),
        "--tlsMode=allowTLS",
        "--tlsAllowConnectionsWithoutCertificates",
    ]);
    server.add_administrator();
    let url = add_user(&server);
    refusal(&server.url(), "requires authentication").await;
    refusal(&url.replace("hunter2", "hunter22"), "Authentication failed").await;
    refusal(&format!("{}?authSource=ordino", url.replace("/ordino", "/other")), "not authorized")
        .await;
    crate::doctor::expect(&url, "rights", "ok", "abandoned transactions");
    a_write_gets_past_an_abandoned_transaction(&url).await;

    // The set lists its member by its IP address, which the certificate does not name.
    let by_address = format!("{url}?directConnection=true&tlsCAFile={}", files.path("ca"));
    let by_name = by_address.replace("127.0.0.1", "localhost");
    let other_authority = Certificates::generate();
    let untrusted = by_name.replace(&files.path("ca"), &other_authority.path("ca"));
    tokio::join!(refusal(&by_address, "not valid for name"), refusal(&untrusted, "certificate"));
    commits(&by_name).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_sharded_cluster_missing_rights_are_named_and_a_sharded_log_is_refused() {
    let key = MongoServer::key_file();
    let cluster = MongoCluster::start_with(1, Some(&key));
    let (router, url) = (cluster.router(), &add_user(cluster.router()));
    commits(url).await;
    let (_, checks) = crate::doctor::doctor(url);
    for (check, advice) in [("sharding", "sh.shardCollection"), ("rights", "`inprog`")] {
        assert!(checks[check].contains(advice), "{checks:?}");
    }

    let on_cluster = doc! { "resource": { "cluster": true }, "actions": ["inprog"] };
    let database = doc! { "db": "ordino", "collection": "" };
    let on_database = doc! { "resource": database, "actions": ["enableSharding"] };
    let role = doc! { "createRole": "more", "privileges": [on_cluster, on_database], "roles": [] };
    router.ask("admin", role).unwrap();
    let grant = doc! { "grantRolesToUser": "shop", "roles": [{ "role": "more", "db": "admin" }] };
    router.ask("ordino", grant).unwrap();
    a_write_gets_past_an_abandoned_transaction(url).await;
    let (_, checks) = crate::doctor::doctor(url);
    for check in ["sharding", "rights"] {
        assert!(checks[check].starts_with("ok"), "{checks:?}");
    }

    let opened = open(url).await;
    let shard = doc! { "shardCollection": "ordino.ordino.control", "key": { "_id": 1 } };
    router.ask("admin", shard).unwrap();
    refusal(url, "ordino.ordino.control is sharded").await;
    let findings = opened.check_settings().await.unwrap();
    assert!(findings.iter().any(|it| it.text.contains("unshardCollection")), "{findings:?}");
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
async fn a_live_transaction_that_pauses_is_not_aborted_for_ever() {
    let server = MongoServer::replica_set();
    let repository = open(&server.url()).await;
    let mut write = Write::default();
    write.put(Space::Meta.key("held"), "now");
    assert_eq!(repository.write(write.clone()).await.unwrap(), Written::Applied);
    let rival = tokio::spawn(async move {
        loop {
            let _ = repository.write(write.clone()).await;
            sleep(Duration::from_millis(100)).await;
        }
    });

    let url = format!("{}?appName=ordino/ordino/ordino", server.url());
    let client = mongodb::Client::with_uri_str(url).await.unwrap();
    let control = client.database("ordino").collection::<Document>("ordino.control");
    eventually("the slow transaction commits", async || {
        let mut session = client.start_session().await.unwrap();
        session.start_transaction().await.unwrap();
        let hold = control.update_one(doc! { "_id": "0held" }, doc! { "$inc": { "holds": 1 } });
        let Ok(held) = hold.session(&mut session).await else { return false };
        assert_eq!(held.modified_count, 1);
        sleep(Duration::from_millis(1500)).await;
        session.commit_transaction().await.is_ok()
    })
    .await;
    rival.abort();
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
