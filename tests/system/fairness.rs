//! Checks that one user's load leaves capacity for other users. Times here are on a paused clock,
//! so they are exact.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use ordino_node::internals::Parts;
use ordino_node::{Execute, Node, Options, Watch, Watcher};
use ordino_repository::{Read, Space, View, Write, async_trait};
use ordino_sequencer::format::FormatVersion;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{
    Client, Hooked, Hooks, Process, create_cluster, indexed, ordino, progress, rows,
};

/// A store that, like Redis, serves one call at a time, over a link of 25 MB/s.
#[derive(Default)]
struct Meter {
    server: Mutex<()>,
    bytes_read: AtomicUsize,
    /// The number of reads that get a row outside *meta*.
    data_reads: AtomicUsize,
    most_deletes: AtomicUsize,
}

impl Meter {
    async fn serve(&self, rows: usize, bytes: usize) {
        let _turn = self.server.lock().await;
        sleep(
            Duration::from_nanos((5000 * rows + 40 * bytes) as u64).max(Duration::from_millis(1)),
        )
        .await;
    }
}

#[async_trait]
impl Hooks for Meter {
    async fn after_read(&self, read: &Read, view: &View) {
        let scanned = view.pages.iter().flat_map(|page| &page.rows).map(|(_, value)| value);
        let bytes = view.values.iter().flatten().chain(scanned).map(|value| value.len()).sum();
        self.bytes_read.fetch_add(bytes, SeqCst);
        self.data_reads
            .fetch_add(read.gets.iter().any(|key| key.space != Space::Meta).into(), SeqCst);
        self.serve(
            read.gets.len(),
            bytes + read.gets.iter().map(|key| key.bytes.len()).sum::<usize>(),
        )
        .await;
    }

    async fn before_write(&self, write: &Write) {
        let of_history =
            write.changes.iter().filter(|(key, to)| key.space == Space::History && to.is_none());
        self.most_deletes.fetch_max(of_history.count(), SeqCst);
        self.serve(write.changes.len(), write.bytes()).await;
    }
}

async fn start(history: Duration) -> (Node, Arc<Hooked<Meter>>) {
    start_in(FormatVersion::NEWEST, history).await
}

async fn start_in(format: FormatVersion, history: Duration) -> (Node, Arc<Hooked<Meter>>) {
    let (store, mut options) = (Hooked::new(Meter::default()).await, Options::default());
    create_cluster(&*store.store, format).await;
    options.history = history;
    let parts = Parts::new(store.clone(), true, &options).await.unwrap();
    (Node::assemble(parts, options).await.unwrap(), store)
}

async fn commit_large(node: &Node, key_bytes: usize) {
    let writes = (0..100_000).map(|number| (format!("{number:0key_bytes$}"), Some("v")));
    node.begin().await.unwrap().commit_with(writes).await.unwrap();
}

/// How many small commits one client makes in `period`.
async fn small_commits(node: &Node, period: Duration) -> usize {
    let (until, mut count) = (Instant::now() + period, 0);
    while Instant::now() < until {
        node.execute(Execute::default().put("small", "1")).await.unwrap();
        count += 1;
    }
    count
}

#[tokio::test(start_paused = true)]
async fn an_idle_node_reads_almost_nothing_after_a_large_commit() {
    let (node, store) = start(Duration::from_secs(600)).await;
    commit_large(&node, 30).await;
    indexed(&*store.store).await;
    store.hooks.bytes_read.store(0, SeqCst);
    sleep(Duration::from_secs(100)).await;
    let per_second = store.hooks.bytes_read.load(SeqCst) / 100;
    assert!(per_second < 1000, "{per_second} bytes a second");
}

#[tokio::test(start_paused = true)]
async fn small_commits_keep_a_third_of_their_rate_while_a_large_one_is_folded_and_expired() {
    let (node, store) = start(Duration::from_secs(60)).await;
    let period = Duration::from_secs(3);
    let usual = small_commits(&node, period).await;
    commit_large(&node, 300).await;
    indexed(&*store.store).await;
    // This second commit leaves 100,000 values in *history*.
    commit_large(&node, 300).await;
    let large = progress(&*store.store).await.0.end.version;
    while progress(&*store.store).await.1.checkpoint.version < large {
        let count = small_commits(&node, period).await;
        assert!(3 * count >= usual, "{count} of {usual} commits during the fold");
    }

    while progress(&*store.store).await.1.horizon < large {
        sleep(Duration::from_millis(10)).await;
    }
    let count = small_commits(&node, period).await;
    assert!(3 * count >= usual, "{count} of {usual} commits during the expiry");
    sleep(Duration::from_secs(120)).await;
    assert_eq!(rows(&*store.store, Space::History).await, 0);
    assert!(store.hooks.most_deletes.load(SeqCst) <= 2048);
}

