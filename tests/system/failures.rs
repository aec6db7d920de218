//! Tests for the table of failures in `docs/guarantees.md`. The table names the test for each row.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures::future::BoxFuture;
use ordino_node::internals::{Parts, Tuning};
use ordino_node::{CommitId, ErrorKind, Node, Options, Version};
use ordino_proto::v1::begin_request::Freshness;
use ordino_proto::v1::{BeginRequest, Outcome};
use ordino_repository::{Error, Read, Repository, Space, View, Write, Written, async_trait};
use ordino_sequencer::format::{Head, Index, Piece, Row};
use ordino_sequencer::link::{Channel, Network};
use tonic::Code;

use crate::command_line::fails;
use crate::support::{
    Client, Cluster, Redis, Server, Store, apply, dump, eventually, indexed, open, ordino,
    progress, reason, rows,
};

fn begin(freshness: Freshness, stamp: Option<u64>) -> BeginRequest {
    BeginRequest { freshness: Some(freshness), stamp, ..Default::default() }
}

/// Commits enough data to push all earlier records out of the window.
async fn pass_the_window(client: &Client, value: &str) {
    for _ in 0..10 {
        let puts = (0..7000).map(|key| (format!("filler/{key}"), value.to_owned()));
        client.begin().await.unwrap().commit_with(puts).await.unwrap();
    }
}

#[tokio::test]
async fn a_standby_takes_over_from_a_sequencer_that_is_paused_or_killed() {
    let mut cluster = Cluster::start(Store::redis(), 2, &[]).await;
    cluster.add_standby();
    cluster.sequencers[0].process.pause();
    cluster.client(0).put("while", "paused").await.unwrap();
    cluster.sequencers[0].process.resume();
    cluster.sequencers[0].process.wait_for("standing by");
    assert_eq!(cluster.leader().await, 1);

    cluster.sequencers[1].process.kill();
    cluster.client(1).put("after", "kill").await.unwrap();
    assert_eq!(cluster.client(0).begin().await.unwrap().scan("").await.unwrap().len(), 2);
}

#[tokio::test]
async fn only_a_leader_that_hangs_is_given_its_whole_lease() {
    let store = Store::redis();
    let start = |marker| {
        let mut sequencer = Server::spawn("sequencer", &store.url(), &["--lease", "1m"]);
        sequencer.process.wait_for(marker);
        sequencer
    };
    let (mut first, mut second) = (start("leading"), start("watching the leader's process"));
    let node = Server::start("node", &store.url(), &["--timeout", "4s"]).await;
    first.process.pause();
    node.client().put("while", "paused").await.unwrap_err();
    assert!(!second.process.output().contains("leading"));

    first.process.kill();
    second.process.wait_for("the leader's process has died");
    eventually("commits resume", async || node.client().put("after", "kill").await.is_ok()).await;
}

#[tokio::test]
async fn a_strict_begin_sees_a_commit_that_no_message_told_of() {
    struct Unplugged;
    impl Network for Unplugged {
        fn connect<'a>(
            &'a self,
            _: &'a str,
            _: [u8; 32],
        ) -> BoxFuture<'a, std::io::Result<Channel>> {
            Box::pin(std::future::pending())
        }
    }
    let cluster = Cluster::start(Store::redis(), 1, &[]).await;
    let parts =
        Parts::new(open(&cluster.store.url()).await, false, &Options::default()).await.unwrap();
    let deaf = Node::assemble(Parts { network: Arc::new(Unplugged), ..parts }, Options::default())
        .await
        .unwrap();
    for round in 0..100 {
        cluster.client(0).put("k", round).await.unwrap();
        assert_eq!(deaf.begin().await.unwrap().get("k").await.unwrap().unwrap(), round.to_string());
    }
}

