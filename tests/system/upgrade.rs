//! `ordino upgrade`. These tests imitate an older release by writing the rows that it would write.
//! `scripts/test-mixed` runs the release itself.

use std::sync::Arc;
use std::time::Duration;

use ordino_node::{ErrorKind, Node, Options};
use ordino_repository::{Read, Repository, View, Write, Written, async_trait};
use ordino_sequencer::format::backup::Entry;
use ordino_sequencer::format::{FormatVersion, Head, Index, Leader, NodeReport, Row, Version};
use tempfile::TempDir;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::sleep;

use crate::command_line::{fails, succeeds};
use crate::support::*;

const NEWEST: FormatVersion = FormatVersion::NEWEST;

async fn in_format_1(url: &str) -> Arc<dyn Repository> {
    let repository = open(url).await;
    create_cluster(&*repository, FormatVersion::FIRST).await;
    repository
}

/// The format that the repository is in. The format row, the head and the index must agree.
async fn stored_format(repository: &dyn Repository) -> FormatVersion {
    let (head, index) = progress(repository).await;
    let row =
        repository.read(Read::default().get(FormatVersion::key())).await.unwrap().values.remove(0);
    assert_eq!((index.format, row.unwrap()), (head.format, head.format.to_string().into()));
    head.format
}

/// Rewrites some rows until the task is aborted. `rows` gets a number that rises with each write.
async fn keep_writing(
    repository: &Arc<dyn Repository>,
    rows: impl Fn(u64, &mut Write) + Send + Sync + 'static,
) -> JoinHandle<()> {
    let repository = Arc::clone(repository);
    let write = async move |count| {
        let mut write = Write::default();
        rows(count, &mut write);
        assert_eq!(repository.write(write).await.unwrap(), Written::Applied);
    };
    write(0).await;
    tokio::spawn(async move {
        for count in 1.. {
            sleep(Duration::from_millis(200)).await;
            write(count).await;
        }
    })
}

async fn older_node(repository: &Arc<dyn Repository>, name: &'static str) -> JoinHandle<()> {
    let report = move |time_ms, write: &mut Write| {
        let (cache_bytes, cache_reads, cache_misses, lag) = Default::default();
        let (release, ready, version) = ("0.1.0".into(), true, Version(0));
        NodeReport {
            name: name.into(),
            release,
            time_ms,
            ready,
            version,
            lag,
            cache_bytes,
            cache_reads,
            cache_misses,
        }
        .put(NodeReport::key(name), write);
    };
    keep_writing(repository, report).await
}

/// Imitates an older sequencer that holds the lease. No other process in the cluster may write the head.
async fn older_sequencer(repository: &Arc<dyn Repository>) -> JoinHandle<()> {
    let (head, _) = progress(&**repository).await;
    let leader = Some(Leader { id: 7, address: "127.0.0.1:0".into(), lease_ms: 1200 });
    let renew = move |beat, write: &mut Write| {
        Head { beat, leader: leader.clone(), ..head }.put(head.key(), write)
    };
    keep_writing(repository, renew).await
}

