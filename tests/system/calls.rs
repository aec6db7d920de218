//! Counts the repository calls that reads make.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::future::{join_all, try_join_all};
use ordino_node::{Begin, Node, Options};
use ordino_repository::{Error, Read, Repository, Space, View, Write, Written, async_trait};

use crate::support::{Store, indexed, open};

tokio::task_local! {
    static MEASURED: ();
}

/// Counts every call that the measured task makes, and every call from any task that reads data. The only calls
/// left out are the node's periodic reads of the head of the log.
struct Counting {
    store: Arc<dyn Repository>,
    calls: AtomicUsize,
}

impl Counting {
    fn note(&self, reads_data: bool) {
        self.calls.fetch_add(usize::from(reads_data || MEASURED.try_with(|()| ()).is_ok()), SeqCst);
    }

    async fn during<T>(&self, work: impl Future<Output = T>) -> (T, usize) {
        let before = self.calls.load(SeqCst);
        (MEASURED.scope((), work).await, self.calls.load(SeqCst) - before)
    }
}

#[async_trait]
impl Repository for Counting {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let mut spaces =
            read.gets.iter().map(|key| key.space).chain(read.scans.iter().map(|scan| scan.space));
        self.note(spaces.any(|space| !matches!(space, Space::Meta | Space::Log)));
        self.store.read(read).await
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        self.note(false);
        self.store.write(write).await
    }
}

async fn put(node: &Node, key: &str, value: &str) {
    let mut txn = node.begin_with(Begin::default().local()).await.unwrap();
    txn.put(key, value).unwrap();
    txn.commit().await.unwrap();
}

pub async fn reads_make_few_repository_calls(server: Store) {
    let url = &server.url();
    let store = open(url).await;
    let mut options = Options::default();
    options.sequencer = Some("127.0.0.1:0".parse().unwrap());
    let writer = Node::open_with(url, options).await.unwrap();
    put(&writer, "first", "old").await;

    let mut commits = 0;
    for goal in [100, 100_000] {
        // Every commit rewrites one hot key, so that the key's history is as long as the log.
        let writers = (0..100).map(|_| {
            let writer = writer.clone();
            tokio::spawn(async move {
                for _ in 0..(goal - commits) / 100 {
                    put(&writer, "hot", "old").await;
                }
            })
        });
        try_join_all(writers).await.unwrap();
        commits = goal;
        put(&writer, "hot", "old").await;
        put(&writer, "overwritten", "old").await;
        indexed(&*store).await;
        check_new_node(&store, &writer).await;
    }
}

async fn check_new_node(store: &Arc<dyn Repository>, writer: &Node) {
    let counting = Arc::new(Counting { store: Arc::clone(store), calls: AtomicUsize::new(0) });
    let node = Node::with_repository(counting.clone(), Options::default()).await.unwrap();
    let mut before = node.begin().await.unwrap();
    let large = "new".repeat(1000);
    put(writer, "overwritten", &large).await;
    indexed(&**store).await;
    let mut after = node.begin().await.unwrap();

    let cold = [
        ("first", Some("old")),
        ("hot", Some("old")),
        ("absent", None),
        ("overwritten", Some("old")),
    ];
    for (key, expected) in cold {
        let (value, calls) = counting.during(before.get(key)).await;
        assert_eq!(value.unwrap().as_deref(), expected.map(str::as_bytes));
        assert_eq!(calls, if key == "overwritten" { 2 } else { 1 }, "a cold read of {key}");
    }
    let (value, calls) = counting.during(after.get("overwritten")).await;
    assert_eq!(value.unwrap().unwrap(), large);
    assert!((1..=2).contains(&calls), "a value whose write set is gone took {calls} calls");

    let local = Begin::default().local().read_only();
    let warm = node.transact_with(local, async |txn| {
        let found = [
            txn.get("first").await?,
            txn.get("hot").await?,
            txn.get("absent").await?,
            txn.get("overwritten").await?,
        ];
        Ok::<_, ordino_node::Error>(found.iter().flatten().count())
    });
    let (found, calls) = counting.during(warm).await;
    assert_eq!((found.unwrap(), calls), (3, 0));

    let miss = async |_| node.begin_with(local).await.unwrap().get("shared").await.unwrap();
    let (_, calls) = counting.during(join_all((0..20).map(miss))).await;
    assert_eq!(calls, 1, "concurrent misses share one load");

    for expected in [3, 0] {
        let (values, calls) =
            counting.during(after.get_many((0..3000).map(u32::to_be_bytes))).await;
        assert_eq!((values.unwrap(), calls), (vec![None; 3000], expected));
    }
}