#[tokio::test]
async fn resolve_settles_a_transaction_from_any_node() {
    let mut cluster = Cluster::start(Store::redis(), 2, &["--timeout", "2s"]).await;
    let (origin, other) = (cluster.client(0), cluster.client(1));
    let mut committed = origin.begin().await.unwrap();
    let commit = committed.commit_with([("a".into(), "".into())]).await.unwrap();
    let mut open = origin.begin().await.unwrap();
    assert_eq!(other.resolve(&open.id).await.unwrap().outcome(), Outcome::Aborted);
    assert_eq!(
        open.commit_with([("b".into(), "".into())]).await.unwrap_err().code(),
        Code::Aborted
    );

    // This transaction's request waits in the socket of a paused sequencer, and then its origin dies.
    let mut unknown = origin.begin().await.unwrap();
    cluster.sequencers[0].process.pause();
    assert_eq!(
        reason(&unknown.commit_with([("c".into(), "".into())]).await.unwrap_err()),
        "OUTCOME_UNKNOWN"
    );
    cluster.nodes[0].process.restart();
    cluster.sequencers[0].process.resume();
    cluster.serving().await;
    let outcome = other.resolve(&unknown.id).await.unwrap();
    assert_eq!(other.get("c").await.unwrap().is_some(), outcome.outcome() == Outcome::Committed);

    pass_the_window(&other, "").await;
    for client in [cluster.client(0), other] {
        let resolved = client.resolve(&committed.id).await.unwrap();
        assert_eq!(
            (resolved.outcome(), resolved.version, resolved.stamp),
            (Outcome::Committed, commit.version, commit.stamp)
        );
        assert_eq!(client.resolve(&unknown.id).await.unwrap(), outcome);
        assert_eq!(client.get("b").await.unwrap(), None);
        assert_eq!(client.resolve("nonsense").await.unwrap_err().code(), Code::InvalidArgument);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn transact_takes_effect_once_through_unknown_outcomes() {
    let mut cluster = Cluster::start(Store::redis(), 1, &[]).await;
    let mut options = Options::default();
    options.timeout = Duration::from_millis(700);
    let node = Node::open_with(&cluster.store.url(), options).await.unwrap();
    for round in 1..=3 {
        eventually("the node is ready", async || node.is_ready()).await;
        let (sequencer, runs) =
            (parking_lot::Mutex::new(&mut cluster.sequencers[0].process), AtomicU32::new(0));
        let append = node.transact(async |txn| {
            if runs.fetch_add(1, SeqCst) == 0 {
                sequencer.lock().pause();
            }
            let marks = txn.get("marks").await?.unwrap_or_default();
            txn.put("marks", [&marks[..], b"x"].concat())
        });
        let resume = async {
            tokio::time::sleep(Duration::from_millis(1500)).await;
            sequencer.lock().resume();
        };
        tokio::join!(append, resume).0.unwrap();
        assert_eq!(cluster.client(0).get("marks").await.unwrap(), Some("x".repeat(round)));
    }
}

#[tokio::test]
async fn with_the_repository_down_only_cached_local_reads_go_on() {
    let mut cluster = Cluster::start(Store::redis(), 1, &["--timeout", "1h"]).await;
    let client = cluster.client(0);
    client.put("cached", "1").await.unwrap();
    cluster.store.process().kill();

    // None of these calls waits for the one-hour timeout.
    assert_eq!(client.begin().await.err().unwrap().code(), Code::Unavailable);
    eventually("health says so", async || !client.is_serving().await).await;
    let mut local = client.begin_with(begin(Freshness::Local(true), None)).await.unwrap();
    assert_eq!(local.get("cached").await.unwrap().as_deref(), Some("1"));
    assert_eq!(local.get("cold").await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(
        reason(&local.commit_with([("cached".into(), "2".into())]).await.unwrap_err()),
        "UNAVAILABLE"
    );

    cluster.store.restart();
    cluster.serving().await;
    client.put("cold", "3").await.unwrap();
    assert_eq!(client.get("cached").await.unwrap().as_deref(), Some("1"));
}

#[tokio::test]
async fn a_repository_that_is_restored_never_yields_a_mix_of_two_histories() {
    let mut cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let (repository, writer, sleeper) =
        (open(&cluster.store.url()).await, cluster.client(0), cluster.client(1));
    writer.put("kept", "1").await.unwrap();
    indexed(&*repository).await;
    let backup = dump(&*repository).await;
    let lost = writer.put("lost", "1").await.unwrap();
    let mut old = sleeper.begin().await.unwrap();
    assert!(old.get("lost").await.unwrap().is_some());

    // One node is paused during the restore. When it resumes, the store's log is longer than the
    // log that it knew.
    cluster.nodes[1].process.pause();
    let everything = dump(&*repository).await.into_iter().map(|(key, _)| (key, None));
    apply(&*repository, everything.chain(backup)).await;
    for value in 1..4 {
        eventually("commits resume", async || writer.put("new", value).await.is_ok()).await;
    }
    indexed(&*repository).await;
    cluster.nodes[1].process.resume();

    assert_eq!(old.get("new").await.unwrap_err().code(), Code::Aborted);
    for (index, node) in cluster.nodes.iter_mut().enumerate() {
        let all = node.client().begin().await.unwrap().scan("").await.unwrap();
        assert_eq!(all, [("kept".into(), "1".into()), ("new".into(), "3".into())], "node {index}");
        node.process.wait_for("GONE BACK IN TIME");
        let stale = node
            .client()
            .begin_with(begin(Freshness::MinVersion(lost.version), Some(lost.stamp)))
            .await;
        assert_eq!(stale.err().unwrap().code(), Code::OutOfRange);
    }
}

#[tokio::test]
async fn a_redis_that_restarts_empty_is_noticed() {
    let mut cluster =
        Cluster::start(Store::Redis(Redis::start_with(&["--appendonly", "no"])), 2, &[]).await;
    cluster.client(0).put("lost", "1").await.unwrap();
    cluster.store.restart();
    eventually("commits resume", async || cluster.client(1).put("new", "1").await.is_ok()).await;
    for node in &mut cluster.nodes {
        node.process.wait_for("GONE BACK IN TIME");
        assert_eq!(
            node.client().begin().await.unwrap().scan("").await.unwrap(),
            [("new".into(), "1".into())]
        );
    }
}

#[tokio::test]
async fn a_node_that_lagged_past_the_retention_rejoins() {
    let mut cluster =
        Cluster::start(Store::redis(), 2, &["--history", "100ms", "--idle-timeout", "5m"]).await;
    let (repository, sleeper) = (open(&cluster.store.url()).await, cluster.client(1));
    let mut first = sleeper.begin().await.unwrap();
    first.commit_with([("filler/0".into(), "old".into())]).await.unwrap();
    let mut open = sleeper.begin().await.unwrap();

    // Kill the sequencer before pausing the node, so that the node has no socket in which new
    // records could queue.
    cluster.sequencers[0].process.kill();
    eventually("it loses the sequencer", async || !sleeper.is_serving().await).await;
    cluster.nodes[1].process.pause();
    cluster.sequencers[0].process.restart();
    pass_the_window(&cluster.client(0), "new").await;
    eventually("the log is trimmed", async || {
        progress(&*repository).await.1.trimmed > Version(open.version)
    })
    .await;
    cluster.nodes[1].process.resume();

    assert_eq!(sleeper.get("filler/0").await.unwrap().as_deref(), Some("new"));
    cluster.nodes[1].process.wait_for("fell behind the retained log");
    assert_eq!(open.get("filler/0").await.unwrap_err().code(), Code::Aborted);
    assert_eq!(sleeper.resolve(&first.id).await.unwrap().outcome(), Outcome::Forgotten);
    sleeper.put("and", "commits").await.unwrap();
}

#[tokio::test]
async fn a_damaged_row_is_named_and_never_skipped() {
    let cluster = Cluster::start(Store::redis(), 1, &["--cache-size", "0"]).await;
    let (repository, client) = (open(&cluster.store.url()).await, cluster.client(0));
    client.put("alice", "1").await.unwrap();
    let mut old = client.begin().await.unwrap();
    client.put("alice", "2").await.unwrap();
    indexed(&*repository).await;
    let join =
        || ordino(&["node", "--listen", "127.0.0.1:0", "--repository", &cluster.store.url()]);

    for (key, row) in
        dump(&*repository).await.into_iter().filter(|(key, _)| key.space != Space::Meta)
    {
        let mut damaged = row.clone().unwrap().to_vec();
        damaged[0] ^= 1;
        apply(&*repository, [(key.clone(), Some(damaged.into()))]).await;
        if let Space::Log | Space::Verdicts = key.space {
            let version = Version::from_prefix(&key.bytes).unwrap();
            fails(join(), &format!("{} row {version} fails its checksum", key.space.name()));
            apply(&*repository, [(key.clone(), None)]).await;
            fails(
                join(),
                "the repository lacks the log row or the verdicts row that holds version",
            );
        } else {
            eventually("the key is evicted", async || old.get("alice").await.is_err()).await;
            for status in [old.get("alice").await.unwrap_err(), old.scan("").await.unwrap_err()] {
                assert_eq!(status.code(), Code::DataLoss);
                let named = status.message().contains(key.space.name())
                    && status.message().contains("alice");
                assert!(named, "{status}");
            }
        }
        apply(&*repository, [(key, row)]).await;
    }
    assert_eq!(old.get("alice").await.unwrap().as_deref(), Some("1"));
}

/// A store that refuses the indexer's writes while its flag is set.
struct Obstructed(Arc<dyn Repository>, AtomicBool);

#[async_trait]
impl Repository for Obstructed {
    async fn read(&self, read: Read) -> Result<View, Error> {
        self.0.read(read).await
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        if self.1.load(SeqCst) && write.changes.keys().any(|key| key.space == Space::Current) {
            return Err(Error::new(ordino_repository::ErrorKind::Unavailable, "obstructed"));
        }
        self.0.write(write).await
    }
}

#[tokio::test(start_paused = true)]
async fn commits_are_refused_as_overload_while_the_indexer_is_stuck() {
    let store = Arc::new(Obstructed(open("memory:").await, AtomicBool::new(true)));
    let parts = Parts::new(store.clone(), true, &Options::default()).await.unwrap();
    let tuning = Tuning { backlog_bytes: 10_000, ..Tuning::default() };
    let node = Node::assemble(Parts { tuning, ..parts }, Options::default()).await.unwrap();
    let mut outcomes = Vec::new();
    for _ in 0..40 {
        outcomes
            .push(node.transact(async |txn| txn.put("k", "")).await.map_err(|error| error.kind()));
    }
    outcomes.dedup();
    assert_eq!(outcomes, [Ok(()), Err(ErrorKind::Overloaded)]);
    assert!(!node.is_ready());
    store.1.store(false, SeqCst);
    eventually("it is ready again", async || node.is_ready()).await;
    node.transact(async |txn| txn.put("k", "")).await.unwrap();
}

#[tokio::test]
async fn the_indexer_moves_on_and_collects_all_that_is_past_the_retention() {
    let mut cluster = Cluster::start(Store::redis(), 1, &["--history", "1s"]).await;
    let repository = open(&cluster.store.url()).await;
    pass_the_window(&cluster.client(0), "").await;
    indexed(&*repository).await;
    let (_, before) = progress(&*repository).await;

    let mut orphan = Write::default();
    for number in 0..3 {
        Piece { time_ms: 0, of: 3, writes: Vec::new() }
            .put(Piece::key(CommitId::new(Version(1), 7), number), &mut orphan);
    }
    apply(&*repository, orphan.changes).await;
    cluster.nodes[0].process.restart();
    cluster.serving().await;
    let mut txn = cluster.client(0).begin().await.unwrap();
    for key in 0..100 {
        txn.delete(&format!("filler/{key}")).await.unwrap();
    }
    txn.commit().await.unwrap();

    let count = async |space| rows(&*repository, space).await;
    eventually("only live keys are left", async || {
        [count(Space::WriteSets).await, count(Space::History).await, count(Space::Current).await]
            == [0, 0, 6900]
    })
    .await;
    let (_, after) = progress(&*repository).await;
    assert!(
        after.owner != before.owner && after.trimmed > Version(0) && count(Space::Log).await <= 10
    );
}

/// A store that, when its flag is set, shows a newer head once and then loses that head. A master does the same
/// just before a failover.
struct Forgetful(Arc<dyn Repository>, AtomicBool);

#[async_trait]
impl Repository for Forgetful {
    async fn read(&self, read: Read) -> Result<View, Error> {
        // This sleep makes a node that reads in a loop fail the test instead of hanging it.
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        let is_sync =
            matches!(&read.gets[..], [index, head] if *index == Index::key() && Head::is_key(head));
        let mut view = self.0.read(read).await?;
        if is_sync && self.1.swap(false, SeqCst) {
            let mut head = Head::from_view(&view).unwrap();
            head.end.version.0 += 5;
            view.pages[0].rows[0].1 = head.to_row(&head.key());
        }
        Ok(view)
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        self.0.write(write).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_does_not_wait_for_records_that_the_store_has_lost() {
    let (store, mut options) =
        (Arc::new(Forgetful(open("memory:").await, false.into())), Options::default());
    options.ordering = ordino_node::Ordering::Lock;
    let node = Node::with_repository(store.clone(), options).await.unwrap();
    store.1.store(true, SeqCst);
    assert_eq!(node.begin().await.unwrap().snapshot().version, Version(0));
    assert!(!store.1.load(SeqCst));
}
