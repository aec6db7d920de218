//! Helpers that the system tests share, in addition to the harness in `ordino_tests`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ordino_node::{Node, Options};
use ordino_repository::{Read, Repository, View, Write, Written, async_trait};
pub use ordino_tests::*;

/// Calls the macro `$tests` once for each store, with the name of that store's constructor.
macro_rules! for_each_store {
    ($tests:ident) => {
        $tests!(redis);
        $tests!(postgres);
        $tests!(file);
        #[cfg(feature = "rocksdb")]
        $tests!(rocksdb);
    };
}
pub(crate) use for_each_store;

/// Defines a module named after a store, with one test for each listed function. Each function
/// takes a [`Store`].
macro_rules! async_tests {
    ($store:ident: $($(#[$attribute:meta])* $test:ident),*) => {
        mod $store {$(
            $(#[$attribute])*
            #[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                super::$test(crate::support::Store::$store()).await;
            }
        )*}
    };
}
pub(crate) use async_tests;

/// Checks that a node with a sequencer of its own can commit to `url`.
pub async fn commits(url: &str) {
    let mut options = Options::default();
    options.sequencer = "127.0.0.1:0".parse().ok();
    let node = Node::open_with(url, options).await.unwrap();
    node.transact(async |txn| txn.put("url", url)).await.unwrap();
    assert_eq!(node.begin().await.unwrap().get("url").await.unwrap().unwrap(), url);
    node.close().await;
}

/// Checks that a node cannot open `url`, that the error contains `why`, and that the error hides the password.
pub async fn refusal(url: &str, why: &str) {
    let error = Node::open(url).await.unwrap_err().to_string();
    assert!(error.contains(why) && !error.contains("hunter2"), "{error}");
}

/// Connects the Rust client to these nodes.
pub async fn connect(nodes: &[Server]) -> ordino_client::Client {
    ordino_client::Client::connect(nodes.iter().map(|node| &node.address)).await.unwrap()
}

/// Commits these writes, in which `None` is a delete.
pub async fn write<V: AsRef<[u8]>>(
    client: &ordino_client::Client,
    writes: impl IntoIterator<Item = (impl AsRef<[u8]>, Option<V>)>,
) -> ordino_client::Point {
    let mut txn = client.begin().await.unwrap();
    for (key, value) in writes {
        match value {
            Some(value) => txn.put(key, value).unwrap(),
            None => txn.delete(key).unwrap(),
        }
    }
    txn.commit().await.unwrap()
}

/// Commits one value.
pub async fn put(
    client: &ordino_client::Client,
    key: &str,
    value: impl AsRef<[u8]>,
) -> ordino_client::Point {
    write(client, [(key, Some(value))]).await
}

/// The command `ordino WORDS`, pointed at this node.
pub fn on(node: &Server, words: &[&str]) -> std::process::Command {
    let mut command = ordino(words);
    command.env("ORDINO_NODE", &node.address);
    command
}

/// Runs `command` with `input` piped in. Returns whether it succeeded, its output, and its errors.
pub fn piped(
    mut command: std::process::Command,
    input: impl AsRef<[u8]>,
) -> (bool, String, String) {
    use std::io::Write;
    use std::process::Stdio;
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut pipe, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
    // The command may stop reading its input early, so a failure of this write is ignored.
    std::thread::spawn(move || pipe.write_all(&input));
    let ended = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (ended.status.success(), text(ended.stdout), text(ended.stderr))
}

/// Parses each line of `text` as JSON.
pub fn json_lines(text: &str) -> Vec<serde_json::Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("{line}")))
        .collect()
}

/// A store that calls `Hooks` after every read and before every write.
pub struct Hooked<H> {
    pub store: Arc<dyn Repository>,
    pub hooks: H,
}

#[async_trait]
pub trait Hooks: Send + Sync + 'static {
    async fn after_read(&self, _: &Read, _: &View) {}
    async fn before_write(&self, _: &Write) {}
}

/// Counts the calls of a store.
#[derive(Default)]
pub struct CallCounts {
    pub reads: AtomicUsize,
    pub writes: AtomicUsize,
}

#[async_trait]
impl Hooks for CallCounts {
    async fn after_read(&self, _: &Read, _: &View) {
        self.reads.fetch_add(1, SeqCst);
    }

    async fn before_write(&self, _: &Write) {
        self.writes.fetch_add(1, SeqCst);
    }
}

impl<H: Hooks> Hooked<H> {
    /// Wraps an empty `memory:` store.
    pub async fn new(hooks: H) -> Arc<Self> {
        Arc::new(Self { store: open("memory:").await, hooks })
    }
}

#[async_trait]
impl<H: Hooks> Repository for Hooked<H> {
    async fn read(&self, read: Read) -> Result<View, ordino_repository::Error> {
        let view = self.store.read(read.clone()).await?;
        self.hooks.after_read(&read, &view).await;
        Ok(view)
    }

    async fn write(&self, write: Write) -> Result<Written, ordino_repository::Error> {
        self.hooks.before_write(&write).await;
        self.store.write(write).await
    }
}

/// The options of an embedded node that shares its store and needs no sequencer.
pub fn with_lock() -> Options {
    let mut options = Options::default();
    options.ordering = ordino_node::Ordering::Lock;
    options
}
