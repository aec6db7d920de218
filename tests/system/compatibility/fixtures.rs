//! `tests/fixtures/format-N/` holds the same cluster in each store's own files, as written by the release that
//! introduced format N. Every fixture must open with all its data, before and after an upgrade.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use ordino_client::{Begin, Client, Outcome, Scan, Version, Watch};
use ordino_node::internals::Parts;
use ordino_node::{Node, Options, Ordering};
use ordino_repository::{
    Error, ErrorKind, Read, Repository, Space, View, Write, Written, async_trait,
};
use ordino_sequencer::format::{FormatVersion, Index};
use tempfile::TempDir;

use crate::command_line::succeeds;
use crate::support::{
    Redis, Server, Store, checkout, connect, indexed, on, open, ordino, put, rows,
};

/// The commits of a fixture, in order, from version 1. The last commit was not indexed. Never
/// change these commits.
fn commits() -> Vec<Vec<(Bytes, Option<Bytes>)>> {
    let set = |key: &[u8], value: &[u8]| {
        (Bytes::copy_from_slice(key), Some(Bytes::copy_from_slice(value)))
    };
    vec![
        vec![
            set(b"\0\xff", b"\xff\0"),
            set(b"changed", b"1"),
            set(b"deleted", b"1"),
            set(b"empty", b""),
        ],
        vec![set(b"changed", b"2"), ("deleted".into(), None), set(&[b'k'; 2048], &[b'v'; 1500])],
        vec![set(b"once", b"1")],
        vec![set(b"changed", &[b'3'; 1500]), set(b"late", b"1"), set(b"later", &[b'4'; 1500])],
    ]
}

/// A store that can be told to refuse the indexer's writes.
pub(super) struct Freezable(pub(super) Arc<dyn Repository>, pub(super) AtomicBool);

#[async_trait]
impl Repository for Freezable {
    async fn read(&self, read: Read) -> Result<View, Error> {
        self.0.read(read).await
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        match self.1.load(SeqCst) && write.changes.contains_key(&Index::key()) {
            true => Err(Error::new(ErrorKind::Unavailable, "frozen")),
            false => self.0.write(write).await,
        }
    }
}

/// Makes the commits, and then a cancel. Returns the ids of the first transaction and of the
/// cancelled transaction.
async fn fill(url: &str) -> String {
    let (store, mut options) =
        (Arc::new(Freezable(open(url).await, false.into())), Options::default());
    (options.ordering, options.history, options.name) =
        (Ordering::Lock, Duration::MAX, Some("maker".into()));
    let mut parts = Parts::new(store.clone(), false, &options).await.unwrap();
    parts.tuning.piece_bytes = 1000;
    let (node, mut ids) = (Node::assemble(parts, options).await.unwrap(), Vec::new());
    for (place, writes) in commits().into_iter().enumerate() {
        if place == 2 {
            let once = ordino_node::Execute::default().if_absent("once").put("once", "1");
            node.execute(once.idempotency_key("order 7")).await.unwrap();
            indexed(&*store).await;
            store.1.store(true, SeqCst);
        } else {
            let txn = node.begin().await.unwrap();
            ids.push(txn.id());
            txn.commit_with(writes).await.unwrap();
        }
    }
    let cancelled = node.begin().await.unwrap().id();
    node.resolve(cancelled).await.unwrap();
    node.close().await;
    for &space in Space::ALL {
        assert!(rows(&*store, space).await > 0, "{space:?}");
    }
    format!("{} {cancelled}\n", ids[0])
}

