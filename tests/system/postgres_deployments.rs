//! Postgres with standbys, behind a pooler, and under other users' locks.

use std::time::Duration;

use futures::future::join_all;
use ordino_repository::{Read, Space, Write, Written};
use tokio_postgres::NoTls;

use crate::support::{
    PgBouncer, Postgres, Proxy, Server, commits, eventually, open, psql, refusal,
};

fn url_of(ports: &[u16]) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://ordino:hunter2@{}/postgres", hosts.join(","))
}

fn write(value: &'static str) -> Write {
    let mut write = Write::default();
    write.put(Space::Meta.key("k"), value);
    write
}

fn read() -> Read {
    Read::default().get(Space::Meta.key("k"))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_is_never_read_and_a_switchover_is_followed() {
    let mut primary = Postgres::start();
    let writer = Server::start("serve", &primary.url(), &[]).await;
    writer.client().put("k", "old").await.unwrap();
    let mut standby = primary.start_standby();
    standby.sql("SELECT pg_wal_replay_pause()");
    writer.client().put("k", "new").await.unwrap();

    let url = url_of(&[standby.port, primary.port]);
    let reader = Server::start("node", &url, &[]).await;
    assert_eq!(reader.client().get("k").await.unwrap().as_deref(), Some("new"));
    refusal(&standby.url(), "it is a standby").await;

    drop((writer, reader));
    standby.sql("SELECT pg_wal_replay_resume()");
    let server = Server::start("serve", &url, &[]).await;
    let client = server.client();
    for round in 0..2 {
        client.put("round", round).await.unwrap();
        tokio::task::block_in_place(|| primary.switch_over_to(&mut standby));
        std::mem::swap(&mut primary, &mut standby);
        eventually("commits resume", async || client.put("k", "after").await.is_ok()).await;
        assert_eq!(client.get("round").await.unwrap(), Some(round.to_string()));
    }
    assert!(!server.process.output().contains("BACK IN TIME"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pooler_that_moves_to_a_standby_gives_no_stale_read() {
    let primary = Postgres::start();
    let direct = open(&primary.url()).await;
    assert_eq!(direct.write(write("old")).await.unwrap(), Written::Applied);
    let standby = primary.start_standby();
    standby.sql("SELECT pg_wal_replay_pause()");
    let route = Proxy::to(primary.port).await;
    let pooler = PgBouncer::start(route.port);
    let pooled = open(&url_of(&[pooler.port, primary.port])).await;
    assert_eq!(pooled.write(write("new")).await.unwrap(), Written::Applied);

    // The connection to the pooler stays open, and the server behind it changes.
    route.redirect(standby.port);
    route.cut_all();
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!(
        tokio::task::block_in_place(|| psql(&pooler.url(), "SELECT pg_is_in_recovery()")),
        "t"
    );
    for read in [read(), read().scan(Space::Meta.scan(1))] {
        assert_eq!(pooled.read(read).await.unwrap().values, [Some("new".into())]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn hosts_that_accept_and_hang_do_not_block_the_primary() {
    let postgres = Postgres::start();
    let hung = Proxy::to(postgres.port).await;
    hung.freeze(true);
    commits(&url_of(&[hung.port, postgres.port])).await;
    commits(&url_of(&[hung.port, hung.port, hung.port, hung.port, hung.port, postgres.port])).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn other_users_of_a_pooler_keep_their_settings() {
    let postgres = Postgres::start_with(&["default_transaction_isolation=serializable"], &[]);
    let pooler = PgBouncer::start(postgres.port);
    let settings = || {
        psql(
            &pooler.url(),
            "SELECT name, setting FROM pg_settings WHERE name !~ '^plpgsql' ORDER BY name",
        )
    };
    let before = settings();
    assert!(before.contains("default_transaction_isolation|serializable"));
    commits(&pooler.url()).await;
    let after = settings();
    assert_eq!(Vec::from_iter(after.lines().filter(|line| !before.contains(line))), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn processes_that_start_together_create_the_schema_at_any_default_isolation() {
    for level in ["serializable", "repeatable read"] {
        let postgres =
            Postgres::start_with(&[&format!("default_transaction_isolation={level}")], &[]);
        for round in 0..5 {
            let (url, namespace) =
                (postgres.url().parse().unwrap(), format!("n{round}").parse().unwrap());
            let racers = (0..8).map(|_| async {
                ordino_repository::open(&url, &namespace).await?.write(write("mine")).await
            });
            for written in join_all(racers).await {
                assert_eq!(written.unwrap(), Written::Applied, "{level}");
            }
        }
    }
}

const BACKENDS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'ordino'";

#[tokio::test(flavor = "multi_thread")]
async fn calls_that_wait_for_a_lock_leave_no_server_process_behind() {
    let postgres = Postgres::start();
    let repository = open(&format!("{}?pool_size=2", postgres.url())).await;
    let (admin, connection) = tokio_postgres::connect(&postgres.url(), NoTls).await.unwrap();
    tokio::spawn(connection);
    admin.batch_execute("BEGIN; LOCK TABLE ordino.ordino_rows").await.unwrap();
    for _ in 0..3 {
        let (read, written) =
            tokio::join!(repository.read(read()), repository.write(write("lost")));
        assert!(read.is_err() && written.is_err());
    }
    assert_eq!(postgres.sql(BACKENDS), "2");
    admin.batch_execute("COMMIT").await.unwrap();
    assert_eq!(repository.read(read()).await.unwrap().values, [None]);
}

#[tokio::test(flavor = "multi_thread")]
async fn commits_that_wait_for_a_missing_standby_do_not_pile_up() {
    let postgres = Postgres::start();
    let repository = open(&format!("{}?pool_size=1", postgres.url())).await;
    let require = |names| {
        postgres.sql(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'"));
        postgres.sql("SELECT pg_reload_conf(), pg_sleep(0.5)");
    };
    require("missing");
    for key in ["a", "b", "c"] {
        let mut write = Write::default();
        write.put(Space::Meta.key(key), "");
        repository.write(write).await.unwrap_err();
    }
    assert_eq!(postgres.sql(&format!("{BACKENDS} AND wait_event = 'SyncRep'")), "1");
    let view = repository.read(Read::default().scan(Space::Meta.scan(9))).await.unwrap();
    assert_eq!(view.pages[0].rows, [], "no commit is visible before the standby has it");
    require("");
    eventually("writes resume", async || repository.write(write("")).await.is_ok()).await;
}