async fn an_old_cluster_keeps_its_format_until_it_is_upgraded(store: Store) {
    let repository = in_format_1(&store.url()).await;
    let mut cluster = Cluster::start(store, 2, &[]).await;
    let client = connect(&cluster.nodes).await;
    let large = "x".repeat(5000);
    put(&client, "before", &large).await;
    indexed(&*repository).await;
    assert_eq!(stored_format(&*repository).await, FormatVersion::FIRST);
    let status = succeeds(on(&cluster.nodes[0], &["status"]));
    assert!(status.contains("format      1 (`ordino upgrade` raises it to 2)\n"), "{status}");

    // A transaction that began before the upgrade commits after it.
    let mut open = cluster.client(1).begin().await.unwrap();
    assert_eq!(open.get("before").await.unwrap().unwrap(), large);
    let upgraded = succeeds(on(&cluster.nodes[0], &["upgrade"]));
    assert_eq!(upgraded, "upgraded the cluster from storage format 1 to 2\n");
    assert_eq!(stored_format(&*repository).await, NEWEST);
    open.commit_with([("after".into(), "1".into())]).await.unwrap();

    let again = succeeds(on(&cluster.nodes[1], &["upgrade"]));
    assert_eq!(again, "the cluster already has storage format 2\n");
    cluster.kill();
    cluster.restart().await;
    let status = json_lines(&succeeds(on(&cluster.nodes[0], &["status", "--json"]))).remove(0);
    assert_eq!((&status["format"], &status["nodes"][0]["newest_format"]), (&2.into(), &2.into()));
    assert_eq!(status["nodes"][0]["release"], env!("CARGO_PKG_VERSION"));
    assert_eq!(cluster.client(0).get("before").await.unwrap().unwrap(), large);
    assert_eq!(cluster.client(1).get("after").await.unwrap().unwrap(), "1");
}

macro_rules! tests {
    ($store:ident) => {
        async_tests!($store: an_old_cluster_keeps_its_format_until_it_is_upgraded);
    };
}
for_each_store!(tests);

#[tokio::test]
async fn a_new_cluster_starts_in_the_newest_format() {
    let repository = open("memory:").await;
    let node = Node::with_repository(Arc::clone(&repository), with_lock()).await.unwrap();
    assert_eq!(stored_format(&*repository).await, NEWEST);
    let upgraded = node.upgrade().await.unwrap();
    assert_eq!((upgraded.from, upgraded.to), (NEWEST.0, NEWEST.0));
    assert_eq!(progress(&*repository).await.0.end.version, Version(0));
}

#[tokio::test]
async fn an_embedded_store_is_upgraded_by_its_only_node() {
    let folder = TempDir::new().unwrap();
    let url = format!("file:{}", folder.path().display());
    drop(in_format_1(&url).await);
    let upgraded = Node::open(&url).await.unwrap().upgrade().await.unwrap();
    assert_eq!((upgraded.from, upgraded.to), (1, NEWEST.0));
}

#[tokio::test(start_paused = true)]
async fn older_nodes_are_named_while_they_report_and_ignored_once_they_have_died() {
    let repository = in_format_1("memory:").await;
    let node = Node::with_repository(Arc::clone(&repository), with_lock()).await.unwrap();
    let running = [older_node(&repository, "a").await, older_node(&repository, "b\x1b[2J").await];
    older_node(&repository, "dead").await.abort();

    let refusal = node.upgrade().await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::OlderReleaseRunning);
    let named = r#"cannot read storage format 2: the node "a", the node "b\x1b[2J"; restart them"#;
    assert!(refusal.to_string().contains(named), "{refusal}");
    assert_eq!(stored_format(&*repository).await, FormatVersion::FIRST);

    running.iter().for_each(JoinHandle::abort);
    assert_eq!(node.upgrade().await.unwrap().to, NEWEST.0);
    assert_eq!(stored_format(&*repository).await, NEWEST);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_older_sequencer_is_named_even_if_a_newer_sequencer_led_before_it() {
    let store = Store::redis();
    let repository = in_format_1(&store.url()).await;
    let mut cluster = Cluster::start(store, 1, &[]).await;
    cluster.sequencers[0].process.kill();
    let older = older_sequencer(&repository).await;

    let upgrade = on(&cluster.nodes[0], &["upgrade"]);
    let named = r#"format 2: the sequencer at "127.0.0.1:0"; restart"#;
    spawn_blocking(|| fails(upgrade, named)).await.unwrap();
    let refusal = cluster.client(0).upgrade().await.unwrap_err();
    assert_eq!(
        (refusal.code(), &*reason(&refusal)),
        (tonic::Code::FailedPrecondition, "OLDER_RELEASE_RUNNING")
    );
    assert_eq!(stored_format(&*repository).await, FormatVersion::FIRST);

    older.abort();
    cluster.sequencers[0].process.restart();
    assert_eq!(cluster.client(0).upgrade().await.unwrap().to_format, NEWEST.0);
}