/// What the keys held after this many commits.
fn state(count: usize) -> Vec<(Bytes, Bytes)> {
    let latest = std::collections::BTreeMap::from_iter(commits().into_iter().take(count).flatten());
    latest.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

async fn scan(client: &Client, begin: Begin) -> Vec<(Bytes, Bytes)> {
    client.begin_with(begin).await.unwrap().scan(Scan::all()).await.unwrap()
}

async fn check(url: &str, fixture: &Path) {
    let node = Server::start("serve", url, &["--history=forever"]).await;
    let client = connect(std::slice::from_ref(&node)).await;
    let format = client.status().await.unwrap().storage_format;
    assert!(fixture.parent().unwrap().ends_with(format!("format-{format}")));
    check_contents(&client, fixture).await;

    assert_eq!(client.upgrade().await.unwrap().to_format, FormatVersion::NEWEST.0);
    check_contents(&client, fixture).await;
    let upgrades = u64::from(format < FormatVersion::NEWEST.0);
    assert_eq!(put(&client, "new", "").await.version.0, 6 + upgrades);
}

async fn check_contents(client: &Client, fixture: &Path) {
    assert_eq!(scan(client, Begin::default()).await, state(4));
    let mut watcher = client.watch(Watch::all().after_version(Version(0))).await.unwrap();
    for (version, writes) in (1..).zip(commits()) {
        assert_eq!(
            scan(client, Begin::default().at_version(Version(version))).await,
            state(version as usize)
        );
        let change = loop {
            match watcher.next().await.unwrap() {
                mark if mark.writes.is_empty() => {}
                change => break change,
            }
        };
        assert_eq!((change.point.version.0, change.writes), (version, writes));
    }

    let ids = fs::read_to_string(fixture.with_extension("ids")).unwrap();
    let (committed, cancelled) = ids.trim().split_once(' ').unwrap();
    assert!(
        matches!(client.resolve(committed).await, Ok(Outcome::Committed(it)) if it.version.0 == 1)
    );
    assert_eq!(client.resolve(cancelled).await.unwrap(), Outcome::Aborted);
    let once = ordino_client::Execute::default().if_absent("once").put("once", "1");
    let again = client.execute(once.idempotency_key("order 7")).await.unwrap();
    assert!(again.applied && again.repeated && again.point.version.0 == 3);
}

/// Returns the path of the fixture `name` in every format. When recording, `make` first writes the newest
/// format's fixture if it is missing.
pub(super) async fn fixtures(name: &str, make: impl AsyncFnOnce(&Path)) -> Vec<PathBuf> {
    let path = |format| checkout().join(format!("tests/fixtures/format-{format}/{name}"));
    let current = path(FormatVersion::NEWEST.0);
    if super::is_recording() && !current.exists() {
        fs::create_dir_all(current.parent().unwrap()).unwrap();
        make(&current).await;
    }
    assert!(current.exists(), "run scripts/make-fixtures");
    (1..=FormatVersion::NEWEST.0).map(path).collect()
}

async fn filled(store: Store, fixture: &Path) -> Store {
    fs::write(fixture.with_extension("ids"), fill(&store.url()).await).unwrap();
    store
}

fn run(program: &str, arguments: &[&dyn AsRef<std::ffi::OsStr>]) {
    let mut command = Command::new(program);
    command.args(arguments.iter().map(|argument| argument.as_ref()));
    succeeds(command);
}

pub(super) fn save_redis(store: &Store, path: &Path) {
    let Store::Redis(redis) = store else { unreachable!() };
    run("redis-cli", &[&"-u", &redis.url(), &"save"]);
    fs::copy(redis.directory.path().join("dump.rdb"), path).unwrap();
}

pub(super) fn load_redis(fixture: &Path) -> (Redis, TempDir) {
    let folder = TempDir::new().unwrap();
    fs::copy(fixture, folder.path().join("dump.rdb")).unwrap();
    (Redis::start_with(&["--appendonly", "no", "--dir", folder.path().to_str().unwrap()]), folder)
}

#[tokio::test(flavor = "multi_thread")]
async fn redis() {
    let make = async |path: &Path| save_redis(&filled(Store::redis(), path).await, path);
    for fixture in fixtures("redis.rdb", make).await {
        let (redis, _folder) = load_redis(&fixture);
        check(&redis.url(), &fixture).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres() {
    let make = async |path: &Path| {
        let store = filled(Store::postgres(), path).await;
        run("pg_dump", &[&"--no-owner", &"--file", &path, &store.url()]);
        // Remove the `\restrict` and `\unrestrict` lines, which only recent releases of `psql` understand.
        let dump = fs::read_to_string(path).unwrap();
        let kept = dump
            .split_inclusive('\n')
            .filter(|line| !line.starts_with('\\') || !line.contains("restrict "));
        fs::write(path, String::from_iter(kept)).unwrap();
    };
    for fixture in fixtures("postgres.sql", make).await {
        let store = Store::postgres();
        run("psql", &[&"--set=ON_ERROR_STOP=1", &"--file", &fixture, &store.url()]);
        check(&store.url(), &fixture).await;
    }
}

async fn embedded(scheme: &str, start: fn() -> Store) {
    let make = async |path: &Path| {
        let Store::Shared(mut server, folder) = filled(start(), path).await else { unreachable!() };
        assert!(server.process.terminate().success());
        // RocksDB's `LOG` file is left out, because it describes the machine.
        run(
            "tar",
            &[&"-czSf", &path, &"--exclude=LOG", &"--numeric-owner", &"-C", &folder.path(), &"."],
        );
    };
    for fixture in fixtures(&format!("{scheme}.tgz"), make).await {
        let folder = TempDir::new().unwrap();
        run("tar", &[&"-xzf", &fixture, &"-C", &folder.path()]);
        let url = format!("{scheme}:{}", folder.path().display());
        check(&url, &fixture).await;

        run("find", &[&folder.path(), &"-mindepth", &"1", &"-delete"]);
        run("tar", &[&"-xzf", &fixture, &"-C", &folder.path()]);
        let store = Server::start("store", &url, &[]).await;
        check(&format!("store://{}", store.address), &fixture).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn file() {
    embedded("file", Store::file).await;
}

#[cfg(feature = "rocksdb")]
#[tokio::test(flavor = "multi_thread")]
async fn rocksdb() {
    embedded("rocksdb", Store::rocksdb).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn backup() {
    let make = async |path: &Path| {
        let store = Store::redis();
        fill(&store.url()).await;
        let node = Server::start("serve", &store.url(), &[]).await;
        succeeds(on(&node, &["backup", path.to_str().unwrap()]));
    };
    for fixture in fixtures("cluster.backup", make).await {
        let store = Store::file();
        succeeds(ordino(&["restore", fixture.to_str().unwrap(), "--repository", &store.url()]));
        let node = Server::start("serve", &store.url(), &[]).await;
        assert_eq!(
            scan(&connect(std::slice::from_ref(&node)).await, Begin::default()).await,
            state(4)
        );
    }
}