#[tokio::test(start_paused = true)]
async fn a_large_commit_is_expired_in_small_steps() {
    for format in [FormatVersion::FIRST, FormatVersion::SECOND] {
        let (node, store) = start_in(format, Duration::from_secs(5)).await;
        commit_large(&node, 30).await;
        commit_large(&node, 30).await;
        sleep(Duration::from_secs(60)).await;
        assert_eq!(rows(&*store.store, Space::History).await, 0);
        assert_eq!(store.hooks.most_deletes.load(SeqCst), 2048, "format {format}");
    }
}

async fn next_value(watcher: &mut Watcher) -> Vec<u8> {
    loop {
        if let Some((_, value)) = watcher.next().await.unwrap().writes.pop() {
            return value.unwrap().into();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_thousand_watchers_of_a_large_value_share_one_read() {
    let (node, store) = start(Duration::from_secs(600)).await;
    let watchers = join_all((0..1000).map(|_| node.watch(Watch::all()))).await;
    let mut watchers = Vec::from_iter(watchers.into_iter().map(Result::unwrap));
    for byte in 0..3 {
        node.execute(Execute::default().put("k", [byte; 1100])).await.unwrap();
        indexed(&*store.store).await;
        store.hooks.data_reads.store(0, SeqCst);
        let seen = join_all(watchers.iter_mut().map(next_value)).await;
        assert!(seen.iter().all(|value| *value == [byte; 1100]));
        assert_eq!(store.hooks.data_reads.load(SeqCst), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn watchers_of_different_keys_share_their_reads_too() {
    let (node, store) = start(Duration::from_secs(600)).await;
    let watchers = join_all((0..100).map(|key| node.watch(Watch::prefix([key])))).await;
    let mut watchers = Vec::from_iter(watchers.into_iter().map(Result::unwrap));
    for (byte, key) in (0..2).flat_map(|byte| (0..100).map(move |key| (byte, key))) {
        node.execute(Execute::default().put([key], [byte + key; 1100])).await.unwrap();
    }
    indexed(&*store.store).await;
    // Each key's first value is in *history*, and its second value is in *current*.
    for byte in 0..2 {
        store.hooks.data_reads.store(0, SeqCst);
        let seen = join_all(watchers.iter_mut().map(next_value)).await;
        assert!(seen.iter().zip(byte..).all(|(value, byte)| *value == [byte; 1100]));
        assert!(store.hooks.data_reads.load(SeqCst) <= 4);
    }
}

#[tokio::test(start_paused = true)]
async fn a_watcher_that_is_behind_reads_the_values_of_many_commits_at_once() {
    let (node, store) = start(Duration::from_secs(600)).await;
    let mut watcher = node.watch(Watch::all()).await.unwrap();
    // The last 50 values stay in *current*, and the others move to *history*.
    for byte in 0..200 {
        node.execute(Execute::default().put([byte % 50], [byte; 1100])).await.unwrap();
    }
    indexed(&*store.store).await;
    store.hooks.data_reads.store(0, SeqCst);
    for byte in 0..200 {
        assert_eq!(next_value(&mut watcher).await, [byte; 1100]);
    }
    let reads = store.hooks.data_reads.load(SeqCst);
    assert!(reads <= 4, "{reads} reads");
}

#[tokio::test(start_paused = true)]
async fn an_embedded_watcher_that_is_polled_briefly_still_delivers() {
    let (node, store) = start(Duration::from_secs(600)).await;
    let mut watcher = node.watch(Watch::all()).await.unwrap();
    node.execute(Execute::default().put("k", vec![7; 1 << 20])).await.unwrap();
    indexed(&*store.store).await;
    // Reading the value takes 40 ms.
    for _ in 0..100 {
        if let Ok(value) = timeout(Duration::from_millis(5), next_value(&mut watcher)).await {
            return assert_eq!(value.len(), 1 << 20);
        }
    }
    panic!("it never delivered");
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_cannot_take_the_files_that_the_store_needs() {
    let (directory, limit) = (tempfile::TempDir::new().unwrap(), 400);
    let mut command = std::process::Command::new("sh");
    command
        .args(["-c", &format!("ulimit -n {limit} && exec \"$@\""), "sh"])
        .arg(ordino(&[]).get_program());
    command.args(["serve", "--listen", "127.0.0.1:0"]).current_dir(directory.path());
    let mut server = Process::spawn(command);
    let address = server.address();
    let first = Client::new(&address);
    first.put("k", "1").await.unwrap();

    let mut held = Vec::new();
    for _ in 0..limit {
        let client = Client::new(&address);
        // Past the cap on connections, this call is refused.
        let _ = timeout(Duration::from_millis(100), client.get("k")).await;
        held.push(client);
    }
    let open_files = std::fs::read_dir(format!("/proc/{}/fd", server.id())).unwrap().count();
    assert!(open_files <= limit * 3 / 4, "{open_files} files are open");
    first.put("k", "2").await.unwrap();
}