#[tokio::test(start_paused = true)]
async fn with_no_sequencer_an_upgrade_says_so_and_changes_nothing() {
    let repository = in_format_1("memory:").await;
    let node = Node::with_repository(Arc::clone(&repository), Options::default()).await.unwrap();
    let error = node.upgrade().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("start `ordino sequencer`"), "{error}");
    assert_eq!(stored_format(&*repository).await, FormatVersion::FIRST);
}

/// Delays the answer to a read of only the index row, as if the process that appends were far from the store.
struct SlowIndexReads;

#[async_trait]
impl Hooks for SlowIndexReads {
    async fn after_read(&self, read: &Read, _: &View) {
        if read.gets == [Index::key()] && read.scans.is_empty() {
            sleep(Duration::from_millis(200)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_busy_indexer_does_not_starve_an_upgrade() {
    let repository = Hooked::new(SlowIndexReads).await;
    create_cluster(&*repository, FormatVersion::FIRST).await;
    let node = Node::with_repository(repository.clone(), with_lock()).await.unwrap();
    let commits = async {
        loop {
            node.transact(async |txn| txn.put("key", "value")).await.unwrap();
            sleep(Duration::from_millis(1)).await;
        }
    };
    let upgrade = async {
        sleep(Duration::from_secs(1)).await;
        node.upgrade().await.unwrap()
    };
    let upgraded =
        tokio::select! { upgraded = upgrade => upgraded, () = commits => unreachable!() };
    assert_eq!(upgraded.to, NEWEST.0);
    let pause = repository.read(Read::default().get(FormatVersion::pause_key())).await.unwrap();
    assert_eq!(pause.values, [None]);
}

#[tokio::test]
async fn a_running_node_names_a_format_that_is_too_new_for_it() {
    let repository = open("memory:").await;
    let node = Node::with_repository(Arc::clone(&repository), with_lock()).await.unwrap();
    let (mut write, (head, _)) = (Write::default(), progress(&*repository).await);
    Head { format: FormatVersion(NEWEST.0 + 1), ..head.clone() }.put(head.key(), &mut write);
    assert_eq!(repository.write(write).await.unwrap(), Written::Applied);

    let error = node.begin().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Misconfigured);
    assert!(error.to_string().contains("has storage format 3"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_spans_an_upgrade_restores_into_an_empty_cluster_of_either_format() {
    let (source, target, folder) = (Store::redis(), Store::redis(), TempDir::new().unwrap());
    let repository = in_format_1(&source.url()).await;
    let node = Node::with_repository(repository, with_lock()).await.unwrap();
    node.transact(async |txn| txn.put("key", "value")).await.unwrap();
    let mut backup = node.backup().await.unwrap();
    node.upgrade().await.unwrap();
    let entry = Entry::plain(b"key", "value".into(), backup.point().version);
    assert_eq!(backup.next_page().await.unwrap().unwrap(), [entry]);

    let server = Server::start("node", &source.url(), &["--ordering=lock"]).await;
    let file = folder.path().join("backup").display().to_string();
    succeeds(on(&server, &["backup", &file]));
    for (namespace, format) in [("old", FormatVersion::FIRST), ("new", NEWEST)] {
        let restored = open_in(&target.url(), namespace).await;
        create_cluster(&*restored, format).await;
        succeeds(ordino(&[
            "restore",
            &file,
            "--repository",
            &target.url(),
            "--namespace",
            namespace,
        ]));
        assert_eq!(stored_format(&*restored).await, NEWEST);
        let node = Node::with_repository(restored, with_lock()).await.unwrap();
        assert_eq!(node.begin().await.unwrap().get("key").await.unwrap().unwrap(), "value");
    }
}
