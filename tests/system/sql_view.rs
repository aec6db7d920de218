//! The view that shows keys and values to SQL.

use std::sync::Arc;

use ordino_node::{Begin, Node, Scan};
use ordino_repository::{Repository, Space, Write, async_trait};
use ordino_sequencer::format::{FormatVersion, Index};
use parking_lot::Mutex;

use crate::support::{
    Hooked, Hooks, Postgres, create_cluster, indexed, open, progress, psql, with_lock,
};

/// Reads the view before each fold, as a role that may read nothing else.
struct Observer {
    url: String,
    store: Arc<dyn Repository>,
    seen: Mutex<Vec<(Index, String)>>,
}

impl Observer {
    async fn look(&self) {
        let query = "SET ROLE analyst; SELECT key, value, version FROM ordino.ordino_data ORDER BY key_bytes";
        let index = progress(&*self.store).await.1;
        self.seen.lock().push((index, psql(&self.url, query)));
    }
}

#[async_trait]
impl Hooks for Observer {
    async fn before_write(&self, write: &Write) {
        if write.changes.keys().any(|key| key.space == Space::Current) {
            self.look().await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_view_shows_the_checkpoint_even_while_a_commit_is_folded_in_parts() {
    for format in [FormatVersion::FIRST, FormatVersion::NEWEST] {
        let postgres = Postgres::start();
        let store = open(&postgres.url()).await;
        create_cluster(&*store, format).await;
        postgres.sql("CREATE ROLE analyst; GRANT USAGE ON SCHEMA ordino TO analyst; GRANT SELECT ON ordino.ordino_data TO analyst");
        let hooks = Observer { url: postgres.url(), store: store.clone(), seen: Mutex::default() };
        let observed = Arc::new(Hooked { store: store.clone(), hooks });
        let node = Node::with_repository(observed.clone(), with_lock()).await.unwrap();
        for round in 0..3 {
            // Each round has new keys, deletes, and values that are too large for a pack.
            let writes = (0..3000).filter(|n| round > 0 || n % 7 > 0).map(|n| {
                let value = format!("é{round}").repeat(if n % 50 == round { 400 } else { 1 });
                (format!("k{n:04}"), (n % 5 != round).then_some(value))
            });
            node.begin().await.unwrap().commit_with(writes).await.unwrap();
        }
        indexed(&*store).await;
        observed.hooks.look().await;

        let seen = observed.hooks.seen.lock().clone();
        assert!(seen.iter().filter(|(index, _)| index.partial.is_some()).count() >= 2);
        for (index, shown) in seen {
            let mut txn = node.begin_with(Begin::default().at(index.checkpoint)).await.unwrap();
            let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
            let entries = txn.page(Scan::all()).await.unwrap().entries;
            let lines = entries
                .iter()
                .map(|it| format!("{}|{}|{}", text(&it.key), text(&it.value), it.version));
            assert!(shown == Vec::from_iter(lines).join("\n"), "the view is wrong at {index:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn binary_data_is_shown_as_bytes_and_nothing_can_be_written() {
    let postgres = Postgres::start();
    let node = Node::open_with(&postgres.url(), with_lock()).await.unwrap();
    let write = node.transact(async |txn| {
        txn.put(b"\xff", b"\0")?;
        txn.put_expiring("user", r#"{"age": 30}"#, std::time::Duration::from_secs(3600))?;
        txn.push("jobs", "internal")
    });
    write.await.unwrap();
    indexed(&*open(&postgres.url()).await).await;
    let shown = postgres.sql("SELECT key, value::jsonb ->> 'age', value_bytes = '\\x00' FROM ordino.ordino_data ORDER BY key_bytes");
    assert_eq!(shown, "user|30|f\n||t");
    assert_eq!(postgres.sql("SELECT pg_relation_is_updatable('ordino.ordino_data', true)"), "0");
}
