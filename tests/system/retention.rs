//! Old versions are kept for as long as the cluster's `history` says, whatever any one node's
//! settings or clock say.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::BoxFuture;
use ordino_node::internals::Parts;
use ordino_node::{Execute, Node, Options, Version};
use ordino_repository::{Repository, Space, Write, Written};
use ordino_sequencer::format::{CommitId, Piece, Row};
use ordino_sequencer::host::Host;
use tokio::time::{Instant, sleep};

use crate::support::{
    Cluster, Process, Server, Store, eventually, json_lines, on, open, ordino, piped, progress,
    rows, with_lock,
};

const MINUTE: Duration = Duration::from_secs(60);

/// A machine whose time of day follows the test's paused clock, and can be set.
struct Machine {
    started: Instant,
    ahead_minutes: AtomicI64,
}

impl Host for Machine {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn now_ms(&self) -> u64 {
        let now = 1_800_000_000_000 + self.started.elapsed().as_millis() as u64;
        now.strict_add_signed(60_000 * self.ahead_minutes.load(SeqCst))
    }
}

async fn start(
    store: &Arc<dyn Repository>,
    options: Options,
    ahead_minutes: i64,
) -> (Node, Arc<Machine>) {
    let machine =
        Arc::new(Machine { started: Instant::now(), ahead_minutes: ahead_minutes.into() });
    let parts = Parts::new(Arc::clone(store), false, &options).await.unwrap();
    (Node::assemble(Parts { host: machine.clone(), ..parts }, options).await.unwrap(), machine)
}

fn with_history(history: Duration) -> Options {
    let mut options = with_lock();
    options.history = history;
    options
}

