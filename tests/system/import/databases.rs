//! Importing from Postgres and Redis. `IMPORT_ROWS=1000000` sets the size of the large imports.

use ordino_client::Scan;

use crate::command_line::{fails, succeeds};
use crate::support::{Postgres, Process, Redis, Server, connect, eventually, on, ordino, psql};

fn row_count() -> usize {
    std::env::var("IMPORT_ROWS").map_or(25_000, |count| count.parse().unwrap())
}

/// Runs an import, and checks that the keys are then `n/0000001` and so on, each with its `value`.
async fn import_and_compare(arguments: &[&str], value: impl Fn(usize) -> String) {
    let node = [Server::start("serve", "memory:", &[]).await];
    let mut import = Process::spawn(on(&node[0], &[&["import"], arguments].concat()));
    let peak = import.wait_for_peak_memory();
    println!("{} rows were imported with a peak of {peak:.0} MiB", row_count());
    assert!(peak < 100.0, "{peak} MiB");
    assert_eq!(import.output(), format!("imported {} entries\n", row_count()));

    let found =
        connect(&node).await.transact(async |txn| txn.scan(Scan::all()).await).await.unwrap();
    assert_eq!(found.len(), row_count());
    for (number, (key, stored)) in (1..).zip(found) {
        assert_eq!((key, stored), (format!("n/{number:07}").into(), value(number).into()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_postgres_table_compares_equal() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        r#"CREATE TABLE "My Rows" AS SELECT to_char(n, 'FM0000000') AS id, n + 0.10 AS price, repeat('x', 100) AS text,
           NULL::int AS nothing FROM generate_series(1, {}) n"#,
        row_count()
    ));
    let row = |n| {
        format!(r#"{{"id":"{n:07}","price":{n}.10,"text":"{}","nothing":null}}"#, "x".repeat(100))
    };
    import_and_compare(&[&postgres.url(), r#"--table="My Rows""#, "--key=n/{id}"], row).await;
    assert_eq!(postgres.sql("SELECT count(*) FROM pg_namespace WHERE nspname = 'ordino'"), "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_strings_and_hashes_compare_equal() {
    let redis = Redis::start_with(&["--appendonly", "no"]);
    let mut connection = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    for numbers in Vec::from_iter(1..=row_count()).chunks(10_000) {
        let mut fill = redis::pipe();
        for n in numbers {
            match n % 2 {
                0 => fill.cmd("SET").arg(format!("{n:07}")).arg(format!("{n:100}")),
                _ => fill.cmd("HSET").arg(format!("{n:07}")).arg(("n", n, "é", "\"")),
            };
        }
        fill.exec(&mut connection).unwrap();
    }
    let changes = || {
        redis
            .ask("INFO persistence")
            .lines()
            .find(|it| it.starts_with("rdb_changes"))
            .map(String::from)
    };
    let before = changes().unwrap();
    let value =
        |n| if n % 2 == 0 { format!("{n:100}") } else { format!(r#"{{"n":"{n}","é":"\""}}"#) };
    import_and_compare(&[&redis.url(), "--match=*", "--key=n/{key}"], value).await;
    assert_eq!(changes().unwrap(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_reads_one_snapshot_and_cannot_write() {
    let (postgres, node) = (Postgres::start(), Server::start("serve", "memory:", &[]).await);
    postgres.sql("CREATE TABLE t AS SELECT 1 AS id, 'old' AS state; CREATE SEQUENCE s");
    let import =
        |flag: &str| on(&node, &["import", &postgres.url(), "--key=t/{id}", "--value=state", flag]);

    // The first pass waits for this lock, while the table is changed.
    let (holder, connection) =
        tokio_postgres::connect(&postgres.url(), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    holder.batch_execute("SELECT pg_advisory_lock(1)").await.unwrap();
    let mut running =
        Process::spawn(import("--query=SELECT *, pg_advisory_xact_lock(1)::text FROM t; "));
    let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted";
    eventually("the import waits", async || psql(&postgres.url(), waiting) == "1").await;
    holder.batch_execute("UPDATE t SET state = 'new'").await.unwrap();
    drop(holder);
    assert!(running.wait().success());
    assert_eq!(succeeds(on(&node, &["scan"])), "t/1\told\n");

    for (flag, why) in [
        ("--query=SELECT nextval('s') AS id", "read-only transaction"),
        ("--query=SELECT 1) x; COMMIT; DROP TABLE t; SELECT * FROM (SELECT 1", "multiple commands"),
        ("--table=t; DROP TABLE t", "invalid name"),
        ("--table=absent", "does not exist"),
        ("--table=Absent", "put a name with capitals in double quotes"),
        ("--query=SELECT * FROM t UNION ALL SELECT * FROM t", "rows 1 and 2 both have the key t/1"),
        ("--query=SELECT * FROM t a, t b -- a join", "two columns are named"),
    ] {
        fails(import(flag), why);
    }
    let standby = postgres.start_standby();
    let printed =
        succeeds(ordino(&["import", &standby.url(), "--table=t", "--key={id}", "--dry-run"]));
    assert_eq!(printed, "1\t{\"id\":1,\"state\":\"new\"}\nwould import 1 entries\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_keys_keep_their_times_to_live_and_other_kinds_are_named() {
    let redis = Redis::start();
    // Ordino keeps its own data in the same Redis.
    let node = Server::start("serve", &redis.url(), &["--sequencer-listen=127.0.0.1:0"]).await;
    for command in
        ["SET kept 1", "SET long 2 EX 3600", "HSET short a 1", "RPUSH list x", "EXPIRE short 8"]
    {
        redis.ask(command);
    }
    let printed = succeeds(on(&node, &["import", &redis.url(), "--match=*"]));
    assert!(
        printed.contains("of Ordino's own, 1 of the type list")
            && printed.ends_with("imported 3 entries\n"),
        "{printed}"
    );
    let is_imported = || succeeds(on(&node, &["count", "short"])) == "1\n";
    eventually("the key expires", async || !is_imported()).await;
    assert_eq!(redis.ask("EXISTS short"), "0", "it expired early");
    assert_eq!(succeeds(on(&node, &["scan"])), "kept\t1\nlong\t2\n");

    redis.ask("SETRANGE large 3000000 x");
    fails(
        on(&node, &["import", &redis.url(), "--match=l*"]),
        "nothing was imported: the key \"large\"",
    );
    fails(on(&node, &["import", &redis.url()]), "--match");
}
