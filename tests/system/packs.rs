//! Overwritten values in packs: what they cost the store, and that every way of reading the past finds them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use ordino_node::{Begin, ErrorKind, Node, Options, Point, Scan};
use ordino_repository::{Read, Repository, Space, Write, Written};
use ordino_sequencer::format::{FormatVersion, Pack};
use tokio::time::sleep;

use crate::support::{CallCounts, Hooked, create_cluster, indexed, open, rows, with_lock};

const HISTORY: Duration = Duration::from_secs(60);

async fn start(store: &Arc<dyn Repository>) -> Node {
    let mut options: Options = with_lock();
    options.history = HISTORY;
    Node::with_repository(Arc::clone(store), options).await.unwrap()
}

async fn write(node: &Node, writes: impl IntoIterator<Item = (String, Option<String>)>) -> Point {
    node.begin().await.unwrap().commit_with(writes).await.unwrap()
}

/// The value of revision `number`. Some are deletes, and some are too large for a pack.
fn value(number: usize) -> Option<String> {
    (number % 11 != 7).then(|| number.to_string().repeat(if number % 40 == 30 { 2000 } else { 1 }))
}

#[tokio::test(start_paused = true)]
async fn every_revision_of_a_key_can_be_read_on_both_sides_of_an_upgrade() {
    let store = open("memory:").await;
    create_cluster(&*store, FormatVersion::FIRST).await;
    let (writer, mut points) = (start(&store).await, Vec::new());
    let before_the_key = write(&writer, [("other".into(), Some("1".into()))]).await;
    for number in 0..120 {
        points.push(write(&writer, [("key".into(), value(number))]).await);
        if number % 13 == 0 {
            indexed(&*store).await;
        }
        if number == 20 {
            writer.upgrade().await.unwrap();
        }
    }
    indexed(&*store).await;

    let counted = Arc::new(Hooked { store: Arc::clone(&store), hooks: CallCounts::default() });
    let reader = Node::with_repository(counted.clone(), with_lock()).await.unwrap();
    let revisions = points.iter().enumerate().map(|(number, point)| (*point, value(number)));
    for (point, expected) in revisions.clone().chain([(before_the_key, None)]) {
        let mut txn = reader.begin_with(Begin::default().at(point)).await.unwrap();
        let reads = counted.hooks.reads.load(SeqCst);
        let found = txn.get("key").await.unwrap();
        assert!(counted.hooks.reads.load(SeqCst) - reads <= 2);
        assert_eq!(found.as_deref(), expected.as_deref().map(str::as_bytes), "at {point:?}");
        let scanned = txn.scan(Scan::prefix("key")).await.unwrap();
        assert_eq!(scanned.first().map(|(_, value)| &value[..]), found.as_deref());
    }
    let mut history = reader.history("key").await.unwrap();
    for (point, expected) in revisions.rev() {
        let revision = history.next().await.unwrap().unwrap();
        assert_eq!((revision.version, revision.value), (point.version, expected.map(Into::into)));
    }
    assert_eq!(history.next().await.unwrap(), None);

    sleep(2 * HISTORY).await;
    assert_eq!(rows(&*store, Space::History).await, 0);
    let mut history = reader.history("key").await.unwrap();
    assert_eq!(history.next().await.unwrap().unwrap().value, value(119).map(Into::into));
    assert_eq!(history.next().await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn a_cold_read_takes_two_calls_however_often_the_key_has_been_overwritten_since() {
    let store = open("memory:").await;
    let writer = start(&store).await;
    let counted = Arc::new(Hooked { store: Arc::clone(&store), hooks: CallCounts::default() });
    write(&writer, [("key".into(), Some("old".into()))]).await;
    indexed(&*store).await;
    let reader = Node::with_repository(counted.clone(), with_lock()).await.unwrap();
    let mut txn = reader.begin().await.unwrap();
    for number in 0..100 {
        write(&writer, [("key".into(), Some(number.to_string()))]).await;
    }
    indexed(&*store).await;
    sleep(Duration::from_secs(1)).await;

    let reads = counted.hooks.reads.load(SeqCst);
    assert_eq!(txn.get("key").await.unwrap().unwrap(), "old");
    assert_eq!(counted.hooks.reads.load(SeqCst) - reads, 2);
}

#[tokio::test(start_paused = true)]
async fn small_overwrites_share_rows_and_a_lost_pack_is_reported() {
    let store = open("memory:").await;
    let node = start(&store).await;
    let all =
        |value: &str| Vec::from_iter((0..1000).map(|n| (format!("{n:08}"), Some(value.into()))));
    let old = write(&node, all("old")).await;
    write(&node, all("new")).await;
    indexed(&*store).await;
    let stored = store.read(Read::default().scan(Space::History.scan(1000))).await.unwrap();
    let keys =
        Vec::from_iter(stored.pages[0].rows.iter().map(|(key, _)| Space::History.key(key.clone())));
    assert!(keys.len() <= 20 && keys.iter().all(Pack::is_key), "{} rows", keys.len());

    let mut loss = Write::default();
    loss.delete(keys[0].clone());
    assert_eq!(store.write(loss).await.unwrap(), Written::Applied);
    let mut txn = node.begin_with(Begin::default().at(old)).await.unwrap();
    assert_eq!(txn.get("00000000").await.unwrap_err().kind(), ErrorKind::Corrupt);
    assert_eq!(txn.get("00000999").await.unwrap().unwrap(), "old");

    sleep(2 * HISTORY).await;
    assert_eq!(rows(&*store, Space::History).await, 0);
}
