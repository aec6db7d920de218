//! The versions of keys, the previous values in a watch, and reads of a version that is not folded yet.

use std::sync::Arc;

use ordino_node::common::{Begin, Database, Execute, Result, Scan, Transaction, Watch, Watcher};
use ordino_node::{Bytes, Node};
use ordino_repository::{Space, Write, async_trait};

use super::{on_nodes_and_clients, put};
use crate::support::{Hooked, Hooks, indexed, open, with_lock};

on_nodes_and_clients!(
    gets_scans_and_execute_agree_on_a_keys_version,
    a_version_is_a_condition,
    a_watch_delivers_previous_values_on_request,
);

async fn gets_scans_and_execute_agree_on_a_keys_version(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let (a, _, b) = (put(&db, "a", "1").await, put(&db, "b", "1").await, put(&db, "b", "1").await);
    let counted = db.execute(Execute::default().add("c", 1)).await?.point.version.0;
    for db in [&db, &other, &other] {
        let mut txn = db.begin().await?;
        txn.put("d", "own")?;
        let entries = txn.page(Scan::all()).await?.entries;
        assert_eq!(Vec::from_iter(entries.iter().map(|it| it.version)), [a, b, counted, 0]);
        for entry in entries {
            assert_eq!(txn.get_entry(entry.key.clone()).await?, Some(entry));
        }
        assert_eq!(txn.get_entry("e").await?, None);
        assert_eq!(db.execute(Execute::default().get("b").get("e")).await?.versions, [b, 0]);
    }
    Ok(())
}

async fn a_version_is_a_condition([db, other]: [impl Database; 2]) -> Result<()> {
    let swap = async |version, value| {
        let answer =
            db.execute(Execute::default().if_version("key", version).put("key", value)).await;
        answer.map(|it| it.applied.then_some(it.point.version.0))
    };
    let created = swap(0, "a").await?.unwrap();
    assert_eq!(swap(0, "b").await?, None);
    // The value is the same, but the version is not.
    let rewritten = put(&other, "key", "a").await;
    assert_eq!(swap(created, "b").await?, None);
    let swapped = swap(rewritten, "b").await?.unwrap();
    other.execute(Execute::default().delete("key")).await?;
    assert_eq!(swap(swapped, "c").await?, None);
    assert!(swap(0, "c").await?.is_some());
    Ok(())
}

type Transition = (Bytes, Option<Bytes>, Option<Bytes>);

/// The next `count` writes, each as its key, its previous value and its new value.
async fn transitions(watcher: &mut impl Watcher, count: usize) -> Vec<Transition> {
    let mut all = Vec::new();
    while all.len() < count {
        let change = watcher.next().await.unwrap();
        assert_eq!(change.previous.len(), change.writes.len());
        let writes = change.writes.into_iter().zip(change.previous);
        all.extend(writes.map(|((key, new), old)| (key, old, new)));
    }
    all
}

async fn a_watch_delivers_previous_values_on_request(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let start = db.execute(Execute::default().put("a", "1")).await?.point;
    let mut live = other.watch(Watch::all().with_previous()).await?;
    let large = |byte| Some(Bytes::from(vec![byte; 2 << 20]));
    for request in [
        Execute::default().add("a", 1).put("b", large(1).unwrap()).put("c", large(1).unwrap()),
        Execute::default().put("a", "").put("b", large(2).unwrap()).delete("c"),
        Execute::default().delete("a").delete("never written"),
    ] {
        db.execute(request).await?;
    }
    let text = |text: &'static str| Some(Bytes::from(text));
    let expected = [
        ("a", text("1"), text("2")),
        ("b", None, large(1)),
        ("c", None, large(1)),
        ("a", text("2"), text("")),
        ("b", large(1), large(2)),
        ("c", large(1), None),
        ("a", text(""), None),
        ("never written", None, None),
    ];
    let expected = expected.map(|(key, old, new)| (key.into(), old, new));
    assert!(transitions(&mut live, 8).await == expected);
    let mut resumed = db.watch(Watch::all().after(start).with_previous()).await?;
    assert!(transitions(&mut resumed, 8).await == expected);

    let mut plain = db.watch(Watch::prefix("a").after(start)).await?;
    plain.next().await?;
    let change = plain.next().await?;
    assert!(change.writes.len() == 1 && change.previous.is_empty());
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_starts_later_finds_the_sums_and_previous_values_in_the_store() {
    let store = open("memory:").await;
    let first = Node::with_repository(Arc::clone(&store), with_lock()).await.unwrap();
    let start = Database::execute(&first, Execute::default().put("n", "40")).await.unwrap().point;
    for _ in 0..2 {
        Database::execute(&first, Execute::default().add("n", 1)).await.unwrap();
    }
    indexed(&*store).await;
    first.close().await;

    let later = Node::with_repository(store, with_lock()).await.unwrap();
    let mut watcher =
        Database::watch(&later, Watch::all().after(start).with_previous()).await.unwrap();
    let step =
        |old: &'static str, new: &'static str| ("n".into(), Some(old.into()), Some(new.into()));
    assert_eq!(transitions(&mut watcher, 2).await, [step("40", "41"), step("41", "42")]);
}

struct NeverFolds;

#[async_trait]
impl Hooks for NeverFolds {
    async fn before_write(&self, write: &Write) {
        if write.changes.iter().any(|(key, _)| key.space == Space::Current) {
            std::future::pending::<()>().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_of_the_past_does_not_wait_for_the_indexer() {
    let node = Node::with_repository(Hooked::new(NeverFolds).await, with_lock()).await.unwrap();
    let mut points = Vec::new();
    for request in [
        Execute::default().put("a", "1"),
        Execute::default().add("a", 1).put("b", ""),
        Execute::default().delete("a"),
    ] {
        points.push(Database::execute(&node, request).await.unwrap().point);
    }
    for (point, (a, keys)) in points.into_iter().zip([(Some(1), 1), (Some(2), 2), (None, 1)]) {
        let mut txn = Database::begin_with(&node, Begin::default().at(point)).await.unwrap();
        assert_eq!(txn.get_json::<i64>("a").await.unwrap(), a);
        assert_eq!(Transaction::scan(&mut txn, Scan::all()).await.unwrap().len(), keys);
    }
}