async fn horizon(store: &Arc<dyn Repository>) -> Version {
    progress(&**store).await.1.horizon
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_off_expires_no_idempotency_key_early() {
    for ahead_minutes in [15, -15] {
        let store = open("memory:").await;
        let (right, _) = start(&store, with_lock(), 0).await;
        let (wrong, _) = start(&store, with_lock(), ahead_minutes).await;
        for (key, node) in [("a", &right), ("b", &wrong)] {
            let once = Execute::default().put(key, "1").idempotency_key(key);
            assert!(!node.execute(once.clone()).await.unwrap().repeated);
            sleep(9 * MINUTE).await;
            assert!(node.execute(once).await.unwrap().repeated, "{ahead_minutes}");
        }
        sleep(2 * MINUTE).await;
        assert_eq!(horizon(&store).await, Version(2), "and both expire in the end");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_fast_cancels_no_live_commit() {
    let store = open("memory:").await;
    let (_node, machine) = start(&store, with_lock(), 0).await;
    let (piece, mut write) =
        (Piece { time_ms: machine.now_ms(), of: 1, writes: Vec::new() }, Write::default());
    piece.put(Piece::key(CommitId::new(Version(0), 7), 0), &mut write);
    machine.ahead_minutes.store(15, SeqCst);
    assert_eq!(store.write(write).await.unwrap(), Written::Applied);
    sleep(Duration::from_secs(25)).await;
    assert_eq!(rows(&*store, Space::WriteSets).await, 1);
    sleep(MINUTE).await;
    assert_eq!(rows(&*store, Space::WriteSets).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_was_a_day_ahead_does_not_stop_collection() {
    let store = open("memory:").await;
    let (node, machine) = start(&store, with_history(MINUTE), 24 * 60).await;
    node.execute(Execute::default().put("k", "1")).await.unwrap();
    sleep(Duration::from_secs(2)).await;
    machine.ahead_minutes.store(0, SeqCst);
    sleep(Duration::from_secs(55)).await;
    assert_eq!(horizon(&store).await, Version(0));
    sleep(Duration::from_secs(10)).await;
    assert_eq!(horizon(&store).await, Version(1));
}

#[tokio::test(start_paused = true)]
async fn the_clock_keeps_time_on_a_quiet_cluster_of_several_nodes() {
    let (store, mut nodes, mut commits) = (open("memory:").await, Vec::new(), Vec::new());
    for _ in 0..3 {
        nodes.push(start(&store, with_history(5 * MINUTE), 0).await.0);
        sleep(Duration::from_millis(33)).await;
    }
    for round in 0..200 {
        let done = nodes[round % 3].execute(Execute::default().put("k", "1")).await.unwrap();
        commits.push((Instant::now(), done.point.version));
        sleep(Duration::from_millis(3517)).await;
    }
    let horizon = horizon(&store).await;
    let oldest_kept = commits.iter().find(|(_, version)| *version > horizon).unwrap().0.elapsed();
    assert!((290..=315).contains(&oldest_kept.as_secs()), "{oldest_kept:?}");
}

#[tokio::test(start_paused = true)]
async fn the_first_node_on_a_store_with_no_period_leaves_others_time_to_object() {
    let store = open("memory:").await;
    let (old, _) = start(&store, with_history(Duration::MAX), 0).await;
    old.execute(Execute::default().put("k", "1")).await.unwrap();
    old.close().await;
    let mut write = Write::default();
    write.delete(Space::Meta.key("retention"));
    assert_eq!(store.write(write).await.unwrap(), Written::Applied);

    let _hasty = start(&store, with_history(Duration::from_secs(1)), 0).await;
    sleep(Duration::from_secs(6)).await;
    let _keeper = start(&store, with_history(Duration::MAX), 0).await;
    sleep(20 * MINUTE).await;
    assert_eq!(horizon(&store).await, Version(0));
}

#[tokio::test(start_paused = true)]
async fn a_node_whose_clock_is_slow_is_not_shown_as_silent() {
    let store = open("memory:").await;
    let (node, _) = start(&store, with_lock(), 0).await;
    let _slow = start(&store, with_lock(), -60).await;
    sleep(MINUTE).await;
    let nodes = node.status().await.unwrap().nodes;
    assert_eq!(Vec::from_iter(nodes.iter().map(|it| it.is_silent)), [false; 2]);
}

#[tokio::test(start_paused = true)]
async fn an_embedded_node_with_the_default_keeps_the_history_of_its_cluster() {
    let store = open("memory:").await;
    let (keeper, _) = start(&store, with_history(Duration::MAX), 0).await;
    keeper.execute(Execute::default().put("k", "1")).await.unwrap();
    let _joiner = start(&store, with_lock(), 0).await;
    sleep(15 * MINUTE).await;
    assert_eq!(horizon(&store).await, Version(0));
    keeper.close().await;
    let _another = start(&store, with_lock(), 0).await;
    sleep(15 * MINUTE).await;
    assert_eq!(horizon(&store).await, Version(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn history_is_shortened_by_restarting_every_node_and_not_by_one_that_joins() {
    let mut cluster = Cluster::start(Store::redis(), 2, &["--history", "forever"]).await;
    let (url, store) = (cluster.store.url(), open(&cluster.store.url()).await);
    let shown = |node: &Server| {
        json_lines(&piped(on(node, &["status", "--json"]), "").1)[0]["history"].clone()
    };
    cluster.client(0).put("k", "1").await.unwrap();

    let mut joiner = Server::start("node", &url, &["--history", "1s"]).await;
    sleep(Duration::from_secs(12)).await;
    assert_eq!(horizon(&store).await, Version(0));
    joiner.process.wait_for("the cluster keeps forever");
    assert_eq!(shown(&joiner), "forever");

    for node in &mut cluster.nodes {
        assert!(node.process.terminate().success());
        *node = Server::start("node", &url, &["--history", "1s"]).await;
    }
    eventually("the history is collected", async || horizon(&store).await == Version(1)).await;
    joiner.process.wait_for("history has changed from forever to 1s");
    assert_eq!(shown(&joiner), "1s");

    // If a flag gives the default value explicitly, the node asks for that history as it would
    // for any other value.
    let longer = Server::start("node", &url, &["--history", "10m"]).await;
    assert_eq!(shown(&longer), "10m");
}

#[test]
fn an_unknown_variable_is_warned_of() {
    let mut command = ordino(&["serve", "--repository", "memory:", "--listen", "127.0.0.1:0"]);
    command.envs([
        ("ORDINO_HISTROY", "hunter2"),
        ("ORDINO_NODE", "a:1"),
        ("ORDINO_SERVICE_HOST", "a"),
    ]);
    let mut server = Process::spawn(command);
    server.address();
    let output = server.output();
    let warnings = Vec::from_iter(output.lines().filter(|line| line.contains("WARN")));
    assert_eq!(warnings.len(), 1, "{output}");
    assert!(warnings[0].ends_with(
        "ORDINO_HISTROY is not a setting, and is ignored; did you mean ORDINO_HISTORY?"
    ));
}
