//! Tests Postgres with the settings that real deployments use.

use std::sync::Arc;

use ordino_node::{Execute, Node, Options};
use ordino_repository::{Space, Write, async_trait};
use ordino_tests::Postgres;
use tokio::sync::Semaphore;
use tokio_postgres::NoTls;

use crate::support::{Certificates, Hooked, Hooks, commits, eventually, open, refusal};

async fn sql(postgres: &Postgres) -> tokio_postgres::Client {
    let (client, connection) = tokio_postgres::connect(&postgres.url(), NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

#[tokio::test]
async fn each_sslmode_means_what_it_does_to_libpq() {
    let (ours, other) = (Certificates::generate(), Certificates::generate());
    let rules = "hostssl template1 all all scram-sha-256 clientcert=verify-ca\nhostssl postgres all all scram-sha-256\n";
    let files = [
        ("server.crt", &*ours.pem("cert")),
        ("server.key", &ours.pem("key")),
        ("ca", &ours.pem("ca")),
        ("pg_hba.conf", rules),
    ];
    let postgres = Postgres::start_with(&["ssl=on", "ssl_ca_file=ca"], &files);
    let (ca, wrong_ca) = (ours.path("ca"), other.path("ca"));
    let identity = format!("sslcert={}&sslkey={}", ours.path("cert"), ours.path("key"));

    for (host, rest, refused) in [
        ("127.0.0.1", "postgres".into(), None),
        ("127.0.0.1", "postgres?sslmode=allow".into(), None),
        ("127.0.0.1", "postgres?sslmode=require&channel_binding=require".into(), None),
        ("127.0.0.1", format!("postgres?sslmode=verify-ca&sslrootcert={ca}"), None),
        ("localhost", format!("postgres?sslmode=verify-full&sslrootcert={ca}"), None),
        ("localhost", format!("template1?sslmode=require&{identity}"), None),
        ("localhost", "template1?sslmode=require".into(), Some("client certificate")),
        ("127.0.0.1", "postgres?sslmode=disable".into(), Some("no encryption")),
        (
            "127.0.0.1",
            format!("postgres?sslmode=verify-full&sslrootcert={ca}"),
            Some("not valid for name"),
        ),
        (
            "localhost",
            format!("postgres?sslmode=verify-ca&sslrootcert={wrong_ca}"),
            Some("invalid peer certificate"),
        ),
        (
            "localhost",
            format!("postgres?sslmode=require&sslrootcert={wrong_ca}"),
            Some("invalid peer certificate"),
        ),
        ("localhost", "postgres?sslmode=verify-full".into(), Some("invalid peer certificate")),
        ("localhost", "postgres?sslrootcert=system".into(), Some("invalid peer certificate")),
        ("localhost", "postgres?sslmode=yes".into(), Some("sslmode must be disable, allow")),
        ("localhost", "postgres?sslrootcert=/nowhere".into(), Some("sslrootcert /nowhere")),
    ] {
        let url = format!("postgresql://ordino:hunter2@{host}:{}/{rest}", postgres.port);
        match refused {
            None => commits(&url).await,
            Some(why) => refusal(&url, why).await,
        }
    }
}

#[tokio::test]
async fn urls_reach_it_or_say_why_not() {
    let postgres = Postgres::start();
    let (url, port, socket) = (postgres.url(), postgres.port, postgres.directory.path().display());
    commits(&format!(
        "postgres:///postgres?host={socket}&port={port}&user=ordino&password=hunter2"
    ))
    .await;
    commits(&url.replace('@', &format!("@127.0.0.1:{},", ordino_tests::free_port()))).await;
    commits(&format!("{url}?pool_size=1")).await;
    refusal(&format!("{url}?sslmode=require"), "does not support TLS").await;
    refusal(&url.replace("hunter2", "hunter22"), "password authentication failed").await;
    refusal(&format!("{url}_missing"), "does not exist").await;
    refusal(&format!("{url}?shoe=1"), "unknown option `shoe`").await;
}

#[tokio::test]
async fn it_needs_few_rights_leaves_other_tables_alone_and_overrides_lax_defaults() {
    let postgres = Postgres::start_with(
        &["default_transaction_isolation=serializable", "synchronous_commit=off"],
        &[],
    );
    let admin = sql(&postgres).await;
    let setup = "CREATE ROLE app LOGIN PASSWORD 'hunter2'; CREATE SCHEMA ordino; GRANT ALL ON SCHEMA ordino TO app;
                 CREATE TABLE ordino.mine AS SELECT 7 AS n";
    admin.batch_execute(setup).await.unwrap();
    let url = postgres.url().replace("ordino:", "app:");
    commits(&url).await;

    let spy = "CREATE FUNCTION ordino.spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 ASSERT current_setting('synchronous_commit') = 'on'; RETURN NULL; END $$;
               CREATE CONSTRAINT TRIGGER spy AFTER INSERT ON ordino.ordino_rows INITIALLY DEFERRED
                 FOR EACH ROW EXECUTE FUNCTION ordino.spy();
               REVOKE CREATE ON SCHEMA ordino FROM app";
    admin.batch_execute(spy).await.unwrap();
    commits(&url).await;
    // Make the schema look as if a release without these two functions had created it.
    admin
        .batch_execute("DROP FUNCTION ordino.ordino_get_2, ordino.ordino_shortcut_2")
        .await
        .unwrap();
    commits(&url).await;
    // The right to create is enough for the new functions, even if another role owns the older functions.
    let grant =
        "ALTER FUNCTION ordino.ordino_read_1 OWNER TO ordino; GRANT CREATE ON SCHEMA ordino TO app";
    admin.batch_execute(grant).await.unwrap();
    commits(&url).await;
    let is_created = "SELECT to_regproc('ordino.ordino_shortcut_2') IS NOT NULL";
    assert!(admin.query_one(is_created, &[]).await.unwrap().get::<_, bool>(0));
    assert_eq!(
        admin.query_one("SELECT n FROM ordino.mine", &[]).await.unwrap().get::<_, i32>(0),
        7
    );
}

/// Lets the indexer fold once for each permit. The indexer otherwise folds by the clock, so a slow machine would
/// charge each commit for more folds, and folds do get dearer under an old snapshot.
struct RationedFolds(Semaphore);

#[async_trait]
impl Hooks for RationedFolds {
    async fn before_write(&self, write: &Write) {
        if write.changes.iter().any(|(key, _)| key.space == Space::Verdicts) {
            self.0.acquire().await.into_iter().for_each(|permit| permit.forget());
        }
    }
}

/// Makes `count` commits, one after another, each after a strict begin, with at most one fold for every 100.
/// Returns how many buffers of Ordino's table and its index Postgres touched for each commit.
async fn buffers_per_commit(postgres: &Postgres, count: i64) -> i64 {
    let admin = sql(postgres).await;
    let number = async |query| admin.query_one(query, &[]).await.unwrap().get::<_, i64>(0);
    let buffers = "SELECT coalesce(sum(heap_blks_hit + heap_blks_read + idx_blks_hit + idx_blks_read), 0)::bigint
                   FROM pg_statio_user_tables";
    let before = number(buffers).await;
    let mut options = Options::default();
    options.sequencer = "127.0.0.1:0".parse().ok();
    let url = format!("{}?application_name=measured", postgres.url());
    let store =
        Arc::new(Hooked { store: open(&url).await, hooks: RationedFolds(Semaphore::new(0)) });
    let node = Node::with_repository(store.clone(), options).await.unwrap();
    for number in 0..count {
        store.hooks.0.add_permits((number % 100 == 99).into());
        node.begin().await.unwrap();
        node.execute(Execute::default().put((number % 20).to_string(), "1")).await.unwrap();
    }
    store.hooks.0.close();
    node.close().await;
    drop(store);
    // A server process reports its counts when it ends, at the latest.
    let running = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'measured'";
    eventually("the node's connections end", async || number(running).await == 0).await;
    (number(buffers).await - before) / count
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_costs_no_more_while_an_old_snapshot_is_held() {
    let postgres = Postgres::start_with(&["fsync=off"], &[]);
    buffers_per_commit(&postgres, 500).await;
    let usual = buffers_per_commit(&postgres, 1000).await;

    let dump = sql(&postgres).await;
    let hold = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM ordino.ordino_rows";
    dump.batch_execute(hold).await.unwrap();
    buffers_per_commit(&postgres, 8000).await;
    let held = buffers_per_commit(&postgres, 1000).await;
    println!("buffers for each commit: {usual} usually, and {held} under the old snapshot");
    assert!(usual > 0 && held <= 2 * usual, "{held} buffers for each commit, up from {usual}");
}
