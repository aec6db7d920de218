//! Tests Postgres with the settings that real deployments use.

use ordino_tests::Postgres;
use tokio_postgres::NoTls;

use crate::support::{Certificates, commits, refusal};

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
        .batch_execute("DROP FUNCTION ordino.ordino_get_1, ordino.ordino_shortcut_1")
        .await
        .unwrap();
    commits(&url).await;
    assert_eq!(
        admin.query_one("SELECT n FROM ordino.mine", &[]).await.unwrap().get::<_, i32>(0),
        7
    );
}
